"""The sums over patterns in the observed information (Louis 1982), on a shared grid.

scores[j, k, q] is d log P(category k at point q) / d(parameter j) for the item that has parameter
j. Item i has the parameters item_bounds[i] to item_bounds[i + 1]. The other arguments are those
of `e_step`.
"""

import numpy as np

from irtkit.kernels.e_step import aligned_zeros
from irtkit.kernels.jit import kernel, unsigned
from irtkit.support.arrays import Categories, Floats, Ints, Packed


@kernel
def posterior_scores(
    posterior: Floats,
    entries: Packed,
    bounds: Ints,
    first_item: Ints,
    members: Categories,
    scores: Floats,
    item_bounds: Ints,
) -> Floats:
    """Each pattern's gradient, the posterior mean of its scores, as [pattern, parameter]."""
    means = np.zeros((len(posterior), len(scores)))
    for p in range(len(posterior)):
        for at in range(bounds[p], bounds[p + 1]):
            r = unsigned(entries[at])
            for place in range(members.shape[1]):
                if members[r, place] >= 0:
                    i, k = first_item[r] + place, unsigned(members[r, place])
                    for j in range(item_bounds[i], item_bounds[i + 1]):
                        total = 0.0
                        for q in range(posterior.shape[1]):
                            total += posterior[p, q] * scores[unsigned(j), k, q]
                        means[p, j] = total
    return means


@kernel
def add_sparse_products(means: Floats, weight: Floats, products: Floats) -> None:
    """Add Σ weight g g' over the rows g of `means`, which are mostly zero, to an upper triangle."""
    places, values = np.empty(means.shape[1], np.uint64), np.empty(means.shape[1])
    for p in range(len(means)):
        n = 0
        for j in range(means.shape[1]):
            if means[p, j] != 0:
                places[n], values[n] = j, means[p, j]
                n += 1
        for a in range(n):
            for b in range(a, n):
                products[places[a], places[b]] += weight[p] * values[a] * values[b]


@kernel
def patterns_by_row(entries: Packed, bounds: Ints, n_rows: int) -> tuple[Ints, Ints]:
    """The patterns that hold table row r are patterns[starts[r] : starts[r + 1]]."""
    starts = np.zeros(n_rows + 2, np.int64)
    for at in range(bounds[0], bounds[-1]):
        starts[entries[at] + 2] += 1
    for r in range(n_rows):
        starts[r + 2] += starts[r + 1]
    patterns = np.empty(bounds[-1] - bounds[0], np.int64)
    for p in range(len(bounds) - 1):
        for at in range(bounds[p], bounds[p + 1]):
            patterns[starts[entries[at] + 1]] = p
            starts[entries[at] + 1] += 1
    return patterns, starts


@kernel
def add_score_products(
    first_row: int,
    last_row: int,
    patterns: Ints,
    starts: Ints,
    weighted_posterior: Floats,
    entries: Packed,
    bounds: Ints,
    first_item: Ints,
    members: Categories,
    scores: Floats,
    item_bounds: Ints,
    products: Floats,
) -> None:
    """Add Σ weight E(s_j s_l) to products[j, l], for j of one pack and l of it or a later one.

    The pack has the table rows `first_row` to `last_row`. For each of them, the patterns that
    hold it are first summed by their other rows, so the products cost nothing per pattern.
    """
    n_rows, n_points = len(members), weighted_posterior.shape[1]
    together, partner = aligned_zeros(n_rows, n_points), aligned_zeros(len(scores), n_points)
    row_met, parameter_met = np.zeros(n_rows, np.bool_), np.zeros(len(scores), np.bool_)
    for r in range(first_row, last_row):
        for p in patterns[starts[r] : starts[r + 1]]:
            for at in range(bounds[p + 1] - 1, bounds[p] - 1, -1):
                other = unsigned(entries[unsigned(at)])
                if entries[unsigned(at)] < r:
                    break
                row_met[other] = True
                for q in range(n_points):
                    together[other, q] += weighted_posterior[unsigned(p), q]
        for other in range(r, n_rows):
            if not row_met[other]:
                continue
            for place in range(members.shape[1]):
                if members[other, place] >= 0:
                    i, k = first_item[other] + place, unsigned(members[other, place])
                    for j in range(item_bounds[i], item_bounds[i + 1]):
                        parameter_met[j] = True
                        for q in range(n_points):
                            partner[j, q] += together[other, q] * scores[j, k, q]
            row_met[other] = False
            for q in range(n_points):
                together[other, q] = 0.0
        for later in range(len(scores)):
            if not parameter_met[later]:
                continue
            for place in range(members.shape[1]):
                if members[r, place] >= 0:
                    i, k = first_item[r] + place, unsigned(members[r, place])
                    for j in range(item_bounds[i], item_bounds[i + 1]):
                        total = 0.0
                        for q in range(n_points):
                            total += scores[j, k, q] * partner[later, q]
                        products[j, later] += total
            parameter_met[later] = False
            for q in range(n_points):
                partner[later, q] = 0.0
