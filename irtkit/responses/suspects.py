"""Items that a model with fixed slopes would take without complaint, and get wrong."""

import numpy as np

from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags
from irtkit.support.errors import listing, warn
from irtkit.support.notes import Finding

_MOST_ROWS = 1500
# Standard errors by which a correlation must lie below zero.
_CLEARLY = 3.0
_FEWEST_TO_BE_TWINS = 10  # people outside the commonest category


def suspect_items(responses: Responses) -> list[str]:
    """Warn of reverse-keyed and of identical items, and return the notes."""
    names, notes = responses.names, []
    if len(backwards := np.flatnonzero(_run_backwards(responses))):
        named = any(responses.codings[k].reverse for k in backwards)
        notes.append(
            "Possibly reverse-keyed, because they fall as the other items rise: "
            f"{listing(names[k] for k in backwards)}. If so, name them in reverse="
            + (", or take them out of it." if named else ".")
        )
    if twins := _twins(responses):
        pairs = listing(f"{names[a]} and {names[b]}" for a, b in twins)
        notes.append(f"Identical responses, which count twice: {pairs}. Leave one out with items=.")
    for note in notes:
        warn(note)
    return [Finding(note) for note in notes]


def _run_backwards(responses: Responses) -> Flags:
    rows = slice(None, None, 1 + len(responses.freq) // _MOST_ROWS)
    x, people = responses.categories[:, rows].copy(), responses.freq[rows].copy()
    answered = x >= 0
    n = np.maximum(answered @ people, 1)
    centred = (x - (np.maximum(x, 0) @ people / n)[:, None]) * answered
    rest = (centred.sum(axis=0) - centred) * answered
    spread = (centred**2 @ people) * (rest**2 @ people)
    return (centred * rest) @ people * np.sqrt(n) < -_CLEARLY * np.sqrt(spread) - 1e-9


def _twins(responses: Responses) -> list[tuple[int, int]]:
    categories, pairs = responses.categories, []
    first_with: dict[bytes, int] = {}
    for k, row in enumerate(categories):
        other = first_with.setdefault(row[:_MOST_ROWS].tobytes(), k)
        if other != k and np.array_equal(row, categories[other]):
            people = np.bincount(row[row >= 0], responses.freq[row >= 0], 1)
            pairs += [(other, k)] * bool(people.sum() - people.max() >= _FEWEST_TO_BE_TWINS)
    return pairs
