"""The E-step for a stack of data sets, such as the replicates of a bootstrap.

The data sets have the same people and the same missing responses, and share one grid of theta. Each
has its own responses and item parameters. One call of a kernel does them all.
"""

from dataclasses import dataclass

import numpy as np

from irtkit.kernels.e_step import SMALLEST_FACTOR, aligned_zeros, expect_data_sets
from irtkit.kernels.lanes import padded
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

    def expect(self, p: Floats, mass: Floats, sets: Ints) -> tuple[Floats, Floats]:
        """Run the E-step on each data set sets[k], with the probabilities p[k].

        `p` is [k, item, category, point], and mass[point] is the population's share. Returns the
        log-likelihoods as [k, row], and the expected counts in the shape of `p`.
        """
        n_points = len(mass)
        prior = padded(mass)
        tables = aligned_zeros(p[..., 0].size, len(prior)).reshape(len(p), -1, len(prior))
        np.maximum(p.reshape(len(p), -1, n_points), SMALLEST_FACTOR, out=tables[..., :n_points])
        logliks, by_row = expect_data_sets(
            tables, prior, self.entries, sets, self.bounds, self.people
        )
        return logliks, by_row[:, :-1, :n_points].reshape(p.shape)
