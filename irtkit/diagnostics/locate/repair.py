"""Make the repaired fit that `locate_misfit` hands back.

The causes fill in a `RepairRequest`. The user's own call is then made again with `reverse=`,
`dependence=`, `testlets=`, `split=` or `population=` added, so the result is an ordinary fit, and
the call can be printed. It keeps the repairs that the fit already had, and drops no item, category
or person.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.whole_items import whole_items_of
from irtkit.estimation.marginal.fit_mml import with_auto_population
from irtkit.fits.record import FitRecord
from irtkit.responses.derive import parts_of
from irtkit.responses.repairs import Repairs, joined_sets
from irtkit.support.arrays import Flags, Ints
from irtkit.support.errors import InputError, silenced
from irtkit.support.faces import unwrap


@dataclass
class RepairRequest:
    """The changes to the user's fit that the causes ask for, in the order of the causes."""

    # Items whose direction is to be turned round, whether or not the fit reverses them now.
    backwards: list[Hashable] = field(default_factory=list)
    # Clusters of items to add up.
    summed: list[tuple[Hashable, ...]] = field(default_factory=list)
    # Pairs of items that depend on each other.
    dependent: list[tuple[Hashable, ...]] = field(default_factory=list)
    splits: list[tuple[Hashable, Covariate]] = field(default_factory=list)
    auto_population: bool = False
    # Other model families that the data ask for. They are for `.alternative`, and not for `.fit`.
    models: list[str] = field(default_factory=list)


def repaired(fit: FitRecord, request: RepairRequest) -> tuple[FitRecord, list[str]]:
    """Return the repaired fit, or `fit` itself if nothing changes, and notes for the summary."""
    notes: list[str] = []
    result = with_reversed(fit, request.backwards) if request.backwards else fit
    if result is None:
        notes.append(
            "The model could not be fitted with the items reversed, so the result's .fit has them "
            "as they were."
        )
        result = fit
    if request.auto_population and result.population_misfit:
        result = with_auto_population(result)
    result = _with_repaired_items(result, request, notes)
    if result is not fit and result.call:
        notes.append(f".fit is the repaired fit: {result.call.text()}")
    return result, notes


def rows_losing_answers(before: FitRecord, after: FitRecord) -> Flags:
    """Mark the rows of which the second fit uses fewer answers than the first."""

    def n_answers(fit: FitRecord) -> Ints:
        n_columns = [len(item.columns) for item in whole_items_of(fit.responses)]
        return np.array(n_columns) @ (fit.responses.categories >= 0)

    return n_answers(after) < n_answers(before)


def columns_to_reverse(fit: FitRecord, backwards: Sequence[Hashable]) -> list[Hashable]:
    """Return the `reverse` argument that turns these items round, and leaves the others."""
    turned = {
        column
        for item in whole_items_of(fit.responses)
        if any(map(item.holds, backwards))
        for column in item.columns
    }
    parts = parts_of(fit.responses.coding_by_name)
    return [part.name for part in parts if part.reverse != (part.name in turned)]


def with_reversed(fit: FitRecord, backwards: Sequence[Hashable]) -> FitRecord | None:
    """Refit with these items turned round. Return None if that fails, as it does for anchors."""
    changes: dict[str, Any] = {"reverse": columns_to_reverse(fit, backwards) or None}
    if fit.call and fit.call.options.get("descending"):
        changes["descending"] = False
    return _try_refit(fit, changes)


def without_rows(fit: FitRecord, left_out: Flags) -> FitRecord | None:
    """Refit with a frequency of 0 in these rows. Return None if that fails."""
    return _try_refit(fit, {"freq": fit.responses.freq * ~left_out})


def _try_refit(fit: FitRecord, changes: Mapping[str, Any]) -> FitRecord | None:
    try:
        new = _refit(fit, changes, {})
    except InputError:
        return None
    return new if new and new.responses.names == fit.responses.names else None


def _refit(
    fit: FitRecord, changes: Mapping[str, Any], covariates: Mapping[Hashable, object]
) -> FitRecord | None:
    """Make the user's call again with these arguments, and these further columns in the data.

    Return None if the fit has no call, or if the new one does not converge.
    """
    call = fit.call
    if call is None:
        return None
    frame, options = call.data_and_options(fit.responses)
    for name, values in covariates.items():
        frame[name] = values
    with silenced():
        new: FitRecord = unwrap(call.function(frame, **{**options, **changes}))
    if not new.converged:
        return None
    # The call to print is the user's own with the changes, and not the one just made.
    shown = {name: value for name, value in changes.items() if value is not None}
    kept = {name: value for name, value in call.options.items() if name not in changes}
    data = new.call.data if new.call else None
    return replace(new, call=replace(call, options={**kept, **shown}, data=data))


