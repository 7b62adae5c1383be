"""Read the table of R's mirt, `coef(fit, simplify = TRUE)`, with or without `IRTpars = TRUE`.

The table does not name an item's model, so that is told from the columns which its row fills:

    model            slope-intercept form          with IRTpars = TRUE
    binary           a1, d, g, u                   a, b, g, u
    graded           a1, d1, d2...                 a, b1, b2...
    partial credit   a1, ak0, ak1..., d0, d1...    a, b1, b2...
    nominal          a1, ak0, ak1..., d0, d1...    a1, a2..., c1, c2...

Here a is a slope, d and c are intercepts, b is a threshold, ak is a category's score, and g and u
are the lower and upper asymptotes. Several models have just d1, d2... or b1, b2..., and for those
the user must name the model. D is 1.
"""

import math
import re
from dataclasses import dataclass
from statistics import median_low

import numpy as np
import pandas as pd

from irtkit.io.programs.parsed import (
    ParsedFile,
    UserOptions,
    as_rasch_if_equal_slopes,
    item_from_intercepts,
    item_from_thresholds,
    no_population_warning,
)
from irtkit.io.programs.printout import MAX_PARAMETER_SIZE, Line, Printout, count_decimals
from irtkit.models.bank import Item
from irtkit.models.links import expit
from irtkit.responses.codes import as_code
from irtkit.support.errors import InputError, listing

_PARAMETER_COLUMN = re.compile(r"[abd]|(a|ak|b|c|d)\d{1,3}|[gu]|logit[(.][gu][).]")
# What R, pandas and people call a first column that holds the items' names.
_NAME_COLUMN = re.compile(r"|x|unnamed: 0|\.\.\.1|items?|name|row\.?names?", re.IGNORECASE)
_REMEDY = "Save coef(fit, simplify = TRUE)$items of a model with one factor and one group."


@dataclass(frozen=True)
class _Row:
    """An item's filled cells. Each is removed when used, so that none goes unnoticed."""

    line: Line
    name: str
    cells: dict[str, float]

    def pop_series(self, stem: str, first: int = 1) -> list[float]:
        """Remove and return the values of columns such as d1, d2..., up to the first gap."""
        values = []
        k = first
        while f"{stem}{k}" in self.cells:
            values.append(self.cells.pop(f"{stem}{k}"))
            k += 1
        return values

    def pop_asymptote(self, column: str, default: float) -> float:
        """Remove and return g or u as a probability, although the table may hold its logit."""
        for logit_column in (f"logit({column})", f"logit.{column}."):
            if logit_column in self.cells:
                return expit(np.array(self.cells.pop(logit_column))).item()
        return self.cells.pop(column, default)


def recognises(columns: list[str]) -> bool:
    """Return whether the columns include mirt's. A bare a and b could be anybody's, with any D."""
    names = {column.removeprefix("items.") for column in columns}
    forms = [{"a1", "d"}, {"a1", "d1"}, {"a1", "c1"}, {"a1", "b1"}, {"a", "b1"}, {"a", "b", "g"}]
    return any(form <= names for form in forms)


def recognises_all(columns: list[str]) -> bool:
    """Return whether the columns include mirt's, and none that mirt would not write."""
    names = [column.removeprefix("items.") for column in columns]
    start = 1 if _NAME_COLUMN.fullmatch(names[0]) else 0
    stop = len(names) - len(_population_columns(names))
    return recognises(columns) and all(map(_PARAMETER_COLUMN.fullmatch, names[start:stop]))


def _population_columns(columns: list[str]) -> list[str]:
    """Return the two columns with the factor's mean and variance, or none.

    Saving mirt's whole list adds them at the end, as "means" and under the factor's name. It also
    puts "items." before the names of the other columns.
    """
    return columns[-2:] if len(columns) >= 2 and columns[-2] == "means" else []


