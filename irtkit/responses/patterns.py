"""Distinct response patterns, with neighbouring items packed into one small code.

A pack's likelihood can be tabulated for each of its codes, so a pattern costs one table row per
pack instead of one per item. A pack with no response is left out of the pattern.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Categories, Floats, Ints
from irtkit.responses.encoded import Responses

_MOST_CODES = 128
# A table row pays for itself when about this many people use it.
_PEOPLE_PER_CODE = 100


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
    label, distinct = None, ()
    for word in padded.view(np.uint64).T:
        part, distinct = pd.factorize(word)
        if label is not None:
            part, distinct = pd.factorize(label * len(distinct) + part)
        label = part
        if len(distinct) == n:
            break
    example = np.empty(len(distinct), np.int64)
    example[label] = np.arange(n)
    return np.asarray(label), example


def find_patterns(responses: Responses, scale: float) -> Patterns:
    """The patterns of the people who gave any response, with their weights times `scale`."""
    categories = responses.categories
    counted = (categories.max(axis=0) >= 0) & (responses.freq > 0)
    rows = np.flatnonzero(counted)
    if not counted.all():
        categories = categories[:, counted]
    gaps = categories.min(axis=1) < 0
    states = responses.top + 1 + gaps
    packs = _packs(states, min(_MOST_CODES, len(rows) // _PEOPLE_PER_CODE))

    codes = np.zeros((len(packs), len(rows)), np.uint8)
    members = []
    for code, pack in zip(codes, packs, strict=True):
        for i in pack:
            code *= np.uint8(states[i])
            code += (categories[i] + np.int8(gaps[i])).view(np.uint8)
        table = np.full((states[pack].prod(), max(map(len, packs))), -1, np.int8)
        table[:, : len(pack)] = np.indices(states[pack]).reshape(len(pack), -1).T - gaps[pack]
        members.append(table)
    label, example = distinct_rows(codes.T)
    sizes = [len(table) for table in members]
    entries = codes.T[example] + np.cumsum([0, *sizes[:-1]]).astype(np.int32)
    all_members = np.concatenate(members)
    lengths = np.full(len(example), len(packs))
    if gaps.any():
        answered = (all_members.max(axis=1) >= 0)[entries]
        entries, lengths = entries[answered], answered.sum(axis=1)

    people, weight = responses.freq[rows], responses.weighted[rows] * scale
    return Patterns(
        entries.ravel(),
        np.concatenate([[0], lengths.cumsum()]),
        np.repeat([pack[0] for pack in packs], sizes),
        all_members,
        rows[example],
        np.bincount(label, weight).astype(float),
        np.bincount(label, weight**2 / people).astype(float),
    )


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
