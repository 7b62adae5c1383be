"""The conditional likelihood's sums over γ, for data with hundreds of different booklets.

With scattered missing responses, nearly everybody has a booklet (a set of answered items) of their
own, and the recursion of `kernels.gamma` would run once for each. A Fourier sum gives the same
results with most of the work shared. At any θ, let φ_i(ω) = Σ_h P_i(h | θ) exp(iωh) be item i's
characteristic function. With L evenly spaced frequencies ω, and products over the items answered,

    P(r | θ) = Σ_ω w(ω),    w(ω) = exp(−iωr) Π φ_i(ω) / L,
    log γ_r = log P(r | θ) − r θ − Σ log P_i(0 | θ),
    P(X_i = h | r) = Σ_ω w(ω) q_ih(ω) / P(r | θ),    q_ih(ω) = P_i(h | θ) exp(iωh) / φ_i(ω).

The joint probability of two items' categories has q_ih q_jk in place of q_ih. Each score group
takes a θ at which its score is likely, so that the terms do not cancel. `quadrature.given_totals`
uses the same method.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from irtkit.estimation.rasch.design import RaschDesign
from irtkit.kernels.fourier import add_joint_counts, fourier_weights
from irtkit.kernels.gamma import sum_score_terms
from irtkit.quadrature.given_totals import anchor_points, frequencies
from irtkit.support.arrays import Flags, Floats, Ints, Numbers
from irtkit.support.parallel import map_chunks, split

# Σ n_r log γ_r; its gradient, which is the expected count of each category above zero; and the
# upper triangle of its Hessian, whose diagonal lacks those expected counts. Functions that return
# these take an `information_size`: the number of intercepts, or 0 to skip the triangle.
GammaSums = tuple[float, Floats, Floats]

# The Fourier sum's error is absolute, so it cannot give a score less likely than this, nor divide
# by a smaller φ. The recursion takes those score groups.
_MIN_RELIABLE = 1e-5
_GROUPS_PER_CHUNK = 2500
# The limit on the table of sums by pair of items and frequency.
_MAX_CELLS = 2**24
# The cost of the steps in Python, counted in multiplications of the recursion.
_FIXED_COST = 3e7


def add_up(parts: Iterator[GammaSums]) -> GammaSums:
    """Add the sums of one or more chunks of score groups."""
    log_gammas, expected, upper = next(parts)
    for more_log_gammas, more_expected, more_upper in parts:
        log_gammas = log_gammas + more_log_gammas
        expected = expected + more_expected
        upper = upper + more_upper
    return log_gammas, expected, upper


def fourier_cost(max_scores: Ints, n_groups: int) -> float:
    """Estimate the cost of the information matrix, counted in multiplications of the recursion.

    It is infinite if the method would need too much memory.
    """
    enough_for_likely_scores = 6 * np.sqrt(max_scores @ max_scores) + 8 * max_scores.max() + 8
    n_frequencies = min(max_scores.sum(), enough_for_likely_scores)
    if len(max_scores) ** 2 * n_frequencies / 2 > _MAX_CELLS:
        return np.inf
    return _FIXED_COST + float(max_scores.sum()) ** 2 * (8 * n_frequencies + n_groups / 10)


@dataclass(frozen=True, eq=False)
class ManyBooklets:
    """The score groups of a conditional likelihood, each with its own row of answered items."""

    design: RaschDesign
    answered: Flags  # [group, item]
    scores: Ints
    people: Floats

    def sums(self, eta: Floats, information_size: int) -> GammaSums:
        """Return the sums over all score groups, at the intercepts eta[item, category]."""
        above_zero = self.design.above_zero
        thresholds = -np.diff(np.where(above_zero, eta, 0))[above_zero[:, 1:]]
        theta = anchor_points(thresholds, len(eta), partial(_item_information, eta))
        log_p = _log_probabilities(eta, theta)
        # r θ + Σ log P_i(0 | θ) by [group, point], which is log P(r | θ) less log γ_r.
        logliks = np.outer(self.scores, theta) + self.answered @ log_p[:, 0]
        best_point = logliks.argmax(axis=1)

        # A task is a point of theta, with some of the groups whose score is likeliest there.
        tasks = []
        for point in np.unique(best_point):
            groups = np.flatnonzero(best_point == point)
            for chunk in split(len(groups), max(_GROUPS_PER_CHUNK, 20 * len(eta))):
                tasks.append((point, groups[chunk]))

        def sums_of_task(chunk: slice) -> GammaSums:
            point, groups = tasks[chunk.start]
            p = np.exp(log_p[..., point])
            return self._sums_at_one_theta(eta, p, groups, logliks[groups, point], information_size)

        return add_up(map_chunks(sums_of_task, split(len(tasks), 1)))

    def _sums_at_one_theta(
        self, eta: Floats, p: Floats, groups: Ints, logliks: Floats, information_size: int
    ) -> GammaSums:
        """Return the sums over `groups`, from p[item, category] and their `logliks` at one θ."""
        max_scores = self.design.max_score
        answered, scores, people = self.answered[groups], self.scores[groups], self.people[groups]

        # The terms at ω and −ω are conjugate, so half the circle serves, with real parts doubled.
        omega, multiplicity = frequencies(p, int(max_scores.sum()))
        category_terms = p[..., None] * np.exp(1j * np.outer(np.arange(p.shape[1]), omega))
        characteristic = category_terms.sum(axis=1)  # φ by [item, frequency]
        phases = np.exp(-1j * np.outer(np.arange(scores.max() + 1), omega))
        phases = phases * multiplicity / multiplicity.sum()
        weights = fourier_weights(_as_real(characteristic), _as_real(phases), answered, scores)
        p_score = weights[:, : len(omega)].sum(axis=1)

        log_gammas = 0.0
        expected = np.zeros(max_scores.sum())
        upper = np.zeros((information_size, information_size))
        reliable = (p_score > _MIN_RELIABLE) & (np.abs(characteristic).min() > _MIN_RELIABLE)
        if not reliable.all():
            # The recursion takes each of the other groups as a booklet.
            rest = ~reliable
            bounds = np.arange(rest.sum() + 1)
            log_gammas = sum_score_terms(
                eta, max_scores, answered[rest], bounds, scores[rest], people[rest], expected, upper
            )
            if not reliable.any():
                return log_gammas, expected, upper
            people = people * reliable
            p_score = np.where(reliable, p_score, 1)

        q = (category_terms / characteristic[:, None])[self.design.above_zero]
        # P(X_i = h and score r | θ) by [group, category above zero]: the real part of Σ w q.
        p_joint = weights @ _as_real(q.conj()).T
        p_joint *= answered.repeat(max_scores, axis=1)
        people_over_p = people / p_score
        expected += people_over_p @ p_joint
        if information_size:
            # Add Σ n_r P(X_i = h, X_j = k | r), and take off Σ n_r P(X_i = h | r) P(X_j = k | r).
            weights *= people_over_p[:, None]
            item_bounds = np.append(0, max_scores.cumsum())
            add_joint_counts(weights, answered, _as_real(q), item_bounds, upper)
            p_joint *= np.sqrt(people_over_p / p_score)[:, None]
            upper -= np.triu(p_joint.T @ p_joint)
        return log_gammas + float(people @ (np.log(p_score) - logliks)), expected, upper


def _log_probabilities(eta: Floats, theta: Floats) -> Floats:
    """Return log P by [item, category, point]."""
    log_weights = eta[..., None] + np.outer(np.arange(eta.shape[1]), theta)
    log_weights -= log_weights.max(axis=1, keepdims=True)
    return log_weights - np.log(np.exp(log_weights).sum(axis=1, keepdims=True))


def _item_information(eta: Floats, theta: Floats) -> Floats:
    """Return the variance of each item's score, by [item, point]."""
    p = np.exp(_log_probabilities(eta, theta))
    category = np.arange(eta.shape[1])
    return np.maximum(category**2 @ p - (category @ p) ** 2, 0)


def _as_real(rows: Numbers) -> Floats:
    """Return complex rows as the kernels take them: the real parts, then the imaginary ones."""
    return np.hstack([rows.real, rows.imag])
