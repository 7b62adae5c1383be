"""Each person's posterior of theta on a grid, with its moments and quantiles.

    P(θ_q | x) ∝ mass_q Π_i P(x_i | θ_q), over the items i that were answered.

The moments give EAP scores, and the quantiles give plausible values. `responses` is [person, item]
and `log_p` is [item, category, point]. `log_mass` is the log of the population's share at each
point.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.kernels.lanes import LANES, broadcast, load, store
from irtkit.kernels.modes import add_answered
from irtkit.support.arrays import Categories, Floats

_NEGLIGIBLE = 1e-13  # a posterior probability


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
def posterior_means(posterior: Floats, tables: Floats, chosen: Categories) -> Floats:
    """Return each person's posterior means of the columns of one table for each item.

    `posterior` is [person, point], and `tables` is [item, category, point, column], with its
    columns `padded`. A person's table is that of the category chosen[item, person]. The result is
    [person, item, column], and is zero where no category was chosen.
    """
    n_people, n_points = posterior.shape
    # Most of a posterior lies on a few neighbouring points, and the others are skipped.
    first, stop = np.zeros(n_people, np.int64), np.full(n_people, n_points)
    for person in range(n_people):
        while first[person] < n_points - 1 and posterior[person, first[person]] < _NEGLIGIBLE:
            first[person] += 1
        while stop[person] > 1 and posterior[person, stop[person] - 1] < _NEGLIGIBLE:
            stop[person] -= 1
    means = np.zeros((n_people, len(tables), tables.shape[3]))
    for i in range(len(tables)):
        for person in range(n_people):
            k = chosen[i, person]
            if k < 0:
                continue
            for column in range(0, tables.shape[3], LANES):
                total = broadcast(0.0)
                for q in range(unsigned(first[person]), unsigned(stop[person])):
                    total += load(tables, (i, k, q, column)) * posterior[person, q]
                store(means, (person, i, column), total)
    return means


@kernel
def residual_factors(responses: Categories, moments: Floats, factors: Floats) -> None:
    """Set factors[0] to x − Eμ and factors[1] to Cov(μ, z) / SD(z), both as [person, item].

    x is responses[item, person], μ an item's expected score, and z the trait. moments[person] holds
    the posterior means of each μ, of each μ z, of z and of z². An unanswered item gets zeros.
    """
    n_items = len(responses)
    for person in range(len(moments)):
        mean_z = moments[person, 2 * n_items]
        inverse_sd = 1 / math.sqrt(abs(moments[person, 2 * n_items + 1] - mean_z * mean_z) + 1e-12)
        for i in range(n_items):
            x, mean = responses[i, person], moments[person, unsigned(i)]
            covariance = moments[person, unsigned(n_items + i)] - mean * mean_z
            factors[0, person, i] = x - mean if x >= 0 else 0.0
            factors[1, person, i] = covariance * inverse_sd if x >= 0 else 0.0
