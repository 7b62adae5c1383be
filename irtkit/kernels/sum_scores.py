"""Distributions of sum scores at each point of theta, and tables of observed counts.

The distributions come from the recursion of Lord and Wingersky (1984), which adds one item at a
time:

    P(new sum = s | θ) = Σ_k P(X_i = k | θ) P(old sum = s − k | θ).

`p` is [item, category, point], max_score[i] is the highest category of item i, and mass[point] is
the population's share at each point. An item's rest score is the sum of the other items.
"""

import numpy as np

from irtkit.kernels.jit import inner, kernel, plain_int, unsigned
from irtkit.support.arrays import Categories, Floats, Ints

# Smaller probabilities become zero, since arithmetic on subnormal floats is very slow.
_NEGLIGIBLE = 1e-290
# Up to this many categories, a vectorised sum for each beats one pass that keeps adding to the
# same few cells.
_FEW_CATEGORIES = 8


@inner
def _add_items(before: Floats, p: Floats, max_score: Ints, first: int, last: int) -> Floats:
    """Return the distribution [score, point] with the items from `first` up to `last` added."""
    n_scores, n_points = len(before), before.shape[1]
    final_n_scores = n_scores
    for i in range(first, last):
        final_n_scores += max_score[i]
    after, row = np.zeros((final_n_scores, n_points)), np.empty(n_points)
    for s in range(n_scores):
        for q in range(n_points):
            after[s, q] = before[s, q]
    for i in range(first, last):
        item = unsigned(i)
        # Downwards, so that each score is passed on before the lower ones add to it.
        for s in range(n_scores - 1, -1, -1):
            source = unsigned(s)
            for q in range(n_points):
                row[q] = after[source, q] if after[source, q] > _NEGLIGIBLE else 0.0
                after[source, q] = row[q] * p[item, 0, q]
            for k in range(1, max_score[i] + 1):
                target, category = unsigned(s + k), unsigned(k)
                for q in range(n_points):
                    after[target, q] += row[q] * p[item, category, q]
        n_scores += max_score[i]
    return after


@kernel
def score_distribution(p: Floats, max_score: Ints, mass: Floats) -> Floats:
    """Return mass × P(sum score | point), as [score, point]."""
    return _add_items(mass.reshape(1, len(mass)), p, max_score, plain_int(0), len(max_score))


@kernel
def rest_score_table(p: Floats, max_score: Ints, mass: Floats, factors: Floats) -> Floats:
    """Return Σ_q mass[q] factors[i, k, q] P(rest score of item i = s | point q), as [i, k, s].

    With `p` as the factors, that is the joint probability of category k and rest score s.

    No item is ever divided out of the distribution of the total, which would be unstable. Instead
    the range of items that is still left out is halved again and again, so that items share the
    work: n log n steps of the recursion in place of n².
    """
    n_items, highest = len(max_score), 0
    for i in range(n_items):
        highest += max_score[i]
    table = np.zeros((n_items, factors.shape[1], highest + 1))
    # Each entry is a range of items, and the distribution of the sum of all items outside it.
    pending = [(plain_int(0), n_items, mass.reshape(1, len(mass)))]
    while len(pending):
        first, last, others = pending.pop()
        if last - first > 1:
            middle = (first + last) // 2
            pending.append((first, middle, _add_items(others, p, max_score, middle, last)))
            pending.append((middle, last, _add_items(others, p, max_score, first, middle)))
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
    """Set tables[b] to the joint probabilities of `rest_score_table`, for p[b] and mass[b]."""
    for b in range(len(p)):
        table = rest_score_table(p[b], max_score, mass[b], p[b])
        for i in range(table.shape[0]):
            for k in range(table.shape[1]):
                for s in range(table.shape[2]):
                    tables[b, i, k, s] = table[i, k, s]


@kernel
def count_by_class(
    responses: Categories, people: Floats, level: Ints, n_categories: int, n_levels: int
) -> Floats:
    """Return the number of people by [item, category, level], from responses[item, row].

    level[row] is any classification of the rows into `n_levels` classes, such as the sum score or a
    group. Missing responses are not counted.
    """
    counts = np.zeros((len(responses), n_categories, n_levels))
    for i in range(len(responses)):
        if n_levels == 1 and n_categories <= _FEW_CATEGORIES:
            for k in range(n_categories):
                total = 0.0
                for r in range(len(people)):
                    total += people[r] * (responses[i, r] == k)
                counts[i, k, 0] = total
            continue
        for r in range(len(people)):
            if responses[i, r] >= 0:
                counts[i, unsigned(responses[i, r]), unsigned(level[r])] += people[r]
    return counts
