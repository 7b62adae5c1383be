"""Stone's pseudocounts: each response spread over theta by its person's posterior.

log_p is [item, category, point], and log_mass is the log of the population's share at each point.
"""

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.kernels.posterior import fill_posterior
from irtkit.kernels.random import uniform
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Seeds


@inner
def _add_person(responses: Categories, people: float, posterior: Floats, counts: Floats) -> None:
    for i in range(len(responses)):
        if responses[i] >= 0:
            k = unsigned(responses[i])
            for q in range(len(posterior)):
                counts[i, k, q] += people * posterior[q]


@kernel
def pseudocounts(responses: Categories, people: Floats, log_p: Floats, log_mass: Floats) -> Floats:
    """People by [item, category, point], from responses [person, item]."""
    counts, posterior = np.zeros(log_p.shape), np.empty(len(log_mass))
    for person in range(len(responses)):
        fill_posterior(responses[person], log_p, log_mass, posterior)
        _add_person(responses[person], people[person], posterior, counts)
    return counts


@inner
def draw_person(
    answered: Flags, population: Floats, cumulative: Floats, stream: Seeds, responses: Categories
) -> None:
    """Draw a point of a fine grid, and responses to the answered items there.

    population[point] and cumulative[point, item, category] are running sums of probabilities.
    """
    u, low, high = uniform(stream), 0, len(population) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if u >= population[middle] else (low, middle)
    point = unsigned(low)
    for i in range(len(responses)):
        category = -1
        if answered[i]:
            u, category = uniform(stream), 0
            for k in range(cumulative.shape[2] - 1):
                category += u >= cumulative[point, i, k]
        responses[i] = category


@kernel
def draw_people(
    answered: Flags, population: Floats, cumulative: Floats, streams: Seeds
) -> Categories:
    """Responses [stream, item, person] to the items answered[person], as in `draw_person`."""
    responses = np.empty((len(streams), answered.shape[1], len(answered)), np.int8)
    own = np.empty(answered.shape[1], np.int8)
    for b in range(len(streams)):
        stream = streams[b:]
        for person in range(len(answered)):
            draw_person(answered[person], population, cumulative, stream, own)
            for i in range(len(own)):
                responses[b, i, person] = own[i]
    return responses


@kernel
def replicate_pseudocounts(
    seeds: Seeds,
    booklets: Flags,
    sizes: Ints,
    population: Floats,
    cumulative: Floats,
    log_p: Floats,
    log_mass: Floats,
) -> Floats:
    """The pseudocounts of one simulated data set per seed, where sizes[b] people get booklet b."""
    counts = np.zeros((len(seeds), log_p.shape[0], log_p.shape[1], log_p.shape[2]))
    responses, posterior = np.empty(len(log_p), np.int8), np.empty(len(log_mass))
    stream = np.empty(1, np.uint64)
    for replicate in range(len(seeds)):
        stream[0] = seeds[replicate]
        for b in range(len(sizes)):
            for _ in range(sizes[b]):
                draw_person(booklets[b], population, cumulative, stream, responses)
                fill_posterior(responses, log_p, log_mass, posterior)
                _add_person(responses, np.float64(1.0), posterior, counts[replicate])
    return counts
