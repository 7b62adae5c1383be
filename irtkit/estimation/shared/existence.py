"""Data that leave any model without estimates."""

import numpy as np

from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Ints
from irtkit.support.errors import EstimationError, listing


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
            f"There is no finite estimate: {listing(problems)}. Leave such items out with items=."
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
