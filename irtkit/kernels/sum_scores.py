"""Distributions of sum scores at each point of theta (Lord and Wingersky 1984).

p is [item, category, point], and top[i] is the highest category of item i.
"""

import numpy as np

from irtkit._arrays import Categories, Floats, Ints
from irtkit.kernels.jit import kernel, plain_int, unsigned

# Smaller probabilities become zero, since arithmetic on subnormal floats is very slow.
_NEGLIGIBLE = 1e-290


@kernel
def _add_items(before: Floats, p: Floats, top: Ints, first: int, last: int) -> Floats:
    """From a distribution [score, point], the one with items `first` to `last` added."""
    size, n_points, final = len(before), before.shape[1], len(before)
    for i in range(first, last):
        final += top[i]
    after, row = np.empty((final, n_points)), np.empty(n_points)
    for s in range(size):
        for q in range(n_points):
            after[s, q] = before[s, q]
    for i in range(first, last):
        # Downwards, so that the lower scores still belong to the items before this one.
        for s in range(size + top[i] - 1, -1, -1):
            for q in range(n_points):
                row[q] = 0.0
            for k in range(s - size + 1 if s >= size else 0, (s if s < top[i] else top[i]) + 1):
                source, category, item = unsigned(s - k), unsigned(k), unsigned(i)
                for q in range(n_points):
                    row[q] += after[source, q] * p[item, category, q]
            for q in range(n_points):
                after[unsigned(s), q] = row[q] if row[q] > _NEGLIGIBLE else 0.0
        size += top[i]
    return after


@kernel
def score_distribution(p: Floats, top: Ints, mass: Floats) -> Floats:
    """mass × P(sum score | point), as [score, point]."""
    return _add_items(mass.reshape(1, len(mass)), p, top, plain_int(0), len(top))


@kernel
def rest_score_table(p: Floats, top: Ints, mass: Floats) -> Floats:
    """P(category k of item i, and the sum s on the other items), as [i, k, s].

    No item is ever divided out, which would be unstable. Halving the range of items that is
    still left out shares the work: n log n steps in place of n².
    """
    n_items, highest = len(top), 0
    for i in range(n_items):
        highest += top[i]
    table = np.zeros((n_items, p.shape[1], highest + 1))
    waiting = [(plain_int(0), n_items, mass.reshape(1, len(mass)))]
    while len(waiting):
        first, last, others = waiting.pop()
        if last - first > 1:
            middle = (first + last) // 2
            waiting.append((first, middle, _add_items(others, p, top, middle, last)))
            waiting.append((middle, last, _add_items(others, p, top, first, middle)))
            continue
        for k in range(top[first] + 1):
            for s in range(len(others)):
                total = 0.0
                for q in range(len(mass)):
                    total += others[s, q] * p[unsigned(first), k, q]
                table[first, k, s] = total
    return table


@kernel
def count_by_level(
    responses: Categories, people: Floats, level: Ints, width: int, n_levels: int
) -> Floats:
    """People by [item, category, level], from responses [item, row] and each row's level."""
    counts = np.zeros((len(responses), width, n_levels))
    for i in range(len(responses)):
        for r in range(len(people)):
            if responses[i, r] >= 0:
                counts[i, unsigned(responses[i, r]), unsigned(level[r])] += people[r]
    return counts
