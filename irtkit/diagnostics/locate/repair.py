"""Make the repaired fit that `locate_misfit` hands back.

The causes fill in a `RepairRequest`. The user's own call is then made again with `dependence=`,
`testlets=`, `split=` or `population=` added, so the result is an ordinary fit, and the call can be
printed. It keeps the repairs that the fit already had, and drops no item or category.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, cast

from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.estimation.marginal.fit_mml import with_auto_population
from irtkit.fits.record import FitRecord
from irtkit.responses.derive import parts_of
from irtkit.responses.repairs import Repairs, joined_sets
from irtkit.support.errors import InputError, silenced
from irtkit.support.faces import unwrap


@dataclass
class RepairRequest:
    """The changes to the user's fit that the causes ask for, in the order of the causes."""

    # Sets of two or more items that depend on each other.
    dependent: list[tuple[Hashable, ...]] = field(default_factory=list)
    splits: list[tuple[Hashable, Covariate]] = field(default_factory=list)
    auto_population: bool = False


def repaired(fit: FitRecord, request: RepairRequest) -> tuple[FitRecord, list[str]]:
    """Return the repaired fit, or `fit` itself if nothing changes, and notes for the summary."""
    result = fit
    if request.auto_population and fit.population_misfit:
        result = with_auto_population(fit)
    notes: list[str] = []
    result = _with_repaired_items(result, request, notes)
    if result is not fit and result.call:
        notes.append(f".fit is the repaired fit: {result.call.text()}")
    return result, notes


def _with_repaired_items(fit: FitRecord, request: RepairRequest, notes: list[str]) -> FitRecord:
    """Refit with the dependence and the splits. What could not be done is appended to `notes`."""
    call = fit.call
    if call is None:
        return fit
    existing = Repairs.of(fit.responses.codings)
    new_splits = _possible_splits(request, existing, notes)
    if not (request.dependent or new_splits):
        return fit
    frame, options = call.data_and_options(fit.responses)
    split = dict(existing.split or {})
    for item, covariate in new_splits.items():
        frame[covariate.name] = covariate.values
        split[item] = covariate.name

    first_refusal = ""
    for changes, caveats in _arguments_to_try(fit, existing, request.dependent, split):
        try:
            with silenced():
                new = unwrap(call.function(frame, **options | changes))
        except InputError as error:
            first_refusal = first_refusal or str(error)
            continue
        if new.converged:
            notes += caveats
            # The call to print is the user's own with the changes, and not the one just made.
            shown = {
                name: value for name, value in changes.items() if value or name in call.options
            }
            data = new.call.data if new.call else None
            return replace(new, call=replace(call, options={**call.options, **shown}, data=data))
    notes.append(f"The repairs could not be fitted, so .fit lacks them. {first_refusal}".strip())
    return fit


def _possible_splits(
    request: RepairRequest, existing: Repairs, notes: list[str]
) -> dict[Hashable, Covariate]:
    """Return the new splits that `split=` can express, and append a note on each of the others.

    It takes one covariate for an item, with the values that it has in the user's data.
    """
    split_by = dict(existing.split or {})
    new_splits = {}
    for item, covariate in request.splits:
        if covariate.values is None:
            notes.append(f"{item} was not split: cut {covariate.name} into classes first.")
        elif item not in split_by:
            split_by[item] = covariate.name
            new_splits[item] = covariate
        elif split_by[item] != covariate.name:
            notes.append(_split_only_once(item, split_by[item], covariate.name))
    return new_splits


def _split_only_once(item: Hashable, covariate: Hashable, other: Hashable) -> str:
    return f"{item} was split only by {covariate}. For {other} too, make one column of both."


def _arguments_to_try(
    fit: FitRecord,
    existing: Repairs,
    dependent: Sequence[tuple[Hashable, ...]],
    split: Mapping[Hashable, Hashable],
) -> Iterator[tuple[dict[str, Any], list[str]]]:
    """Yield sets of arguments that make the repairs, the best first, each with notes on its limits.

    A log-linear model keeps dependent items apart, so it comes before testlets. Only conditional ML
    can fit one.
    """
    pairs = [(a, b) for a, b in existing.dependence or ()]
    pairs += [pair for items in dependent for pair in combinations(items, 2)]
    is_conditional = fit.model.estimator == "cml"
    if is_conditional:
        yield {"dependence": pairs or None, "split": dict(split) or None}, []

    old_testlets = cast(dict[Hashable, list[Hashable]], existing.testlets)
    testlets = _testlets(fit, old_testlets, pairs)
    # An item in a testlet cannot be split on its own, so the whole testlet is split.
    testlet_of = {column: name for name, columns in testlets.items() for column in columns}
    whole_split: dict[Hashable, Hashable] = {}
    caveats = []
    for item, covariate in split.items():
        first_column = old_testlets.get(item, [item])[0]
        name = testlet_of.get(first_column, item)
        if whole_split.setdefault(name, covariate) != covariate:
            caveats.append(_split_only_once(name, whole_split[name], covariate))
    changes: dict[str, Any] = {"testlets": testlets or None, "split": whole_split or None}
    if is_conditional:
        changes["dependence"] = None
    # Classes that differ in trait level need their own populations, or that passes for more DIF.
    if fit.model.estimator == "mml" and split and not fit.model.has_groups:
        yield changes | {"group": next(iter(split.values()))}, caveats
    yield changes, caveats


def _testlets(
    fit: FitRecord,
    old_testlets: Mapping[Hashable, list[Hashable]],
    pairs: Sequence[tuple[Hashable, Hashable]],
) -> dict[Hashable, list[Hashable]]:
    """Return `testlets=` for the fit's own testlets and these pairs, joined where they overlap.

    A testlet that gains no item keeps its name. A new one is named after its items, as "q1+q2".
    """
    links = [
        [column for item in pair for column in old_testlets.get(item, [item])] for pair in pairs
    ]
    order = [part.name for part in parts_of(fit.responses.coding_by_name)]
    old_names = {frozenset(columns): name for name, columns in old_testlets.items()}
    testlets = {}
    for joined in joined_sets(map(set, old_testlets.values()), links):
        columns = sorted(joined, key=order.index)
        testlets[old_names.get(frozenset(joined), "+".join(map(str, columns)))] = columns
    return testlets
