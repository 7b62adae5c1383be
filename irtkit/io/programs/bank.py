"""An item bank's table, as papers and PROMIS publish it: a name, a, and b, b1... or cb1...."""

import re

import pandas as pd

from irtkit.io.programs.printout import LARGEST, Line, Printout, decimals_of
from irtkit.io.programs.reading import Hints, Reading, from_thresholds
from irtkit.models.bank import Item
from irtkit.responses.columns import as_code
from irtkit.support.errors import InputError, listing

_COLUMNS = {
    "name": r"(item[ _.]?)?(id|name)|items?",
    "a": r"a|slope|discrimination",
    "b": r"b|difficulty",
    "c": r"[cg]|guess(ing)?",
    "model": r"(item[ _.]?)?model",
}
_STEP = re.compile(r"(cb|b|threshold)_?(\d{1,3})")
# To pass over one of these would give another model than the table's.
_FOREIGN = re.compile(r"[du]|(a|c|d|step|tau)_?\d+")
_MODELS = {"gr": "grm", "grm": "grm", "graded": "grm", "gpc": "gpcm", "gpcm": "gpcm"}


def _role(column: str) -> str:
    if step := _STEP.fullmatch(column := column.strip().lower()):
        return f"b{int(step[2])}"
    return next((role for role, names in _COLUMNS.items() if re.fullmatch(names, column)), "")


def recognises(columns: list[str]) -> bool:
    roles = set(map(_role, columns))
    return {"name", "a"} <= roles and bool(roles & {"b", "b1"})


def read(table: pd.DataFrame, file: Printout | None, hints: Hints) -> Reading:
    """Other columns, such as the items' text, are passed over."""
    columns = [str(column).strip().lower() for column in table.columns]
    roles, header = list(map(_role, columns)), file.lines[0] if file else Line("The table")
    unclear = [
        column
        for column, role in zip(columns, roles, strict=True)
        if _FOREIGN.fullmatch(column) or (role and roles.count(role) > 1)
    ]
    if unclear or not recognises(columns) or table.empty:
        problem = f"the columns {listing(unclear)} are unclear" if unclear else "there are no items"
        raise header.error(problem, "Give the columns item_id, a, and b, b1... or cb1....")
    boundaries = any(column.startswith("cb") for column in columns)
    reading = Reading(
        [], hints.D or (1.0 if "b1" in roles else None), "The bank's source says which"
    )
    if hints.D is None and reading.D and not boundaries:
        reading.notes.append("The table does not state D, so it is 1. If it is 1.7, pass D=1.7.")
    for label, values in zip(table.index, table.to_numpy(object), strict=True):
        line = Line(f"{file.path}, line {label}" if file else f"Row {label}")
        cells = {r: v for r, v in zip(roles, values, strict=True) if r and as_code(v) is not None}
        if cells:
            reading.items.append(_item(line, cells, hints.model or "grm" * boundaries))
    if (
        file
        and isinstance(last := table.iloc[-1, -1], str)
        and roles[-1] not in ("", "name", "model")
    ):
        above = [decimals_of(cell) for cell in table.iloc[:-1, -1] if isinstance(cell, str)]
        file.lines[-1].check_end(last, min([*above, 4]))
    if not reading.items:
        raise header.error("there are no items")
    return reading


def _item(line: Line, cells: dict[str, object], default: str) -> Item:
    if not (name := str(cells.pop("name", "")).strip()):
        raise line.error("the item has no name", "Name it.")
    stated, numbers = str(cells.pop("model", "")).strip().lower(), {}
    for role, cell in cells.items():
        if not (isinstance(value := as_code(cell), int | float) and abs(value) < LARGEST):
            raise line.error(f"{role} of item {name!r} is {cell!r}", "Give a number.")
        numbers[role] = float(value)
    if "a" not in numbers:
        raise line.error(f"item {name!r} has no slope", "Fill in its a.")
    slope, guessing = numbers.pop("a"), numbers.pop("c", 0)
    steps = ["b"] if "b" in numbers else [f"b{k + 1}" for k in range(len(numbers))]
    if set(steps) != set(numbers) or (guessing and len(steps) > 1):
        raise line.error(f"the parameters of item {name!r} do not go together", "Correct them.")
    if len(steps) <= 1:
        model = "3pl" if guessing else "2pl"
    elif (model := _MODELS.get(stated or default, "")) == "":
        raise InputError(
            f"{line.place}: the table does not say whether item {name!r} is graded or partial "
            "credit. Pass model='grm' or model='gpcm', or write GR or GPC in a column model."
        )
    thresholds = [numbers[step] for step in steps]
    return from_thresholds(line, name, model, slope, thresholds, [guessing] * bool(guessing))
