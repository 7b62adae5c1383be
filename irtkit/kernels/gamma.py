"""The sums over gamma polynomials in the conditional likelihood of Rasch items.

The gamma polynomial, or elementary symmetric function, γ_r is the sum of exp(Σ η) over all response
patterns with the total score r. With n_r people at each score, conditional ML needs Σ_r n_r log γ_r
and its first two derivatives by η. They come from the summation recursion, which adds one item at a
time.

On a long test γ_r spans more orders of magnitude than a float has, so no one scale factor serves.
The recursion therefore runs on category probabilities at some θ (see `rasch`), which gives

    S_r = P(score r | θ) = γ_r exp(r θ) / Π Z_i.

That never overflows. Scores whose S_r underflows are done in another pass, at a θ near them.

The derivatives use two tables. Items are numbered j = 0, 1, ... among those answered:

    forward[j, s]   P(the items before j sum to s | θ). The last row is S.
    backward[j, s]  Σ_t P(items j, j + 1, ... sum to t | θ) n_(s+t) / S_(s+t).
    max_sum[j]      The highest possible sum of the items before j.

The parameters are the η of the categories above zero, item after item.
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
    """Add item j to the sum whose distribution is table[source, :size].

    This is the summation recursion: table[target, r] = Σ_h p[j, h] table[source, r − h].
    """
    for r in range(size + max_score):
        table[target, unsigned(r)] = 0.0
    for h in range(max_score + 1):
        weight = p[j, h]
        for r in range(size):
            table[target, unsigned(r + h)] += weight * table[source, unsigned(r)]


@inner
def _shifted_dot(a: Floats, i: int, b: Floats, j: int, shift: int, size: int) -> float:
    """Return Σ_r a[i, r] b[j, r + shift], over r < size."""
    total = 0.0
    for r in range(size):
        total += a[i, unsigned(r)] * b[j, unsigned(r + shift)]
    return total


@inner
def _fill_backward(p: Floats, max_sum: Ints, backward: Floats) -> None:
    """Fill `backward` from its last row, n_r / S_r, up to row 1. Row 0 is not needed.

    The recursion is backward[j, s] = Σ_h p[j, h] backward[j + 1, s + h].
    """
    for j in range(len(max_sum) - 2, 0, -1):
        for s in range(max_sum[j] + 1):
            backward[j, unsigned(s)] = 0.0
        for h in range(max_sum[j + 1] - max_sum[j] + 1):
            weight = p[j, h]
            for s in range(max_sum[j] + 1):
                backward[j, unsigned(s)] += weight * backward[j + 1, unsigned(s + h)]


@inner
def cumulative_max_scores(max_score: Ints, items: Ints) -> Ints:
    """Return the highest possible sum of the first j of the items, for j = 0, ..., len(items)."""
    max_sum = np.empty(len(items) + 1, np.int64)
    max_sum[0] = 0
    for j in range(len(items)):
        max_sum[j + 1] = max_sum[j] + max_score[items[j]]
    return max_sum


@inner
def _add_information(
    p: Floats,
    max_sum: Ints,
    first_parameter: Ints,
    forward: Floats,
    backward: Floats,
    information: Floats,
) -> None:
    """Add the covariances of the responses given the score to the upper triangle of `information`.

    The element for category h of item i and category k of item j is

        Σ_r n_r [P(X_i = h, X_j = k | r) − P(X_i = h | r) P(X_j = k | r)].

    Within one item the first term is Σ_r n_r P(X_i = h | r) on the diagonal, and is left to the
    caller. first_parameter[j] is the row of the j-th item's category 1.
    """
    n_items, highest = len(max_sum) - 1, max_sum[-1]
    # The scores that somebody has, among those of this pass.
    scores = np.empty(highest + 1, np.int64)
    n_scores = 0
    for r in range(highest + 1):
        if backward[n_items, r] > 0:
            scores[n_scores] = r
            n_scores += 1
    rest = np.empty((2, highest + 1))  # the recursion alternates between the two rows
    by_shift = np.empty(2 * p.shape[1])
    scaled = np.empty((highest, n_scores))  # √n_r P(X_i = h | r)
    parameter = np.empty(highest, np.int64)
    for i in range(n_items):
        max_i = max_sum[i + 1] - max_sum[i]
        # `rest` sums the items before j other than i; after the last j it is S without item i.
        current = plain_int(0)
        for s in range(max_sum[i] + 1):
            rest[0, s] = forward[i, s]
        for j in range(i + 1, n_items):
            max_j = max_sum[j + 1] - max_sum[j]
            size = max_sum[j] - max_i + 1
            # by_shift[t] is Σ_r (n_r / S_r) P(the items other than i and j sum to r − t).
            for shift in range(2, max_i + max_j + 1):
                by_shift[shift] = _shifted_dot(rest, current, backward, j + 1, shift, size)
            for h in range(1, max_i + 1):
                for k in range(1, max_j + 1):
                    joint = p[i, h] * p[j, k] * by_shift[h + k]
                    information[first_parameter[i] + h - 1, first_parameter[j] + k - 1] += joint
            _add_item(rest, current, 1 - current, size, p, j, max_j)
            current = 1 - current
        for h in range(1, max_i + 1):
            a = max_sum[i] + h - 1
            parameter[a] = first_parameter[i] + h - 1
            for t in range(n_scores):
                r = scores[t]
                scaled[a, t] = 0.0
                if 0 <= r - h <= highest - max_i:
                    root_n = math.sqrt(backward[n_items, r] * forward[n_items, r])
                    scaled[a, t] = root_n * (p[i, h] * rest[current, r - h] / forward[n_items, r])
    # Subtract the products of the conditional probabilities.
    for a in range(highest):
        for b in range(a, highest):
            information[parameter[a], parameter[b]] -= _shifted_dot(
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
    """Return Σ_r n_r log γ_r for one set of items, where people[r] = n_r, and add its derivatives.

    The gradient is the expected count of each category above zero, and is added to
    expected[parameter]. Unless `information` is None or empty, the second derivatives are added to
    it as `_add_information` describes. Returns inf if somebody has a score that `eta` makes
    impossible.
    """
    n_items = len(items)
    max_sum = cumulative_max_scores(max_score, items)
    highest = max_sum[n_items]
    # The parameters are numbered over all items, including those that were not answered.
    first_parameter = np.empty(n_items, np.int64)
    i, position = 0, 0
    for j in range(n_items):
        while i < items[j]:
            position += max_score[i]
            i += 1
        first_parameter[j] = position
    p = np.empty((n_items, eta.shape[1]))
    forward = np.empty((n_items + 1, highest + 1))  # forward[j] is S for the first j items
    backward = np.empty((n_items + 1, highest + 1))
    pending = np.empty(highest + 1)  # n_r, until a pass has dealt with score r
    for r in range(highest + 1):
        pending[r] = people[r]

    total = 0.0
    theta = np.float64(0.0)
    target_score = -1  # the score for which theta was chosen
    while True:
        log_normaliser = fill_probabilities(eta, max_score, items, theta, p)
        forward[0, 0] = 1.0
        for j in range(n_items):
            _add_item(forward, j, j + 1, max_sum[j] + 1, p, j, max_score[items[j]])
        unfinished_score = -1
        for r in range(highest + 1):
            backward[n_items, r] = 0.0
            if pending[r] > 0 and forward[n_items, r] > _SMALLEST_USABLE:
                total += pending[r] * (math.log(forward[n_items, r]) - r * theta + log_normaliser)
                backward[n_items, r] = pending[r] / forward[n_items, r]
                pending[r] = 0.0
            elif pending[r] > 0:
                unfinished_score = r
        _fill_backward(p, max_sum, backward)
        for j in range(n_items):
            for h in range(1, max_score[items[j]] + 1):
                weight = _shifted_dot(forward, j, backward, j + 1, h, max_sum[j] + 1)
                expected[first_parameter[j] + h - 1] += p[j, h] * weight
        if information is not None:  # noqa: SIM102  (Numba drops this branch before it compiles)
            if information.size:
                _add_information(p, max_sum, first_parameter, forward, backward, information)
        if unfinished_score < 0:
            return total
        if unfinished_score == target_score:
            # Its probability underflows even at its own theta.
            return np.inf
        target_score = unfinished_score
        # Half a point inwards, since the lowest and the highest score have no finite theta.
        adjusted_score = 0.5 if target_score == 0 else target_score - 0.5
        theta = np.float64(solve_theta(eta, max_score, items, adjusted_score, theta, p))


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
    """Return the sum of `add_score_terms` over several booklets, and add up its derivatives.

    Booklet k has the items flagged in answered[k], and the score groups bounds[k] to bounds[k + 1].
    Group g consists of counts[g] people with the total scores[g].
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
