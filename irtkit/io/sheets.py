"""One table of a file that holds several."""

from collections.abc import Callable
from numbers import Integral
from pathlib import Path

from irtkit.support.errors import InputError, listing, warn


def choose_sheet(
    path: Path, names: list[str], sheet: object, in_use: Callable[[str], bool], kind: str = "sheet"
) -> str:
    if sheet is None:
        used = [name for name in names if in_use(name)] or names[:1]
        if len(used) > 1:
            warn(
                f"{path} has the {kind}s {listing(map(repr, used))}, and the first was read. "
                "Choose one with sheet=."
            )
        return used[0]
    if isinstance(sheet, Integral) and not isinstance(sheet, bool) and 0 <= int(sheet) < len(names):
        return names[int(sheet)]
    for name in names:
        if isinstance(sheet, str) and name.strip().casefold() == sheet.strip().casefold():
            return name
    raise InputError(
        f"{path} has no {kind} {sheet!r}. Give one of {listing(map(repr, names))}, or its position "
        "counted from 0."
    )
