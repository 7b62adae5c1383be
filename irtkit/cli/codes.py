"""The flags that list response codes, read against the data."""

import re
from argparse import Namespace
from contextlib import suppress

import pandas as pd

from irtkit.responses.columns import as_code
from irtkit.responses.keywords import Code
from irtkit.support.errors import InputError, listing, warn

_RANGE = re.compile(r"\s*(-?\d{1,9})\s*[-–]\s*(-?\d{1,9})\s*")
_LONGEST_RANGE = 10_000


def expand_ranges(options: Namespace, data: pd.DataFrame) -> None:
    """Spell out the ranges of --levels and --missing. One such as 1-2 may be an answer itself."""
    if not (options.levels or options.missing):
        return
    found = _codes_in(data)
    for flag in ("levels", "missing"):
        if (words := getattr(options, flag)) is None:
            continue
        codes = {word: [word] if as_code(word) in found else _expanded(word) for word in words}
        setattr(options, flag, [code for word in words for code in codes[word]])
        absent = [word for word, own in codes.items() if found.isdisjoint(map(as_code, own))]
        if flag == "missing" and absent:
            warn(f"--missing names {listing(absent)}, which no cell holds. Check the codes.")


def _codes_in(data: pd.DataFrame) -> set[Code]:
    found: set[Code] = {None}
    for _, column in data.items():
        with suppress(TypeError):  # lists and the like
            found.update(map(as_code, column.unique()))
    return found


def _expanded(word: str) -> list[str]:
    if not (match := _RANGE.fullmatch(word)):
        return [word]
    first, last = int(match[1]), int(match[2])
    if abs(last - first) > _LONGEST_RANGE:
        raise InputError(f"The range {word} is too long. List the codes that occur.")
    step = 1 if first <= last else -1
    return [str(code) for code in range(first, last + step, step)]
