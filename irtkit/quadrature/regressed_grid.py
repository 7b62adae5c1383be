"""A grid for people whose means differ: the standardised theta is x'b plus a standard normal.

The effects b are profiled out, so to the optimizers this is a likelihood of the items like any
other.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from irtkit.kernels.e_step import unpack_counts
from irtkit.quadrature.grid import Grid
from irtkit.quadrature.rule import Expectation
from irtkit.quadrature.score_moments import ScoreMoments
from irtkit.support.arrays import Floats
from irtkit.support.parallel import map_chunks, split

_MOST_STEPS, _PRECISION, _ROWS_PER_CHUNK = 50, 1e-12, 2048


@dataclass(frozen=True, eq=False)
class Profile:
    """The best effects for some item parameters."""

    effects: Floats
    logliks: Floats
    posterior: Floats  # [row, point]


@dataclass(frozen=True, eq=False)
class EffectTerms:
    """How the effects' estimates move with the data and with φ."""

    inverse_information: Floats  # if φ were known
    rates: Floats  # db / dφ
    meat: Floats  # Σ weight² g g' for the effects' gradients g
    mixed_meat: Floats  # the same between those and φ's


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressedGrid(Grid):
    """Each pattern is one row. The columns of x are centred, uncorrelated and of variance 1."""

    x: Floats
    _last: dict[bytes, Profile] = field(default_factory=dict, init=False)

    def profile(self, phi: Floats) -> Profile:
        if (found := self._last.get(key := phi.tobytes())) is None:
            found = self._profile(phi)
            self._last.clear()
            self._last[key] = found
        return found

    def _profile(self, phi: Floats) -> Profile:
        """By Newton's method. A mean m multiplies the prior by exp(m θ − m² / 2)."""
        weight, effects = self.patterns.weight, np.zeros(self.x.shape[1])
        untilted = super().posterior_of(phi)(slice(0, len(weight)))
        tilted, powers = np.empty_like(untilted), self.nodes[:, None] ** np.arange(3)

        def moments(rows: slice) -> Floats:
            np.exp(np.outer(self.x[rows] @ effects, self.nodes), out=tilted[rows])
            tilted[rows] *= untilted[rows]
            return tilted[rows] @ powers

        for steps_left in reversed(range(_MOST_STEPS)):
            total, first, second = np.vstack(
                list(map_chunks(moments, split(len(weight), _ROWS_PER_CHUNK)))
            ).T
            mean, centre = first / total, self.x @ effects
            gradient = (weight * (mean - centre)) @ self.x
            precision = weight * (1 - second / total + mean**2).clip(0.01)
            step = np.linalg.solve((self.x.T * precision) @ self.x, gradient)
            if not (step @ gradient > _PRECISION and steps_left):
                break
            effects += step / max(1, np.abs(step).max())
        logliks = super().logliks(phi) + np.log(total) - centre**2 / 2
        tilted /= total[:, None]
        return Profile(effects, logliks, tilted)

    def expect(self, phi: Floats) -> Expectation | None:
        from scipy.sparse import csr_array

        batches, patterns = self.layout.batches(phi, self.nodes), self.patterns
        log_p = self.layout.log_probabilities(batches)
        if np.isnan(log_p).any():
            return None
        found = self.profile(phi)
        weights = np.repeat(patterns.weight, np.diff(patterns.bounds))
        shape = len(patterns), len(patterns.members)
        by_row = csr_array((weights, patterns.entries, patterns.bounds), shape).T @ found.posterior
        counts = np.zeros(log_p.shape)
        unpack_counts(by_row, patterns.first_item, patterns.members, counts)
        return self._expectation(batches, found.logliks, counts, patterns.weight @ found.posterior)

    def logliks(self, phi: Floats) -> Floats:
        return self.profile(phi).logliks

    def posterior_of(self, phi: Floats) -> Callable[[slice], Floats]:
        posterior = self.profile(phi).posterior
        return lambda block: posterior[block].copy()

    def _in_order(self, phi: Floats) -> "RegressedGrid":
        return self  # its rows go with those of x

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        """Of the profile likelihood."""
        (information, meat), own = super().information(phi, expectation), self.effect_terms(phi)
        information -= own.rates.T @ np.linalg.solve(own.inverse_information, own.rates)
        across = own.rates.T @ own.mixed_meat
        return information, meat + across + across.T + own.rates.T @ own.meat @ own.rates

    def effect_terms(self, phi: Floats) -> EffectTerms:
        found, patterns = self.profile(phi), self.patterns
        moments = ScoreMoments(self.layout, patterns, self._scores(phi))
        mean = found.posterior @ self.nodes
        precision = 1 - found.posterior @ self.nodes**2 + mean**2
        inverse = np.linalg.inv((self.x.T * patterns.weight * precision) @ self.x)
        gradients = self.x * (mean - self.x @ found.effects)[:, None]
        weighted = gradients.T * patterns.squared_weight

        def sums(rows: slice) -> Floats:
            own = found.posterior[rows]
            with_theta = moments.means(own * (self.nodes - mean[rows, None]), rows.start)
            pull = (self.x[rows].T * patterns.weight[rows]) @ with_theta
            return np.array([pull, weighted[:, rows] @ moments.means(own, rows.start)])

        pull, mixed = np.sum(list(map_chunks(sums, split(len(mean), _ROWS_PER_CHUNK))), axis=0)
        return EffectTerms(inverse, inverse @ pull, weighted @ gradients, mixed)
