"""The sums over response patterns that the observed information needs (Louis 1982).

A "score" here is a derivative of a log probability, not a test score. With s the vector of a
pattern's scores at a point of theta, and moments taken over the pattern's posterior,

    observed information = complete-data information − Σ weight [E(s s') − E(s) E(s)'].

These kernels compute the terms in the brackets, for `quadrature.score_moments`. Their arguments are
those of `e_step`, which explains packs and table rows, and:

    scores       [parameter, category, point]: d log P(category | point) / d(parameter), for
                 the item that has the parameter.
    item_bounds  Item i has the parameters item_bounds[i] to item_bounds[i + 1].
    cells        [cell, 2]: pairs (parameter, category), which index `scores`. Table row r has
                 cells[cell_starts[r] : cell_starts[r + 1]], one for each parameter of each
                 item that is answered in it.

The kernels take the points sixteen at a time, so scores and posteriors must be `lanes.padded`.
"""

import numpy as np

from irtkit.kernels.e_step import aligned_zeros
from irtkit.kernels.jit import kernel, plain_int, unsigned
from irtkit.kernels.lanes import LANES, add_to, broadcast, load, store, sum_lanes
from irtkit.support.arrays import Categories, Floats, Ints, Packed

# The number of patterns that are brought into the cache together.
_PREFETCH_SIZE = 32
# A pattern is skipped at sixteen points that hold less of its weighted posterior than this.
_NEGLIGIBLE_MASS = 1e-15


@kernel
def posterior_scores(
    posterior: Floats, entries: Packed, bounds: Ints, cells: Ints, cell_starts: Ints, scores: Floats
) -> Floats:
    """Return the posterior mean E(s) of each pattern's scores, as [pattern, parameter].

    This is the gradient of the pattern's marginal log-likelihood. `posterior` is [pattern, point].
    """
    means = np.zeros((len(posterior), len(scores)))
    for p in range(len(posterior)):
        for q in range(0, posterior.shape[1], LANES):
            mass = load(posterior, (p, q))
            for entry in range(bounds[p], bounds[p + 1]):
                r = unsigned(entries[unsigned(entry)])
                for c in range(unsigned(cell_starts[r]), unsigned(cell_starts[r + 1])):
                    j = unsigned(cells[c, 0])
                    means[p, j] += sum_lanes(mass * load(scores, (j, cells[c, 1], q)))
    return means


@kernel
def add_sparse_products(means: Floats, weight: Floats, products: Floats) -> None:
    """Add Σ weight g g' to the upper triangle of `products`, summing over the rows g of `means`.

    Only the nonzero elements are visited, which pays when people answer few of the items.
    """
    columns, values = np.empty(means.shape[1], np.uint64), np.empty(means.shape[1])
    for p in range(len(means)):
        n_nonzero = 0
        for j in range(means.shape[1]):
            if means[p, j] != 0:
                columns[n_nonzero], values[n_nonzero] = j, means[p, j]
                n_nonzero += 1
        for a in range(n_nonzero):
            for b in range(a, n_nonzero):
                products[columns[a], columns[b]] += weight[p] * values[a] * values[b]


