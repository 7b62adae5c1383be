"""The response curves of items with several factors, tabulated as piecewise cubics.

An item with the slopes a depends on ξ only through a'ξ. It is therefore a one-factor item with the
slope |a|, along the direction a / |a|. Its log probabilities are computed once, at evenly spaced
knots on that line. In each cell between two knots they are interpolated by the cubic through the
four nearest. The kernels can then evaluate any item family at any point.

A position on the line is counted in cells from the table's lower end, and a cell's cubic is in the
fractional part of the position. `several_factors` and the scoring of several factors use this.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.kernels.adaptive import ItemTables
from irtkit.models.layout import Batch, Layout
from irtkit.support.arrays import Categories, Floats

# Takes the values at -1, 0, 1 and 2 to the coefficients of the cubic through them.
_TO_CUBIC = np.linalg.inv(np.vander(np.arange(-1.0, 3), increasing=True))
_MAX_CELLS = 4000
# Limits of the search for posterior modes. The last two are in population SDs.
_MAX_MODE_ITERATIONS = 100
_MODE_TOLERANCE = 1e-6
_LONGEST_STEP = 2.0


def to_cubics(table: Floats) -> Floats:
    """Return the interpolating cubics [..., cell, power] of a table [..., knot].

    The first and the last knot only support their neighbours, so n knots give n − 3 cells.
    """
    return np.lib.stride_tricks.sliding_window_view(table, 4, axis=-1) @ _TO_CUBIC.T


@dataclass(frozen=True, eq=False)
class Curves:
    """The tabulated items at some parameters φ."""

    layout: Layout  # of the equivalent one-factor items
    batches: list[Batch]  # those items at the knots
    slope_lengths: Floats  # [item]: |a|, but at least 0.1
    direction: Floats  # [item, factor]: the change in position per unit of ξ
    cell_width: float  # in population SDs

    @classmethod
    def of(cls, layout: Layout, phi: Floats, reach: float, logits: float) -> "Curves":
        """Tabulate the items over ±`reach` SDs, with cells of about `logits` for the steepest."""
        one_factor_phi, direction = layout.along_directions(phi)
        one_factor = layout.one_factor[0]
        slope_lengths = one_factor_phi[one_factor.slope_positions[:, 0]]
        # Rounding up to a power of √2 keeps the knots the same during the last small steps.
        steepest = 2 ** (math.ceil(2 * math.log2(max(slope_lengths.max(), 1))) / 2)
        n_cells = min(math.ceil(2 * reach * steepest / logits), _MAX_CELLS)
        cell_width = 2 * reach / n_cells
        knots = cell_width * np.arange(-1, n_cells + 2) - reach
        batches = one_factor.batches(one_factor_phi, knots)
        return cls(one_factor, batches, slope_lengths, direction / cell_width, cell_width)

    @cached_property
    def cubics(self) -> Floats:
        """The cubics of log P, as [item, category, cell, power]; NaN if φ is impossible."""
        log_p = self.layout.log_probabilities(self.batches)
        return to_cubics(np.where(log_p == -np.inf, 0, log_p))

    @cached_property
    def for_kernels(self) -> ItemTables:
        """The directions, the cubics, and the last factor on which each item has a slope."""
        last_factor = ((self.direction != 0) * np.arange(self.direction.shape[1])).max(axis=1)
        return np.ascontiguousarray(self.direction), self.cubics, last_factor

    def counts(self, cubic_gradient: Floats) -> Floats:
        """Return the expected counts [item, category, knot], from the gradient by the cubics.

        An expected count is the derivative of the log-likelihood by log P at a knot. The cubics are
        linear in those values, so this is the transpose of `to_cubics`.
        """
        n_cells = cubic_gradient.shape[2]
        counts = np.zeros((*cubic_gradient.shape[:2], n_cells + 3))
        by_value = cubic_gradient @ _TO_CUBIC
        for k in range(4):
            counts[:, :, k : k + n_cells] += by_value[..., k]
        return counts

    def _evaluate(self, cubics: Floats, responses: Categories, xi: Floats) -> list[Floats]:
        """Return the cubics' values and first two derivatives by position, each [person, item].

        They are taken at each person's responses and xi[person, factor], and are 0 for a missing
        response. Beyond the table the values continue in a straight line. A table with a single
        category serves for any response.
        """
        n_cells = cubics.shape[2]
        position = xi @ self.direction.T + n_cells / 2
        clipped = position.clip(0, n_cells - 1e-9)
        cell = clipped.astype(np.int64)
        category = responses.clip(0, cubics.shape[1] - 1)
        a, b, c, d = np.moveaxis(cubics[np.arange(len(cubics)), category, cell], -1, 0)
        u = clipped - cell
        answered = responses >= 0
        derivative = answered * (b + u * (2 * c + 3 * u * d))
        value = answered * (a + u * (b + u * (c + u * d))) + derivative * (position - clipped)
        second_derivative = answered * (2 * c + 6 * u * d)
        return [value, derivative, second_derivative]

    def _precision(self, by_item: Floats, prior: float) -> Floats:
        """Return Σ_i by_item[person, i] d_i d_i' + prior × I, as [person, factor, factor].

        Here d_i is the direction of item i.
        """
        n_factors = self.direction.shape[1]
        outer = self.direction[:, :, None] * self.direction[:, None]
        outer = outer.reshape(len(self.direction), -1)
        return (by_item @ outer).reshape(-1, n_factors, n_factors) + prior * np.eye(n_factors)

    def information(self, responses: Categories, xi: Floats, prior: float) -> Floats:
        """Return each person's test information matrix at xi, plus the precision `prior`."""
        cubics = to_cubics(self.layout.information(self.batches))[:, None] * self.cell_width**2
        item_information = self._evaluate(cubics, responses, xi)[0]
        return self._precision(np.maximum(item_information, 0), prior)

    def modes(
        self, responses: Categories, start: Floats, prior: float = 1.0
    ) -> tuple[Floats, Floats]:
        """Return the posterior modes [person, factor], and the precision matrices there.

        The prior is normal about 0, with the precision `prior` on each factor. Newton's method runs
        from `start` for everybody at once. A step that lowers somebody's posterior is tried again
        at a quarter of its length.
        """

        def terms(rows: Categories, xi: Floats) -> tuple[Floats, Floats, Floats]:
            """Return the log posterior up to a constant, its gradient, and the precision."""
            log_p, derivative, second_derivative = self._evaluate(self.cubics, rows, xi)
            # Guessing can make an item's log P convex; leaving that out keeps the step uphill.
            precision = self._precision(np.maximum(-second_derivative, 0), prior)
            gradient = derivative @ self.direction - prior * xi
            return log_p.sum(axis=1) - prior * (xi**2).sum(axis=1) / 2, gradient, precision

        xi = start.copy()
        active = np.arange(len(start))  # the people whose modes are still moving
        shrink = np.ones(len(start))
        log_posterior, gradient, precision = terms(responses, xi)
        for _ in range(_MAX_MODE_ITERATIONS):
            step = np.linalg.solve(precision[active], gradient[active, :, None])[:, :, 0]
            size = np.abs(step).max(axis=1)
            step *= (shrink[active] * _LONGEST_STEP / np.maximum(size, _LONGEST_STEP))[:, None]
            moving = size * shrink[active] > _MODE_TOLERANCE
            xi[active[~moving]] += step[~moving]
            active, step = active[moving], step[moving]
            if len(active) == 0:
                break
            new_value, new_gradient, new_precision = terms(responses[active], xi[active] + step)
            better = new_value >= log_posterior[active]
            accepted = active[better]
            xi[accepted] += step[better]
            log_posterior[accepted] = new_value[better]
            gradient[accepted] = new_gradient[better]
            precision[accepted] = new_precision[better]
            shrink[active] = np.where(better, 1, shrink[active] / 4)
        return xi, precision
