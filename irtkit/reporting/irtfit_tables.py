"""Test results in the layout of the SAS macro IRTFIT, with its column names.

IRTFIT writes three tables, which are known by the endings of their names:

- _fit has a row for each item, with its chi-squared statistics of fit.
- _freq has a row for each sum score or theta, with every item's observed and expected counts.
- _ld has a row for each pair of items, with its statistics of local dependence.

`irtfit_tables` makes them from irtkit's results by renaming and reshaping. `read_frequencies` goes
the other way, so that a _freq table can be plotted.
"""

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

RESULTS_WITH_TABLES = SumScoreFit, PseudocountFit, LocalDependence
TABLE_SUFFIXES = ("_fit", "_freq", "_theta_fit", "_theta_freq", "_ld")

# Each of these maps IRTFIT's column names, in its order, to irtkit's.
_CHI_SQUARE_COLUMNS = {"X2": "X2", "G2": "G2", "df": "df", "Prob_X2": "p_X2", "Prob_G2": "p_G2"}
_SUM_SCORE_COLUMNS = {"n_cells": "n_cells", **_CHI_SQUARE_COLUMNS}
_PSEUDOCOUNT_COLUMNS = {
    "n_zero": "n_cut",
    "X2_0": "X2_raw",
    "G2_0": "G2_raw",
    "n_cells": "n_cells",
    "X2": "X2",
    "df_X2": "df_X2",
    "Prob_X2": "p_X2",
    "df_X2_NA": "df_X2_unadjusted",
    "Prob_X2_NA": "p_X2_unadjusted",
    "G2": "G2",
    "df_G2": "df_G2",
    "Prob_G2": "p_G2",
    "df_G2_NA": "df_G2_unadjusted",
    "Prob_G2_NA": "p_G2_unadjusted",
}
_PAIR_COLUMNS = {
    "pred_corr": "expected_corr",
    "obs_corr": "observed_corr",
    "res_corr": "residual_corr",
    **_CHI_SQUARE_COLUMNS,
    "warning": "note",
}
# irtkit's further columns, which follow IRTFIT's if a result has them.
_EXTRA_COLUMNS = ("p_bootstrap", "p_familywise", "note")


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
    by_type: dict[type, Any] = {type(result): result for result in results}
    if len(by_type) < len(results) or not set(by_type) <= set(RESULTS_WITH_TABLES):
        raise InputError(
            "irtfit_tables takes the results of sum_score_fit, pseudocount_fit and "
            "local_dependence, one of each at most."
        )
    tables: dict[str, pd.DataFrame] = {}
    item_tests = ((SumScoreFit, _SUM_SCORE_COLUMNS), (PseudocountFit, _PSEUDOCOUNT_COLUMNS))
    for result_type, columns in item_tests:
        result = by_type.get(result_type)
        if result:
            table = result.table
            prefix = "_theta" if tables else ""  # only if the sum-score test took the plain names
            keys = {"item_no": np.arange(1, len(table) + 1), "name": table.index}
            tables[f"{prefix}_fit"] = _with_irtfit_names(keys, table, columns)
            tables[f"{prefix}_freq"] = _freq_table(result.frequencies)
    result = by_type.get(LocalDependence)
    if result:
        # Both arrays are [pair, 2]. Items are numbered from 1, in the order of first appearance.
        names = result.table[["item1", "item2"]].to_numpy(object)
        numbers = pd.factorize(names.ravel())[0].reshape(-1, 2) + 1
        keys = {
            "Name1": names[:, 0],
            "Name2": names[:, 1],
            "item_no1": numbers[:, 0],
            "item_no2": numbers[:, 1],
        }
        tables["_ld"] = _with_irtfit_names(keys, result.table, _PAIR_COLUMNS)
    return tables


def _with_irtfit_names(
    keys: dict[str, Any], table: pd.DataFrame, columns: Mapping[str, str]
) -> pd.DataFrame:
    """Return the `keys` that identify the rows, then IRTFIT's `columns`, then irtkit's extras."""
    output = dict(keys)
    for irtfit_name, name in columns.items():
        output[irtfit_name] = table[name].array
    for name in _EXTRA_COLUMNS:
        if name in table and name not in columns.values():
            output[name] = table[name].array
    return pd.DataFrame(output)


