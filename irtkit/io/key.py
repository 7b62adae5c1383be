"""Score multiple-choice answers against a key.

The answers and the key are both brought to one spelling before they are compared, so that "b"
equals "B" and "2" equals 2. An "entry" is what the key says about one item: one right answer, or
several.
"""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from irtkit.io.cells import tidy
from irtkit.responses.codes import as_code, as_codes
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import Code, Data, MissingCodes
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Ints
from irtkit.support.errors import InputError, choose, counted, listing, warn

_SYNONYMS = {"TRUE": 1, "FALSE": 0, ".": None}

# A key in DataFrame.attrs. It has the right answers of each column that a reader has scored.
KEYED_BY_FILE = "irtkit: keyed"


# Each item's right answer, or several: by item, or in the order of the columns.
Key: TypeAlias = str | Iterable[object] | Mapping[Any, object] | pd.Series


@dataclass(frozen=True, eq=False)
class KeyedAnswers:
    """One column, whose row r holds answers[slots[r]], with the answers that are right or none."""

    slots: Ints
    answers: list[Code]
    right: set[Code]
    no_answer: set[Code]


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
    omitted = choose("omitted", omitted, ("missing", "wrong"))
    omitted_score = np.nan if omitted == "missing" else 0
    scored = frame.copy()
    never_right = []
    for k, column in keyed_answers(frame, key, items, missing).items():
        right, no_answer = column.right, column.no_answer
        chosen = set(column.answers) - no_answer
        if chosen and right.isdisjoint(chosen):
            never_right.append(f"{frame.columns[k]} ({'/'.join(sorted(map(str, right)))})")
        scores = [omitted_score if each in no_answer else each in right for each in column.answers]
        values = np.array(scores, float)[column.slots]
        scored.isetitem(k, values if np.isnan(values).any() else values.astype(np.int64))
    if never_right:
        warn(
            f"Nobody chose the right answer to {listing(never_right)}. Check the key and its "
            "order; write several right answers as 'A/C'."
        )
    return scored


def keyed_answers(
    frame: pd.DataFrame, key: Key, items: ItemSpec, missing: MissingCodes
) -> dict[int, KeyedAnswers]:
    """Return the answers and the key in one spelling, by the position of each column to score."""
    names = list(frame.columns)
    repeated = set(frame.columns[frame.columns.duplicated()])
    if repeated:
        raise InputError(f"Several columns are called {listing(repeated)}. Rename them.")
    entries = _entries_by_column(key, names, items)
    missing_codes = Names([names[k] for k in entries], "missing").per_item(missing)
    columns = {}
    for position, (k, entry) in enumerate(entries.items()):
        no_answer = {None, *map(_standardise, as_codes(missing_codes.get(position, ())))}
        right = _right_answers(names[k], entry, no_answer)
        slots, distinct = _distinct_answers(frame.iloc[:, k])
        if names[k] in frame.attrs.get(KEYED_BY_FILE, ()):
            right = _scores_that_are_right(frame, names[k], right, distinct)
        _refuse_letters_against_numbers(names[k], right, set(distinct) - no_answer)
        columns[k] = KeyedAnswers(slots, distinct, right, no_answer)
    return columns


def _scores_that_are_right(
    frame: pd.DataFrame, name: Hashable, right: set[Code], scores: list[Code]
) -> set[Code]:
    """Return the scores above 0 of a column that its file has keyed in the same way."""
    in_file = set(map(_standardise, frame.attrs[KEYED_BY_FILE][name])) - {None, "*"}
    if in_file != right:
        raise InputError(
            f"{name!r} was already scored by its control file, with the key "
            f"{listing(sorted(map(str, in_file)))}. To use another, change or remove KEY1= there."
        )
    return {1, *(score for score in scores if score)}


def keyed_columns(key: Key, names: list[Hashable], items: ItemSpec) -> dict[Hashable, object]:
    """Return the key as a dict by the name of each column that it scores."""
    return {names[k]: entry for k, entry in _entries_by_column(key, names, items).items()}


def missing_after_key(missing: MissingCodes, keyed: Collection[Hashable]) -> MissingCodes:
    """Return `missing` for a table whose `keyed` columns are scored. A dict must be by column.

    The key has removed those codes from the items, which are now 0 or 1. The other codes still
    apply to the covariates.
    """

    def other_codes(codes: object) -> list[Code]:
        return [code for code in as_codes(codes) if code not in (0, 1)]

    if isinstance(missing, Mapping):
        return {
            name: other_codes(codes) if name in keyed else codes for name, codes in missing.items()
        }
    return None if missing is None else other_codes(missing) or None


