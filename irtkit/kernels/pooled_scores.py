"""The tables of S-X² for people who answered only some of the items.

A response's probability is taken given the person's own sum, on the items that they answered. It is
entered in the table at that sum scaled up to the whole test, so that people with different sets of
items can be pooled.

The kernels add to tables[kind, item, category, scaled sum], whose five kinds are those of
`diagnostics.shared.by_score`: the observed counts; the expected counts; the same two without the
people whose sum determines the response; and Σ P² over those who remain.

Booklet b has the items flagged in booklets[b], and the rows rows[bounds[b] : bounds[b + 1]] of
responses[item, row]. A scaled sum s is rounded to int(s + half), where `half` is just above or just
below 0.5 and so decides which way a tie goes.
"""

import numpy as np

from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.kernels.jit import inner, kernel
from irtkit.kernels.rasch import answered_items
from irtkit.kernels.sum_scores import rest_score_table
from irtkit.support.arrays import Categories, Flags, Floats, Ints


@inner
def _counts_by_total(
    responses: Categories,
    people: Floats,
    rows: Ints,
    items: Ints,
    max_score: Ints,
    n_categories: int,
) -> Floats:
    """Return one booklet's people by [answered item, category, total on the answered items]."""
    highest = 0
    for i in items:
        highest += max_score[i]
    counts = np.zeros((len(items), n_categories, highest + 1))
    for row in rows:
        total = 0
        for i in items:
            total += responses[i, row]
        for j in range(len(items)):
            counts[j, responses[items[j], row], total] += people[row]
    return counts


@inner
def _add_to_tables(counts: Floats, p: Floats, scaled_sum: int, tables: Floats) -> None:
    """Add the responses to one item at one sum to that item's tables[kind, category, scaled sum].

    counts[k] people chose category k, whose probability is proportional to p[k].
    """
    n, total, n_possible = 0.0, 0.0, 0
    for k in range(len(p)):
        n += counts[k]
        total += p[k]
        n_possible += p[k] > 0
    for k in range(len(p)):
        probability = p[k] / total if total > 0 else 0.0
        tables[0, k, scaled_sum] += counts[k]
        tables[1, k, scaled_sum] += n * probability
        if n_possible > 1 and probability > 0:
            tables[2, k, scaled_sum] += counts[k]
            tables[3, k, scaled_sum] += n * probability
            tables[4, k, scaled_sum] += n * probability * probability


@kernel
def pool_given_totals(
    eta: Floats,
    max_score: Ints,
    booklets: Flags,
    bounds: Ints,
    rows: Ints,
    responses: Categories,
    people: Floats,
    half: float,
    tables: Floats,
) -> None:
    """Add the booklets to the tables, for Rasch items, whose P(category | total) needs no theta."""
    for b in range(len(booklets)):
        items = answered_items(booklets[b])
        booklet_rows = rows[bounds[b] : bounds[b + 1]]
        counts = _counts_by_total(responses, people, booklet_rows, items, max_score, eta.shape[1])
        steps = score_steps(eta, max_score, items)[0]
        # The maximum score of the whole test over that of the booklet.
        stretch = (tables.shape[3] - 1) / (counts.shape[2] - 1)
        for t in range(counts.shape[2]):
            n = 0.0
            for k in range(counts.shape[1]):
                n += counts[0, k, t]
            if n > 0:
                p = category_probabilities(steps, np.full(1, t))
                for j in range(len(items)):
                    observed = counts[j, :, t].copy()
                    _add_to_tables(observed, p[j, 0], int(t * stretch + half), tables[:, items[j]])


@kernel
def pool_over_population(
    p: Floats,
    mass: Floats,
    by_total: bool,
    max_score: Ints,
    booklets: Flags,
    bounds: Ints,
    rows: Ints,
    responses: Categories,
    people: Floats,
    half: float,
    tables: Floats,
) -> None:
    """Add the booklets to the tables, with P(category | sum) integrated over a population.

    `p` is [item, category, point], and mass[point] is the population's share. The sum is the total
    if `by_total` is true, and otherwise the rest score: the sum of the other items.
    """
    n_categories = p.shape[1]
    observed, probabilities = np.empty(n_categories), np.empty(n_categories)
    for b in range(len(booklets)):
        items = answered_items(booklets[b])
        booklet_rows = rows[bounds[b] : bounds[b + 1]]
        counts = _counts_by_total(responses, people, booklet_rows, items, max_score, n_categories)
        booklet_p = np.empty((len(items), n_categories, len(mass)))
        max_scores = np.empty(len(items), np.int64)
        for j in range(len(items)):
            max_scores[j] = max_score[items[j]]
            for k in range(n_categories):
                for q in range(len(mass)):
                    booklet_p[j, k, q] = p[items[j], k, q]
        joint = rest_score_table(booklet_p, max_scores, mass, booklet_p)
        for j in range(len(items)):
            # A rest score excludes the item's points from the booklet's and the test's maximum.
            excluded = 0 if by_total else max_scores[j]
            highest = counts.shape[2] - 1 - excluded
            for s in range(highest + 1):
                for k in range(n_categories):
                    rest = s - k if by_total else s
                    exists = rest >= 0 and k <= max_scores[j]
                    observed[k] = counts[j, k, rest + k] if exists else 0.0
                    probabilities[k] = joint[j, k, rest] if exists else 0.0
                scaled_sum = int(s * (tables.shape[3] - 1 - excluded) / highest + half)
                _add_to_tables(observed, probabilities, scaled_sum, tables[:, items[j]])
