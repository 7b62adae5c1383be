"""Ranges of response codes in --levels and --missing, as in ``--missing -1,7-9``.

A word such as "1-2" may be a range, or it may itself be an answer ("1-2 times a week"). Only the
data can tell, so ranges are expanded after the responses have been read, and not by the parser.
"""

import re
from argparse import Namespace
from contextlib import suppress

import pandas as pd

from irtkit.responses.codes import as_code
from irtkit.responses.keywords import Code
from irtkit.support.errors import InputError, listing, warn

# Two whole numbers with a hyphen or an en dash between them.
_RANGE = re.compile(r"\s*(-?\d{1,9})\s*[-–]\s*(-?\d{1,9})\s*")
_MAX_RANGE_LENGTH = 10_000


def expand_ranges(options: Namespace, data: pd.DataFrame) -> None:
    """Replace each range in `options.levels` and `options.missing` by the codes that it spans.

    A word that occurs in the data is kept as it is. A word of --missing that matches no cell is
    probably a slip, and gets a warning.
    """
    if not (options.levels or options.missing):
        return
    in_data = _codes_in(data)
    for flag in ("levels", "missing"):
        words = getattr(options, flag)
        if words is None:
            continue
        codes_of_word = {
            word: [word] if as_code(word) in in_data else _expand_range(word) for word in words
        }
        setattr(options, flag, [code for word in words for code in codes_of_word[word]])
        absent = [
            word for word, codes in codes_of_word.items() if in_data.isdisjoint(map(as_code, codes))
        ]
        if flag == "missing" and absent:
            warn(f"--missing names {listing(absent)}, which no cell holds. Check the codes.")


def _codes_in(data: pd.DataFrame) -> set[Code]:
    """Return the codes in all columns of the data, and always None, which stands for a blank."""
    codes: set[Code] = {None}
    for _, column in data.items():
        with suppress(TypeError):  # a column of unhashable values, such as lists
            codes.update(map(as_code, column.unique()))
    return codes


def _expand_range(word: str) -> list[str]:
    """Return the codes of a rising or falling range, or the word alone if it is not a range."""
    match = _RANGE.fullmatch(word)
    if not match:
        return [word]
    first, last = int(match[1]), int(match[2])
    if abs(last - first) > _MAX_RANGE_LENGTH:
        raise InputError(f"The range {word} is too long. List the codes that occur.")
    step = 1 if first <= last else -1
    return [str(code) for code in range(first, last + step, step)]
