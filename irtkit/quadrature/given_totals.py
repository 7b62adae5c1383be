"""Rasch responses given their total, as a mixture of independent responses.

A Fourier sum picks out the total t. With L frequencies ω and any real θ,

    P(x | t) ∝ Σ_ω exp(−iωt) Π_i φ_i(ω) Π_i P_i(x_i | θ + iω),

where φ_i is item i's characteristic function at θ. So every formula for an integral over a
population also gives the moments given the totals, on complex points with complex weights. Each
score takes a θ at which it is likely, which keeps the terms of the sum from cancelling.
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

# Between two values of θ: in SDs of the total score, and in logits.
_STEP_IN_SDS, _STEP_IN_LOGITS = 4.0, 3.0
_NEGLIGIBLE = 1e-13
_CELLS_PER_CHUNK = 2**20
# Less than this many people is the rounding of a cell that cannot occur.
_NOBODY = 1e-9


@dataclass(frozen=True, eq=False)
class Mixture:
    """Some sets of answered items, each at the same complex points. Take the real part of sums."""

    p: Numbers  # [item, category, point]
    booklets: Flags  # [booklet, item]
    # By score group:
    booklet: Ints
    people: Floats
    weights: Numbers  # [group, point]

    @property
    def mass(self) -> Numbers:
        """The people by [booklet, point]."""
        starts = np.unique(self.booklet, return_index=True)[1]
        return np.add.reduceat(self.people[:, None] * self.weights, starts, axis=-2)


def mixtures(
    bank: Bank, responses: Responses, cells_per_booklet: int, vectors: Floats | None = None
) -> Iterator[Mixture]:
    """All the people, a part at a time.

    `vectors` are other parameters near the bank's. They add a first axis to `p` and `weights`.
    """
    if (known := responses.memo.get(mixtures)) is None or known[0] is not bank:
        known = responses.memo[mixtures] = bank, *_plan(bank, responses)
    _, groups, theta, nearest, by_point = known
    category, n_sets = np.arange(bank.max_score.max() + 1), 1 if vectors is None else len(vectors)
    p = (
        np.exp(bank.log_probabilities(theta))
        if vectors is None
        else StackedItems(bank.layout, vectors, theta).p
    )
    for k, (omega, halves) in by_point.items():
        turned = p[..., k, None] * np.exp(1j * np.outer(category, omega))
        characteristic = turned.sum(axis=-2)
        log_size = np.log(np.abs(characteristic))
        everyone = np.flatnonzero(nearest == k)
        for run in split(len(everyone), _CELLS_PER_CHUNK // cells_per_booklet // n_sets):
            own = everyone[run]
            used, booklet = np.unique(groups.booklet[own], return_inverse=True)
            booklets = groups.booklets[used]
            sizes = booklets @ log_size
            # A moment divides by the φ of at most four items.
            largest = sizes.max(axis=-2) - 4 * log_size.min(axis=-2)
            kept = largest.reshape(-1, len(omega)).max(axis=0) > np.log(_NEGLIGIBLE)
            whole = np.exp(sizes + 1j * (booklets @ np.angle(characteristic)))[..., kept]
            phases = halves[kept] * np.exp(-1j * np.outer(groups.score[own], omega[kept]))
            weights = whole[..., booklet, :] * phases
            weights /= weights.real.sum(axis=-1, keepdims=True)
            given = (turned * (1 / characteristic)[..., None, :]).compress(kept, axis=-1)
            yield Mixture(given, booklets, booklet, groups.people[own], weights)


def merged(parts: Iterable[Mixture]) -> Iterator[Mixture]:
    """Parts in which everybody answered everything become one, with all their points."""
    whole = []
    for part in parts:
        if part.booklets.all():
            whole.append(part)
        else:
            yield part
    if whole:
        p, people = (
            np.concatenate([own.p for own in whole], axis=-1),
            np.concatenate([own.people for own in whole]),
        )
        weights, row, column = np.zeros((*p.shape[:-3], len(people), p.shape[-1]), complex), 0, 0
        for own in whole:
            n_rows, n_columns = own.weights.shape[-2:]
            weights[..., row : row + n_rows, column : column + n_columns] = own.weights
            row, column = row + n_rows, column + n_columns
        yield Mixture(p, whole[0].booklets, np.zeros(len(people), np.int64), people, weights)


def _plan(
    bank: Bank, responses: Responses
) -> tuple[ScoreGroups, Floats, Ints, dict[int, tuple[Floats, Floats]]]:
    """The score groups, the values of θ, each group's own, and the frequencies at those."""
    groups = score_groups(responses)
    theta = anchor_points(bank.thresholds(), len(bank.items), bank.information)
    log_p = bank.log_probabilities(theta)
    likelihood = np.outer(groups.score, theta) + (groups.booklets @ log_p[:, 0])[groups.booklet]
    nearest = np.where((groups.people > 0) & (groups.highest > 0), likelihood.argmax(axis=1), -1)
    used, highest = np.unique(nearest[nearest >= 0]).tolist(), int(groups.highest.max())
    return groups, theta, nearest, {k: frequencies(np.exp(log_p[:, :, k]), highest) for k in used}


