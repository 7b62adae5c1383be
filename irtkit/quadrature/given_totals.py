"""Rasch responses given their total, as a mixture of independent responses.

A Fourier sum picks out the total t. With L frequencies ω and any real θ,

    P(x | t) ∝ Σ_ω exp(−iωt) Π_i φ_i(ω) Π_i P_i(x_i | θ + iω),

where φ_i is item i's characteristic function at θ. So every formula for an integral over a
population also gives the moments given the totals, on complex points with complex weights. Each
score takes a θ at which it is likely, which keeps the terms of the sum from cancelling.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from irtkit.models.bank import Bank
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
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
        mass = np.zeros((len(self.booklets), self.weights.shape[1]), complex)
        np.add.at(mass, self.booklet, self.people[:, None] * self.weights)
        return mass


def mixtures(bank: Bank, responses: Responses, cells_per_booklet: int) -> Iterator[Mixture]:
    """All the people, a part at a time."""
    groups, theta = score_groups(responses), _anchor_points(bank)
    log_p, category = bank.log_probabilities(theta), np.arange(bank.top.max() + 1)
    likelihood = np.outer(groups.score, theta) + (groups.booklets @ log_p[:, 0])[groups.booklet]
    nearest = np.where((groups.people > 0) & (groups.highest > 0), likelihood.argmax(axis=1), -1)
    for k in np.unique(nearest[nearest >= 0]):
        real = np.exp(log_p[:, :, k])
        omega, halves = _frequencies(real, int(groups.highest.max()))
        turned = real[:, :, None] * np.exp(1j * np.outer(category, omega))
        characteristic = turned.sum(axis=1)
        for run in split(
            len(everyone := np.flatnonzero(nearest == k)), _CELLS_PER_CHUNK // cells_per_booklet
        ):
            own = everyone[run]
            used, booklet = np.unique(groups.booklet[own], return_inverse=True)
            booklets = groups.booklets[used]
            logs = booklets @ np.log(characteristic)
            # A moment divides by the φ of at most four items.
            largest = logs.real.max(axis=0) - 4 * np.log(np.abs(characteristic)).min(axis=0)
            kept = largest > np.log(_NEGLIGIBLE)
            weights = (halves * np.exp(logs[booklet] - 1j * np.outer(groups.score[own], omega)))[
                :, kept
            ]
            weights /= weights.real.sum(axis=1, keepdims=True)
            p = (turned / characteristic[:, None])[:, :, kept]
            yield Mixture(p, booklets, booklet, groups.people[own], weights)


def _anchor_points(bank: Bank) -> Floats:
    thresholds, margin = bank.thresholds(), np.log(len(bank.items)) + 1
    theta = np.linspace(np.nanmin(thresholds) - margin, np.nanmax(thresholds) + margin, 200)
    pace = np.maximum(
        np.sqrt(bank.information(theta).sum(axis=0)) / _STEP_IN_SDS, 1 / _STEP_IN_LOGITS
    )
    steps = pace.cumsum() * (theta[1] - theta[0])
    return np.interp(np.linspace(steps[0], steps[-1], int(steps[-1]) + 2), steps, theta)


def _frequencies(p: Floats, highest: int) -> tuple[Floats, Floats]:
    """Those of the upper half circle, and how many each stands for.

    Totals L apart are confused, so L spans all the likely ones. It is odd since φ(π) can be 0.
    """
    category = np.arange(p.shape[1])
    sd = np.sqrt((p @ category**2 - (p @ category) ** 2).sum())
    half = min(highest + 1, int(12 * sd) + 8 * p.shape[1]) // 2
    steps = np.arange(half + 1)
    return 2 * np.pi * steps / (2 * half + 1), np.where(steps > 0, 2.0, 1.0)


def pair_counts(bank: Bank, responses: Responses) -> Floats:
    """The people expected by [item, other item, category, its category], given their totals."""
    n_items, width = len(bank.items), int(bank.top.max()) + 1
    counts = np.zeros((n_items, n_items, width, width))
    for part in mixtures(bank, responses, 16 * n_items):
        answered, mass = part.booklets.astype(float), part.mass
        # [item, other item, point]: the mass of the booklets that hold both.
        spread = (answered[:, :, None] * mass[:, None]).reshape(len(mass), -1)
        both = (answered.T @ spread.view(float)).view(complex).reshape(n_items, n_items, -1)
        for a in range(width):
            counts[:, :, a] += (
                (both * part.p[:, None, a]).transpose(1, 0, 2) @ part.p.transpose(0, 2, 1)
            ).real.transpose(1, 0, 2)
    return np.where(counts > _NOBODY, counts, 0)
