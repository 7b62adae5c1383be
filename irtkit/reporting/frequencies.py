"""Long tables of observed and expected counts, laid out for reading."""

import pandas as pd

from irtkit.reporting.document import Table


def frequency_tables(long: pd.DataFrame) -> list[Table]:
    """One for each item, or for each item with the later ones that it is paired with."""
    if "item1" in long:
        return [
            Table(
                f"{name} (columns) with other items: observed and expected people",
                _side_by_side(
                    rows.rename(columns={"item2": "item", "code2": "code"}),
                    ["item", "code"],
                    "code1",
                ),
            )
            for name, rows in long.groupby("item1", sort=False)
        ]
    keys = [name for name in ("group", "score", "theta") if name in long]
    long = long.assign(theta=long["theta"].round(3)) if "theta" in long else long
    return [
        Table(f"{name}: observed and expected people", _side_by_side(rows, keys, "code"))
        for name, rows in long.groupby("item", sort=False)
    ]


def _side_by_side(rows: pd.DataFrame, keys: list[str], across: str) -> pd.DataFrame:
    columns = {}
    for code, own in rows.set_index(keys).groupby(across, sort=False):
        columns[f"observed {code}"], columns[f"expected {code}"] = own["observed"], own["expected"]
    index = next(iter(columns.values())).index
    return pd.DataFrame({name: values.to_numpy() for name, values in columns.items()}, index)
