"""The same items under many parameter vectors at once, as for a set of bootstrap replicates.

Evaluating the vectors together saves a loop in Python. A family sees the items of all the vectors
as one long list, and `_by_set` separates them again. In the axes of the arrays, "set" numbers the
parameter vectors. `layout` explains the vector and `Batch`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.layout import Batch, Layout
from irtkit.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class StackedItems:
    """Items of one factor under several parameter vectors, all at the same points `theta`."""

    layout: Layout
    vectors: Floats  # [set, parameter]
    theta: Floats

    @cached_property
    def _batches(self) -> list[Batch]:
        """A `Batch` for each family. Its first axis runs over sets, and within them items."""
        batches = []
        for family, items, index in self.layout.by_family:
            parameters = self.vectors[:, index].reshape(-1, index.shape[1])
            slopes, offsets = np.hsplit(parameters, [len(family.slope_names)])
            z = (slopes @ family.slope_map.T)[:, :, None] * self.theta + offsets[:, :, None]
            with np.errstate(invalid="ignore"):
                log_p = family.log_probabilities(z)
            batches.append(Batch(family, items, index, self.theta, slopes, z, log_p))
        return batches

    @cached_property
    def log_p(self) -> Floats:
        """log P as [set, item, category, point]; -inf above an item's highest category."""
        shape = (
            len(self.vectors),
            len(self.layout.max_score),
            self.layout.max_score.max() + 1,
            len(self.theta),
        )
        if len(self._batches) == 1:
            return self._batches[0].log_p.reshape(shape)
        table = np.full(shape, -np.inf)
        for batch in self._batches:
            table[:, batch.items, : batch.family.max_score + 1] = self._by_set(batch.log_p)
        return table

    @cached_property
    def p(self) -> Floats:
        """The probabilities as [set, item, category, point]."""
        return np.exp(self.log_p)

    def steepest(self) -> Floats:
        """Return, for each set, the largest absolute slope at any threshold of any item."""
        by_family = []
        for batch in self._batches:
            family = batch.family
            step_slopes = batch.slopes @ (family.steps @ family.slope_map[: family.max_score]).T
            by_family.append(np.abs(self._by_set(step_slopes)).max(axis=(1, 2)))
        return np.max(by_family, axis=0)

    def by_item(self, compute: Callable[[Batch], Floats]) -> Floats:
        """Return a quantity such as `Batch.information` for all items, as [set, item, point]."""
        table = np.empty((len(self.vectors), len(self.layout.max_score), len(self.theta)))
        for batch in self._batches:
            table[:, batch.items] = self._by_set(compute(batch))
        return table

    def scores(self) -> Floats:
        """Return d log P / d(parameter) as [set, parameter, category, point].

        P is that of the item to which the parameter belongs.
        """
        table = np.zeros((*self.vectors.shape, *self.log_p.shape[2:]))
        for batch in self._batches:
            scores = self._by_set(batch.scores.swapaxes(1, 2))
            table[:, batch.index, : batch.family.max_score + 1] = scores
        return table

    def gradient(self, counts: Floats) -> Floats:
        """Return the gradient of Σ counts × log P, as [set, parameter].

        `counts` is [set, item, category, point].
        """
        gradient = np.empty(self.vectors.shape)
        # A predictor's derivative is θ by its slope, and 1 by its offset.
        theta_and_one = self.theta[:, None] ** [1, 0]
        for batch in self._batches:
            # With only one family, a slice avoids copying the counts.
            items = batch.items if len(self._batches) > 1 else slice(None)
            batch_counts = counts[:, items, : batch.family.max_score + 1].reshape(batch.log_p.shape)
            by_z = batch.family.gradient(batch.z, batch.log_p, batch_counts)
            sums = (by_z.reshape(-1, len(self.theta)) @ theta_and_one).reshape(*by_z.shape[:2], 2)
            by_slope = sums[..., 0] @ batch.family.slope_map
            by_offset = sums[..., 1]
            gradient[:, batch.index] = self._by_set(np.hstack([by_slope, by_offset]))
        return gradient

    def _by_set(self, table: Floats) -> Floats:
        """Reshape a batch's table from [set × item, ...] to [set, item, ...]."""
        return table.reshape(len(self.vectors), -1, *table.shape[1:])
