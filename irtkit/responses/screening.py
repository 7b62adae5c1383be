"""Refusing columns and codes that are unlikely to be responses.

These checks apply only where the user has not given an item's levels.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low

import numpy as np

from irtkit.responses.columns import Column, Columns
from irtkit.responses.keywords import Code
from irtkit.support.errors import InputError, listing

# A scale from 0 to 10 is the longest in common use, and one from 0 to 20 the longest plausible.
_COMMON_CATEGORIES = 11
_PLAUSIBLE_CATEGORIES = 21
_FEWEST_ROWS_TO_SPOT_AN_ID = 8
_ROWS_TO_SPOT_A_SUM = 2000
_ID_NAME = re.compile(r"(?i:(.*[\W_])?id|unnamed.*|)|.*[a-z]I[Dd]")


def screen(table: Columns, columns: Sequence[Column], may_be_text: Sequence[Column]) -> None:
    """Refuse any of these columns whose codes do not look like one item's ordered scores."""
    columns = [column for column in columns if column.used]
    usual_count = median_low([len(column.used) for column in columns] or [0])
    text = [c for c in may_be_text if all(isinstance(code, str) for code in c.used)]
    for column in columns:
        _refuse_id(column, usual_count)
        if column not in text:
            _refuse_unordered(table, column)
    columns = [column for column in columns if column not in text]
    if len(columns) > 2 and any(len(column.used) > usual_count for column in columns):
        _refuse_sums(columns, usual_count)
    usual_top = median_low([max(column.used) for column in columns] or [0])
    for column in columns:
        _refuse_stray_codes(table, column, columns)
        if min(column.used) > usual_top + 2:
            raise InputError(
                f"Column {column.name!r} runs from {min(column.used)} to {max(column.used)} "
                f"while most items end at {usual_top}, so it does not look like an item. Name "
                "the item columns with items=, or give its codes with levels= or missing=."
            )


def _refuse_sums(columns: Sequence[Column], usual_count: int) -> None:
    """A column with more codes than most that is an exact sum of others, reversed or not."""
    rows = slice(None, None, 1 + len(columns[0].slots) // _ROWS_TO_SPOT_A_SUM)
    if len(columns[0].slots[rows]) < 2 * len(columns):
        return
    table = np.array(
        [
            np.array([v if isinstance(v, int) else np.nan for v in c.values])[c.slots[rows]]
            for c in columns
        ]
    ).T
    # A sum either skips missing responses, or is missing with them.
    complete = ~np.isnan(table).any(axis=1)
    for x in [table] if complete.all() else [np.nan_to_num(table), table[complete]]:
        if len(np.unique(x, axis=0)) < 2 * len(columns):
            continue
        x = x - x.mean(axis=0)
        values, vectors = np.linalg.eigh(x.T @ x)
        flat = vectors[:, values < 1e-9 * values[-1]]
        together = np.abs(flat @ flat.T) > 1e-6
        for k in sorted(range(len(columns)), key=lambda k: -len(columns[k].used)):
            parts = [c for j, c in enumerate(columns) if together[k, j] and j != k]
            longest = max((len(part.used) for part in parts), default=0)
            if len(parts) > 1 and len(columns[k].used) > max(usual_count, longest):
                raise InputError(
                    f"Column {columns[k].name!r} is a sum of {listing(c.name for c in parts)}, "
                    "so it is a score and not an item. Name the item columns with items=."
                )


def _refuse_id(column: Column, usual_count: int) -> None:
    n = len(column.used)
    named_so = n > 2 and _ID_NAME.fullmatch(str(column.name))
    unique = n == len(column.slots) and (n >= _FEWEST_ROWS_TO_SPOT_AN_ID or named_so)
    if unique or n > _PLAUSIBLE_CATEGORIES or n > max(_COMMON_CATEGORIES, 2 * usual_count):
        kind = "an id" if unique else "an id, an age or a total score"
        raise InputError(
            f"Column {column.name!r} has {n} different values, so it looks like {kind}. Name "
            "the item columns with items=. If it is an item, give its codes with levels=."
        )


def _refuse_unordered(table: Columns, column: Column) -> None:
    odd = [code for code in column.used if not isinstance(code, int)]
    if not odd:
        return
    if any(isinstance(code, float) for code in odd):
        raise InputError(
            f"Column {column.name!r} holds {table.locate(column, odd[0])}, which is not a whole "
            "number. Give its codes in order with levels=, declare the value with missing=, or "
            "leave the column out with items=."
        )
    if len(odd) < len(column.used):
        raise InputError(
            f"Column {column.name!r} holds {table.locate(column, odd[0])} among numbers. If that "
            f"means no response, pass missing={odd!r}; else give all codes in order with levels=."
        )
    raise InputError(
        f"Column {column.name!r} holds text with no order: {listing(map(repr, odd), 8)}. Give "
        "the codes from lowest to highest with levels=, or leave the column out with items=."
    )


def _refuse_stray_codes(table: Columns, column: Column, columns: Sequence[Column]) -> None:
    codes = sorted(column.used)
    if codes[0] >= 0 and codes[-1] - codes[0] == len(codes) - 1:
        return
    others = [other for other in columns if other is not column]
    runs = [codes[:1]]
    for low, high in pairwise(codes):
        if _stands_apart(low, high, codes, others):
            runs.append([])
        runs[-1].append(high)
    if len(runs) == 1:
        return
    if (len(runs) > 2 and all(len(run) == 1 for run in runs)) or (
        len(codes) == 2 and all(set(own.used) <= set(codes) for own in others)
    ):
        offered = sorted({code for own in columns for code in own.used})
        raise InputError(
            f"Item {column.name!r} has the codes {listing(codes)}, which do not rise in steps of "
            f"one. Give the responses in order with levels={offered[:12]}, and any that mean no "
            "response with missing=."
        )
    scale = max(runs, key=lambda run: (len(run), sum(column.used[code] for code in run)))
    stray = [code for code in codes if code not in scale]
    raise InputError(
        f"Item {column.name!r} has the code {table.locate(column, stray[0])}, which stands apart "
        f"from {listing(scale)}. If it means no response, pass missing={stray}. If it is a "
        "response, give all codes in order with levels=."
    )


def _stands_apart(low: Code, high: Code, codes: Sequence[Code], others: Sequence[Column]) -> bool:
    """Whether neighbouring codes belong to different things rather than to one scale."""
    if low == -1 == codes[0] and codes[-1] > 1:
        # -1 beside 0 to 3; but not -1 to 2 where other items go down to -2.
        return all(min(other.used) >= -1 for other in others)
    if high - low == 1:
        return False
    filling = sum(any(low < code < high for code in other.used) for other in others)
    if high - low == 2:
        # One unused code is ordinary, except before the customary 7, 8 and 9 for non-response.
        return filling == 0 and high >= 7 and codes[-1] in (8, 9)
    return filling <= len(others) / 2
