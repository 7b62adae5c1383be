"""Each person's posterior of theta on a grid, with its moments and quantiles.

    P(θ_q | x) ∝ mass_q Π_i P(x_i | θ_q), over the items i that were answered.

The moments give EAP scores, and the quantiles give plausible values. `responses` is [person, item]
and `log_p` is [item, category, point]. `log_mass` is the log of the population's share at each
point.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.kernels.modes import add_answered
from irtkit.support.arrays import Categories, Floats


@inner
def fill_posterior(
    responses: Categories, log_p: Floats, log_mass: Floats, posterior: Floats
) -> None:
    """Set posterior[point] from one person's responses[item].

    The product is taken on the log scale, so that it does not underflow on a long test. Points with
    less than exp(-40) times the largest probability get zero.
    """
    for q in range(len(posterior)):
        posterior[q] = log_mass[q]
    add_answered(responses, log_p, posterior)
    largest, total = -np.inf, 0.0
    for q in range(len(posterior)):
        largest = posterior[q] if posterior[q] > largest else largest
    for q in range(len(posterior)):
        posterior[q] = math.exp(posterior[q] - largest) if posterior[q] > largest - 40 else 0.0
        total += posterior[q]
    for q in range(len(posterior)):
        posterior[q] /= total


@kernel
def posterior_table(responses: Categories, log_p: Floats, log_mass: Floats) -> Floats:
    """Return everybody's posterior, as [person, point]."""
    table = np.empty((len(responses), len(log_mass)))
    for person in range(len(responses)):
        fill_posterior(responses[person], log_p, log_mass, table[person])
    return table


@kernel
def posterior_moments(
    responses: Categories, log_p: Floats, log_mass: Floats, theta: Floats
) -> tuple[Floats, Floats]:
    """Return each person's posterior mean and SD, for the grid points `theta`."""
    means, sds = np.empty(len(responses)), np.empty(len(responses))
    posterior = np.empty(len(theta))
    for person in range(len(responses)):
        fill_posterior(responses[person], log_p, log_mass, posterior)
        mean, variance = 0.0, 0.0
        for q in range(len(posterior)):
            mean += posterior[q] * theta[q]
        for q in range(len(posterior)):
            variance += posterior[q] * (theta[q] - mean) * (theta[q] - mean)
        means[person], sds[person] = mean, math.sqrt(variance)
    return means, sds


@kernel
def posterior_quantiles(
    responses: Categories, log_p: Floats, log_mass: Floats, probabilities: Floats
) -> Floats:
    """Return the posterior quantiles at probabilities[person, draw], as fractional grid positions.

    The mass of point q is spread evenly from position q − 0.5 to q + 0.5.
    """
    positions = np.empty(probabilities.shape)
    posterior = np.empty(len(log_mass))
    for person in range(len(responses)):
        fill_posterior(responses[person], log_p, log_mass, posterior)
        for draw in range(probabilities.shape[1]):
            # The factor keeps rounding from carrying a probability of 1 past all the mass.
            remaining = probabilities[person, draw] * (1 - 1e-12)
            q = 0
            while remaining >= posterior[q] and q < len(posterior) - 1:
                remaining -= posterior[q]
                q += 1
            positions[person, draw] = q - 0.5 + remaining / posterior[q]
    return positions


@kernel
def add_posteriors(responses: Categories, posterior: Floats, counts: Floats) -> None:
    """Add each person's posterior to the counts of the categories that they chose.

    `responses` is [data set, item, person], `posterior` is [data set, person, point], and `counts`
    is [data set, item, category, point].
    """
    for data_set in range(responses.shape[0]):
        for i in range(responses.shape[1]):
            for person in range(responses.shape[2]):
                if responses[data_set, i, person] >= 0:
                    k = unsigned(responses[data_set, i, person])
                    for q in range(posterior.shape[2]):
                        counts[data_set, i, k, q] += posterior[data_set, person, q]
