"""The fixed grid for a latent regression, in which people's means depend on covariates x.

The standardised theta is ξ = x'b + e, with e standard normal. A mean m = x'b multiplies the
standard normal density by exp(m ξ − m² / 2). So the likelihoods are computed once on the ordinary
grid, and each person's posterior is then reweighted, or "tilted", by that factor.

The effects b are profiled out: for each φ they are set to their ML estimates. To the optimizers
this is therefore a likelihood of the item parameters like any other. The derivatives by b are

    gradient = Σ weight (E(ξ) − m) x,    information = Σ weight (1 − Var(ξ)) x x',

with the moments taken over each person's posterior.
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

# Newton's method for the effects stops after this many steps, or when g' H⁻¹ g is this small.
_MAX_STEPS = 50
_TOLERANCE = 1e-12
_ROWS_PER_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Profile:
    """The ML effects for some item parameters, with each row's log-likelihood and posterior."""

    effects: Floats
    logliks: Floats
    posterior: Floats  # [row, point]


@dataclass(frozen=True, eq=False)
class EffectTerms:
    """The terms that the effects contribute to standard errors."""

    inverse_information: Floats  # the inverse of the information for b, if φ were known
    effect_jacobian: Floats  # db / dφ, as [effect, item parameter]
    meat: Floats  # Σ weight² g g' for the effects' gradients g
    mixed_meat: Floats  # Σ weight² g h', with h the gradients by φ


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressedGrid(Grid):
    """A `Grid` on which each row of the data is a pattern, with its own mean x'b.

    The columns of x[row, covariate] are centred, uncorrelated and of variance 1.
    """

    x: Floats
    _last_profile: dict[bytes, Profile] = field(default_factory=dict, init=False)

    def profile(self, phi: Floats) -> Profile:
        """Return the ML effects at φ. The result for the latest φ is remembered."""
        key = phi.tobytes()
        profile = self._last_profile.get(key)
        if profile is None:
            profile = self._maximise_effects(phi)
            self._last_profile.clear()
            self._last_profile[key] = profile
        return profile

    def _maximise_effects(self, phi: Floats) -> Profile:
        """Find the ML effects at φ by Newton's method, starting from zero."""
        weight = self.patterns.weight
        effects = np.zeros(self.x.shape[1])
        untilted = super().posterior_of(phi)(slice(0, len(weight)))
        tilted = np.empty_like(untilted)
        powers = self.nodes[:, None] ** np.arange(3)
        chunks = split(len(weight), _ROWS_PER_CHUNK)

        def moments(rows: slice) -> Floats:
            """Tilt these rows by the current effects, and return their sums of 1, ξ and ξ²."""
            np.exp(np.outer(self.x[rows] @ effects, self.nodes), out=tilted[rows])
            tilted[rows] *= untilted[rows]
            return tilted[rows] @ powers

        for steps_left in reversed(range(_MAX_STEPS)):
            total, first, second = np.vstack(list(map_chunks(moments, chunks))).T
            posterior_mean = first / total
            prior_mean = self.x @ effects
            gradient = (weight * (posterior_mean - prior_mean)) @ self.x
            # 1 − Var(ξ), kept positive so that the step goes uphill.
            row_information = weight * (1 - second / total + posterior_mean**2).clip(0.01)
            step = np.linalg.solve((self.x.T * row_information) @ self.x, gradient)
            still_rising = step @ gradient > _TOLERANCE
            if not still_rising or steps_left == 0:
                break
            effects += step / max(1, np.abs(step).max())
        logliks = super().logliks(phi) + np.log(total) - prior_mean**2 / 2
        tilted /= total[:, None]
        return Profile(effects, logliks, tilted)

    def expect(self, phi: Floats) -> Expectation | None:
        from scipy.sparse import csr_array

        patterns = self.patterns
        batches = self.layout.batches(phi, self.nodes)
        log_p = self.layout.log_probabilities(batches)
        if np.isnan(log_p).any():
            return None
        profile = self.profile(phi)
        # A pattern has its weight in each row of the packed table that it contains.
        weights = np.repeat(patterns.weight, np.diff(patterns.bounds))
        shape = len(patterns), len(patterns.members)
        incidence = csr_array((weights, patterns.entries, patterns.bounds), shape)
        by_row = incidence.T @ profile.posterior
        counts = np.zeros(log_p.shape)
        unpack_counts(by_row, patterns.first_item, patterns.members, counts)
        people = patterns.weight @ profile.posterior
        return self._expectation(batches, profile.logliks, counts, people)

    def logliks(self, phi: Floats) -> Floats:
        return self.profile(phi).logliks

    def posterior_of(self, phi: Floats) -> Callable[[slice], Floats]:
        posterior = self.profile(phi).posterior
        return lambda block: posterior[block].copy()

    def _sorted_by_theta(self, phi: Floats) -> "RegressedGrid":
        return self  # the patterns must stay in the order of the rows of x

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        """Return the information and the meat of the profile likelihood.

        With R = db / dφ, the information loses R' I_b R, where I_b is that of the effects. Each
        person's gradient by φ gains R' times their gradient by b.
        """
        information, meat = super().information(phi, expectation)
        terms = self.effect_terms(phi)
        information -= terms.effect_jacobian.T @ np.linalg.solve(
            terms.inverse_information, terms.effect_jacobian
        )
        cross = terms.effect_jacobian.T @ terms.mixed_meat
        return (
            information,
            meat + cross + cross.T + terms.effect_jacobian.T @ terms.meat @ terms.effect_jacobian,
        )

    def effect_terms(self, phi: Floats) -> EffectTerms:
        """Return the effects' terms at φ.

        The mixed second derivative of the log-likelihood by b and φ is Σ weight x Cov(ξ, s)'. The
        inverse information of b times that is db / dφ.
        """
        patterns = self.patterns
        profile = self.profile(phi)
        moments = ScoreMoments(self.layout, patterns, self._scores(phi))
        mean = profile.posterior @ self.nodes
        row_information = 1 - profile.posterior @ self.nodes**2 + mean**2
        inverse = np.linalg.inv((self.x.T * patterns.weight * row_information) @ self.x)
        gradients = self.x * (mean - self.x @ profile.effects)[:, None]
        weighted = gradients.T * patterns.squared_weight

        def mixed_terms(rows: slice) -> Floats:
            posterior = profile.posterior[rows]
            covariances = moments.means(posterior * (self.nodes - mean[rows, None]), rows.start)
            hessian = (self.x[rows].T * patterns.weight[rows]) @ covariances
            meat = weighted[:, rows] @ moments.means(posterior, rows.start)
            return np.array([hessian, meat])

        parts = list(map_chunks(mixed_terms, split(len(mean), _ROWS_PER_CHUNK)))
        mixed_hessian, mixed_meat = np.sum(parts, axis=0)
        return EffectTerms(inverse, inverse @ mixed_hessian, weighted @ gradients, mixed_meat)