@kernel
def patterns_by_row(entries: Packed, bounds: Ints, n_rows: int) -> tuple[Ints, Ints]:
    """Return (patterns, starts), an index from each table row to the patterns that contain it.

    Those of row r are patterns[starts[r] : starts[r + 1]].
    """
    # A counting sort. Row r is counted at r + 2, so that after the running sum starts[r + 1] is
    # where row r begins. Filling the row advances that to where it ends.
    starts = np.zeros(n_rows + 2, np.int64)
    for entry in range(bounds[0], bounds[-1]):
        starts[entries[entry] + 2] += 1
    for r in range(n_rows):
        starts[r + 2] += starts[r + 1]
    patterns = np.empty(bounds[-1] - bounds[0], np.int64)
    for p in range(len(bounds) - 1):
        for entry in range(bounds[p], bounds[p + 1]):
            patterns[starts[entries[entry] + 1]] = p
            starts[entries[entry] + 1] += 1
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
    cells: Ints,
    cell_starts: Ints,
    scores: Floats,
    item_bounds: Ints,
    products: Floats,
) -> None:
    """Add Σ weight E(s_j s_l) to products[j, l], for j in one pack and l in it or a later one.

    The pack has the table rows from `first_row` up to `last_row`. `patterns` and `starts` come from
    `patterns_by_row`, and `weighted_posterior` is [pattern, point].

    At a given point, s_j s_l depends on a pattern only through its responses to two items. So for
    each table row, the weighted posteriors of the patterns that contain it are first summed by
    their other responses. The products of scores then cost nothing per pattern.
    """
    n_rows, n_items, n_categories = len(members), len(item_bounds) - 1, scores.shape[1]
    zero = broadcast(0.0)
    # These three hold weighted posteriors at the sixteen points in hand.
    by_other_row = aligned_zeros(n_rows, plain_int(LANES))
    prefetched = aligned_zeros(plain_int(_PREFETCH_SIZE), plain_int(LANES))
    by_category = aligned_zeros(n_items * n_categories, plain_int(LANES))
    # Row 0 is where each prefetched pattern's entries end. Rows 1 and 2 are never read.
    ends = np.empty((3, _PREFETCH_SIZE), np.int64)
    row_seen, item_seen = np.zeros(n_rows, np.bool_), np.zeros(n_items, np.bool_)
    for r in range(first_row, last_row):
        for q in range(0, weighted_posterior.shape[1], LANES):
            # Step 1: sum the patterns that contain row r, by each of their rows from r on.
            for first in range(starts[r], starts[r + 1], _PREFETCH_SIZE):
                stop = starts[r + 1]
                n = _PREFETCH_SIZE if first + _PREFETCH_SIZE < stop else stop - first
                # In a loop of their own, these reads from far apart overlap. Reading the first and
                # the last entry brings a pattern's entries into the cache.
                for h in range(n):
                    p = unsigned(patterns[unsigned(first + h)])
                    store(prefetched, (h, 0), load(weighted_posterior, (p, q)))
                    ends[0, h] = entry = bounds[p + unsigned(1)]
                    ends[1, h] = entries[unsigned(bounds[p])]
                    ends[2, h] = entries[unsigned(entry - 1)]
                for h in range(n):
                    mass = load(prefetched, (h, 0))
                    entry, other = ends[0, h], -1
                    if sum_lanes(mass) < _NEGLIGIBLE_MASS:
                        continue
                    # A pattern's rows ascend, so walk back from its last one to r.
                    while other != r:
                        entry -= 1
                        other = entries[unsigned(entry)]
                        row_seen[unsigned(other)] = True
                        add_to(by_other_row, (other, 0), mass)
            if not row_seen[r]:
                continue
            # Step 2: unpack those sums into sums by item and category.
            for other in range(r, n_rows):
                if not row_seen[other]:
                    continue
                row_seen[other] = False
                mass = load(by_other_row, (other, 0))
                store(by_other_row, (other, 0), zero)
                for place in range(members.shape[1]):
                    if members[other, place] >= 0:
                        i = first_item[other] + place
                        item_seen[unsigned(i)] = True
                        add_to(by_category, (i * n_categories + members[other, place], 0), mass)
            # Step 3: multiply by the scores of each item's parameters, and by those of row r.
            for i in range(first_item[r], n_items):
                if not item_seen[i]:
                    continue
                item_seen[i] = False
                for other_parameter in range(item_bounds[i], item_bounds[i + 1]):
                    weighted_score = zero
                    for k in range(n_categories):
                        mass = load(by_category, (i * n_categories + k, 0))
                        weighted_score += mass * load(scores, (other_parameter, k, q))
                    for c in range(unsigned(cell_starts[r]), unsigned(cell_starts[r + 1])):
                        j = unsigned(cells[c, 0])
                        score = load(scores, (j, cells[c, 1], q))
                        products[j, unsigned(other_parameter)] += sum_lanes(weighted_score * score)
                for k in range(n_categories):
                    store(by_category, (i * n_categories + k, 0), zero)
