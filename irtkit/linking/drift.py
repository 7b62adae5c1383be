"""Item parameter drift: anchors whose parameters still differ between the models after linking.

Each anchor gets an effect size and, where standard errors allow, a Wald test. The effect is the
root mean square difference between its two expected score curves among the new people, as a share
of its highest score. The p-values are adjusted for the number of anchors by Holm's (1979) method.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from irtkit.linking.anchors import comparable_parameters, rescaled_bank
from irtkit.linking.carried_errors import rescaled_errors, scale_errors, vector_by_scale
from irtkit.linking.constants import LinkingConstants, LinkingProblem
from irtkit.models.bank import Bank
from irtkit.models.link_errors import Root
from irtkit.responses.names import item_index
from irtkit.support.arrays import Flags, Floats
from irtkit.support.p_values import chi_square_p, holm_p

_ALPHA = 0.05
# An anchor without a test is flagged if its effect exceeds both MIN_EFFECT, and
# MIN_RATIO_TO_MEDIAN times the median effect of the anchors.
MIN_EFFECT = 0.03
MIN_RATIO_TO_MEDIAN = 3
# An eigenvalue below this share of an anchor's total sampling variance counts as zero.
_RANK_TOLERANCE = 1e-7
_NOTHING_FREE = "no test: its parameters count as exact in both models"
_SAME_ESTIMATE = "no test: both models have its estimates from the same fit"


def drift_table(
    problem: LinkingProblem, constants: LinkingConstants, used: Flags, theta: Floats, mass: Floats
) -> pd.DataFrame:
    """Return `Link.drift`. `theta` and `mass` describe the new people, on their own scale."""
    new = rescaled_bank(problem.new.bank, constants.slope, constants.intercept)
    base = problem.base.bank
    base_theta = constants.slope * theta + constants.intercept
    differences = expected_scores(new, base_theta) - expected_scores(base, base_theta)
    effect = np.sqrt(differences**2 @ mass) / new.max_score
    large_effect = effect > max(MIN_EFFECT, MIN_RATIO_TO_MEDIAN * np.median(effect))

    statistic, df, notes = map(np.array, zip(*_wald_tests(problem, constants, new), strict=True))
    large_effect &= notes != _SAME_ESTIMATE
    p = chi_square_p(statistic, df)
    p_familywise = holm_p(p)
    columns = {
        "base": item_index(base.names),
        "shift": np.nanmean(new.thresholds() - base.thresholds(), axis=1),
        "effect": effect,
        "statistic": statistic,
        "df": df,
        "p_value": p,
        "p_familywise": p_familywise,
        "flagged": np.where(np.isnan(p), large_effect, p_familywise <= _ALPHA),
        "used": used,
        "note": notes.astype(object),
    }
    return pd.DataFrame(columns, item_index(new.names))


def expected_scores(bank: Bank, theta: Floats) -> Floats:
    """Return each item's expected score Σ_k k P_k(θ), as [item, point]."""
    return np.arange(bank.max_score.max() + 1) @ np.exp(bank.log_probabilities(theta))


def _wald_tests(
    problem: LinkingProblem, constants: LinkingConstants, new: Bank
) -> Iterator[tuple[float, float, str]]:
    """Yield each anchor's chi-square, its df, and a note if there is no test.

    `new` has the new anchors on the base's scale. Their errors are those that they had before, plus
    those of the linking constants, which the anchors themselves helped to estimate.
    """
    base = problem.base.bank
    slope, intercept = constants.slope, constants.intercept
    new_errors = rescaled_errors(new, problem.new.errors, slope, intercept)
    link_errors = scale_errors(constants.errors, slope, intercept).times(vector_by_scale(new))
    is_exact = problem.new.is_exact & problem.base.is_exact
    has_errors = bool(new_errors.by_fit or problem.base.errors.by_fit)
    for i, (new_item, base_item) in enumerate(zip(new.items, base.items, strict=True)):
        if not has_errors:
            yield np.nan, np.nan, "no test without a Fit"
        elif not comparable_parameters(new_item, base_item):
            yield np.nan, np.nan, "no test: the two calibrations use different item models"
        elif is_exact[i]:
            yield np.nan, np.nan, _NOTHING_FREE
        elif problem.new.item_errors[i].is_same_estimate(problem.base.item_errors[i]):
            yield np.nan, np.nan, _SAME_ESTIMATE
        else:
            new_rows = slice(*new.layout.bounds[i : i + 2])
            base_rows = slice(*base.layout.bounds[i : i + 2])
            sides = new_errors[new_rows], problem.base.errors[base_rows]
            # The clip keeps the logit of an asymptote of 0 or 1 finite.
            vectors = np.clip([new.vector[new_rows], base.vector[base_rows]], -1e6, 1e6)
            yield _wald_test(
                vectors[0] - vectors[1],
                sides[0] + link_errors[new_rows] - sides[1],
                total_variance=max(np.trace(side.covariance) for side in sides),
            )


def _wald_test(difference: Floats, errors: Root, total_variance: float) -> tuple[float, float, str]:
    """Return Lord's (1980) chi-square d' V⁺ d for a difference d, and the rank of V as its df."""
    # Fixed parameters, such as a Rasch item's slope, make the covariance V singular.
    eigenvalues, eigenvectors = np.linalg.eigh(errors.covariance)
    free = eigenvalues > _RANK_TOLERANCE * total_variance
    if not free.any():
        return np.nan, np.nan, _NOTHING_FREE
    statistic = (difference @ eigenvectors[:, free]) ** 2 @ (1 / eigenvalues[free])
    return float(statistic), float(free.sum()), ""
