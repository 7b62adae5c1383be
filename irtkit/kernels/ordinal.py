"""The proportional odds model: logit P(X ≥ k) = β[k − 1] + design @ β[top:]."""

import math

import numpy as np

from irtkit.kernels.jit import kernel
from irtkit.support.arrays import Floats, Ints


@kernel
def ordinal_terms(
    x: Ints, design: Floats, people: Floats, beta: Floats
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its gradient and the information. NaN if the intercepts do not fall."""
    size, max_score = len(beta), len(beta) - design.shape[1]
    loglik, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
    for row in range(len(x)):
        z, k, w = 0.0, x[row], people[row]
        for j in range(max_score, size):
            z += design[row, j - max_score] * beta[j]
        # The chances of at least this category, and of less than the next.
        upto = 1 / (1 + math.exp(-z - beta[k - 1])) if k > 0 else 1.0
        below = 1 / (1 + math.exp(z + beta[k])) if k < max_score else 1.0
        gap = -math.expm1(beta[k] - beta[k - 1]) if 0 < k < max_score else 1.0
        loglik += w * math.log(upto * below * gap) if gap > 0 else np.nan
        pull, bend = (1 - gap) / gap, (1 - gap) / gap**2
        a, b = w * upto * (1 - upto), w * below * (1 - below)
        if k > 0:
            gradient[k - 1] += w * (1 - upto + pull)
            information[k - 1, k - 1] += a + w * bend
        if k < max_score:
            gradient[k] -= w * (1 - below + pull)
            information[k, k] += b + w * bend
        if 0 < k < max_score:
            information[k, k - 1] -= w * bend
        for j in range(max_score, size):
            value = design[row, j - max_score]
            gradient[j] += w * (below - upto) * value
            information[j, max(k - 1, 0)] += a * value
            information[j, min(k, max_score - 1)] += b * value
            for m in range(max_score, j + 1):
                information[j, m] += (a + b) * value * design[row, m - max_score]
    for j in range(size):
        for m in range(j):
            information[m, j] = information[j, m]
    return loglik, gradient, information
