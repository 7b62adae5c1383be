"""Standard errors from the full observed information."""

from dataclasses import dataclass

import numpy as np

from irtkit._arrays import Floats
from irtkit._errors import ConvergenceWarning, warn
from irtkit.estimation.forms import Covariance
from irtkit.estimation.marginal.health import name_items
from irtkit.estimation.marginal.objective import Objective
from irtkit.models.bank import Bank
from irtkit.models.links import expit


@dataclass(frozen=True, eq=False)
class MarginalErrors:
    """The inverse information at x, or the sandwich with sampling weights."""

    bank: Bank
    objective: Objective
    x: Floats
    sandwich: bool
    held: dict[int, str]  # elements of x at a boundary or running away, with which of the two

    def covariance(self) -> Covariance:
        free, x = self.objective.free, self.x
        inverse, flat = self._of_x()
        reasons = dict.fromkeys(flat, "not identified") | self.held
        notes = []
        if flat:
            notes.append(
                f"Not identified: the likelihood is flat, or has no maximum here, in parameters "
                f"of {name_items(self.bank, free, flat)}, so they have no standard errors. Use a "
                "simpler model, fix or tie parameters, or add priors, items or people."
            )
            warn(notes[0], ConvergenceWarning)

        # From logits to probabilities, and from the SD to the variance.
        natural, layout = free.mapping.natural(x), self.bank.layout
        rate = np.r_[np.ones(layout.size + 1), 2 * natural[-1]]
        for family, _, index in layout.groups:
            if family.asymptotes:
                p = expit(natural[logits := index[:, -len(family.asymptotes) :]])
                rate[logits] = p * (1 - p)
        jacobian = free.mapping.natural_jacobian(x)
        matrix = jacobian @ inverse @ jacobian.T * np.outer(rate, rate)
        rows, columns = jacobian.nonzero()
        unknown = {
            i: reasons[j]
            for i, j in zip(rows.tolist(), columns.tolist(), strict=True)
            if j in reasons
        }
        return Covariance(matrix, unknown, tuple(notes))

    def _of_x(self) -> tuple[Floats, list[int]]:
        """The covariance of x with `held` taken as known, and the elements that it cannot give."""
        size = len(self.x)
        keep = np.setdiff1d(np.arange(size), list(self.held))
        covariance = np.zeros((size, size))
        if len(keep) == 0 or (point := self.objective.at(self.x)) is None:
            return covariance, []
        information, meat = (m[np.ix_(keep, keep)] for m in self.objective.information(point))
        fisher = self.objective.fisher(self.x, point.gradient, point.expectation.tables())[0]
        scale = 1 / np.sqrt(fisher.diagonal()[keep])
        values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
        # Stopping just beside a ridge leaves about this much curvature along it.
        curved = values > 1e-3 / np.sqrt(self.objective.n)
        root = scale[:, None] * vectors[:, curved] / np.sqrt(values[curved])
        inverse = root @ root.T
        if self.sandwich:
            prior = np.maximum(self.objective.priors.terms(self.x)[2][keep], 0)
            inverse = inverse @ (meat + np.diag(prior)) @ inverse
        covariance[np.ix_(keep, keep)] = inverse
        return covariance, keep[(vectors[:, ~curved] ** 2).sum(axis=1) > 1e-4].tolist()
