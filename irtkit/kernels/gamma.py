"""The conditional likelihood's sums over gamma polynomials, by the summation recursion.

On a long test γ_r spans more orders of magnitude than a float has, so no one scale factor
serves. The recursion therefore runs on category probabilities at some θ, which gives

    S_r = P(score r | θ) = γ_r exp(r θ) / Π Z_i.

That never overflows. Scores whose S_r underflows are done in another pass, at a θ near them.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, plain_int, unsigned
from irtkit.kernels.rasch import answered_items, fill_probabilities, solve_theta
from irtkit.support.arrays import Flags, Floats, Ints

# Terms lost to underflow (1e-308) are negligible beside this, and count / this is finite.
_SMALLEST_USABLE = 1e-200


@inner
def _add_item(
    table: Floats, source: int, target: int, size: int, p: Floats, j: int, max_score: int
) -> None:
    """The summation recursion: table[target, r] = Σ_h p[j, h] table[source, r − h]."""
    for r in range(size + max_score):
        table[target, unsigned(r)] = 0.0
    for h in range(max_score + 1):
        weight = p[j, h]
        for r in range(size):
            table[target, unsigned(r + h)] += weight * table[source, unsigned(r)]


@inner
def _shifted_dot(a: Floats, i: int, b: Floats, j: int, shift: int, size: int) -> float:
    """Σ_r a[i, r] b[j, r + shift]."""
    total = 0.0
    for r in range(size):
        total += a[i, unsigned(r)] * b[j, unsigned(r + shift)]
    return total


@inner
def _fill_backward(p: Floats, reach: Ints, backward: Floats) -> None:
    """Carry the weights in the last row back through the items.

    backward[j, s] = Σ_t P(items j, j + 1, ... sum to t) weight[s + t].
    """
    for j in range(len(reach) - 2, 0, -1):
        for s in range(reach[j] + 1):
            backward[j, unsigned(s)] = 0.0
        for h in range(reach[j + 1] - reach[j] + 1):
            weight = p[j, h]
            for s in range(reach[j] + 1):
                backward[j, unsigned(s)] += weight * backward[j + 1, unsigned(s + h)]


@inner
def score_reach(max_score: Ints, items: Ints) -> Ints:
    """reach[j] is the highest score on the first j items."""
    reach = np.empty(len(items) + 1, np.int64)
    reach[0] = 0
    for j in range(len(items)):
        reach[j + 1] = reach[j] + max_score[items[j]]
    return reach


@inner
def _add_information(
    p: Floats, reach: Ints, first: Ints, forward: Floats, backward: Floats, information: Floats
) -> None:
    """Add Σ_r n_r [P(X_i = h, X_j = k | r) − P(X_i = h | r) P(X_j = k | r)] for i ≤ j.

    The term Σ_r n_r P(X_i = h | r) of the diagonal is left to the caller. first[j] is the row of
    the j-th item's category 1.
    """
    n_items, highest = len(reach) - 1, reach[-1]
    scores = np.empty(highest + 1, np.int64)
    n_scores = 0
    for r in range(highest + 1):
        if backward[n_items, r] > 0:
            scores[n_scores] = r
            n_scores += 1
    rest = np.empty((2, highest + 1))
    by_shift = np.empty(2 * p.shape[1])
    scaled = np.empty((highest, n_scores))  # √n_r P(X_i = h | r)
    row = np.empty(highest, np.int64)
    for i in range(n_items):
        top_i = reach[i + 1] - reach[i]
        # `rest` sums the items before j other than i; after the last j it is S without item i.
        now = plain_int(0)
        for s in range(reach[i] + 1):
            rest[0, s] = forward[i, s]
        for j in range(i + 1, n_items):
            top_j, size = reach[j + 1] - reach[j], reach[j] - top_i + 1
            for shift in range(2, top_i + top_j + 1):
                by_shift[shift] = _shifted_dot(rest, now, backward, j + 1, shift, size)
            for h in range(1, top_i + 1):
                for k in range(1, top_j + 1):
                    joint = p[i, h] * p[j, k] * by_shift[h + k]
                    information[first[i] + h - 1, first[j] + k - 1] += joint
            _add_item(rest, now, 1 - now, size, p, j, top_j)
            now = 1 - now
        for h in range(1, top_i + 1):
            a = reach[i] + h - 1
            row[a] = first[i] + h - 1
            for t in range(n_scores):
                r, scaled[a, t] = scores[t], 0.0
                if 0 <= r - h <= highest - top_i:
                    root_n = math.sqrt(backward[n_items, r] * forward[n_items, r])
                    scaled[a, t] = root_n * (p[i, h] * rest[now, r - h] / forward[n_items, r])
    for a in range(highest):
        for b in range(a, highest):
            information[row[a], row[b]] -= _shifted_dot(
                scaled, a, scaled, b, plain_int(0), n_scores
            )


@inner
def add_score_terms(
    eta: Floats,
    max_score: Ints,
    items: Ints,
    people: Floats,
    expected: Floats,
    information: Floats | None,
) -> float:
    """Return Σ_r n_r log γ_r for one set of items, where people[r] = n_r.

    Adds its gradient, the expected count of each category above zero, to `expected`. Unless
    `information` is None or empty, adds to that as `_add_information` describes. Returns inf if
    somebody has a score that `eta` makes impossible.
    """
    n_items, reach = len(items), score_reach(max_score, items)
    highest = reach[n_items]
    first = np.empty(n_items, np.int64)
    i, position = 0, 0
    for j in range(n_items):
        while i < items[j]:
            position += max_score[i]
            i += 1
        first[j] = position
    p = np.empty((n_items, eta.shape[1]))
    forward = np.empty((n_items + 1, highest + 1))  # forward[j] is S for the first j items
    backward = np.empty((n_items + 1, highest + 1))
    waiting = np.empty(highest + 1)
    for r in range(highest + 1):
        waiting[r] = people[r]

    total, theta, aim = 0.0, np.float64(0.0), -1
    while True:
        log_normaliser = fill_probabilities(eta, max_score, items, theta, p)
        forward[0, 0] = 1.0
        for j in range(n_items):
            _add_item(forward, j, j + 1, reach[j] + 1, p, j, max_score[items[j]])
        left = -1
        for r in range(highest + 1):
            backward[n_items, r] = 0.0
            if waiting[r] > 0 and forward[n_items, r] > _SMALLEST_USABLE:
                total += waiting[r] * (math.log(forward[n_items, r]) - r * theta + log_normaliser)
                backward[n_items, r] = waiting[r] / forward[n_items, r]
                waiting[r] = 0.0
            elif waiting[r] > 0:
                left = r
        _fill_backward(p, reach, backward)
        for j in range(n_items):
            for h in range(1, max_score[items[j]] + 1):
                through = _shifted_dot(forward, j, backward, j + 1, h, reach[j] + 1)
                expected[first[j] + h - 1] += p[j, h] * through
        if information is not None:  # noqa: SIM102  (Numba drops this branch before it compiles)
            if information.size:
                _add_information(p, reach, first, forward, backward, information)
        if left < 0:
            return total
        if left == aim:
            return np.inf
        aim = left
        inside = 0.5 if aim == 0 else aim - 0.5
        theta = np.float64(solve_theta(eta, max_score, items, inside, theta, p))


@kernel
def sum_score_terms(
    eta: Floats,
    max_score: Ints,
    answered: Flags,
    bounds: Ints,
    scores: Ints,
    counts: Floats,
    expected: Floats,
    information: Floats,
) -> float:
    """`add_score_terms` over several sets of answered items.

    Set k is the row answered[k], and its score groups are bounds[k] to bounds[k + 1].
    """
    total = 0.0
    people = np.empty(len(expected) + 1)
    for k in range(len(answered)):
        for r in range(len(people)):
            people[r] = 0.0
        for g in range(bounds[k], bounds[k + 1]):
            people[scores[g]] += counts[g]
        items = answered_items(answered[k])
        total += add_score_terms(eta, max_score, items, people, expected, information)
    return total
