"""The entry of `dif` in the registry of diagnostics, through which reports and commands run it.

It chooses a method that suits the data, and supplies the finding, the plots and the words for a
methods section.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.api import dif
from irtkit.diagnostics.dif.cautions import has_common_slope, slopes_mimic_dif
from irtkit.diagnostics.dif.covariate import GroupVariable, has_many_numbers
from irtkit.diagnostics.dif.result import METHODS_OF_DIF, Dif, record_of
from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic, Plot, Statistic, View
from irtkit.diagnostics.shared.findings import short_listing
from irtkit.diagnostics.shared.results import with_notes
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source
from irtkit.models.citations import models_in_words
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import Data
from irtkit.responses.routing import routing_evidence
from irtkit.support.display import group_in_words
from irtkit.support.errors import InputError, counted, join_with_and, listing
from irtkit.support.faces import unwrap
from irtkit.support.notes import Finding

# The most flagged items that a short report plots.
_MAX_PLOTTED_ITEMS = 12
_CITATIONS = {
    "cml": "Kelderman 1989",
    "mml": "Thissen et al. 1993",
    "mh": "Dorans and Holland 1993",
    "logistic": "Choi et al. 2011",
    "score": "Merkle and Zeileis 2013",
}
_POLYTOMOUS_MH_CITATIONS = "Mantel 1963; Liu and Agresti 1996"
_FREE_SLOPES_NOTE = (
    "The items' slopes differ, and so do the groups' mean thetas. A test for Rasch items would "
    "mistake that for DIF, so this test gives each item its own slope."
)


def _call(context: Context, **options: Any) -> Dif:
    """Run `dif` with defaults that suit the data, which the user's `options` override.

    People without a group are left out here, although they count in every other test.
    """
    source = context.source
    if context.group is None:
        raise InputError("The test needs each row's group. Give it with group=.")
    has_group = context.group.notna().to_numpy()
    if not has_group.any():
        raise InputError("The group is missing in every row. Check group=.")
    responses = replace(source.responses, freq=source.responses.freq * has_group)
    n_left_out = source.responses.n - responses.n
    if n_left_out:
        note = f"Left out: {counted(n_left_out, 'person', 'people')} with no group."
        responses = replace(responses, notes=(*responses.notes, note))
    # The rows without a group now have a frequency of zero, so any group will do for them.
    group = context.group.fillna(context.group[has_group].iloc[0]).set_axis(responses.index)

    if responses.has_design and has_many_numbers(group):  # The score-based tests would not hold.
        group = _thirds_of(responses, group)

    data, data_keywords = responses.as_data()
    data_keywords |= responses.design_keywords()
    sample: Data | Fit = Fit(replace(source.fit, responses=responses)) if source.fit else data
    defaults: dict[str, Any] = {"purify": "anchors" not in options, **context.running}
    if not source.fit:
        defaults |= data_keywords
    method = _default_method(source, group)
    notes = list(responses.notes)
    if not options.keys() & {"method", "model"}:
        assumes_equal_slopes = method == "mh" or has_common_slope(source.items)
        if assumes_equal_slopes and slopes_mimic_dif(_in_classes(responses, group)):
            sample = data
            method = "score" if method == "score" else "mml"
            item_models = {item.name: item.model for item in source.items.items}
            defaults |= data_keywords
            defaults["model"] = "gpcm" if has_common_slope(source.items) else item_models
            notes.append(_FREE_SLOPES_NOTE)
        defaults["method"] = method
    if options.get("method", method) == "mml":
        defaults["population"] = "auto"
    result = dif(sample, group, **(defaults | options))
    distinct_notes = dict.fromkeys([*notes, *unwrap(result).notes])
    return with_notes(result, distinct_notes)


def _default_method(source: Source, group: pd.Series) -> str:
    """Return the method that suits the covariate and the way the items were calibrated."""
    if has_many_numbers(group):
        return "score"
    if source.fit:
        return "mml" if source.model.estimator == "mml" else "cml"
    return "cml" if source.items.is_rasch else "mh"


def _in_classes(responses: Responses, group: pd.Series) -> Responses:
    """Return the responses grouped by `group`, or by its thirds if it is a quantity."""
    grouped = responses.grouped_by(group)
    if not has_many_numbers(group):
        return grouped
    return GroupVariable.of_numbers(group.name, grouped, numeric=True).in_classes(grouped)


def _thirds_of(responses: Responses, quantity: pd.Series) -> pd.Series:
    grouping = _in_classes(responses, quantity).grouping
    assert grouping is not None
    classes = pd.Categorical.from_codes(grouping.of_row, list(grouping.labels), ordered=True)
    return pd.Series(classes, quantity.index, name=quantity.name)


def _finding(result: Dif, context: Context) -> list[str]:
    """Return the report's sentences on the items that show DIF or could not be tested."""
    # If earlier responses decided which items people got, only the marginal tests are valid.
    if routing_evidence(context.source.responses) and result.method != "mml":
        return []
    table = result.table
    record = record_of(result)
    variable = record.setup.variable
    flagged = table.loc[list(record.flagged)].sort_values("p_value")
    sentences = []
    if len(flagged):
        if variable.numbers is None:
            comparison = f"than in {group_in_words(variable.name, result.reference)}"
            places = [f"in {group_in_words(variable.name, label)}" for label in flagged["group"]]
        else:
            comparison = f"at a higher {variable.name}"
            places = list(flagged["group"])
        rows = zip(flagged.index, flagged["effect"], places, strict=True)
        items = [
            f"{name} (effect {effect:+.2f} {place})" if np.isfinite(effect) else str(name)
            for name, effect, place in rows
        ]
        sentences.append(
            f"At the same trait level, the groups answer differently: {listing(items, 6)}. A "
            f"positive effect means lower responses {comparison}."
        )
        sentences += [note for note in record.notes if isinstance(note, Finding)]
    untested = table["p_holm"].isna()
    if untested.any():
        sentences.append(f"Not tested for DIF: {short_listing(table.index[untested])}.")
    return sentences


