"""Moments of Rasch responses given their total score, by a Fourier sum.

Given the total, responses are dependent, which makes joint probabilities costly. A Fourier sum
turns them into a mixture of independent responses. With L evenly spaced frequencies ω, the mean of
exp(iω (Σ x − t)) is 1 if the responses x have the total t, and otherwise 0. So for any real θ,

    P(x | t) ∝ Σ_ω exp(−iωt) Π_i φ_i(ω) Π_i P_i(x_i | θ + iω).

Here φ_i(ω) = Σ_h P_i(h | θ) exp(iωh) is item i's characteristic function at θ, and P_i(h | θ + iω)
= P_i(h | θ) exp(iωh) / φ_i(ω). This looks like an integral over a population, with the complex
points θ + iω and complex weights. So every formula for such an integral also gives the moments
given the totals.

Each score takes a θ at which it is likely, called its anchor, which keeps the terms of the sum from
cancelling. The terms for ω and −ω are conjugates, so only ω ≥ 0 is computed, and the real part of
each sum is taken.

A booklet is a set of answered items, and a score group is the people with the same booklet and
total. The tests of fit use these moments for Rasch items that have no population.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.stacked import StackedItems
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups, score_groups
from irtkit.support.arrays import Flags, Floats, Ints, Numbers
from irtkit.support.parallel import split

# Neighbouring anchors are at most about this far apart: in SDs of the total score, and in logits.
_STEP_IN_SDS = 4.0
_STEP_IN_LOGITS = 3.0
# A frequency is dropped if its terms are all smaller than this.
_NEGLIGIBLE_WEIGHT = 1e-13
_CELLS_PER_CHUNK = 2**20
# An expected count below this is the rounding error of a cell that cannot occur.
_NEGLIGIBLE_COUNT = 1e-9


@dataclass(frozen=True, eq=False)
class Mixture:
    """Some score groups, each as a mixture over the same complex points.

    For score group g, the probability of an event is the real part of Σ_q weights[g, q]
    P(event | point q), where the items are independent at each point.
    """

    p: Numbers  # [item, category, point]
    booklets: Flags  # [booklet, item]
    # By score group:
    booklet: Ints  # the row of `booklets`, in ascending order
    people: Floats
    weights: Numbers  # [group, point]

    @property
    def mass(self) -> Numbers:
        """The weights times the people, summed within each booklet, as [booklet, point]."""
        starts = np.unique(self.booklet, return_index=True)[1]
        return np.add.reduceat(self.people[:, None] * self.weights, starts, axis=-2)


def mixtures(
    bank: Bank, responses: Responses, cells_per_booklet: int, vectors: Floats | None = None
) -> Iterator[Mixture]:
    """Yield mixtures that together cover everybody who answered an item.

    Each holds score groups with the same anchor. `cells_per_booklet` is the size of the caller's
    arrays per booklet, and limits how many groups a mixture has.

    `vectors` are sets of item parameters near the bank's, to use in their place, as
    [data set, parameter]. They add a first axis to `p` and `weights`.
    """
    # The plan is remembered with the responses, for the bank that was last used.
    remembered = responses.memo.get(mixtures)
    if remembered is None or remembered[0] is not bank:
        remembered = responses.memo[mixtures] = bank, *_plan(bank, responses)
    _, groups, anchors, group_anchor, anchor_frequencies = remembered
    category = np.arange(bank.max_score.max() + 1)
    if vectors is None:
        n_sets = 1
        p = np.exp(bank.log_probabilities(anchors))
    else:
        n_sets = len(vectors)
        p = StackedItems(bank.layout, vectors, anchors).p
    for k, (omega, multiplicity) in anchor_frequencies.items():
        # P(h | θ) exp(iωh), as [item, category, frequency].
        rotated = p[..., k, None] * np.exp(1j * np.outer(category, omega))
        characteristic = rotated.sum(axis=-2)
        log_modulus = np.log(np.abs(characteristic))
        at_anchor = np.flatnonzero(group_anchor == k)
        for run in split(len(at_anchor), _CELLS_PER_CHUNK // cells_per_booklet // n_sets):
            run_groups = at_anchor[run]
            used, booklet = np.unique(groups.booklet[run_groups], return_inverse=True)
            booklets = groups.booklets[used]
            # Π φ over each booklet's items, from the sums of their log moduli and their angles.
            booklet_log_modulus = booklets @ log_modulus
            booklet_angle = booklets @ np.angle(characteristic)
            # A bound on the log of any term, since a moment divides by the φ of at most four items.
            largest = booklet_log_modulus.max(axis=-2) - 4 * log_modulus.min(axis=-2)
            kept = largest.reshape(-1, len(omega)).max(axis=0) > np.log(_NEGLIGIBLE_WEIGHT)
            product = np.exp(booklet_log_modulus + 1j * booklet_angle)[..., kept]
            totals = groups.score[run_groups]
            phases = multiplicity[kept] * np.exp(-1j * np.outer(totals, omega[kept]))
            weights = product[..., booklet, :] * phases
            weights /= weights.real.sum(axis=-1, keepdims=True)
            complex_p = (rotated * (1 / characteristic)[..., None, :]).compress(kept, axis=-1)
            yield Mixture(complex_p, booklets, booklet, groups.people[run_groups], weights)


def merge_complete_mixtures(parts: Iterable[Mixture]) -> Iterator[Mixture]:
    """Yield the mixtures, after joining those in which everybody answered every item into one.

    The joined mixture has all their points. Each group has weights only on its original points.
    """
    complete = []
    for part in parts:
        if part.booklets.all():
            complete.append(part)
        else:
            yield part
    if not complete:
        return
    p = np.concatenate([part.p for part in complete], axis=-1)
    people = np.concatenate([part.people for part in complete])
    weights = np.zeros((*p.shape[:-3], len(people), p.shape[-1]), complex)
    row, column = 0, 0
    for part in complete:
        n_rows, n_columns = part.weights.shape[-2:]
        weights[..., row : row + n_rows, column : column + n_columns] = part.weights
        row += n_rows
        column += n_columns
    yield Mixture(p, complete[0].booklets, np.zeros(len(people), np.int64), people, weights)


def _plan(
    bank: Bank, responses: Responses
) -> tuple[ScoreGroups, Floats, Ints, dict[int, tuple[Floats, Floats]]]:
    """Choose an anchor for each score group, and the frequencies for each anchor in use.

    Returns the score groups, the anchors' values of θ, the index of each group's anchor, and a
    dictionary from such an index to its `frequencies`. A group that has no people or no possible
    points has the index -1.
    """
    groups = score_groups(responses)
    anchors = anchor_points(bank.thresholds(), len(bank.items), bank.information)
    log_p = bank.log_probabilities(anchors)
    # Up to a term without θ, the log-likelihood of a total r is r θ + Σ log P(category 0 | θ).
    log_p_all_zero = (groups.booklets @ log_p[:, 0])[groups.booklet]
    loglik = np.outer(groups.score, anchors) + log_p_all_zero
    group_anchor = np.where((groups.people > 0) & (groups.highest > 0), loglik.argmax(axis=1), -1)
    used = np.unique(group_anchor[group_anchor >= 0]).tolist()
    highest = int(groups.highest.max())
    anchor_frequencies = {k: frequencies(np.exp(log_p[:, :, k]), highest) for k in used}
    return groups, anchors, group_anchor, anchor_frequencies


def anchor_points(
    thresholds: Floats, n_items: int, information: Callable[[Floats], Floats]
) -> Floats:
    """Return values of θ such that every total score is likely at one of them.

    They span the thresholds with a margin, and lie closer where the test information is high.
    `information` gives the items' information at some values of θ, as [item, point].
    """
    margin = np.log(n_items) + 1
    theta = np.linspace(np.nanmin(thresholds) - margin, np.nanmax(thresholds) + margin, 200)
    # For Rasch items the test information is the total's variance, and also the slope of its
    # expectation. So one logit moves the total by √information of its SDs.
    sds_per_logit = np.sqrt(information(theta).sum(axis=0))
    anchors_per_logit = np.maximum(sds_per_logit / _STEP_IN_SDS, 1 / _STEP_IN_LOGITS)
    cumulative = anchors_per_logit.cumsum() * (theta[1] - theta[0])
    evenly_spaced = np.linspace(cumulative[0], cumulative[-1], int(cumulative[-1]) + 2)
    return np.interp(evenly_spaced, cumulative, theta)


def frequencies(p: Floats, highest: int) -> tuple[Floats, Floats]:
    """Return the frequencies 2πk / L that lie in [0, π), and how many of all L each stands for.

    A frequency above 0 also stands for its negative. `p` is [item, category] at the anchor, and
    `highest` is the highest possible total.

    The sum cannot tell apart totals that differ by L, so L is large enough to span all the likely
    ones. It is odd, which avoids the frequency π, where φ can be 0.
    """
    category = np.arange(p.shape[1])
    sd = np.sqrt((p @ category**2 - (p @ category) ** 2).sum())
    half = min(highest + 1, int(12 * sd) + 8 * p.shape[1]) // 2
    steps = np.arange(half + 1)
    return 2 * np.pi * steps / (2 * half + 1), np.where(steps > 0, 2.0, 1.0)


def real_products(left: Numbers, right: Numbers) -> Floats:
    """Return the real part of left @ right', without computing the imaginary part."""
    if not np.iscomplexobj(left):
        return (left @ right.swapaxes(-1, -2)).real
    # Viewed as floats, real and imaginary parts alternate, so a plain dot product gives the result.
    left_parts = np.ascontiguousarray(left, complex).view(float)
    right_parts = np.ascontiguousarray(right.conj(), complex).view(float)
    return left_parts @ right_parts.swapaxes(-1, -2)


