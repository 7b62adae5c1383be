"""IRTFIT's parameter table: one row per item."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import BINARY, family_of, model_name
from irtkit.models.population import Population
from irtkit.responses.columns import MAX_CATEGORIES, as_code
from irtkit.responses.levels import Coding
from irtkit.support.errors import InputError, counted, listing, warn

# IRTFIT takes these as macro options and ignores them as columns, so a table can carry them.
SETTINGS = {"mean": "P_MEAN", "sd": "P_STD", "min_code": "MINCODE"}
_SYNONYMS = {"ASYMPTOTE": "GUESS", "THRESHOLD": "THRESHOLD1"}
_WITH_OWN_SLOPES = {"rasch": "2pl", "1pl": "2pl", "pcm": "gpcm", "rsm": "grsm"}
_SLOPED = ("2pl", "3pl", "4pl", "grm", "gpcm", "grsm")
_LABELS = {"rasch": "DI1P", "1pl": "DI1P", "2pl": "DI2P", "3pl": "DI3P", "nominal": "NOM"}


@dataclass(frozen=True)
class _Row:
    """One item's filled cells, by upper-case column."""

    name: Hashable
    cells: dict[str, Any]

    def error(self, problem: str) -> InputError:
        return InputError(f"Item {self.name!r} {problem}")

    def number(self, column: str, default: float = math.nan) -> float:
        value = self.cells.get(column, default)
        if column in self.cells and not (isinstance(value, int | float) and abs(value) < 1e100):
            raise self.error(f"has {value!r} as its {column}. Give a number, or leave it empty.")
        return float(value)

    def series(self, stem: str, n: int) -> list[float]:
        """STEM1 to STEMn: all of them and no more, or none."""
        given = sorted(
            (c for c in self.cells if re.fullmatch(rf"{stem}\d+", c)), key=lambda c: (len(c), c)
        )
        wanted = [f"{stem}{k}" for k in range(1, n + 1)]
        if given and given != wanted:
            raise self.error(
                f"has {n + 1} CHOICES and so needs {listing(wanted)}, but has {listing(given)}. "
                "Correct CHOICES or the parameters."
            )
        return [self.number(column) for column in given]


def parse_table(
    table: pd.DataFrame, default_model: str | None, D: float
) -> tuple[Bank, dict[str, float]]:
    """The items, with codes from 0 that are not settled yet, and any SETTINGS in the table."""
    rows = _rows(table)
    items = [_item(row, default_model, D) for row in rows]
    # IRTFIT's PCM and RSM include their generalized forms, which show by their slopes.
    for model, general in _WITH_OWN_SLOPES.items():
        if len({item.slopes for item in items if item.model == model}) > 1:
            items = [
                replace(item, model=general) if item.model == model else item for item in items
            ]
    settings = {}
    for keyword, column in SETTINGS.items():
        values = {row.number(column) for row in rows if column in row.cells}
        if len(values) > 1:
            raise InputError(f"{column} must be the same for all items, not {listing(values)}.")
        if values:
            settings[keyword] = values.pop()
    if ignored := [
        r.name
        for r, i in zip(rows, items, strict=True)
        if r.number("GUESS", 0) and not i.asymptotes
    ]:
        warn(
            f"The guessing of {listing(ignored)} is ignored, as in IRTFIT: their model is not DI3P."
        )
    sloped = [row for row, item in zip(rows, items, strict=True) if item.model in _SLOPED]
    if unit := [row.name for row in sloped if "SLOPE" not in row.cells]:
        warn(f"There is no SLOPE for {listing(unit)}, so it is 1, as in IRTFIT. If not, add it.")
    return Bank(tuple(items)), settings


def _rows(table: pd.DataFrame) -> list[_Row]:
    if str(table.index.name).upper() == "NAME":
        table = table.reset_index()
    upper = [str(column).strip().upper() for column in table.columns]
    for required in ("NAME", "CHOICES"):
        if required not in upper:
            raise InputError(
                f"The parameter table has no column {required}; it has {listing(table.columns)}. "
                "See docs/parameters.md for its form."
            )
    rows: dict[str, _Row] = {}
    for label, values in zip(table.index, table.to_numpy(object), strict=True):
        name = values[upper.index("NAME")]
        cells: dict[str, Any] = {}
        for column, value in zip(upper, map(as_code, values), strict=True):
            column = _SYNONYMS.get(column, column)
            if value is not None and column and cells.setdefault(column, value) != value:
                raise InputError(f"Item {name!r} has two values of {column}. Keep one column.")
        if cells and "NAME" not in cells:
            raise InputError(f"Row {label} of the parameter table has no NAME. Name the item.")
        name = name.strip() if isinstance(name, str) else cells.get("NAME")
        if cells and rows.setdefault(str(name), row := _Row(name, cells)) is not row:
            raise InputError(f"Item {name!r} has two rows in the parameter table. Keep one.")
    if not rows:
        raise InputError("The parameter table has no items.")
    return list(rows.values())


