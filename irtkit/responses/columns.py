"""Picking the item columns out of a user's table: the first step in reading responses.

An item has few distinct values, so each column is stored as the list of those values and one byte
for each row, its "slot", which points into that list. Later steps then work on the short list, and
touch the rows only once. The values are not yet in order; `levels` sees to that.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from irtkit.responses.codes import as_codes
from irtkit.responses.keywords import Code, Data, Keywords, MissingCodes
from irtkit.responses.names import Names
from irtkit.responses.origin import Origin
from irtkit.responses.rows import Grouping, read_grouping, row_numbers
from irtkit.responses.sampling import Sampling, read_sampling
from irtkit.support.arrays import Categories, Flags, Floats, Texts
from irtkit.support.errors import InputError, counted, listing
from irtkit.support.limits import ITEMS
from irtkit.support.parallel import split

# A category is stored in a signed byte, and a slot in an unsigned one.
MAX_CATEGORIES = 127
_MAX_DISTINCT_VALUES = 255
# Up to this many, comparing a column with each value beats one pass of counting.
_MAX_VALUES_TO_COMPARE = 12
# A numeric table with at most this many rows is read as an array, so many cells at a time.
_MAX_ROWS_FOR_ARRAY = 30_000
_CELLS_AT_ONCE = 2**22
# In place of a category, for a response that is not among the item's codes.
UNKNOWN_CODE = -2


@dataclass(frozen=True, eq=False)
class Column:
    """One item's responses. Row r holds values[slots[r]], which is None where it is missing.

    `values` may hold a code more than once, or a code that no row has.
    """

    name: Hashable
    values: Sequence[Code]
    slots: NDArray[np.uint8]
    freq: Floats | None  # the people that each row stands for; None means one each
    order: tuple[Code, ...] | None  # the categories of an ordered categorical

    @cached_property
    def used(self) -> dict[Code, float]:
        """The codes that anybody gave, each with its number of people."""
        if self.freq is None and len(self.values) <= _MAX_VALUES_TO_COMPARE:
            people: Any = [
                0 if value is None else np.count_nonzero(self.slots == k)
                for k, value in enumerate(self.values)
            ]
        else:
            people = np.bincount(self.slots, self.freq, len(self.values)).tolist()
        used: dict[Code, float] = {}
        for value, n in zip(self.values, people, strict=True):
            if n > 0 and value is not None:
                used[value] = used.get(value, 0) + n
        return used

    def categories(self, codes: Sequence[Code]) -> Categories:
        """Return each row's position in `codes`: -1 if missing, and UNKNOWN_CODE if not there."""
        position = {None: -1} | {code: k for k, code in enumerate(codes)}
        lookup = [position.get(value, UNKNOWN_CODE) for value in self.values]
        if lookup == list(range(lookup[0], lookup[0] + len(lookup))):
            # The categories are the slots plus a constant, which is quicker than a look-up.
            return self.slots.view(np.int8) + np.int8(lookup[0])
        return np.array(lookup, np.int8).take(self.slots)

    def first_row(self, code: Code) -> int:
        """Return the position of the first row that has this code."""
        return int(np.argmax(self.categories([code]) == 0))


@dataclass(frozen=True, eq=False)
class Columns:
    """The item columns of a table, with its index and the people that each row stands for."""

    columns: Sequence[Column]
    index: pd.Index
    freq: Floats | None
    weights: Floats | None = None  # sampling weights
    notes: tuple[str, ...] = ()
    grouping: Grouping | None = None
    labels: Mapping[Hashable, str] = field(default_factory=dict)
    # If items were recoded, summed or split: how each was made from the user's columns, and for
    # each row a note on any responses that could not be used.
    origins: Mapping[Hashable, Origin] = field(default_factory=dict)
    row_notes: Texts | None = None
    # Whether `end_codes` has already seen the user's columns, before they were repaired.
    end_codes_checked: bool = False
    sampling: Sampling | None = None  # any clusters and strata

    @property
    def names(self) -> list[Hashable]:
        return [column.name for column in self.columns]

    def locate(self, column: Column, code: Code) -> str:
        """Return the text "<code> (first in row <label>)", for a message."""
        return f"{code!r} (first in row {self.index[column.first_row(code)]})"

    def complete_cases(self, purpose: str, remedy: str) -> "Columns":
        """Return the rows that answer every item, so that only they decide which codes are in use.

        `purpose` and `remedy` are words for the error if there are no such rows.
        """
        complete = np.all([column.categories([]) != -1 for column in self.columns], axis=0)
        if complete.all():
            return self
        people = np.ones(len(complete)) if self.freq is None else self.freq
        note = complete_cases_note(people, complete, purpose, remedy)
        freq = people[complete]
        columns = [
            replace(column, slots=column.slots[complete], freq=freq) for column in self.columns
        ]
        weights = None if self.weights is None else self.weights[complete]
        table = Columns(
            columns, self.index[complete], freq, weights, (*self.notes, note), None, self.labels
        )
        return replace(table, sampling=self.sampling.rows(complete) if self.sampling else None)


