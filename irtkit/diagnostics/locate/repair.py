"""From the causes of misfit to a fit that allows for them, and to the call that makes it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from irtkit.diagnostics.locate.causes import Cause
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.fits.gammas import gammas_of
from irtkit.fits.record import FitRecord
from irtkit.responses.derive import parts_of
from irtkit.responses.repairs import Repairs
from irtkit.support.errors import InputError, silenced
from irtkit.support.faces import unwrap


def repaired(
    fit: FitRecord, causes: Sequence[Cause], covariates: Sequence[Covariate]
) -> tuple[FitRecord, str, list[str]]:
    """The fit, its call if anything was added to it, and notes. No item or category is lost."""
    if (call := fit.call) is None:
        return fit, "", []
    by_name, pairs, notes = {own.name: own for own in covariates}, [], []
    split: dict[Hashable, Hashable] = {}
    for cause in (own for own in causes if not own.trivial):
        if cause.kind == "pair":
            pairs.append((cause.item, cause.other))
        elif cause.kind == "dif" and by_name[cause.other].values is None:
            notes.append(f"{cause.item} was not split: cut {cause.other} into classes first.")
        elif cause.kind == "dif" and split.setdefault(cause.item, cause.other) != cause.other:
            notes.append(
                f"{cause.item} was split only by {split[cause.item]}. For {cause.other} too, make "
                "one column of both."
            )
    if not (pairs or split):
        return fit, "", notes
    frame, options = call.table(fit.responses)
    for column in split.values():
        frame[column] = by_name[column].values
    old, reason = Repairs.of(fit.responses.codings), ""
    for changes in _ways(fit, old, pairs, split):
        try:
            with silenced():
                new = unwrap(call.function(frame, **options | changes))
        except InputError as error:
            reason = reason or str(error)
            continue
        if new.converged:
            shown = {name: own for name, own in changes.items() if own or name in call.options}
            call = replace(
                call, options={**call.options, **shown}, data=new.call.data if new.call else None
            )
            return replace(new, call=call), call.text(), notes
    return (
        fit,
        "",
        [*notes, f"The repairs could not be fitted, so .fit lacks them. {reason}".strip()],
    )


def _ways(
    fit: FitRecord,
    old: Repairs,
    pairs: list[tuple[Hashable, Hashable]],
    split: Mapping[Hashable, Hashable],
) -> Iterator[dict[str, Any]]:
    """The arguments to try, the best first."""
    testlets = {name: cast(list[Hashable], own) for name, own in (old.testlets or {}).items()}
    split = {**(old.split or {}), **split}
    pairs = [*((a, b) for a, b in old.dependence or ()), *pairs]
    conditional = fit.model.estimator == "cml"
    if conditional:
        yield {"dependence": pairs or None, "split": dict(split) or None}
    order = [part.name for part in parts_of(fit.responses.coding_by_name)]
    sets = [set(own) for own in testlets.values()]
    for pair in pairs:
        both = {name for item in pair for name in testlets.get(item, [item])}
        sets = [own for own in sets if not own & both] + [
            both.union(*(own for own in sets if own & both))
        ]
    names = {frozenset(own): name for name, own in testlets.items()}
    new = {
        names.get(frozenset(own), "+".join(map(str, members))): members
        for own in sets
        if (members := sorted(own, key=order.index))
    }
    holder = {item: name for name, members in new.items() for item in members}
    changes: dict[str, Any] = {
        "testlets": new or None,
        "split": {
            holder.get(testlets.get(item, [item])[0], item): column
            for item, column in split.items()
        }
        or None,
    } | ({"dependence": None} if conditional else {})
    # Classes that differ in level need their own populations, or that passes for more DIF.
    if fit.model.estimator == "mml" and split and not fit.model.has_groups:
        yield changes | {"group": next(iter(split.values()))}
    yield changes


def in_own_items(cause: Cause, fit: FitRecord, covariates: Sequence[Covariate]) -> Cause:
    """A finding on a copy is one on its item. In a dependent set it goes to the member with the
    clearest partial gamma."""
    origins = {name: own.origin for name, own in fit.responses.coding_by_name.items() if own.origin}
    sides = [cause.item, cause.other]
    if cause.kind == "item" and (summed := origins.get(cause.item)) and summed.parts[1:]:
        return replace(
            cause,
            note=f"{cause.item} misfits as a sum, so that repair is not enough. Drop an item.",
        )
    if cause.kind not in ("pair", "dif") or not origins.keys() & set(sides):
        return cause
    members = [
        [part.name for part in own.parts] if own and own.pairs else [own.name if own else name]
        for name, own in zip(sides, map(origins.get, sides), strict=True)
    ]
    item, other = members[0][0], members[1][0]
    if len(members[0]) + len(members[1]) > 2:
        table = gammas_of(fit, [(own.name, own.of_row) for own in covariates], everything=True)
        rows = table[
            table["item"].isin([*members[0], *members[1]])
            & table["other"].isin([*members[0], *members[1]])
        ]
        rows = rows[rows["item"].isin(members[0]) != rows["other"].isin(members[0])].dropna(
            subset="gamma"
        )
        if len(rows):
            item, other = rows.loc[(rows["gamma"] / rows["se"]).abs().idxmax(), ["item", "other"]]
    return replace(cause, item=item, other=other)
