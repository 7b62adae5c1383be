"""Score-based tests of DIF along an ordered covariate (Merkle and Zeileis 2013): method="score".

Only the model without DIF is fitted. An item's residuals (see `baseline`) are the derivatives of
the log-likelihood for its location and, when multiplied by theta, for its slope. Their cumulative
sum, with people in the covariate's order, is called the path. Without DIF the path stays near zero,
and the Cramér-von Mises statistic is its mean square.

If theta is related to the covariate, the path's variance does not grow evenly, so the tabulated
distribution does not apply. The null distribution is worked out for the data in hand, as a weighted
sum of chi-squares.

A step of the path holds the people with one value of the covariate, or a few neighbouring values.
Below, k is the number of parameters tested: 1 for the location, or 2 with the slope.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.baseline import Baseline, Residuals
from irtkit.diagnostics.dif.covariate import GroupVariable
from irtkit.diagnostics.dif.item_test import FitCache, ItemTest, with_item
from irtkit.diagnostics.dif.merging import CategoryMerges
from irtkit.diagnostics.dif.observed import means_along_theta, means_by_score
from irtkit.diagnostics.shared.given_total import rough_thetas
from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.p_values import weighted_chi_square_p

# The path has a step for every value of the covariate, or for this many of its quantiles.
_MAX_STEPS = 100
# Information below this counts as none.
_MIN_INFORMATION = 1e-6
# When an effect is put on the scale of theta, the item's slope is taken to be at least this
# fraction of its fitted value.
_MIN_SLOPE_RATIO = 0.3


@dataclass(frozen=True, eq=False)
class ScoreDif:
    """The score-based test of one item at a time; see `Method`.

    `baseline` is the fit of all the items. Each test refits it to the anchors and the tested item.
    """

    responses: Responses
    variable: GroupVariable
    baseline: Baseline
    cache: FitCache[tuple[Baseline, Residuals] | None] = field(default_factory=FitCache)

    def for_replicate(self, responses: Responses) -> "ScoreDif | None":
        baseline = self.baseline.refit(self.variable.in_classes(responses))
        return ScoreDif(responses, self.variable, baseline) if baseline else None

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        used = with_item(anchors, item)
        fitted = self.cache.get(used.tobytes(), partial(self._fit, used))
        if fitted is None:
            return ItemTest(note="the fit of this item and the anchors failed: name more anchors")
        baseline, residuals = fitted
        position = int(used[:item].sum())  # of the item among those that were fitted
        item_model = self.baseline.model.groups[0].bank.items[item].model
        k = 1 if item_model in (*UNIT_SLOPE, "1pl") else 2
        sums = residuals.sums[:, position, :k]
        by_power = residuals.variances[:, position]
        if (by_power[:, 0] > _MIN_INFORMATION).sum() < 2:
            return ItemTest(
                note=(
                    "everybody who is informative about this item has the same value of the "
                    "covariate"
                )
            )

        # The covariance of the sums for the powers a and b of theta is the term for power a + b.
        powers = np.add.outer(range(k), range(k))
        information = by_power[:, powers]  # [step, k, k]
        covariances = information
        if residuals.squares is not None:
            # The model's covariances are approximate. Rescale them to add up to the observed ones.
            observed_root = _matrix_power(residuals.squares[position, powers], 0.5)
            scale = observed_root @ _matrix_power(information.sum(axis=0), -0.5)
            covariances = scale @ information @ scale.T
        _, sizes, contrasts = self._steps
        statistic, weights = _cramer_von_mises(sums, covariances, sizes)
        effect, se = _effects(sums, information, covariances, contrasts, residuals.theta_sd)
        return ItemTest(
            statistic=statistic,
            df=k,
            effects={"effect": effect, "se": se},
            curves=partial(_observed_means, baseline, position),
            note="a group gives no information about this item" if np.isnan(effect).any() else "",
            tail_probability=weighted_chi_square_p(statistic, weights),
        )

    @cached_property
    def _steps(self) -> tuple[Ints, Floats, Floats]:
        """Each row's step, the people in each step, and their mean contrasts as [step, effect]."""
        responses = self.responses
        assert responses.grouping is not None
        group = responses.grouping.of_row
        freq = responses.freq * (responses.categories.max(axis=0) >= 0)
        step = self.variable.ranks[group]
        if len(self.variable.ranks) > _MAX_STEPS:
            step = rank_groups(step.astype(float), freq, _MAX_STEPS)
        sizes = np.bincount(step, freq).astype(float)
        sums = [np.bincount(step, freq * column[group]) for column in self.variable.contrasts.T]
        return step, sizes, np.transpose(sums) / np.maximum(sizes, 1e-9)[:, None]

    def _fit(self, used: Flags) -> tuple[Baseline, Residuals] | None:
        """Return the fit of the `used` items and its residuals by step, or None if it fails."""
        baseline: Baseline | None = self.baseline
        if not used.all():
            subset = self.baseline.responses.take(np.flatnonzero(used).tolist())
            baseline = self.baseline.refit(subset)
        if baseline is None:
            return None
        step_of_row = self._steps[0]
        return baseline, baseline.residuals(step_of_row)


