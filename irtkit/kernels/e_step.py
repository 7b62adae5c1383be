"""The E-step on a shared grid, over patterns of packed items (see `responses.patterns`).

table[r, q] is the likelihood of table row r at point q, over its largest value. The tables and the
prior are `lanes.padded`.
"""

import math

import numpy as np

from irtkit.kernels.jit import kernel, plain_int, unsigned
from irtkit.kernels.lanes import LANES, add_to, load, spread, store, summed
from irtkit.support.arrays import Categories, Floats, Ints, Packed

# A product is rescaled after many factors. If that loses it, then after few, which cannot.
SMALLEST_FACTOR, _MANY, _FEW, _LOST = 1e-36, 64, 4, 1e-200
_NOTHING = 1e-15  # of a person


@kernel
def aligned_zeros(n_rows: int, n_points: int) -> Floats:
    """A table that starts on a cache line, which makes the E-step a fifth faster."""
    buffer = np.zeros(n_rows * n_points + 8)
    skip = (64 - np.int64(buffer.ctypes.data) % 64) % 64 // 8
    return buffer[skip : skip + n_rows * n_points].reshape(n_rows, n_points)


@kernel
def pack_table(p: Floats, first_item: Ints, members: Categories) -> tuple[Floats, Floats]:
    """The table and the log of each row's largest value, from p[item, category, point]."""
    n_rows, n_points = len(members), p.shape[2]
    table, log_scale = aligned_zeros(n_rows, n_points + -n_points % LANES), np.empty(n_rows)
    for r in range(n_rows):
        for q in range(n_points):
            table[r, q] = 1.0
        for place in range(members.shape[1]):
            if members[r, place] >= 0:
                i, k = unsigned(first_item[r] + place), unsigned(members[r, place])
                for q in range(n_points):
                    table[r, q] *= p[i, k, q]
        largest = 1e-300
        for q in range(n_points):
            largest = table[r, q] if table[r, q] > largest else largest
        for q in range(n_points):
            share = table[r, q] / largest
            table[r, q] = share if share > SMALLEST_FACTOR else SMALLEST_FACTOR
        log_scale[r] = math.log(largest)
    return table, log_scale


@kernel
def unpack_counts(by_row: Floats, first_item: Ints, members: Categories, counts: Floats) -> None:
    """Add the expected counts of each table row to counts[item, category, point]."""
    for r in range(len(members)):
        for place in range(members.shape[1]):
            if members[r, place] >= 0:
                i, k = unsigned(first_item[r] + place), unsigned(members[r, place])
                for q in range(counts.shape[2]):
                    counts[i, k, q] += by_row[r, q]


@kernel
def row_weights(entries: Packed, bounds: Ints, weight: Floats, n_rows: int) -> Floats:
    """The weight of the patterns that hold each table row, as [row, 1]."""
    total = np.zeros((n_rows, 1))
    for p in range(len(weight)):
        for at in range(bounds[p], bounds[p + 1]):
            total[unsigned(entries[unsigned(at)]), 0] += weight[p]
    return total


@kernel
def expect(
    table: Floats,
    log_scale: Floats,
    prior: Floats,
    entries: Packed,
    bounds: Ints,
    weight: Floats,
    loglik: Floats,
    by_row: Floats,
    posterior: Floats,
) -> None:
    """Set each pattern's log-likelihood.

    Unless they are empty, add weight × posterior to `by_row` for each of the pattern's rows and
    for one more last row, which so counts everybody, and keep each posterior in `posterior`.
    """
    n_points = len(prior)
    joint = aligned_zeros(plain_int(1), n_points)[0]
    for p in range(len(weight)):
        start, stop = bounds[p], bounds[p + 1]
        first, size, total, log_factor = start, _MANY, 1.0, 0.0
        while True:
            last, sums = first + size if first + size < stop else stop, spread(0.0)
            for q in range(0, n_points, LANES):
                own = load(prior, (q,)) if first == start else load(joint, (q,)) * (1 / total)
                for at in range(unsigned(first), unsigned(last)):
                    own *= load(table, (entries[at], q))
                store(joint, (q,), own)
                sums += own
            first, total = last, summed(sums)
            if total < _LOST and size == _MANY:
                first, size, log_factor = start, _FEW, 0.0
                continue
            log_factor += math.log(total)
            if first == stop:
                break
        for at in range(unsigned(start), unsigned(stop)):
            log_factor += log_scale[unsigned(entries[at])]
        loglik[p], scale = log_factor, 1 / total
        for q in range(posterior.shape[1]):
            posterior[p, q] = joint[q] * scale
        for q in range(0, by_row.shape[1], LANES):
            own = load(joint, (q,)) * scale
            if summed(own) > _NOTHING:
                own *= weight[p]
                add_to(by_row, (len(table), q), own)
                for at in range(unsigned(start), unsigned(stop)):
                    add_to(by_row, (entries[at], q), own)


@kernel
def expect_each(
    tables: Floats, prior: Floats, entries: Packed, sets: Ints, bounds: Ints, weight: Floats
) -> tuple[Floats, Floats]:
    """`expect` with tables[k] on entries[sets[k]]: the log-likelihoods, and the people by row."""
    logliks, n_rows = np.empty((len(sets), len(weight))), tables.shape[1] + 1
    by_row = aligned_zeros(len(sets) * n_rows, len(prior)).reshape(len(sets), n_rows, len(prior))
    log_scale, nothing = np.zeros(tables.shape[1]), np.empty((0, 0))
    for k in range(len(sets)):
        own = entries[sets[k]]
        expect(tables[k], log_scale, prior, own, bounds, weight, logliks[k], by_row[k], nothing)
    return logliks, by_row
