"""Excel workbooks, through openpyxl (xlsx) and xlrd (xls)."""

import datetime
from collections.abc import Callable, Iterable
from io import BytesIO, StringIO
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from irtkit.io.grid import table_from_rows
from irtkit.io.header import Place
from irtkit.io.libraries import library, reading
from irtkit.io.text import read_bytes
from irtkit.support.errors import InputError, listing, warn

_Values = list[list[Any]]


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
    width = max(map(len, values), default=0)
    rows = {n: [*map(_as_text, row), *[""] * (width - len(row))] for n, row in enumerate(values, 1)}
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
    return "" if value is None else str(value)


def _choose_sheet(
    path: Path, names: list[str], sheet: object, in_use: Callable[[str], bool]
) -> str:
    if sheet is None:
        used = [name for name in names if in_use(name)] or names[:1]
        if len(used) > 1:
            warn(
                f"{path} has the sheets {listing(map(repr, used))}, and the first was read. "
                "Choose one with sheet=."
            )
        return used[0]
    if isinstance(sheet, Integral) and not isinstance(sheet, bool) and 0 <= int(sheet) < len(names):
        return names[int(sheet)]
    for name in names:
        if isinstance(sheet, str) and name.strip().casefold() == sheet.strip().casefold():
            return name
    raise InputError(
        f"{path} has no sheet {sheet!r}. Give one of {listing(map(repr, names))}, or its position "
        "counted from 0."
    )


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
    name = _choose_sheet(
        path,
        list(pages),
        sheet,
        lambda name: pages[name].sheet_state == "visible" and _has_table(pages[name].values),
    )
    values, formulas = [], []
    for r, row in enumerate(pages[name].rows):
        values.append([cell.value for cell in row])
        formulas += [(r, c) for c, cell in enumerate(row) if cell.data_type == "f"]
    results = list(sheets(data_only=True)[name].rows) if formulas else []
    for r, c in formulas:
        cell = results[r][c]
        if cell.value is None and cell.data_type == "n":
            raise InputError(
                f"{path}, sheet {name!r}: the formula in {cell.coordinate} has no stored result. "
                "Open the workbook in Excel and save it."
            )
        values[r][c] = cell.value
    return name, values


def _read_xls(path: Path, sheet: object) -> tuple[str, _Values]:
    xlrd = library("xlrd", "Reading Excel (xls) files")
    book = xlrd.open_workbook(file_contents=read_bytes(path), logfile=StringIO())
    pages = {page.name: page for page in book.sheets()}

    def in_use(name: str) -> bool:
        page = pages[name]
        return not page.visibility and _has_table(map(page.row_values, range(page.nrows)))

    name = _choose_sheet(path, list(pages), sheet, in_use)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:  # whose value is a small number, like a response
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return name, [list(map(value, row)) for row in pages[name].get_rows()]
