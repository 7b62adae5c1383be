"""Convert between irtkit's items and the parameter table of the SAS macro IRTFIT.

The table has a row for each item, with its NAME, its number of categories (CHOICES), its MODEL, a
SLOPE and thresholds. Its logits are D × SLOPE × (θ − threshold), whereas irtkit stores slopes and
intercepts, for logits slope × θ + intercept. A nominal item has SLOPE1... and INTERCEPT1..., with

    log P(k) / P(0) = D × SLOPEk × θ + INTERCEPTk

docs/parameters.md lists the columns. The source is the IRTFIT macro manual (QualityMetric, 2007).
"""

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
from irtkit.responses.codes import as_code
from irtkit.responses.columns import MAX_CATEGORIES
from irtkit.responses.levels import Coding
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, counted, listing, warn

# IRTFIT takes these as macro options and ignores them as columns, so a table can carry them.
SETTINGS = {"mean": "P_MEAN", "sd": "P_STD", "min_code": "MINCODE"}
_SYNONYMS = {"ASYMPTOTE": "GUESS", "THRESHOLD": "THRESHOLD1"}
# For each model with one slope for all items, the model in which the slopes may differ.
_GENERALISED_MODELS = {"rasch": "2pl", "1pl": "2pl", "pcm": "gpcm", "rsm": "grsm"}
_MODELS_NEEDING_SLOPE = ("2pl", "3pl", "4pl", "grm", "gpcm", "grsm")
# IRTFIT's names for the models, where they are not irtkit's in upper case.
_IRTFIT_NAMES = {"rasch": "DI1P", "1pl": "DI1P", "2pl": "DI2P", "3pl": "DI3P", "nominal": "NOM"}
# The columns with a model's asymptotes, each with the value that means there is no asymptote.
_ASYMPTOTE_DEFAULTS = {"3pl": {"GUESS": 0.0}, "4pl": {"GUESS": 0.0, "CEILING": 1.0}}


@dataclass(frozen=True)
class _Row:
    """One item's filled cells, by the column's name in upper case."""

    name: Hashable
    cells: dict[str, Any]

    def error(self, problem: str) -> InputError:
        return InputError(f"Item {self.name!r} {problem}")

    def number(self, column: str, default: float = math.nan) -> float:
        """Return the number in a column, or the default if the cell is empty."""
        value = self.cells.get(column, default)
        if column in self.cells and not (isinstance(value, int | float) and abs(value) < 1e100):
            raise self.error(f"has {value!r} as its {column}. Give a number, or leave it empty.")
        return float(value)

    def series(self, stem: str, n: int) -> list[float]:
        """Return the numbers in STEM1 to STEMn. The row must have exactly these, or none at all."""
        present = [column for column in self.cells if re.fullmatch(rf"{stem}\d+", column)]
        present.sort(key=lambda column: (len(column), column))  # so that 10 follows 9
        needed = [f"{stem}{k}" for k in range(1, n + 1)]
        if present and present != needed:
            raise self.error(
                f"has {n + 1} CHOICES and so needs {listing(needed)}, but has {listing(present)}. "
                "Correct CHOICES or the parameters."
            )
        return [self.number(column) for column in present]


