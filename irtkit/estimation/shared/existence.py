"""Checks that estimates can exist under any model: no constant items, and a connected design."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import Coding
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import EstimationError, listing, warn
from irtkit.support.notes import AboutData


def refuse_constant_items(responses: Responses) -> None:
    """Refuse items that nobody answered or that have only one category."""
    answered = responses.answered_by_anyone()
    problems = []
    for name, coding, is_answered in zip(responses.names, responses.codings, answered, strict=True):
        if not is_answered:
            problems.append(f"nobody answered {name!r}")
        elif len(coding.codes) < 2:
            problems.append(f"everyone who answered {name!r} gave {coding.codes[0]!r}")
    if problems:
        raise EstimationError(
            f"There is no finite estimate: {listing(problems)}. Leave such items out with items=, "
            f"or set {'it' if len(problems) == 1 else f'all {len(problems):,}'} aside with "
            "drop_constant=True."
        )


def set_aside_reason(coding: Coding, counts: Floats) -> str:
    """Return the note for an item that is left out because at most one category was used.

    `counts` holds the number of people in each of its categories.
    """
    if counts.any():
        reason = f"every response is {coding.codes[counts.argmax()]!r}"
    else:
        reason = "no responses"
    return f"set aside: {reason}"


def with_items_set_aside(
    fit: FitRecord, names: Sequence[Hashable], reasons: Mapping[Hashable, str]
) -> FitRecord:
    """Return the fit with notes on the items that were left out of it, and warn of them.

    `names` lists all items in order, fitted or not. An item was left out if its entry in `reasons`
    is not empty.
    """
    set_aside = [name for name in names if reasons.get(name)]
    if not set_aside:
        return fit
    note = AboutData(f"Items set aside, with no finite estimate: {listing(set_aside)}.")
    warn(f"{note} Their rows in .items give the reason.")
    return replace(
        fit, notes=(*fit.notes, note), item_notes={name: reasons.get(name, "") for name in names}
    )


def connected_components(answered: Flags, tie: Ints) -> Ints:
    """Label each item with the position of the first item in its connected component.

    Two items are linked if some row answered both, by answered[item, row], or if they have the same
    number in `tie`, which means that they share parameters. A connected design gives all zeros.
    """
    rows_as_bits = np.packbits(answered, axis=1)
    component = np.full(len(tie), -1)
    while (component < 0).any():
        first = int(np.argmax(component < 0))
        reached = tie == tie[first]
        n_reached = 0
        while reached.sum() > n_reached:
            n_reached = reached.sum()
            linking_rows = np.bitwise_or.reduce(rows_as_bits[reached])
            reached |= (rows_as_bits & linking_rows).any(axis=1)
            reached = np.isin(tie, tie[reached])
        component[reached] = first
    return component
