"""P-values from a chi-square distribution and from replicates."""

import numpy as np
from numpy.typing import ArrayLike

from irtkit.support.arrays import Floats


def chi_square_p(statistic: ArrayLike, df: ArrayLike) -> Floats:
    """The upper tail; NaN where df is not positive."""
    from scipy.special import chdtrc

    df = np.asarray(df, float)
    return chdtrc(np.where(df > 0, df, np.nan), np.maximum(statistic, 0))


def holm_p(p: Floats) -> Floats:
    """Holm's (1979) adjustment for testing them all, over those that are not NaN."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def weighted_chi_square_p(statistic: float, weights: Floats) -> float:
    """The upper tail of Σ weight × χ²(1), by Kuonen's (1999) saddlepoint."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    q, weights = statistic / weights.max(), weights[weights > 1e-9 * weights.max()] / weights.max()
    if weights.min() > 1 - 1e-9 or q < 1e-9:
        return float(chi_square_p(q, len(weights)))
    t = brentq(
        lambda t: (weights / (1 - 2 * t * weights)).sum() - q,
        -len(weights) / q,
        0.5 - 0.25 / max(q, 1),
    )
    if abs(t) < 1e-4:  # at the mean the formula is 0 / 0
        return float(ndtr(-8 * (weights**3).sum() / (2 * weights @ weights) ** 1.5 / 6))
    w = np.sign(t) * np.sqrt(2 * t * q + np.log1p(-2 * t * weights).sum())
    v = t * np.sqrt(2 * ((weights / (1 - 2 * t * weights)) ** 2).sum())
    return float(ndtr(-w - np.log(v / w) / w))
