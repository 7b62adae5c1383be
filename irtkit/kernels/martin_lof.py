"""Bootstrap replicates for the Martin-Löf test of unidimensionality.

Responses are drawn from one Rasch dimension, given each person's total score. They are not kept:
each replicate is reduced at once to the counts that the test statistic needs.
"""

import math

import numpy as np

from irtkit.kernels.given_score import draw_item
from irtkit.kernels.jit import inner, kernel, plain_int
from irtkit.kernels.random import uniform
from irtkit.support.arrays import Floats, Ints, Seeds


@inner
def _n_log_n(counts: Floats) -> float:
    """Return Σ n log n over whole-number counts, where 0 and 1 add nothing."""
    total = 0.0
    for k in range(len(counts)):
        if counts[k] > 1:
            total += counts[k] * math.log(counts[k])
    return total


@inner
def _split_cells(cell: Ints, n_cells: int, subscore: Ints, n_subscores: int) -> int:
    """Split each person's cell by one more subscore, and return the new number of cells.

    A cell is a combination of subscores, and cell[person] is renumbered in place. Only the cells
    that occur are numbered, so their number never exceeds that of the people.
    """
    # The new cells are counted from 1 here, so that 0 marks a combination not yet seen.
    number = np.zeros((n_cells, n_subscores), np.int32)
    n_cells = 0
    for person in range(len(cell)):
        if number[cell[person], subscore[person]] == 0:
            n_cells += 1
            number[cell[person], subscore[person]] = n_cells
        cell[person] = number[cell[person], subscore[person]] - 1
    return n_cells


@kernel
def draw_tables(
    seeds: Seeds,
    observed_scores: Ints,
    resample: bool,
    cumulative: Floats,
    item_bounds: Ints,
) -> tuple[Floats, Floats, Floats]:
    """Simulate a data set from each seed, and return three summaries of each.

    - The people by [replicate, item, category].
    - The people by [replicate, subscale, score], with the total score as one more subscale.
    - By replicate, Σ n log n over the combinations of subscores, minus that over the totals.

    `cumulative` comes from `given_score.cumulative_steps`, with the items in subscale order:
    subscale g has the items item_bounds[g] to item_bounds[g + 1]. Each data set has the observed
    total scores, or with `resample` a draw from them with replacement.
    """
    n, n_scales, n_scores = len(observed_scores), len(item_bounds) - 1, cumulative.shape[1]
    category_counts = np.zeros((len(seeds), len(cumulative), cumulative.shape[2]))
    score_counts = np.zeros((len(seeds), n_scales + 1, n_scores))
    log_count_terms = np.empty(len(seeds))
    remaining, subscore, cell = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    drawn = np.empty(n, np.int8)
    stream = np.empty(1, np.uint64)
    cell_counts = np.empty(n)
    for b in range(len(seeds)):
        stream[0] = seeds[b]
        n_cells = plain_int(1)
        for person in range(n):
            remaining[person] = observed_scores[int(uniform(stream) * n) if resample else person]
            score_counts[b, n_scales, remaining[person]] += 1
            cell[person], cell_counts[person] = 0, 0.0
        # A subscore is what the subscale's items take off the remaining score.
        for g in range(n_scales - 1, -1, -1):
            for person in range(n):
                subscore[person] = remaining[person]
            for i in range(item_bounds[g + 1] - 1, item_bounds[g] - 1, -1):
                draw_item(cumulative, i, remaining, stream, drawn)
                for person in range(n):
                    category_counts[b, i, np.uint8(drawn[person])] += 1
            for person in range(n):
                subscore[person] -= remaining[person]
                score_counts[b, g, subscore[person]] += 1
            n_cells = _split_cells(cell, n_cells, subscore, n_scores)
        for person in range(n):
            cell_counts[cell[person]] += 1
        log_count_terms[b] = _n_log_n(cell_counts) - _n_log_n(score_counts[b, n_scales])
    return category_counts, score_counts, log_count_terms
