"""Residuals of Rasch responses from their expectation given the person's total score."""

import numpy as np

from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.kernels.jit import inner, kernel
from irtkit.kernels.rasch import answered_items
from irtkit.support.arrays import Categories, Flags, Floats, Ints

# A response with less variance than this is fixed by the total.
_NO_VARIANCE = 1e-12


@inner
def _add_residuals(p: Floats, counts: Floats, sums: Floats) -> None:
    n, mean, variance, fourth, squares = 0.0, 0.0, 0.0, 0.0, 0.0
    for h in range(len(p)):
        n, mean = n + counts[h], mean + h * p[h]
    for h in range(len(p)):
        square = (h - mean) * (h - mean)
        variance, fourth = variance + p[h] * square, fourth + p[h] * square * square
        squares += counts[h] * square
    if variance > _NO_VARIANCE:
        sums[0] += n
        sums[1] += squares
        sums[2] += n * variance
        sums[3] += n * (fourth - variance * variance)
        sums[4] += squares / variance
        sums[5] += n * (fourth / (variance * variance) - 1)


@kernel
def conditional_sums(
    eta: Floats,
    max_score: Ints,
    booklets: Flags,
    bounds: Ints,
    scores: Ints,
    row_bounds: Ints,
    rows: Ints,
    responses: Categories,
    people: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Booklet k has the score groups bounds[k] to bounds[k + 1], and likewise a group its `rows`.

    eta and the responses have a first axis for the data sets, which share their score groups, and
    so have the results. They are, by item: n, Σ residual², Σ variance, Σ Var(residual²), Σ z² and
    Σ Var(z²); the people by [item, (total, category)]; and Σ P(h | total) P(k | total) by
    [item, (total, h, k)].
    """
    n_sets, n_items, width = eta.shape
    n_totals = 1
    for i in range(n_items):
        n_totals += max_score[i]
    sums, observed = np.zeros((n_sets, n_items, 6)), np.zeros((n_sets, n_items, n_totals * width))
    products, counts = np.zeros((n_sets, n_items, n_totals * width * width)), np.empty(width)
    for b in range(n_sets):
        for k in range(len(booklets)):
            items, own = answered_items(booklets[k]), scores[bounds[k] : bounds[k + 1]]
            p = category_probabilities(score_steps(eta[b], max_score, items)[0], own)
            for t in range(len(own)):
                first, last = row_bounds[bounds[k] + t], row_bounds[bounds[k] + t + 1]
                for j in range(len(items)):
                    i, n = items[j], 0.0
                    for h in range(width):
                        counts[h] = 0.0
                    for at in range(first, last):
                        counts[responses[b, i, rows[at]]] += people[rows[at]]
                        n += people[rows[at]]
                    _add_residuals(p[j, t], counts, sums[b, i])
                    for h in range(width):
                        cell = own[t] * width + h
                        observed[b, i, cell] += counts[h]
                        for other in range(width):
                            products[b, i, cell * width + other] += n * p[j, t, h] * p[j, t, other]
    return sums, observed, products
