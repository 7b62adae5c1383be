"""Distributions of sum scores at each point of theta (Lord and Wingersky 1984).

p is [item, category, point], and top[i] is the highest category of item i.
"""

import numpy as np

from irtkit.kernels.jit import inner, kernel, plain_int, unsigned
from irtkit.support.arrays import Categories, Floats, Ints

# Smaller probabilities become zero, since arithmetic on subnormal floats is very slow.
_NEGLIGIBLE = 1e-290
# A vectorised sum for each of these beats one pass that keeps adding to the same few cells.
_FEW_CATEGORIES = 8


@inner
def _add_items(before: Floats, p: Floats, max_score: Ints, first: int, last: int) -> Floats:
    """From a distribution [score, point], the one with items `first` to `last` added."""
    size, n_points, final = len(before), before.shape[1], len(before)
    for i in range(first, last):
        final += max_score[i]
    after, row = np.zeros((final, n_points)), np.empty(n_points)
    for s in range(size):
        for q in range(n_points):
            after[s, q] = before[s, q]
    for i in range(first, last):
        item = unsigned(i)
        # Downwards, so that each score is passed on before the lower ones add to it.
        for s in range(size - 1, -1, -1):
            source = unsigned(s)
            for q in range(n_points):
                row[q] = after[source, q] if after[source, q] > _NEGLIGIBLE else 0.0
                after[source, q] = row[q] * p[item, 0, q]
            for k in range(1, max_score[i] + 1):
                target, category = unsigned(s + k), unsigned(k)
                for q in range(n_points):
                    after[target, q] += row[q] * p[item, category, q]
        size += max_score[i]
    return after


@kernel
def score_distribution(p: Floats, max_score: Ints, mass: Floats) -> Floats:
    """mass × P(sum score | point), as [score, point]."""
    return _add_items(mass.reshape(1, len(mass)), p, max_score, plain_int(0), len(max_score))


@kernel
def rest_score_table(p: Floats, max_score: Ints, mass: Floats, factors: Floats) -> Floats:
    """Σ_point mass × factors[i, k, point] × P(the sum s on the items other than i), as [i, k, s].

    With p as the factors, that is the chance of category k together with that sum.

    No item is ever divided out, which would be unstable. Halving the range of items that is
    still left out shares the work: n log n steps in place of n².
    """
    n_items, highest = len(max_score), 0
    for i in range(n_items):
        highest += max_score[i]
    table = np.zeros((n_items, factors.shape[1], highest + 1))
    waiting = [(plain_int(0), n_items, mass.reshape(1, len(mass)))]
    while len(waiting):
        first, last, others = waiting.pop()
        if last - first > 1:
            middle = (first + last) // 2
            waiting.append((first, middle, _add_items(others, p, max_score, middle, last)))
            waiting.append((middle, last, _add_items(others, p, max_score, first, middle)))
            continue
        for k in range(factors.shape[1]):
            for s in range(len(others)):
                total = 0.0
                for q in range(len(mass)):
                    total += others[s, q] * factors[unsigned(first), k, q]
                table[first, k, s] = total
    return table


@kernel
def rest_score_tables(p: Floats, max_score: Ints, mass: Floats, tables: Floats) -> None:
    """Set each tables[set] to the `rest_score_table` of p[set]."""
    for b in range(len(p)):
        own = rest_score_table(p[b], max_score, mass, p[b])
        for i in range(own.shape[0]):
            for k in range(own.shape[1]):
                for s in range(own.shape[2]):
                    tables[b, i, k, s] = own[i, k, s]


@kernel
def count_by_level(
    responses: Categories, people: Floats, level: Ints, width: int, n_levels: int
) -> Floats:
    """People by [item, category, level], from responses [item, row] and each row's level."""
    counts = np.zeros((len(responses), width, n_levels))
    for i in range(len(responses)):
        if n_levels == 1 and width <= _FEW_CATEGORIES:
            for k in range(width):
                total = 0.0
                for r in range(len(people)):
                    total += people[r] * (responses[i, r] == k)
                counts[i, k, 0] = total
            continue
        for r in range(len(people)):
            if responses[i, r] >= 0:
                counts[i, unsigned(responses[i, r]), unsigned(level[r])] += people[r]
    return counts
