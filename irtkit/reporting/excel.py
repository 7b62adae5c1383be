"""A report's tables as an Excel workbook, with a sheet for each section and full precision."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from irtkit.io.libraries import library
from irtkit.reporting.document import Document, Section, Table, printable
from irtkit.support.display import format_cell

_LONGEST_NAME, _LONGEST_TEXT, _LARGEST_EXACT = 31, 32_767, 10**15
_ROWS_TO_SHARE_A_SHEET = 2000
_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads _x0041_ as A


def write(document: Document) -> bytes:
    book = library("openpyxl", "Writing Excel workbooks").Workbook(write_only=True)
    book.properties.title, book.properties.creator = printable(document.title), "irtkit"
    for section in document.sections:
        short = [table for table in section.tables if len(table.frame) <= _ROWS_TO_SHARE_A_SHEET]
        _add_sheet(book, section.title, _section_rows(section, short))
        for table in section.tables:
            if table not in short:
                _add_sheet(book, section.title, _table_rows(table))
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


Row = tuple[bool, Iterable[Any]]  # whether it is bold, and its values


def _section_rows(section: Section, tables: list[Table]) -> Iterator[Row]:
    yield True, [section.title]
    yield from ((False, [sentence]) for sentence in section.sentences)
    yield from ((False, fact) for fact in section.facts.items())
    for table in tables:
        yield False, []
        yield from _table_rows(table)
    yield False, []
    yield from ((False, [note]) for note in (*section.notes, *section.code.splitlines()))


def _table_rows(table: Table) -> Iterator[Row]:
    headings, columns = zip(*table.columns(), strict=True)
    yield True, [table.caption]
    yield True, headings
    yield from ((False, row) for row in zip(*(c.tolist() for c in columns), strict=True))


def _add_sheet(book: Any, title: str, rows: Iterable[Row]) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    sheet = book.create_sheet(re.sub(r"[][:*?/\\]", " ", title)[: _LONGEST_NAME - 1])
    for k in range(1, 40):
        sheet.column_dimensions[get_column_letter(k)].width = 28 if k == 1 else 15
    bold = Font(name="Calibri", size=11, bold=True)

    def cell(value: object, is_bold: bool) -> object:
        if not isinstance(value := _stored(value), str):
            return value
        text = WriteOnlyCell(sheet, _ESCAPE.sub("_x005F_", value))
        text.data_type = "s"  # or "=a" would be a formula, and "#N/A" an error
        if is_bold:
            text.font = bold
        return text

    for is_bold, values in rows:
        sheet.append([cell(value, is_bold) for value in values])


def _stored(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, Real) and math.isfinite(value):
        return str(value) if isinstance(value, int) and abs(value) >= _LARGEST_EXACT else value
    return printable(format_cell(value, ""))[:_LONGEST_TEXT] or None
