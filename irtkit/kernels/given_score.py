"""The distribution of Rasch responses given their total score, and random draws from it.

Given the total, the responses do not depend on theta. Their distribution factors into one step for
each item, from the last item to the first. With γ^(j) the gamma polynomials (see `gamma`) of the
first j items, the j-th item's step is

    P(X_j = h | the first j items sum to s) = exp(η_jh) γ^(j−1)_(s−h) / γ^(j)_s.

After that step, s − h remains for the items before it. The recursion for γ runs on logarithms here,
since it is needed only once, but for every score.
"""

import math

import numpy as np

from irtkit.kernels.gamma import cumulative_max_scores
from irtkit.kernels.jit import inner, kernel
from irtkit.kernels.lanes import LANES, add_to, broadcast, load, store, sum_lanes
from irtkit.kernels.random import uniform
from irtkit.kernels.rasch import answered_items
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Seeds

_NEGLIGIBLE = 1e-200  # a probability


@kernel
def score_steps(eta: Floats, max_score: Ints, items: Ints) -> tuple[Floats, Floats]:
    """Return the step probabilities, and log γ_r of all the items for each total r.

    steps[j, s, h] is the probability of category h on items[j], given that items[: j + 1] sum to s.
    """
    max_sum = cumulative_max_scores(max_score, items)
    steps = np.zeros((len(items), max_sum[-1] + 1, eta.shape[1]))
    log_gamma = np.zeros(max_sum[-1] + 1)
    for j in range(len(items)):
        i = items[j]
        # Downwards, so that log_gamma[s - h] still belongs to the items before this one.
        for s in range(max_sum[j + 1], -1, -1):
            lowest = s - max_sum[j] if s > max_sum[j] else 0
            highest = s if s < max_score[i] else max_score[i]
            largest, total = -np.inf, 0.0
            for h in range(lowest, highest + 1):
                if eta[i, h] + log_gamma[s - h] > largest:
                    largest = eta[i, h] + log_gamma[s - h]
            for h in range(lowest, highest + 1):
                steps[j, s, h] = math.exp(eta[i, h] + log_gamma[s - h] - largest)
                total += steps[j, s, h]
            for h in range(lowest, highest + 1):
                steps[j, s, h] /= total
            log_gamma[s] = largest + math.log(total)
    return steps, log_gamma


@kernel
def category_probabilities(steps: Floats, scores: Ints) -> Floats:
    """Return P(X_j = h | total) for each total in `scores`, as [item, score, category].

    `steps` comes from `score_steps`. The distribution of the score that remains is carried from the
    last item to the first.
    """
    n_items, n_scores, n_categories = steps.shape
    probabilities = np.empty((n_items, len(scores), n_categories))
    # The totals are taken sixteen at a time, each in one lane of a vector.
    remaining, by_category = np.empty((n_scores, LANES)), np.empty((n_categories, LANES))
    for first in range(0, len(scores), LANES):
        n_lanes = LANES if first + LANES <= len(scores) else len(scores) - first
        for s in range(n_scores):
            store(remaining, (s, 0), broadcast(0.0))
        lowest, highest = n_scores, 0
        for lane in range(n_lanes):
            total = scores[first + lane]
            remaining[total, lane] = 1.0
            lowest = total if total < lowest else lowest
            highest = total if total > highest else highest
        for j in range(n_items - 1, -1, -1):
            for h in range(n_categories):
                store(by_category, (h, 0), broadcast(0.0))
            # Upwards, so that mass moved to a lower score is not moved again.
            start, stop = lowest, highest + 1
            lowest, highest = n_scores, 0
            for s in range(start, stop):
                mass = load(remaining, (s, 0))
                store(remaining, (s, 0), broadcast(0.0))
                if sum_lanes(mass) > _NEGLIGIBLE:
                    lowest = s if s < lowest else lowest
                    highest = s
                    for h in range(s + 1 if s < n_categories else n_categories):
                        moved = mass * steps[j, s, h]
                        add_to(by_category, (h, 0), moved)
                        add_to(remaining, (s - h, 0), moved)
            lowest = lowest - n_categories + 1 if lowest >= n_categories else 0
            for lane in range(n_lanes):
                for h in range(n_categories):
                    probabilities[j, first + lane, h] = by_category[h, lane]
    return probabilities


@kernel
def cumulative_steps(steps: Floats) -> Floats:
    """Return the running sums of `steps` over the categories, for drawing responses.

    They are infinite from the last possible category on, which keeps rounding from ever drawing an
    impossible one.
    """
    cumulative = np.empty(steps.shape)
    for j in range(steps.shape[0]):
        for s in range(steps.shape[1]):
            total, last_possible = 0.0, 0
            for h in range(steps.shape[2]):
                total += steps[j, s, h]
                cumulative[j, s, h] = total
                if steps[j, s, h] > 0:
                    last_possible = h
            for h in range(last_possible, steps.shape[2]):
                cumulative[j, s, h] = np.inf
    return cumulative


@inner
def draw_item(
    cumulative: Floats, j: int, remaining: Ints, stream: Seeds, drawn: Categories
) -> None:
    """Draw everybody's response to the j-th item, and subtract it from their remaining score.

    `cumulative` comes from `cumulative_steps`. The responses are written to drawn[person].
    """
    for person in range(len(remaining)):
        u = uniform(stream)
        s = np.uint64(remaining[person])
        # The category is the number of cumulative probabilities that u reaches.
        category = 0
        for h in range(cumulative.shape[2] - 1):
            category += u >= cumulative[j, s, h]
        drawn[person] = category
        remaining[person] -= category


@kernel
def draw_booklet(
    cumulative: Floats,
    items: Ints,
    scores: Ints,
    start: int,
    stop: int,
    streams: Seeds,
    responses: Categories,
) -> None:
    """Fill in the people from `start` to `stop` for `draw_responses`, who answer these items."""
    remaining = np.empty(stop - start, np.int64)
    for b in range(len(streams)):
        for person in range(start, stop):
            remaining[person - start] = scores[person]
            for i in range(responses.shape[1]):
                responses[b, i, person] = -1
        for j in range(len(items) - 1, -1, -1):
            draw_item(cumulative, j, remaining, streams[b:], responses[b, items[j], start:stop])


@kernel
def draw_responses(
    eta: Floats, max_score: Ints, answered: Flags, bounds: Ints, scores: Ints, streams: Seeds
) -> Categories:
    """Draw a data set from each random stream, in which people have the totals scores[person].

    People bounds[k] to bounds[k + 1] answer the items flagged in answered[k]. The result is
    [data set, item, person].
    """
    responses = np.empty((len(streams), len(max_score), len(scores)), np.int8)
    for k in range(len(answered)):
        start, stop = bounds[k], bounds[k + 1]
        items = answered_items(answered[k])
        cumulative = cumulative_steps(score_steps(eta, max_score, items)[0])
        draw_booklet(cumulative, items, scores, start, stop, streams, responses)
    return responses
