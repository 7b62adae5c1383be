"""From the rows of a text file or a sheet to the table among them."""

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
    with_subheadings,
)
from irtkit.support.errors import InputError, counted, listing, warn

_Fields = Mapping[int, Sequence[str]]
_ROWS_TO_STUDY = 200
_SUMMARY = re.compile(
    r"(grand |column |item )?(totals?|totaa?le?|sum|summe|somme|suma|gesamt|mean|average|"
    r"mittelwert|moyenne|median|stdev|count)( score)?:?",
    re.IGNORECASE,
)
# These could be ids, so they count only under another row of the footer.
_SHORT_SUMMARY = re.compile(r"n|sd|std|min|max", re.IGNORECASE)
_NOTE = re.compile(r"# .*|```|[^\W\d][\w ]*: .*", re.DOTALL)


def table_from_rows(
    place: Place,
    rows: _Fields,
    *,
    header_line: int | None = None,
    decimal: str | None = None,
    likely_decimal: str | None = None,
) -> pd.DataFrame:
    """Text cells indexed by the rows' numbers. A column with values but no name is called "".

    attrs["labels"] holds a second header row, and attrs["empty_rows"] the numbers of rows
    between the data that have fields but nothing in them.
    """
    numbers = [n for n, row in rows.items() if n >= (header_line or 0) and any(map(tidy, row))]
    if header_line is not None and numbers[:1] != [header_line]:
        raise InputError(f"{place.at(header_line)} is empty or absent. Correct header_line=.")
    if not numbers:
        raise InputError(f"{place.name} is empty.")
    max_score = [list(map(tidy, rows[n])) for n in numbers[:_ROWS_TO_STUDY]]
    if two_rows := with_subheadings(max_score):
        (header, labels), start, body = two_rows, 0, numbers[2:]
        warn(
            f"{place.at(numbers[1])}: read as a second header, as SurveyMonkey writes, and not as "
            "data. If it is a person, give it an id."
        )
    else:
        start = 0 if header_line else find_header(max_score, numbers)
        header, body = max_score[start], numbers[start + 1 :]
        check_header(
            place.at(numbers[start]), header, max_score[start + 1 :], header_line is not None
        )
        _report_preamble(place, max_score[:start], numbers)
        labels, body = _split_labels(place, header, max_score[start + 1 :], body)
    body = _without_footer(place, rows, body)
    if place.unit == "line":
        header = _match_fields(place, header, numbers[start], rows, body)
    frame = _as_frame(header, [rows[n] for n in body], pd.Index(body, np.int64, name=place.unit))
    frame = clean_cells(place.name, frame, decimal, likely_decimal)
    _refuse_repeated_header(place, frame)
    unused = [name == "" and column.isna().all() for name, column in frame.items()]
    if any(unused):
        frame = frame.loc[:, ~np.array(unused)]
    between = set(range(body[0], body[-1])).difference(body) if body else set()
    empty_rows = sorted(n for n in between if len(rows.get(n, [])) > 1)
    frame.attrs = {"labels": labels, "empty_rows": empty_rows}
    return frame


def _report_preamble(place: Place, above: Rows, numbers: Sequence[int]) -> None:
    """A title or a comment needs no mention; a row with several cells may have mattered."""
    wide = [
        n
        for n, row in zip(numbers, above, strict=False)
        if sum(map(bool, row)) > 1 and not row[0].startswith("#")
    ]
    if wide:
        warn(
            f"{place.at(*wide)}: left out, as {place.unit} {numbers[len(above)]} looks like the "
            "header. To confirm that or to choose another, give header_line=."
        )


def _split_labels(
    place: Place, header: list[str], below: Rows, body: list[int]
) -> tuple[dict[str, str], list[int]]:
    n = count_label_rows(below)
    if n == 0:
        return {}, body
    warn(
        f"{place.at(*body[:n])} ({listing(filter(None, below[0]), 3):.80}): read as a second "
        "header with labels, as Qualtrics writes, and not as data. If these are data, replace "
        "the words by codes."
    )
    pairs = zip(header, below[0], strict=False)
    labels = {name: text for name, text in pairs if name and text and "ImportId" not in text}
    return labels, body[n:]


