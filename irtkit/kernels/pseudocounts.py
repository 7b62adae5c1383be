"""The pseudocounts of Stone's (2000) test of item fit, and responses simulated from a model.

Each response is spread over the points of theta in proportion to its person's posterior:

    pseudocount[i, k, q] = Σ P(θ_q | the person's responses), over those who chose k on item i.

`log_p` is [item, category, point], and `log_mass` is the log of the population's share at each
point. Simulation uses a separate grid. On that grid, `cumulative_mass` is the running sum of the
population's shares, and cumulative[point, item, category] is the running sum of the probabilities
over the categories.
"""

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.kernels.posterior import fill_posterior
from irtkit.kernels.random import uniform
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Seeds


@inner
def _add_person(responses: Categories, people: float, posterior: Floats, counts: Floats) -> None:
    """Add people × posterior to counts[item, category, point], for each of the responses[item]."""
    for i in range(len(responses)):
        if responses[i] >= 0:
            k = unsigned(responses[i])
            for q in range(len(posterior)):
                counts[i, k, q] += people * posterior[q]


@kernel
def pseudocounts(responses: Categories, people: Floats, log_p: Floats, log_mass: Floats) -> Floats:
    """Return the pseudocounts [item, category, point] of the responses [person, item]."""
    counts, posterior = np.zeros(log_p.shape), np.empty(len(log_mass))
    for person in range(len(responses)):
        fill_posterior(responses[person], log_p, log_mass, posterior)
        _add_person(responses[person], people[person], posterior, counts)
    return counts


@inner
def draw_person(
    answered: Flags,
    cumulative_mass: Floats,
    cumulative: Floats,
    stream: Seeds,
    responses: Categories,
) -> None:
    """Draw one theta from the population, and set responses[item] to responses drawn at it.

    An item that is not flagged in `answered` gets -1.
    """
    # Bisect for the first point whose cumulative mass exceeds u.
    u = uniform(stream)
    low, high = 0, len(cumulative_mass) - 1
    while low < high:
        middle = (low + high) // 2
        if u >= cumulative_mass[middle]:
            low = middle + 1
        else:
            high = middle
    point = unsigned(low)
    for i in range(len(responses)):
        category = -1
        if answered[i]:
            # The category is the number of cumulative probabilities that u reaches.
            u = uniform(stream)
            category = 0
            for k in range(cumulative.shape[2] - 1):
                category += u >= cumulative[point, i, k]
        responses[i] = category


@kernel
def draw_people(
    answered: Flags, cumulative_mass: Floats, cumulative: Floats, streams: Seeds
) -> Categories:
    """Simulate a data set from each random stream, and return them as [data set, item, person].

    answered[person, item] says which responses to draw. The others are missing.
    """
    responses = np.empty((len(streams), answered.shape[1], len(answered)), np.int8)
    drawn = np.empty(answered.shape[1], np.int8)
    for data_set in range(len(streams)):
        stream = streams[data_set:]
        for person in range(len(answered)):
            draw_person(answered[person], cumulative_mass, cumulative, stream, drawn)
            for i in range(len(drawn)):
                responses[data_set, i, person] = drawn[i]
    return responses


@kernel
def replicate_pseudocounts(
    seeds: Seeds,
    booklets: Flags,
    sizes: Ints,
    cumulative_mass: Floats,
    cumulative: Floats,
    log_p: Floats,
    log_mass: Floats,
) -> Floats:
    """Simulate a data set from each seed, and return only its pseudocounts.

    sizes[booklet] people answer the items that are flagged in booklets[booklet]. The result is
    [replicate, item, category, point].
    """
    counts = np.zeros((len(seeds), log_p.shape[0], log_p.shape[1], log_p.shape[2]))
    responses, posterior = np.empty(len(log_p), np.int8), np.empty(len(log_mass))
    stream = np.empty(1, np.uint64)
    for replicate in range(len(seeds)):
        stream[0] = seeds[replicate]
        for booklet in range(len(sizes)):
            for _ in range(sizes[booklet]):
                draw_person(booklets[booklet], cumulative_mass, cumulative, stream, responses)
                fill_posterior(responses, log_p, log_mass, posterior)
                _add_person(responses, np.float64(1.0), posterior, counts[replicate])
    return counts
