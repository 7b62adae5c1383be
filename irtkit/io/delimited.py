"""CSV files and their relatives, with a header line."""

import csv
import re
from io import StringIO
from pathlib import Path

import pandas as pd

from irtkit._errors import InputError, counted, listing
from irtkit.io.text import read_text
from irtkit.responses.columns import as_code

_SEPARATORS = ",;\t|"
_MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "#N/A", "#NULL!", "NULL"}
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")


def read_delimited(path: Path) -> pd.DataFrame:
    """The table as text, indexed by line number, so that messages point into the file.

    pandas' reader would pad a short line, and take the first field of long lines for an index.
    """
    text = read_text(path)
    first = next((line for line in text.split("\n") if line.strip()), None)
    if first is None:
        raise InputError(f"{path} is empty.")
    separator = max(_SEPARATORS, key=re.sub(r'"[^"]*"', "", first).count)
    reader = csv.reader(StringIO(text), delimiter=separator, skipinitialspace=True)
    lines = {}
    try:
        for row in reader:
            if len(row) > 1 or "".join(row).strip():
                lines[reader.line_num] = row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    header_line = min(lines, default=1)
    header = [name.strip() for name in lines.pop(header_line, [])]
    _check_header(f"{path}, line {header_line}", header)
    for number, row in lines.items():
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {number} has {counted(len(row), 'field')}, but the header on line "
                f"{header_line} has {len(header)}. Correct or remove the line."
            )
    index = pd.Index(list(lines), name="line")
    frame = pd.DataFrame(list(lines.values()), index, header, dtype=object).apply(_clean)
    return frame.loc[:, (frame.columns != "") | frame.notna().any().to_numpy()]


def _check_header(place: str, header: list[str]) -> None:
    names = [name for name in header if name]
    if len(names) < 2:
        raise InputError(
            f"{place} should name the columns, separated by commas, semicolons or tabs. Remove "
            "anything above the header."
        )
    numbers = all(isinstance(as_code(name), int | float) or name in _MISSING for name in names)
    numbered = any(names == [str(k + first) for k in range(len(names))] for first in (0, 1))
    if numbers and not numbered:
        raise InputError(
            f"{place} holds responses ({listing(names, 5)}), not names. Add a header line."
        )


def _clean(column: pd.Series) -> pd.Series:
    return column.map({field: _clean_field(field.strip()) for field in column.unique()})


def _clean_field(field: str) -> str | None:
    if field in _MISSING:
        return None
    return field.replace(",", ".") if _DECIMAL_COMMA.fullmatch(field) else field