def _without_footer(place: Place, rows: _Fields, body: list[int]) -> list[int]:
    end = len(body)
    while end > 1:
        set_apart = body[end - 1] - body[end - 2] > 1
        if not _is_footer(list(map(tidy, rows[body[end - 1]])), set_apart):
            break
        end -= 1
    while end < len(body) and _SHORT_SUMMARY.fullmatch(_first_cell(rows[body[end]])):
        end += 1
    # Where every row looks so, these are the ids.
    if end == len(body) or (end == 1 and _is_footer(list(map(tidy, rows[body[0]])), False)):
        return body
    first = _first_cell(rows[body[end]])
    warn(
        f"{place.at(*body[end:])} ({first[:40]!r}): left out as a footer or a row of totals. "
        "Delete it from the file, or rename it if it is data."
    )
    return body[:end]


def _first_cell(row: Sequence[str]) -> str:
    return next(filter(None, map(tidy, row)))


def _is_footer(row: list[str], set_apart: bool) -> bool:
    first, *rest = filter(None, row)
    if rest:
        named = _SUMMARY.fullmatch(first) or _SHORT_SUMMARY.fullmatch(first)
        return bool(named) and not any(map(is_word, rest))
    # A lone name is a person without responses, or a line that was cut short.
    sentence = len(first.split()) > (3 if len(row) == 1 else 4) and (set_apart or len(row) == 1)
    return sentence or bool(_NOTE.fullmatch(first))


def _match_fields(
    place: Place, header: list[str], header_line: int, rows: _Fields, body: list[int]
) -> list[str]:
    """The header for these lines, which may differ from it only by empty fields at the end."""
    if _has_row_names(header, [rows[n] for n in body]):
        return ["", *header]
    named = max(k for k, name in enumerate(header, 1) if name)
    for n in body:
        row = rows[n]
        if len(row) < named or (len(row) > len(header) and any(map(tidy, row[len(header) :]))):
            raise InputError(
                f"{place.at(n)} has {counted(len(row), 'field')}, but the header on line "
                f"{header_line} has {len(header)}. Correct or remove the line, and put quotes "
                "around a value that holds the separator."
            )
    return header


def _has_row_names(header: list[str], rows: Sequence[Sequence[str]]) -> bool:
    """R's write.table starts each line but the header with the row's name."""
    if not header[0] or any(len(row) != len(header) + 1 for row in rows):
        return False
    if not any(tidy(row[-1]) for row in rows) or len({row[0] for row in rows}) < len(rows):
        return False
    if not ID_NAME.fullmatch(header[0]):
        return True
    # Else the header may have lost a name, and every column would shift by one.
    ids = {tidy(row[1]) for row in rows}
    counts_rows = [tidy(row[0]) for row in rows] == [str(k + 1) for k in range(len(rows))]
    return len(ids) == len(rows) or (counts_rows and not any(map(is_number, ids)))


def _as_frame(header: list[str], rows: Sequence[Sequence[str]], index: pd.Index) -> pd.DataFrame:
    width = max(len(header), max(map(len, rows), default=0))
    padded = [row if len(row) == width else [*row, *[""] * (width - len(row))] for row in rows]
    cells = np.fromiter(chain.from_iterable(padded), object, len(rows) * width).reshape(-1, width)
    names = header + [""] * (width - len(header))
    return pd.DataFrame(np.asfortranarray(cells), index, names, dtype=object, copy=False)


def _refuse_repeated_header(place: Place, frame: pd.DataFrame) -> None:
    words = [k for k, name in enumerate(frame.columns) if is_word(name)]
    again = np.arange(len(frame))
    for k in words:
        again = again[frame.iloc[again, k].to_numpy() == frame.columns[k]]
    # Items called A, B and C may well be answered A, B and C.
    if len(again) and any(len(frame.columns[k]) > 1 for k in words):
        raise InputError(
            f"{place.at(frame.index[again[0]])} repeats the header, as in files that were joined. "
            f"Remove the {place.unit}."
        )
