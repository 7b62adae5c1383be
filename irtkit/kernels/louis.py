"""The sums over patterns in the observed information (Louis 1982), on a shared grid.

scores[j, k, q] is d log P(category k at point q) / d(parameter j) for the item that has parameter
j. Item i has the parameters item_bounds[i] to item_bounds[i + 1]. The other arguments are those
of `e_step`. The kernels take the points sixteen at a time, so they must be `lanes.padded`.
"""

import numpy as np

from irtkit.kernels.e_step import aligned_zeros
from irtkit.kernels.jit import kernel, plain_int, unsigned
from irtkit.kernels.lanes import LANES, add_to, load, spread, store, summed
from irtkit.support.arrays import Categories, Floats, Ints, Packed

_AHEAD = 32
_NOBODY = 1e-15


@kernel
def posterior_scores(
    posterior: Floats, entries: Packed, bounds: Ints, cells: Ints, starts: Ints, scores: Floats
) -> Floats:
    """Each pattern's gradient, the posterior mean of its scores, as [pattern, parameter].

    Table row r has the parameters and categories cells[starts[r] : starts[r + 1]].
    """
    means = np.zeros((len(posterior), len(scores)))
    for p in range(len(posterior)):
        for q in range(0, posterior.shape[1], LANES):
            own = load(posterior, (p, q))
            for at in range(bounds[p], bounds[p + 1]):
                r = unsigned(entries[unsigned(at)])
                for c in range(unsigned(starts[r]), unsigned(starts[r + 1])):
                    j = unsigned(cells[c, 0])
                    means[p, j] += summed(own * load(scores, (j, cells[c, 1], q)))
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
    cells: Ints,
    cell_starts: Ints,
    scores: Floats,
    item_bounds: Ints,
    products: Floats,
) -> None:
    """Add Σ weight E(s_j s_l) to products[j, l], for j of one pack and l of it or a later one.

    The pack has the table rows `first_row` to `last_row`. For each of them, the patterns that
    hold it are first summed by their other rows, so the products cost nothing per pattern.
    """
    n_rows, n_items, width, zero = len(members), len(item_bounds) - 1, scores.shape[1], spread(0.0)
    together, ahead = (
        aligned_zeros(n_rows, plain_int(LANES)),
        aligned_zeros(plain_int(_AHEAD), plain_int(LANES)),
    )
    by_category = aligned_zeros(n_items * width, plain_int(LANES))
    ends = np.empty((3, _AHEAD), np.int64)
    row_met, item_met = np.zeros(n_rows, np.bool_), np.zeros(n_items, np.bool_)
    for r in range(first_row, last_row):
        for q in range(0, weighted_posterior.shape[1], LANES):
            for first in range(starts[r], starts[r + 1], _AHEAD):
                n = _AHEAD if first + _AHEAD < starts[r + 1] else starts[r + 1] - first
                # In a loop of their own, these reads from far apart overlap. Reading the first and
                # the last entry brings a pattern's entries into the cache.
                for h in range(n):
                    p = unsigned(patterns[unsigned(first + h)])
                    store(ahead, (h, 0), load(weighted_posterior, (p, q)))
                    ends[0, h] = at = bounds[p + unsigned(1)]
                    ends[1, h], ends[2, h] = entries[unsigned(bounds[p])], entries[unsigned(at - 1)]
                for h in range(n):
                    own, at, other = load(ahead, (h, 0)), ends[0, h], -1
                    if summed(own) < _NOBODY:
                        continue
                    while other != r:
                        at -= 1
                        other = entries[unsigned(at)]
                        row_met[unsigned(other)] = True
                        add_to(together, (other, 0), own)
            if not row_met[r]:
                continue
            for other in range(r, n_rows):
                if not row_met[other]:
                    continue
                row_met[other], own = False, load(together, (other, 0))
                store(together, (other, 0), zero)
                for place in range(members.shape[1]):
                    if members[other, place] >= 0:
                        i = first_item[other] + place
                        item_met[unsigned(i)] = True
                        add_to(by_category, (i * width + members[other, place], 0), own)
            for i in range(first_item[r], n_items):
                if not item_met[i]:
                    continue
                item_met[i] = False
                for later in range(item_bounds[i], item_bounds[i + 1]):
                    partner = zero
                    for k in range(width):
                        partner += load(by_category, (i * width + k, 0)) * load(
                            scores, (later, k, q)
                        )
                    for c in range(unsigned(cell_starts[r]), unsigned(cell_starts[r + 1])):
                        j = unsigned(cells[c, 0])
                        products[j, unsigned(later)] += summed(
                            partner * load(scores, (j, cells[c, 1], q))
                        )
                for k in range(width):
                    store(by_category, (i * width + k, 0), zero)
