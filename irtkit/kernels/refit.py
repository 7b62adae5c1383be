"""The highest conditional log-likelihood of replicates, from their sufficient statistics."""

import numpy as np

from irtkit.kernels.gamma import add_score_terms
from irtkit.kernels.jit import inner, kernel
from irtkit.kernels.rasch import answered_items
from irtkit.support.arrays import Flags, Floats, Ints

_MAX_EVALUATIONS = 2000
# Twice the log-likelihood that may still be missing at the end.
_TOLERANCE = 1e-9
_LONGEST_STEP = 3.0


@inner
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@inner
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for a in range(len(vector)):
        total = 0.0
        for b in range(len(vector)):
            total += matrix[a, b] * vector[b]
        product[a] = total


@inner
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
def max_logliks(
    intercepts: Floats,
    covariance: Floats,
    max_score: Ints,
    counts: Floats,
    absent: Flags,
    answered: Flags,
    bounds: Ints,
    scores: Ints,
    people: Floats,
) -> Floats:
    """For each data set, the least upper bound of the conditional log-likelihood, or NaN.

    counts[set, i, h] people chose category h of item i; an `absent` one has weight zero. The score
    groups are as in `sum_score_terms`, with people[set, group]. BFGS moves intercepts[set] in
    place,
    within the span of `covariance`, so it needs no information matrix of its own. It stops when the
    likelihood does, which also holds where estimates drift to infinity.
    """
    n, logliks = intercepts.shape[1], np.empty(len(intercepts))
    step, work, gradient, new_gradient = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    inverse, eta, by_score = np.empty((n, n)), np.empty(counts.shape[1:]), np.empty(n + 1)
    for b in range(len(intercepts)):
        x, loglik, shrink, promised = intercepts[b], -np.inf, 1.0, 0.0
        logliks[b] = np.nan
        for a in range(n):
            step[a] = gradient[a] = 0.0
            for c in range(n):
                inverse[a, c] = covariance[a, c]
        for _ in range(_MAX_EVALUATIONS):
            new_loglik, k = 0.0, 0
            for i in range(len(max_score)):
                eta[i, 0] = -np.inf if absent[b, i, 0] else 0.0
                for h in range(1, max_score[i] + 1):
                    eta[i, h] = -np.inf if absent[b, i, h] else x[k] + step[k]
                    new_loglik += counts[b, i, h] * (x[k] + step[k])
                    new_gradient[k] = -counts[b, i, h]
                    k += 1
            for booklet in range(len(answered)):
                for r in range(n + 1):
                    by_score[r] = 0.0
                for g in range(bounds[booklet], bounds[booklet + 1]):
                    by_score[scores[g]] += people[b, g]
                items = answered_items(answered[booklet])
                new_loglik -= add_score_terms(eta, max_score, items, by_score, new_gradient, None)
            if new_loglik - loglik >= 1e-4 * promised - 1e-13 * abs(loglik):
                # The first step is empty, and leaves the inverse as it is.
                for a in range(n):
                    gradient[a] += new_gradient[a]
                _update_inverse(inverse, step, gradient, work)
                for a in range(n):
                    x[a], gradient[a] = x[a] + step[a], -new_gradient[a]
                loglik, shrink = new_loglik, 1.0
            elif loglik == -np.inf:
                break
            else:
                shrink /= 2
            _multiply(inverse, gradient, step)
            gain, longest = _dot(gradient, step), _LONGEST_STEP
            if abs(gain) < _TOLERANCE:
                logliks[b] = loglik
                break
            for a in range(n):
                longest = abs(step[a]) if abs(step[a]) > longest else longest
            promised = gain * shrink * _LONGEST_STEP / longest
            for a in range(n):
                step[a] *= shrink * _LONGEST_STEP / longest
    return logliks
