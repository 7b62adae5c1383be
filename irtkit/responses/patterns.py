"""Distinct response patterns, with neighbouring items packed into one small code.

A pack's likelihood can be tabulated for each of its codes, so a pattern costs one table row per
pack instead of one per item. A pack with no response is left out of the pattern.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Categories, Floats, Ints
from irtkit.responses.encoded import Responses

_MOST_CODES = 128
# A table row pays for itself when about this many people use it.
_PEOPLE_PER_CODE = 100
# With a smaller share of the responses given, a pack would seldom hold two.
_SPARSE = 0.1


@dataclass(frozen=True, eq=False)
class Patterns:
    """Pattern p consists of the table rows entries[bounds[p] : bounds[p + 1]]."""

    entries: Any
    bounds: Ints
    first_item: Ints  # of each table row's pack
    members: Categories  # [table row, place in the pack]: the category, or -1
    example: Ints  # a row of the data for each pattern
    weight: Floats
    squared_weight: Floats  # Σ people × weight², for sandwich errors

    def __len__(self) -> int:
        return len(self.example)


def distinct_rows(words: Any) -> tuple[Ints, Ints]:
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


def _hashed(columns: Any) -> Any:
    key = columns[:, 0].copy()
    for column in columns.T[1:]:
        key *= np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
        key += column
    return key


def _numbered(keys: Any) -> tuple[Ints, Ints]:
    label, distinct = pd.factorize(keys)
    example = np.empty(len(distinct), np.int64)
    example[label] = np.arange(len(keys))
    return label, example


def find_patterns(responses: Responses, scale: float) -> Patterns:
    """The patterns of the people who gave any response, with their weights times `scale`."""
    categories = responses.categories
    counted = (categories.max(axis=0) >= 0) & (responses.freq > 0)
    rows = np.flatnonzero(counted)
    if not counted.all():
        categories = categories[:, counted]
    gaps = categories.min(axis=1) < 0
    states = responses.top + 1 + gaps
    sparse = gaps.all() and np.count_nonzero(categories >= 0) < _SPARSE * categories.size
    packs = _packs(states, 0 if sparse else min(_MOST_CODES, len(rows) // _PEOPLE_PER_CODE))

    codes = np.zeros((len(packs), len(rows)), np.uint8)
    members, width = [], max(map(len, packs))
    for code, pack in zip(codes, packs, strict=True):
        for i in pack:
            code *= np.uint8(states[i])
            code += (categories[i] + np.int8(gaps[i])).view(np.uint8)
        members.append(_members(tuple(states[pack].tolist()), tuple(gaps[pack].tolist()), width))
    label, example = distinct_rows(codes.T)
    sizes = [len(table) for table in members]
    own = np.ascontiguousarray(codes.T if len(example) == len(rows) else codes.T[example])
    first_rows = np.cumsum([0, *sizes[:-1]]).astype(np.int32)
    if any(may_be_empty := [gaps[pack].all() for pack in packs]):
        pattern, place = np.nonzero((own > 0) | np.logical_not(may_be_empty))
        entries, lengths = own[pattern, place] + first_rows[place], np.bincount(pattern)
    else:
        entries, lengths = own + first_rows, np.full(len(example), len(packs))

    people, weight = responses.freq[rows], responses.weighted[rows] * scale
    return Patterns(
        entries.ravel(),
        np.concatenate([[0], lengths.cumsum()]),
        np.repeat([pack[0] for pack in packs], sizes),
        np.concatenate(members),
        rows[example],
        np.bincount(label, weight).astype(float),
        np.bincount(label, weight**2 / people).astype(float),
    )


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
