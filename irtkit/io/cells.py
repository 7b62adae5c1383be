"""Give the text of each cell one spelling, whatever country and program the file comes from.

The cells stay text here; `values` converts them to numbers. The main difficulty is that a point and
a comma can each be the decimal mark or the thousands mark. A number such as 1,234 or 1.234 is
ambiguous, and is interpreted by the table's other numbers: 0,5 shows that the comma is decimal, and
1,234.5 that it separates thousands.

"Tidy" text, here and in the other readers, is text that has passed through `tidy`.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from irtkit.support.errors import InputError, warn

MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "#N/A", "#NULL!", "NULL"}
NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)  # as Python spells it

# Tables for str.translate, which delete characters or replace them by their ASCII equivalents.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_SPACES = dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f"), " ")
_MINUS_SIGNS = dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), "-")
_FULL_WIDTH = {0xFEE0 + ord(character): character for character in "0123456789+-.,"}

_FIRST_GROUP = r"[+-]?[1-9]\d{0,2}"  # the digits before the first thousands mark
_DECIMAL_COMMA = re.compile(  # 0,5 or 1.234,5 or 1 234,5
    rf"([+-]?\d*|{_FIRST_GROUP}([. ']\d{{3}})+),\d+([eE][+-]?\d+)?", re.ASCII
)
_GROUPED_BY_COMMAS = re.compile(rf"{_FIRST_GROUP}(,\d{{3}})+(\.\d+)?", re.ASCII)  # 1,234.5
_GROUPED_BY_POINTS = re.compile(rf"{_FIRST_GROUP}(\.\d{{3}})+(,\d+)?", re.ASCII)  # 1.234,5
_AMBIGUOUS = re.compile(rf"{_FIRST_GROUP}[.,]\d{{3}}", re.ASCII)  # 1,234: its mark is text[-4]
_LIST_OF_OPTIONS = re.compile(r"\d+(,\d{1,2}){2,}")  # 1,2,4


def tidy(field: str) -> str:
    """Return the text without stray spaces, with composed accents, and in ASCII if a number."""
    if field.isascii():
        return field.strip()
    text = unicodedata.normalize("NFC", field).translate(_INVISIBLE | _SPACES).strip()
    as_ascii = text.translate(_MINUS_SIGNS | _FULL_WIDTH)
    return as_ascii if is_number(as_ascii) else text


@lru_cache(maxsize=4096)
def is_number(text: str) -> bool:
    """Return whether tidy text is a number by some country's rules."""
    return any(form.fullmatch(text) for form in (NUMBER, _DECIMAL_COMMA, _GROUPED_BY_COMMAS))


def is_word(text: str) -> bool:
    """Return whether tidy text is neither a number nor missing."""
    return text not in MISSING and not is_number(text)


def clean_cells(
    file_name: str,
    frame: pd.DataFrame,
    decimal: str | None = None,
    likely_decimal: str | None = None,
) -> pd.DataFrame:
    """Return the same text cells, with None for missing and with numbers as Python spells them.

    `decimal` is the decimal mark, if the user named it. `likely_decimal` is the one to assume, with
    a warning, where the cells leave it open.
    """
    # Each distinct text of a column is handled once. Row r holds distinct[slots[r]].
    factorized = [pd.factorize(column.to_numpy()) for _, column in frame.items()]
    texts = [[tidy(field) for field in distinct] for _, distinct in factorized]
    numbers_by_column = [_numbers_with_marks(column) for column in texts]
    numbers = [text for column in numbers_by_column for text in column]

    ambiguous = _find_ambiguous_number(numbers) if decimal is None else None
    if ambiguous:
        k = next(k for k, column in enumerate(numbers_by_column) if ambiguous in column)
        slots, _ = factorized[k]
        row = frame.index[np.argmax(slots == texts[k].index(ambiguous))]
        where = (
            f"{file_name}, {frame.index.name} {row}: {ambiguous!r} in column {frame.columns[k]!r}"
        )
        _report_ambiguous_number(where, ambiguous, likely_decimal)

    thousands = {".": ",", ",": "."}[decimal] if decimal else _thousands_mark(numbers)
    columns = {}
    for k, (slots, _) in enumerate(factorized):
        respelled = {text: _respell(text, thousands, decimal) for text in numbers_by_column[k]}
        cells = [None if text in MISSING else respelled.get(text, text) for text in texts[k]]
        columns[k] = np.array(cells, object)[slots]
    cleaned = pd.DataFrame(columns, frame.index, dtype=object, copy=False)
    return cleaned.set_axis(frame.columns, axis=1)


