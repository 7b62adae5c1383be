"""The E-step of marginal ML (Bock and Aitkin 1981), on a grid of theta shared by everybody.

For each response pattern x it computes the marginal likelihood Σ_q prior_q P(x | θ_q) and the
posterior over the points q. The weighted posteriors add up to the expected counts.

To save multiplications, a few neighbouring items form a pack (see `responses.patterns`). Every
combination of responses to a pack has a row in one table of likelihoods, so P(x | θ) is a product
of one table row per pack. The arguments are:

    table       [table row, point]: the row's likelihood, divided by its largest value.
    log_scale   [table row]: the log of that largest value.
    first_item  [table row]: the first item of the row's pack.
    members     [table row, place]: the category of item first_item + place, or -1.
    entries     Pattern p consists of the table rows entries[bounds[p] : bounds[p + 1]].
    weight      [pattern]: the weighted number of people with the pattern.

The tables and the prior must be `lanes.padded`, since the points are taken sixteen at a time.
"""

import math

import numpy as np

from irtkit.kernels.jit import kernel, plain_int, unsigned
from irtkit.kernels.lanes import LANES, add_to, broadcast, load, store, sum_lanes
from irtkit.support.arrays import Categories, Floats, Ints, Packed

# The floor for the entries of a table.
SMALLEST_FACTOR = 1e-36
# A product of table rows is rescaled after each long run of factors. If it falls below the limit
# within a run, it is done again in short runs, which the floor keeps from underflowing.
_LONG_RUN = 64
_SHORT_RUN = 4
_UNDERFLOW_LIMIT = 1e-200
# Sixteen points that hold no more of a person's posterior than this add nothing to the counts.
_NEGLIGIBLE_POSTERIOR = 1e-15


@kernel
def aligned_zeros(n_rows: int, n_points: int) -> Floats:
    """Return zeros that start on a 64-byte cache line, which makes the E-step a fifth faster."""
    buffer = np.zeros(n_rows * n_points + 8)
    skip = (64 - np.int64(buffer.ctypes.data) % 64) % 64 // 8  # in floats of 8 bytes
    return buffer[skip : skip + n_rows * n_points].reshape(n_rows, n_points)


@kernel
def pack_table(p: Floats, first_item: Ints, members: Categories) -> tuple[Floats, Floats]:
    """Return `table` and `log_scale`, from the probabilities p[item, category, point]."""
    n_rows, n_points = len(members), p.shape[2]
    n_padded = n_points + (-n_points) % LANES  # rounded up to a multiple of 16
    table = aligned_zeros(n_rows, n_padded)
    log_scale = np.empty(n_rows)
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
            relative = table[r, q] / largest
            table[r, q] = relative if relative > SMALLEST_FACTOR else SMALLEST_FACTOR
        log_scale[r] = math.log(largest)
    return table, log_scale


@kernel
def unpack_counts(by_row: Floats, first_item: Ints, members: Categories, counts: Floats) -> None:
    """Add the expected counts by_row[table row, point] to counts[item, category, point]."""
    for r in range(len(members)):
        for place in range(members.shape[1]):
            if members[r, place] >= 0:
                i, k = unsigned(first_item[r] + place), unsigned(members[r, place])
                for q in range(counts.shape[2]):
                    counts[i, k, q] += by_row[r, q]


@kernel
def row_weights(entries: Packed, bounds: Ints, weight: Floats, n_rows: int) -> Floats:
    """Return the total weight of the patterns that contain each table row, as [table row, 1]."""
    total = np.zeros((n_rows, 1))
    for p in range(len(weight)):
        for entry in range(bounds[p], bounds[p + 1]):
            total[unsigned(entries[unsigned(entry)]), 0] += weight[p]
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
    """Run the E-step on the patterns, and write the results into the last three arguments.

    - loglik[pattern] is set to the marginal log-likelihood.
    - by_row[table row, point] has weight × posterior added for each of a pattern's table rows. It
      has one more row than the table, to which all patterns add: the people at each point.
    - posterior[pattern, point] is set to P(point | pattern).

    Pass an array without columns for `by_row` or `posterior` to skip that result.
    """
    n_points = len(prior)
    joint = aligned_zeros(plain_int(1), n_points)[0]  # proportional to prior × likelihood
    for p in range(len(weight)):
        start, stop = bounds[p], bounds[p + 1]
        first, run_length = start, _LONG_RUN
        total, pattern_loglik = 1.0, 0.0
        # Multiply the prior by the pattern's table rows, one run of entries at a time. Each run
        # first divides by the total of the run before, whose log has gone into the log-likelihood.
        while True:
            last = first + run_length if first + run_length < stop else stop
            sums = broadcast(0.0)
            for q in range(0, n_points, LANES):
                product = load(prior, (q,)) if first == start else load(joint, (q,)) * (1 / total)
                for entry in range(unsigned(first), unsigned(last)):
                    product *= load(table, (entries[entry], q))
                store(joint, (q,), product)
                sums += product
            first = last
            total = sum_lanes(sums)
            if total < _UNDERFLOW_LIMIT and run_length == _LONG_RUN:
                # Start this pattern again, in short runs.
                first, run_length, pattern_loglik = start, _SHORT_RUN, 0.0
                continue
            pattern_loglik += math.log(total)
            if first == stop:
                break
        for entry in range(unsigned(start), unsigned(stop)):
            pattern_loglik += log_scale[unsigned(entries[entry])]
        loglik[p] = pattern_loglik
        scale = 1 / total
        for q in range(posterior.shape[1]):
            posterior[p, q] = joint[q] * scale
        for q in range(0, by_row.shape[1], LANES):
            mass = load(joint, (q,)) * scale
            if sum_lanes(mass) > _NEGLIGIBLE_POSTERIOR:
                mass *= weight[p]
                add_to(by_row, (len(table), q), mass)
                for entry in range(unsigned(start), unsigned(stop)):
                    add_to(by_row, (entries[entry], q), mass)


@kernel
def expect_data_sets(
    tables: Floats, priors: Floats, entries: Packed, sets: Ints, bounds: Ints, weight: Floats
) -> tuple[Floats, Floats]:
    """Run `expect` on several data sets, which share `bounds` and `weight`.

    tables[k] and priors[k] are applied to the data set entries[sets[k]]. The tables hold plain
    probabilities, with no `log_scale`. Returns the log-likelihoods as [k, pattern] and the expected
    counts as [k, table row, point], with the extra last row that `expect` describes.
    """
    logliks = np.empty((len(sets), len(weight)))
    n_rows, n_points = tables.shape[1] + 1, tables.shape[2]
    by_row = aligned_zeros(len(sets) * n_rows, n_points).reshape(len(sets), n_rows, n_points)
    log_scale = np.zeros(tables.shape[1])
    no_posterior = np.empty((0, 0))
    for k in range(len(sets)):
        rows, loglik, prior = entries[sets[k]], logliks[k], priors[k]
        expect(tables[k], log_scale, prior, rows, bounds, weight, loglik, by_row[k], no_posterior)
    return logliks, by_row
