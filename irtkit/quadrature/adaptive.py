"""Adaptive quadrature for one factor: Gauss-Hermite at each posterior's mean and SD."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.models.layout import Batch, Layout
from irtkit.quadrature.derivatives import Table, gradient, score_table
from irtkit.quadrature.grid import Grid
from irtkit.quadrature.rule import Expectation, OneFactor
from irtkit.support.arrays import Categories, Floats
from irtkit.support.parallel import split

MOST_POINTS = 201
_FIRST_POINTS = 7
# Tighter than the grid's, because this rule's errors lean one way and so move the estimates.
_TOLERANCE = 3e-4
_CELLS_PER_CHUNK = 2**18
# The points stay put while the parameters move less than this, so that the objective is smooth.
_MOVE_WHILE_CLIMBING, _MOVE_AT_MAXIMUM = 0.3, 1e-3


@dataclass(frozen=True, eq=False)
class Adaptive(OneFactor):
    """`n_points` for each pattern, placed by its posterior under the parameters `centred_at`."""

    layout: Layout
    grid: Grid
    categories: Categories  # [item, pattern]
    n_points: int
    automatic: bool
    centred_at: Floats

    @classmethod
    def plan(
        cls, grid: Grid, categories: Categories, phi: Floats, points: int | None
    ) -> "Adaptive":
        """The user's number of points, or a few that `at_maximum` adds to."""
        examples = categories[:, grid.patterns.example]
        return cls(grid.layout, grid, examples, points or _FIRST_POINTS, points is None, phi)

    @property
    def description(self) -> str:
        return f"adaptive, {self.n_points} points per person"

    @property
    def information_cost(self) -> float:
        return self.categories.size * self.n_points * self.layout.size

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        """The points and their log weights, both [pattern, point]."""
        fine = self.grid.converged(self.centred_at)
        powers = fine.nodes[:, None] ** [1, 2]
        moments = np.vstack(
            [own @ powers for own in map(fine.posterior_of(self.centred_at), fine.blocks())]
        )
        mean, sd = moments[:, :1], np.sqrt(moments[:, 1:] - moments[:, :1] ** 2)
        x, weights = np.polynomial.hermite_e.hermegauss(self.n_points)
        nodes = mean + sd * x
        return nodes, np.log(weights / weights.sum() * sd) + (x**2 - nodes**2) / 2

    def _chunks(self) -> list[slice]:
        cells = self.layout.size * (self.layout.max_score.max() + 1) * self.n_points
        return split(self.categories.shape[1], int(_CELLS_PER_CHUNK // cells))

    def _posterior(self, phi: Floats, chunk: slice) -> tuple[list[Batch], Floats, Floats, Floats]:
        """The items at the chunk's points, the responses there, the posterior and the logliks."""
        layout, (nodes, log_weights) = self.layout, self._rule
        batches = layout.batches(phi, nodes[chunk].ravel())
        log_p = layout.log_probabilities(batches)
        given = self.categories[:, None, chunk].repeat(self.n_points, axis=2)
        given = given == np.arange(log_p.shape[1])[:, None]
        joint = log_p.sum(axis=(0, 1), where=given).reshape(-1, self.n_points) + log_weights[chunk]
        if np.isnan(log_p).any():
            joint[:] = np.nan
        largest = joint.max(axis=1, keepdims=True)
        posterior = np.exp(joint - largest)
        total = posterior.sum(axis=1, keepdims=True)
        return batches, given, posterior / total, (largest + np.log(total)).ravel()

    def expect(self, phi: Floats) -> Expectation | None:
        logliks = np.concatenate([self._posterior(phi, chunk)[3] for chunk in self._chunks()])
        if np.isnan(logliks).any():
            return None
        weight = self.grid.patterns.weight

        def tables() -> Iterator[Table]:
            for chunk in self._chunks():
                batches, given, posterior, _ = self._posterior(phi, chunk)
                yield batches, given * (posterior * weight[chunk, None]).ravel()

        return Expectation(
            float(weight @ logliks), logliks, gradient(self.layout, tables()), tables
        )

    def score_moments(self, phi: Floats) -> tuple[Floats, Floats]:
        layout, patterns = self.layout, self.grid.patterns
        spread, meat = np.zeros((layout.size,) * 2), np.zeros((layout.size,) * 2)
        for chunk in self._chunks():
            batches, given, posterior, _ = self._posterior(phi, chunk)
            scores = (score_table(layout, batches) * given[layout.item_of]).sum(axis=1)
            scores = scores.reshape(layout.size, *posterior.shape)
            means = (scores * posterior).sum(axis=2)
            scaled = (scores - means[:, :, None]) * np.sqrt(
                posterior * patterns.weight[chunk, None]
            )
            scaled = scaled.reshape(layout.size, -1)
            spread += scaled @ scaled.T
            meat += (means * patterns.squared_weight[chunk]) @ means.T
        return spread, meat

    def after_step(self, phi: Floats) -> "Adaptive":
        return self._recentred(phi, _MOVE_WHILE_CLIMBING)

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "Adaptive":
        if (
            self.automatic
            and self.n_points < MOST_POINTS
            and self.error(phi, expectation) > _TOLERANCE
        ):
            n_points = min(self.n_points + 2 * (self.n_points // 4 + 1), MOST_POINTS)
            return replace(self, n_points=n_points, centred_at=phi)
        return self._recentred(phi, _MOVE_AT_MAXIMUM)

    def error(self, phi: Floats, expectation: Expectation) -> float:
        return self.grid.converged(phi).distance(phi, expectation)

    def _recentred(self, phi: Floats, allowed: float) -> "Adaptive":
        moved = np.abs(phi - self.centred_at).max() > allowed
        return replace(self, centred_at=phi) if moved else self
