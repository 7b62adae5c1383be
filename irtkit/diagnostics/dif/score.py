"""Score-based tests of DIF along an ordered covariate (Merkle and Zeileis 2013).

An item's residuals are added up in the covariate's order. Without DIF that path stays near zero,
and the Cramér-von Mises statistic is its mean square. The path's variance does not grow evenly if
people's levels follow the covariate, so its distribution is worked out for the data in hand.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.baseline import Baseline, Residuals
from irtkit.diagnostics.dif.covariate import GroupVariable
from irtkit.diagnostics.dif.item_test import ItemTest, Recent, with_item
from irtkit.diagnostics.dif.merging import Merges
from irtkit.diagnostics.dif.observed import means_along_theta, means_by_score
from irtkit.diagnostics.shared.given_total import rough_thetas
from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.p_values import weighted_chi_square_p

# The path is followed at every value of the covariate, or at this many of its quantiles.
_MOST_STEPS = 100
_LEAST_INFORMATION, _FLATTEST = 1e-6, 0.3


@dataclass(frozen=True, eq=False)
class ScoreDif:
    """Each test rests on a fit of the anchors and the item."""

    responses: Responses
    variable: GroupVariable
    baseline: Baseline
    recent: Recent[tuple[Baseline, Residuals] | None] = field(default_factory=Recent)

    def on(self, responses: Responses) -> "ScoreDif | None":
        baseline = self.baseline.on(self.variable.in_classes(responses))
        return ScoreDif(responses, self.variable, baseline) if baseline else None

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        used = with_item(anchors, item)
        if (found := self.recent.get(used.tobytes(), partial(self._fit, used))) is None:
            return ItemTest(note="the fit of this item and the anchors failed: name more anchors")
        (baseline, residuals), place = found, int(used[:item].sum())
        k = 1 if self.baseline.model.groups[0].bank.items[item].model in (*UNIT_SLOPE, "1pl") else 2
        square = np.add.outer(range(k), range(k))
        sums, information = residuals.sums[:, place, :k], residuals.variances[:, place]
        if (information[:, 0] > _LEAST_INFORMATION).sum() < 2:
            return ItemTest(note="those who tell anything about this item all have the same value")
        variances = information[:, square]
        if residuals.squares is not None:
            scale = _power(residuals.squares[place, square], 0.5) @ _power(
                variances.sum(axis=0), -0.5
            )
            variances = scale @ variances @ scale.T
        people, contrasts = self._steps[1:]
        statistic, weights = _cramer_von_mises(sums, variances, people)
        effect, se = _effects(sums, information[:, square], variances, contrasts, residuals.unit)
        return ItemTest(
            statistic,
            k,
            {"effect": effect, "se": se},
            partial(_observed, baseline, place),
            note="a group tells nothing about this item" * bool(np.isnan(effect).any()),
            tail=weighted_chi_square_p(statistic, weights),
        )

    @cached_property
    def _steps(self) -> tuple[Ints, Floats, Floats]:
        """Each row's step of the path; and by step, the people and their mean contrasts."""
        assert self.responses.grouping is not None
        group, people = (
            self.responses.grouping.of_row,
            self.responses.freq * (self.responses.categories.max(axis=0) >= 0),
        )
        step = self.variable.ranks[group]
        if len(self.variable.ranks) > _MOST_STEPS:
            step = rank_groups(step.astype(float), people, _MOST_STEPS)
        sizes = np.bincount(step, people).astype(float)
        sums = [np.bincount(step, people * column[group]) for column in self.variable.contrasts.T]
        return step, sizes, np.transpose(sums) / np.maximum(sizes, 1e-9)[:, None]

    def _fit(self, used: Flags) -> tuple[Baseline, Residuals] | None:
        whole = self.baseline
        own = whole if used.all() else whole.on(whole.responses.take(np.flatnonzero(used).tolist()))
        return (own, own.residuals(self._steps[0])) if own else None


def _power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** power @ vectors.T


def _cramer_von_mises(sums: Floats, variances: Floats, people: Floats) -> tuple[float, Floats]:
    """From the steps' sums and their covariances: the statistic, and the weights of its null."""
    white = _power(variances.sum(axis=0), -0.5)
    path, time = (sums @ white).cumsum(axis=0), (white @ variances @ white).cumsum(axis=0)
    # Estimating the item ties the path to zero at its end.
    path, time = (path - time @ path[-1])[:-1], time[:-1]
    root, steps = np.sqrt((people[1:] + people[:-1]) / (2 * people.sum())), np.arange(len(time))
    covariance = time[np.minimum.outer(steps, steps)] - time[:, None] @ time
    covariance = (covariance * np.outer(root, root)[:, :, None, None]).transpose(0, 2, 1, 3)
    return float(root**2 @ (path**2).sum(axis=1)), np.linalg.eigvalsh(
        covariance.reshape(path.size, -1)
    )


def _effects(
    sums: Floats, information: Floats, variance: Floats, contrasts: Floats, unit: float
) -> tuple[Floats, Floats]:
    """One step of Newton's method for the item's location, in theta, with its error. Any slope
    moves too, having taken up some of the DIF."""
    k = sums.shape[1]
    design = np.zeros((len(sums), k, k + contrasts.shape[1]))
    design[:, :, :k], design[:, 0, k:] = np.eye(k), contrasts
    bread, meat = (
        np.einsum("ska,skl,slb->ab", design, own, design, optimize=True)
        for own in (information, variance)
    )
    inverse = np.linalg.inv(bread + 1e-10 * np.eye(len(bread)))
    steps = inverse @ np.einsum("ska,sk->a", design, sums)
    known = np.where(inverse.diagonal()[k:] < 1 / _LEAST_INFORMATION, 1, np.nan)
    scale = known / max(1 + steps[1:k].sum() / unit, _FLATTEST)
    return -steps[k:] * scale, np.sqrt((inverse @ meat @ inverse.T).diagonal()[k:]) * scale


def _observed(baseline: Baseline, item: int) -> pd.DataFrame:
    responses, groups = baseline.responses, baseline.model.groups
    assert responses.grouping is not None
    if groups[0].population is None:
        return means_by_score(
            responses, item, rough_thetas(groups[0].bank, responses), responses.grouping.of_row
        )
    return means_along_theta(responses, responses.names[item], groups, Merges({}))
