"""P-values of chi-squares and of their weighted sums, and Holm's adjustment for many tests."""

import numpy as np
from numpy.typing import ArrayLike

from irtkit.support.arrays import Floats, Numbers


def chi_square_p(statistic: ArrayLike, df: ArrayLike) -> Floats:
    """Return the upper tail of the chi-square distribution; NaN where df is not positive."""
    from scipy.special import chdtrc

    df = np.asarray(df, float)
    return chdtrc(np.where(df > 0, df, np.nan), np.maximum(statistic, 0))


def holm_p(p: Floats) -> Floats:
    """Return the p-values with Holm's (1979) adjustment for multiple testing.

    Of m p-values, the k-th smallest is multiplied by m − k + 1, raised to any adjusted value before
    it, and capped at 1. NaN stays NaN, and does not count in m.
    """
    n_tests = np.count_nonzero(~np.isnan(p))
    order = np.argsort(p)[:n_tests]  # NaN sorts last
    multiplied = p[order] * np.arange(n_tests, 0, -1)
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(multiplied), 1)
    return adjusted


def weighted_chi_square_p(statistic: float, weights: Floats) -> float:
    """Return the upper tail at `statistic` of Q = Σ w_j χ²_j, for independent χ² with one df.

    The moment generating function M(s) = Π (1 − 2 s w_j)^(−1/2) is inverted numerically:

        P(Q > q) = 1 / (2πi) ∫ M(s) exp(−s q) / s ds

    The path is a hyperbola through the saddlepoint of the integrand, where nothing cancels, so a
    small p keeps its digits. Negative weights count as zero.
    """
    # With the largest weight scaled to 1, the integrand has no singularity between 0 and 1/2.
    q = max(statistic / weights.max(), 1e-12)
    weights = weights.clip(0) / weights.max()

    def log_integrand(s: Numbers) -> Numbers:
        return -np.log(1 - 2 * s[:, None] * weights).sum(axis=1) / 2 - s * q - np.log(s)

    # The saddlepoint is the integrand's minimum on that interval, and a coarse search is enough.
    candidates = 0.5 - np.geomspace(1e-7, 0.49, 40)
    saddlepoint = candidates[log_integrand(candidates).argmin()]
    scale = min(saddlepoint, 0.5 - saddlepoint)  # the distance to the nearest singularity

    # The midpoint rule in the path's parameter u, until exp(−s q) has fallen by a factor of e^40.
    # The lower half of the path mirrors the upper, so the whole is 2i times the imaginary part.
    step = 0.1
    u = np.arange(step / 2, np.arccosh(1 + 80 / (q * scale)), step)
    s = saddlepoint + scale * ((np.cosh(u) - 1) / 2 + 1j * np.sinh(u))
    tangent = np.sinh(u) / 2 + 1j * np.cosh(u)  # ds/du, over `scale`
    p = (np.exp(log_integrand(s)) @ tangent).imag * scale * step / np.pi
    return float(np.clip(p, 0, 1))
