"""The conditional likelihood's sums where nearly everybody has gaps of their own.

`quadrature.given_totals` has the method. The results are those of `kernels.gamma`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from irtkit.estimation.rasch.design import RaschDesign
from irtkit.kernels.fourier import add_joint_counts, fourier_weights
from irtkit.kernels.gamma import sum_score_terms
from irtkit.quadrature.given_totals import anchor_points, frequencies
from irtkit.support.arrays import Flags, Floats, Ints, Numbers
from irtkit.support.parallel import map_chunks, split

Sums = tuple[float, Floats, Floats]

# The sum's error is absolute, so it cannot give a score less likely than this, nor divide by a
# smaller φ. The recursion takes those.
_SMALLEST = 1e-5
_GROUPS_PER_CHUNK = 2500
_MOST_CELLS = 2**24
# In the recursion's multiplications: the steps in Python.
_FIXED_COST = 3e7


def added_up(parts: Iterator[Sums]) -> Sums:
    return reduce(lambda a, b: (a[0] + b[0], a[1] + b[1], a[2] + b[2]), parts)


def fourier_cost(max_score: Ints, n_groups: int) -> float:
    """Of the information, in the recursion's multiplications; infinite if it needs much memory."""
    points = min(max_score.sum(), 6 * np.sqrt(max_score @ max_score) + 8 * max_score.max() + 8)
    if len(max_score) ** 2 * points / 2 > _MOST_CELLS:
        return np.inf
    return _FIXED_COST + float(max_score.sum()) ** 2 * (8 * points + n_groups / 10)


@dataclass(frozen=True, eq=False)
class ManyBooklets:
    design: RaschDesign
    # By score group:
    answered: Flags
    scores: Ints
    people: Floats

    def sums(self, eta: Floats, size: int) -> Sums:
        """Σ n log γ, its gradient, and the upper triangle of the information's sums."""
        thresholds = -np.diff(np.where(self.design.above_zero, eta, 0))[
            self.design.above_zero[:, 1:]
        ]
        theta = anchor_points(thresholds, len(eta), partial(_information, eta))
        log_p = _log_probabilities(eta, theta)
        likelihood = np.outer(self.scores, theta) + self.answered @ log_p[:, 0]
        nearest = likelihood.argmax(axis=1)
        runs = [
            (k, groups[run])
            for k in np.unique(nearest)
            for groups in [np.flatnonzero(nearest == k)]
            for run in split(len(groups), max(_GROUPS_PER_CHUNK, 20 * len(eta)))
        ]

        def of_run(chunk: slice) -> Sums:
            k, groups = runs[chunk.start]
            return self._at_one_theta(
                eta, np.exp(log_p[..., k]), groups, likelihood[groups, k], size
            )

        return added_up(map_chunks(of_run, split(len(runs), 1)))

    def _at_one_theta(
        self, eta: Floats, p: Floats, groups: Ints, likelihood: Floats, size: int
    ) -> Sums:
        max_score, answered = self.design.max_score, self.answered[groups]
        scores, people = self.scores[groups], self.people[groups]
        omega, halves = frequencies(p, int(max_score.sum()))
        turned = p[..., None] * np.exp(1j * np.outer(np.arange(p.shape[1]), omega))
        characteristic = turned.sum(axis=1)
        phases = np.exp(-1j * np.outer(np.arange(scores.max() + 1), omega)) * halves / halves.sum()
        weights = fourier_weights(_in_parts(characteristic), _in_parts(phases), answered, scores)
        chance = weights[:, : len(omega)].sum(axis=1)
        sure = (chance > _SMALLEST) & (np.abs(characteristic).min() > _SMALLEST)
        total, expected, upper = 0.0, np.zeros(max_score.sum()), np.zeros((size, size))
        if not sure.all():
            rest = answered[~sure], np.arange((~sure).sum() + 1), scores[~sure], people[~sure]
            total = sum_score_terms(eta, max_score, *rest, expected, upper)
            if not sure.any():
                return total, expected, upper
            people, chance = people * sure, np.where(sure, chance, 1)
        given = (turned / characteristic[:, None])[self.design.above_zero]
        means = weights @ _in_parts(given.conj()).T
        means *= answered.repeat(max_score, axis=1)
        expected += (scale := people / chance) @ means
        if size:
            weights *= scale[:, None]
            add_joint_counts(
                weights, answered, _in_parts(given), np.append(0, max_score.cumsum()), upper
            )
            means *= np.sqrt(scale / chance)[:, None]
            upper -= np.triu(means.T @ means)
        return total + float(people @ (np.log(chance) - likelihood)), expected, upper


def _log_probabilities(eta: Floats, theta: Floats) -> Floats:
    weights = eta[..., None] + np.outer(np.arange(eta.shape[1]), theta)
    weights -= weights.max(axis=1, keepdims=True)
    return weights - np.log(np.exp(weights).sum(axis=1, keepdims=True))


def _information(eta: Floats, theta: Floats) -> Floats:
    p, category = np.exp(_log_probabilities(eta, theta)), np.arange(eta.shape[1])
    return np.maximum(category**2 @ p - (category @ p) ** 2, 0)


def _in_parts(rows: Numbers) -> Floats:
    return np.hstack([rows.real, rows.imag])
