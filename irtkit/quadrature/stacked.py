"""The E-step of many data sets that have the same gaps."""

from dataclasses import dataclass

import numpy as np

from irtkit.kernels.e_step import SMALLEST_FACTOR, aligned_zeros, expect_each
from irtkit.kernels.lanes import padded
from irtkit.support.arrays import Categories, Floats, Ints, Packed


@dataclass(frozen=True, eq=False)
class StackedPatterns:
    """A pattern for each row, whose entries are the cells (item, category) that it holds."""

    entries: Packed  # [set, entry]
    bounds: Ints
    people: Floats

    @classmethod
    def of(cls, categories: Categories, width: int, people: Floats) -> "StackedPatterns":
        """From responses [set, item, row]."""
        answered = categories[0].T >= 0
        cells = categories.swapaxes(1, 2) + np.arange(answered.shape[1], dtype=np.int32) * np.int32(
            width
        )
        entries = cells.reshape(len(cells), -1) if answered.all() else cells[:, answered]
        return cls(
            np.ascontiguousarray(entries), np.append(0, answered.sum(axis=1).cumsum()), people
        )

    def expect(self, p: Floats, mass: Floats, sets: Ints) -> tuple[Floats, Floats]:
        """With p[k] for sets[k]: the log-likelihoods [k, row], and the people in the shape of p."""
        n_points, prior = len(mass), padded(mass)
        tables = aligned_zeros(p[..., 0].size, len(prior)).reshape(len(p), -1, len(prior))
        np.maximum(p.reshape(len(p), -1, n_points), SMALLEST_FACTOR, out=tables[..., :n_points])
        logliks, by_row = expect_each(tables, prior, self.entries, sets, self.bounds, self.people)
        return logliks, by_row[:, :-1, :n_points].reshape(p.shape)
