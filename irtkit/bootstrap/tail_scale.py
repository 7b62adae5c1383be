"""Putting statistics with different null tails on one scale, before their maximum is taken.

A family-wise p-value compares a statistic with each replicate's largest one. If the statistics were
only standardised, one with a long tail, such as a rare item's outfit, would mostly be that largest,
and take the power from all the others.

So each value is replaced by the normal score of its rank among the n data sets, in its own column:

    score = −Φ⁻¹((rank − 1 + u) / n),  where the largest value has rank 1

Every column has a value of rank 1, so ranks alone would leave many ties between columns. The
fraction u, between 0 and 1, breaks them. An exponential distribution is fitted to the k largest
values of the column, by their mean excess over the next one. If that expects m values above this
one, u = m / (1 + m).
"""

from functools import cached_property

import numpy as np

from irtkit.support.arrays import Floats

# The k values in the tail are this share of the data sets, and at least this many.
_TAIL_SHARE = 1 / 8
_MIN_IN_TAIL = 4
# Values closer than this count as equal. Small samples tie exactly, and the error of an iteration
# must not break such a tie.
TIE = 1e-6


class TailScale:
    """Normal scores, based on z[data set, column]: the observed data, then the stored replicates.

    `stored_scores` holds the scores of z itself. NaN stays NaN, and is not counted.
    """

    def __init__(self, z: Floats) -> None:
        self._z = z
        self._n_in_tail = min(max(int(_TAIL_SHARE * len(z)), _MIN_IN_TAIL), len(z) - 1)
        descending = _sort_descending(z)
        rank = _count_at_least(descending, z)
        self.stored_scores = self._normal_scores(z, rank, descending, n_added=0)

    @cached_property
    def _replicates_descending(self) -> Floats:
        return _sort_descending(self._z[1:])

    def later_scores(self, z: Floats) -> Floats:
        """Return the scores of further replicates, each ranked as if it were the observed data."""
        rank = 1 + _count_at_least(self._replicates_descending, z)
        return self._normal_scores(z, rank, self._replicates_descending, n_added=1)

    def _normal_scores(self, z: Floats, rank: Floats, descending: Floats, n_added: int) -> Floats:
        """Return the scores of z, by the formula in the module's docstring.

        `n_added` is 0 if z is among the sorted values in `descending`. It is 1 if each row of z
        must be added to them, in which case it takes one of the k places in the tail.
        """
        from scipy.special import expit, ndtri

        n = np.isfinite(descending).sum(axis=0) + n_added
        k = max(self._n_in_tail, 1)
        threshold = descending[min(k - n_added, len(descending) - 1)]
        threshold = np.where(np.isfinite(threshold), threshold, 0)
        total_excess = np.maximum(descending[: k - n_added] - threshold, 0).sum(axis=0)
        total_excess = total_excess + n_added * np.maximum(z - threshold, 0)
        # In units of the mean excess, so that the fitted tail expects m = k exp(−excess) beyond z.
        excess = np.clip(k * (z - threshold) / np.maximum(total_excess, TIE), -30, 300)
        # The value at the threshold has no excess in any column, so z / 100 breaks that tie.
        fraction = expit(np.log(k) - excess - z / 100) * (1 - TIE)
        return np.where(np.isnan(z), np.nan, -ndtri((rank - 1 + fraction) / np.maximum(n, 1)))


def _sort_descending(z: Floats) -> Floats:
    """Sort each column from the largest value down, with −inf in place of NaN."""
    return -np.sort(-np.where(np.isnan(z), -np.inf, z), axis=0)


def _count_at_least(descending: Floats, z: Floats) -> Floats:
    """For each element of z, count the values in its column of `descending` that are as large."""
    counts = np.empty(z.shape[::-1])  # [column, data set]
    # searchsorted needs an ascending order, so both sides are negated.
    for column_counts, ascending, limits in zip(counts, -descending.T, TIE - z.T, strict=True):
        column_counts[:] = ascending.searchsorted(limits, "right")
    return counts.T
