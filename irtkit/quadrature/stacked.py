"""The E-step for a stack of data sets, such as the replicates of a bootstrap.

The data sets have the same people and the same missing responses, and share one grid of theta. Each
has its own responses and item parameters. One call of a kernel does them all.
"""

from dataclasses import dataclass

import numpy as np

from irtkit.kernels.e_step import SMALLEST_FACTOR, aligned_zeros, expect, expect_data_sets
from irtkit.kernels.lanes import LANES, padded
from irtkit.support.arrays import Categories, Floats, Ints, Packed


@dataclass(frozen=True, eq=False)
class StackedPatterns:
    """The responses of several data sets, in the form that `kernels.e_step` takes.

    Every row of the data is a pattern, and items are not packed. A response is stored as its row in
    the table of probabilities: item × width + category.
    """

    entries: Packed  # [data set, response]
    bounds: Ints  # row r of the data has the responses bounds[r] to bounds[r + 1]
    people: Floats  # [row]

    @classmethod
    def of(cls, categories: Categories, width: int, people: Floats) -> "StackedPatterns":
        """Convert categories[data set, item, row]. No item has more than `width` categories."""
        answered = categories[0].T >= 0
        first_table_rows = np.arange(answered.shape[1], dtype=np.int32) * np.int32(width)
        cells = categories.swapaxes(1, 2) + first_table_rows
        entries = cells.reshape(len(cells), -1) if answered.all() else cells[:, answered]
        bounds = np.append(0, answered.sum(axis=1).cumsum())
        return cls(np.ascontiguousarray(entries), bounds, people)

    def expect(self, p: Floats, mass: Floats, sets: Ints) -> tuple[Floats, Floats, Floats]:
        """Run the E-step on each data set sets[k], with the probabilities p[k].

        `p` is [k, item, category, point], and `mass` is the population's share at each point: one
        row for each k, or one for them all. Returns the log-likelihoods as [k, row], the expected
        counts in the shape of `p`, and the expected people as [k, point].
        """
        n_points = p.shape[-1]
        priors = padded(np.broadcast_to(mass, (len(p), n_points)).copy())
        logliks, by_row = expect_data_sets(
            probability_tables(p), priors, self.entries, sets, self.bounds, self.people
        )
        return logliks, by_row[:, :-1, :n_points].reshape(p.shape), by_row[:, -1, :n_points]

    def counts_and_posterior(
        self, data_set: int, table: Floats, mass: Floats, with_posterior: bool
    ) -> tuple[Floats, Floats]:
        """Run the E-step on one data set, with one of `probability_tables`.

        Returns the `by_row` of `kernels.e_step.expect`, and the posteriors as [row, point]. Those
        have no columns unless they are asked for.
        """
        n_rows = len(self.people)
        by_row = aligned_zeros(len(table) + 1, table.shape[1])
        posterior = np.empty((n_rows, len(mass) * with_posterior))
        responses = self.entries[data_set], self.bounds, self.people
        log_scale, logliks = np.zeros(len(table)), np.empty(n_rows)
        expect(table, log_scale, padded(mass), *responses, logliks, by_row, posterior)
        return by_row, posterior


def probability_tables(p: Floats) -> Floats:
    """Convert p[k, item, category, point] to the E-step's tables, as [k, table row, point]."""
    n_points = p.shape[-1]
    n_padded = n_points + -n_points % LANES
    tables = aligned_zeros(p[..., 0].size, n_padded).reshape(len(p), -1, n_padded)
    np.maximum(p.reshape(len(p), -1, n_points), SMALLEST_FACTOR, out=tables[..., :n_points])
    return tables
