"""Warning of items that seem reverse-keyed, or that are copies of another item.

A model with free slopes shows these mistakes in its estimates. A model with fixed slopes would fit
them without complaint and get them wrong, so the data are checked directly.
"""

import numpy as np

from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags
from irtkit.support.errors import listing, warn
from irtkit.support.notes import Finding

# The checks look at no more rows than this, except to confirm that two items are identical.
_MAX_ROWS = 1500
# Standard errors by which a correlation must lie below zero.
_CRITICAL_Z = 3.0
# Items that hardly vary can be identical by chance. This many people must be outside the commonest
# category.
_MIN_VARYING_PEOPLE = 10


def suspect_items(responses: Responses) -> list[str]:
    """Warn of reverse-keyed and of identical items, and return the notes."""
    names = responses.names
    notes = []
    reversed_items = np.flatnonzero(_seem_reversed(responses))
    if len(reversed_items):
        already_reversed = any(responses.codings[k].reverse for k in reversed_items)
        notes.append(
            "Possibly reverse-keyed, because they fall as the other items rise: "
            f"{listing(names[k] for k in reversed_items)}. If so, name them in reverse="
            + (", or take them out of it." if already_reversed else ".")
        )
    identical = _identical_pairs(responses)
    if identical:
        pairs = listing(f"{names[a]} and {names[b]}" for a, b in identical)
        notes.append(f"Identical responses, which count twice: {pairs}. Leave one out with items=.")
    for note in notes:
        warn(note)
    return [Finding(note) for note in notes]


def _seem_reversed(responses: Responses) -> Flags:
    """Return, for each item, whether its correlation r with the rest score is clearly negative.

    The test is r √n < −_CRITICAL_Z, on evenly spaced rows. The rest score adds up the other items'
    deviations from their means, so a missing response counts as an average one.
    """
    rows = slice(None, None, 1 + len(responses.freq) // _MAX_ROWS)
    x = responses.categories[:, rows].copy()
    people = responses.freq[rows].copy()
    answered = x >= 0
    n = np.maximum(answered @ people, 1)
    means = np.maximum(x, 0) @ people / n
    centred = (x - means[:, None]) * answered
    rest = (centred.sum(axis=0) - centred) * answered
    # r = cross_product / norm, and multiplying the test by `norm` avoids a division by zero.
    cross_product = (centred * rest) @ people
    norm = np.sqrt((centred**2 @ people) * (rest**2 @ people))
    return cross_product * np.sqrt(n) < -_CRITICAL_Z * norm - 1e-9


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
