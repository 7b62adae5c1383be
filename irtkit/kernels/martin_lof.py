"""Simulated data under one Rasch dimension, reduced to what the Martin-Löf test needs."""

import math

import numpy as np

from irtkit.kernels.given_score import draw_item
from irtkit.kernels.jit import inner, kernel, plain_int
from irtkit.kernels.random import uniform
from irtkit.support.arrays import Floats, Ints, Seeds


@inner
def _n_log_n(counts: Floats) -> float:
    total = 0.0
    for k in range(len(counts)):
        if counts[k] > 1:
            total += counts[k] * math.log(counts[k])
    return total


@inner
def _refine(cell: Ints, n_cells: int, subscore: Ints, n_subscores: int) -> int:
    """Split each person's cell by one more subscore, and return the new number of cells.

    Only the cells that occur are numbered, so their number never exceeds that of the people.
    """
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
    """For each seed: the people by [item, category]; by [subscale, score], with the totals last;
    and Σ n log n over the combinations of subscores, less that over the totals.

    The items are in subscale order: subscale g has item_bounds[g] to item_bounds[g + 1]. Each data
    set has the observed total scores, or with `resample` a random draw from them.
    """
    n, n_scales, n_scores = len(observed_scores), len(item_bounds) - 1, cumulative.shape[1]
    counts = np.zeros((len(seeds), len(cumulative), cumulative.shape[2]))
    people, entropy = np.zeros((len(seeds), n_scales + 1, n_scores)), np.empty(len(seeds))
    remaining, subscore, cell = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    drawn, stream, in_cell = np.empty(n, np.int8), np.empty(1, np.uint64), np.empty(n)
    for b in range(len(seeds)):
        stream[0], n_cells = seeds[b], plain_int(1)
        for person in range(n):
            remaining[person] = observed_scores[int(uniform(stream) * n) if resample else person]
            people[b, n_scales, remaining[person]] += 1
            cell[person], in_cell[person] = 0, 0.0
        for g in range(n_scales - 1, -1, -1):
            for person in range(n):
                subscore[person] = remaining[person]
            for i in range(item_bounds[g + 1] - 1, item_bounds[g] - 1, -1):
                draw_item(cumulative, i, remaining, stream, drawn)
                for person in range(n):
                    counts[b, i, np.uint8(drawn[person])] += 1
            for person in range(n):
                subscore[person] -= remaining[person]
                people[b, g, subscore[person]] += 1
            n_cells = _refine(cell, n_cells, subscore, n_scores)
        for person in range(n):
            in_cell[cell[person]] += 1
        entropy[b] = _n_log_n(in_cell) - _n_log_n(people[b, n_scales])
    return counts, people, entropy
