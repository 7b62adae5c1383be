"""Write CSV in which a spreadsheet finds no formula, and undo that when reading.

A spreadsheet runs a cell that begins with =, +, - or @ as a formula, and item names and ids come
from files that anybody may have written. Such text is escaped with an apostrophe before it.
"""

import re

import pandas as pd

from irtkit.io.cells import NUMBER

# Text that already has the apostrophe gets another, so that reading can always take one off.
_FORMULA = re.compile("'*[=+@\t\r-]")


def csv_text(table: pd.DataFrame) -> str:
    """Return the table as CSV without its index, escaping text that would start a formula."""
    escaped = table.apply(_escape_column).rename(columns=_escape_formula)
    return str(escaped.to_csv(index=False, lineterminator="\n"))


def _escape_column(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind in "iufb":  # numbers or booleans
        return cells
    return pd.Series([_escape_formula(cell) for cell in cells], cells.index, object)


def _escape_formula(cell: object) -> object:
    if not (isinstance(cell, str) and _FORMULA.match(cell)):
        return cell
    is_negative_number = cell[0] == "-" and NUMBER.fullmatch(cell) is not None
    return cell if is_negative_number else f"'{cell}"


def unescape_formula(field: str) -> str:
    """Remove the apostrophe that `csv_text` puts before text that would start a formula."""
    return field[1:] if field[:1] == "'" and _FORMULA.match(field) else field
