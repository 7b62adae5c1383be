"""CSV files and their relatives, with a header line."""

import csv
import re
import sys
from pathlib import Path

import pandas as pd

from irtkit.io.cells import is_number, tidy
from irtkit.io.csv_text import unguarded
from irtkit.io.grid import table_from_rows
from irtkit.io.header import Place
from irtkit.io.text import read_text
from irtkit.support.errors import InputError, warn

_SEPARATORS = "\t;|,"  # in a tie the comma loses, as it has other uses
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_LINES_TO_STUDY = 200


def read_delimited(
    path: Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
) -> pd.DataFrame:
    """The table as text, indexed by line number, so that messages point into the file.

    pandas' reader would pad a short line, and take the first field of long lines for an index.
    """
    place, lines = Place(str(path)), read_text(path, encoding).split("\n")
    if declared := _DECLARATION.fullmatch(lines[0]):
        separator, lines[0] = separator or declared[1], ""
    above = min((header_line or 1) - 1, len(lines))
    lines[:above] = [""] * above
    separator = separator or _find_separator(lines)
    if not (isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n\0'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    return table_from_rows(
        place,
        _split(place, lines, separator),
        header_line=header_line,
        decimal=decimal,
        likely_decimal="," if separator == ";" else None,
    )


def _find_separator(lines: list[str]) -> str:
    """Of the separators in the data lines, the one that leaves the fewest others in the fields."""
    start = "\n".join([line for line in lines if line.strip()][:_LINES_TO_STUDY])
    sample = re.sub(r'"[^"]*"', "x", start).split("\n")
    if re.fullmatch(r'"[^"]*"( "[^"]*")+', start.partition("\n")[0]):  # R's write.table
        return " "
    data = sample[len(sample) // 2 :]
    found = {mark: sum(mark in line for line in data) for mark in _SEPARATORS}
    most = max(found.values())
    if most == 0:
        return next((mark for mark in _SEPARATORS if mark in sample[0]), " ")

    def leftovers(separator: str) -> int:
        fields = [tidy(field) for line in sample for field in line.split(separator)]
        return sum(not set(f).isdisjoint(_SEPARATORS) and not is_number(f) for f in fields)

    return min((mark for mark in _SEPARATORS if 2 * found[mark] >= most), key=leftovers)


def _split(place: Place, lines: list[str], separator: str) -> dict[int, tuple[str, ...]]:
    """Each record's fields, by the line on which it starts."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    # A comment may hold a lone quote. The last, empty line shows whether one was left open.
    source = [
        (line.replace('"', "") if line.startswith("# ") and line.count('"') % 2 else line) + "\n"
        for line in [*lines, ""]
    ]
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    rows, start = {}, 1
    try:
        for row in reader:
            if reader.line_num > start:
                _check_long_record(place, lines, start, reader.line_num, separator, len(row))
            if "'" in source[start - 1]:
                row = list(map(unguarded, row))
            # Shared strings in tuples spare the memory and the garbage collector.
            rows[start], start = tuple(map(sys.intern, row)), reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{place.at(start)}: {error}. Check its quotes.") from None
    return rows


def _check_long_record(
    place: Place, lines: list[str], first: int, last: int, separator: str, n_fields: int
) -> None:
    if last > len(lines):
        raise InputError(f"{place.at(first)} opens a quote that is never closed. Check its quotes.")
    if all(line.count(separator) >= n_fields - 1 > 0 for line in lines[first - 1 : last]):
        warn(
            f"{place.at(first)} opens a quote that closes on line {last}, so these lines were "
            "read as one row. If they are several, remove the quotes."
        )
