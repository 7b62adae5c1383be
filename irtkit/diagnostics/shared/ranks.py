"""Ordered groups of people, by the rank of a score. Equal scores stay together."""

import numpy as np

from irtkit.support.arrays import Floats, Ints

MOST_GROUPS = 1000
# With more different numbers than this, a covariate is no set of groups.
MOST_NUMBERS = 6
TIES = ("mean", "low", "high", "dense")


def rank_groups(scores: Floats, people: Floats, n_groups: int, ties: str = "mean") -> Ints:
    """Each row's group, floor(rank × groups / (n + 1)), as in PROC IRT."""
    distinct, level = np.unique(scores, return_inverse=True)
    counts = np.bincount(level, people, len(distinct)).astype(float)
    return groups_of_ranks(counts, n_groups, ties)[level]


def groups_of_ranks(counts: Floats, n_groups: int, ties: str = "mean") -> Ints:
    """The group of each score, from the people at the scores in order along the last axis."""
    if ties == "dense":
        counts = np.minimum(counts, 1)
    high = counts.cumsum(axis=-1)
    rank = high - {"low": 1.0, "mean": 0.5}.get(ties, 0.0) * (counts - 1)
    return np.minimum(rank * n_groups / (high[..., -1:] + 1), n_groups - 1).astype(np.int64)


def thirds(people: Floats) -> Ints:
    """Of a covariate's values in order. One that most people have gets a class to itself."""
    if (people[largest := people.argmax()]) > people.sum() / 2:
        return 1 + np.sign(np.arange(len(people)) - largest)
    return groups_of_ranks(people, 3)
