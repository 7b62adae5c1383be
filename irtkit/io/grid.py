"""Find the table among the rows of a text file or a sheet.

Such a file may hold, from the top: titles and comments, the header with the column names, rows of
labels that describe the columns, the data, and a footer with notes or totals. `header` recognises
the header and the labels. This module removes the footer, checks that the data match the header,
and builds the DataFrame.

Rows go by their numbers in the file, counted from 1. `body` is the list of the data rows' numbers.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from irtkit.io.cells import clean_cells, is_number, is_word, tidy
from irtkit.io.header import (
    ID_NAME,
    Place,
    Rows,
    check_header,
    count_label_rows,
    find_header,
    name_canvas_scores,
    read_two_row_header,
)
from irtkit.io.values import numbered_items
from irtkit.support.errors import InputError, counted, listing, warn

_RowsByNumber = Mapping[int, Sequence[str]]
_MAX_ROWS_TO_FIND_HEADER = 200
# The first cell of a row of totals or other summary statistics.
_SUMMARY = re.compile(
    r"(grand |column |item |overall |group )?(totals?|totaa?le?|sum|summe|somme|suma|gesamt|"
    r"mean|average|mittelwert|moyenne|median|stdev|count)( score)?:?",
    re.IGNORECASE,
)
# These could be ids, so they count only under another row of the footer.
_SHORT_SUMMARY = re.compile(r"n|sd|std|min|max", re.IGNORECASE)
# A comment, the end of a Markdown block, or a note such as "Source: ...".
_NOTE = re.compile(r"# .*|```|[^\W\d][\w ]*: .*", re.DOTALL)


def table_from_rows(
    place: Place,
    rows: _RowsByNumber,
    *,
    header_line: int | None = None,
    decimal: str | None = None,
    likely_decimal: str | None = None,
) -> pd.DataFrame:
    """Return the table as text cells, indexed by the rows' numbers.

    A column with values but no name is called "". attrs["labels"] holds the labels from a second
    header row, and attrs["empty_rows"] the numbers of rows between the data that have fields but
    nothing in them.
    """
    row_numbers = [n for n, row in rows.items() if n >= (header_line or 0) and any(map(tidy, row))]
    if header_line and row_numbers[:1] != [header_line]:
        raise InputError(f"{place.at(header_line)} is empty or absent. Correct header_line=.")
    if not row_numbers:
        raise InputError(f"{place.name} is empty.")

    top_rows = [list(map(tidy, rows[n])) for n in row_numbers[:_MAX_ROWS_TO_FIND_HEADER]]
    two_row_header = read_two_row_header(top_rows)
    labels: dict[str, str]
    if header_line == 0:
        body = [n for n in row_numbers if not tidy(rows[n][0]).startswith("# ")] or row_numbers
        width = max(k for n in body for k, cell in enumerate(rows[n], 1) if tidy(cell))
        header, labels, header_position = numbered_items(width), {}, None
    elif two_row_header:
        header, labels = two_row_header
        header_position = 0
        body = row_numbers[2:]
        warn(
            f"{place.at(row_numbers[1])}: read as a second header, as SurveyMonkey writes, and not "
            "as data. If it is a person, give it an id."
        )
    else:
        header_position = 0 if header_line else find_header(top_rows, row_numbers)
        header, score_labels = name_canvas_scores(top_rows[header_position])
        below = top_rows[header_position + 1 :]
        check_header(place.at(row_numbers[header_position]), header, below, header_line is not None)
        _warn_of_rows_above_header(place, top_rows[:header_position], row_numbers)
        labels, body = _split_off_labels(place, header, below, row_numbers[header_position + 1 :])
        labels |= score_labels
    body = _without_footer(place, rows, body)
    # The rows of a sheet all have the same length.
    if place.unit == "line" and header_position is None:
        _refuse_short_lines(place, len(header), rows, body)
    elif place.unit == "line" and header_position is not None:
        header = _match_header_to_fields(place, header, row_numbers[header_position], rows, body)

    frame = _as_frame(header, [rows[n] for n in body], pd.Index(body, np.int64, name=place.unit))
    frame = clean_cells(place.name, frame, decimal, likely_decimal)
    _refuse_repeated_header(place, frame)
    is_unused = [name == "" and column.isna().all() for name, column in frame.items()]
    if any(is_unused):
        frame = frame.loc[:, ~np.array(is_unused)]
    gaps = set(range(body[0], body[-1])).difference(body) if body else set()
    empty_rows = sorted(n for n in gaps if len(rows.get(n, [])) > 1)
    frame.attrs = {"labels": labels, "empty_rows": empty_rows}
    return frame


def _warn_of_rows_above_header(place: Place, above: Rows, row_numbers: Sequence[int]) -> None:
    """Warn of skipped rows with several cells, which unlike a title or a comment may matter."""
    wide_rows = [
        n
        for n, row in zip(row_numbers, above, strict=False)
        if sum(map(bool, row)) > 1 and not row[0].startswith("#")
    ]
    if wide_rows:
        warn(
            f"{place.at(*wide_rows)}: left out, as {place.unit} {row_numbers[len(above)]} looks "
            "like the header. To confirm that or to choose another, give header_line=."
        )


def _split_off_labels(
    place: Place, header: list[str], below: Rows, body: list[int]
) -> tuple[dict[str, str], list[int]]:
    """Return the labels under the header, by column name, and the body without their rows."""
    n_label_rows = count_label_rows(below)
    if n_label_rows == 0:
        return {}, body
    warn(
        f"{place.at(*body[:n_label_rows])} ({listing(filter(None, below[0]), 3):.80}): read as a "
        "second header with labels, as Qualtrics writes, and not as data. If these are data, "
        "replace the words by codes."
    )
    pairs = zip(header, below[0], strict=False)
    labels = {name: text for name, text in pairs if name and text and "ImportId" not in text}
    return labels, body[n_label_rows:]


def _without_footer(place: Place, rows: _RowsByNumber, body: list[int]) -> list[int]:
    """Return the body without any closing notes and rows of totals, and warn of those."""
    end = len(body)
    while end > 1:
        follows_gap = body[end - 1] - body[end - 2] > 1
        if not _is_footer(list(map(tidy, rows[body[end - 1]])), follows_gap):
            break
        end -= 1
    # The footer cannot begin with a row such as "Max", which may be a person.
    while end < len(body) and _SHORT_SUMMARY.fullmatch(_first_filled_cell(rows[body[end]])):
        end += 1
    if end == len(body):
        return body
    # If every row looks like a footer, their first cells are ids.
    if end == 1 and _is_footer(list(map(tidy, rows[body[0]])), follows_gap=False):
        return body
    first_cell = _first_filled_cell(rows[body[end]])
    warn(
        f"{place.at(*body[end:])} ({first_cell[:40]!r}): left out as a footer or a row of totals. "
        "Delete it from the file, or rename it if it is data."
    )
    return body[:end]


def _first_filled_cell(row: Sequence[str]) -> str:
    return next(filter(None, map(tidy, row)))


def _is_footer(row: list[str], follows_gap: bool) -> bool:
    """Return whether a tidy row is a word such as "Total" with numbers, or a lone note."""
    first, *rest = filter(None, row)
    if rest:
        is_summary = bool(_SUMMARY.fullmatch(first) or _SHORT_SUMMARY.fullmatch(first))
        return is_summary and not any(map(is_word, rest))
    # A lone name is a person without responses, or a line that was cut short. So a sentence must be
    # longer than a name, and more evidence is needed if the row has further, empty fields.
    n_words = len(first.split())
    is_sentence = n_words > 3 if len(row) == 1 else (n_words > 4 and follows_gap)
    return is_sentence or bool(_NOTE.fullmatch(first))


def _refuse_short_lines(place: Place, width: int, rows: _RowsByNumber, body: list[int]) -> None:
    """Check a file without a header, where only the longest line tells the number of columns."""
    short = [n for n in body if len(rows[n]) < width]
    if short:
        raise InputError(
            f"{place.at(short[0])} has {counted(len(rows[short[0]]), 'field')}, and another "
            f"has {width}. Correct or remove the line, and write a missing response as NA."
        )
    if width == 1:
        raise InputError(
            f"{place.name} has no separator between its responses. Give separator=, or use "
            "read_fixed_width."
        )


def _match_header_to_fields(
    place: Place, header: list[str], header_line: int, rows: _RowsByNumber, body: list[int]
) -> list[str]:
    """Return the header, with an empty name in front if the lines begin with R's row names.

    Otherwise each line must match the header in length, apart from empty fields at the end.
    """
    if _has_row_names(header, [rows[n] for n in body]):
        return ["", *header]
    min_fields = max(k for k, name in enumerate(header, 1) if name)
    for n in body:
        row = rows[n]
        has_extra_values = len(row) > len(header) and any(map(tidy, row[len(header) :]))
        if len(row) < min_fields or has_extra_values:
            raise InputError(
                f"{place.at(n)} has {counted(len(row), 'field')}, but the header on line "
                f"{header_line} has {len(header)}. Correct or remove the line, and put quotes "
                "around a value that holds the separator."
            )
    return header


def _has_row_names(header: list[str], rows: Sequence[Sequence[str]]) -> bool:
    """Return whether each line but the header starts with a row name, as R's write.table has it."""
    if not header[0] or any(len(row) != len(header) + 1 for row in rows):
        return False
    if not any(tidy(row[-1]) for row in rows):  # the extra field is only a trailing separator
        return False
    if len({row[0] for row in rows}) < len(rows):  # row names are unique
        return False
    if not ID_NAME.fullmatch(header[0]):
        return True
    # The header begins with "id" or the like. It may have lost a later name, and then every column
    # would shift by one. So the second field must look like the ids.
    ids = {tidy(row[1]) for row in rows}
    counts_from_one = [tidy(row[0]) for row in rows] == [str(k + 1) for k in range(len(rows))]
    return len(ids) == len(rows) or (counts_from_one and not any(map(is_number, ids)))


