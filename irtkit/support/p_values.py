"""P-values from a chi-square distribution and from replicates."""

import numpy as np
from numpy.typing import ArrayLike

from irtkit.support.arrays import Floats, Numbers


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
    """The upper tail of Σ weight × χ²(1).

    The moment generating function is inverted along a hyperbola through its saddlepoint, where
    nothing cancels, so a small p keeps its digits.
    """
    q, weights = max(statistic / weights.max(), 1e-12), weights.clip(0) / weights.max()

    def log_term(s: Numbers) -> Numbers:
        return -np.log(1 - 2 * s[:, None] * weights).sum(axis=1) / 2 - s * q - np.log(s)

    trials = 0.5 - np.geomspace(1e-7, 0.49, 40)
    t = trials[log_term(trials).argmin()]
    room = min(t, 0.5 - t)  # to the nearest singularity
    u = np.arange(0.05, np.arccosh(1 + 80 / (q * room)), 0.1)
    s, slope = t + room * ((np.cosh(u) - 1) / 2 + 1j * np.sinh(u)), np.sinh(u) / 2 + 1j * np.cosh(u)
    return float(np.clip((np.exp(log_term(s)) @ slope).imag * room * 0.1 / np.pi, 0, 1))
