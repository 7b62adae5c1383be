"""Item parameter drift: anchors whose parameters still differ between the models after linking.

Each anchor gets an effect size and, where standard errors allow, a Wald test. The effect is the
root mean square difference between its two expected score curves among the new people, as a share
of its highest score. The p-values are adjusted for the number of anchors by Holm's (1979) method.
"""

import numpy as np
import pandas as pd

from irtkit.linking.anchors import comparable_parameters, rescaled_bank
from irtkit.linking.constants import LinkingConstants, LinkingProblem
from irtkit.models.bank import Bank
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

    tests = [_wald_test(new, base, constants, i) for i in range(len(used))]
    statistic, df, notes = map(np.array, zip(*tests, strict=True))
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


def _wald_test(
    new: Bank, base: Bank, constants: LinkingConstants, i: int
) -> tuple[float, float, str]:
    """Return Lord's (1980) chi-square for anchor i, its df, and a note if there is no test.

    The statistic is d' V⁺ d, where d is the anchor's rescaled new parameters less its base ones.
    Their covariance V has the sampling errors of both, the error of the linking constants, and the
    cross terms that arise because the anchor helped to estimate those. The df is the rank of V.
    """
    new_covariance, base_covariance = constants.vector_covariances
    if not (new_covariance.any() or base_covariance.any()):
        return np.nan, np.nan, "no test without a Fit"
    if not comparable_parameters(new.items[i], base.items[i]):
        return np.nan, np.nan, "no test: the item's models differ"
    new_rows = slice(*new.layout.bounds[i : i + 2])
    base_rows = slice(*base.layout.bounds[i : i + 2])

    by_constants = constants.vector_by_constants[new_rows]
    covariance = by_constants @ constants.covariance @ by_constants.T
    by_new, by_base = constants.constants_by_vectors
    for sign, rows, jacobian, matrix in (
        (1, new_rows, by_new, new_covariance),
        (-1, base_rows, by_base, base_covariance),
    ):
        cross_term = sign * by_constants @ jacobian @ matrix[:, rows]
        covariance += matrix[rows, rows] + cross_term + cross_term.T

    # Fixed parameters, such as a Rasch item's slope, make V singular.
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    total_variance = max(
        np.trace(new_covariance[new_rows, new_rows]),
        np.trace(base_covariance[base_rows, base_rows]),
    )
    free = eigenvalues > _RANK_TOLERANCE * total_variance
    if total_variance == 0 or not free.any():
        return np.nan, np.nan, "no test: nothing of it is free"
    # The clip keeps the logit of an asymptote of 0 or 1 finite.
    difference = new.vector[new_rows].clip(-1e6, 1e6) - base.vector[base_rows].clip(-1e6, 1e6)
    statistic = (difference @ eigenvectors[:, free]) ** 2 @ (1 / eigenvalues[free])
    return float(statistic), float(free.sum()), ""
