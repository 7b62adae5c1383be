"""Read Excel workbooks, through openpyxl (xlsx) and xlrd (xls).

A sheet's cells are turned into text, so that `grid` can treat it as it treats a CSV file.
"""

import datetime
from collections.abc import Iterable, Sequence
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

import pandas as pd

from irtkit.io.grid import table_from_rows
from irtkit.io.header import Place
from irtkit.io.libraries import import_optional_library, report_as_damaged
from irtkit.io.sheets import choose_sheet
from irtkit.io.text import read_bytes
from irtkit.support.errors import InputError

_FilledCells = dict[int, dict[int, Any]]  # values by row and then column, both counted from 0


def read_excel(
    path: Path,
    format: str,
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
) -> pd.DataFrame:
    """Return a sheet's table as text, indexed by Excel's row numbers."""
    read_sheet = _read_xls if format == "xls" else _read_xlsx
    with report_as_damaged(path, f"Excel ({format})"):
        name, values = read_sheet(path, sheet)
    columns = sorted({0}.union(*values.values()))  # the first, and any other that is in use
    empty_row = [""] * len(columns)
    rows = {}
    for r in range(max(values, default=-1) + 1):
        rows[r + 1] = [_as_text(values[r].get(c)) for c in columns] if r in values else empty_row
    place = Place(f"{path}, sheet {name!r}", "row")
    return table_from_rows(place, rows, header_line=header_line, decimal=decimal)


def _as_text(value: object) -> str:
    """Return a cell's value as it would stand in a CSV file."""
    if value is None:
        return ""
    if isinstance(value, float):
        if value.is_integer():
            return str(int(value))
        text = repr(value)
        # A further zero keeps a true 1.234 from looking like 1234 with a thousands mark.
        has_three_decimals = text[-4:-3] == "." and "e" not in text
        return text + "0" if has_three_decimals else text
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    # These are Excel's escapes for a carriage return and an underscore.
    return str(value).replace("_x000D_", "").replace("_x005F_", "_")


def _filled_cells(rows: Iterable[Sequence[Any]]) -> _FilledCells:
    """Return the values that are not None, without the rows that have none."""
    filled = {}
    for r, row in enumerate(rows):
        if row.count(None) < len(row):
            filled[r] = {c: value for c, value in enumerate(row) if value is not None}
    return filled


def _has_table(rows: Iterable[Iterable[Any]]) -> bool:
    """Return whether some row has several values, so that the sheet holds more than notes."""
    return any(sum(value not in (None, "") for value in row) > 1 for row in rows)


def _read_xlsx(path: Path, sheet: object) -> tuple[str, _FilledCells]:
    """Return the chosen sheet's name and values, with the stored result of each formula.

    openpyxl gives either the formulas or their results, and a result that was never stored looks
    like an empty cell. So the formulas are read first, and the results only if there may be any.
    """
    openpyxl = import_optional_library("openpyxl", "Reading Excel files")
    content = read_bytes(path)

    def load_sheets(data_only: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=data_only)
        for worksheet in book.worksheets:
            worksheet.reset_dimensions()  # some programs state too small a size
        return {worksheet.title: worksheet for worksheet in book.worksheets}

    sheets = load_sheets(data_only=False)

    def has_visible_table(name: str) -> bool:
        return sheets[name].sheet_state == "visible" and _has_table(sheets[name].values)

    name = choose_sheet(path, list(sheets), sheet, has_visible_table)
    values = _filled_cells(sheets[name].values)
    # An array formula is not text, but an object with the attribute "ref".
    may_have_formulas = any(
        (isinstance(value, str) and value.startswith("=")) or hasattr(value, "ref")
        for row in values.values()
        for value in row.values()
    )
    if not may_have_formulas:
        return name, values
    row_pairs = zip(sheets[name].rows, load_sheets(data_only=True)[name].rows, strict=True)
    for r, (row, results) in enumerate(row_pairs):
        for c in values.get(r, ()):
            if row[c].data_type != "f":  # not a formula
                continue
            result = results[c]
            if result.value is None and result.data_type == "n":
                raise InputError(
                    f"{path}, sheet {name!r}: the formula in {result.coordinate} has no stored "
                    "result. Open the workbook in Excel and save it."
                )
            values[r][c] = result.value
    return name, values


def _read_xls(path: Path, sheet: object) -> tuple[str, _FilledCells]:
    """Return the chosen sheet's name and values, from Excel's old binary format."""
    xlrd = import_optional_library("xlrd", "Reading Excel (xls) files")
    book = xlrd.open_workbook(file_contents=read_bytes(path), logfile=StringIO(), ragged_rows=True)
    sheets = {worksheet.name: worksheet for worksheet in book.sheets()}

    def has_visible_table(name: str) -> bool:
        worksheet = sheets[name]
        is_hidden = worksheet.visibility != 0
        return not is_hidden and _has_table(map(worksheet.row_values, range(worksheet.nrows)))

    name = choose_sheet(path, list(sheets), sheet, has_visible_table)

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_EMPTY:
            return None
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:  # whose value is a small number, like a response
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return name, _filled_cells(list(map(value_of, row)) for row in sheets[name].get_rows())
