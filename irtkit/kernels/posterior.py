"""Each person's posterior on a grid: its moments, and draws from it.

responses is [person, item] and log_p is [item, category, point]. log_mass is the log of the
population's share at each point.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.kernels.modes import add_answered
from irtkit.support.arrays import Categories, Floats


@inner
def fill_posterior(responses: Categories, log_p: Floats, log_mass: Floats, p: Floats) -> None:
    """One person's posterior, worked out on the log scale so that no test is too long."""
    for q in range(len(p)):
        p[q] = log_mass[q]
    add_answered(responses, log_p, p)
    largest, total = -np.inf, 0.0
    for q in range(len(p)):
        largest = p[q] if p[q] > largest else largest
    for q in range(len(p)):
        p[q] = math.exp(p[q] - largest) if p[q] > largest - 40 else 0.0
        total += p[q]
    for q in range(len(p)):
        p[q] /= total


@kernel
def posterior_table(responses: Categories, log_p: Floats, log_mass: Floats) -> Floats:
    """As [person, point]."""
    table = np.empty((len(responses), len(log_mass)))
    for person in range(len(responses)):
        fill_posterior(responses[person], log_p, log_mass, table[person])
    return table


@kernel
def posterior_moments(
    responses: Categories, log_p: Floats, log_mass: Floats, theta: Floats
) -> tuple[Floats, Floats]:
    """The posterior mean and SD."""
    means, sds, p = np.empty(len(responses)), np.empty(len(responses)), np.empty(len(theta))
    for person in range(len(responses)):
        fill_posterior(responses[person], log_p, log_mass, p)
        mean, variance = 0.0, 0.0
        for q in range(len(p)):
            mean += p[q] * theta[q]
        for q in range(len(p)):
            variance += p[q] * (theta[q] - mean) * (theta[q] - mean)
        means[person], sds[person] = mean, math.sqrt(variance)
    return means, sds


@kernel
def posterior_quantiles(
    responses: Categories, log_p: Floats, log_mass: Floats, levels: Floats
) -> Floats:
    """The quantiles at levels[person, draw], as fractional grid positions."""
    positions, p = np.empty(levels.shape), np.empty(len(log_mass))
    for person in range(len(responses)):
        fill_posterior(responses[person], log_p, log_mass, p)
        for draw in range(levels.shape[1]):
            left, q = levels[person, draw] * (1 - 1e-12), 0
            while left >= p[q] and q < len(p) - 1:
                left -= p[q]
                q += 1
            positions[person, draw] = q - 0.5 + left / p[q]
    return positions


@kernel
def add_posteriors(x: Categories, posterior: Floats, counts: Floats) -> None:
    """Add posterior[set, person] to counts[set, item, category], for x[set, item, person]."""
    for s in range(x.shape[0]):
        for i in range(x.shape[1]):
            for p in range(x.shape[2]):
                if x[s, i, p] >= 0:
                    k = unsigned(x[s, i, p])
                    for q in range(posterior.shape[2]):
                        counts[s, i, k, q] += posterior[s, p, q]
