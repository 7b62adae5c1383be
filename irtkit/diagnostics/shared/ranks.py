"""Dividing people into ordered groups of about equal size, by the rank of a score.

Of n people, one with rank r goes to group floor(r × groups / (n + 1)), as in SAS's PROC IRT. Equal
scores share a rank and so stay together, which can leave some groups empty.
"""

import numpy as np

from irtkit.support.arrays import Floats, Ints

# The largest number of groups that a user may ask for.
MAX_RANK_GROUPS = 1000
# A numeric covariate with more distinct values than this is a quantity, and not a set of groups.
MAX_VALUES_AS_GROUPS = 6
# Equal scores get the mean, the lowest or the highest of their ranks. "dense" ranks the distinct
# scores, however many people have each, and n is then their number.
TIES = ("mean", "low", "high", "dense")


def rank_groups(scores: Floats, people: Floats, n_groups: int, ties: str = "mean") -> Ints:
    """Return each row's group, counted from 0, from the rows' scores and numbers of people."""
    distinct, value_of_row = np.unique(scores, return_inverse=True)
    counts = np.bincount(value_of_row, people, len(distinct)).astype(float)
    return groups_of_ranks(counts, n_groups, ties)[value_of_row]


def groups_of_ranks(counts: Floats, n_groups: int, ties: str = "mean") -> Ints:
    """Return the group of each distinct score, from the numbers of people who have each.

    The scores ascend along the last axis of `counts`.
    """
    if ties == "dense":
        counts = np.minimum(counts, 1)
    # The people at a score hold the ranks from highest_rank − (counts − 1) to highest_rank.
    highest_rank = counts.cumsum(axis=-1)
    if ties == "low":
        rank = highest_rank - (counts - 1)
    elif ties == "mean":
        rank = highest_rank - 0.5 * (counts - 1)
    else:
        rank = highest_rank
    n = highest_rank[..., -1:]
    return np.minimum(rank * n_groups / (n + 1), n_groups - 1).astype(np.int64)


def thirds(people: Floats) -> Ints:
    """Cut a covariate into thirds of the people, and return each value's class: 0, 1 or 2.

    `people` counts those at each distinct value, in ascending order. A value that more than half of
    them have is class 1 by itself, with the lower values in class 0 and the higher in class 2.
    """
    commonest = people.argmax()
    if people[commonest] > people.sum() / 2:
        return 1 + np.sign(np.arange(len(people)) - commonest)
    return groups_of_ranks(people, 3)