def dif_sentences(results: Sequence[Dif]) -> str:
    """Return the sentences of a methods section on tests of DIF, by any covariates and scales."""
    covariates_by_method: dict[str, dict[str, None]] = {}
    for result in results:
        covariate = str(record_of(result).setup.variable.name)
        covariates_by_method.setdefault(_method_in_words(result), {})[covariate] = None
    sentences = [
        f"Differential item functioning (DIF) by {join_with_and(list(covariates))} was tested "
        f"with {method}."
        for method, covariates in covariates_by_method.items()
    ]
    sentences += dict.fromkeys(map(_anchors_in_words, results))
    merged = [
        str(name)
        for result in results
        for name in result.table.index[result.table["note"].str.contains("merged")]
    ]
    if merged:
        sentences.append(
            "To test DIF, categories that a group had not used were merged in "
            f"{join_with_and(list(dict.fromkeys(merged)))}."
        )
    return " ".join(sentences)


def _method_in_words(result: Dif) -> str:
    """Return the method with its source, and the model under which it tested the items."""
    record = record_of(result)
    setup = record.setup
    citation = _CITATIONS[result.method]
    if result.method == "mh" and setup.responses.max_score.max() > 1:
        citation = _POLYTOMOUS_MH_CITATIONS
    words = f"{METHODS_OF_DIF[result.method][0]} ({citation})"
    freed_slopes = _FREE_SLOPES_NOTE in record.notes
    if setup.fit and result.method != "mh":
        words += f" under the {models_in_words(setup.fit.model.groups[0].bank, freed_slopes)}"
    if setup.responses.has_design:
        words += ", corrected for the sampling design (Rao and Scott 1984)"
    if freed_slopes:
        words += ", since unequal slopes would otherwise have been taken for DIF"
    return words


def _anchors_in_words(result: Dif) -> str:
    is_anchor = result.table["anchor"]
    if record_of(result).purified:
        return "The anchor items were found by purification."
    if is_anchor.all():
        return "Each item was tested with all the others as anchors."
    return (
        f"We chose {join_with_and([str(name) for name in is_anchor.index[is_anchor]])} as anchors."
    )


def _plots(result: Dif, view: View) -> Iterator[Plot]:
    """Yield the plot of the items by group and, if any are flagged, those of the impact."""
    table = result.table.dropna(subset="p_value")
    flagged = table.loc[list(record_of(result).flagged)].sort_values("p_value")
    clearest = flagged.index[:_MAX_PLOTTED_ITEMS]
    yield Plot("Responses by group", "dif", list(table.index if view.full else clearest))
    try:
        has_impact = len(clearest) > 0 and not result.differences.empty
    except InputError:  # The impact could not be estimated, and the summary says why.
        return
    if has_impact:
        yield Plot("Expected total by group", "dif_totals")
        yield Plot(
            "Change in the scores when the flagged items get separate parameters in each group",
            "dif_scores",
        )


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
    described=lambda result: dif_sentences([result]),
)
