"""Category probabilities of Rasch items, and the theta that gives an expected score."""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel
from irtkit.support.arrays import Flags, Floats, Ints


@inner
def answered_items(answered: Flags) -> Ints:
    """The positions of the true flags."""
    items = np.empty(len(answered), np.int64)
    n = 0
    for i in range(len(answered)):
        if answered[i]:
            items[n] = i
            n += 1
    return items[:n]


@inner
def fill_probabilities(eta: Floats, max_score: Ints, items: Ints, theta: float, p: Floats) -> float:
    """Set p[j, h] = exp(h θ + η_h) / Z for the j-th item, and return Σ log Z."""
    log_normaliser = 0.0
    for j in range(len(items)):
        i = items[j]
        largest = -np.inf
        for h in range(max_score[i] + 1):
            if h * theta + eta[i, h] > largest:
                largest = h * theta + eta[i, h]
        total = 0.0
        for h in range(max_score[i] + 1):
            p[j, h] = math.exp(h * theta + eta[i, h] - largest)
            total += p[j, h]
        for h in range(max_score[i] + 1):
            p[j, h] /= total
        log_normaliser += largest + math.log(total)
    return log_normaliser


@inner
def solve_theta(
    eta: Floats, max_score: Ints, items: Ints, score: float, theta: float, p: Floats
) -> float:
    """Solve E(score | θ) = score by Newton's method from `theta`, inside a shrinking bracket."""
    below, above = -np.inf, np.inf
    for _ in range(200):
        fill_probabilities(eta, max_score, items, theta, p)
        residual, variance = score, 1e-300
        for j in range(len(items)):
            mean = 0.0
            for h in range(max_score[items[j]] + 1):
                mean += h * p[j, h]
            for h in range(max_score[items[j]] + 1):
                variance += (h - mean) * (h - mean) * p[j, h]
            residual -= mean
        step = residual / variance
        if abs(step) < 1e-7:
            return theta + step
        if step > 0:
            below = theta
        else:
            above = theta
        theta += step if abs(step) < 2.0 else math.copysign(2.0, step)
        if not below < theta < above:
            theta = (below + above) / 2
    return theta


@kernel
def solve_thetas(
    eta: Floats, max_score: Ints, answered: Flags, scores: Ints, start: Floats
) -> Floats:
    """The ML theta of each score group, given its row of answered items."""
    theta = np.empty(len(scores))
    p = np.empty(eta.shape)
    for g in range(len(scores)):
        items = answered_items(answered[g])
        theta[g] = solve_theta(eta, max_score, items, float(scores[g]), start[g], p)
    return theta
