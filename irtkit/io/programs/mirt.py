"""The table of R's mirt, `coef(fit, simplify = TRUE)`, with or without `IRTpars = TRUE`."""

import math
import re
from dataclasses import dataclass
from statistics import median_low

import numpy as np
import pandas as pd

from irtkit.io.programs.printout import LARGEST, Line, Printout, decimals_of
from irtkit.io.programs.reading import (
    Hints,
    Reading,
    from_intercepts,
    from_thresholds,
    no_population,
    with_common_slope,
)
from irtkit.models.bank import Item
from irtkit.models.links import expit
from irtkit.responses.columns import as_code
from irtkit.support.errors import InputError, listing

_PARAMETER = re.compile(r"[abd]|(a|ak|b|c|d)\d{1,3}|[gu]|logit[(.][gu][).]")
_NAME = re.compile(r"|x|unnamed: 0|\.\.\.1|items?|name|row\.?names?", re.IGNORECASE)
_REMEDY = "Save coef(fit, simplify = TRUE)$items of a model with one factor and one group."


@dataclass(frozen=True)
class _Row:
    """An item's filled cells. Each is removed when used, so that none goes unnoticed."""

    line: Line
    name: str
    cells: dict[str, float]

    def series(self, stem: str, first: int = 1) -> list[float]:
        values: list[float] = []
        while (column := f"{stem}{first + len(values)}") in self.cells:
            values.append(self.cells.pop(column))
        return values

    def asymptote(self, column: str, default: float) -> float:
        for logit in (f"logit({column})", f"logit.{column}."):
            if logit in self.cells:
                return expit(np.array(self.cells.pop(logit))).item()
        return self.cells.pop(column, default)


def recognises(columns: list[str]) -> bool:
    """Whether the columns are mirt's. A bare a and b could be anybody's, with any D."""
    found = {column.removeprefix("items.") for column in columns}
    forms = [{"a1", "d"}, {"a1", "d1"}, {"a1", "c1"}, {"a1", "b1"}, {"a", "b1"}, {"a", "b", "g"}]
    return any(form <= found for form in forms)


def knows_all(columns: list[str]) -> bool:
    own = [column.removeprefix("items.") for column in columns]
    rest = own[bool(_NAME.fullmatch(own[0])) : -2 if own[-2:-1] == ["means"] else None]
    return recognises(columns) and all(map(_PARAMETER.fullmatch, rest))


def read(table: pd.DataFrame, file: Printout | None, hints: Hints) -> Reading:
    """`table` is the user's DataFrame, or the cells of `file` by line number."""
    columns = [str(column).strip().removeprefix("items.") for column in table.columns]
    header = Line("The table") if file is None else file.lines[0]
    # Saving the whole list adds the factor's mean and then its variance, under the factor's name.
    moments = columns[-2:] if columns[-2:-1] == ["means"] else []
    named = bool(columns and _NAME.fullmatch(columns[0]))
    unknown = [c for c in columns[named:] if not (_PARAMETER.fullmatch(c) or c in moments)]
    if unknown or len(set(columns)) < len(columns):
        problem = f"the columns {listing(unknown)} are not known" if unknown else "a column repeats"
        raise header.error(problem, _REMEDY)
    if table.empty:
        raise header.error("there are no items", _REMEDY)
    rows = _rows(table, columns, named, file)
    if file is not None:
        _check_end(file.lines[-1], columns[-1], table.iloc[:, -1])
    populations = [_population(row, moments) for row in rows if moments]
    reading = Reading([])
    reading.items = with_common_slope([_item(row, hints, reading) for row in rows])
    if all(item.slopes == (1.0,) for item in reading.items):
        reading.population_assumed = no_population("mirt")
    reading.set_population(populations)
    return reading


def _rows(
    table: pd.DataFrame, columns: list[str], named: bool, file: Printout | None
) -> list[_Row]:
    has_labels = file is None and not pd.api.types.is_integer_dtype(table.index)
    rows = []
    for k, (label, values) in enumerate(zip(table.index, table.to_numpy(object), strict=True)):
        line = Line(f"Row {label}" if file is None else f"{file.path}, line {label}")
        cells = {}
        for column, value in zip(columns[named:], map(as_code, values[named:]), strict=True):
            if value is None:
                continue
            if column.startswith("logit") and value in (math.inf, -math.inf):
                value = math.copysign(999, float(value))
            if not (isinstance(value, int | float) and abs(value) < LARGEST):
                raise line.error(f"{column} is {value!r}", "Give a number, or NA.")
            cells[column] = float(value)
        if named and as_code(values[0]) is None:
            if cells:
                raise line.error("the item has no name", "Name it.")
            continue
        name = values[0] if named else label if has_labels else k + 1
        rows.append(_Row(line, str(name).strip(), cells))
    return rows