def _matrix_power(matrix: Floats, power: float) -> Floats:
    """Return a real power of a symmetric matrix, with its eigenvalues kept above zero."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return (eigenvectors * np.maximum(eigenvalues, 1e-12) ** power) @ eigenvectors.T


def _cramer_von_mises(sums: Floats, covariances: Floats, sizes: Floats) -> tuple[float, Floats]:
    """Return the Cramér-von Mises statistic, and the weights of the chi-squares in its null.

    `sums` is [step, k], `covariances` is [step, k, k], and `sizes` has the people in each step. The
    sums are first standardised to a total covariance of I. Let W_s be their cumulative sum after
    step s, and T_s its covariance. The path is the bridge B_s = W_s − T_s W_last, for which

        Cov(B_s, B_t) = T_min(s, t) − T_s T_t

    The statistic is Σ w_s |B_s|², where w_s is the mean share of the people in steps s and s + 1.
    The weights of its null distribution are the eigenvalues of the covariance of the √w_s B_s.
    """
    standardise = _matrix_power(covariances.sum(axis=0), -0.5)
    cumulative = (sums @ standardise).cumsum(axis=0)
    cumulative_covariance = (standardise @ covariances @ standardise).cumsum(axis=0)
    # Estimating the item ties the path to zero at its end, so the last point is dropped.
    path = (cumulative - cumulative_covariance @ cumulative[-1])[:-1]
    t = cumulative_covariance[:-1]
    root_weights = np.sqrt((sizes[1:] + sizes[:-1]) / (2 * sizes.sum()))
    statistic = float(root_weights**2 @ (path**2).sum(axis=1))

    steps = np.arange(len(t))
    covariance = t[np.minimum.outer(steps, steps)] - t[:, None] @ t  # [step, step, k, k]
    covariance = covariance * np.outer(root_weights, root_weights)[:, :, None, None]
    as_matrix = covariance.transpose(0, 2, 1, 3).reshape(path.size, -1)
    return statistic, np.linalg.eigvalsh(as_matrix)


def _effects(
    sums: Floats, information: Floats, covariances: Floats, contrasts: Floats, theta_sd: float
) -> tuple[Floats, Floats]:
    """Estimate how far each contrast shifts the item's location, with a sandwich standard error.

    The estimate is one Newton step from the fit without DIF, in units of theta. The item's own k
    parameters move in that step too, because a fitted slope has absorbed some of the DIF. The first
    four arguments run over the steps of the path. An effect without information is NaN.
    """
    k = sums.shape[1]
    # [step, k, parameter]. The item's own parameters come first, and then the effects.
    design = np.zeros((len(sums), k, k + contrasts.shape[1]))
    design[:, :, :k] = np.eye(k)
    design[:, 0, k:] = contrasts
    bread, meat = (
        np.einsum("ska,skl,slb->ab", design, by_step, design, optimize=True)
        for by_step in (information, covariances)
    )
    inverse = np.linalg.inv(bread + 1e-10 * np.eye(len(bread)))
    newton_step = inverse @ np.einsum("ska,sk->a", design, sums)
    # The ratio of the item's slope after the step to its fitted slope; 1 if it has none to test.
    slope_ratio = max(1 + newton_step[1:k].sum() / theta_sd, _MIN_SLOPE_RATIO)
    determined = inverse.diagonal()[k:] < 1 / _MIN_INFORMATION
    scale = np.where(determined, 1, np.nan) / slope_ratio
    se = np.sqrt((inverse @ meat @ inverse.T).diagonal()[k:])
    return -newton_step[k:] * scale, se * scale


def _observed_means(baseline: Baseline, item: int) -> pd.DataFrame:
    """Return each class's observed mean responses along theta.

    They serve as the item's curves, since this method fits no curve for each class.
    """
    responses = baseline.responses
    groups = baseline.model.groups
    assert responses.grouping is not None
    if groups[0].population is None:
        theta = rough_thetas(groups[0].bank, responses)
        return means_by_score(responses, item, theta, responses.grouping.of_row)
    return means_along_theta(responses, responses.names[item], groups, CategoryMerges({}))
