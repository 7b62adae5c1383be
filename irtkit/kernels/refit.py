"""The highest conditional log-likelihood of a replicate, from its sufficient statistics."""

import numpy as np

from irtkit.kernels.gamma import add_score_terms
from irtkit.kernels.jit import kernel
from irtkit.support.arrays import Floats, Ints

_MAX_EVALUATIONS = 2000
# Twice the log-likelihood that may still be missing at the end.
_TOLERANCE = 1e-9
_LONGEST_STEP = 3.0


@kernel
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for a in range(len(vector)):
        total = 0.0
        for b in range(len(vector)):
            total += matrix[a, b] * vector[b]
        product[a] = total


@kernel
def _evaluate(
    x: Floats, top: Ints, items: Ints, counts: Floats, people: Floats, gradient: Floats
) -> float:
    """The log-likelihood and its gradient at intercepts `x`. An empty category has weight zero."""
    eta = np.empty(counts.shape)
    loglik, k = 0.0, 0
    for i in range(len(top)):
        eta[i, 0] = 0.0 if counts[i, 0] > 0 else -np.inf
        for h in range(1, top[i] + 1):
            eta[i, h] = x[k] if counts[i, h] > 0 else -np.inf
            loglik += counts[i, h] * x[k]
            gradient[k] = 0.0
            k += 1
    loglik -= add_score_terms(eta, top, items, people, gradient, np.empty((0, 0)))
    k = 0
    for i in range(len(top)):
        for h in range(1, top[i] + 1):
            gradient[k] = counts[i, h] - gradient[k]
            k += 1
    return loglik


@kernel
def _update_inverse(inverse: Floats, step: Floats, change: Floats, work: Floats) -> None:
    """The BFGS update, for a step and the fall in the gradient along it."""
    curvature = _dot(step, change)
    if curvature <= 0:
        return
    _multiply(inverse, change, work)
    stretch = 1 + _dot(change, work) / curvature
    for a in range(len(step)):
        along, across = (stretch * step[a] - work[a]) / curvature, step[a] / curvature
        for b in range(len(step)):
            inverse[a, b] += along * step[b] - across * work[b]


@kernel
def supremum(start: Floats, covariance: Floats, top: Ints, counts: Floats, people: Floats) -> float:
    """The least upper bound of the partial credit model's conditional log-likelihood, or NaN.

    counts[i, h] people chose category h of item i, and people[r] have the score r. BFGS begins
    at the intercepts `start` with their `covariance`, so it needs no information matrix of its
    own. It stops when the likelihood does, which also holds where estimates drift to infinity.
    """
    n = len(start)
    items = np.empty(len(top), np.int64)
    for i in range(len(top)):
        items[i] = i
    x, trial, step, work = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    gradient, new_gradient, inverse = np.empty(n), np.empty(n), np.empty((n, n))
    for a in range(n):
        x[a] = start[a]
        for b in range(n):
            inverse[a, b] = covariance[a, b]
    loglik = _evaluate(x, top, items, counts, people, gradient)
    shrink = 1.0
    for _ in range(_MAX_EVALUATIONS):
        _multiply(inverse, gradient, step)
        gain = _dot(gradient, step)
        if abs(gain) < _TOLERANCE:
            return loglik
        length = shrink
        for a in range(n):
            if length * abs(step[a]) > shrink * _LONGEST_STEP:
                length = shrink * _LONGEST_STEP / abs(step[a])
        for a in range(n):
            step[a] *= length
            trial[a] = x[a] + step[a]
        new_loglik = _evaluate(trial, top, items, counts, people, new_gradient)
        rounding = 1e-13 * abs(loglik)
        if not new_loglik >= loglik + 1e-4 * length * gain - rounding:
            shrink /= 2
            continue
        for a in range(n):
            gradient[a] -= new_gradient[a]
        _update_inverse(inverse, step, gradient, work)
        x, trial, gradient, new_gradient = trial, x, new_gradient, gradient
        loglik, shrink = new_loglik, 1.0
    return np.nan
