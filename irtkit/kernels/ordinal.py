"""The likelihood of the proportional odds model, for the logistic test of DIF.

For a response X with the categories 0, ..., m, the vector β holds m intercepts and then the
coefficients of the design's columns:

    logit P(X ≥ k) = β[k − 1] + design @ β[m:].

A category's probability is computed as a product, which avoids subtracting nearly equal numbers:

    P(X = k) = P(X ≥ k) P(X ≤ k) gap,    gap = 1 − exp(β[k] − β[k − 1]),

where the gap is 1 for the lowest and the highest category.
"""

import math

import numpy as np

from irtkit.kernels.jit import kernel
from irtkit.support.arrays import Floats, Ints


@kernel
def ordinal_terms(
    responses: Ints, design: Floats, people: Floats, beta: Floats
) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood at `beta`, its gradient, and the observed information.

    `responses` and `people` are [row], and `design` is [row, column]. The log-likelihood is NaN if
    the two intercepts around an observed category do not decrease.
    """
    size, max_score = len(beta), len(beta) - design.shape[1]
    loglik = 0.0
    gradient, information = np.zeros(size), np.zeros((size, size))
    for row in range(len(responses)):
        k, weight = responses[row], people[row]
        predictor = 0.0
        for j in range(max_score, size):
            predictor += design[row, j - max_score] * beta[j]
        # The three factors of P(X = k).
        at_least = 1 / (1 + math.exp(-predictor - beta[k - 1])) if k > 0 else 1.0
        at_most = 1 / (1 + math.exp(predictor + beta[k])) if k < max_score else 1.0
        gap = -math.expm1(beta[k] - beta[k - 1]) if 0 < k < max_score else 1.0
        loglik += weight * math.log(at_least * at_most * gap) if gap > 0 else np.nan
        # The first derivative of log(gap) by β[k − 1], and minus the second.
        gap_gradient = (1 - gap) / gap
        gap_information = (1 - gap) / gap**2
        # Minus the weighted second derivatives of the other two logs, by their logits.
        at_least_information = weight * at_least * (1 - at_least)
        at_most_information = weight * at_most * (1 - at_most)
        if k > 0:
            gradient[k - 1] += weight * (1 - at_least + gap_gradient)
            information[k - 1, k - 1] += at_least_information + weight * gap_information
        if k < max_score:
            gradient[k] -= weight * (1 - at_most + gap_gradient)
            information[k, k] += at_most_information + weight * gap_information
        if 0 < k < max_score:
            information[k, k - 1] -= weight * gap_information
        for j in range(max_score, size):
            value = design[row, j - max_score]
            gradient[j] += weight * (at_most - at_least) * value
            # An intercept that does not exist has a term of 0, so any valid index will do.
            information[j, max(k - 1, 0)] += at_least_information * value
            information[j, min(k, max_score - 1)] += at_most_information * value
            predictor_information = at_least_information + at_most_information
            for m in range(max_score, j + 1):
                information[j, m] += predictor_information * value * design[row, m - max_score]
    # Only the lower triangle has been filled.
    for j in range(size):
        for m in range(j):
            information[m, j] = information[j, m]
    return loglik, gradient, information
