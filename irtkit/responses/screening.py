"""Refusing columns and codes that are unlikely to be responses.

The checks catch common mistakes: an id, an age or a total score among the items, text with no
order, and a code such as 99 that stands for no response. They judge a column by the others, and
apply only where the user has not given an item's levels, so `levels=` overrides any of them.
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
_MAX_ROWS_TO_SPOT_A_SUM = 2000
# Such as "id", "person_id", "personID", pandas' "Unnamed: 0", or an empty name.
_ID_NAME = re.compile(r"(?i:(.*[\W_])?id|unnamed.*|)|.*[a-z]I[Dd]")


def screen(table: Columns, columns: Sequence[Column], may_be_text: Sequence[Column]) -> None:
    """Refuse any of these columns whose codes do not look like one item's ordered scores.

    A column in `may_be_text` is allowed to consist of text, because the caller has a rule to sort
    it.
    """
    columns = [column for column in columns if column.used]
    usual_n_codes = median_low([len(column.used) for column in columns] or [0])
    text_columns = [
        column for column in may_be_text if all(isinstance(code, str) for code in column.used)
    ]
    for column in columns:
        _refuse_id(column, usual_n_codes)
        if column not in text_columns:
            _refuse_unordered(table, column)
    columns = [column for column in columns if column not in text_columns]
    if len(columns) > 2 and any(len(column.used) > usual_n_codes for column in columns):
        _refuse_sums(columns, usual_n_codes)
    usual_max = median_low([max(column.used) for column in columns] or [0])
    for column in columns:
        _refuse_stray_codes(table, column, columns)
        if min(column.used) > usual_max + 2:
            raise InputError(
                f"Column {column.name!r} runs from {min(column.used)} to {max(column.used)} "
                f"while most items end at {usual_max}, so it does not look like an item. Name "
                "the item columns with items=, or give its codes with levels= or missing=."
            )


def _refuse_sums(columns: Sequence[Column], usual_n_codes: int) -> None:
    """Refuse a column with more codes than most that is an exact sum of others, reversed or not.

    Such a sum makes the centred columns linearly dependent. It shows as an eigenvector of their
    cross-products whose eigenvalue is zero, and the columns with weight in it are those involved.
    """
    # With too few distinct rows, columns are linearly dependent by chance.
    min_rows = 2 * len(columns)
    rows = slice(None, None, 1 + len(columns[0].slots) // _MAX_ROWS_TO_SPOT_A_SUM)
    if len(columns[0].slots[rows]) < min_rows:
        return
    by_column = []
    for column in columns:
        numbers = np.array([value if isinstance(value, int) else np.nan for value in column.values])
        by_column.append(numbers[column.slots[rows]])
    table = np.array(by_column).T
    # A sum either skips missing responses, or is missing with them, so both are tried.
    complete = ~np.isnan(table).any(axis=1)
    versions = [table] if complete.all() else [np.nan_to_num(table), table[complete]]
    for x in versions:
        if len(np.unique(x, axis=0)) < min_rows:
            continue
        x = x - x.mean(axis=0)
        eigenvalues, eigenvectors = np.linalg.eigh(x.T @ x)
        null_space = eigenvectors[:, eigenvalues < 1e-9 * eigenvalues[-1]]
        dependent = np.abs(null_space @ null_space.T) > 1e-6  # [column, column]
        most_codes_first = sorted(range(len(columns)), key=lambda k: -len(columns[k].used))
        for k in most_codes_first:
            parts = [column for j, column in enumerate(columns) if dependent[k, j] and j != k]
            most_codes_in_a_part = max((len(part.used) for part in parts), default=0)
            if len(parts) > 1 and len(columns[k].used) > max(usual_n_codes, most_codes_in_a_part):
                part_names = listing(part.name for part in parts)
                raise InputError(
                    f"Column {columns[k].name!r} is a sum of {part_names}, "
                    "so it is a score and not an item. Name the item columns with items=."
                )


def _refuse_id(column: Column, usual_n_codes: int) -> None:
    """Refuse a column with a different value in every row, or too many values for an item."""
    n = len(column.used)
    named_like_id = n > 2 and _ID_NAME.fullmatch(str(column.name)) is not None
    unique = n == len(column.slots) and (n >= _FEWEST_ROWS_TO_SPOT_AN_ID or named_like_id)
    if unique or n > _PLAUSIBLE_CATEGORIES or n > max(_COMMON_CATEGORIES, 2 * usual_n_codes):
        kind = "an id" if unique else "an id, an age or a total score"
        raise InputError(
            f"Column {column.name!r} has {n} different values, so it looks like {kind}. Name "
            "the item columns with items=. If it is an item, give its codes with levels=."
        )


def _refuse_unordered(table: Columns, column: Column) -> None:
    """Refuse a column with fractions or text, whose categories cannot be inferred."""
    not_integers = [code for code in column.used if not isinstance(code, int)]
    if not not_integers:
        return
    first = table.locate(column, not_integers[0])
    if any(isinstance(code, float) for code in not_integers):
        raise InputError(
            f"Column {column.name!r} holds {first}, which is not a whole "
            "number. Give its codes in order with levels=, declare the value with missing=, or "
            "leave the column out with items=."
        )
    if len(not_integers) < len(column.used):
        raise InputError(
            f"Column {column.name!r} holds {first} among numbers. If that means no response, "
            f"pass missing={not_integers!r}; else give all codes in order with levels=."
        )
    words = listing(map(repr, not_integers), 8)
    raise InputError(
        f"Column {column.name!r} holds text with no order: {words}. Give "
        "the codes from lowest to highest with levels=, or leave the column out with items=."
    )


def _refuse_stray_codes(table: Columns, column: Column, columns: Sequence[Column]) -> None:
    """Refuse a column whose codes fall into separate runs, such as 1, 2, 3, 4 and 99.

    The longest run is taken for the scale, and the other codes probably mean no response. If
    instead the codes look like a scale with wider steps, such as 0, 50, 100, the message asks for
    `levels`.
    """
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
    all_apart = len(runs) > 2 and all(len(run) == 1 for run in runs)
    only_two_codes = len(codes) == 2 and all(set(other.used) <= set(codes) for other in others)
    if all_apart or only_two_codes:
        offered = sorted({code for other in columns for code in other.used})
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
    """Return whether the neighbouring codes `low` and `high` do not belong to one scale.

    `codes` are all the column's codes in order. A gap between the two is harmless if enough of the
    `others` use codes within it.
    """
    if low == -1 == codes[0] and codes[-1] > 1:
        # Beside 0 to 3, a -1 means no response; but not in -1 to 2 where other items go down to -2.
        return all(min(other.used) >= -1 for other in others)
    if high - low == 1:
        return False
    n_filling_gap = sum(any(low < code < high for code in other.used) for other in others)
    if high - low == 2:
        # One unused code is ordinary, except before the customary 7, 8 and 9 for non-response.
        return n_filling_gap == 0 and high >= 7 and codes[-1] in (8, 9)
    return n_filling_gap <= len(others) / 2