def pair_counts(bank: Bank, responses: Responses, vectors: Floats | None = None) -> Floats:
    """Return the expected two-way table of each pair of items, given the people's totals.

    The result is [item, other item, category, other's category], over those who answered both. An
    item's table with itself has no meaning. `vectors` add a first axis, as in `mixtures`.

    A pair's mass at a point is that of the booklets with both its items. With A_i the mass of those
    with item i and M that of all, it is (A_i − M/2) + (A_j − M/2), plus the mass of any booklets
    that lack both. So one matrix product and its transpose serve all the pairs, and only those that
    some booklet lacks need a correction.
    """
    n_items, n_categories = len(bank.items), int(bank.max_score.max()) + 1
    set_axis = () if vectors is None else (len(vectors),)
    half = np.zeros((*set_axis, n_items * n_categories, n_items * n_categories))
    by_pair = half.reshape(*set_axis, n_items, n_categories, n_items, n_categories).swapaxes(-3, -2)
    for part in mixtures(bank, responses, 16 * n_items, vectors):
        mass, p, lacks = part.mass, part.p, (~part.booklets).astype(float)
        item_mass = (0.5 - lacks.T) @ mass
        rows = p.reshape(*half.shape[:-1], -1)
        half += real_products((p * item_mass[..., None, :]).reshape(rows.shape), rows)
        first, second = np.nonzero(np.triu(lacks.T @ lacks, 1))
        for pairs in split(len(first), _CELLS_PER_CHUNK // max(p[..., 0, :, :].size, len(lacks))):
            i, j = first[pairs], second[pairs]
            pair_mass = (lacks[:, i] * lacks[:, j]).T @ mass
            weighted = p[..., i, :, :] * pair_mass[..., None, :]
            by_pair[..., i, j, :, :] += real_products(weighted, p[..., j, :, :])
    counts = by_pair + by_pair.swapaxes(-4, -3).swapaxes(-2, -1)
    counts[counts <= _NEGLIGIBLE_COUNT] = 0
    return counts
