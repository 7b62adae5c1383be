"""From any table to its item columns, each reduced to the few values that it holds."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from irtkit.responses.keywords import Code, Data, Keywords
from irtkit.responses.names import Names
from irtkit.responses.origin import Origin
from irtkit.responses.rows import Grouping, read_grouping, row_numbers
from irtkit.support.arrays import Categories, Flags, Floats, Texts
from irtkit.support.errors import InputError, counted, listing
from irtkit.support.limits import ITEMS
from irtkit.support.parallel import split

MAX_CATEGORIES = 127
_MAX_SLOTS = 255
# Up to this many, comparing a column with each value beats one pass of counting.
_FEW_VALUES = 12
_FEW_ROWS, _CELLS_AT_ONCE = 30_000, 2**22
UNKNOWN = -2


def as_code(value: object) -> Code:
    """One spelling for each response: 2, 2.0 and " 2" are all 2. Missing is None."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        text = value.strip()
        try:
            # Python reads "1_0" as ten; nobody else does.
            value = text if "_" in text else float(text)
        except ValueError:
            value = text
        if isinstance(value, str):
            return value or None
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, Real):
        return int(float(value)) if float(value).is_integer() else float(value)
    return value


def as_codes(values: object) -> list[Code]:
    """The codes in one value or in several."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [as_code(value) for value in (values if several else [values])]  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class Column:
    """One item's responses. Row r holds values[slots[r]], which is None where it is missing."""

    name: Hashable
    values: Sequence[Code]
    slots: NDArray[np.uint8]
    freq: Floats | None
    order: tuple[Code, ...] | None  # the categories of an ordered categorical

    @cached_property
    def used(self) -> dict[Code, float]:
        """How many people gave each code."""
        if self.freq is None and len(self.values) <= _FEW_VALUES:
            people: Any = [
                value is not None and np.count_nonzero(self.slots == k)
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
        """Each row's position in `codes`: -1 if it is missing, UNKNOWN if it is not there."""
        position = {None: -1} | {code: k for k, code in enumerate(codes)}
        lookup = [position.get(value, UNKNOWN) for value in self.values]
        if lookup == list(range(lookup[0], lookup[0] + len(lookup))):
            return self.slots.view(np.int8) + np.int8(lookup[0])
        return np.array(lookup, np.int8).take(self.slots)

    def first_row(self, code: Code) -> int:
        """Where a code first occurs."""
        return int(np.argmax(self.categories([code]) == 0))


@dataclass(frozen=True, eq=False)
class Columns:
    """The item columns of a table, with its index and the people that each row stands for."""

    columns: Sequence[Column]
    index: pd.Index
    freq: Floats | None
    weights: Floats | None = None
    notes: tuple[str, ...] = ()
    grouping: Grouping | None = None
    labels: Mapping[Hashable, str] = field(default_factory=dict)
    # Of a table that was repaired; see `Coding` and `Responses`.
    origins: Mapping[Hashable, Origin] = field(default_factory=dict)
    row_notes: Texts | None = None

    @property
    def names(self) -> list[Hashable]:
        return [column.name for column in self.columns]

    def locate(self, column: Column, code: Code) -> str:
        """'code (first in row r)', for a message."""
        return f"{code!r} (first in row {self.index[column.first_row(code)]})"

    def complete_cases(self, purpose: str, remedy: str) -> "Columns":
        """The rows that answer every item, so that only they decide which codes are in use."""
        complete = np.all([column.categories([]) != -1 for column in self.columns], axis=0)
        if complete.all():
            return self
        people = np.ones(len(complete)) if self.freq is None else self.freq
        note = complete_cases_note(people, complete, purpose, remedy)
        freq = people[complete]
        columns = [replace(c, slots=c.slots[complete], freq=freq) for c in self.columns]
        weights = None if self.weights is None else self.weights[complete]
        return Columns(
            columns, self.index[complete], freq, weights, (*self.notes, note), None, self.labels
        )


def complete_cases_note(people: Floats, complete: Flags, purpose: str, remedy: str) -> str:
    """Count the people with missing responses, or refuse if that is everyone."""
    if not people[complete].any():
        raise InputError(f"Nobody answered every item, which {purpose} needs. {remedy}")
    left_out = counted(people[~complete].sum(), "person", "people")
    return f"Complete cases only: {left_out} with missing responses left out."


def as_frame(data: object) -> pd.DataFrame:
    """The data as a DataFrame, with a Series or a flat list as one person's responses."""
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
    """Pick the items out of a table."""
    frame = as_frame(data)
    names = frame.columns.tolist()
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    positions = Names(names, "items", "columns").select(keywords.items)
    people, freq_column = row_numbers("freq", keywords.freq, frame)
    sampling, weights_column = row_numbers("weights", keywords.weights, frame)
    grouping, group_column = read_grouping(keywords.group, frame)
    positions = [k for k in positions if k not in (freq_column, weights_column, group_column)]
    notes = []
    if sampling is not None and not sampling.all():
        people = (sampling > 0) * (np.ones(len(frame)) if people is None else people)
        notes.append(f"Not counted: {counted((sampling == 0).sum(), 'row')} with weight 0.")
    if people is not None and not people.any():
        raise InputError("freq or weights is 0 in every row, which leaves nobody. Check them.")
    if not positions:
        raise InputError("There are no items. Name the item columns with items=.")
    ITEMS.check(len(positions))
    chosen = [names[k] for k in positions]
    duplicates = () if frame.columns.is_unique else frame.columns[frame.columns.duplicated()]
    if repeated := set(duplicates).intersection(chosen):
        raise InputError(f"Several columns are called {listing(repeated)}. Rename them.")
    _refuse_unclear_names(chosen)
    absent = Names(chosen, "missing").per_item(keywords.missing)
    columns = [
        _read_column(chosen[k], values, as_codes(absent.get(k, [])), people)
        for k, values in enumerate(_values(frame, positions))
    ]
    given = frame.attrs.get("labels")
    labels = {n: str(given[n]) for n in chosen if n in given} if isinstance(given, Mapping) else {}
    return Columns(columns, frame.index, people, sampling, tuple(notes), grouping, labels)


def _refuse_unclear_names(names: Sequence[Hashable]) -> None:
    """Plots, reports and messages know an item only by its name as text."""
    if unnamed := [k + 1 for k, n in enumerate(names) if pd.api.types.is_scalar(n) and pd.isna(n)]:
        raise InputError(f"Item number {listing(unnamed)} has no name. Name the column.")
    texts = Counter(map(str, names))
    if alike := [name for name in names if texts[str(name)] > 1]:
        raise InputError(f"The columns {listing(map(repr, alike))} print alike. Rename them.")


def _values(frame: pd.DataFrame, positions: Sequence[int]) -> Iterable[Any]:
    """Each column as a Series, or as a bare array where making Series would take longer."""
    [dtype, *others] = {*frame.dtypes.tolist()}
    plain = not others and isinstance(dtype, np.dtype) and dtype.kind in "iuf"
    if not (plain and len(frame) <= _FEW_ROWS):
        yield from (frame.iloc[:, k] for k in positions)
        return
    if frame.size <= _CELLS_AT_ONCE:
        yield from map(frame.to_numpy().T.__getitem__, positions)
        return
    for chunk in split(len(positions), _CELLS_AT_ONCE // len(frame)):
        yield from frame.iloc[:, positions[chunk]].to_numpy().T


def _read_column(
    name: Hashable, series: pd.Series, missing: Sequence[Code], freq: Floats | None
) -> Column:
    values, slots = _count_off(series) or _factorize(name, series)
    order = None
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        declared = dict.fromkeys(as_codes(series.dtype.categories))
        order = tuple(code for code in declared if code is not None and code not in missing)
    return Column(name, [None if v in missing else v for v in values], slots, freq, order)


def _count_off(series: pd.Series) -> tuple[list[Code], NDArray[np.uint8]] | None:
    """The quick way for whole numbers in a narrow range: the slot is the offset."""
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
    whole = (offsets := np.fmax(offsets, -1)).astype(np.int8)  # fmax replaces NaN
    return ([None, *values], (whole + 1).view(np.uint8)) if (whole == offsets).all() else None


def _factorize(name: Hashable, series: pd.Series) -> tuple[list[Code], NDArray[np.uint8]]:
    try:
        slots, distinct = pd.factorize(series, use_na_sentinel=False)
    except TypeError as error:
        raise InputError(
            f"Column {name!r} holds lists or the like, not responses. Leave it out with items=."
        ) from error
    if len(distinct) > _MAX_SLOTS:
        raise InputError(
            f"Column {name!r} has {len(distinct):,} different values, so it looks like an id or "
            "a measurement, not an item. Name the item columns with items=."
        )
    return as_codes(distinct), slots.astype(np.uint8)