def _numbers_with_marks(texts: Iterable[str]) -> list[str]:
    """Return the numbers in a column that hold a point or a comma.

    A column with an entry such as "1,2,4" lists ticked boxes, so its "1,2" is not a number either.
    """
    marked = [text for text in texts if "," in text or "." in text]
    if any(_LIST_OF_OPTIONS.fullmatch(text) for text in marked):
        return []
    return [text for text in marked if is_number(text) or _GROUPED_BY_POINTS.fullmatch(text)]


def _thousands_mark(numbers: Sequence[str]) -> str | None:
    """Return the thousands mark, if a number such as 1,234.5 shows it and no other disagrees."""
    with_both_marks = [text for text in numbers if "," in text and "." in text]
    marks = {"," if _GROUPED_BY_COMMAS.fullmatch(text) else "." for text in with_both_marks}
    if len(marks) == 1 and marks.isdisjoint(_decimal_marks(numbers)):
        return marks.pop()
    return None


def _decimal_marks(numbers: Sequence[str]) -> set[str]:
    """Return the marks that some number proves to be decimal, as 0,5 does for the comma."""
    unambiguous = [text for text in numbers if not _AMBIGUOUS.fullmatch(text)]
    last_marks = {text: text[max(text.rfind(","), text.rfind("."))] for text in unambiguous}
    return {mark for text, mark in last_marks.items() if text.count(mark) == 1}


def _find_ambiguous_number(numbers: Sequence[str]) -> str | None:
    """Return a number such as 1,234 that the others do not explain, preferably one with a comma.

    If no number holds a comma, points are taken as decimal and nothing is ambiguous.
    """
    if not any("," in text for text in numbers) or _thousands_mark(numbers):
        return None
    ambiguous = [text for text in numbers if _AMBIGUOUS.fullmatch(text)]
    decimal_marks = _decimal_marks(numbers)
    unexplained = [text for text in ambiguous if text[-4] not in decimal_marks]
    return min(unexplained, key=lambda text: "," not in text, default=None)


def _report_ambiguous_number(where: str, text: str, likely_decimal: str | None) -> None:
    """Warn if the number's mark is the likely decimal mark, and refuse the file otherwise."""
    as_fraction = text.replace(",", ".")
    as_integer = re.sub("[.,]", "", text)
    problem = f"{where} could mean {as_fraction} or {as_integer}"
    remedy = (
        "Save the file with decimal points and no thousands separators, or give read_responses "
        "decimal=',' or decimal='.'."
    )
    if likely_decimal != text[-4]:
        raise InputError(f"{problem}. {remedy}")
    warn(f"{problem}, and was read as {as_fraction}. {remedy}")


def _respell(text: str, thousands: str | None, decimal: str | None) -> str:
    """Return a number without thousands marks and with a decimal point, where the marks allow."""
    if _AMBIGUOUS.fullmatch(text):
        mark = text[-4]
        return text.replace(mark, "" if mark == thousands else ".")
    if _GROUPED_BY_COMMAS.fullmatch(text):
        return text.replace(",", "")
    if (thousands == "." and _GROUPED_BY_POINTS.fullmatch(text)) or (
        decimal != "." and _DECIMAL_COMMA.fullmatch(text)
    ):
        return re.sub("[. ']", "", text).replace(",", ".")
    return text