def _standardise(answer: object) -> Code:
    """Return an answer as a number, as upper-case text, or as None if it is missing."""
    code = as_code(tidy(answer) if isinstance(answer, str) else answer)
    return _SYNONYMS.get(code.upper(), code.upper()) if isinstance(code, str) else code


def _entries_by_column(key: Key, names: list[Hashable], items: ItemSpec) -> dict[int, Any]:
    """Return the key's entry for each column to score, by the column's position."""
    positions = Names(names, "items", "columns").select(items)
    if isinstance(key, pd.Series):
        if key.index.has_duplicates:
            repeated = key.index[key.index.duplicated()].unique()
            raise InputError(f"key names {listing(repeated)} more than once. Name each only once.")
        # A Series with the default index is a list, unless those numbers are names of columns.
        is_list = key.index.equals(pd.RangeIndex(len(key))) and key.index.intersection(names).empty
        key = key.tolist() if is_list else key.to_dict()
    if isinstance(key, Mapping) and key:
        entries = Names(names, "key", "columns").per_item(key)
        if items is None:
            return entries
        without_entry = [names[k] for k in positions if k not in entries]
        if without_entry:
            raise InputError(f"The key has no answer for {listing(without_entry)}. Add it.")
        return {k: entries[k] for k in positions}
    ordered = _entries_in_order(key, len(positions))
    if len(ordered) != len(positions):
        raise InputError(
            f"The key has {counted(len(ordered), 'answer')} for {counted(len(positions), 'column')}"
            f" ({listing(names[k] for k in positions)}). Correct it, or name the items with items=."
        )
    return dict(zip(positions, ordered, strict=True))


def _entries_in_order(key: Key, n_items: int) -> list[Any]:
    """Return the entries of a key that is a list, or a string such as "A, B/D, C" or "AB/DC"."""
    if isinstance(key, str):
        compact = re.sub(r"\s*/\s*", "/", key.strip())
        words = re.split(r"\s*[,;]\s*|\s+", compact)
        if len(words) == n_items > 1 or re.search("[,;]", key):
            return words
        # Each character is an entry, except that those joined by "/" belong together.
        return re.findall(r".(?:/.)*", "".join(words))
    if not isinstance(key, Iterable) or isinstance(key, set | frozenset | pd.DataFrame):
        raise InputError(
            f"key must be a dict, a Series, a list or a string, not {type(key).__name__}."
        )
    return list(key)


def _right_answers(name: Hashable, entry: object, no_answer: set[Code]) -> set[Code]:
    """Return the standardised answers in an entry such as "A", "A/C" or ["A", "C"]."""
    options = [entry] if isinstance(entry, str) else as_codes(entry)
    if isinstance(entry, str) and re.fullmatch(r"\s*\w\s*(/\s*\w\s*)+", entry):
        options = entry.split("/")
    right = {_standardise(option) for option in options if pd.api.types.is_scalar(option)}
    if not right or right & no_answer:
        raise InputError(
            f"The key for item {name!r} is {entry!r}, which is not an answer. Give its right "
            "answer, or leave the item out."
        )
    return right


def _distinct_answers(column: pd.Series) -> tuple[Ints, list[Code]]:
    """Return `slots` and standardised `answers`, such that row r holds answers[slots[r]].

    A missing value has the slot -1, so the last of the answers is None.
    """
    try:
        slots, distinct = pd.factorize(column)
    except TypeError:
        raise InputError(
            f"Column {column.name!r} holds lists or the like. Join each answer into one string."
        ) from None
    return slots, [*map(_standardise, distinct), None]


def _refuse_letters_against_numbers(name: Hashable, right: set[Code], chosen: set[Code]) -> None:
    """Refuse a key in letters for answers in numbers, or the reverse: everyone would be wrong."""
    key_is_text = {isinstance(code, str) for code in right}
    answers_are_text = {isinstance(code, str) for code in chosen}
    if chosen and key_is_text.isdisjoint(answers_are_text):
        raise InputError(
            f"The key for item {name!r} is {listing(sorted(map(repr, right)))}, but its answers "
            f"are {listing(sorted(map(repr, chosen)), 6)}. Write the key in the answers' codes."
        )
