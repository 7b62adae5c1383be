"""A few plain sentences on what needs attention.

Every finding uses a p-value that allows for the number of items or pairs. Asymptotic p-values that
are known to be too small never make a finding.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from irtkit._display import format_p
from irtkit._errors import counted, listing
from irtkit.reporting.analysis import Analysis

LEVEL = 0.05
# Each test of items with its adjusted asymptotic p, if that can be trusted.
_ITEM_TESTS = {
    "sum_score_fit": "p_X2_holm",
    "pseudocount_fit": "p_X2_holm",
    "conditional_fit": "p_holm",
    "grouped_fit": None,
    "residual_fit": None,
}
_GLOBAL_FINDINGS = {
    "model_fit": "The model as a whole does not fit",
    "martin_lof": "The subscales do not measure one and the same thing",
    "andersen_lr": "The items do not work alike at low and high total scores",
}


def misfitting_items(analysis: Analysis) -> dict[str, list[Hashable]]:
    """By test that can tell: the items that misfit, the clearest first."""
    found = {}
    for name, asymptotic in _ITEM_TESTS.items():
        if (result := analysis.results.get(name)) is None:
            continue
        table = getattr(result, result._TABLE)
        if column := _adjusted_p(analysis, table, asymptotic):
            found[name] = list(
                table[table[column] <= LEVEL].sort_values(column, kind="stable").index
            )
    return found


def sentences(analysis: Analysis) -> list[str]:
    """The findings, the gravest first."""
    titles, found = dict(analysis.in_order()), _about_the_fit(analysis)
    found += [text for name in _GLOBAL_FINDINGS if (text := _about_the_model(analysis, name))]
    by_test = misfitting_items(analysis)
    found += [
        _about_items(analysis, name, items, titles[name])
        for name, items in by_test.items()
        if items
    ]
    if by_test and not any(by_test.values()):
        found.append("No item misfits clearly, once the number of items is allowed for.")
    if unread := [name for name in _ITEM_TESTS if name in analysis.results and name not in by_test]:
        which = "; ".join(titles[name] for name in unread)
        found.append(f"No p-value that can be trusted, so read the table: {which}.")
    for name, describe in (
        ("local_dependence", _about_pairs),
        ("dif", _about_groups),
        ("threshold_order", _about_thresholds),
        ("person_fit", _about_people),
    ):
        if name in analysis.results:
            found += describe(analysis, analysis.results[name])
    if analysis.skipped:
        found.append(f"Not done: {'; '.join(titles[name] for name in analysis.skipped)}.")
    return found or ["No test that can single out items was run."]


def _adjusted_p(analysis: Analysis, table: pd.DataFrame, asymptotic: str | None) -> str | None:
    column = "p_familywise" if "p_familywise" in table else asymptotic
    if analysis.source.responses.weights is not None or column is None:
        return None
    if column != "p_familywise" and analysis.source.model._estimator == "jml":
        return None
    return column if table[column].notna().any() and _can_reject(analysis, column) else None


def _can_reject(analysis: Analysis, column: str) -> bool:
    return column != "p_familywise" or (analysis.plan.n + 1) * LEVEL >= 1


def _about_the_fit(analysis: Analysis) -> list[str]:
    found, fit = [], analysis.source.fit
    if fit and not fit.converged:
        found.append("The fit has not converged, so no number below should be used.")
    if analysis.source.responses.weights is not None:
        found.append("The tests ignore the sampling weights, so their p-values do not hold.")
    if not _can_reject(analysis, "p_familywise") and analysis.plan.n:
        found.append(f"{counted(analysis.plan.n, 'replicate')} cannot give a p of {LEVEL} or less.")
    if fit:
        found += [note for note in fit._notes if note.startswith(("Possibly reverse", "Identical"))]
        notes = fit.items["note"]
        for note, rows in notes[notes != ""].groupby(notes, sort=False):
            found.append(f"{_names(rows.index)}: {note}.")
    return found


def _about_the_model(analysis: Analysis, name: str) -> str:
    if (test := analysis.results.get(name)) is None:
        return ""
    kind, p = (
        ("p", test.p_value) if np.isnan(test.p_bootstrap) else ("bootstrap p", test.p_bootstrap)
    )
    unfair = name == "model_fit" and kind == "p" and analysis.source.model._estimator == "jml"
    if p > LEVEL or unfair or analysis.source.responses.weights is not None:
        return ""
    size = f"; RMSEA {test.rmsea:.3f}, SRMSR {test.srmsr:.3f}" if name == "model_fit" else ""
    return f"{_GLOBAL_FINDINGS[name]} ({kind} {format_p(p)}{size})."


def _about_items(analysis: Analysis, name: str, items: list[Hashable], title: str) -> str:
    result = analysis.results[name]
    table = getattr(result, result._TABLE)
    if "infit" not in table:
        return f"{title}: the responses to {_names(items)} depart from the model."
    rows = table[table.index.isin(items)]
    # Estimated scores pull all mean squares down, so the bootstrap's range sets the middle.
    middle = (
        np.sqrt(rows["infit_lower"] * rows["infit_upper"]).fillna(1) if "infit_lower" in rows else 1
    )
    noisy = rows["infit"] > middle
    kinds = {"noisier": rows.index[noisy], "more predictable": rows.index[~noisy]}
    parts = [
        f"{_names(own)} {'is' if len(own) == 1 else 'are'} {kind} than the model expects"
        for kind, own in kinds.items()
        if len(own)
    ]
    return f"{title}: {'; '.join(parts)}."


def _about_pairs(analysis: Analysis, result: Any) -> list[str]:
    table = result.table
    if not (column := _adjusted_p(analysis, table, "p_X2_holm")):
        return []
    rows = table[table[column] <= LEVEL].sort_values("rmsea", ascending=False)
    if rows.empty:
        return ["No pair of items shows clear local dependence."]
    pairs = [f"{r.item1} with {r.item2} ({r.residual_corr:+.2f})" for r in rows.itertuples()]
    return [
        f"Theta does not explain the association of {counted(len(rows), 'pair')} of items. With "
        f"the residual correlation, the worst first: {listing(pairs, 6)}."
    ]


def _about_groups(_: Analysis, result: Any) -> list[str]:
    table = result.table
    rows = table[table["p_holm"] <= LEVEL].sort_values("p_value")
    found = []
    if len(rows):
        items = [
            f"{name} (effect {effect:+.2f} in group {group})"
            for name, effect, group in zip(rows.index, rows["effect"], rows["group"], strict=True)
        ]
        found.append(
            f"At the same level, the groups answer differently: {listing(items, 6)}. A positive "
            f"effect means lower responses than in group {result.reference}."
        )
    elif table["p_holm"].notna().any():
        found.append("No item differs clearly between the groups.")
    if (untested := table["p_holm"].isna()).any():
        found.append(f"Not tested for DIF: {_names(table.index[untested])}.")
    return found


def _about_thresholds(_: Analysis, table: pd.DataFrame) -> list[str]:
    if (rows := table[table["disordered"]]).empty:
        return []
    clear = rows.index[rows["p_holm"] <= LEVEL]
    verdict = f" This is beyond chance for {_names(clear)}." if len(clear) else ""
    if not len(clear) and rows["p_holm"].notna().all():
        verdict = " This may be chance."
    return [
        f"The thresholds of {_names(rows.index)} are out of order, so that a category is nowhere "
        f"the likeliest response.{verdict}"
    ]


def _about_people(analysis: Analysis, table: pd.DataFrame) -> list[str]:
    people = analysis.source.responses.freq
    flagged, tested = (
        people[table["misfit"].to_numpy()].sum(),
        people[table["p_value"].notna().to_numpy()].sum(),
    )
    if not tested:
        return []
    return [
        f"{flagged:,.0f} of {counted(tested, 'person', 'people')} ({flagged / tested:.1%}) "
        "answered less consistently than the model expects. About 5% would by chance."
    ]


def _names(items: Iterable[object]) -> str:
    return listing(items, 10)
