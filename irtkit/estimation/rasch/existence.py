"""Refusing data that leave a Rasch model without finite estimates, with the items to blame."""

from collections.abc import Callable

import numpy as np

from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.shared.existence import connected_parts
from irtkit.estimation.shared.newton import Maximum, NoMaximum, Terms, maximise
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import ConvergenceWarning, EstimationError, listing, warn

_INFORMATIVE = "people with neither the lowest nor the highest possible score"


def find_maximum(
    evaluate: Callable[[Floats], Terms],
    responses: Responses,
    design: RaschDesign,
    basis: Floats,
    counts: Floats,
    booklets: Flags,
    head_start: Callable[[Floats], Floats | None] = lambda _: None,
) -> Maximum:
    """Maximise over intercepts = basis @ x, or say why that cannot be done.

    `counts` [item, category] and `booklets` are those of the informative people alone.
    """
    if len(booklets) == 0:
        raise EstimationError(
            f"The items {listing(responses.names)} cannot be compared: only {_INFORMATIVE} on "
            "two or more items say anything about them, and there are none. Add people or items."
        )
    refuse_disconnected(responses, design, booklets)
    _refuse_empty_categories(responses, design, counts)
    start = design.start(counts) if (near := head_start(basis)) is None else near
    try:
        maximum = maximise(lambda x: evaluate(basis @ x).along(basis), start)
    except NoMaximum as drift:
        raise _explain(responses, design, basis @ drift.direction) from None
    if not maximum.converged:
        warn(
            "The estimates did not converge and should not be used. See .history, and look for "
            "categories that very few people chose.",
            ConvergenceWarning,
        )
    return maximum


def refuse_disconnected(responses: Responses, design: RaschDesign, booklets: Flags) -> None:
    if booklets.all(axis=1).any():
        return
    part = connected_parts(booklets.T, design.tie)
    if part.any():
        sets = [
            f"{{{listing((responses.names[k] for k in np.flatnonzero(part == label)), 8)}}}"
            for label in np.unique(part)
        ]
        raise EstimationError(
            f"The design is disconnected: the items fall into the sets {listing(sets, 6)}, and "
            f"none of the {_INFORMATIVE} answered items of two sets. Fit each set alone with "
            "items=, or add people who link them."
        )


def _refuse_empty_categories(responses: Responses, design: RaschDesign, counts: Floats) -> None:
    sharing = design.block if design.model == "rsm" else design.tie
    if counts[:, 0].all() and counts[design.above_zero].all():
        return
    pooled = np.zeros((sharing.max() + 1, counts.shape[1]))
    np.add.at(pooled, sharing, counts)
    empty = [
        f"{coding.codes[h]!r} of {name}"
        for name, coding, n in zip(responses.names, responses.codings, pooled[sharing], strict=True)
        for h in np.flatnonzero(n[: len(coding.codes)] == 0)
    ]
    if empty:
        raise EstimationError(
            f"There is no finite estimate: none of the {_INFORMATIVE} gave the response "
            f"{listing(empty)}. Merge such a response with its neighbour by recode=, or leave the "
            "item out with items=. If it has no other, drop_constant=True does that."
        )


def _explain(responses: Responses, design: RaschDesign, direction: Floats) -> EstimationError:
    """Name the items whose thresholds move away from the majority's."""
    moves = np.diff(np.nan_to_num(design.table(direction), neginf=0), prepend=0)[design.above_zero]
    moves = np.abs(moves - np.sort(moves)[len(moves) // 2])
    drifting = np.unique(design.item[moves > 0.01 * moves.max()])
    return EstimationError(
        f"There is no finite estimate for {listing(responses.names[k] for k in drifting)}: "
        "nobody's responses contradict an infinite distance between their thresholds and the "
        "others, as in a perfect Guttman scale. Leave such items out with items=, merge rare "
        "categories with their neighbours, or add people."
    )
