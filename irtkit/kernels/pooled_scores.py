"""The tables of S-X² for people who answered only some items.

Each person's response has its probability given their own sum, on the items that they answered.
It is entered at that sum scaled up to the whole test. tables[kind, item, category, level] has the
kinds of `diagnostics.shared.by_score`.
"""

import numpy as np

from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.kernels.jit import inner, kernel
from irtkit.kernels.rasch import answered_items
from irtkit.kernels.sum_scores import rest_score_table
from irtkit.support.arrays import Categories, Flags, Floats, Ints


@inner
def _counts(
    responses: Categories, people: Floats, rows: Ints, items: Ints, max_score: Ints, width: int
) -> Floats:
    highest = 0
    for i in items:
        highest += max_score[i]
    counts = np.zeros((len(items), width, highest + 1))
    for row in rows:
        total = 0
        for i in items:
            total += responses[i, row]
        for j in range(len(items)):
            counts[j, responses[items[j], row], total] += people[row]
    return counts


@inner
def _enter(counts: Floats, p: Floats, level: int, tables: Floats) -> None:
    """One item at one sum. `p` need not be normalised, and `tables` lacks the items' axis."""
    n, total, possible = 0.0, 0.0, 0
    for k in range(len(p)):
        n, total, possible = n + counts[k], total + p[k], possible + (p[k] > 0)
    for k in range(len(p)):
        share = p[k] / total if total > 0 else 0.0
        tables[0, k, level] += counts[k]
        tables[1, k, level] += n * share
        if possible > 1 and share > 0:
            tables[2, k, level] += counts[k]
            tables[3, k, level] += n * share
            tables[4, k, level] += n * share * share


@kernel
def pool_given_totals(
    eta: Floats,
    max_score: Ints,
    sets: Flags,
    bounds: Ints,
    rows: Ints,
    responses: Categories,
    people: Floats,
    half: float,
    tables: Floats,
) -> None:
    """For Rasch items. Set b of answered items has the rows[bounds[b] : bounds[b + 1]]."""
    for b in range(len(sets)):
        items = answered_items(sets[b])
        counts = _counts(
            responses, people, rows[bounds[b] : bounds[b + 1]], items, max_score, eta.shape[1]
        )
        steps, stretch = (
            score_steps(eta, max_score, items)[0],
            (tables.shape[3] - 1) / (counts.shape[2] - 1),
        )
        for t in range(counts.shape[2]):
            n = 0.0
            for k in range(counts.shape[1]):
                n += counts[0, k, t]
            if n > 0:
                p = category_probabilities(steps, np.full(1, t))
                for j in range(len(items)):
                    _enter(
                        counts[j, :, t].copy(),
                        p[j, 0],
                        int(t * stretch + half),
                        tables[:, items[j]],
                    )


@kernel
def pool_over_population(
    p: Floats,
    mass: Floats,
    total: bool,
    max_score: Ints,
    sets: Flags,
    bounds: Ints,
    rows: Ints,
    responses: Categories,
    people: Floats,
    half: float,
    tables: Floats,
) -> None:
    """By the total, or else by the sum of the other items."""
    width = p.shape[1]
    observed, chances = np.empty(width), np.empty(width)
    for b in range(len(sets)):
        items = answered_items(sets[b])
        counts = _counts(
            responses, people, rows[bounds[b] : bounds[b + 1]], items, max_score, width
        )
        own, own_top = np.empty((len(items), width, len(mass))), np.empty(len(items), np.int64)
        for j in range(len(items)):
            own_top[j] = max_score[items[j]]
            for k in range(width):
                for q in range(len(mass)):
                    own[j, k, q] = p[items[j], k, q]
        joint = rest_score_table(own, own_top, mass, own)
        for j in range(len(items)):
            less = 0 if total else own_top[j]
            highest = counts.shape[2] - 1 - less
            for s in range(highest + 1):
                for k in range(width):
                    rest = s - k if total else s
                    exists = rest >= 0 and k <= own_top[j]
                    observed[k] = counts[j, k, rest + k] if exists else 0.0
                    chances[k] = joint[j, k, rest] if exists else 0.0
                level = int(s * (tables.shape[3] - 1 - less) / highest + half)
                _enter(observed, chances, level, tables[:, items[j]])
