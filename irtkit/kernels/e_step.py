"""The E-step on a shared grid, over patterns of packed items (see `responses.patterns`).

table[r, q] is the likelihood of table row r at point q, over its largest value. Its last row,
all ones, stands in where a pattern's rows do not fill a round of four.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, plain_int, unsigned
from irtkit.support.arrays import Categories, Floats, Ints, Packed

# Four factors this small, times a total of 1e-100, are still an ordinary float.
SMALLEST_FACTOR = 1e-36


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
    table, log_scale = aligned_zeros(n_rows + 1, n_points), np.zeros(n_rows + 1)
    for r in range(n_rows + 1):
        for q in range(n_points):
            table[r, q] = 1.0
    for r in range(n_rows):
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


@inner
def _four(entries: Packed, at: int, stop: int, spare: int) -> tuple[int, int, int, int]:
    return (
        unsigned(entries[unsigned(at)]),
        unsigned(entries[unsigned(at + 1)] if at + 1 < stop else spare),
        unsigned(entries[unsigned(at + 2)] if at + 2 < stop else spare),
        unsigned(entries[unsigned(at + 3)] if at + 3 < stop else spare),
    )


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
    for the last row, which so counts everybody, and keep each posterior in `posterior`.
    """
    n_points, spare = len(prior), len(table) - 1
    joint = aligned_zeros(plain_int(1), n_points)[0]
    for p in range(len(weight)):
        start, stop = bounds[p], bounds[p + 1]
        for q in range(n_points):
            joint[q] = prior[q]
        log_factor, total, scale = 0.0, 1.0, 1.0
        for at in range(start, stop, 4):
            if total < 1e-100:
                log_factor, scale = log_factor + math.log(total), 1 / total
            a, b, c, d = _four(entries, at, stop, spare)
            log_factor += log_scale[a] + log_scale[b] + log_scale[c] + log_scale[d]
            total = 0.0
            for q in range(n_points):
                joint[q] *= scale * (table[a, q] * table[b, q]) * (table[c, q] * table[d, q])
                total += joint[q]
            scale = 1.0
        loglik[p] = log_factor + math.log(total)
        if len(posterior):
            for q in range(n_points):
                posterior[p, q] = joint[q] / total
        if len(by_row):
            share = weight[p] / total
            whole = stop - (stop - start) % 4
            for at in range(start, whole, 4):
                a, b, c, d = _four(entries, at, stop, spare)
                for q in range(n_points):
                    part = share * joint[q]
                    by_row[a, q] += part
                    by_row[b, q] += part
                    by_row[c, q] += part
                    by_row[d, q] += part
            for at in range(whole, stop + 1):
                a = unsigned(entries[unsigned(at)] if at < stop else spare)
                for q in range(n_points):
                    by_row[a, q] += share * joint[q]


@kernel
def expect_each(
    tables: Floats, prior: Floats, entries: Packed, sets: Ints, bounds: Ints, weight: Floats
) -> tuple[Floats, Floats]:
    """`expect` with tables[k] on entries[sets[k]]: the log-likelihoods, and the people by row."""
    logliks, by_row = np.empty((len(sets), len(weight))), np.zeros(tables.shape)
    log_scale, nothing = np.zeros(tables.shape[1]), np.empty((0, 0))
    for k in range(len(sets)):
        own = entries[sets[k]]
        expect(tables[k], log_scale, prior, own, bounds, weight, logliks[k], by_row[k], nothing)
    return logliks, by_row
