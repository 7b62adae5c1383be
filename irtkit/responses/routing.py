"""Whether people's earlier answers decided which items they were given.

If only their level did, as with booklets for different ages, one more point on some items changes
the odds of getting another by a modest factor. A routing rule changes them by far more.
"""

import numpy as np

from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Categories, Floats
from irtkit.support.errors import listing

# The most that a difference in level explains, and how surely the data must exceed it.
_LOG_ODDS, _DEVIANCE = 2.5, 14.0
# Steep items can exceed it too, so a rule on a single item must hold with hardly an exception.
_EXCEPTIONS = 0.02
_MOST_ROWS, _MOST_ITEMS = 20_000, 120
_MOSTLY = 0.7
_POWER_STEPS, _RELATED = 8, 0.1


def routing_sign(responses: Responses) -> str:
    """The sign of routing in words, or "" if there is none."""
    if routing_sign not in responses.memo:
        responses.memo[routing_sign] = _sign(responses)
    return responses.memo[routing_sign]


def _sign(responses: Responses) -> str:
    if responses.categories.min(initial=0) >= 0:
        return ""
    rows = np.flatnonzero((responses.categories.max(axis=0) >= 0) & (responses.freq > 0))
    # A fixed shuffle, since every so many rows could follow the rotation of the booklets.
    rows = (
        rows
        if len(rows) <= _MOST_ROWS
        else np.random.default_rng(0).choice(rows, _MOST_ROWS, False)
    )
    everything, people = responses.categories.take(rows, axis=1), responses.freq[rows]
    if (everything >= 0).all():
        return ""
    items = np.sort(np.argsort(-(everything >= 0).sum(axis=1), kind="stable")[:_MOST_ITEMS])
    x, names = everything[items], [responses.names[i] for i in items]
    if found := _by_sum(x, people) or _by_single_item(x, people):
        target, deciding = found
        words = listing((names[i] for i in deciding), 6)
        return f"the answers to {words} decide who gets {names[target]}"
    return "the items that people get follow their answers" * _is_adaptive(everything, people)


def _by_single_item(x: Categories, people: Floats) -> tuple[int, list[int]] | None:
    given = np.vstack([(x >= 0) * people, people], dtype=float).T
    has = np.array([(x == k) @ given for k in range(x.max() + 1)])
    counts = np.array([has[:, :, :-1], has[:, :, -1:] - has[:, :, :-1]])
    evidence = _excess(counts, _EXCEPTIONS).max(axis=0, initial=0)
    item, target = np.unravel_index(evidence.argmax(), evidence.shape)
    return (int(target), [int(item)]) if evidence.max() > _DEVIANCE else None


def _by_sum(x: Categories, people: Floats) -> tuple[int, list[int]] | None:
    """A target's routing test is what its takers all had, and what others had too."""
    answered = x >= 0
    roots = answered * np.sqrt(people)
    both = roots @ roots.T
    takers = np.maximum(both.diagonal(), 1e-9)
    left_out = 1 - takers / people.sum()
    before = (both > _MOSTLY * takers[:, None]) & (1 - both / takers > left_out[:, None] / 2)
    targets = np.flatnonzero((before.sum(axis=1) > 1) & (left_out > 0.01)).tolist()
    # A gap takes away more than all the answers can add.
    points = np.where(answered, x, np.float32(-(2**16)))
    for target, sums in zip(targets, before[targets].astype(np.float32) @ points, strict=True):
        rows, deciding = np.flatnonzero(sums >= 0), np.flatnonzero(before[target])
        score, has = sums[rows].astype(np.int64), answered[target, rows]
        counts = np.array([np.bincount(score, people[rows] * own) for own in (has, ~has)])
        if _excess(counts.astype(float), 1).max(initial=0) > _DEVIANCE:
            return target, deciding.tolist()
    return None


def _excess(counts: Floats, exceptions: float) -> Floats:
    """From people by [given or not, score, ...]: at each step of the score, the deviance by which
    the odds ratio exceeds the bound."""
    lower, upper = counts[:, :-1], counts[:, 1:]
    rising = upper[0] * lower[1] > upper[1] * lower[0]
    # a and d are the cells that a rule fills.
    a, b, c, d = np.where(rising, [*upper, *lower], [*upper[::-1], *lower[::-1]])
    odds = np.exp(_LOG_ODDS)
    beyond = (a * d > odds * b * c) & ((b <= exceptions * (a + b)) | (c <= exceptions * (c + d)))
    # This many people must move to b and c for the bound to hold.
    linear, constant = a + d + odds * (b + c), np.maximum(a * d - odds * b * c, 0)
    moved = 2 * constant / np.maximum(linear + np.sqrt(linear**2 + 4 * (odds - 1) * constant), 1e-9)
    seen = np.array([a, b, c, d])
    fitted = np.array([a - moved, b + moved, c + moved, d - moved])
    ratios = np.where(seen > 1e-9, seen, 1) / np.where(seen > 1e-9, fitted, 1)
    return 2 * beyond * (seen * np.log(ratios)).sum(axis=0)


def _is_adaptive(x: Categories, people: Floats) -> bool:
    """If the items that a person got reflect the answers, then among people who got similar items
    the totals vary less than chance alone would make them."""
    answered = x >= 0
    if answered.mean() > _MOSTLY:
        return False
    sums, squares = np.zeros((2, len(people)))
    for row, given in zip(x, answered, strict=True):
        sums += (residual := given * (row - (given * row) @ people / max(given @ people, 1)))
        squares += residual**2
    # Where each person's items lie in the bank: the first component of who got what.
    design, place = answered.astype(np.float32), sums
    for _ in range(_POWER_STEPS):
        place = (
            design @ (people * (place - people @ place / people.sum())).astype(np.float32)
        ) @ design
        place = place - people @ place / people.sum()
        place /= max(np.sqrt(people @ place**2), 1e-30)
    explained = place * (people @ (place * sums))
    products = (sums - explained) ** 2 - squares
    related = people @ explained**2 > _RELATED * people @ sums**2
    return bool(related and people @ products < -np.sqrt(_DEVIANCE * people @ products**2))
