"""A test's observed and expected counts, laid out for the appendix of a full report.

A test keeps these counts in its `frequencies`, a long table with one row for each cell. For a test
of items, a cell is a response code of one item at one sum score or theta. For a test of pairs, it
is a combination of two items' codes. Here the long table is cut into a small table for each item,
with the item's response codes across the columns.
"""

import pandas as pd

from irtkit.reporting.document import Table


def frequency_tables(frequencies: pd.DataFrame) -> list[Table]:
    """Return a table of observed and expected counts for each item."""
    if "item1" in frequencies:
        return _tables_of_pairs(frequencies)
    keys = [name for name in ("group", "score", "theta") if name in frequencies]
    if "theta" in frequencies:
        frequencies = frequencies.assign(theta=frequencies["theta"].round(3))
    return [
        Table(f"{item}: observed and expected numbers of people", _codes_across(rows, keys, "code"))
        for item, rows in frequencies.groupby("item", sort=False)
    ]


def _tables_of_pairs(frequencies: pd.DataFrame) -> list[Table]:
    """Return a table for each item, whose rows are the codes of the later items paired with it."""
    tables = []
    for item, rows in frequencies.groupby("item1", sort=False):
        renamed = rows.rename(columns={"item2": "item", "code2": "code"})
        caption = f"{item} (columns) with other items: observed and expected numbers of people"
        tables.append(Table(caption, _codes_across(renamed, ["item", "code"], "code1")))
    return tables


def _codes_across(rows: pd.DataFrame, keys: list[str], code_column: str) -> pd.DataFrame:
    """Return a table indexed by `keys`, with an observed and an expected column for each code.

    The columns are joined by position, so every code must have the same keys in the same order.
    """
    columns = {}
    for code, cells in rows.set_index(keys).groupby(code_column, sort=False):
        columns[f"observed {code}"] = cells["observed"]
        columns[f"expected {code}"] = cells["expected"]
    index = next(iter(columns.values())).index
    return pd.DataFrame({name: values.to_numpy() for name, values in columns.items()}, index)
