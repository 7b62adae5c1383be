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
from irtkit.responses.names import Names
from irtkit.support.errors import InputError, listing, warn

# Two whole numbers with a hyphen or an en dash between them.
_RANGE = re.compile(r"\s*(-?\d{1,9})\s*[-–]\s*(-?\d{1,9})\s*")
_MAX_RANGE_LENGTH = 10_000


def expand_ranges(options: Namespace, data: pd.DataFrame) -> None:
    """Replace each range in `options.levels` and `options.missing` by the codes that it spans.

    A word that occurs in the data is kept as it is. If the words of --missing name columns, as in
    "Q1-Q8=9,age=-99", `options.missing` becomes a dict from columns to codes. A word of --missing
    that matches no cell is probably a slip, and gets a warning.
    """
    if not (options.levels or options.missing):
        return
    in_data = _codes_in(data)

    def codes_of(word: str) -> list[str]:
        return [word] if as_code(word) in in_data else _expand_range(word)

    if options.levels is not None:
        options.levels = [code for word in options.levels for code in codes_of(word)]
    if options.missing is None:
        return
    codes_by_columns: dict[str, list[str]] = {}  # under "" if they are for all columns
    absent = []
    for word in options.missing:
        columns, _, code = ("", "", word) if as_code(word) in in_data else word.rpartition("=")
        codes_by_columns.setdefault(columns, []).extend(codes_of(code))
        if in_data.isdisjoint(map(as_code, codes_of(code))):
            absent.append(word)
    if absent:
        warn(f"--missing names {listing(absent)}, which no cell holds. Check the codes.")
    if "" not in codes_by_columns:
        finder = Names(list(data.columns), "--missing", "columns")
        options.missing = {}
        for columns, codes in codes_by_columns.items():
            for name in data.columns[finder.select(columns)]:
                options.missing.setdefault(name, []).extend(codes)
    elif len(codes_by_columns) == 1:
        options.missing = codes_by_columns[""]
    else:
        raise InputError(
            "--missing names columns for some of its codes only. Name them for all, as in "
            "--missing Q1-Q8=9,age=-99."
        )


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
