"""What the second stage of a repair asks of `locate/repair.py`, and how its steps are worded.

That stage allows for the population, the dependent items and the DIF; see `repairing.py`.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import cast

import pandas as pd

from irtkit.diagnostics.locate.cause import Cause
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.kinds.dimension import Dimension
from irtkit.diagnostics.locate.repair import RepairRequest
from irtkit.diagnostics.locate.state import MIN_ITEMS
from irtkit.diagnostics.locate.whole_items import whole_items_of
from irtkit.diagnostics.verdict.steps import Remedy
from irtkit.fits.record import FitRecord
from irtkit.responses.repairs import Repairs
from irtkit.support.errors import join_with_and, listing

_ALLOWED_FOR = {
    "model": Remedy.CHANGE_POPULATION,
    "pairs": Remedy.ALLOW_FOR_DEPENDENCE,
    "groups": Remedy.ALLOW_FOR_DIF,
}


def request_of(causes: Sequence[Cause]) -> RepairRequest:
    """Return the repairs for these causes. Traits that stay in one scale become testlets."""
    request = RepairRequest()
    for cause in causes:
        cause.request_repair(request)
        if isinstance(cause, Dimension):
            request.summed += [cause.items, cause.nearest]
    return request


def listed(items: Sequence[Hashable]) -> str:
    return join_with_and([str(item) for item in items])


def in_order_of_repair(causes: Sequence[Cause]) -> Iterator[tuple[Remedy, list[Cause]]]:
    """Yield the causes that each step allows for: all the dimensions, and then one at a time."""
    dimensions = [cause for cause in causes if cause.subject == "dimensions"]
    if dimensions:
        yield Remedy.ALLOW_FOR_DEPENDENCE, dimensions
    for subject, remedy in _ALLOWED_FOR.items():
        for cause in causes:
            # Some have no repair, such as a cluster that overlaps others.
            has_repair = request_of([cause]) != RepairRequest()
            if cause.subject == subject and cause.needs_repair and has_repair:
                yield remedy, [cause]


def repairs_of(fit: FitRecord) -> tuple[object, ...]:
    """Return what tells a fit from the same fit with one more cause allowed for."""
    return Repairs.of(fit.responses.codings).as_arguments(), fit.facts.get("Population")


def has_estimable_slopes(fit: FitRecord) -> bool:
    """Two testlets tell only the product of their slopes, so free slopes need three items."""
    has_enough_items = len(set(whole_items_of(fit.responses))) >= MIN_ITEMS
    return has_enough_items or fit.model.groups[0].bank.is_rasch


def in_classes(covariate: Covariate) -> Covariate:
    """Return a covariate whose values are its classes, even if the user gave it as a quantity."""
    if covariate.values is not None:
        return covariate
    classes = pd.Categorical.from_codes(covariate.of_row, list(covariate.labels))
    return replace(covariate, values=classes)


def words_for(
    remedy: Remedy, cause: Cause, sets: Sequence[Sequence[Hashable]], fit: FitRecord
) -> str:
    """Return `Step.change` for a cause that this fit allows for. `sets` are its dependent items."""
    if remedy is Remedy.CHANGE_POPULATION:
        return f"took the distribution of theta as {fit.facts.get('Population', 'not normal')}"
    if remedy is Remedy.ALLOW_FOR_DIF:
        return f"split {cause.items[0]} by {cause.other}"
    interacting = set(map(frozenset, Repairs.of(fit.responses.codings).dependence or ()))
    if interacting.issuperset(map(frozenset, sets)):
        return f"allowed for the dependence {join_with_and([f'of {a} with {b}' for a, b in sets])}"
    testlets = (Repairs.of(fit.responses.codings).testlets or {}).values()
    if len(sets) == 1:
        # The items may have joined an earlier testlet.
        joined = [each for each in cast(Iterable[list[Hashable]], testlets) if sets[0][0] in each]
        return f"added up {listed(joined[0] if joined else sets[0])} in a testlet"
    return f"made testlets of {join_with_and([f'({listing(each, 30)})' for each in sets])}"
