"""Simulated data under one Rasch dimension, reduced to what the Martin-Löf test needs."""

import math

import numpy as np

from irtkit.kernels.given_score import draw_item
from irtkit.kernels.jit import kernel, plain_int
from irtkit.kernels.random import uniform
from irtkit.kernels.refit import supremum
from irtkit.support.arrays import Floats, Ints, Seeds


@kernel
def _n_log_n(counts: Floats) -> float:
    total = 0.0
    for k in range(len(counts)):
        if counts[k] > 1:
            total += counts[k] * math.log(counts[k])
    return total


@kernel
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
def _tally(values: Ints, size: int) -> Floats:
    counts = np.zeros(size)
    for k in range(len(values)):
        counts[values[k]] += 1
    return counts


@kernel
def replicate_statistics(
    seeds: Seeds,
    observed_scores: Ints,
    resample: bool,
    cumulative: Floats,
    top: Ints,
    item_bounds: Ints,
    parameter_bounds: Ints,
    intercepts: Floats,
    covariance: Floats,
    scale_covariances: Floats,
) -> Floats:
    """The Martin-Löf statistic of one simulated data set per seed; NaN where a fit failed.

    The items are in subscale order: subscale g has item_bounds[g] to item_bounds[g + 1], and
    likewise its intercepts. `scale_covariances` holds each subscale's flattened in a row.
    Each data set has the observed total scores, or with `resample` a random draw from them.
    """
    n, statistics = len(observed_scores), np.empty(len(seeds))
    remaining, subscore, drawn = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int8)
    stream = np.empty(1, np.uint64)
    for b in range(len(seeds)):
        stream[0] = seeds[b]
        for person in range(n):
            remaining[person] = observed_scores[int(uniform(stream) * n) if resample else person]
        people = _tally(remaining, len(intercepts) + 1)
        counts = np.zeros((len(top), cumulative.shape[2]))
        cell, n_cells = np.zeros(n, np.int64), plain_int(1)
        half = -_n_log_n(people)
        for g in range(len(item_bounds) - 2, -1, -1):
            first, last = item_bounds[g], item_bounds[g + 1]
            for person in range(n):
                subscore[person] = remaining[person]
            for i in range(last - 1, first - 1, -1):
                draw_item(cumulative, i, remaining, stream, drawn)
                for person in range(n):
                    counts[i, np.uint8(drawn[person])] += 1
            for person in range(n):
                subscore[person] -= remaining[person]
            start = intercepts[parameter_bounds[g] : parameter_bounds[g + 1]]
            size = len(start)
            n_cells = _refine(cell, n_cells, subscore, size + 1)
            half += supremum(
                start,
                scale_covariances[g, : size * size].reshape(size, size),
                top[first:last],
                counts[first:last],
                _tally(subscore, size + 1),
            )
        half += _n_log_n(_tally(cell, n_cells))
        statistics[b] = 2 * (half - supremum(intercepts, covariance, top, counts, people))
    return statistics
