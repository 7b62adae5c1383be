"""Unordered categories: log P(k) / P(0) = a_k θ + c_k (Bock 1972)."""

from functools import cached_property

import numpy as np

from irtkit.models.partial_credit import PartialCredit
from irtkit.support.arrays import Floats


class Nominal(PartialCredit):
    """A slope for each category. Its thresholds are where neighbouring categories cross."""

    @cached_property
    def slope_map(self) -> Floats:
        return np.eye(self.max_score)

    @property
    def slope_names(self) -> list[str]:
        return [f"slope{k}" for k in range(1, self.max_score + 1)]

    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        slope, intercepts = super().start(counts)
        return slope * np.arange(1, self.max_score + 1), intercepts
