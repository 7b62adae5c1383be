"""CSV in which a spreadsheet finds no formula, and the way back."""

import re

import pandas as pd

from irtkit.io.cells import NUMBER

# Text that already has the apostrophe gets another, so that reading can always take one off.
_FORMULA = re.compile("'*[=+@\t\r-]")


def csv_text(table: pd.DataFrame) -> str:
    """Without the index. Text that would start a formula gets an apostrophe before it."""
    guarded = table.apply(lambda cells: cells if cells.dtype.kind in "iufb" else _guard_all(cells))
    return str(guarded.rename(columns=_guarded).to_csv(index=False, lineterminator="\n"))


def _guard_all(cells: pd.Series) -> pd.Series:
    return pd.Series([_guarded(cell) for cell in cells], cells.index, object)


def _guarded(cell: object) -> object:
    if not (isinstance(cell, str) and _FORMULA.match(cell)):
        return cell
    return cell if cell[0] == "-" and NUMBER.fullmatch(cell) else f"'{cell}"


def unguarded(field: str) -> str:
    return field[1:] if field[:1] == "'" and _FORMULA.match(field) else field
