"""The E-step of many data sets that have the same gaps."""

from dataclasses import dataclass

import numpy as np

from irtkit.kernels.e_step import SMALLEST_FACTOR, expect_each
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
        tables = np.empty((len(p), p.shape[1] * p.shape[2] + 1, len(mass)))
        np.maximum(p.reshape(len(p), -1, len(mass)), SMALLEST_FACTOR, out=tables[:, :-1])
        tables[:, -1] = 1
        logliks, by_row = expect_each(tables, mass, self.entries, sets, self.bounds, self.people)
        return logliks, by_row[:, :-1].reshape(p.shape)
