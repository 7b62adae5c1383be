"""Fixed quadrature: one evenly spaced grid for everybody, as fine as the test needs.

For a smooth integrand that fades at both ends, even spacing converges faster than any power of
the spacing, and unlike Gauss-Hermite it spends no points far out in the tails.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import iadd
from typing import Self

import numpy as np

from irtkit.kernels.e_step import aligned_zeros, expect, pack_table, unpack_counts
from irtkit.kernels.lanes import padded
from irtkit.models.layout import Batch, Layout
from irtkit.quadrature.derivatives import gradient, score_table
from irtkit.quadrature.rule import Expectation, OneFactor, distance
from irtkit.quadrature.score_moments import ScoreMoments
from irtkit.responses.patterns import Patterns
from irtkit.support.arrays import Floats
from irtkit.support.parallel import map_chunks, split

TOLERANCE = 0.002  # in log-likelihood
MOST_POINTS = 2048
_REACH = 6.0
_PROBE = np.linspace(-4, 4, 17)
_MOST_CHUNKS = 8
_FEW_OF_A_BANK = 0.1
_FEWEST_PATTERNS_PER_CHUNK = 4000
_POSTERIOR_CELLS = 2**23
_NONE = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Grid(OneFactor):
    """`n_points` from -reach to reach."""

    layout: Layout
    patterns: Patterns
    most_answered: int
    n_points: int
    automatic: bool
    reach: float = _REACH

    @classmethod
    def plan(
        cls, layout: Layout, patterns: Patterns, most_answered: int, phi: Floats, points: int | None
    ) -> "Grid":
        """The user's number of points, or enough for these parameters."""
        if points is None:
            return cls(layout, patterns, most_answered, 2, True).after_step(phi)
        # Few points do more good near the middle; this balances spacing against the cut tails.
        return cls(layout, patterns, most_answered, points, False, min(_REACH, math.sqrt(points)))

    @property
    def description(self) -> str:
        return f"fixed, {self.n_points} points"

    @property
    def information_cost(self) -> float:
        return len(self.patterns) * self.most_answered * self.n_points

    @cached_property
    def nodes(self) -> Floats:
        return np.linspace(-self.reach, self.reach, self.n_points)

    @cached_property
    def prior(self) -> Floats:
        density = np.exp(-(self.nodes**2) / 2)
        return density / density.sum()

    def expect(self, phi: Floats) -> Expectation | None:
        batches = self.layout.batches(phi, self.nodes)
        log_p = self.layout.log_probabilities(batches)
        if np.isnan(log_p).any():
            return None
        return self._expectation(batches, *self._count(log_p))

    def _count(self, log_p: Floats) -> tuple[Floats, Floats, Floats]:
        """Each pattern's log-likelihood; the people by [item, category, point], and by point."""
        patterns, logliks = self.patterns, np.empty(len(self.patterns))
        tables = self._packed(log_p)

        def count(chunk: slice) -> Floats:
            by_row = aligned_zeros(len(tables[0]) + 1, tables[0].shape[1])
            self._run(tables, chunk, logliks[chunk], by_row, _NONE)
            return by_row

        by_row = reduce(iadd, map_chunks(count, self._chunks(len(patterns))))
        counts = np.zeros((*log_p.shape[:2], len(self.prior)))
        unpack_counts(by_row, patterns.first_item, patterns.members, counts)
        return logliks, counts, by_row[-1, : len(self.prior)]

    def _expectation(
        self, batches: list[Batch], logliks: Floats, counts: Floats, people: Floats
    ) -> Expectation:
        loglik, table = float((self.patterns.weight * logliks).sum()), [(batches, counts)]
        return Expectation(
            loglik, logliks, gradient(self.layout, table), lambda: table, rule=self, people=people
        )

    def logliks(self, phi: Floats) -> Floats:
        """Each pattern's log-likelihood, without the counts."""
        tables, logliks = self._tables(phi), np.empty(len(self.patterns))
        chunks = self._chunks(len(logliks))
        list(map_chunks(lambda c: self._run(tables, c, logliks[c], _NONE, _NONE), chunks))
        return logliks

    def distance(self, phi: Floats, expectation: Expectation) -> float:
        """From another rule's log-likelihood."""
        return distance(self.patterns.weight, self.logliks(phi), expectation.pattern_logliks)

    def blocks(self) -> list[slice]:
        """Runs of patterns whose posteriors fit in memory together."""
        return split(len(self.patterns), _POSTERIOR_CELLS // self.n_points)

    def posterior_of(self, phi: Floats) -> Callable[[slice], Floats]:
        """From a run of patterns to P(point | pattern)."""
        return partial(self._posterior, self._tables(phi))

    def _posterior(self, tables: tuple[Floats, Floats], block: slice) -> Floats:
        n = block.stop - block.start
        posterior, logliks = aligned_zeros(n, len(self.prior)), np.empty(n)

        def fill(c: slice) -> None:
            chunk = slice(block.start + c.start, block.start + c.stop)
            self._run(tables, chunk, logliks[c], _NONE, posterior[c])

        list(map_chunks(fill, self._chunks(n)))
        return posterior

    def score_moments(self, phi: Floats) -> tuple[Floats, Floats]:
        grid = self._in_order(phi)
        return ScoreMoments(self.layout, grid.patterns, self._scores(phi)).sums(
            grid.posterior_of(phi), self.blocks()
        )

    def after_step(self, phi: Floats) -> "Grid":
        if not self.automatic:
            return self
        information = self.layout.information(self.layout.batches(phi, _PROBE))
        precision = 1 + self._most_information(information)
        # The error falls like exp(−2π² / (precision h²)), and for one item exp(−2π² / (slope h)).
        slope = max(np.abs(self.layout.step_slopes(phi)).max(), 2 * math.sqrt(information.max()))
        spacing = min(0.5, 1.25 / math.sqrt(precision), 1.5 / max(slope, 1))
        return self.with_points(2 * self.reach / spacing + 1)

    def _most_information(self, by_item: Floats) -> float:
        """That any person has, from [item, point]."""
        if self.most_answered > _FEW_OF_A_BANK * len(by_item):
            return float(np.sort(by_item, axis=0)[-self.most_answered :].sum(axis=0).max())
        # Nobody need have a large bank's best items. `at_maximum` checks what a sample misses.
        own = self.patterns.take(np.arange(0, len(self.patterns), 1 + len(self.patterns) // 300))
        row, place = np.nonzero(own.members[own.entries] >= 0)
        given = by_item[own.first_item[own.entries[row]] + place]
        return float(np.add.reduceat(given, row.searchsorted(own.bounds[:-1])).max())

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "Grid":
        if not self.automatic:
            return self
        [(_, counts)] = expectation.all_tables()
        if counts[:, :, [0, -1]].sum(axis=(1, 2)).max() > TOLERANCE and self.reach < 30:
            return replace(self, reach=1.25 * self.reach).with_points(1.25 * self.n_points)
        if self.error(phi, expectation) > TOLERANCE:
            return self.with_points(1.25 * self.n_points)
        return self

    def error(self, phi: Floats, expectation: Expectation) -> float:
        if not self.automatic:
            return self.converged(phi).distance(phi, expectation)
        # The points halfway between these have the same error with the opposite sign.
        reach = self.reach * (1 + 1 / (self.n_points - 1))
        halfway = replace(self, n_points=self.n_points + 1, reach=reach)
        return halfway.distance(phi, expectation) / 2

    def converged(self, phi: Floats) -> "Grid":
        """A grid with a wide margin of accuracy, to judge other rules by."""
        grid = replace(self, n_points=2, automatic=True, reach=8.0).after_step(phi)
        return grid.with_points(1.5 * grid.n_points)

    def with_points(self, needed: float) -> Self:
        n_points = min(8 * math.ceil(needed / 8), MOST_POINTS)  # whole vectors for the processor
        return replace(self, n_points=n_points) if n_points > self.n_points else self

    @staticmethod
    def _chunks(n: int) -> list[slice]:
        parts = min(_MOST_CHUNKS, 2 ** max(0, int(math.log2(n / _FEWEST_PATTERNS_PER_CHUNK))))
        return split(n, -(-n // parts))

    def _tables(self, phi: Floats) -> tuple[Floats, Floats]:
        return self._packed(self.layout.log_probabilities(self.layout.batches(phi, self.nodes)))

    def _scores(self, phi: Floats) -> Floats:
        return score_table(self.layout, self.layout.batches(phi, self.nodes))

    def _packed(self, log_p: Floats) -> tuple[Floats, Floats]:
        return pack_table(np.exp(log_p), self.patterns.first_item, self.patterns.members)

    def _run(self, tables: tuple[Floats, Floats], chunk: slice, *outputs: Floats) -> None:
        patterns = self.patterns
        bounds = patterns.bounds[chunk.start : chunk.stop + 1]
        expect(
            *tables, padded(self.prior), patterns.entries, bounds, patterns.weight[chunk], *outputs
        )

    def _in_order(self, phi: Floats) -> "Grid":
        """With its patterns from low to high, so that a block's posteriors share a few points."""
        if len(self.blocks()) == 1:
            return self
        patterns, middle = self.patterns, self.n_points // 2
        table = self._tables(phi)[0]
        rises = np.log(table[:, middle + 1] / table[:, middle])

        def levels(run: slice) -> Floats:
            bounds = patterns.bounds[run.start : run.stop + 1]
            own = rises.take(patterns.entries[bounds[0] : bounds[-1]])
            return np.add.reduceat(own, bounds[:-1] - bounds[0])

        runs = split(len(patterns), _FEWEST_PATTERNS_PER_CHUNK)
        order = np.concatenate(list(map_chunks(levels, runs))).argsort()
        return replace(self, patterns=patterns.take(order))