def parse_table(
    table: pd.DataFrame, default_model: str | None, D: float
) -> tuple[Bank, dict[str, float]]:
    """Return the table's items, and the values that it has for any of SETTINGS.

    The items' codes count from 0 until `min_code` or a data set settles them.
    """
    rows = _read_rows(table)
    items = [_parse_item(row, default_model, D) for row in rows]
    # IRTFIT's PCM and RSM include their generalized forms, which show by their unequal slopes.
    for model, generalised in _GENERALISED_MODELS.items():
        if len({item.slopes for item in items if item.model == model}) > 1:
            items = [
                replace(item, model=generalised) if item.model == model else item for item in items
            ]
    settings = {}
    for keyword, column in SETTINGS.items():
        values = {row.number(column) for row in rows if column in row.cells}
        if len(values) > 1:
            raise InputError(f"{column} must be the same for all items, not {listing(values)}.")
        if values:
            settings[keyword] = values.pop()

    ignored_guessing = []
    without_slope = []
    for row, item in zip(rows, items, strict=True):
        if row.number("GUESS", 0) != 0 and not item.asymptotes:
            ignored_guessing.append(row.name)
        if item.model in _MODELS_NEEDING_SLOPE and "SLOPE" not in row.cells:
            without_slope.append(row.name)
    if ignored_guessing:
        warn(
            f"The guessing of {listing(ignored_guessing)} is ignored, as in IRTFIT: their model is "
            "not DI3P."
        )
    if without_slope:
        warn(
            f"There is no SLOPE for {listing(without_slope)}, so it is 1, as in IRTFIT. If that is "
            "wrong, add the SLOPE."
        )
    return Bank(tuple(items)), settings


def _read_rows(table: pd.DataFrame) -> list[_Row]:
    """Return the rows that are not empty. Each must have a name that no other has."""
    if str(table.index.name).upper() == "NAME":
        table = table.reset_index()
    columns = [str(column).strip().upper() for column in table.columns]
    for required in ("NAME", "CHOICES"):
        if required not in columns:
            raise InputError(
                f"The parameter table has no column {required}; it has {listing(table.columns)}. "
                "See docs/parameters.md for its form."
            )
    rows: dict[str, _Row] = {}
    for label, values in zip(table.index, table.to_numpy(object), strict=True):
        name = values[columns.index("NAME")]
        cells: dict[str, Any] = {}
        for column, value in zip(columns, map(as_code, values), strict=True):
            column = _SYNONYMS.get(column, column)
            if value is None or not column:
                continue
            cells.setdefault(column, value)
            if cells[column] != value:
                raise InputError(f"Item {name!r} has two values of {column}. Keep one column.")
        if not cells:
            continue
        if "NAME" not in cells:
            raise InputError(f"Row {label} of the parameter table has no NAME. Name the item.")
        # A name such as "007" stays text, although `as_code` made it a number in the cells.
        name = name.strip() if isinstance(name, str) else cells["NAME"]
        if str(name) in rows:
            raise InputError(f"Item {name!r} has two rows in the parameter table. Keep one.")
        rows[str(name)] = _Row(name, cells)
    if not rows:
        raise InputError("The parameter table has no items.")
    return list(rows.values())


