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
from irtkit.responses.missing_codes import looks_like_no_response, looks_like_quantity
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
        if min(column.used) > usual_max + 2:
            remedy = "Name the item columns with items=, or give its codes with levels=."
            if all(map(looks_like_no_response, column.used)):
                remedy += " Declare any that mean no response with missing=."
            raise InputError(
                f"Column {column.name!r} runs from {min(column.used)} to {max(column.used)} "
                f"while most items end at {usual_max}, so it does not look like an item. {remedy}"
            )
        _refuse_stray_codes(table, column, columns)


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
    customary = [code for code in not_integers if looks_like_no_response(code)]
    fractions = [code for code in not_integers if isinstance(code, float)]
    if fractions:
        remedy = "Give its codes in order with levels=, or leave the column out with items=."
        if fractions[0] in customary:
            remedy += " If it means no response, declare it with missing=."
        raise InputError(
            f"Column {column.name!r} holds {table.locate(column, fractions[0])}, which is not a "
            f"whole number. {remedy}"
        )
    if len(not_integers) < len(column.used):
        remedy = "Give all its codes in order with levels=, or leave the column out with items=."
        if customary:
            remedy = (
                f"If that means no response, pass missing={customary!r}; else give all codes in "
                "order with levels=."
            )
        elif not any(map(looks_like_quantity, not_integers)):
            remedy += " Declare any code that means no response with missing=."
        first = table.locate(column, (customary or not_integers)[0])
        raise InputError(f"Column {column.name!r} holds {first} among numbers. {remedy}")
    words = listing(map(repr, not_integers), 8)
    raise InputError(
        f"Column {column.name!r} holds text with no order: {words}. Give "
        "the codes from lowest to highest with levels=, or leave the column out with items=."
    )


def _refuse_stray_codes(table: Columns, column: Column, columns: Sequence[Column]) -> None:
    """Refuse a column whose codes fall into separate runs, such as 1, 2, 3, 4 and 99.

    The longest run is taken for the scale, unless it is one such as 97, 98, 99. The other codes
    are offered for `missing` if they are customary for that. If instead the codes look like a scale
    with wider steps, such as 0, 50, 100, the message asks for `levels`.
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
            "response with missing=. If it is not an item, leave it out with items=."
        )

    def likeness_to_scale(run: Sequence[Code]) -> tuple[bool, int, float]:
        people = sum(column.used[code] for code in run)
        return not all(map(looks_like_no_response, run)), len(run), people

    scale = max(runs, key=likeness_to_scale)
    stray = [code for code in codes if code not in scale]
    customary = [code for code in stray if looks_like_no_response(code)]
    if customary:
        elsewhere = any(_on_scale(other, code) for other in table.columns for code in customary)
        missing = {column.name: customary} if elsewhere else customary
        remedy = (
            f"If it means no response, pass missing={missing!r}. If it is a response, give all "
            "codes in order with levels=."
        )
    else:
        remedy = (
            "If the column is not an item, leave it out with items=. Otherwise correct the code, "
            "give all codes in order with levels=, or declare any for no response with missing=."
        )
    raise InputError(
        f"Item {column.name!r} has the code {table.locate(column, (customary or stray)[0])}, which "
        f"stands apart from {listing(scale)}. {remedy}"
    )


def _on_scale(column: Column, code: int) -> bool:
    """Return whether a column has this code as a response, as a scale from 0 to 10 has a 9.

    A code from 7 up is taken for one if the four below it are in use too, and a negative code if
    the column's numbers run as far above 0 as below.
    """
    numbers = {value for value in column.used if isinstance(value, int)}
    if code < 0:
        return code in numbers and min(numbers) == -max(numbers) and len(numbers) > -2 * code
    return numbers >= set(range(code - 4, code + 1))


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
    # In a binary item, 99 stands apart even though longer items use the 2 and 3 within the gap.
    used_by_others = {code for other in others for code in other.used}
    if (
        high > 0
        and looks_like_no_response(high)
        and used_by_others.isdisjoint({high - 2, high - 1})
    ):
        return True
    if low < -1 and used_by_others.isdisjoint(range(low + 1, min(low + 3, 0))):
        return True
    return n_filling_gap <= len(others) / 2
