"""Read CSV files and their relatives, whose fields are split by tabs, semicolons, bars or spaces.

This module finds the separator and splits the lines into fields. `grid` then finds the table among
them. pandas' reader is not used: it would pad a short line, and take the first field of long lines
for an index, where the user should get an error.
"""

import csv
import re
import sys
from pathlib import Path

import pandas as pd

from irtkit.io.cells import is_number, tidy
from irtkit.io.csv_text import unescape_formula
from irtkit.io.grid import table_from_rows
from irtkit.io.header import Place
from irtkit.io.text import read_text
from irtkit.support.errors import InputError, warn

_SEPARATORS = "\t;|,"  # in a tie the comma loses, as it has other uses
_SEPARATOR_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)  # Excel's "sep=;"
_MAX_LINES_TO_FIND_SEPARATOR = 200


def read_delimited(
    path: Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
) -> pd.DataFrame:
    """Return the table as text, indexed by line number so that messages can point into the file."""
    place = Place(str(path))
    lines = read_text(path, encoding).split("\n")
    # Lines to skip are emptied and not removed, so that the others keep their numbers.
    declaration = _SEPARATOR_DECLARATION.fullmatch(lines[0])
    if declaration:
        separator = separator or declaration[1]
        lines[0] = ""
    n_above_header = min((header_line or 1) - 1, len(lines))
    lines[:n_above_header] = [""] * n_above_header
    separator = separator or _find_separator(lines)
    if not (isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n\0'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    return table_from_rows(
        place,
        _split_records(place, lines, separator),
        header_line=header_line,
        decimal=decimal,
        likely_decimal="," if separator == ";" else None,
    )


def _find_separator(lines: list[str]) -> str:
    """Guess the separator from the first lines that are not blank.

    The candidates are the separators that occur in at least half as many data lines as the
    commonest one. The winner leaves the fewest fields that hold another separator and are not
    numbers, so that "1,5;2,5" is split at the semicolon.
    """
    start = "\n".join([line for line in lines if line.strip()][:_MAX_LINES_TO_FIND_SEPARATOR])
    sample = re.sub(r'"[^"]*"', "x", start).split("\n")  # quoted text may hold any character
    if re.fullmatch(r'"[^"]*"( "[^"]*")+', start.partition("\n")[0]):  # R's write.table
        return " "
    data_lines = sample[len(sample) // 2 :]  # the first half may hold titles
    n_lines_with = {mark: sum(mark in line for line in data_lines) for mark in _SEPARATORS}
    highest_count = max(n_lines_with.values())
    if highest_count == 0:
        return next((mark for mark in _SEPARATORS if mark in sample[0]), " ")

    def count_unsplit_fields(separator: str) -> int:
        fields = [tidy(field) for line in sample for field in line.split(separator)]
        return sum(
            not set(field).isdisjoint(_SEPARATORS) and not is_number(field) for field in fields
        )

    candidates = [mark for mark in _SEPARATORS if 2 * n_lines_with[mark] >= highest_count]
    return min(candidates, key=count_unsplit_fields)


def _split_records(place: Place, lines: list[str], separator: str) -> dict[int, tuple[str, ...]]:
    """Return each record's fields, by the number of the line on which it starts.

    A record takes several lines if a quoted field holds a line break.
    """
    if separator == " ":
        lines = [line.strip() for line in lines]
    # A comment may hold a lone quote. The last, empty line shows whether one was left open.
    csv_lines = [
        (line.replace('"', "") if line.startswith("# ") and line.count('"') % 2 else line) + "\n"
        for line in [*lines, ""]
    ]
    reader = csv.reader(csv_lines, delimiter=separator, skipinitialspace=True)
    rows = {}
    first_line = 1
    try:
        for row in reader:
            if reader.line_num > first_line:
                _check_multiline_record(
                    place, lines, first_line, reader.line_num, separator, len(row)
                )
            if "'" in csv_lines[first_line - 1]:
                row = list(map(unescape_formula, row))
            # Shared strings in tuples spare the memory and the garbage collector.
            rows[first_line] = tuple(map(sys.intern, row))
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{place.at(first_line)}: {error}. Check its quotes.") from None
    return rows


def _check_multiline_record(
    place: Place, lines: list[str], first: int, last: int, separator: str, n_fields: int
) -> None:
    """Refuse a quote that never closes, and warn if quotes join lines that look like whole rows."""
    if last > len(lines):
        raise InputError(f"{place.at(first)} opens a quote that is never closed. Check its quotes.")
    if all(line.count(separator) >= n_fields - 1 > 0 for line in lines[first - 1 : last]):
        warn(
            f"{place.at(first)} opens a quote that closes on line {last}, so these lines were "
            "read as one row. If they are several, remove the quotes."
        )