def _as_frame(header: list[str], rows: Sequence[Sequence[str]], index: pd.Index) -> pd.DataFrame:
    """Return the rows as a DataFrame, with the header and short rows padded by empty text."""
    width = max(len(header), max(map(len, rows), default=0))
    padded = [row if len(row) == width else [*row, *[""] * (width - len(row))] for row in rows]
    cells = np.fromiter(chain.from_iterable(padded), object, len(rows) * width).reshape(-1, width)
    names = header + [""] * (width - len(header))
    return pd.DataFrame(np.asfortranarray(cells), index, names, dtype=object, copy=False)


def _refuse_repeated_header(place: Place, frame: pd.DataFrame) -> None:
    """Refuse a data row that repeats all those column names that are words."""
    named_columns = [k for k, name in enumerate(frame.columns) if is_word(name)]
    matching_rows = np.arange(len(frame))
    for k in named_columns:
        matching_rows = matching_rows[frame.iloc[matching_rows, k].to_numpy() == frame.columns[k]]
    # Items called A, B and C may well be answered A, B and C.
    if len(matching_rows) and any(len(frame.columns[k]) > 1 for k in named_columns):
        raise InputError(
            f"{place.at(frame.index[matching_rows[0]])} repeats the header, as in files that were "
            f"joined. Remove the {place.unit}."
        )
