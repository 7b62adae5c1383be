"""Maximising a Rasch likelihood, or explaining why it has no finite maximum.

A disconnected design and an empty category are recognised from the data. Any other cause, such as
a perfect Guttman scale, shows when Newton's method diverges, and the direction in which it does so
tells which items to name. A booklet is a set of items that some people answered.
"""

from collections.abc import Callable

import numpy as np

from irtkit.estimation.rasch.design import RaschDesign, pooled_counts
from irtkit.estimation.shared.existence import connected_components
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
    better_start: Callable[[Floats], Floats | None] = lambda _: None,
) -> Maximum:
    """Maximise the log-likelihood over x, where intercepts = basis @ x, or raise the reason.

    `evaluate` takes intercepts. counts[item, category] and booklets[booklet, item] cover only the
    people who enter the likelihood. `better_start` takes the basis, and may return a start for x.
    """
    if len(booklets) == 0:
        raise EstimationError(
            f"The items {listing(responses.names)} cannot be compared. Only {_INFORMATIVE} on two "
            "or more items carry information about them, and the data have no such people. Add "
            "people or items."
        )
    refuse_disconnected(responses, design, booklets)
    _refuse_empty_categories(responses, design, counts)
    start = better_start(basis)
    if start is None:
        start = design.start(counts)
    try:
        maximum = maximise(lambda x: evaluate(basis @ x).along(basis), start)
    except NoMaximum as divergence:
        raise _divergence_error(responses, design, basis @ divergence.direction) from None
    if not maximum.converged:
        warn(
            "The estimates did not converge and should not be used. See .history, and look for "
            "categories that very few people chose.",
            ConvergenceWarning,
        )
    return maximum


def refuse_disconnected(responses: Responses, design: RaschDesign, booklets: Flags) -> None:
    """Refuse a design whose items fall into sets that no booklet or shared parameter links."""
    if booklets.all(axis=1).any():
        return
    component = connected_components(booklets.T, design.tie)
    if component.any():
        sets = []
        for label in np.unique(component):
            names = [responses.names[k] for k in np.flatnonzero(component == label)]
            sets.append(f"{{{listing(names, 8)}}}")
        raise EstimationError(
            f"The design is disconnected: the items fall into the sets {listing(sets, 6)}, and "
            f"none of the {_INFORMATIVE} answered items of two sets. Fit each set alone with "
            "items=, or add people who link them."
        )


def _refuse_empty_categories(responses: Responses, design: RaschDesign, counts: Floats) -> None:
    """Refuse a category that is empty in its item and in all items that share its threshold."""
    if counts[:, 0].all() and counts[design.above_zero].all():
        return
    pooled = pooled_counts(counts, design.category_sharing)
    empty = []
    for name, coding, people in zip(responses.names, responses.codings, pooled, strict=True):
        for h in np.flatnonzero(people[: len(coding.codes)] == 0):
            empty.append(f"{coding.codes[h]!r} of {name}")
    if empty:
        raise EstimationError(
            f"There is no finite estimate: none of the {_INFORMATIVE} gave the response "
            f"{listing(empty)}. Merge such a response with its neighbour by recode=, or leave the "
            "item out with items=. If the item has only one other response, drop_constant=True "
            "leaves it out for you."
        )


def _divergence_error(
    responses: Responses, design: RaschDesign, direction: Floats
) -> EstimationError:
    """Return an error that names the items whose thresholds move away from the median threshold.

    `direction` is the one in which the intercepts diverge.
    """
    table = np.nan_to_num(design.eta_table(direction), neginf=0)
    moves = np.diff(table, prepend=0)[
        design.above_zero
    ]  # of the thresholds, with the sign reversed
    median_move = np.sort(moves)[len(moves) // 2]
    distances = np.abs(moves - median_move)
    diverging = np.unique(design.item[distances > 0.01 * distances.max()])
    return EstimationError(
        f"There is no finite estimate for {listing(responses.names[k] for k in diverging)}: the "
        "likelihood keeps rising as their thresholds move away from those of the other items, as "
        "in a perfect Guttman scale. Leave such items out with items=, merge rare categories with "
        "their neighbours, or add people."
    )
