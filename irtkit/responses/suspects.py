"""Warning of items that seem reverse-keyed, or that are copies of another item.

A model with free slopes shows these mistakes in its estimates. A model with fixed slopes would fit
them without complaint and get them wrong, so the data are checked directly.
"""

from collections.abc import Collection, Hashable
from statistics import NormalDist

import numpy as np

from irtkit.responses.derive import parts_of
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import listing, warn
from irtkit.support.notes import POSSIBLY_REVERSED, Finding

# The checks look at no more rows than this, except to confirm that two items are identical.
_MAX_ROWS = 1500
# Standard errors by which a correlation must lie below zero.
_CRITICAL_Z = 3.0
_ALPHA = 0.05
# Items that hardly vary can be identical by chance. This many people must be outside the commonest
# category.
_MIN_VARYING_PEOPLE = 10


def suspect_items(responses: Responses, anchors: Collection[Hashable] = ()) -> list[str]:
    """Warn of reverse-keyed and of identical items, and return the notes.

    `anchors` are items with known parameters, which set the direction of the scale.
    """
    names = responses.names
    notes = []
    is_anchor = np.array([name in anchors for name in names])
    reversed_items = np.flatnonzero(_seem_reversed(responses, is_anchor))
    if len(reversed_items):
        # reverse= takes the user's columns, and not the sums or copies that a repair made of them.
        columns = parts_of({names[k]: responses.codings[k] for k in reversed_items})
        already_reversed = any(column.reverse for column in columns)
        note = (
            f"{POSSIBLY_REVERSED}, because they correlate negatively with the other items: "
            f"{listing((column.name for column in columns), len(columns))}. If so, name them in "
            "reverse="
        ) + (", or take them out of it." if already_reversed else ".")
        if len(reversed_items) > len(names) / 3 and not anchors:
            note += " If it is the other items that are worded in reverse, name those instead."
        notes.append(note)
    identical = _identical_pairs(responses)
    if identical:
        pairs = listing(f"{names[a]} and {names[b]}" for a, b in identical)
        notes.append(f"Identical responses, which count twice: {pairs}. Leave one out with items=.")
    for note in notes:
        warn(note)
    return [Finding(note) for note in notes]


def _seem_reversed(responses: Responses, is_anchor: Flags) -> Flags:
    """Return, for each item, whether it clearly runs against the majority of the items.

    In a scale with as many reversed items as others, every item correlates negatively with the sum
    of the rest. So the items are first turned to agree: the one with the most negative item-rest
    correlation is reversed, until none is negative. That divides them into two sides. The side with
    fewer anchors, or else with fewer items, is the reversed one, and of its items those are named
    whose item-rest correlation r now has r √n > _CRITICAL_Z.
    """
    rows = slice(None, None, 1 + len(responses.freq) // _MAX_ROWS)
    x = responses.categories[:, rows].copy()
    people = responses.freq[rows].copy()
    answered = x >= 0
    means = np.maximum(x, 0) @ people / np.maximum(answered @ people, 1)
    deviations = (x - means[:, None]) * answered

    z = z_as_given = _item_rest_z(deviations, answered, people)
    turned = np.zeros(len(x), bool)
    # Each turn raises the variance of the total score, so the loop ends.
    while z.min() < -1e-6:
        item = z.argmin()
        deviations[item] *= -1
        turned[item] = not turned[item]
        z = _item_rest_z(deviations, answered, people)
    # Turning makes even unrelated items agree a little, with a median z of about 1.5.
    # Among very many items some pass any fixed limit by chance, so the limit grows with them.
    critical_z = max(_CRITICAL_Z, NormalDist().inv_cdf(1 - _ALPHA / len(x)))
    if not turned.any() or (z_as_given.min() > -critical_z and np.median(z) < _CRITICAL_Z):
        return np.zeros(len(x), bool)
    sides = [turned & (z > critical_z), ~turned & (z > critical_z)]
    return min(sides, key=lambda side: ((side & is_anchor).sum(), side.sum(), side[0]))


def _item_rest_z(deviations: Floats, answered: Flags, people: Floats) -> Floats:
    """Return r √n for each item's correlation r with the rest score.

    The rest score adds up the other items' `deviations` [item, row] from their means, so a missing
    response counts as an average one.
    """
    rest = (deviations.sum(axis=0) - deviations) * answered
    cross_product = (deviations * rest) @ people
    norm = np.sqrt((deviations**2 @ people) * (rest**2 @ people))
    # A constant item or rest score has no correlation, and gets 0.
    return cross_product * np.sqrt(answered @ people) / np.where(norm > 1e-6, norm, np.inf)


def _identical_pairs(responses: Responses) -> list[tuple[int, int]]:
    """Return the pairs (earlier item, later item) that have the same response in every row.

    An item is compared in full only with the first item that agrees with it in the first rows.
    """
    categories = responses.categories
    pairs = []
    first_item_starting_with: dict[bytes, int] = {}
    for item, x in enumerate(categories):
        earlier = first_item_starting_with.setdefault(x[:_MAX_ROWS].tobytes(), item)
        if earlier != item and np.array_equal(x, categories[earlier]):
            counts = np.bincount(x[x >= 0], responses.freq[x >= 0], minlength=1)
            if counts.sum() - counts.max() >= _MIN_VARYING_PEOPLE:
                pairs.append((earlier, item))
    return pairs
