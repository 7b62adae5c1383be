"""Telling the header of a text file or a sheet from the titles above it and the data below."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from irtkit.io.cells import MISSING, is_number, is_word
from irtkit.support.errors import InputError, listing, warn

Rows = Sequence[list[str]]
ID_NAME = re.compile(r"(.*[\W_])?id|name|person|subject", re.IGNORECASE)
_SUBHEADINGS = ("Response", "Open-Ended Response")


@dataclass(frozen=True)
class Place:
    """A file or a sheet, and what its rows are called."""

    name: str
    unit: str = "line"

    def at(self, *numbers: int) -> str:
        return f"{self.name}, {self.unit}{'s' * (len(numbers) > 1)} {listing(numbers, 5)}"


def find_header(rows: Rows, numbers: Sequence[int]) -> int:
    """The position of the header among the first rows, which are tidy and not empty."""
    usual_length = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    # The first column does not count, since an index has no name. R leaves out its field too.
    widths = [sum(map(bool, row[1:])) + (1 < len(row) == usual_length - 1) for row in rows]
    half = max(widths[len(rows) // 2 :]) / 2
    best = 0
    for k in range(1, len(rows)):
        if _looks_like_data(rows[k], rows[k + 1 :]):
            if widths[k] > half:
                return k if _is_heading(rows[best], rows[k], widths[best] <= half) else best
        elif widths[k] > widths[best] or (
            widths[k] == widths[best]
            and _gives_way(rows[best], rows[k], numbers[best + 1] - numbers[best] > 1)
        ):
            best = k
    return best


def _is_heading(row: list[str], below: list[str], narrow: bool) -> bool:
    """Whether a row is a title, although the next wide one has numbers in it."""
    names = [cell for cell in below if cell]
    return narrow and (sum(map(bool, row)) < 2 or len(set(names)) == len(names))


def _gives_way(row: list[str], later: list[str], set_apart: bool) -> bool:
    """Whether a row as wide as the header is a comment, a title or a row of group names."""
    names = [cell for cell in row if cell]
    if _has_item_names(row) != _has_item_names(later):
        return _has_item_names(later)
    return row[0].startswith("#") or set_apart or len(set(names)) < len(names)


def _has_item_names(row: list[str]) -> bool:
    """Whether two different cells share a stem, as q1 and q2 do."""
    stems = [match[1] for cell in set(row) if (match := re.fullmatch(r"([^\W\d]+)\d+", cell))]
    return len(set(stems)) < len(stems)


def _looks_like_data(row: list[str], below: Rows) -> bool:
    cells = [cell for cell in row if cell]
    if _numbered(cells) and len(set(cells)) == len(cells) > 2 and is_word(cells[0]):
        return any(is_word(cell) for cell in _recurring(row, below)) or not below
    return not all(map(is_word, cells)) or bool(_recurring(row, below))


def _recurring(row: list[str], below: Rows) -> list[str]:
    """The cells that come again in their own column."""
    others = [other for other in below if other != row]
    return [c for k, c in enumerate(row) if c and any(o[k : k + 1] == [c] for o in others)]


def _numbered(names: list[str]) -> bool:
    """Whether the names that are numbers count up from 0 or 1, as item numbers do."""
    numbers = [name for name in names if not is_word(name)]
    if len(numbers) < 2 or not all(re.fullmatch("[0-9]{1,9}", name) for name in numbers):
        return False
    return int(numbers[0]) <= 1 and all(int(b) - int(a) == 1 for a, b in pairwise(numbers))


def check_header(where: str, header: list[str], below: Rows, chosen: bool) -> None:
    """Refuse a row that names no columns. One that the user has `chosen` may look like data."""
    names = [name for name in header if name]
    if not any(header[1:]) and not (chosen and names):
        raise InputError(
            f"{where} should name the columns, separated by commas, semicolons or tabs. Give the "
            "header's place with header_line=, or use read_fixed_width if nothing separates them."
        )
    if chosen:
        return
    values = [name for name in names if not is_word(name)]
    recurring = _recurring(header, below)
    remedy = "Add a header line, or give its place with header_line=."
    if _numbered(names):
        # A few responses count up by chance.
        by_chance = len(values) < 5 and header[0] and not ID_NAME.fullmatch(header[0])
        doubtful = bool(recurring and by_chance) or set(recurring) == set(names)
    elif (
        len(values) == len(names)
        or 2 * len(recurring) > len(names)
        or (2 * len(values) > len(names) and (recurring or len(set(values)) < len(values)))
    ):
        raise InputError(f"{where} holds responses ({listing(names, 5)}), not names. {remedy}")
    else:
        doubtful = 2 * len(values) > len(names)
    if doubtful:
        warn(f"{where} ({listing(names, 5)}) was read as names, but may be responses. {remedy}")


def count_label_rows(rows: Rows) -> int:
    """How many of the tidy rows under the header describe the columns, as in Qualtrics' files."""
    for k, row in enumerate(rows[:2]):
        if any(cell.startswith(('{"ImportId"', "{'ImportId'")) for cell in row):
            return k + 1
    if len(rows) < 2 or any(map(is_number, rows[0])):
        return 0
    columns = [[row[k] for row in rows[1:] if k < len(row)] for k in range(len(rows[0]))]
    over_numbers = [cell for cell, own in zip(rows[0], columns, strict=True) if _holds_numbers(own)]
    # One word again and again, such as "absent", is more likely a response.
    words = {cell for cell in over_numbers if is_word(cell) and len(cell) > 1}
    if len(words) >= 2 and 2 * len(words) > len(over_numbers):
        return 1
    # Over answers in words, labels differ from each other and from every answer.
    worded = {k: own for k, own in enumerate(columns) if _holds_answers(own)}
    answers = {cell.casefold() for own in worded.values() for cell in own}
    labels = {rows[0][k].casefold() for k in worded if is_word(rows[0][k])} - answers
    return int(len(labels) == len(worded) >= 2 and min(map(len, labels)) > 1)


def _holds_answers(cells: list[str]) -> bool:
    given = [cell for cell in cells if cell not in MISSING]
    return all(map(is_word, given)) and 0 < 4 * len(set(given)) <= len(given)


def with_subheadings(rows: Rows) -> tuple[list[str], dict[str, str]] | None:
    """The names and labels of a header on the first two rows, as SurveyMonkey writes it.

    A matrix question stands above the first of its statements, and any other above "Response".
    """
    if len(rows) < 3 or not rows[0][0] or rows[1][0] or not rows[2][0]:
        return None
    upper, lower = rows[:2]
    plain = [cell in _SUBHEADINGS for cell in lower]
    matrix = any(below and not above for above, below in zip(upper, lower, strict=False))
    if not (
        any(plain)
        or (matrix and ID_NAME.fullmatch(upper[0]) and len(_recurring(lower, rows[2:])) == 0)
    ):
        return None
    questions: list[str] = []
    for above in upper + [""] * (len(lower) - len(upper)):
        questions.append(above or questions[-1])
    parts = ["" if cell in _SUBHEADINGS else cell for cell in lower] + [""] * len(upper)
    whole = [f"{q}: {part}" if part else q for q, part in zip(questions, parts, strict=False)]
    taken = Counter([*parts, *upper])
    names = [
        (part if taken[part] == 1 else full) if part else above
        for part, full, above in zip(parts, whole, upper + [""] * len(lower), strict=False)
    ]
    return names, {
        name: full for name, full in zip(names, whole, strict=True) if name and name != full
    }


def _holds_numbers(cells: list[str]) -> bool:
    return not any(map(is_word, cells)) and not MISSING.issuperset(cells)
