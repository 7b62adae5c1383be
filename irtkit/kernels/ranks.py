"""Observed and expected counts in groups of people ranked by estimated theta, for Yen's Q1."""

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
    p_index: Ints,
    n_groups: int,
) -> Floats:
    """Return the counts as [observed or expected, data set, item, group, category].

    For each item, the n people who answered it are ranked by their scores, and put in group
    floor(rank × n_groups / (n + 1)). Equal scores share their mean rank. The expected counts are
    the sums of the people's category probabilities.

    `categories` is [data set, item, row]. `people`, `scores` and `order`, which sorts the scores,
    are [data set, row]. `p` is [data set, entry, item, category], and a row's probabilities are its
    entry p_index[row], so that rows with the same score can share one.
    """
    n_sets, n_items, n_rows = categories.shape
    tables = np.zeros((2, n_sets, n_items, n_groups, p.shape[3]))
    for b in range(n_sets):
        for i in range(n_items):
            x = categories[b, i]
            n_answered, n_below = 0.0, 0.0
            start = 0
            for row in range(n_rows):
                n_answered += people[b, row] * (x[row] >= 0)
            while start < n_rows:
                # Find the run of rows order[b, start:stop] that have the same score.
                stop, n_tied = start, 0.0
                while stop == start or (
                    stop < n_rows and scores[b, order[b, stop]] == scores[b, order[b, start]]
                ):
                    n_tied += people[b, order[b, stop]] * (x[order[b, stop]] >= 0)
                    stop += 1
                mean_rank = n_below + (n_tied + 1) / 2
                group = int(mean_rank * n_groups / (n_answered + 1))
                if group == n_groups:
                    group -= 1
                for place in range(start, stop):
                    row = order[b, place]
                    if x[row] >= 0:
                        tables[0, b, i, group, x[row]] += people[b, row]
                        for k in range(p.shape[3]):
                            tables[1, b, i, group, k] += people[b, row] * p[b, p_index[row], i, k]
                n_below += n_tied
                start = stop
    return tables
