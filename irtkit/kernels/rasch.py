"""Category probabilities of Rasch items, and the ML estimate of theta for a total score.

    P(X_i = h | θ) = exp(h θ + η_ih) / Z_i,    Z_i = Σ_h exp(h θ + η_ih).

The ML estimate is the theta at which the expected total equals the observed one. The package's
docstring describes the arguments that the Rasch kernels share.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel
from irtkit.support.arrays import Flags, Floats, Ints


@inner
def answered_items(answered: Flags) -> Ints:
    """Return the positions of the true flags, like `np.flatnonzero`."""
    items = np.empty(len(answered), np.int64)
    n = 0
    for i in range(len(answered)):
        if answered[i]:
            items[n] = i
            n += 1
    return items[:n]


@inner
def fill_probabilities(eta: Floats, max_score: Ints, items: Ints, theta: float, p: Floats) -> float:
    """Set p[j, h] to P(category h | θ) for the item items[j], and return Σ log Z over the items."""
    log_normaliser = 0.0
    for j in range(len(items)):
        i = items[j]
        # Subtracting the largest exponent keeps exp from overflowing.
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
    """Return the θ at which E(total | θ) = score, by Newton's method from `theta`.

    The derivative of the expected total is its variance. A step is at most 2 logits, and one that
    leaves the bracket known to hold the root is replaced by bisection. `p` is scratch space for
    `fill_probabilities`.
    """
    lower, upper = -np.inf, np.inf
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
            lower = theta
        else:
            upper = theta
        theta += step if abs(step) < 2.0 else math.copysign(2.0, step)
        if not lower < theta < upper:
            theta = (lower + upper) / 2
    return theta


@kernel
def solve_thetas(
    eta: Floats, max_score: Ints, answered: Flags, scores: Ints, start: Floats
) -> Floats:
    """Return the ML theta of each score group g, from answered[g, item], scores[g] and start[g]."""
    theta = np.empty(len(scores))
    p = np.empty(eta.shape)
    for g in range(len(scores)):
        items = answered_items(answered[g])
        theta[g] = solve_theta(eta, max_score, items, float(scores[g]), start[g], p)
    return theta
