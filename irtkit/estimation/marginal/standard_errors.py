"""Standard errors from the full observed information."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.specification.constraints import ASYMPTOTES
from irtkit.estimation.marginal.specification.priors import EstimatedPrior
from irtkit.estimation.marginal.specification.shapes import SMALLEST_SHARE
from irtkit.fits.forms import Covariance
from irtkit.models.links import expit
from irtkit.quadrature.rule import mirrored
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import ConvergenceWarning, warn
from irtkit.support.limits import ERRORS

_CONFLICT = 3.84  # a chi-square on 1 df


@dataclass(frozen=True, eq=False)
class MarginalErrors:
    """The inverse information at x, or the sandwich with sampling weights."""

    objective: Objective
    x: Floats
    sandwich: bool
    held: dict[int, str]  # elements of x at a boundary or running away, with which of the two

    def covariance(self) -> Covariance:
        return self._covariance

    @cached_property
    def _covariance(self) -> Covariance:
        """Kept here, so that a copy of the fit does not compute it and warn again."""
        from scipy.sparse import diags_array, vstack

        free, mapping, x = self.objective.free, self.objective.free.mapping, self.x
        ERRORS.check(mapping.n_item_parameters)
        inverse, flat = self.of_x()
        reasons = dict.fromkeys(flat, "not identified") | self.held
        notes = []
        if flat:
            notes.append(
                f"Not identified: the likelihood is flat, or has no maximum here, in parameters "
                f"of {free.name_items(flat)}, so they have no standard errors. Use a simpler "
                "model, fix or tie parameters, or add priors, items or people."
            )
            warn(notes[0], ConvergenceWarning)

        notes += self._conflicts(inverse)
        # From logits to probabilities, and from roots to covariances.
        natural, rate = mapping.natural(x), np.zeros(len(mapping.constant))
        vectors = natural[: mapping.n_item_parameters].reshape(len(mapping.normals), -1)
        by_item = np.ones_like(vectors)
        for family, _, index in mapping.layout.groups:
            if family.asymptotes:
                p = expit(vectors[:, logits := index[:, -len(family.asymptotes) :]])
                by_item[:, logits] = p * (1 - p)
        rate[: by_item.size] = by_item.ravel()
        pairs = zip(mapping.normals, mapping.populations, strict=True)
        blocks = [(own, normal.moments_jacobian(natural[own])) for normal, own in pairs]
        jacobian = (
            (diags_array(rate) + mapping.on_populations(blocks)) @ mapping.natural_jacobian(x)
        ).tocoo()
        unknown = {
            i: reasons[j]
            for i, j, value in zip(
                jacobian.row.tolist(), jacobian.col.tolist(), jacobian.data, strict=True
            )
            if j in reasons and value
        }
        jacobian = jacobian.tocsr()
        estimated = self._estimated_moments()
        unknown = {
            i: why for i, why in unknown.items() if i < by_item.size or estimated[i - by_item.size]
        }
        shares, rates = self._shares()
        for row, own in enumerate(rates, jacobian.shape[0]):
            if x[j := int(np.abs(own).argmax())] ** 2 < SMALLEST_SHARE or j in reasons:
                unknown[row] = reasons.get(j, "at its boundary")
        jacobian = vstack([jacobian, rates], "csr") if shares else jacobian
        return Covariance(jacobian @ inverse @ jacobian.T, unknown, tuple(notes), estimated, shares)

    def _conflicts(self, covariance: Floats) -> Iterator[str]:
        """Box's (1980) check: whether the data pull the asymptotes away from their prior
        together."""
        for prior in self.objective.priors.each:
            if (
                prior.parameter not in ASYMPTOTES
                or isinstance(prior, EstimatedPrior)
                or len(own := prior.elements) < 3
            ):
                continue
            _, slope, bend = prior.terms(self.x[own])
            variance = bend.sum() - bend @ covariance[np.ix_(own, own)] @ bend
            if variance > 0 and slope.sum() ** 2 > _CONFLICT * variance:
                yield (
                    f"The data put the {prior.parameter} "
                    f"{'lower' if slope.sum() > 0 else 'higher'} than its prior does, which biases "
                    f"the estimates and their limits. Use priors={{{prior.parameter!r}: "
                    "'estimated'}."
                )

    def _shares(self) -> tuple[tuple[tuple[int, str], ...], Floats]:
        """The estimated floors and ceilings, and their derivatives by x."""
        free, shares, rows = self.objective.free, [], [np.empty((0, len(self.x)))]
        for g, (form, own) in enumerate(zip(free.forms, free.shape_places, strict=True)):
            shares += [(g, name) for name in form.names if name != "smooth"]
            rates = form.share_rates(self.x[own])
            rows.append(np.pad(rates, [(0, 0), (own.stop - len(rates), len(self.x) - own.stop)]))
        return tuple(shares), np.vstack(rows)

    def _estimated_moments(self) -> tuple[bool, ...]:
        """Which of each population's means, variances and covariances are free."""
        mapping, m = self.objective.free.mapping, self.objective.free.mapping.layout.n_factors
        free, flags = np.diff(mapping.linear.indptr) > 0, []
        for own in mapping.populations:
            matrix = np.diag(free[own][m : 2 * m])
            matrix[np.tril_indices(m, -1)] = free[own][2 * m :]
            flags += [*free[own][:m].tolist(), *matrix[np.tril_indices(m)].tolist()]
        return tuple(flags)

    def of_x(self) -> tuple[Floats, list[int]]:
        """The covariance of x with `held` taken as known, and the elements that it cannot give."""
        size = len(self.x)
        keep = np.setdiff1d(np.arange(size), list(self.held))
        covariance = np.zeros((size, size))
        if len(keep) == 0 or (point := self.objective.at(self.x)) is None:
            return covariance, []
        own: Any = np.ix_(keep, keep) if self.held else ...
        information, meat = (matrix[own] for matrix in self.objective.information(point))
        scale = 1 / np.sqrt(self.objective.fisher(point).diagonal()[keep])
        scales = np.outer(scale, scale)
        # Stopping just beside a ridge leaves about this much curvature along it.
        precision = min(self.objective.quadrature.precision, 1e-5)
        inverse, flat = _inverse(
            information * scales, 3 * np.sqrt(precision / sum(self.objective.sizes))
        )
        inverse *= scales
        if self.sandwich:
            prior = np.maximum(self.objective.prior_information(self.x)[keep], 0)
            inverse = inverse @ (meat + np.diag(prior)) @ inverse
        covariance[own] = inverse
        return covariance, keep[flat].tolist()


def _inverse(matrix: Floats, least: float) -> tuple[Floats, Flags]:
    """Within the directions that curve more than `least`, and the elements in the others."""
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(matrix)
    if not failed:
        inverse = mirrored(lapack.dpotri(root, overwrite_c=True)[0])
        # The norm bounds the largest eigenvalue, which spares computing any.
        if np.linalg.norm(inverse) < 1 / least:
            return inverse, np.zeros(len(matrix), bool)
    values, vectors = np.linalg.eigh(matrix)
    root = vectors[:, curved := values > least] / np.sqrt(values[curved])
    return root @ root.T, (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-4
