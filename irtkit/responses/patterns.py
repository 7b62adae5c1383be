"""Distinct response patterns, with neighbouring items packed into one small code.

A pack's likelihood can be tabulated for each of its codes, so a pattern costs one table row per
pack instead of one per item. A pack with no response is left out of the pattern.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Packed, Seeds

_MOST_CODES = 128
# A table row pays for itself when about this many people use it.
_PEOPLE_PER_CODE = 100
# With a smaller share of the responses given, a pack would seldom hold two.
_SPARSE = 0.1


@dataclass(frozen=True, eq=False)
class Patterns:
    """Pattern p consists of the table rows entries[bounds[p] : bounds[p + 1]]."""

    entries: Packed
    bounds: Ints
    first_item: Ints  # of each table row's pack
    members: Categories  # [table row, place in the pack]: the category, or -1
    example: Ints  # a row of the data for each pattern
    weight: Floats
    squared_weight: Floats  # Σ people × weight², for sandwich errors

    def __len__(self) -> int:
        return len(self.example)

    def take(self, chosen: Ints) -> "Patterns":
        lengths = np.diff(self.bounds)[chosen]
        bounds = np.append(0, lengths.cumsum())
        if len(self.entries) == len(self) * (most := np.diff(self.bounds).max()):
            entries = self.entries.reshape(-1, most)[chosen].ravel()
        else:
            entries = self.entries[
                np.repeat(self.bounds[chosen] - bounds[:-1], lengths) + np.arange(bounds[-1])
            ]
        each = self.example[chosen], self.weight[chosen], self.squared_weight[chosen]
        return Patterns(entries, bounds, self.first_item, self.members, *each)


def distinct_rows(words: Packed) -> tuple[Ints, Ints]:
    """Number the distinct rows of a table of bytes: each row's number, and a row for each."""
    n, width = words.shape
    padded = np.zeros((n, -(-width // 8) * 8), np.uint8)
    padded[:, :width] = words
    columns = padded.view(np.uint64)
    label, example = _numbered(_hashed(columns))
    repeats = np.flatnonzero(example[label] != np.arange(n))
    if (columns[repeats] == columns[example[label[repeats]]]).all():
        return label, example
    return _numbered(np.unique(columns, axis=0, return_inverse=True)[1].ravel())  # hashes collided


def _hashed(columns: Seeds) -> Seeds:
    key = columns[:, 0].copy()
    for column in columns.T[1:]:
        key *= np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
        key += column
    return key


def _numbered(keys: Packed) -> tuple[Ints, Ints]:
    label, distinct = pd.factorize(keys)
    example = np.empty(len(distinct), np.int64)
    example[label] = np.arange(len(keys))
    return label, example


def find_patterns(responses: Responses, scale: float, *, merge: bool = True) -> Patterns:
    """The patterns of the people who gave any response, with their weights times `scale`.

    Without `merge`, each row has its own.
    """
    categories = responses.categories
    counted = (categories.max(axis=0) >= 0) & (responses.freq > 0)
    rows = np.flatnonzero(counted)
    if not counted.all():
        categories = categories[:, counted]
    gaps = categories.min(axis=1) < 0
    states = responses.max_score + 1 + gaps
    sparse = gaps.all() and np.count_nonzero(categories >= 0) < _SPARSE * categories.size
    packs = _packs(states, 0 if sparse else min(_MOST_CODES, len(rows) // _PEOPLE_PER_CODE))

    width = max(map(len, packs))
    members = [
        _members(tuple(states[pack].tolist()), tuple(gaps[pack].tolist()), width) for pack in packs
    ]
    sizes = [len(table) for table in members]
    first_rows = np.cumsum([0, *sizes[:-1]]).astype(np.int32)
    if sparse:
        label, example, entries, lengths = _of_answers(categories, first_rows)
    else:
        label, example, entries, lengths = _of_packs(categories, packs, states, gaps, first_rows)

    people, weight = responses.freq[rows], responses.weighted[rows] * scale
    patterns = Patterns(
        entries.ravel(),
        np.concatenate([[0], lengths.cumsum()]),
        np.repeat([pack[0] for pack in packs], sizes),
        np.concatenate(members),
        rows[example],
        np.bincount(label, weight).astype(float),
        np.bincount(label, weight**2 / people).astype(float),
    )
    if merge:
        return patterns
    return replace(
        patterns.take(label), example=rows, weight=weight, squared_weight=weight**2 / people
    )


def _of_packs(
    categories: Categories, packs: list[list[int]], states: Ints, gaps: Flags, first_rows: Packed
) -> tuple[Ints, Ints, Packed, Ints]:
    """Each row's pattern, a row for each pattern, the patterns' entries, and how many each has."""
    codes = np.zeros((len(packs), categories.shape[1]), np.uint8)
    for code, pack in zip(codes, packs, strict=True):
        for i in pack:
            code *= np.uint8(states[i])
            code += (categories[i] + np.int8(1) if gaps[i] else categories[i]).view(np.uint8)
    label, example = distinct_rows(codes.T)
    own = np.ascontiguousarray(codes.T) if len(example) == len(label) else codes.take(example, 1).T
    if any(may_be_empty := [gaps[pack].all() for pack in packs]):
        given = (own > 0) | np.logical_not(may_be_empty)
        return label, example, (own + first_rows)[given], given.sum(axis=1)
    return label, example, own + first_rows, np.full(len(example), len(packs))


def _of_answers(categories: Categories, first_rows: Packed) -> tuple[Ints, Ints, Packed, Ints]:
    """As `_of_packs` with an item in each pack, but with one pass over the empty cells."""
    from scipy.sparse import csr_array

    item, row = np.divmod(given := np.flatnonzero(categories >= 0), categories.shape[1])
    entries = first_rows[item] + categories.take(given) + 1
    by_row = csr_array((entries, (row, item)), shape=categories.shape[::-1])
    lengths = np.diff(by_row.indptr).astype(np.int64)
    filled = np.arange(lengths.max()) < lengths[:, None]
    table = np.zeros(filled.shape, np.min_scalar_type(entries.max()))
    table[filled] = by_row.data
    label, example = distinct_rows(table.view(np.uint8))
    return label, example, table[example][filled[example]].astype(np.int32), lengths[example]


@lru_cache(maxsize=256)
def _members(states: tuple[int, ...], gaps: tuple[bool, ...], width: int) -> Categories:
    """The categories behind each code of a pack."""
    table = np.full((math.prod(states), width), -1, np.int8)
    table[:, : len(states)] = np.indices(states).reshape(len(states), -1).T - gaps
    return table


def _packs(states: Ints, most_codes: int) -> list[list[int]]:
    packs: list[list[int]] = []
    codes = most_codes + 1
    for i, n in enumerate(states.tolist()):
        if codes * n > most_codes:
            packs.append([])
            codes = 1
        packs[-1].append(i)
        codes *= n
    return packs
