"""DIF in a report."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from irtkit.diagnostics.dif.api import Dif, dif
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Plot, Statistic, View
from irtkit.diagnostics.shared.findings import LEVEL, named
from irtkit.diagnostics.shared.results import with_notes
from irtkit.fits.fit import Fit
from irtkit.responses.routing import routing_sign
from irtkit.support.errors import InputError, counted, listing
from irtkit.support.faces import unwrap

_ITEMS_IN_SHORT = 12


def _call(context: Context, **options: Any) -> Dif:
    """People without a group count in every test but this one."""
    source, given = context.source, context.group
    if given is None:
        raise InputError("It needs each row's group. Give it with group=.")
    if not (known := given.notna().to_numpy()).any():
        raise InputError("The group is missing in every row. Check group=.")
    responses = replace(source.responses, freq=source.responses.freq * known)
    if left_out := source.responses.n - responses.n:
        note = f"Left out: {counted(left_out, 'person', 'people')} with no group."
        responses = replace(responses, notes=(*responses.notes, note))
    group = given.fillna(given[known].iloc[0]).array
    if source.fit:
        result = dif(Fit(replace(source.fit, responses=responses)), group, **options)
    else:
        data, reading = responses.as_data()
        usual: dict[str, Any] = {} if source.items.is_rasch else {"method": "mh"}
        result = dif(data, group, **reading, **(usual | options))
    return with_notes(result, dict.fromkeys([*responses.notes, *unwrap(result).notes]))


def _finding(result: Dif, context: Context) -> list[str]:
    if routing_sign(context.source.responses) and result.method != "mml":
        return []
    table = result.table
    rows = table[table["p_holm"] <= LEVEL].sort_values("p_value")
    found = []
    if len(rows):
        items = [
            f"{name} (effect {effect:+.2f} in group {group})" if np.isfinite(effect) else str(name)
            for name, effect, group in zip(rows.index, rows["effect"], rows["group"], strict=True)
        ]
        found.append(
            f"At the same level, the groups answer differently: {listing(items, 6)}. A positive "
            f"effect means lower responses than in group {result.reference}."
        )
        if rows["anchor"].any() and len(rows) > 1:
            found.append("Some of these may only mirror the DIF of others; purify=True tells.")
    elif table["p_holm"].notna().any():
        found.append("No item differs clearly between the groups.")
    if (untested := table["p_holm"].isna()).any():
        found.append(f"Not tested for DIF: {named(table.index[untested])}.")
    return found


def _plots(result: Dif, view: View) -> Iterator[Plot]:
    table = result.table.dropna(subset="p_value")
    differing = table[table["p_holm"] <= LEVEL].sort_values("p_value").index[:_ITEMS_IN_SHORT]
    yield Plot("Responses by group", "dif", list(table.index if view.full else differing))


DIAGNOSTIC = Diagnostic(
    function=dif,
    title="Differential item functioning",
    subject="groups",
    statistics=[Statistic("DIF")],
    applies=lambda context: context.group is not None,
    finding=_finding,
    plots=_plots,
    call=_call,
    needs="group",
    flags={"purify": "purify"},
)
