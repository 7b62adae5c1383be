"""What DIF does to scores: marginal fits with the flagged items shared, and with them free."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.item_test import group_curves
from irtkit.diagnostics.dif.merging import Merges
from irtkit.diagnostics.dif.preparation import Setup
from irtkit.estimation.marginal.solution import Solution
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.models.population import Population, pooled
from irtkit.scoring.methods import score_patterns
from irtkit.support.errors import EstimationError

_POINTS = 81
_NO_FIT = (
    "The marginal fit with the flagged items free has no estimates. Leave some anchors, merge "
    "small groups, or use a simpler model."
)


@dataclass(frozen=True, eq=False)
class Impact:
    """The tables that `Dif` shows under the same names."""

    totals: pd.DataFrame
    scores: pd.DataFrame
    differences: pd.DataFrame

    @classmethod
    def of(cls, setup: Setup, flagged: Sequence[Hashable]) -> "Impact":
        responses, fit = setup.in_classes, setup.marginal
        if fit is None or len(flagged) == len(responses.names):
            raise EstimationError(_NO_FIT)
        shared = free = Solution.of(fit)
        merges = Merges.of(responses, fit.model.groups[0].bank).among(flagged)
        if flagged:
            free = shared.again(merges.to_fit(responses), merges.apart(flagged))
            shared = shared.again(merges.to_fit(responses)) if merges.into else shared
        if not (shared.converged and free.converged):
            raise EstimationError(_NO_FIT)
        assert responses.grouping is not None
        group, labels = (
            responses.grouping.of_row,
            pd.Index(responses.group_labels, name="group", tupleize_cols=False),
        )
        before, after = (
            [g.population for g in own.model.groups if g.population] for own in (shared, free)
        )
        # One prior for everybody and both fits, so that only the items make a change.
        mean, sd = pooled(before, np.bincount(group, responses.freq).astype(float))
        prior, merged = Population.of(mean, sd**2), merges.applied(responses)
        thetas = np.empty((2, len(group)))
        for theta, own in zip(thetas, (shared, free), strict=True):
            for g, (rows, part) in zip(own.model.groups, merged.by_group(), strict=True):
                theta[rows] = score_patterns(g.bank, prior, part.categories, "eap").theta
        if setup.fit and isinstance(setup.fit.estimator, RaschEstimator):
            # As in the Rasch fit and its curves, the thresholds have a mean of zero.
            zero = float(np.nanmean(fit.model.groups[0].bank.thresholds()))
        else:
            zero = 0.0
        thetas -= zero
        scores = pd.DataFrame(
            {
                "group": labels.take(group),
                "theta": thetas[0],
                "theta_adjusted": thetas[1],
                "change": thetas[1] - thetas[0],
            },
            responses.index,
        )
        totals = group_curves(
            [g.bank for g in free.model.groups], mean + sd * np.linspace(-3, 3, _POINTS)
        )
        totals = totals.assign(group=labels.take(totals["group"]), theta=totals["theta"] - zero)
        totals = totals.rename(columns={"mean": "total"})
        means = np.array(
            [[own.mean - each[0].mean for own in each[1:]] for each in (before, after)]
        )
        differences = pd.DataFrame(
            {
                "difference": means[0],
                "difference_adjusted": means[1],
                "change": means[1] - means[0],
            },
            labels[1:],
        )
        return cls(totals, scores, differences)
