"""The impact of DIF: how much the flagged items change people's scores and the groups' means.

Whichever method flagged the items, two marginal fits are compared, both with a population for each
class. In the first all the items are shared. In the second, which the tables call adjusted, each
class has its own parameters for the flagged items.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.item_test import expected_total_curves
from irtkit.diagnostics.dif.merging import CategoryMerges
from irtkit.diagnostics.dif.preparation import Setup
from irtkit.estimation.marginal.solution import Solution
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.models.population import Population, pooled_mean_and_sd
from irtkit.scoring.methods import score_patterns
from irtkit.support.arrays import Floats
from irtkit.support.errors import EstimationError

_CURVE_POINTS = 81
_NO_FIT = (
    "The impact of DIF is unknown, because the model with separate parameters for the flagged "
    "items in each group has no estimates. Keep some items as anchors, merge small groups, or use "
    "a simpler model."
)


@dataclass(frozen=True, eq=False)
class Impact:
    """The tables that `Dif` shows under the same names."""

    totals: pd.DataFrame
    scores: pd.DataFrame
    differences: pd.DataFrame

    @classmethod
    def of(cls, setup: Setup, flagged: Sequence[Hashable]) -> "Impact":
        """Fit the model with the `flagged` items shared and with them free, and compare the two."""
        responses = setup.in_classes
        fit = setup.marginal_fit
        if fit is None or len(flagged) == len(responses.names):
            raise EstimationError(_NO_FIT)
        shared = free = Solution.of(fit)
        merges = CategoryMerges.of(responses, fit.model.groups[0].bank).restricted_to(flagged)
        if flagged:
            free = shared.refit_to(merges.for_fitting(responses), merges.apart(flagged))
            if merges.new_categories:  # Both fits must have the same categories.
                shared = shared.refit_to(merges.for_fitting(responses))
        if not (shared.converged and free.converged):
            raise EstimationError(_NO_FIT)
        assert responses.grouping is not None
        group_of_row = responses.grouping.of_row
        labels = pd.Index(responses.group_labels, name="group", tupleize_cols=False)

        # Everybody has one prior in both fits, so that only the items can change an EAP score.
        group_sizes = np.bincount(group_of_row, responses.weighted).astype(float)
        mean, sd = pooled_mean_and_sd(_populations(shared), group_sizes)
        prior = Population.of(mean, sd**2)
        merged = merges.apply(responses)
        thetas = np.empty((2, len(group_of_row)))
        for theta, solution in zip(thetas, (shared, free), strict=True):
            for group, (rows, part) in zip(solution.model.groups, merged.by_group(), strict=True):
                theta[rows] = score_patterns(group.bank, prior, part.categories, "eap").theta
        if setup.fit and isinstance(setup.fit.estimator, RaschEstimator):
            # As in the Rasch fit and its curves, the thresholds have a mean of zero.
            origin = float(np.nanmean(fit.model.groups[0].bank.thresholds()))
        else:
            origin = 0.0
        thetas -= origin
        scores = pd.DataFrame(
            {
                "group": labels.take(group_of_row),
                "theta": thetas[0],
                "theta_adjusted": thetas[1],
                "change": thetas[1] - thetas[0],
            },
            responses.index,
        )

        points = mean + sd * np.linspace(-3, 3, _CURVE_POINTS)
        totals = expected_total_curves([group.bank for group in free.model.groups], points)
        totals = totals.assign(group=labels.take(totals["group"]), theta=totals["theta"] - origin)
        totals = totals.rename(columns={"mean": "total"})

        unadjusted = _mean_differences(shared)
        adjusted = _mean_differences(free)
        differences = pd.DataFrame(
            {
                "difference": unadjusted,
                "difference_adjusted": adjusted,
                "change": adjusted - unadjusted,
            },
            labels[1:],
        )
        return cls(totals, scores, differences)


def _populations(solution: Solution) -> list[Population]:
    return [group.population for group in solution.model.groups if group.population]


def _mean_differences(solution: Solution) -> Floats:
    """Return each focal group's mean theta minus the reference's."""
    reference, *focal = _populations(solution)
    return np.array([population.mean - reference.mean for population in focal])