def complete_cases_note(people: Floats, complete: Flags, purpose: str, remedy: str) -> str:
    """Return a note that counts the people with missing responses, or refuse if that is all."""
    if not people[complete].any():
        raise InputError(f"Nobody answered every item, which {purpose} needs. {remedy}")
    left_out = counted(people[~complete].sum(), "person", "people")
    return f"Complete cases only: {left_out} with missing responses left out."


def as_frame(data: object) -> pd.DataFrame:
    """Return the data as a DataFrame. A Series or a flat list is one person's responses."""
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, Mapping) and all(map(pd.api.types.is_scalar, data.values())):
        data = pd.Series(data, dtype=object)
    if isinstance(data, pd.Series):
        return data.to_frame().T
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, np.ndarray | list | tuple | Mapping):
        try:
            flat = not isinstance(data, Mapping) and np.ndim(data) == 1
            one_person = flat and len(data) > 0 and pd.api.types.is_scalar(data[0])
            return pd.DataFrame([list(data)] if one_person else data, copy=False)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The data do not form a table of people by items ({error})."
            ) from error
    raise InputError(
        f"The data must be a table of people by items, not {type(data).__name__}. Pass a "
        "DataFrame, an array, or an object with to_pandas(); read a file with read_responses."
    )


def read_columns(data: Data, keywords: Keywords) -> Columns:
    """Return the item columns of a table, with its frequencies, weights and groups.

    A column that another argument names, such as `freq`, is no item. The codes in `missing` become
    None. `levels` and `reverse` are left to `encode`.
    """
    frame = as_frame(data)
    names = frame.columns.tolist()
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    positions = Names(names, "items", "columns").select(keywords.items)
    freq, freq_column = row_numbers("freq", keywords.freq, frame)
    weights, weights_column = row_numbers("weights", keywords.weights, frame)
    grouping, group_column = read_grouping(keywords.group, frame, keywords.missing)
    sampling, design_columns = read_sampling(frame, keywords, freq)
    not_items = (freq_column, weights_column, group_column, *design_columns)
    positions = [k for k in positions if k not in not_items]

    notes = []
    if weights is not None and not weights.all():
        # A row with weight 0 stands for nobody.
        freq = (weights > 0) * (np.ones(len(frame)) if freq is None else freq)
        notes.append(f"Not counted: {counted((weights == 0).sum(), 'row')} with weight 0.")
    if freq is not None and not freq.any():
        raise InputError("freq or weights is 0 in every row, which leaves nobody. Check them.")

    if not positions:
        raise InputError("There are no items. Name the item columns with items=.")
    ITEMS.check(len(positions))
    item_names = [names[k] for k in positions]
    duplicates = () if frame.columns.is_unique else frame.columns[frame.columns.duplicated()]
    repeated = set(duplicates).intersection(item_names)
    if repeated:
        raise InputError(f"Several columns are called {listing(repeated)}. Rename them.")
    _refuse_unclear_names(item_names)

    missing_codes = _missing_codes_of_items(keywords.missing, item_names, names)
    columns = [
        _read_column(item_names[k], values, as_codes(missing_codes.get(k, [])), freq)
        for k, values in enumerate(_column_values(frame, positions))
    ]
    all_labels = frame.attrs.get("labels")
    labels = {}
    if isinstance(all_labels, Mapping):
        labels = {name: str(all_labels[name]) for name in item_names if name in all_labels}
    return Columns(
        columns, frame.index, freq, weights, tuple(notes), grouping, labels, sampling=sampling
    )


def _missing_codes_of_items(
    missing: MissingCodes, item_names: Sequence[Hashable], all_names: Sequence[Hashable]
) -> dict[int, object]:
    """Return `missing` as {an item's position: its codes}. A dict may also name other columns."""
    items = Names(item_names, "missing")
    try:
        return items.per_item(missing)
    except InputError:
        if len(all_names) == len(item_names):
            raise
    by_column = Names(all_names, "missing", "columns").per_item(missing)
    by_name = {all_names[k]: codes for k, codes in by_column.items()}
    return {k: by_name[name] for k, name in enumerate(item_names) if name in by_name}


