"""A few plain sentences on what needs attention.

Every finding uses a p-value that allows for the number of items or pairs. Asymptotic p-values that
are known to be too small never make a finding.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit._display import format_p
from irtkit._errors import counted, listing
from irtkit._notes import Finding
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
    "martin_lof": "The sets of items ({}) do not measure one and the same thing",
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
    titles, results = dict(analysis.in_order()), analysis.results
    found = _about_the_fit(analysis)
    found += [text for name in _GLOBAL_FINDINGS if (text := _about_the_model(analysis, name))]
    by_test = misfitting_items(analysis)
    for name, items in by_test.items():
        found += [_about_items(results[name], items, titles[name])] if items else []
    if by_test and not any(by_test.values()):
        found.append("No item misfits clearly, once the number of items is allowed for.")
    if untested := _untested_items(analysis, by_test):
        found.append(f"No test of fit was possible for {_names(untested)}.")
    if unread := [name for name in _ITEM_TESTS if name in results and name not in by_test]:
        which = "; ".join(titles[name] for name in unread)
        found.append(f"No p-value that can be trusted, so read the table: {which}.")
    for name, describe in (
        ("local_dependence", _about_pairs),
        ("dif", _about_groups),
        ("threshold_order", _about_thresholds),
        ("person_fit", _about_people),
    ):
        found += describe(analysis, results[name]) if name in results else []
    if analysis.skipped:
        found.append(f"Not done: {'; '.join(titles[name] for name in analysis.skipped)}.")
    return found or ["No test speaks against the model." if results else "No test was run."]


def _untested_items(analysis: Analysis, tests: Iterable[str]) -> list[Hashable]:
    tested = []
    for name in tests:
        table = getattr(result := analysis.results[name], result._TABLE)
        tested.append(table[_adjusted_p(analysis, table, _ITEM_TESTS[name])].notna())
    in_model = set(analysis.source.responses.names)  # the others have a sentence of their own
    names = tested[0].index[~np.any(tested, axis=0)] if tested else ()
    return [name for name in names if name in in_model]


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
    results = [analysis.results.get(name) for name in ("sum_score_fit", "local_dependence")]
    for result in filter(None, results):
        found += [n for n in result._all_notes if isinstance(n, Finding)]
    found = list(dict.fromkeys(found))
    if fit:
        found += [note for note in fit._notes if isinstance(note, Finding)]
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
    return (
        f"{_GLOBAL_FINDINGS[name].format(listing(analysis.scales))} ({kind} {format_p(p)}{size})."
    )


def _about_items(result: Any, items: list[Hashable], title: str) -> str:
    table = getattr(result, result._TABLE)
    if "infit" not in table:
        return f"{title}: the responses to {_names(items)} depart from the model."
    rows = table[table.index.isin(items)]
    z = _noisiness(rows)
    both, noisy = (z.max(axis=0) > 1) & (z.min(axis=0) < -1), z.max(axis=0) > -z.min(axis=0)
    kinds = {
        "noisier": rows.index[noisy & ~both],
        "more predictable": rows.index[~noisy & ~both],
        "noisier by one statistic and more predictable by another": rows.index[both],
    }
    parts = [
        f"{_names(own)} {'is' if len(own) == 1 else 'are'} {kind} than the model expects"
        for kind, own in kinds.items()
        if len(own)
    ]
    return f"{title}: {'; '.join(parts)}."


def _noisiness(rows: pd.DataFrame) -> Floats:
    """By [statistic, item], in units that put 95% of fitting items between -1 and 1."""
    distances = []
    for name, sign in (("infit", 1), ("outfit", 1), ("gamma_residual", -1)):
        if f"{name}_lower" in rows:
            columns = rows[[f"{name}_lower", name, f"{name}_upper"]].to_numpy(float).T
            lower, value, upper = np.log(columns) if sign > 0 else columns
            distances.append(sign * (2 * value - lower - upper) / (upper - lower))
        elif name in rows:
            error = 1.96 * rows[f"{name.removesuffix('_residual')}_se"]
            distances.append(sign * ((rows[name] - (sign > 0)) / error).to_numpy(float))
    return np.nan_to_num(distances)


def _about_pairs(analysis: Analysis, result: Any) -> list[str]:
    table = result.table
    if not (column := _adjusted_p(analysis, table, "p_X2_holm")):
        return ["No p-value that can be trusted, so read the table: Local dependence."]
    p = table[[name for name in (column, "p_familywise_Q3") if name in table]].min(axis=1)
    rows = table[p <= LEVEL].sort_values("rmsea", ascending=False)
    if rows.empty:
        weak = "" if column == "p_familywise" else ", but without a bootstrap this test misses much"
        return [f"No pair of items shows clear local dependence{weak}."]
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
        found.append(f"Not tested for DIF: {_names(table.index[untested])}.")
    return found


def _about_thresholds(_: Analysis, table: pd.DataFrame) -> list[str]:
    if (rows := table[table["disordered"]]).empty:
        return ["No thresholds are out of order."] if table["gap"].notna().any() else []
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
