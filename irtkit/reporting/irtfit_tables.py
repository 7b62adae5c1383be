"""Results as IRTFIT's _fit, _freq and _ld tables, with its column names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from irtkit.diagnostics.local_dependence import LocalDependence
from irtkit.diagnostics.pseudocount_fit import PseudocountFit
from irtkit.diagnostics.sum_score_fit import SumScoreFit
from irtkit.io.responses import read_responses
from irtkit.support.errors import InputError
from irtkit.support.files import FilePath

WITH_TABLES = SumScoreFit, PseudocountFit, LocalDependence
SUFFIXES = ("_fit", "_freq", "_theta_fit", "_theta_freq", "_ld")
_CHI_SQUARES = {"X2": "X2", "G2": "G2", "df": "df", "Prob_X2": "p_X2", "Prob_G2": "p_G2"}
_BY_SUM = {"n_cells": "n_cells", **_CHI_SQUARES}
_BY_THETA = {"n_zero": "n_cut", "X2_0": "X2_raw", "G2_0": "G2_raw", "n_cells": "n_cells"} | {
    theirs.format(name): ours.format(name)
    for name in ("X2", "G2")
    for theirs, ours in (
        *(("{}", "{}"), ("df_{}", "df_{}"), ("Prob_{}", "p_{}")),
        *(("df_{}_NA", "df_{}_unadjusted"), ("Prob_{}_NA", "p_{}_unadjusted")),
    )
}
_BY_PAIR = {
    "pred_corr": "expected_corr",
    "obs_corr": "observed_corr",
    "res_corr": "residual_corr",
    **_CHI_SQUARES,
    "warning": "note",
}
_OWN = ("p_bootstrap", "p_familywise", "note")  # after IRTFIT's columns


def irtfit_tables(
    *results: SumScoreFit | PseudocountFit | LocalDependence,
) -> dict[str, pd.DataFrame]:
    """IRTFIT's output tables, with its column names.

    Parameters
    ----------
    *results
        Of `sum_score_fit`, `pseudocount_fit` and `local_dependence`; at most one of each.

    Returns
    -------
    dict of DataFrames
        "_fit" and "_freq" for a test of items, and "_ld" for pairs. IRTFIT runs one test of items
        at a time; with both, Stone's has "_theta_fit" and "_theta_freq".

    References
    ----------
    The IRTFIT macro manual (QualityMetric, 2007); docs/command-line.md lists the columns.

    Examples
    --------
    >>> import irtkit as irt
    >>> list(irt.irtfit_tables(irt.sum_score_fit(irt.fit_mml(irt.datasets.lsat7()))))
    ['_fit', '_freq']
    """
    by_kind: dict[type, Any] = {type(own): own for own in results}
    if len(by_kind) < len(results) or not by_kind.keys() <= {*WITH_TABLES}:
        raise InputError(
            "irtfit_tables takes the results of sum_score_fit, pseudocount_fit and "
            "local_dependence, one of each at most."
        )
    tables: dict[str, pd.DataFrame] = {}
    for kind, columns in ((SumScoreFit, _BY_SUM), (PseudocountFit, _BY_THETA)):
        if result := by_kind.get(kind):
            table, stem = result.table, "_theta" if tables else ""
            keys = {"item_no": np.arange(1, len(table) + 1), "name": table.index}
            tables[f"{stem}_fit"] = _renamed(keys, table, columns)
            tables[f"{stem}_freq"] = _wide(result.frequencies)
    if result := by_kind.get(LocalDependence):
        names = result.table[["item1", "item2"]].to_numpy(object)
        numbers = pd.factorize(names.ravel())[0].reshape(-1, 2) + 1
        keys = dict(
            zip(("Name1", "Name2", "item_no1", "item_no2"), (*names.T, *numbers.T), strict=True)
        )
        tables["_ld"] = _renamed(keys, result.table, _BY_PAIR)
    return tables


def _renamed(keys: dict[str, Any], table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    own = {name: name for name in _OWN if name in table and name not in columns.values()}
    return pd.DataFrame(keys | {new: table[old].array for new, old in {**columns, **own}.items()})


def _wide(long: pd.DataFrame) -> pd.DataFrame:
    axis, label = ("score", "Scalesco") if "score" in long else ("theta", "Theta")
    keys = ["group", axis] if "group" in long else [axis]
    columns: dict[str, pd.Series] = {}
    for item, rows in long.set_index(keys).groupby("item", sort=False):
        by_code = list(rows.groupby("code", sort=False))
        for letter, name in (("O", "observed"), ("E", "expected")):
            columns |= {f"{item}_{letter}_{code}": own[name] for code, own in by_code}
        columns[f"{item}_n"] = by_code[0][1]["n"]
    if axis == "theta":
        count = long.groupby(keys)["n"].max()
    else:  # the people with that total score, also where the items' columns go by the subtotal
        first = long[long["item"] == long["item"].iloc[0]]
        total = first["score"] + first["category"] * (first["scale"] == "subtotal")
        count = first.assign(score=total).groupby(keys)["observed"].sum()
    wide = pd.DataFrame({"Count": count, "Percent": 100 * count / count.sum(), **columns})
    return wide.fillna(0).sort_index().reset_index().rename(columns={axis: label, "group": "Group"})


def read_frequencies(path: FilePath) -> pd.DataFrame:
    """Read a _freq table of IRTFIT or of `irtfit_tables`, for `plot.category_fit`.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    DataFrame
        Like the `frequencies` of a test.

    References
    ----------
    GRAPH_DATA in the IRTFIT macro manual (QualityMetric, 2007).

    Examples
    --------
    >>> import irtkit as irt, tempfile
    >>> tables = irt.irtfit_tables(irt.sum_score_fit(irt.fit_mml(irt.datasets.lsat7())))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tables["_freq"].to_csv(f"{folder}/run_freq.csv", index=False)
    ...     plot = irt.plot.category_fit(irt.read_frequencies(f"{folder}/run_freq.csv"))
    """
    wide = read_responses(path)
    named = {str(name).upper(): name for name in wide}
    axis = next((name for name in ("SCALESCO", "THETA") if name in named), None)
    parts: list[pd.DataFrame] = []
    seen: dict[str, int] = {}
    for match in filter(None, (re.fullmatch(r"(.+)_O_(.+)", str(name)) for name in wide)):
        item, code = match.groups()
        needed = {"n": f"{item}_n", "observed": match[0], "expected": f"{item}_E_{code}"}
        needed["score" if axis == "SCALESCO" else "theta"] = axis or "Scalesco"
        for name in needed.values():
            if name.upper() not in named or wide[named[name.upper()]].dtype.kind not in "if":
                raise InputError(f"{path} needs a column {name} of numbers. Give a _freq table.")
        columns = {ours: wide[named[theirs.upper()]] for ours, theirs in needed.items()}
        columns |= {"group": wide[named["GROUP"]]} if "GROUP" in named else {}
        seen[item] = seen.get(item, -1) + 1
        parts.append(pd.DataFrame(columns).assign(item=item, code=code, category=seen[item]))
    if not parts:
        raise InputError(f"{path} has no columns like ITEM_O_1 and ITEM_E_1. Give a _freq table.")
    long = pd.concat(parts)
    by_total = all(part["n"].equals(parts[0]["n"]) for part in parts)
    return (
        long[long["n"] > 0].assign(scale="total" if by_total else "subtotal").reset_index(drop=True)
    )
