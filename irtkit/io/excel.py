"""Excel workbooks, through openpyxl (xlsx) and xlrd (xls)."""

import datetime
from collections.abc import Iterable, Sequence
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

import pandas as pd

from irtkit.io.grid import table_from_rows
from irtkit.io.header import Place
from irtkit.io.libraries import library, reading
from irtkit.io.sheets import choose_sheet
from irtkit.io.text import read_bytes
from irtkit.support.errors import InputError

_Values = dict[int, dict[int, Any]]  # the cells that hold something, by row and column from 0


def read_excel(
    path: Path,
    format: str,
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
) -> pd.DataFrame:
    """A sheet's table as text, indexed by Excel's row numbers."""
    with reading(path, f"Excel ({format})"):
        name, values = (_read_xls if format == "xls" else _read_xlsx)(path, sheet)
    columns = sorted({0}.union(*values.values()))
    empty = [""] * len(columns)
    rows = {
        r + 1: [_as_text(values[r].get(c)) for c in columns] if r in values else empty
        for r in range(max(values, default=-1) + 1)
    }
    place = Place(f"{path}, sheet {name!r}", "row")
    return table_from_rows(place, rows, header_line=header_line, decimal=decimal)


def _as_text(value: object) -> str:
    if isinstance(value, float):
        if value.is_integer():
            return str(int(value))
        # A further zero keeps a true 1.234 from looking like a typed 1234.
        return repr(value) + "0" * (repr(value)[-4:-3] == "." and "e" not in repr(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).replace("_x000D_", "").replace("_x005F_", "_")


def _filled(rows: Iterable[Sequence[Any]]) -> _Values:
    return {
        r: {c: value for c, value in enumerate(row) if value is not None}
        for r, row in enumerate(rows)
        if row.count(None) < len(row)
    }


def _has_table(rows: Iterable[Iterable[Any]]) -> bool:
    """Whether there is more than a column of notes."""
    return any(sum(value not in (None, "") for value in row) > 1 for row in rows)


def _read_xlsx(path: Path, sheet: object) -> tuple[str, _Values]:
    openpyxl, content = library("openpyxl", "Reading Excel files"), read_bytes(path)

    def sheets(data_only: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=data_only)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state too small a size
        return {page.title: page for page in book.worksheets}

    pages = sheets(data_only=False)
    name = choose_sheet(
        path,
        list(pages),
        sheet,
        lambda name: pages[name].sheet_state == "visible" and _has_table(pages[name].values),
    )
    values = _filled(pages[name].values)
    doubtful = any(
        (isinstance(value, str) and value.startswith("=")) or hasattr(value, "ref")
        for row in values.values()
        for value in row.values()
    )
    if not doubtful:
        return name, values
    pairs = zip(pages[name].rows, sheets(data_only=True)[name].rows, strict=True)
    formulas = (
        (r, c, results[c])
        for r, (row, results) in enumerate(pairs)
        for c in values.get(r, ())
        if row[c].data_type == "f"
    )
    for r, c, cell in formulas:
        if cell.value is None and cell.data_type == "n":
            raise InputError(
                f"{path}, sheet {name!r}: the formula in {cell.coordinate} has no stored result. "
                "Open the workbook in Excel and save it."
            )
        values[r][c] = cell.value
    return name, values


def _read_xls(path: Path, sheet: object) -> tuple[str, _Values]:
    xlrd = library("xlrd", "Reading Excel (xls) files")
    book = xlrd.open_workbook(file_contents=read_bytes(path), logfile=StringIO(), ragged_rows=True)
    pages = {page.name: page for page in book.sheets()}

    def in_use(name: str) -> bool:
        page = pages[name]
        return not page.visibility and _has_table(map(page.row_values, range(page.nrows)))

    name = choose_sheet(path, list(pages), sheet, in_use)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_EMPTY:
            return None
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:  # whose value is a small number, like a response
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return name, _filled(list(map(value, row)) for row in pages[name].get_rows())
