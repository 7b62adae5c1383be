"""Choose one table of a file that holds several: a workbook's sheet, or an object in an R file."""

from collections.abc import Callable
from numbers import Integral
from pathlib import Path

from irtkit.support.errors import InputError, listing, warn


def choose_sheet(
    path: Path,
    names: list[str],
    sheet: object,
    has_table: Callable[[str], bool],
    kind: str = "sheet",
) -> str:
    """Return the one of `names` that `sheet` asks for, by name or by position from 0.

    By default it is the first that has a table, with a warning if others have one too. `kind` is
    the word for a sheet in messages.
    """
    if sheet is None:
        candidates = [name for name in names if has_table(name)] or names[:1]
        if len(candidates) > 1:
            warn(
                f"{path} has the {kind}s {listing(map(repr, candidates))}, and the first was read. "
                "Choose one with sheet=."
            )
        return candidates[0]
    if isinstance(sheet, Integral) and not isinstance(sheet, bool) and 0 <= int(sheet) < len(names):
        return names[int(sheet)]
    for name in names:
        if isinstance(sheet, str) and name.strip().casefold() == sheet.strip().casefold():
            return name
    raise InputError(
        f"{path} has no {kind} {sheet!r}. Give one of {listing(map(repr, names))}, or its position "
        "counted from 0."
    )
