"""Items of several factors, each as a table of cubics along its own direction."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.kernels.adaptive import Items
from irtkit.models.layout import Batch, Layout
from irtkit.support.arrays import Categories, Floats

# Takes the values at -1, 0, 1 and 2 to the coefficients of the cubic through them.
_TO_CUBIC = np.linalg.inv(np.vander(np.arange(-1.0, 3), increasing=True))
_MOST_CELLS = 4000
_MODE_ITERATIONS, _MODE_TOLERANCE, _LONGEST_STEP = 100, 1e-6, 2.0


def to_cubics(table: Floats) -> Floats:
    """From values along the last axis, the cubic of each cell between the inner ones."""
    return np.lib.stride_tricks.sliding_window_view(table, 4, axis=-1) @ _TO_CUBIC.T


@dataclass(frozen=True, eq=False)
class Curves:
    """The items at parameters φ, in the form that `kernels.adaptive` takes."""

    layout: Layout  # of the one-factor items
    batches: list[Batch]
    lengths: Floats  # their slopes
    direction: Floats  # [item, factor], in cells
    cell: float  # its width in population SDs

    @classmethod
    def of(cls, layout: Layout, phi: Floats, reach: float, logits: float) -> "Curves":
        """Tables over ±`reach` SDs, with cells of about `logits` for the steepest item."""
        single, direction = layout.along_directions(phi)
        one = layout.one_factor[0]
        lengths = single[one.slopes[:, 0]]
        # A ladder of widths keeps the tables the same during the last small steps.
        steepest = 2 ** (math.ceil(2 * math.log2(max(lengths.max(), 1))) / 2)
        n_cells = min(math.ceil(2 * reach * steepest / logits), _MOST_CELLS)
        cell = 2 * reach / n_cells
        knots = cell * np.arange(-1, n_cells + 2) - reach
        return cls(one, one.batches(single, knots), lengths, direction / cell, cell)

    @cached_property
    def cubics(self) -> Floats:
        """Of log P, as [item, category, cell, power]; NaN if the parameters are impossible."""
        log_p = self.layout.log_probabilities(self.batches)
        return to_cubics(np.where(log_p == -np.inf, 0, log_p))

    @cached_property
    def for_kernels(self) -> Items:
        """With each item's last factor."""
        level = ((self.direction != 0) * np.arange(self.direction.shape[1])).max(axis=1)
        return np.ascontiguousarray(self.direction), self.cubics, level

    def counts(self, by_cubic: Floats) -> Floats:
        """Expected people by [item, category, knot], from the derivative by the cubics."""
        n_cells = by_cubic.shape[2]
        counts, by_value = np.zeros((*by_cubic.shape[:2], n_cells + 3)), by_cubic @ _TO_CUBIC
        for k in range(4):
            counts[:, :, k : k + n_cells] += by_value[..., k]
        return counts

    def _evaluate(self, cubics: Floats, responses: Categories, xi: Floats) -> list[Floats]:
        """Value, slope and curvature by [person, item]; 0 where missing, straight off the table."""
        n_cells = cubics.shape[2]
        position = xi @ self.direction.T + n_cells / 2
        clipped = position.clip(0, n_cells - 1e-9)
        cell = clipped.astype(np.int64)
        category = responses.clip(0, cubics.shape[1] - 1)
        a, b, c, d = np.moveaxis(cubics[np.arange(len(cubics)), category, cell], -1, 0)
        t, given = clipped - cell, responses >= 0
        slope = given * (b + t * (2 * c + 3 * t * d))
        value = given * (a + t * (b + t * (c + t * d))) + slope * (position - clipped)
        return [value, slope, given * (2 * c + 6 * t * d)]

    def _precision(self, by_item: Floats, prior: float) -> Floats:
        n_factors = self.direction.shape[1]
        outer = (self.direction[:, :, None] * self.direction[:, None]).reshape(
            len(self.direction), -1
        )
        return (by_item @ outer).reshape(-1, n_factors, n_factors) + prior * np.eye(n_factors)

    def information(self, responses: Categories, xi: Floats, prior: float) -> Floats:
        """Each person's test information at xi, plus a prior's precision."""
        cubics = to_cubics(self.layout.information(self.batches))[:, None] * self.cell**2
        return self._precision(np.maximum(self._evaluate(cubics, responses, xi)[0], 0), prior)

    def modes(
        self, responses: Categories, start: Floats, prior: float = 1.0
    ) -> tuple[Floats, Floats]:
        """The posterior modes [person, factor] by Newton's method, and the precisions there."""

        def terms(rows: Categories, xi: Floats) -> tuple[Floats, Floats, Floats]:
            value, slope, curvature = self._evaluate(self.cubics, rows, xi)
            # Guessing can bend an item's curve upwards; leaving that out keeps the step uphill.
            precision = self._precision(np.maximum(-curvature, 0), prior)
            gradient = slope @ self.direction - prior * xi
            return value.sum(axis=1) - prior * (xi**2).sum(axis=1) / 2, gradient, precision

        xi, active, shrink = start.copy(), np.arange(len(start)), np.ones(len(start))
        value, gradient, precision = terms(responses, xi)
        for _ in range(_MODE_ITERATIONS):
            step = np.linalg.solve(precision[active], gradient[active, :, None])[:, :, 0]
            size = np.abs(step).max(axis=1)
            step *= (shrink[active] * _LONGEST_STEP / np.maximum(size, _LONGEST_STEP))[:, None]
            going = size * shrink[active] > _MODE_TOLERANCE
            xi[active[~going]] += step[~going]
            if not len(active := active[going]):
                break
            trial = terms(responses[active], xi[active] + step[going])
            better = trial[0] >= value[active]
            moved = active[better]
            xi[moved] += step[going][better]
            value[moved], gradient[moved], precision[moved] = (part[better] for part in trial)
            shrink[active] = np.where(better, 1, shrink[active] / 4)
        return xi, precision
