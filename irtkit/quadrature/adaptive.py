"""Adaptive Gauss-Hermite quadrature for one factor.

Each response pattern has its own points ξ_q = mean + sd × x_q, where the mean and the SD are those
of its posterior, and x_q and w_q are the Gauss-Hermite points and weights for a standard normal.
With n the normal density, its marginal likelihood is approximated by

    Σ_q w_q sd [n(ξ_q) / n(x_q)] P(responses | ξ_q).

The posterior moments come from a fine fixed grid, and are renewed when the parameters have moved.
"""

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
_INITIAL_POINTS = 7
# The error allowed in the log-likelihood. It is tighter than the grid's, because this rule's errors
# lean one way and so move the estimates.
_TOLERANCE = 3e-4
_CELLS_PER_CHUNK = 2**18  # parameters × categories × points, over the patterns of a chunk
# The points stay put while the parameters move less than this, so that the objective is smooth.
_MAX_MOVE_AFTER_STEP = 0.3
_MAX_MOVE_AT_MAXIMUM = 1e-3


@dataclass(frozen=True, eq=False)
class Adaptive(OneFactor):
    """The rule with `n_points` for each pattern, placed by its posterior at φ = `centred_at`."""

    layout: Layout
    grid: Grid  # holds the patterns, and gives the fine grid
    categories: Categories  # [item, pattern]
    n_points: int
    automatic: bool  # whether the rule may add points, because the user gave no number
    centred_at: Floats

    @classmethod
    def plan(
        cls, grid: Grid, categories: Categories, phi: Floats, points: int | None
    ) -> "Adaptive":
        """Return a rule with the user's number of points, or a few that `at_maximum` adds to.

        `categories` holds the responses as [item, row of the data].
        """
        by_pattern = categories[:, grid.patterns.example]
        n_points = points or _INITIAL_POINTS
        return cls(grid.layout, grid, by_pattern, n_points, points is None, phi)

    @property
    def description(self) -> str:
        return f"adaptive, {self.n_points} points per person"

    @property
    def information_cost(self) -> float:
        return self.categories.size * self.n_points * self.layout.size

    @cached_property
    def _nodes_and_log_weights(self) -> tuple[Floats, Floats]:
        """The points and their log weights, both [pattern, point]."""
        fine = self.grid.reference_grid(self.centred_at)
        powers = fine.nodes[:, None] ** [1, 2]
        posterior_of = fine.posterior_of(self.centred_at)
        moments = np.vstack([posterior_of(block) @ powers for block in fine.blocks()])
        mean = moments[:, :1]
        sd = np.sqrt(moments[:, 1:] - mean**2)
        x, weights = np.polynomial.hermite_e.hermegauss(self.n_points)
        nodes = mean + sd * x
        return nodes, np.log(weights / weights.sum() * sd) + (x**2 - nodes**2) / 2

    def _chunks(self) -> list[slice]:
        cells = self.layout.size * (self.layout.max_score.max() + 1) * self.n_points
        return split(self.categories.shape[1], int(_CELLS_PER_CHUNK // cells))

    def _posterior(self, phi: Floats, chunk: slice) -> tuple[list[Batch], Floats, Floats, Floats]:
        """Compute the posteriors of a chunk of patterns, each on its own points.

        Returns the items at all the chunk's points; flags for the chosen responses, as
        [item, category, (pattern, point)]; the posteriors, as [pattern, point]; and each pattern's
        log-likelihood, which is NaN if the parameters are impossible.
        """
        layout = self.layout
        nodes, log_weights = self._nodes_and_log_weights
        batches = layout.batches(phi, nodes[chunk].ravel())
        log_p = layout.log_probabilities(batches)
        responses = self.categories[:, None, chunk].repeat(self.n_points, axis=2)
        chosen = responses == np.arange(log_p.shape[1])[:, None]
        log_likelihood = log_p.sum(axis=(0, 1), where=chosen).reshape(-1, self.n_points)
        log_joint = log_likelihood + log_weights[chunk]
        if np.isnan(log_p).any():
            log_joint[:] = np.nan
        largest = log_joint.max(axis=1, keepdims=True)
        posterior = np.exp(log_joint - largest)
        total = posterior.sum(axis=1, keepdims=True)
        return batches, chosen, posterior / total, (largest + np.log(total)).ravel()

    def expect(self, phi: Floats) -> Expectation | None:
        logliks = np.concatenate([self._posterior(phi, chunk)[3] for chunk in self._chunks()])
        if np.isnan(logliks).any():
            return None
        weight = self.grid.patterns.weight

        def tables() -> Iterator[Table]:
            for chunk in self._chunks():
                batches, chosen, posterior, _ = self._posterior(phi, chunk)
                yield batches, chosen * (posterior * weight[chunk, None]).ravel()

        return Expectation(
            float(weight @ logliks), logliks, gradient(self.layout, tables()), tables
        )

    def score_moments(self, phi: Floats) -> tuple[Floats, Floats]:
        layout, patterns = self.layout, self.grid.patterns
        missing, meat = np.zeros((layout.size,) * 2), np.zeros((layout.size,) * 2)
        for chunk in self._chunks():
            batches, chosen, posterior, _ = self._posterior(phi, chunk)
            scores = (score_table(layout, batches) * chosen[layout.item_of]).sum(axis=1)
            scores = scores.reshape(layout.size, *posterior.shape)
            means = (scores * posterior).sum(axis=2)
            people = posterior * patterns.weight[chunk, None]
            scaled = (scores - means[:, :, None]) * np.sqrt(people)
            scaled = scaled.reshape(layout.size, -1)
            missing += scaled @ scaled.T
            meat += (means * patterns.squared_weight[chunk]) @ means.T
        return missing, meat

    def after_step(self, phi: Floats) -> "Adaptive":
        return self._recentred(phi, _MAX_MOVE_AFTER_STEP)

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "Adaptive":
        can_grow = self.automatic and self.n_points < MOST_POINTS
        if can_grow and self.error(phi, expectation) > _TOLERANCE:
            # About half as many again, and still an odd number.
            n_points = min(self.n_points + 2 * (self.n_points // 4 + 1), MOST_POINTS)
            return replace(self, n_points=n_points, centred_at=phi)
        return self._recentred(phi, _MAX_MOVE_AT_MAXIMUM)

    def error(self, phi: Floats, expectation: Expectation) -> float:
        return self.grid.reference_grid(phi).distance(phi, expectation)

    def _recentred(self, phi: Floats, max_move: float) -> "Adaptive":
        """Return a rule placed at φ if any parameter has moved too far, or else this rule."""
        moved = np.abs(phi - self.centred_at).max() > max_move
        return replace(self, centred_at=phi) if moved else self