def _refuse_unclear_names(names: Sequence[Hashable]) -> None:
    """Refuse a missing name, and names that print alike, such as 1 and "1".

    Plots, reports and messages know an item only by its name as text.
    """
    unnamed = [
        number
        for number, name in enumerate(names, 1)
        if pd.api.types.is_scalar(name) and pd.isna(name)
    ]
    if unnamed:
        raise InputError(f"Item number {listing(unnamed)} has no name. Name the column.")
    texts = Counter(map(str, names))
    alike = [name for name in names if texts[str(name)] > 1]
    if alike:
        raise InputError(
            f"The columns {listing(map(repr, alike))} print alike, so their names cannot be told "
            "apart. Rename them."
        )


def _column_values(frame: pd.DataFrame, positions: Sequence[int]) -> Iterable[Any]:
    """Yield each column as a Series, or as a bare array where making Series would take longer."""
    [dtype, *other_dtypes] = {*frame.dtypes.tolist()}
    one_numeric_dtype = not other_dtypes and isinstance(dtype, np.dtype) and dtype.kind in "iuf"
    if not (one_numeric_dtype and len(frame) <= _MAX_ROWS_FOR_ARRAY):
        yield from (frame.iloc[:, k] for k in positions)
        return
    if frame.size <= _CELLS_AT_ONCE:
        by_column = frame.to_numpy().T
        yield from (by_column[k] for k in positions)
        return
    for chunk in split(len(positions), _CELLS_AT_ONCE // len(frame)):
        yield from frame.iloc[:, positions[chunk]].to_numpy().T


def _read_column(
    name: Hashable, series: pd.Series, missing: Sequence[Code], freq: Floats | None
) -> Column:
    """Return one item's Column, in which the codes in `missing` count as no response."""
    values_and_slots = _slots_by_offset(series)
    if values_and_slots is None:
        values_and_slots = _slots_by_hashing(name, series)
    values, slots = values_and_slots
    order = None
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        declared = dict.fromkeys(as_codes(series.dtype.categories))
        order = tuple(code for code in declared if code is not None and code not in missing)
    values = [None if value in missing else value for value in values]
    return Column(name, values, slots, freq, order)


def _slots_by_offset(series: pd.Series) -> tuple[list[Code], NDArray[np.uint8]] | None:
    """Return the values and slots of a column of whole numbers in a narrow range, or else None.

    This is the quick way: a row's slot is its distance from the lowest number. A column of floats
    may hold NaN, so there slot 0 is kept for missing responses and the others move up by one.
    """
    if not isinstance(series.dtype, np.dtype) or series.dtype.kind not in "iuf":
        return None
    numbers = np.ascontiguousarray(np.asarray(series))
    if numbers.dtype.kind != "f" and 0 <= np.bitwise_or.reduce(numbers) < MAX_CATEGORIES:
        # They all fit in a byte, where the rest takes an eighth of the time.
        numbers = numbers.astype(np.uint8)
    lowest, highest = float(np.fmin.reduce(numbers)), float(np.fmax.reduce(numbers))
    if not (highest - lowest < MAX_CATEGORIES and lowest.is_integer() and abs(lowest) < 1e9):
        return None
    values: list[Code] = [*range(int(lowest), int(highest) + 1)]
    offsets = numbers - int(lowest) if lowest else numbers
    if series.dtype.kind != "f":
        return values, offsets.astype(np.uint8, copy=False)
    offsets = np.fmax(offsets, -1)  # NaN becomes -1
    whole_offsets = offsets.astype(np.int8)
    if not (whole_offsets == offsets).all():
        return None
    return [None, *values], (whole_offsets + 1).view(np.uint8)


def _slots_by_hashing(name: Hashable, series: pd.Series) -> tuple[list[Code], NDArray[np.uint8]]:
    """Return the distinct values of a column of any type, as codes, and each row's slot."""
    try:
        slots, distinct = pd.factorize(series, use_na_sentinel=False)
    except TypeError as error:
        raise InputError(
            f"Column {name!r} holds lists or the like, not responses. Leave it out with items=."
        ) from error
    if len(distinct) > _MAX_DISTINCT_VALUES:
        raise InputError(
            f"Column {name!r} has {len(distinct):,} different values, so it looks like an id or "
            "a measurement, not an item. Name the item columns with items=."
        )
    return as_codes(distinct), slots.astype(np.uint8)
