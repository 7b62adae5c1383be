"""Scoring multiple-choice answers against a key."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from irtkit.io.cells import tidy
from irtkit.responses.columns import as_code, as_codes, as_frame
from irtkit.responses.keywords import Code, Data, MissingCodes
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Ints
from irtkit.support.errors import InputError, choose, counted, listing, warn

_SYNONYMS = {"TRUE": 1, "FALSE": 0, ".": None}


# Each item's right answer, or several: by item, or in the order of the columns.
Key: TypeAlias = str | Iterable[object] | Mapping[Any, object] | pd.Series


def apply_key(
    answers: Data,
    key: Key,
    *,
    items: ItemSpec = None,
    omitted: str = "missing",
    missing: MissingCodes = None,
) -> pd.DataFrame:
    """Score multiple-choice answers as 1 for right and 0 for wrong.

    Parameters
    ----------
    answers : DataFrame or array
    key : dict, Series, list or str
        The right answers: by item name, or in the items' order as a list, "ABDC" or "A B D C".
        Several right answers are a list or "A/C". Letter case is ignored, and "2" is 2.
    items : names or range, optional
        The columns to score. By default those that the key names, or else all.
    omitted : {"missing", "wrong"}
        Whether no answer gives NaN or 0.
    missing : code, list of codes, or dict, optional
        Codes for no answer, besides NaN, a blank and a full stop.

    Returns
    -------
    DataFrame
        A copy with the items scored. Other columns, the index and the labels are kept.

    References
    ----------
    See docs/files.md, on answer keys.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.apply_key({"q1": ["a", "B", None], "q2": ["C", "D", "A"]}, "A C/D")
        q1  q2
    0  1.0   1
    1  0.0   1
    2  NaN   0
    """
    frame = as_frame(answers)
    if_omitted = np.nan if choose("omitted", omitted, ("missing", "wrong")) == "missing" else 0
    names = list(frame.columns)
    if repeated := set(frame.columns[frame.columns.duplicated()]):
        raise InputError(f"Several columns are called {listing(repeated)}. Rename them.")
    entries = _entries(key, names, items)
    absent = Names([names[k] for k in entries], "missing").per_item(missing)
    scored, unchosen = frame.copy(), []
    for position, (k, entry) in enumerate(entries.items()):
        no_answer = {None, *map(_answer, as_codes(absent.get(position, ())))}
        right = _right_answers(names[k], entry, no_answer)
        slots, given = _distinct_answers(frame.iloc[:, k])
        chosen = set(given) - no_answer
        _refuse_other_kind(names[k], right, chosen)
        if chosen and not right & chosen:
            unchosen.append(f"{names[k]} ({'/'.join(sorted(map(str, right)))})")
        points = np.array([if_omitted if a in no_answer else a in right for a in given], float)
        column = points[slots]
        scored.isetitem(k, column if np.isnan(column).any() else column.astype(np.int64))
    if unchosen:
        warn(
            f"Nobody chose the right answer to {listing(unchosen)}. Check the key and its order; "
            "write several right answers as 'A/C'."
        )
    return scored


def _answer(value: object) -> Code:
    code = as_code(tidy(value) if isinstance(value, str) else value)
    return _SYNONYMS.get(code.upper(), code.upper()) if isinstance(code, str) else code


def _entries(key: Key, names: list[Hashable], items: ItemSpec) -> dict[int, Any]:
    """The key's entry for each column to score, by position."""
    positions = Names(names, "items", "columns").select(items)
    if isinstance(key, pd.Series):
        if key.index.has_duplicates:
            twice = key.index[key.index.duplicated()].unique()
            raise InputError(f"key names {listing(twice)} more than once. Name each only once.")
        unnamed = key.index.equals(pd.RangeIndex(len(key))) and key.index.intersection(names).empty
        key = key.tolist() if unnamed else key.to_dict()
    if isinstance(key, Mapping) and key:
        entries = Names(names, "key", "columns").per_item(key)
        if items is None:
            return entries
        if lacking := [names[k] for k in positions if k not in entries]:
            raise InputError(f"The key has no answer for {listing(lacking)}. Add it.")
        return {k: entries[k] for k in positions}
    ordered = _in_order(key, len(positions))
    if len(ordered) != len(positions):
        raise InputError(
            f"The key has {counted(len(ordered), 'answer')} for {counted(len(positions), 'column')}"
            f" ({listing(names[k] for k in positions)}). Correct it, or name the items with items=."
        )
    return dict(zip(positions, ordered, strict=True))


def _in_order(key: Key, n_items: int) -> list[Any]:
    if isinstance(key, str):
        words = re.split(r"\s*[,;]\s*|\s+", re.sub(r"\s*/\s*", "/", key.strip()))
        if len(words) == n_items > 1 or re.search("[,;]", key):
            return words
        return re.findall(r".(?:/.)*", "".join(words))
    if not isinstance(key, Iterable) or isinstance(key, set | frozenset | pd.DataFrame):
        raise InputError(
            f"key must be a dict, a Series, a list or a string, not {type(key).__name__}."
        )
    return list(key)


def _right_answers(name: Hashable, entry: object, no_answer: set[Code]) -> set[Code]:
    options = [entry] if isinstance(entry, str) else as_codes(entry)
    if isinstance(entry, str) and re.fullmatch(r"\s*\w\s*(/\s*\w\s*)+", entry):
        options = entry.split("/")
    right = {_answer(option) for option in options if pd.api.types.is_scalar(option)}
    if not right or right & no_answer:
        raise InputError(
            f"The key for item {name!r} is {entry!r}, which is no answer. Give its right answer, "
            "or leave the item out."
        )
    return right


def _distinct_answers(column: pd.Series) -> tuple[Ints, list[Code]]:
    try:
        slots, distinct = pd.factorize(column)
    except TypeError:
        raise InputError(
            f"Column {column.name!r} holds lists or the like. Join each answer into one string."
        ) from None
    return slots, [*map(_answer, distinct), None]


def _refuse_other_kind(name: Hashable, right: set[Code], chosen: set[Code]) -> None:
    """Letters against numbers would score everyone wrong."""
    if chosen and {isinstance(c, str) for c in right}.isdisjoint(
        isinstance(c, str) for c in chosen
    ):
        raise InputError(
            f"The key for item {name!r} is {listing(sorted(map(repr, right)))}, but its answers "
            f"are {listing(sorted(map(repr, chosen)), 6)}. Write the key in the answers' codes."
        )
