"""Responses as categories counted from 0, for a new model or for an existing one."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from irtkit.kernels.sum_scores import count_by_level
from irtkit.responses.columns import (
    UNKNOWN,
    Columns,
    as_frame,
    complete_cases_note,
    read_columns,
)
from irtkit.responses.keywords import ByRow, Code, Data, Keywords
from irtkit.responses.levels import (
    Codes,
    Coding,
    Rules,
    find_codings,
    given_levels,
    known_codings,
    reversed_items,
)
from irtkit.responses.names import Names, item_index
from irtkit.responses.rows import Grouping, read_grouping
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Packed, Texts
from irtkit.support.errors import InputError, counted, listing

MOST_GROUPS_IN_A_FIT = 100
# Marks a table whose columns are the model's items, and no longer the user's.
ALREADY_REPAIRED = "irtkit: repaired"
# By item: from the codes in the data to those that are analysed.
Recodings = Mapping[Hashable, Mapping[Code, Code]]


@dataclass(frozen=True, eq=False)
class Responses:
    """A table of responses. It keeps every row of the user's data, in order."""

    categories: Categories  # [item, row]
    names: tuple[Hashable, ...]
    codings: tuple[Coding, ...]
    index: pd.Index
    freq: Floats  # the people that each row stands for
    notes: tuple[str, ...] = ()
    weights: Floats | None = None  # sampling weights, which only some functions take
    grouping: Grouping | None = None
    labels: Mapping[Hashable, str] = field(default_factory=dict)
    # By the name of a dependent set: each row's pattern within it, or -1.
    cells: Mapping[Hashable, Ints] = field(default_factory=dict)
    # By row, what a repair could not use.
    row_notes: Texts | None = None

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """What has been found out about the design."""
        return {}

    @property
    def coding_by_name(self) -> dict[Hashable, Coding]:
        return dict(zip(self.names, self.codings, strict=True))

    @property
    def group_labels(self) -> tuple[Hashable, ...]:
        return self.grouping.labels if self.grouping else (None,)

    def by_group(self) -> Iterator[tuple[slice | Flags, "Responses"]]:
        """Each group's rows, and its responses."""
        if self.grouping is None:
            yield slice(None), self
            return
        for g in range(len(self.grouping.labels)):
            yield (rows := self.grouping.of_row == g), self.rows(rows)

    def rows(self, keep: Flags) -> "Responses":
        """Some rows, with no notes or groups."""
        weights = None if self.weights is None else self.weights[keep]
        categories = np.ascontiguousarray(self.categories[:, keep])
        cells = {name: own[keep] for name, own in self.cells.items()}
        return Responses(
            categories,
            self.names,
            self.codings,
            self.index[keep],
            self.freq[keep],
            (),
            weights,
            cells=cells,
        )

    def grouped_by(self, group: ByRow) -> "Responses":
        """With each row's group from an array."""
        return replace(self, grouping=read_grouping(group, pd.DataFrame(index=self.index))[0])

    def with_reference(self, reference: Hashable) -> "Responses":
        """For a fit: with this group first, once the groups have been checked."""
        labels = list(self.group_labels)
        if self.grouping is None or not 2 <= len(labels) <= MOST_GROUPS_IN_A_FIT:
            raise InputError(
                f"group has {counted(len(labels), 'value')} ({listing(labels, 4)}), and must have "
                f"2 to {MOST_GROUPS_IN_A_FIT}. Use another column, or leave it out."
            )
        if empty := [
            label for label, (_, own) in zip(labels, self.by_group(), strict=True) if not own.n
        ]:
            raise InputError(
                f"Nobody in group {listing(empty)} gave any response. Drop those rows."
            )
        if reference is not None and reference not in labels:
            raise InputError(f"reference={reference!r} is not one of the groups {listing(labels)}.")
        labels.sort(key=lambda label: label != reference)
        return replace(self, grouping=self.grouping.in_order(labels))

    @property
    def weighted(self) -> Floats:
        """What each row counts for: its people times their sampling weight."""
        return self.freq if self.weights is None else self.freq * self.weights

    @property
    def n(self) -> int:
        """The people who gave any response."""
        return int(self.freq[self.categories.max(axis=0) >= 0].sum())

    @property
    def max_score(self) -> Ints:
        """Each item's highest category."""
        return np.array([len(coding.codes) - 1 for coding in self.codings], np.int64)

    def answered_by_anyone(self) -> Flags:
        """By item."""
        counted = self.categories if self.freq.all() else self.categories[:, self.freq > 0]
        return counted.max(axis=1, initial=-1) >= 0

    def category_counts(self, people: Floats) -> Floats:
        """People by [item, category], with people[r] of them in row r."""
        width = int(self.max_score.max()) + 1
        categories, one_level = (
            np.ascontiguousarray(self.categories),
            np.zeros(len(people), np.int64),
        )
        return count_by_level(categories, np.array(people, float), one_level, width, 1)[:, :, 0]

    def take(self, items: Sequence[int]) -> "Responses":
        """The responses to some of the items."""
        return replace(
            self,
            categories=self.categories[list(items)],
            names=tuple(self.names[k] for k in items),
            codings=tuple(self.codings[k] for k in items),
        )

    def as_data(
        self, only: Sequence[Hashable] | None = None
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """A table, and the keywords that read it, or `only` some items, as these responses."""
        codings = self.coding_by_name
        frame = decode(self.categories, codings, self.index)
        frame.attrs |= {"labels": dict(self.labels), ALREADY_REPAIRED: True}
        codings = {name: c for name, c in codings.items() if only is None or name in only}
        return frame, {
            "levels": {name: coding.original_order for name, coding in codings.items()},
            "reverse": [name for name, coding in codings.items() if coding.reverse],
            "freq": self.freq,
        }

    def complete_cases(self, purpose: str, remedy: str) -> "Responses":
        """The rows that answer every item, with a note that counts the others."""
        complete = self.categories.min(axis=0) >= 0
        if complete.all():
            return replace(self, notes=())
        note = complete_cases_note(self.freq, complete, purpose, remedy)
        return replace(self.rows(complete), notes=(note,))


def encode(
    table: Columns, keywords: Keywords, *, descending: bool = False, rules: Rules | None = None
) -> tuple[Responses, list[int]]:
    """Code the responses for a new model, and give each item's block (see `Rules`)."""
    levels, reverse = keywords.levels, keywords.reverse
    if not isinstance(descending, bool | np.bool_) or (descending and reverse is not None):
        raise InputError(
            "descending is True or False, for all items. To reverse only some, name them in "
            "reverse= and leave descending out."
        )
    flipped = set(range(len(table.names))) if descending else reversed_items(table.names, reverse)
    codings, blocks, notes = find_codings(table, levels, flipped, rules or Rules())
    backwards = [name for name, c in zip(table.names, codings, strict=True) if c.reverse]
    if backwards:
        notes.append(f"Scored in reverse: {listing(backwards)}.")
    return _assemble(table, codings, [*table.notes, *notes]), blocks


def encode_for_model(
    data: Data,
    known: Mapping[Hashable, Coding],
    keywords: Keywords,
    recode: Recodings | None = None,
) -> Responses:
    """Code new responses to the items of a model, under the model's names."""
    all_names = list(known)
    names = [
        all_names[k] for k in Names(all_names, "items", "model's items").select(keywords.items)
    ]
    frame = as_frame(data)
    if isinstance(data, np.ndarray | list | tuple) and isinstance(frame.columns, pd.RangeIndex):
        frame = named_by_position(frame, names, all_names)
    on_offer = Names(labelled := frame.columns.tolist(), "data", "columns")
    positions = [on_offer.find(name) for name in names]
    if absent := [name for name, k in zip(names, positions, strict=True) if k is None]:
        raise InputError(
            f"The data have no column for {listing(absent)}. Add or rename the columns, or name "
            "the items that were given with items=."
        )
    columns = [labelled[k] for k in positions]
    table = read_columns(frame, replace(keywords, items=columns))
    if len(table.columns) < len(names):
        raise InputError("freq or group names one of the model's items. Use another column.")
    given = given_levels(all_names, keywords.levels)
    for k, name in enumerate(names if recode else ()):
        if recode and name in recode:
            table, own = with_recoded(
                table, k, recode[name], given.pop(i := all_names.index(name), None)
            )
            given |= {i: own} if own else {}
    backwards = reversed_items(all_names, keywords.reverse)
    place = [all_names.index(name) for name in names] if names != all_names else range(len(names))
    codings = known_codings(
        table,
        {k: known[name] for k, name in enumerate(names)},
        {k: given[i] for k, i in enumerate(place) if i in given},
        {k for k, i in enumerate(place) if i in backwards},
    )
    pairs = zip(names, columns, strict=True)
    labels = {name: table.labels[column] for name, column in pairs if column in table.labels}
    return replace(_assemble(table, list(codings.values()), []), names=tuple(names), labels=labels)


def with_recoded(
    table: Columns, k: int, new: Mapping[Code, Code], levels: Codes | None
) -> tuple[Columns, Codes | None]:
    """With column k recoded; and its `levels`, which may be in the old codes or in the new."""

    def merged(codes: Codes) -> Codes:
        return tuple(
            code for code in dict.fromkeys(new.get(c, c) for c in codes) if code is not None
        )

    old = table.columns[k]
    column = replace(
        old, values=[new.get(v, v) for v in old.values], order=old.order and merged(old.order)
    )
    if levels and set(column.used) <= set(merged(levels)):
        levels = merged(levels)
    return replace(table, columns=[*table.columns[:k], column, *table.columns[k + 1 :]]), levels


def named_by_position(
    frame: pd.DataFrame, names: Sequence[Hashable], all_names: Sequence[Hashable]
) -> pd.DataFrame:
    if all(isinstance(name, int) for name in names) and frame.shape[1] != len(names):
        return frame  # the model came from an array too, so its names are positions
    for candidates in (all_names, names):
        if frame.shape[1] == len(candidates):
            return frame.set_axis(item_index(candidates), axis="columns")
    raise InputError(
        f"The array has {counted(frame.shape[1], 'column')} for {counted(len(names), 'item')}. "
        "Give one column per item, in the model's order, or a DataFrame with the items' names."
    )


def _assemble(table: Columns, codings: Sequence[Coding], notes: list[str]) -> Responses:
    categories = np.empty((len(codings), len(table.index)), np.int8)
    for row, column, coding in zip(categories, table.columns, codings, strict=True):
        row[:] = column.categories(coding.codes)
    freq = np.ones(len(table.index)) if table.freq is None else table.freq
    if empty := (categories.max(axis=0) < 0).sum():
        notes.append(f"Not counted: {counted(empty, 'row')} with no responses.")
    # Only a row that stands for nobody can still hold a code that is not a category.
    if not freq.all() and (unreadable := (categories == UNKNOWN).any(axis=0)).any():
        categories[:, unreadable] = -1
        rows = counted(unreadable.sum(), "row")
        notes.append(f"Treated as empty: {rows} with frequency 0 and a code that nobody uses.")
    return Responses(
        categories,
        tuple(table.names),
        tuple(codings),
        table.index,
        freq,
        tuple(notes),
        table.weights,
        table.grouping,
        table.labels,
        row_notes=table.row_notes,
    )


def decode(
    categories: Categories, codings: Mapping[Hashable, Coding], index: pd.Index
) -> pd.DataFrame:
    """Categories [item, row] as a table in the user's own codes."""
    columns = [_decode_item(row, c) for row, c in zip(categories, codings.values(), strict=True)]
    frame = pd.DataFrame(dict(enumerate(columns)), index=index)
    return frame.set_axis(item_index(codings).rename(None), axis="columns")


def _decode_item(
    categories: Categories, coding: Coding
) -> Packed | pd.api.extensions.ExtensionArray:
    codes, order, gaps = coding.codes, coding.original_order, categories < 0
    if all(isinstance(code, int) for code in codes) and list(order) == sorted(order):
        values = np.array(codes).take(categories)
        if not gaps.any():
            return values
        nullable = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
        return nullable(values, gaps)
    scored = pd.Categorical.from_codes(categories, list(codes), ordered=True)
    return scored.reorder_categories(list(order))
