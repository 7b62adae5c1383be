"""The distinct response patterns of a data set, in a compact form for marginal ML.

Neighbouring items are joined into "packs", and all the responses to a pack become one small number,
its code. Three binary items, for example, make a pack with eight codes. The log-likelihood of every
code of every pack can be tabulated at the quadrature points, with a "table row" for each. A pattern
is then a list of table rows, and its log-likelihood costs one addition for each pack instead of one
for each item. A pack with no response is left out of the pattern.

An item's "states" are its categories, and one more if it has any missing responses.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Packed, Seeds

_MAX_CODES_PER_PACK = 128
# A table row pays for itself when about this many people use it.
_PEOPLE_PER_CODE = 100
# With a smaller share of the responses given, a pack would seldom hold two.
_SPARSE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Patterns:
    """Response patterns with their weights.

    Pattern p consists of the table rows `entries[bounds[p] : bounds[p + 1]]`.
    """

    entries: Packed
    bounds: Ints
    first_item: Ints  # for each table row, the first item of its pack
    members: Categories  # [table row, place in the pack]: the category, or -1
    example: Ints  # for each pattern, a row of the data that has it
    weight: Floats  # for each pattern, Σ people × sampling weight
    squared_weight: Floats  # Σ people × weight², for sandwich errors

    def __len__(self) -> int:
        return len(self.example)

    def take(self, chosen: Ints) -> "Patterns":
        """Return the patterns with these numbers, in that order. A number may be repeated."""
        all_lengths = np.diff(self.bounds)
        lengths = all_lengths[chosen]
        bounds = np.append(0, lengths.cumsum())
        longest = all_lengths.max()
        if len(self.entries) == len(self) * longest:
            # All the patterns are equally long, so the entries form a matrix.
            entries = self.entries.reshape(-1, longest)[chosen].ravel()
        else:
            old_less_new_start = self.bounds[chosen] - bounds[:-1]
            entries = self.entries[np.repeat(old_less_new_start, lengths) + np.arange(bounds[-1])]
        return Patterns(
            entries,
            bounds,
            self.first_item,
            self.members,
            self.example[chosen],
            self.weight[chosen],
            self.squared_weight[chosen],
        )


def distinct_rows(table: Packed) -> tuple[Ints, Ints]:
    """Number the distinct rows of a table of bytes, in order of first appearance.

    Return each row's number, and for each number the position of one row that has it. Rows are
    compared by a hash, which is quicker than sorting them, and the result is then verified.
    """
    n_rows, width = table.shape
    # Pad the rows so that each eight bytes can be read as one 64-bit word.
    padded = np.zeros((n_rows, math.ceil(width / 8) * 8), np.uint8)
    padded[:, :width] = table
    words = padded.view(np.uint64)
    label, example = _numbered(_hashed(words))
    repeats = np.flatnonzero(example[label] != np.arange(n_rows))
    if (words[repeats] == words[example[label[repeats]]]).all():
        return label, example
    # Two different rows had the same hash, so sort after all.
    _, exact_keys = np.unique(words, axis=0, return_inverse=True)
    return _numbered(exact_keys.ravel())


def _hashed(words: Seeds) -> Seeds:
    """Return a 64-bit hash of each row of `words`, by multiplying, shifting and adding."""
    key = words[:, 0].copy()
    for word in words.T[1:]:
        key *= np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
        key += word
    return key


def _numbered(keys: Packed) -> tuple[Ints, Ints]:
    """Return the number of each key among the distinct keys, and one position of each of those."""
    label, distinct = pd.factorize(keys)
    example = np.empty(len(distinct), np.int64)
    example[label] = np.arange(len(keys))
    return label, example


def find_patterns(responses: Responses, scale: float, *, merge: bool = True) -> Patterns:
    """Return the patterns of the people who gave any response, with their weights times `scale`.

    Without `merge`, each row is a pattern of its own, even if another row has the same responses.
    """
    categories = responses.categories
    is_counted = (categories.max(axis=0) >= 0) & (responses.freq > 0)
    rows = np.flatnonzero(is_counted)
    if not is_counted.all():
        categories = categories[:, is_counted]
    has_missing = categories.min(axis=1) < 0
    n_states = responses.max_score + 1 + has_missing
    sparse = (
        has_missing.all() and np.count_nonzero(categories >= 0) < _SPARSE_SHARE * categories.size
    )
    max_codes = 0 if sparse else min(_MAX_CODES_PER_PACK, len(rows) // _PEOPLE_PER_CODE)
    packs = _form_packs(n_states, max_codes)

    width = max(map(len, packs))
    members = [
        _pack_categories(tuple(n_states[pack].tolist()), tuple(has_missing[pack].tolist()), width)
        for pack in packs
    ]
    n_codes = [len(table) for table in members]
    first_table_rows = np.cumsum([0, *n_codes[:-1]]).astype(np.int32)
    if sparse:
        label, example, entries, lengths = _patterns_from_sparse(categories, first_table_rows)
    else:
        label, example, entries, lengths = _patterns_from_packs(
            categories, packs, n_states, has_missing, first_table_rows
        )

    weight = responses.weighted[rows] * scale
    squared_weight = weight**2 / responses.freq[rows]
    patterns = Patterns(
        entries=entries.ravel(),
        bounds=np.concatenate([[0], lengths.cumsum()]),
        first_item=np.repeat([pack[0] for pack in packs], n_codes),
        members=np.concatenate(members),
        example=rows[example],
        weight=np.bincount(label, weight).astype(float),
        squared_weight=np.bincount(label, squared_weight).astype(float),
    )
    if merge:
        return patterns
    return replace(patterns.take(label), example=rows, weight=weight, squared_weight=squared_weight)


def _patterns_from_packs(
    categories: Categories,
    packs: list[list[int]],
    n_states: Ints,
    has_missing: Flags,
    first_table_rows: Packed,
) -> tuple[Ints, Ints, Packed, Ints]:
    """Return each row's pattern, a row for each pattern, the patterns' entries and their lengths.

    A pack's code has its items' states as digits, the first item's being the most significant. If
    an item has missing responses, state 0 stands for them and its categories move up by one.
    """
    codes = np.zeros((len(packs), categories.shape[1]), np.uint8)
    for code, pack in zip(codes, packs, strict=True):
        for i in pack:
            state = categories[i] + np.int8(1) if has_missing[i] else categories[i]
            code *= np.uint8(n_states[i])
            code += state.view(np.uint8)
    label, example = distinct_rows(codes.T)
    all_distinct = len(example) == len(label)
    pattern_codes = np.ascontiguousarray(codes.T) if all_distinct else codes.take(example, 1).T
    entries = pattern_codes + first_table_rows  # [pattern, pack]
    # If every item of a pack has missing responses, code 0 means that none was answered.
    may_be_empty = [has_missing[pack].all() for pack in packs]
    if any(may_be_empty):
        answered = (pattern_codes > 0) | np.logical_not(may_be_empty)
        return label, example, entries[answered], answered.sum(axis=1)
    return label, example, entries, np.full(len(example), len(packs))


def _patterns_from_sparse(
    categories: Categories, first_table_rows: Packed
) -> tuple[Ints, Ints, Packed, Ints]:
    """Return the same as `_patterns_from_packs`, for data in which most responses are missing.

    Each item is a pack by itself. After one pass over the table, only the answers are handled.
    """
    from scipy.sparse import csr_array

    answered = np.flatnonzero(categories >= 0)
    item, row = np.divmod(answered, categories.shape[1])
    entries = first_table_rows[item] + categories.take(answered) + 1
    by_row = csr_array((entries, (row, item)), shape=categories.shape[::-1])
    lengths = np.diff(by_row.indptr).astype(np.int64)
    # Write each row's entries at the start of a row of zeros, so that rows can be compared.
    filled = np.arange(lengths.max()) < lengths[:, None]
    table = np.zeros(filled.shape, np.min_scalar_type(entries.max()))
    table[filled] = by_row.data
    label, example = distinct_rows(table.view(np.uint8))
    return label, example, table[example][filled[example]].astype(np.int32), lengths[example]


@lru_cache(maxsize=256)
def _pack_categories(
    n_states: tuple[int, ...], has_missing: tuple[bool, ...], width: int
) -> Categories:
    """Return the categories behind each code of a pack, as [code, place in the pack].

    A missing response is -1, as are the places up to `width` that the pack does not fill.
    """
    table = np.full((math.prod(n_states), width), -1, np.int8)
    table[:, : len(n_states)] = np.indices(n_states).reshape(len(n_states), -1).T - has_missing
    return table


def _form_packs(n_states: Ints, max_codes: int) -> list[list[int]]:
    """Divide the items, in order, into packs of at most `max_codes` codes, or else of one item."""
    packs: list[list[int]] = []
    n_codes = max_codes + 1  # so that the first item starts a pack
    for item, n in enumerate(n_states.tolist()):
        if n_codes * n > max_codes:
            packs.append([])
            n_codes = 1
        packs[-1].append(item)
        n_codes *= n
    return packs