def anchor_points(
    thresholds: Floats, n_items: int, information: Callable[[Floats], Floats]
) -> Floats:
    """Values of θ such that every total is likely at one. `information` is by [item, point]."""
    margin = np.log(n_items) + 1
    theta = np.linspace(np.nanmin(thresholds) - margin, np.nanmax(thresholds) + margin, 200)
    pace = np.maximum(np.sqrt(information(theta).sum(axis=0)) / _STEP_IN_SDS, 1 / _STEP_IN_LOGITS)
    steps = pace.cumsum() * (theta[1] - theta[0])
    return np.interp(np.linspace(steps[0], steps[-1], int(steps[-1]) + 2), steps, theta)


def frequencies(p: Floats, highest: int) -> tuple[Floats, Floats]:
    """Those of the upper half circle, and how many each stands for.

    Totals L apart are confused, so L spans all the likely ones. It is odd since φ(π) can be 0.
    """
    category = np.arange(p.shape[1])
    sd = np.sqrt((p @ category**2 - (p @ category) ** 2).sum())
    half = min(highest + 1, int(12 * sd) + 8 * p.shape[1]) // 2
    steps = np.arange(half + 1)
    return 2 * np.pi * steps / (2 * half + 1), np.where(steps > 0, 2.0, 1.0)


def real_products(left: Numbers, right: Numbers) -> Floats:
    """The real part of left @ right', without computing the imaginary one."""
    if not np.iscomplexobj(left):
        return (left @ right.swapaxes(-1, -2)).real
    first, second = (np.ascontiguousarray(own, complex).view(float) for own in (left, right.conj()))
    return first @ second.swapaxes(-1, -2)


def pair_counts(bank: Bank, responses: Responses, vectors: Floats | None = None) -> Floats:
    """The people expected by [item, other item, category, its category], given their totals."""
    n_items, width = len(bank.items), int(bank.max_score.max()) + 1
    sets = () if vectors is None else (len(vectors),)
    counts = np.zeros((*sets, n_items, width, n_items, width))
    for part in mixtures(bank, responses, 16 * n_items, vectors):
        answered, mass, p = part.booklets.astype(float), part.mass, part.p
        if answered.all():
            rows = p.reshape(*sets, n_items * width, -1)
            counts += real_products(rows * mass, rows).reshape(counts.shape)
            continue
        # [item, other item, point]: the mass of the booklets that hold both.
        spread = np.ascontiguousarray(answered[:, :, None] * mass[..., None, :]).reshape(
            *mass.shape[:-1], -1
        )
        both = (answered.T @ spread.view(float)).view(complex).reshape(*sets, n_items, n_items, -1)
        for a in range(width):
            counts[..., a, :, :] += real_products(both * p[..., None, :, a, :], p).swapaxes(-3, -2)
    return np.where(counts > _NOBODY, counts, 0).swapaxes(-3, -2)
