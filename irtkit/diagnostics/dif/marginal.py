"""DIF by likelihood ratios of marginal fits with several groups (Thissen and others 1993)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from irtkit.diagnostics.dif.item_test import ItemTest, curves_along, remembering
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.models.bank import Bank
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import EstimationError, silenced
from irtkit.support.faces import unwrap

_POINTS = 81


@dataclass(frozen=True, eq=False)
class MarginalDif:
    """`refit` takes `free` and `start`. Items that are no anchors stay free throughout."""

    invariant: FitRecord
    refit: Callable[..., Fit]

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        shared = anchors | (np.arange(len(anchors)) == item)
        try:
            null, free = self._fit(shared), self._fit(anchors)
        except EstimationError as error:
            # The first sentence has the cause; the remedy of a single fit does not apply here.
            cause = str(error).partition(". ")[0].removeprefix("There is ")
            return ItemTest(note=f"{cause}: merge rare categories, or use method='mh'")
        if (df := free.n_parameters - null.n_parameters) <= 0:
            return ItemTest(note="only one group answered this item")
        if not (null.converged and free.converged):
            return ItemTest(note="a fit did not converge: try a simpler model, or method='mh'")
        groups = free.model.groups
        banks, gaps = [group.bank.take([item]) for group in groups], []
        seen = np.array([own.answered_by_anyone()[item] for _, own in free.responses.by_group()])
        for bank, group in zip(banks[1:], groups[1:], strict=True):
            assert group.population is not None
            points = PopulationGrid.of(bank, group.population, (-6, 6, 0.02))
            gap = _expected_score(banks[0], points.theta) - _expected_score(bank, points.theta)
            gaps.append(np.array([gap, np.abs(gap)]) @ points.mass / points.mass.sum())
        signed, unsigned = np.where(seen[1:] & seen[0], np.transpose(gaps), np.nan)
        assert groups[0].population is not None
        theta = groups[0].population.from_standard(np.linspace(-4, 4, _POINTS))
        means = np.where(seen[:, None], [_expected_score(bank, theta) for bank in banks], np.nan)
        reasons = {
            "a group did not answer this item": not seen.all(),
            "p is rough: the fits have priors": free.has_priors,
        }
        return ItemTest(
            max(2 * (free.loglik - null.loglik), 0.0),
            df,
            {"effect": signed, "effect_unsigned": unsigned},
            curves_along(theta, means),
            "; ".join(reason for reason, holds in reasons.items() if holds),
        )

    @cached_property
    def _fit(self) -> Callable[[Flags], FitRecord]:
        return remembering(self._sharing)

    def _sharing(self, shared: Flags) -> FitRecord:
        if shared.all():
            return self.invariant
        free = list(compress(self.invariant.responses.names, ~shared))
        with silenced():
            return unwrap(self.refit(free=free, start=Fit(self.invariant)))


def _expected_score(bank: Bank, theta: Floats) -> Floats:
    p = np.exp(bank.log_probabilities(theta)[0])
    return np.arange(len(p), dtype=float) @ p
