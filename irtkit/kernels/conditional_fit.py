"""The sums behind conditional infit, outfit and item-rest score gamma, for Rasch items.

With E, W and C a response's mean, variance and fourth central moment given the person's total
score, each item gets six sums over its responses x:

    0  n                 the number of responses
    1  Σ (x − E)²        the numerator of infit
    2  Σ W               its denominator
    3  Σ (C − W²)        the variance of that numerator
    4  Σ (x − E)² / W    the numerator of outfit
    5  Σ (C / W² − 1)    the variance of that numerator

Responses that the total determines are left out of these sums.
"""

import numpy as np

from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.kernels.jit import inner, kernel
from irtkit.kernels.rasch import answered_items
from irtkit.support.arrays import Categories, Flags, Floats, Ints

# A response with less variance than this is fixed by the total.
_NO_VARIANCE = 1e-12


@inner
def _add_residuals(p: Floats, counts: Floats, sums: Floats) -> None:
    """Add one score group's responses to one item's six sums.

    p[h] is the probability of category h given the total, and counts[h] people chose it.
    """
    n, mean = 0.0, 0.0
    variance, fourth_moment, squared_residuals = 0.0, 0.0, 0.0
    for h in range(len(p)):
        n += counts[h]
        mean += h * p[h]
    for h in range(len(p)):
        square = (h - mean) * (h - mean)
        variance += p[h] * square
        fourth_moment += p[h] * square * square
        squared_residuals += counts[h] * square
    if variance > _NO_VARIANCE:
        sums[0] += n
        sums[1] += squared_residuals
        sums[2] += n * variance
        sums[3] += n * (fourth_moment - variance * variance)
        sums[4] += squared_residuals / variance
        sums[5] += n * (fourth_moment / (variance * variance) - 1)


@kernel
def conditional_sums(
    eta: Floats,
    max_score: Ints,
    booklets: Flags,
    bounds: Ints,
    scores: Ints,
    places: Ints,
    n_totals: int,
    row_bounds: Ints,
    rows: Ints,
    responses: Categories,
    people: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Return the six sums, the observed counts and the products of probabilities for each item.

    `eta` is [data set, item, category] and `responses` is [data set, item, row]. The data sets
    share their score groups. Booklet k has the groups bounds[k] to bounds[k + 1]. Group g has the
    total scores[g], and the rows rows[row_bounds[g] : row_bounds[g + 1]]. It is entered at
    places[g] on the results' axis of totals, which has the length `n_totals`.

    In the results, axes in parentheses are flattened into one:

        sums      [data set, item, 6]
        observed  [data set, item, (total, category)]: the number of people
        products  [data set, item, (total, h, k)]: Σ P(h | total) P(k | total) over the people
    """
    n_sets, n_items, n_categories = eta.shape
    sums = np.zeros((n_sets, n_items, 6))
    observed = np.zeros((n_sets, n_items, n_totals * n_categories))
    products = np.zeros((n_sets, n_items, n_totals * n_categories * n_categories))
    counts = np.empty(n_categories)
    for b in range(n_sets):
        for booklet in range(len(booklets)):
            items = answered_items(booklets[booklet])
            totals = scores[bounds[booklet] : bounds[booklet + 1]]
            p = category_probabilities(score_steps(eta[b], max_score, items)[0], totals)
            for t in range(len(totals)):
                group = bounds[booklet] + t
                first, last = row_bounds[group], row_bounds[group + 1]
                for j in range(len(items)):
                    i = items[j]
                    n = 0.0
                    for h in range(n_categories):
                        counts[h] = 0.0
                    for place in range(first, last):
                        counts[responses[b, i, rows[place]]] += people[rows[place]]
                        n += people[rows[place]]
                    _add_residuals(p[j, t], counts, sums[b, i])
                    for h in range(n_categories):
                        cell = places[group] * n_categories + h
                        observed[b, i, cell] += counts[h]
                        for k in range(n_categories):
                            products[b, i, cell * n_categories + k] += n * p[j, t, h] * p[j, t, k]
    return sums, observed, products
