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
