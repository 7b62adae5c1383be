"""The missing information and the sandwich's meat, on a grid that all patterns share.

With s a pattern's scores d log P / dφ, and moments taken over its posterior,

    missing information = Σ weight [E(s s') − E(s) E(s)'],    meat = Σ weight² E(s) E(s)'.

The first is what Louis's (1982) identity subtracts from the complete-data information. The loops
are in `kernels.louis`. This module feeds them blocks of patterns that fit in memory, and skips the
points at which a block has next to no posterior mass.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from irtkit.kernels.e_step import aligned_zeros
from irtkit.kernels.lanes import padded
from irtkit.kernels.louis import (
    add_score_products,
    add_sparse_products,
    patterns_by_row,
    posterior_scores,
)
from irtkit.models.layout import Layout
from irtkit.quadrature.rule import mirror_upper_triangle
from irtkit.responses.patterns import Patterns
from irtkit.support.arrays import Floats, Ints
from irtkit.support.parallel import map_chunks, split

_PATTERNS_PER_PRODUCT = 1000
# If people answer less than this share of the items, skipping the zeros beats a matrix product.
_SPARSE_SHARE = 0.08
_NEGLIGIBLE_SHARE = 1e-11  # a mean posterior probability that is too small to matter
# Over this many patterns, the rounding of single precision averages out to about seven digits.
_MANY_PATTERNS = 200_000


@dataclass(frozen=True, eq=False)
class ScoreMoments:
    """Computes the posterior moments of the patterns' scores."""

    layout: Layout
    patterns: Patterns
    scores: Floats  # d log P / dφ as [parameter, category, point]

    @cached_property
    def _cells(self) -> tuple[Ints, Ints]:
        """The `cells` and `cell_starts` of `kernels.louis`.

        For each row of the packed table, they list a pair (parameter, category) for every parameter
        of the items that are answered in it.
        """
        members, bounds = self.patterns.members, self.layout.bounds
        row, place = np.nonzero(members >= 0)
        item = self.patterns.first_item[row] + place
        n_parameters = np.diff(bounds)[item]
        # Join the ranges bounds[item] to bounds[item + 1], by shifting pieces of one long range.
        shifts = bounds[item + 1] - n_parameters.cumsum()
        parameter = np.arange(n_parameters.sum()) + shifts.repeat(n_parameters)
        cells = np.column_stack([parameter, members[row, place].repeat(n_parameters)])
        return cells, np.searchsorted(row.repeat(n_parameters), np.arange(len(members) + 1))

    def means(self, posterior: Floats, first: int, points: slice = slice(None)) -> Floats:
        """Return E(s) as [pattern, parameter], for the patterns from number `first` on.

        `posterior` is [pattern, point], and covers the grid's `points`.
        """
        bounds = self.patterns.bounds[first:]
        posterior, scores = padded(posterior), padded(self.scores[..., points])
        assert posterior.shape[1] == scores.shape[2]  # the kernel checks no index
        return posterior_scores(posterior, self.patterns.entries, bounds, *self._cells, scores)

    def sums(
        self, posterior_of: Callable[[slice], Floats], blocks: Sequence[slice]
    ) -> tuple[Floats, Floats]:
        """Return the missing information Σ weight Cov(s), and the meat Σ weight² E(s) E(s)'.

        `posterior_of` gives the posteriors of a run of patterns. One of the `blocks` of patterns is
        held in memory at a time.
        """
        weights = [self.patterns.weight]
        # Without sampling weights the two are equal, and one sum of E(s) E(s)' serves for both.
        if not np.array_equal(self.patterns.weight, self.patterns.squared_weight):
            weights.append(self.patterns.squared_weight)
        size = self.layout.size
        score_products, *mean_products = np.zeros((1 + len(weights), size, size))
        for block in blocks:
            parts = self._add_mean_products(posterior_of, block, weights, mean_products)
            self._add_score_products(parts, block, score_products)
        score_products -= mean_products[0]
        return mirror_upper_triangle(score_products), mirror_upper_triangle(mean_products[-1])

    def _add_mean_products(
        self,
        posterior_of: Callable[[slice], Floats],
        block: slice,
        weights: list[Floats],
        mean_products: Sequence[Floats],
    ) -> list[tuple[slice, Floats]]:
        """Add a block's Σ weights[k] E(s) E(s)' to mean_products[k], at least its upper triangle.

        The block is done in shorter runs of patterns. For each run, this returns the points that
        its posteriors occupy, and the weighted posteriors at those points.
        """
        # An upper bound: the most packs in a pattern, times the most items in a pack.
        most_answered = np.diff(self.patterns.bounds).max() * self.patterns.members.shape[1]
        sparse = most_answered < _SPARSE_SHARE * len(self.layout.max_score)
        dtype: type[np.floating] = np.float32 if len(self.patterns) > _MANY_PATTERNS else np.float64
        runs = [
            slice(block.start + run.start, block.start + run.stop)
            for run in split(block.stop - block.start, _PATTERNS_PER_PRODUCT)
        ]

        def run_terms(run: slice) -> tuple[slice, Floats, list[Floats]]:
            """Return the points, the weighted posteriors, and the products or, if sparse, E(s)."""
            posterior = posterior_of(run)
            points = _occupied_points(posterior)
            posterior = padded(posterior[:, points])
            means = self.means(posterior, run.start, points)
            posterior *= self.patterns.weight[run, None]
            if sparse:
                return points, posterior, [means]
            products: list[Floats] = []
            for pattern_weights in weights:
                weight = pattern_weights[run, None]
                scaled = means if (weight == 1).all() else means * np.sqrt(weight)
                scaled = scaled.astype(dtype, copy=False)
                products.append(scaled.T @ scaled)
            return points, posterior, products

        parts = []
        for run, (points, posterior, terms) in zip(runs, map_chunks(run_terms, runs), strict=True):
            parts.append((points, posterior[:, : points.stop - points.start]))
            for k, total in enumerate(mean_products):
                if sparse:
                    add_sparse_products(terms[0], weights[k][run], total)
                else:
                    total += terms[k]
        return parts

    def _add_score_products(
        self, parts: list[tuple[slice, Floats]], block: slice, products: Floats
    ) -> None:
        """Add a block's Σ weight E(s s') to `products`, at least its upper triangle.

        `parts` are the weighted posteriors that `_add_mean_products` returned.
        """
        # Gather the parts in one table, over the points that any of them occupies.
        first = min(points.start for points, _ in parts)
        last = max(points.stop for points, _ in parts)
        scores = padded(self.scores[..., first:last])
        posterior = aligned_zeros(block.stop - block.start, scores.shape[2])
        row = 0
        for points, part in parts:
            posterior[row : row + len(part), points.start - first : points.stop - first] = part
            row += len(part)

        patterns = self.patterns
        bounds = patterns.bounds[block.start : block.stop + 1]
        n_rows = len(patterns.members)
        row_patterns, row_starts = patterns_by_row(patterns.entries, bounds, n_rows)
        cells, cell_starts = self._cells

        def add_pack(rows: slice) -> None:
            add_score_products(
                rows.start,
                rows.stop,
                row_patterns,
                row_starts,
                posterior,
                patterns.entries,
                bounds,
                patterns.first_item,
                patterns.members,
                cells,
                cell_starts,
                scores,
                self.layout.bounds,
                products,
            )

        # Each pack of items writes only its own rows of the products, so they can run in parallel.
        starts = np.unique(patterns.first_item, return_index=True)[1].tolist()
        packs = [slice(start, stop) for start, stop in pairwise([*starts, n_rows])]
        list(map_chunks(add_pack, packs))


def _occupied_points(posterior: Floats) -> slice:
    """Return the range of points that is left without the outer ones that hold next to nobody."""
    people = np.ones(len(posterior)) @ posterior
    inside = np.flatnonzero(people > _NEGLIGIBLE_SHARE * len(posterior))
    return slice(int(inside[0]), int(inside[-1]) + 1)
