"""Putting statistics with different null tails on one scale, before the largest is taken.

Otherwise one with a long tail, such as a rare item's outfit, takes the power from all the others.
A value's scale is its rank among the data sets. Many statistics share the first rank, so an
exponential tail, fitted to each one's largest values, orders them within a rank.
"""

from functools import cached_property

import numpy as np

from irtkit.support.arrays import Floats

_TAIL_SHARE, _FEWEST_IN_TAIL = 1 / 8, 4
# Small samples tie exactly, and iteration error must not break a tie.
TIE = 1e-6


class TailScale:
    """From z[data set, column] of the observed data and then the first replicates."""

    def __init__(self, z: Floats) -> None:
        self._k = min(max(int(_TAIL_SHARE * len(z)), _FEWEST_IN_TAIL), len(z) - 1)
        self._z, falling = z, _falling(z)
        self.of_first = self._scores(z, _at_least(falling, z), falling, 0)

    @cached_property
    def _replicates(self) -> Floats:
        return _falling(self._z[1:])

    def of_later(self, z: Floats) -> Floats:
        """For later replicates, each of which takes the observed data's place in turn."""
        return self._scores(z, 1 + _at_least(self._replicates, z), self._replicates, 1)

    def _scores(self, z: Floats, rank: Floats, falling: Floats, outside: int) -> Floats:
        """Normal scores. `outside` is 1 if z is not among the `falling` values."""
        from scipy.special import expit, ndtri

        n = np.isfinite(falling).sum(axis=0) + outside
        k = max(self._k, 1)
        start = falling[min(k - outside, len(falling) - 1)]
        start = np.where(np.isfinite(start), start, 0)
        total = np.maximum(falling[: k - outside] - start, 0).sum(axis=0)
        total = total + outside * np.maximum(z - start, 0)
        excess = np.clip(k * (z - start) / np.maximum(total, TIE), -30, 300)
        # The value at the tail's start has no excess in any column, so z breaks that tie.
        within = expit(np.log(k) - excess - z / 100) * (1 - TIE)
        return np.where(np.isnan(z), np.nan, -ndtri((rank - 1 + within) / np.maximum(n, 1)))


def _falling(z: Floats) -> Floats:
    return -np.sort(-np.where(np.isnan(z), -np.inf, z), axis=0)


def _at_least(falling: Floats, z: Floats) -> Floats:
    """How many of each column are at least z."""
    count = np.empty(z.shape[::-1])
    for own, column, values in zip(count, -falling.T, TIE - z.T, strict=True):
        own[:] = column.searchsorted(values, "right")
    return count.T