def _check_end(last: Line, column: str, cells: pd.Series) -> None:
    """R ends every line, so a last number that is shorter than those above it was cut."""
    *above, cell = cells
    if last.open_ended and last.text[-1] in ",;":
        raise last.error("the file stops before its last cell")
    if isinstance(cell, str) and (column, cell) != ("u", "1"):
        lengths = [decimals_of(other) for other in above if isinstance(other, str)]
        last.check_end(cell, min(median_low(lengths or [6]), 6))


def _population(row: _Row, columns: list[str]) -> tuple[Line, float, float]:
    if not all(column in row.cells for column in columns):
        raise row.line.error(f"there is no value for {listing(columns)}", _REMEDY)
    mean, variance = (row.cells.pop(column) for column in columns)
    return row.line, mean, math.sqrt(max(variance, 0))


def _item(row: _Row, hints: Hints, reading: Reading) -> Item:
    slopes = row.series("a") or ([row.cells.pop("a")] if "a" in row.cells else [])
    if not slopes:
        raise row.line.error(f"item {row.name!r} has no slope", _REMEDY)
    if "c1" in row.cells:
        item = _nominal(row, slopes, row.series("c"))
    elif len(slopes) > 1:
        raise row.line.error(f"item {row.name!r} has slopes on {len(slopes)} factors", _REMEDY)
    elif "d" in row.cells or "b" in row.cells:
        item = _binary(row, slopes[0])
    elif "d0" in row.cells or "ak0" in row.cells:
        item = _scored(row, slopes[0])
    else:
        item = _ordinal(row, slopes[0], hints, reading)
    if row.cells:
        raise row.line.error(
            f"item {row.name!r} has {listing(row.cells)}, which its other values do not go with",
            _REMEDY,
        )
    return item


def _binary(row: _Row, slope: float) -> Item:
    guessing, ceiling = row.asymptote("g", 0), row.asymptote("u", 1)
    # mirt stores an absent asymptote as the logit ±999.
    has_guessing, has_ceiling = abs(guessing) > 1e-12, abs(ceiling - 1) > 1e-12
    limits = [guessing, ceiling] if has_ceiling else [guessing] * has_guessing
    intercept = row.cells.pop("d") if "d" in row.cells else -slope * row.cells.pop("b")
    model = f"{2 + len(limits)}pl"
    return from_intercepts(row.line, row.name, model, [slope], [intercept], limits)


def _scored(row: _Row, slope: float) -> Item:
    """Partial credit and nominal items, whose categories have the scores ak0, ak1 and so on."""
    intercepts = [row.cells.pop("d0", 0.0), *row.series("d")]
    in_steps = [float(k) for k in range(len(intercepts))]
    scores = row.series("ak", 0) or in_steps
    if scores != in_steps:
        return _nominal(row, [slope * score for score in scores], intercepts)
    relative = [intercept - intercepts[0] for intercept in intercepts[1:]]
    return from_intercepts(row.line, row.name, "gpcm", [slope], relative)


def _nominal(row: _Row, slopes: list[float], intercepts: list[float]) -> Item:
    if len(slopes) != len(intercepts):
        raise row.line.error(f"item {row.name!r} needs a slope for each intercept", _REMEDY)
    slopes, intercepts = ([v - values[0] for v in values[1:]] for values in (slopes, intercepts))
    return from_intercepts(row.line, row.name, "nominal", slopes, intercepts)


def _ordinal(row: _Row, slope: float, hints: Hints, reading: Reading) -> Item:
    """Items with d1, d2... or b1, b2...: several of mirt's models have just these columns."""
    intercepts = row.series("d")
    values, model = intercepts or row.series("b"), "grm"
    if len(values) > 1:
        if hints.model not in ("grm", "gpcm", "pcm"):
            raise InputError(
                f"{row.line.place}: mirt's table does not say whether item {row.name!r} is graded "
                "or partial credit. Pass model='grm' for the itemtype 'graded', or model='gpcm' "
                "for 'gpcm' and 'Rasch'."
            )
        model, reading.used_model = "grm" if hints.model == "grm" else "gpcm", True
    if intercepts:
        return from_intercepts(row.line, row.name, model, [slope], values)
    return from_thresholds(row.line, row.name, model, slope, values)
