"""From the cells of a file to columns of codes and an index of ids."""

import datetime
import re
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from irtkit.io.cells import MISSING, NUMBER, tidy
from irtkit.responses.columns import as_codes
from irtkit.responses.keywords import Code, MissingCodes
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import counted, listing, warn

_EXACT = 2**53  # a float holds every whole number below this
_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.0+)?")
_FLAGS = {"true": 1.0, "false": 0.0}
_DATE = re.compile(r"\d{1,4}([-./])\d{1,2}\1\d{1,4}\b.*|\d{1,2}[-. ]+[A-Z][a-z]{2}\b.*")


def as_values(column: pd.Series, missing: MissingCodes = ()) -> pd.Series:
    """Integers or floats if every cell is a number; else the cells, with NaN for missing."""
    codes = as_codes(missing)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        named = column.cat.categories
        return column.cat.remove_categories(named[[code in codes for code in as_codes(named)]])
    if column.dtype.kind in "iufb":
        numbers = column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind != "f" and (np.abs(numbers) >= _EXACT).any():
            return column
        absent = np.isin(numbers, [code for code in codes if isinstance(code, int | float)])
        return pd.Series(_narrowed(np.where(absent, np.nan, numbers)), column.index)
    if column.dtype.kind != "O":
        return column
    try:
        slots, distinct = pd.factorize(column.to_numpy(object))
    except TypeError:  # lists and the like
        return column
    values = _parse_all(distinct, codes)
    if all(isinstance(value, float) for value in values):
        return pd.Series(_narrowed(np.array([*values, np.nan])[slots]), column.index)
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
    return pd.Series(np.array([*whole, np.nan], object)[slots], column.index, object)


def _parse_all(cells: Sequence[Any], missing: Sequence[Code]) -> list[Any]:
    absent = {tidy(code) if isinstance(code, str) else code for code in missing}
    values: list[Any] = [np.nan if value in absent else value for value in map(_parse, cells)]
    given = [value for value in values if value is not np.nan]
    if all(isinstance(value, str) and value.lower() in _FLAGS for value in given):
        return [value if value is np.nan else _FLAGS[value.lower()] for value in values]
    return values


def _parse(cell: object) -> object:
    if isinstance(cell, int | float | Decimal):
        return float(cell) if abs(float(cell)) < _EXACT else cell
    if not isinstance(cell, str):
        return cell
    text = tidy(cell)
    if text in MISSING:
        return np.nan
    # A long id would lose digits as a number.
    if NUMBER.fullmatch(text) and not (text.isdigit() and float(text) >= _EXACT):
        return float(text)
    return text


def _narrowed(numbers: Floats) -> Floats | Ints:
    whole = (np.abs(numbers) < _EXACT).all() and (numbers == np.round(numbers)).all()
    return numbers.astype(np.int64) if whole else numbers


def as_names(column: pd.Series, name: Hashable = None) -> pd.Index:
    """Ids or names as whole numbers, unless that would change one such as 007 or 1.10."""
    texts = [tidy(cell) for cell in column.tolist() if isinstance(cell, str)]
    if len(texts) == len(column) and all(map(_WHOLE.fullmatch, texts)):
        numbers = np.array(list(map(float, texts)), np.int64)
        if len(set(texts)) == len(set(numbers.tolist())):
            return pd.Index(numbers, name=name)
    elif all(text in MISSING or _WHOLE.fullmatch(text) for text in texts):
        return pd.Index(as_values(column), name=name)
    return pd.Index([tidy(c) or None if isinstance(c, str) else c for c in column], name=name)


def as_ids(place: str, column: pd.Series, name: Hashable) -> pd.Index:
    """`as_names`, with a warning unless each row has its own."""
    ids = as_names(column, name)
    if ids.hasnans:
        warn(f"{place}: the id is missing in {counted(ids.isna().sum(), 'row')}. Fill it in.")
    if len(repeated := ids[ids.duplicated() & ids.notna()].unique()):
        warn(
            f"{place}: the ids {listing(repeated, 5)} occur more than once. All rows were kept; "
            "check that the ids were read whole, and that nobody was entered twice."
        )
    return ids


def report_stray_text(place: str, frame: pd.DataFrame) -> None:
    """Name the words and dates in columns that mostly hold numbers."""
    found = {}
    for name, column in frame.items():
        if column.dtype == object:
            given = column.dropna()
            stray = given[np.array([not isinstance(v, int | float) for v in given], bool)]
            if 0 < 2 * len(stray) <= len(given):
                found[name] = stray
    if not found:
        return
    name, stray = next(iter(found.items()))
    row, value = stray.index[0], stray.iloc[0]
    remedy = f"If it means no response, pass missing={[value]!r}; else correct it in the file."
    if isinstance(value, datetime.date) or _DATE.fullmatch(str(value)):
        remedy = "Spreadsheets turn entries such as 1-2 into dates. Correct it in the file."
    elif row in (frame.index[0], frame.index[-1]):
        remedy += " If the row is a title, a second header or a footer, delete it."
    others = f" Likewise {listing(list(found)[1:], 5)}." if len(found) > 1 else ""
    warn(
        f"{place}, {frame.index.name or 'row'} {row}: column {name!r} holds {value!r} among "
        f"numbers, so it is not numeric. {remedy}{others}"
    )
