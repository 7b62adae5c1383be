"""Observed and expected people in groups that go by the rank of a score."""

import numpy as np

from irtkit.kernels.jit import kernel
from irtkit.support.arrays import Categories, Floats, Ints


@kernel
def count_by_rank(
    categories: Categories,
    people: Floats,
    scores: Floats,
    order: Ints,
    p: Floats,
    of_row: Ints,
    n_groups: int,
) -> Floats:
    """The two tables [set, item, group, category], over those who answered each item.

    `people`, `scores` and their `order` are [set, row]. A row's probabilities are
    p[set, of_row[row], item]. Equal scores share their mean rank.
    """
    n_sets, n_items, n_rows = categories.shape
    tables = np.zeros((2, n_sets, n_items, n_groups, p.shape[3]))
    for b in range(n_sets):
        for i in range(n_items):
            x, everybody, below, start = categories[b, i], 0.0, 0.0, 0
            for row in range(n_rows):
                everybody += people[b, row] * (x[row] >= 0)
            while start < n_rows:
                stop, tied = start, 0.0
                while stop == start or (
                    stop < n_rows and scores[b, order[b, stop]] == scores[b, order[b, start]]
                ):
                    tied += people[b, order[b, stop]] * (x[order[b, stop]] >= 0)
                    stop += 1
                group = int((below + (tied + 1) / 2) * n_groups / (everybody + 1))
                group -= group == n_groups
                for place in range(start, stop):
                    row = order[b, place]
                    if x[row] >= 0:
                        tables[0, b, i, group, x[row]] += people[b, row]
                        for k in range(p.shape[3]):
                            tables[1, b, i, group, k] += people[b, row] * p[b, of_row[row], i, k]
                below, start = below + tied, stop
    return tables