def _parse_item(row: _Row, default_model: str | None, D: float) -> Item:
    """Check a row, and return its item in slope-intercept form with D multiplied in."""
    stated_model = row.cells.get("MODEL", default_model)
    if stated_model is None:
        raise row.error("has no MODEL. Fill that in, or give a default such as model='grm'.")
    model = model_name(stated_model, f"For item {row.name!r}, MODEL")
    n_categories = row.number("CHOICES")
    max_categories = 2 if model in BINARY else MAX_CATEGORIES
    if not (2 <= n_categories <= max_categories and n_categories.is_integer()):
        allowed = "2" if max_categories == 2 else f"2 to {max_categories}"
        raise row.error(
            f"has {row.cells.get('CHOICES', 'no')} CHOICES, and {stated_model} takes {allowed}."
        )
    max_score = int(n_categories) - 1
    coding = Coding(tuple(range(max_score + 1)), settled=False)
    if model == "nominal":
        slopes, intercepts = row.series("SLOPE", max_score), row.series("INTERCEPT", max_score)
        if not (slopes and intercepts):
            raise row.error("is nominal, so it needs SLOPE1... and INTERCEPT1.... Add them.")
        return Item(row.name, model, coding, tuple(D * a for a in slopes), tuple(intercepts))

    if "SLOPE" not in row.cells and "SLOPE1" in row.cells:
        raise row.error("has SLOPE1, which is for nominal items. Call the column SLOPE.")
    slope = D * row.number("SLOPE", 1)
    thresholds = _thresholds(row, max_score)
    if slope == 0:
        raise row.error("has a SLOPE of 0, so its thresholds mean nothing. Leave it out.")
    # steps @ intercepts = −slope × thresholds. The matrix is the identity for graded and binary
    # items, and takes differences of adjacent intercepts for partial credit items.
    steps = family_of(model, max_score, "logit").steps
    intercepts = np.linalg.solve(steps, -slope * thresholds).tolist()
    if model == "grm" and any(later >= earlier for earlier, later in pairwise(intercepts)):
        raise row.error(
            f"is graded, but its thresholds {listing(thresholds.round(3))} are out of order. Check "
            "them and MODEL; threshold = LOCATION − CATEGORY."
        )

    defaults = _ASYMPTOTE_DEFAULTS.get(model, {})
    asymptotes = tuple(row.number(column, default) for column, default in defaults.items())
    if asymptotes:
        guessing = asymptotes[0]
        ceiling = asymptotes[1] if model == "4pl" else 1
        if not 0 <= guessing < ceiling <= 1:
            raise row.error(
                f"has the asymptotes {listing(asymptotes)}. They must be probabilities, with the "
                "lower asymptote below the upper one."
            )
    absent = [column for column in defaults if column not in row.cells]
    if absent:
        warn(
            f"Item {row.name!r} is {stated_model} but has no {listing(absent)}, so it gets no "
            "asymptote."
        )
    return Item(row.name, model, coding, (slope,), tuple(intercepts), asymptotes)


def _thresholds(row: _Row, max_score: int) -> Floats:
    """Return THRESHOLD1..., or else LOCATION minus each of CATEGORY1...."""
    thresholds = row.series("THRESHOLD", max_score)
    if thresholds:
        return np.array(thresholds)
    categories = row.series("CATEGORY", max_score)
    if not categories and max_score == 1:  # a binary item's threshold is its location
        categories = [0.0]
    if "LOCATION" not in row.cells or not categories:
        raise row.error(
            f"needs {counted(max_score, 'threshold')}. Give THRESHOLD1..., or LOCATION with "
            "CATEGORY1...."
        )
    return row.number("LOCATION") - np.array(categories)


def make_table(bank: Bank, population: Population | None) -> pd.DataFrame:
    """Return IRTFIT's table for these items, with D = 1, and warn of what it cannot hold."""
    unsupported = [item.name for item in bank.items if item.model == "4pl" or item.link != "logit"]
    if unsupported:
        raise InputError(
            f"IRTFIT's table has no 4pl or probit items, such as {listing(unsupported)}. Use "
            "Model.save, which keeps every model."
        )
    rows = []
    for item, thresholds in zip(bank.items, bank.thresholds(), strict=True):
        row: dict[str, Any] = {"NAME": item.name, "CHOICES": item.max_score + 1}
        row["MODEL"] = _IRTFIT_NAMES.get(item.model, item.model.upper())
        if item.model == "nominal":
            row |= {f"SLOPE{k}": a for k, a in enumerate(item.slopes, 1)}
            row |= {f"INTERCEPT{k}": c for k, c in enumerate(item.intercepts, 1)}
        else:
            row["SLOPE"] = item.slopes[0]
            row |= {f"THRESHOLD{k}": b for k, b in enumerate(thresholds[: item.max_score], 1)}
        if item.asymptotes:
            row["GUESS"] = item.asymptotes[0]
        rows.append(row)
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
    # An item's `lowest` is None unless its codes count up in steps of one.
    lowest_codes = {item.coding.lowest for item in bank.items if item.coding.settled}
    if None in lowest_codes or len(lowest_codes) > 1:
        warn(
            "IRTFIT's table cannot hold reversed items, or codes that do not count up from one "
            "lowest code. Recode the responses to the categories in Model.items before using it."
        )
    elif lowest_codes:
        table["MINCODE"] = lowest_codes.pop()
    return table
