"""Read an item bank's table of parameters, as papers and PROMIS publish it.

Each row has an item's name, its slope a, and a difficulty b or thresholds b1, b2 and so on. PROMIS
calls the thresholds cb1, cb2..., for the category boundaries of a graded item. A row may also have
a guessing parameter c and a model. `r_banks` rewrites the tables of catR and TestDesign so.

Tables spell these columns in many ways, so each column is given a role: "name", "a", "b", "b1",
"b2"..., "c", "d" or "model". Columns without a role, such as the items' text, are passed over.
"""

import re

import pandas as pd

from irtkit.io.programs import r_banks
from irtkit.io.programs.parsed import ParsedFile, UserOptions, item_from_thresholds
from irtkit.io.programs.printout import MAX_PARAMETER_SIZE, Line, Printout, count_decimals
from irtkit.models.bank import Item
from irtkit.responses.codes import as_code
from irtkit.support.errors import InputError, listing

_ROLE_PATTERNS = {
    "name": r"(item[ _.]?)?(id|name)|items?",
    "a": r"a|slope|discrimination",
    "b": r"b|difficulty",
    "c": r"[cg]|guess(ing)?",
    "d": r"d",
    "model": r"(item[ _.]?)?model",
}
_NUMBERED_THRESHOLD = re.compile(r"(cb|b|threshold)_?(\d{1,3})")
# To pass over one of these would give another model than the table's.
_UNSUPPORTED_PARAMETER = re.compile(r"u|(a|c|d|step|tau)_?\d+")
_MODELS = {"gr": "grm", "grm": "grm", "graded": "grm", "gpc": "gpcm", "gpcm": "gpcm"}
# Only for items with a slope of 1.
_RASCH_MODELS = {"pc": "pcm", "pcm": "pcm", "rsm": "rsm"}


def _role(column: str) -> str:
    """Return a column's role, or "" if it has none."""
    column = column.strip().lower()
    threshold = _NUMBERED_THRESHOLD.fullmatch(column)
    if threshold:
        return f"b{int(threshold[2])}"
    for role, pattern in _ROLE_PATTERNS.items():
        if re.fullmatch(pattern, column):
            return role
    return ""


def recognises(columns: list[str]) -> bool:
    """Return whether the columns include a name, a slope, and a difficulty or a first threshold."""
    roles = set(map(_role, columns))
    return ({"name", "a"} <= roles and bool(roles & {"b", "b1"})) or r_banks.recognises(columns)


def read(table: pd.DataFrame, file: Printout | None, options: UserOptions) -> ParsedFile:
    """Read the items of `table`: the user's DataFrame, or the cells of `file` by line number."""
    columns = [str(column).strip().lower() for column in table.columns]
    # These packages take D as 1, but catR lets the user choose another for binary items.
    is_rewritten = r_banks.recognises(columns)
    has_d_of_one = is_rewritten and "a" not in columns
    if is_rewritten and not table.empty:
        table = r_banks.as_bank(table, has_names="name" in map(_role, columns))
        columns = list(table.columns)
    roles = list(map(_role, columns))
    header = file.lines[0] if file else Line("The table")
    unclear = [
        column
        for column, role in zip(columns, roles, strict=True)
        if _UNSUPPORTED_PARAMETER.fullmatch(column)
        or (role and roles.count(role) > 1)
        or (role == "d" and not is_rewritten)  # it may be an intercept
    ]
    if unclear or not recognises(columns) or table.empty:
        problem = f"the columns {listing(unclear)} are unclear" if unclear else "there are no items"
        raise header.error(problem, "Give the columns item_id, a, and b, b1... or cb1....")

    # With numbered thresholds D is 1 by default. With a single b the user must give it.
    has_boundaries = any(column.startswith("cb") for column in columns)
    parsed = ParsedFile(
        [], D=options.D, where_to_find_D="Look up D in the documentation of the item bank"
    )
    if options.D is None and ("b1" in roles or has_d_of_one):
        parsed.D = 1.0
        if not (has_boundaries or has_d_of_one):
            parsed.notes.append("The table does not state D, so it is 1. If it is 1.7, pass D=1.7.")
    default_model = options.model or ("grm" if has_boundaries else "")

    for label, values in zip(table.index, table.to_numpy(object), strict=True):
        line = Line(f"{file.path}, line {label}" if file else f"Row {label}")
        cells = {
            role: value
            for role, value in zip(roles, values, strict=True)
            if role and as_code(value) is not None
        }
        if cells:
            parsed.items.append(_parse_item(line, cells, default_model))
    if file and not is_rewritten and roles[-1] not in ("", "name", "model"):
        # The last number should have as many decimals as the shortest above it, or else four.
        *above, last = table.iloc[:, -1]
        if isinstance(last, str):
            decimals = [count_decimals(cell) for cell in above if isinstance(cell, str)]
            file.lines[-1].check_not_cut(last, min([*decimals, 4]))
    if not parsed.items:
        raise header.error("there are no items")
    return parsed


def _parse_item(line: Line, cells: dict[str, object], default_model: str) -> Item:
    """Return the item for a row's filled cells, which are keyed by role."""
    name = str(cells.pop("name", "")).strip()
    if not name:
        raise line.error("the item has no name", "Name it.")
    stated_model = str(cells.pop("model", "")).strip().lower()
    numbers = {}
    for role, cell in cells.items():
        value = as_code(cell)
        if not (isinstance(value, int | float) and abs(value) < MAX_PARAMETER_SIZE):
            raise line.error(f"{role} of item {name!r} is {cell!r}", "Give a number.")
        numbers[role] = float(value)
    if "a" not in numbers:
        raise line.error(f"item {name!r} has no slope", "Fill in its a.")
    slope = numbers.pop("a")
    guessing, ceiling = numbers.pop("c", 0), numbers.pop("d", 1)
    asymptotes = [guessing, ceiling] if ceiling != 1 else [guessing] if guessing else []
    # What remains must be b alone, or b1, b2... without a gap.
    threshold_roles = ["b"] if "b" in numbers else [f"b{k + 1}" for k in range(len(numbers))]
    if set(threshold_roles) != set(numbers) or (asymptotes and len(threshold_roles) > 1):
        raise line.error(f"the parameters of item {name!r} do not go together", "Correct them.")
    thresholds = [numbers[role] for role in threshold_roles]
    if len(thresholds) <= 1:
        model = ("2pl", "3pl", "4pl")[len(asymptotes)]
    else:
        models = _MODELS | _RASCH_MODELS if slope == 1 else _MODELS
        model = models.get(stated_model or default_model, "")
        if not model:
            raise InputError(
                f"{line.place}: the table does not say whether item {name!r} is graded or partial "
                "credit. Pass model='grm' or model='gpcm', or write GR or GPC in a column model."
            )
    return item_from_thresholds(line, name, model, slope, thresholds, asymptotes)
