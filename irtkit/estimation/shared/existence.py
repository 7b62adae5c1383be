"""Data that leave any model without estimates."""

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
    problems = [
        f"everyone who answered {name!r} gave {coding.codes[0]!r}"
        if given
        else f"nobody answered {name!r}"
        for name, coding, given in zip(responses.names, responses.codings, answered, strict=True)
        if len(coding.codes) < 2 or not given
    ]
    if problems:
        raise EstimationError(
            f"There is no finite estimate: {listing(problems)}. Leave such items out with items=, "
            f"or set {'it' if len(problems) == 1 else f'all {len(problems):,}'} aside with "
            "drop_constant=True."
        )


def set_aside_reason(coding: Coding, counts: Floats) -> str:
    """For an item with at most one response, from its people by category."""
    found = (
        f"every response is {coding.codes[counts.argmax()]!r}" if counts.any() else "no responses"
    )
    return f"set aside: {found}"


def with_items_set_aside(
    fit: FitRecord, names: Sequence[Hashable], reasons: Mapping[Hashable, str]
) -> FitRecord:
    """`names` are all the items, in order."""
    if not (aside := [name for name in names if reasons.get(name)]):
        return fit
    note = AboutData(f"Items set aside, with no finite estimate: {listing(aside)}.")
    warn(f"{note} Their rows in .items give the reason.")
    return replace(
        fit, notes=(*fit.notes, note), item_notes={name: reasons.get(name, "") for name in names}
    )


def connected_parts(answered: Flags, tie: Ints) -> Ints:
    """Label each item with the first item that it is linked to, from answered[item, row]."""
    bits, part = np.packbits(answered, axis=1), np.full(len(tie), -1)
    while (part < 0).any():
        first = int(np.argmax(part < 0))
        reached, size = tie == tie[first], 0
        while reached.sum() > size:
            size = reached.sum()
            reached |= (bits & np.bitwise_or.reduce(bits[reached])).any(axis=1)
            reached = np.isin(tie, tie[reached])
        part[reached] = first
    return part
