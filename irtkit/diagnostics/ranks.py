"""Ordered groups of people, by the rank of a score. Equal scores stay together."""

import numpy as np

from irtkit._arrays import Floats, Ints

TIES = ("mean", "low", "high", "dense")


def rank_groups(scores: Floats, people: Floats, n_groups: int, ties: str = "mean") -> Ints:
    """Each row's group, floor(rank × groups / (n + 1)), as in PROC IRT."""
    distinct, level = np.unique(scores, return_inverse=True)
    counts = np.bincount(level, people, len(distinct)).astype(float)
    if ties == "dense":
        counts = np.minimum(counts, 1)
    high = counts.cumsum()
    low = high - counts + 1
    rank = {"low": low, "mean": (low + high) / 2}.get(ties, high)
    return np.minimum(rank * n_groups // (high[-1] + 1), n_groups - 1).astype(np.int64)[level]
