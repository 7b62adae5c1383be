"""The posterior moments of the scores on a shared grid, summed over the patterns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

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
from irtkit.quadrature.rule import mirrored
from irtkit.responses.patterns import Patterns
from irtkit.support.arrays import Floats, Ints
from irtkit.support.parallel import map_chunks, split

_PATTERNS_PER_PRODUCT = 1000
_SPARSE = 0.08  # of the items, below which skipping the zeros beats a matrix product
_NOBODY = 1e-11  # as a share of the people
# Over this many patterns, the rounding of single precision averages out to about seven digits.
_MANY_PATTERNS = 200_000


@dataclass(frozen=True, eq=False)
class ScoreMoments:
    """`scores` is d log P / dφ as [parameter, category, point]."""

    layout: Layout
    patterns: Patterns
    scores: Floats

    @cached_property
    def _cells(self) -> tuple[Ints, Ints]:
        """The parameters and categories of each table row, and where each row's begin."""
        members, bounds = self.patterns.members, self.layout.bounds
        row, place = np.nonzero(members >= 0)
        item = self.patterns.first_item[row] + place
        sizes = np.diff(bounds)[item]
        parameter = np.arange(sizes.sum()) + (bounds[item + 1] - sizes.cumsum()).repeat(sizes)
        cells = np.column_stack([parameter, members[row, place].repeat(sizes)])
        return cells, np.searchsorted(row.repeat(sizes), np.arange(len(members) + 1))

    def means(self, posterior: Floats, first: int, points: slice = slice(None)) -> Floats:
        """E(s) as [pattern, parameter], for the patterns from `first` on."""
        own = self.patterns.entries, self.patterns.bounds[first:], *self._cells
        posterior, scores = padded(posterior), padded(self.scores[..., points])
        assert posterior.shape[1] == scores.shape[2]  # the kernel checks no index
        return posterior_scores(posterior, *own, scores)

    def sums(
        self, posterior_of: Callable[[slice], Floats], blocks: Sequence[slice]
    ) -> tuple[Floats, Floats]:
        """Σ weight Cov(s), and Σ weight² E(s) E(s)'."""
        weights = [self.patterns.weight, self.patterns.squared_weight]
        weights = weights[:1] if np.array_equal(weights[0], weights[1]) else weights
        products, *outers = np.zeros((1 + len(weights), self.layout.size, self.layout.size))
        for block in blocks:
            parts = self._add_outer_products(posterior_of, block, weights, outers)
            self._add_score_products(parts, block, products)
        products -= outers[0]
        return mirrored(products), mirrored(outers[-1])

    def _add_outer_products(
        self,
        posterior_of: Callable[[slice], Floats],
        block: slice,
        weights: list[Floats],
        outers: Sequence[Floats],
    ) -> list[tuple[slice, Floats]]:
        """To each of `outers`, at least in its upper triangle, Σ weight E(s) E(s)'.

        Returns the weighted posteriors of each run of patterns, on the points where they lie.
        """
        answered = np.diff(self.patterns.bounds).max() * self.patterns.members.shape[1]
        sparse = answered < _SPARSE * len(self.layout.max_score)
        precision: type[np.floating] = (
            np.float32 if len(self.patterns) > _MANY_PATTERNS else np.float64
        )
        runs = [
            slice(block.start + own.start, block.start + own.stop)
            for own in split(block.stop - block.start, _PATTERNS_PER_PRODUCT)
        ]

        def of(run: slice) -> tuple[slice, Floats, list[Floats]]:
            points = _where_it_lies(posterior := posterior_of(run))
            means = self.means(posterior := padded(posterior[:, points]), run.start, points)
            posterior *= self.patterns.weight[run, None]
            if sparse:
                return points, posterior, [means]
            products: list[Floats] = []
            for weight in (own[run, None] for own in weights):
                scaled = means if (weight == 1).all() else means * np.sqrt(weight)
                scaled = scaled.astype(precision, copy=False)
                products.append(scaled.T @ scaled)
            return points, posterior, products

        parts = []
        for run, (points, posterior, found) in zip(runs, map_chunks(of, runs), strict=True):
            parts.append((points, posterior[:, : points.stop - points.start]))
            for k, outer in enumerate(outers):
                if sparse:
                    add_sparse_products(found[0], weights[k][run], outer)
                else:
                    outer += found[k]
        return parts

    def _add_score_products(
        self, parts: list[tuple[slice, Floats]], block: slice, products: Floats
    ) -> None:
        first, last = min(own.start for own, _ in parts), max(own.stop for own, _ in parts)
        scores, row = padded(self.scores[..., first:last]), 0
        posterior = aligned_zeros(block.stop - block.start, scores.shape[2])
        for points, own in parts:
            posterior[row : row + len(own), points.start - first : points.stop - first] = own
            row += len(own)
        patterns = self.patterns
        bounds, n_rows = patterns.bounds[block.start : block.stop + 1], len(patterns.members)
        holders = patterns_by_row(patterns.entries, bounds, n_rows)
        packs = patterns.entries, bounds, patterns.first_item, patterns.members, *self._cells
        rest = (*holders, posterior, *packs, scores, self.layout.bounds, products)
        starts = np.unique(patterns.first_item, return_index=True)[1].tolist()
        # Each pack writes only its own rows of the products.
        rows = [slice(a, b) for a, b in zip(starts, [*starts[1:], n_rows], strict=True)]
        list(map_chunks(lambda r: add_score_products(r.start, r.stop, *rest), rows))


def _where_it_lies(posterior: Floats) -> slice:
    """Without the outer points that hold next to nobody."""
    people = np.ones(len(posterior)) @ posterior
    inside = np.flatnonzero(people > _NOBODY * len(posterior))
    return slice(int(inside[0]), int(inside[-1]) + 1)