def read(table: pd.DataFrame, file: Printout | None, options: UserOptions) -> ParsedFile:
    """Read the items of `table`: the user's DataFrame, or the cells of `file` by line number."""
    columns = [str(column).strip().removeprefix("items.") for column in table.columns]
    header = Line("The table") if file is None else file.lines[0]
    population_columns = _population_columns(columns)
    has_name_column = bool(columns and _NAME_COLUMN.fullmatch(columns[0]))
    unknown = [
        column
        for column in (columns[1:] if has_name_column else columns)
        if not (_PARAMETER_COLUMN.fullmatch(column) or column in population_columns)
    ]
    if unknown or len(set(columns)) < len(columns):
        problem = f"the columns {listing(unknown)} are not known" if unknown else "a column repeats"
        raise header.error(problem, _REMEDY)
    if table.empty:
        raise header.error("there are no items", _REMEDY)
    rows = _read_rows(table, columns, has_name_column, file)
    if file is not None:
        _check_last_cell(file.lines[-1], columns[-1], table.iloc[:, -1])
    populations = []
    if population_columns:
        populations = [_pop_population(row, population_columns) for row in rows]
    parsed = ParsedFile([])
    parsed.items = as_rasch_if_equal_slopes([_parse_item(row, options, parsed) for row in rows])
    if all(item.slopes == (1.0,) for item in parsed.items):
        parsed.population_warning = no_population_warning("mirt")
    parsed.set_population(populations)
    return parsed


def _read_rows(
    table: pd.DataFrame, columns: list[str], has_name_column: bool, file: Printout | None
) -> list[_Row]:
    """Return the items' rows, named by the first column, a DataFrame's index, or their numbers."""
    index_has_names = file is None and not pd.api.types.is_integer_dtype(table.index)
    start = 1 if has_name_column else 0
    rows = []
    for k, (label, values) in enumerate(zip(table.index, table.to_numpy(object), strict=True)):
        line = Line(f"Row {label}" if file is None else f"{file.path}, line {label}")
        cells = {}
        for column, value in zip(columns[start:], map(as_code, values[start:]), strict=True):
            if value is None:
                continue
            if column.startswith("logit") and value in (math.inf, -math.inf):
                value = math.copysign(999, float(value))  # an asymptote of exactly 0 or 1
            if not (isinstance(value, int | float) and abs(value) < MAX_PARAMETER_SIZE):
                raise line.error(f"{column} is {value!r}", "Give a number, or NA.")
            cells[column] = float(value)
        if has_name_column:
            name = values[0]
            if as_code(name) is None:
                if cells:
                    raise line.error("the item has no name", "Name it.")
                continue
        elif index_has_names:
            name = label
        else:
            name = k + 1
        rows.append(_Row(line, str(name).strip(), cells))
    return rows


def _check_last_cell(last_line: Line, column: str, cells: pd.Series) -> None:
    """Refuse a file that is cut inside its last cell, given the last column's name and cells.

    R ends every line. So without a line break, a last number was cut if it has fewer decimals than
    is usual above it, and fewer than six. An upper asymptote of 1 is complete.
    """
    *above, cell = cells
    if last_line.ends_abruptly and last_line.text[-1] in ",;":
        raise last_line.error("the file stops before its last cell")
    if isinstance(cell, str) and (column, cell) != ("u", "1"):
        decimals = [count_decimals(other) for other in above if isinstance(other, str)]
        last_line.check_not_cut(cell, min(median_low(decimals or [6]), 6))


def _pop_population(row: _Row, columns: list[str]) -> tuple[Line, float, float]:
    """Remove the factor's mean and variance from a row, and return (line, mean, SD)."""
    if not all(column in row.cells for column in columns):
        raise row.line.error(f"there is no value for {listing(columns)}", _REMEDY)
    mean, variance = (row.cells.pop(column) for column in columns)
    return row.line, mean, math.sqrt(max(variance, 0))