def _item(row: _Row, default_model: str | None, D: float) -> Item:
    if (label := row.cells.get("MODEL", default_model)) is None:
        raise row.error("has no MODEL. Fill that in, or give a default such as model='grm'.")
    model, choices = model_name(label, f"For item {row.name!r}, MODEL"), row.number("CHOICES")
    most = 2 if model in BINARY else MAX_CATEGORIES
    if not (2 <= choices <= most and choices.is_integer()):
        allowed = "2" if most == 2 else f"2 to {most}"
        raise row.error(
            f"has {row.cells.get('CHOICES', 'no')} CHOICES, and {label} takes {allowed}."
        )
    max_score = int(choices) - 1
    coding = Coding(tuple(range(max_score + 1)), settled=False)
    if model == "nominal":
        slopes, intercepts = row.series("SLOPE", max_score), row.series("INTERCEPT", max_score)
        if not (slopes and intercepts):
            raise row.error("is nominal, so it needs SLOPE1... and INTERCEPT1.... Add them.")
        return Item(row.name, model, coding, tuple(D * a for a in slopes), tuple(intercepts))

    if "SLOPE" not in row.cells and "SLOPE1" in row.cells:
        raise row.error("has SLOPE1, which is for nominal items. Call the column SLOPE.")
    slope, thresholds = D * row.number("SLOPE", 1), _thresholds(row, max_score)
    if slope == 0:
        raise row.error("has a SLOPE of 0, so its thresholds mean nothing. Leave it out.")
    intercepts = np.linalg.solve(
        family_of(model, max_score, "logit").steps, -slope * thresholds
    ).tolist()
    if model == "grm" and any(low >= high for high, low in pairwise(intercepts)):
        raise row.error(
            f"is graded, but its thresholds {listing(thresholds.round(3))} are out of order. Check "
            "them and MODEL; threshold = LOCATION − CATEGORY."
        )
    limits = {"3pl": ["GUESS"], "4pl": ["GUESS", "CEILING"]}.get(model, [])
    asymptotes = tuple(row.number(column, float(column == "CEILING")) for column in limits)
    if not all(0 <= low < high <= 1 for low, high in pairwise((*asymptotes, 1)[:2])):
        raise row.error(f"has the asymptotes {listing(asymptotes)}. Give rising probabilities.")
    if absent := [column for column in limits if column not in row.cells]:
        warn(f"Item {row.name!r} is {label} but has no {listing(absent)}, so it gets no asymptote.")
    return Item(row.name, model, coding, (slope,), tuple(intercepts), asymptotes)


def _thresholds(row: _Row, max_score: int) -> Any:
    if thresholds := row.series("THRESHOLD", max_score):
        return np.array(thresholds)
    categories = row.series("CATEGORY", max_score) or [0.0] * (max_score == 1)
    if "LOCATION" not in row.cells or not categories:
        raise row.error(
            f"needs {counted(max_score, 'threshold')}. Give THRESHOLD1..., or LOCATION with "
            "CATEGORY1...."
        )
    return row.number("LOCATION") - np.array(categories)


def make_table(bank: Bank, population: Population | None) -> pd.DataFrame:
    """The table for these items, with D = 1."""
    if foreign := [i.name for i in bank.items if i.model == "4pl" or i.link != "logit"]:
        raise InputError(
            f"IRTFIT's table has no 4pl or probit items, such as {listing(foreign)}. Use "
            "Model.save, which keeps every model."
        )
    rows = []
    for item, thresholds in zip(bank.items, bank.thresholds(), strict=True):
        row: dict[str, Any] = {"NAME": item.name, "CHOICES": item.max_score + 1}
        row["MODEL"] = _LABELS.get(item.model, item.model.upper())
        if item.model == "nominal":
            row |= {f"SLOPE{k}": a for k, a in enumerate(item.slopes, 1)}
            row |= {f"INTERCEPT{k}": c for k, c in enumerate(item.intercepts, 1)}
        else:
            row["SLOPE"] = item.slopes[0]
            row |= {f"THRESHOLD{k}": b for k, b in enumerate(thresholds[: item.max_score], 1)}
        rows.append(row | dict(zip(["GUESS"], item.asymptotes, strict=False)))
    table = pd.DataFrame(rows)
    order = ["NAME", "CHOICES", "MODEL", "SLOPE", "THRESHOLD", "GUESS", "INTERCEPT"]
    table = table[sorted(table, key=lambda column: order.index(column.rstrip("0123456789")))]
    if population:
        table = table.assign(P_MEAN=population.mean, P_STD=population.sd)
        if not population.shape.is_normal:
            warn(
                "IRTFIT's table holds only the population's mean and SD, not its shape, floor or "
                "ceiling. Model.save keeps them."
            )
    lowest = {item.coding.lowest for item in bank.items if item.coding.settled}
    if None in lowest or len(lowest) > 1:
        warn(
            "IRTFIT's table cannot hold reversed items, or codes that do not count up from one "
            "lowest code. Recode the responses to the categories in Model.items before using it."
        )
    elif lowest:
        table["MINCODE"] = lowest.pop()
    return table
