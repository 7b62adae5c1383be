"""DIF in a report."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.api import dif
from irtkit.diagnostics.dif.cautions import one_slope, slopes_mislead
from irtkit.diagnostics.dif.covariate import GroupVariable, has_many_numbers
from irtkit.diagnostics.dif.result import METHODS_OF_DIF, Dif, record_of
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Plot, Statistic, View
from irtkit.diagnostics.shared.findings import named
from irtkit.diagnostics.shared.results import with_notes
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import Data
from irtkit.responses.routing import routing_sign
from irtkit.support.errors import InputError, counted, listing
from irtkit.support.faces import unwrap
from irtkit.support.notes import Finding

_ITEMS_IN_SHORT = 12
_SOURCES = {
    "cml": "Kelderman 1989",
    "mml": "Thissen et al. 1993",
    "mh": "Dorans and Holland 1993",
    "logistic": "Choi et al. 2011",
    "score": "Merkle and Zeileis 2013",
}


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
    group = given.fillna(given[known].iloc[0]).set_axis(responses.index)
    data, reading = responses.as_data()
    sample: Data | Fit = Fit(replace(source.fit, responses=responses)) if source.fit else data
    usual: dict[str, Any] = {"purify": "anchors" not in options, **context.running}
    usual |= {} if source.fit else reading
    method, notes = _suited(source, group), list(responses.notes)
    if not options.keys() & {"method", "model"}:
        for_rasch = method == "mh" or one_slope(source.items)
        if for_rasch and slopes_mislead(_in_classes(responses, group)):
            sample, method = data, "score" if method == "score" else "mml"
            own = {item.name: item.model for item in source.items.items}
            usual |= {**reading, "model": "gpcm" if one_slope(source.items) else own}
            notes.append(
                "The items' slopes differ, and so do the groups' levels. A Rasch test would take "
                "that for DIF, so this one gives each item its own slope."
            )
        usual["method"] = method
    if options.get("method", method) == "mml":
        usual["population"] = "auto"
    result = dif(sample, group, **usual | options)
    return with_notes(result, dict.fromkeys([*notes, *unwrap(result).notes]))


def _suited(source: Source, group: pd.Series) -> str:
    if has_many_numbers(group):
        return "score"
    if source.fit:
        return "mml" if source.model.estimator == "mml" else "cml"
    return "cml" if source.items.is_rasch else "mh"


def _in_classes(responses: Responses, group: pd.Series) -> Responses:
    grouped = responses.grouped_by(group)
    if not has_many_numbers(group):
        return grouped
    return GroupVariable.of_numbers(group.name, grouped, numeric=True).in_classes(grouped)


def _finding(result: Dif, context: Context) -> list[str]:
    if routing_sign(context.source.responses) and result.method != "mml":
        return []
    table, record = result.table, record_of(result)
    rows, variable = table.loc[list(record.flagged)].sort_values("p_value"), record.setup.variable
    found = []
    if len(rows):
        where = "in group " * (variable.numbers is None)
        items = [
            f"{name} (effect {effect:+.2f} {where}{group})" if np.isfinite(effect) else str(name)
            for name, effect, group in zip(rows.index, rows["effect"], rows["group"], strict=True)
        ]
        than = (
            f"than in group {result.reference}"
            if variable.numbers is None
            else f"at a higher {variable.name}"
        )
        found.append(
            f"At the same level, the groups answer differently: {listing(items, 6)}. A positive "
            f"effect means lower responses {than}."
        )
        found += [note for note in record.notes if isinstance(note, Finding)]
    if (untested := table["p_holm"].isna()).any():
        found.append(f"Not tested for DIF: {named(table.index[untested])}.")
    return found


def _described(result: Dif) -> str:
    name, method = record_of(result).setup.variable.name, METHODS_OF_DIF[result.method][0]
    anchors = (
        f", with {result.table['anchor'].sum()} items as anchors"
        if "anchor" in result.table
        else ""
    )
    how = f"{method} ({_SOURCES[result.method]}){anchors}"
    return f"differential item functioning by {name} with {how}"


def _plots(result: Dif, view: View) -> Iterator[Plot]:
    table = result.table.dropna(subset="p_value")
    differing = (
        table.loc[list(record_of(result).flagged)].sort_values("p_value").index[:_ITEMS_IN_SHORT]
    )
    yield Plot("Responses by group", "dif", list(table.index if view.full else differing))
    try:
        adjusted = len(differing) and not result.differences.empty
    except InputError:  # the summary says why
        return
    if adjusted:
        yield Plot("Expected total by group", "dif_totals")
        yield Plot("Change in the scores when the flagged items are freed", "dif_scores")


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
    flags={"purify": "purify", "method": "dif_method", "bootstrap": "dif_bootstrap"},
    described=_described,
)