def _with_repaired_items(fit: FitRecord, request: RepairRequest, notes: list[str]) -> FitRecord:
    """Refit with the sums, the dependence and the splits. Append what fails to `notes`."""
    existing = Repairs.of(fit.responses.codings)
    new_splits = _possible_splits(request, existing, notes)
    if fit.call is None or not (request.summed or request.dependent or new_splits):
        return fit
    covariates = {covariate.name: covariate.values for covariate in new_splits.values()}
    split = {**(existing.split or {}), **{item: by.name for item, by in new_splits.items()}}

    first_refusal = ""
    for changes, caveats in _arguments_to_try(fit, existing, request, split):
        try:
            new = _refit(fit, changes, covariates)
        except InputError as error:
            first_refusal = first_refusal or str(error)
            continue
        if new:
            notes += caveats
            return new
    notes.append(
        f"The repairs could not be fitted, so the result's .fit lacks them. {first_refusal}".strip()
    )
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
    return (
        f"{item} was split only by {covariate}. To split it by {other} too, combine the two "
        "covariates into one column."
    )


def _arguments_to_try(
    fit: FitRecord, existing: Repairs, request: RepairRequest, split: Mapping[Hashable, Hashable]
) -> Iterator[tuple[dict[str, Any], list[str]]]:
    """Yield sets of arguments that make the repairs, the best first, each with notes on its limits.

    A log-linear model keeps dependent items apart, so it comes before testlets for a pair. Only
    conditional ML can fit one. A pair with an item in a cluster joins that cluster's testlet.
    """
    old_testlets = cast(dict[Hashable, list[Hashable]], existing.testlets)
    pairs = [tuple(pair) for pair in [*(existing.dependence or ()), *request.dependent]]
    items = whole_items_of(fit.responses)
    clusters = [
        [column for item in items if any(map(item.holds, cluster)) for column in item.columns]
        for cluster in request.summed
    ]

    def with_sums(sums: Sequence[Sequence[Hashable]]) -> tuple[dict[str, Any], list[str]]:
        testlets = _testlets(fit, old_testlets, sums)
        whole_split, caveats = _split_of_testlets(split, old_testlets, testlets)
        return {"testlets": testlets or None, "split": whole_split or None}, caveats

    is_conditional = fit.model.estimator == "cml"
    if is_conditional:
        linked = joined_sets([], [*clusters, *pairs])
        summed = {column for cluster in clusters for column in cluster}
        summed = summed.union(*(columns for columns in linked if columns & summed))
        apart = [pair for pair in pairs if summed.isdisjoint(pair)]
        changes, caveats = with_sums([*clusters, *(pair for pair in pairs if pair not in apart)])
        yield changes | {"dependence": apart or None}, caveats

    changes, caveats = with_sums([*clusters, *pairs])
    if is_conditional:
        changes["dependence"] = None
    # Classes that differ in trait level need their own populations, or that passes for more DIF.
    if fit.model.estimator == "mml" and split and not fit.model.has_groups:
        yield changes | {"group": next(iter(split.values()))}, caveats
    yield changes, caveats


def _split_of_testlets(
    split: Mapping[Hashable, Hashable],
    old_testlets: Mapping[Hashable, list[Hashable]],
    testlets: Mapping[Hashable, list[Hashable]],
) -> tuple[dict[Hashable, Hashable], list[str]]:
    """Return `split=` and notes. An item in a testlet is split by splitting the whole testlet."""
    testlet_of = {column: name for name, columns in testlets.items() for column in columns}
    whole_split: dict[Hashable, Hashable] = {}
    caveats = []
    for item, covariate in split.items():
        first_column = old_testlets.get(item, [item])[0]
        name = testlet_of.get(first_column, item)
        if whole_split.setdefault(name, covariate) != covariate:
            caveats.append(_split_only_once(name, whole_split[name], covariate))
    return whole_split, caveats


def _testlets(
    fit: FitRecord,
    old_testlets: Mapping[Hashable, list[Hashable]],
    sums: Sequence[Sequence[Hashable]],
) -> dict[Hashable, list[Hashable]]:
    """Return `testlets=` for the fit's own testlets and these sums, joined where they overlap.

    A testlet that gains no item keeps its name. A new one is named after its items, as "q1+q2".
    """
    links = [
        [column for item in items for column in old_testlets.get(item, [item])] for items in sums
    ]
    order = [part.name for part in parts_of(fit.responses.coding_by_name)]
    old_names = {frozenset(columns): name for name, columns in old_testlets.items()}
    testlets = {}
    for joined in joined_sets(map(set, old_testlets.values()), links):
        columns = sorted(joined, key=order.index)
        testlets[old_names.get(frozenset(joined), "+".join(map(str, columns)))] = columns
    return testlets
