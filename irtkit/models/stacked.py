"""The same items with many sets of parameters. To a family they are just more items."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.layout import Batch, Layout
from irtkit.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class StackedItems:
    """Of one factor, at the same points. Every table has a first axis for the sets."""

    layout: Layout
    vectors: Floats  # [set, parameter]
    theta: Floats

    @cached_property
    def _batches(self) -> list[Batch]:
        batches = []
        for family, items, index in self.layout.groups:
            own = self.vectors[:, index].reshape(-1, index.shape[1])
            slopes, offsets = np.hsplit(own, [len(family.slope_names)])
            z = (slopes @ family.slope_map.T)[:, :, None] * self.theta + offsets[:, :, None]
            with np.errstate(invalid="ignore"):
                log_p = family.log_probabilities(z)
            batches.append(Batch(family, items, index, self.theta, slopes, z, log_p))
        return batches

    @cached_property
    def log_p(self) -> Floats:
        """[set, item, category, point]; -inf above an item's top category."""
        shape = (
            len(self.vectors),
            len(self.layout.max_score),
            self.layout.max_score.max() + 1,
            len(self.theta),
        )
        if len(self._batches) == 1:
            return self._batches[0].log_p.reshape(shape)
        table = np.full(shape, -np.inf)
        for own in self._batches:
            table[:, own.items, : own.family.max_score + 1] = self._by_set(own.log_p)
        return table

    @cached_property
    def p(self) -> Floats:
        return np.exp(self.log_p)

    def steepest(self) -> Floats:
        """By set: the largest slope of any step."""
        steps = (
            own.slopes @ (own.family.steps @ own.family.slope_map[: own.family.max_score]).T
            for own in self._batches
        )
        return np.max([np.abs(self._by_set(own)).max(axis=(1, 2)) for own in steps], axis=0)

    def by_item(self, of: Callable[[Batch], Floats]) -> Floats:
        """[set, item, point], such as the information."""
        table = np.empty((len(self.vectors), len(self.layout.max_score), len(self.theta)))
        for own in self._batches:
            table[:, own.items] = self._by_set(of(own))
        return table

    def scores(self) -> Floats:
        """d log P / dφ as [set, parameter, category, point], for the item that has the
        parameter."""
        table = np.zeros((*self.vectors.shape, *self.log_p.shape[2:]))
        for own in self._batches:
            table[:, own.index, : own.family.max_score + 1] = self._by_set(
                own.scores.swapaxes(1, 2)
            )
        return table

    def gradient(self, counts: Floats) -> Floats:
        """Of Σ counts log P, as [set, parameter]."""
        total, powers = np.empty(self.vectors.shape), self.theta[:, None] ** [1, 0]
        for own in self._batches:
            mine = counts[
                :, own.items if self._batches[1:] else slice(None), : own.family.max_score + 1
            ]
            by_z = own.family.gradient(own.z, own.log_p, mine.reshape(own.log_p.shape))
            sums = (by_z.reshape(-1, len(powers)) @ powers).reshape(*by_z.shape[:2], 2)
            by_slope = sums[..., 0] @ own.family.slope_map
            total[:, own.index] = self._by_set(np.hstack([by_slope, sums[..., 1]]))
        return total

    def _by_set(self, table: Floats) -> Floats:
        return table.reshape(len(self.vectors), -1, *table.shape[1:])