def _parse_item(row: _Row, options: UserOptions, parsed: ParsedFile) -> Item:
    """Return the item that a row's filled columns describe. It must use all of them."""
    slopes = row.pop_series("a")
    if not slopes and "a" in row.cells:
        slopes = [row.cells.pop("a")]
    if not slopes:
        raise row.line.error(f"item {row.name!r} has no slope", _REMEDY)
    if "c1" in row.cells:
        item = _nominal_item(row, slopes, row.pop_series("c"))
    elif len(slopes) > 1:
        raise row.line.error(f"item {row.name!r} has slopes on {len(slopes)} factors", _REMEDY)
    elif "d" in row.cells or "b" in row.cells:
        item = _binary_item(row, slopes[0])
    elif "d0" in row.cells or "ak0" in row.cells:
        item = _item_with_category_scores(row, slopes[0])
    else:
        item = _ordinal_item(row, slopes[0], options, parsed)
    if row.cells:
        raise row.line.error(
            f"item {row.name!r} has {listing(row.cells)}, which its other values do not go with",
            _REMEDY,
        )
    return item


def _binary_item(row: _Row, slope: float) -> Item:
    """Return a 2PL, 3PL or 4PL item, according to its asymptotes."""
    guessing, ceiling = row.pop_asymptote("g", 0), row.pop_asymptote("u", 1)
    # mirt stores an absent asymptote as the logit ±999.
    if abs(ceiling - 1) > 1e-12:
        model, asymptotes = "4pl", [guessing, ceiling]
    elif abs(guessing) > 1e-12:
        model, asymptotes = "3pl", [guessing]
    else:
        model, asymptotes = "2pl", []
    intercept = row.cells.pop("d") if "d" in row.cells else -slope * row.cells.pop("b")
    return item_from_intercepts(row.line, row.name, model, [slope], [intercept], asymptotes)


def _item_with_category_scores(row: _Row, slope: float) -> Item:
    """Return the item in which P(k) is proportional to exp(slope × ak_k × θ + d_k).

    It is a partial credit item if the scores ak are 0, 1, 2 and so on, and otherwise a nominal one.
    """
    intercepts = [row.cells.pop("d0", 0.0), *row.pop_series("d")]
    consecutive_scores = [float(k) for k in range(len(intercepts))]
    scores = row.pop_series("ak", 0) or consecutive_scores
    if scores != consecutive_scores:
        return _nominal_item(row, [slope * score for score in scores], intercepts)
    return item_from_intercepts(
        row.line, row.name, "gpcm", [slope], _differences_from_first(intercepts)
    )


def _nominal_item(row: _Row, slopes: list[float], intercepts: list[float]) -> Item:
    """Return a nominal item from a slope and an intercept for every category, the lowest too."""
    if len(slopes) != len(intercepts):
        raise row.line.error(f"item {row.name!r} needs a slope for each intercept", _REMEDY)
    slopes, intercepts = _differences_from_first(slopes), _differences_from_first(intercepts)
    return item_from_intercepts(row.line, row.name, "nominal", slopes, intercepts)


def _differences_from_first(values: list[float]) -> list[float]:
    return [value - values[0] for value in values[1:]]


def _ordinal_item(row: _Row, slope: float, options: UserOptions, parsed: ParsedFile) -> Item:
    """Return an item with d1, d2... or b1, b2..., under the model that the user names.

    Several of mirt's models have just these columns. With two categories they are all the same.
    """
    intercepts = row.pop_series("d")
    values = intercepts or row.pop_series("b")
    model = "grm"
    if len(values) > 1:
        if options.model not in ("grm", "gpcm", "pcm"):
            raise InputError(
                f"{row.line.place}: mirt's table does not say whether item {row.name!r} is graded "
                "or partial credit. Pass model='grm' for the itemtype 'graded', or model='gpcm' "
                "for 'gpcm' and 'Rasch'."
            )
        model = "grm" if options.model == "grm" else "gpcm"
        parsed.used_model_option = True
    if intercepts:
        return item_from_intercepts(row.line, row.name, model, [slope], values)
    return item_from_thresholds(row.line, row.name, model, slope, values)