def _freq_table(frequencies: pd.DataFrame) -> pd.DataFrame:
    """Reshape a test's `frequencies`, which have a row for each cell, into a _freq table.

    That has a row for each sum score ("Scalesco") or theta, within each group if there are groups.
    "Count" and "Percent" give the people in the row. For each item, ITEM_O_code and ITEM_E_code
    are the observed and expected counts of each response code, and ITEM_n is their total.
    """
    axis = "score" if "score" in frequencies else "theta"
    irtfit_axis = "Scalesco" if axis == "score" else "Theta"
    keys = ["group", axis] if "group" in frequencies else [axis]
    columns: dict[str, pd.Series] = {}
    for item, rows in frequencies.set_index(keys).groupby("item", sort=False):
        by_code = list(rows.groupby("code", sort=False))
        for letter, name in (("O", "observed"), ("E", "expected")):
            for code, cells in by_code:
                columns[f"{item}_{letter}_{code}"] = cells[name]
        _, cells_of_first_code = by_code[0]
        columns[f"{item}_n"] = cells_of_first_code["n"]  # every code has the same n
    if axis == "theta":
        count = frequencies.groupby(keys)["n"].max()
    else:
        # "Count" goes by the total score, even where the items' columns go by the subtotal (the
        # sum of the other items). There the total is the subtotal plus the item's own category.
        first_item = frequencies[frequencies["item"] == frequencies["item"].iloc[0]]
        is_subtotal = first_item["scale"] == "subtotal"
        total = first_item["score"] + first_item["category"].where(is_subtotal, 0)
        count = first_item.assign(score=total).groupby(keys)["observed"].sum()
    wide = pd.DataFrame({"Count": count, "Percent": 100 * count / count.sum(), **columns})
    wide = wide.fillna(0).sort_index().reset_index()
    return wide.rename(columns={axis: irtfit_axis, "group": "Group"})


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
    # SAS ignores the case of names, so columns are looked up in upper case.
    by_upper_name = {str(name).upper(): name for name in wide}
    if "SCALESCO" in by_upper_name:
        axis_column = {"score": "SCALESCO"}
    elif "THETA" in by_upper_name:
        axis_column = {"theta": "THETA"}
    else:
        axis_column = {"theta": "Scalesco"}  # reported as missing below

    # Each column ITEM_O_code gives one part of the long table. An item's categories count from 0,
    # in the order of its columns.
    parts: list[pd.DataFrame] = []
    last_category: dict[str, int] = {}
    for column in wide:
        match = re.fullmatch(r"(.+)_O_(.+)", str(column))
        if not match:
            continue
        item, code = match.groups()
        irtfit_names = {
            "n": f"{item}_n",
            "observed": str(column),
            "expected": f"{item}_E_{code}",
            **axis_column,
        }
        columns = {}
        for long_name, name in irtfit_names.items():
            upper = name.upper()
            if upper not in by_upper_name or wide[by_upper_name[upper]].dtype.kind not in "if":
                raise InputError(f"{path} needs a column {name} of numbers. Give a _freq table.")
            columns[long_name] = wide[by_upper_name[upper]]
        if "GROUP" in by_upper_name:
            columns["group"] = wide[by_upper_name["GROUP"]]
        category = last_category.get(item, -1) + 1
        last_category[item] = category
        parts.append(pd.DataFrame(columns).assign(item=item, code=code, category=category))
    if not parts:
        raise InputError(f"{path} has no columns like ITEM_O_1 and ITEM_E_1. Give a _freq table.")

    # The file does not say which sum score its rows go by. With the total score, every item has the
    # same number of people in a row. With the sum of the other items, the numbers differ.
    same_n = all(part["n"].equals(parts[0]["n"]) for part in parts)
    scale = "total" if same_n else "subtotal"
    long = pd.concat(parts)
    return long[long["n"] > 0].assign(scale=scale).reset_index(drop=True)
