"""One spelling for the text of each cell, whatever the country and the program."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from irtkit.support.errors import InputError, warn

MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "#N/A", "#NULL!", "NULL"}
NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_SPACES = dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f"), " ")
_SIGNS = dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), "-")
_FULL_WIDTH = {0xFEE0 + ord(character): character for character in "0123456789+-.,"}
_LEAD = r"[+-]?[1-9]\d{0,2}"
_WITH_COMMA = re.compile(rf"([+-]?\d*|{_LEAD}([. ']\d{{3}})+),\d+([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(rf"{_LEAD}(,\d{{3}})+(\.\d+)?", re.ASCII)
_GROUPED_BY_POINTS = re.compile(rf"{_LEAD}(\.\d{{3}})+(,\d+)?", re.ASCII)
_TWO_READINGS = re.compile(rf"{_LEAD}[.,]\d{{3}}", re.ASCII)
_LIST = re.compile(r"\d+(,\d{1,2}){2,}")


def tidy(field: str) -> str:
    """Without stray spaces, with composed accents, and with a number's signs in ASCII."""
    if field.isascii():
        return field.strip()
    text = unicodedata.normalize("NFC", field).translate(_INVISIBLE | _SPACES).strip()
    plain = text.translate(_SIGNS | _FULL_WIDTH)
    return plain if is_number(plain) else text


@lru_cache(maxsize=4096)
def is_number(text: str) -> bool:
    """Whether tidy text is a number by some country's rules."""
    return any(form.fullmatch(text) for form in (NUMBER, _WITH_COMMA, _GROUPED))


def is_word(text: str) -> bool:
    """Whether tidy text is neither a number nor missing."""
    return text not in MISSING and not is_number(text)


def clean_cells(
    place: str, frame: pd.DataFrame, decimal: str | None = None, likely: str | None = None
) -> pd.DataFrame:
    """The same text cells, with None for missing and with numbers as Python spells them.

    `likely` is the decimal mark to assume, with a warning, where the cells leave it open.
    """
    factorized = [pd.factorize(column.to_numpy()) for _, column in frame.items()]
    texts = [[tidy(field) for field in distinct] for _, distinct in factorized]
    marked = [_marked_numbers(column) for column in texts]
    numbers = [text for column in marked for text in column]
    if decimal is None and (doubt := _in_doubt(numbers)):
        k = next(k for k, column in enumerate(marked) if doubt in column)
        row = frame.index[np.argmax(factorized[k][0] == texts[k].index(doubt))]
        where = f"{place}, {frame.index.name} {row}: {doubt!r} in column {frame.columns[k]!r}"
        _report_doubt(where, doubt, likely)
    columns = {}
    thousands = {".": ",", ",": "."}[decimal] if decimal else _thousands_mark(numbers)
    for k, (slots, _) in enumerate(factorized):
        spelled = {text: _respell(text, thousands, decimal) for text in marked[k]}
        cells = [None if text in MISSING else spelled.get(text, text) for text in texts[k]]
        columns[k] = np.array(cells, object)[slots]
    return pd.DataFrame(columns, frame.index, dtype=object, copy=False).set_axis(
        frame.columns, axis=1
    )


def _marked_numbers(texts: Iterable[str]) -> list[str]:
    """Those with a point or a comma; but beside "1,2,4", "1,2" is a list of ticked boxes."""
    marked = [text for text in texts if "," in text or "." in text]
    if any(_LIST.fullmatch(text) for text in marked):
        return []
    return [text for text in marked if is_number(text) or _GROUPED_BY_POINTS.fullmatch(text)]


def _thousands_mark(numbers: Sequence[str]) -> str | None:
    """The mark that some number proves to separate thousands, as in 1,234.5."""
    both = [text for text in numbers if "," in text and "." in text]
    marks = {"," if _GROUPED.fullmatch(text) else "." for text in both}
    return marks.pop() if len(marks) == 1 and marks.isdisjoint(_decimal_marks(numbers)) else None


def _decimal_marks(numbers: Sequence[str]) -> set[str]:
    """The marks that some number proves to be decimal, as in 0,5."""
    sure = [t for t in numbers if not _TWO_READINGS.fullmatch(t)]
    last = {text: text[max(text.rfind(","), text.rfind("."))] for text in sure}
    return {mark for text, mark in last.items() if text.count(mark) == 1}


def _in_doubt(numbers: Sequence[str]) -> str | None:
    """A number such as 1,234 that the others do not explain."""
    if not any("," in text for text in numbers) or _thousands_mark(numbers):
        return None
    doubtful = [text for text in numbers if _TWO_READINGS.fullmatch(text)]
    decimals = _decimal_marks(numbers)
    unexplained = [text for text in doubtful if text[-4] not in decimals]
    return min(unexplained, key=lambda text: "," not in text, default=None)


def _report_doubt(where: str, text: str, likely: str | None) -> None:
    fraction, whole = text.replace(",", "."), re.sub("[.,]", "", text)
    problem = f"{where} could mean {fraction} or {whole}"
    remedy = (
        "Save the file with decimal points and no thousands separators, or give read_responses "
        "decimal=',' or decimal='.'."
    )
    if likely != text[-4]:
        raise InputError(f"{problem}. {remedy}")
    warn(f"{problem}, and was read as {fraction}. {remedy}")


def _respell(text: str, thousands: str | None, decimal: str | None) -> str:
    if _TWO_READINGS.fullmatch(text):
        return text.replace(text[-4], "" if text[-4] == thousands else ".")
    if _GROUPED.fullmatch(text):
        return text.replace(",", "")
    by_points = thousands == "." and _GROUPED_BY_POINTS.fullmatch(text)
    if by_points or (decimal != "." and _WITH_COMMA.fullmatch(text)):
        return re.sub("[. ']", "", text).replace(",", ".")
    return text
