"""Compute the responses to a repaired model's items from the responses to the user's columns.

Each repaired item has an `Origin`, which names the columns that it adds up (its parts) and the
class of people who answer it. Fitting, scoring new data and the search for misfit all make such
items through `derived_responses`. `models/columns.py` goes the other way, for simulation.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from irtkit.responses.codes import as_codes
from irtkit.responses.columns import as_frame
from irtkit.responses.covariates import with_clean_covariates
from irtkit.responses.encoded import ALREADY_REPAIRED, Responses, encode_for_model
from irtkit.responses.keywords import Code, Data, Keywords
from irtkit.responses.levels import Coding
from irtkit.responses.names import Names
from irtkit.responses.origin import Part
from irtkit.support.arrays import Flags, Floats, Ints, Texts
from irtkit.support.errors import InputError, counted, listing, warn


def encode_for_repaired(
    data: Data, known: Mapping[Hashable, Coding], keywords: Keywords
) -> Responses:
    """Code new data as responses to a model's items, applying any repairs that the model has.

    `known` has the coding of each of the model's items. Without repairs this is `encode_for_model`.
    """
    if not any(coding.origin for coding in known.values()):
        return encode_for_model(data, known, keywords)
    if getattr(data, "attrs", {}).get(ALREADY_REPAIRED):
        responses = encode_for_model(data, known, keywords)
        return replace(responses, codings=tuple(known[name] for name in responses.names))

    names = list(known)
    positions = Names(names, "items", "model's items").select(keywords.items)
    chosen = {names[k]: known[names[k]] for k in positions}

    parts = parts_of(known)
    part_codings = {part.name: Coding(part.codes, part.reverse) for part in parts}
    recode = {part.name: dict(part.recode) for part in parts if part.recode}
    keywords = replace(keywords, items=[part.name for part in parts_of(chosen)])
    columns = encode_for_model(data, part_codings, keywords, recode)

    # An item without a repair takes the coding that was found for these data.
    column_codings = columns.coding_by_name
    codings = {
        name: coding if coding.origin else column_codings[name] for name, coding in chosen.items()
    }
    frame = with_clean_covariates(as_frame(data), class_shares(codings.values()), keywords.missing)
    return derived_responses(columns, codings, frame)


def parts_of(codings: Mapping[Hashable, Coding]) -> list[Part]:
    """Return the user's columns behind these items, each once. A plain item is its own part."""
    parts: dict[Hashable, Part] = {}
    for name, coding in codings.items():
        if coding.origin:
            parts.update((part.name, part) for part in coding.origin.parts)
        else:
            parts[name] = Part(name, coding.codes, coding.reverse)
    return list(parts.values())


def class_shares(codings: Iterable[Coding]) -> dict[Hashable, dict[Hashable, float]]:
    """Return {covariate: {class: its share of the people}} for the splits among these items."""
    shares: dict[Hashable, dict[Hashable, float]] = {}
    for coding in codings:
        if coding.origin:
            for where in coding.origin.where:
                shares.setdefault(where.column, {})[where.label] = where.share
    return shares


def covariate_codes(frame: pd.DataFrame, column: Hashable) -> tuple[Ints, list[Code]]:
    """Return each row's class of a covariate, and the classes' labels in sorted order.

    A row's class is a position among the labels, or -1 if its value is missing. If the frame has no
    such column, every row has -1.
    """
    position = Names(list(frame.columns), "split", "columns").find(column)
    if position is None:
        return np.full(len(frame), -1), []
    try:
        value_of_row, values = pd.factorize(frame.iloc[:, position], sort=True)
    except TypeError:
        raise InputError(
            f"split: {column!r} mixes numbers and text, or holds lists. Clean that column."
        ) from None
    # Different values can be the same code, such as "2" and " 2", and a blank is missing.
    codes = as_codes(values)
    labels = [code for code in dict.fromkeys(codes) if code is not None]
    class_of_value = [-1 if code is None else labels.index(code) for code in codes]
    # pandas numbers a missing value -1, which picks the -1 at the end.
    return np.array([*class_of_value, -1])[value_of_row], labels


def derived_responses(
    columns: Responses, codings: Mapping[Hashable, Coding], frame: pd.DataFrame
) -> Responses:
    """Return the responses to the items in `codings`.

    `columns` holds the coded responses to their parts and to the plain items, and `frame` holds the
    covariates of any splits. A repaired item's response is the sum of its parts' categories. It is
    missing if any part is missing, or if the person is not in the class that the item is for. A sum
    for which the item has no category counts as the nearest sum that has one. The result's notes
    count the people whose answers were left out or moved in these ways.
    """
    rows_in_class = {
        column: _rows_by_class(frame, column, list(labels))
        for column, labels in class_shares(codings.values()).items()
    }
    position = {name: k for k, name in enumerate(columns.names)}
    categories = []
    cells = {}
    # From the words of a note to the rows that it is about.
    affected_rows: dict[str, Flags] = {}
    for name, coding in codings.items():
        origin = coding.origin
        if origin is None:
            categories.append(columns.categories[position[name]])
            continue
        x = columns.categories[[position[part.name] for part in origin.parts]]
        usable = x.min(axis=0) >= 0
        any_answer = x.max(axis=0) >= 0
        affected_rows[f"{origin.name} left out: not all of it was answered"] = any_answer & ~usable
        for where in origin.where:
            classes = rows_in_class[where.column]
            has_class = np.any(list(classes.values()), axis=0)
            affected_rows[f"{origin.name} left out: no {where.column}"] = any_answer & ~has_class
            usable &= classes[where.label]

        sum_of_category = origin.sums(coding.codes)
        possible_sums = np.arange(len(origin.all_codes))
        category_of_sum = np.abs(possible_sums[:, None] - sum_of_category).argmin(axis=1)
        total = x.clip(0).sum(axis=0)
        category = category_of_sum[total]
        categories.append(np.where(usable, category, -1))
        moved = usable & (sum_of_category[category] != total)
        affected_rows[f"{name} counted as the nearest response that the model has"] = moved
        if origin.pairs:
            pattern = np.ravel_multi_index(tuple(x.clip(0)), origin.shape)
            cells[name] = np.where(usable, pattern, -1)

    notes, row_notes = _notes_on_rows(affected_rows, columns.freq)
    labels = {}
    for name, coding in codings.items():
        label = columns.labels.get(coding.origin.name if coding.origin else name)
        if label:
            labels[name] = label
    return replace(
        columns,
        categories=np.array(categories, np.int8),
        names=tuple(codings),
        codings=tuple(codings.values()),
        notes=(*columns.notes, *notes),
        labels=labels,
        cells=cells,
        row_notes=row_notes,
    )


def _notes_on_rows(affected_rows: Mapping[str, Flags], freq: Floats) -> tuple[list[str], Texts]:
    """Return notes that count the people affected, for a summary, and a note for each row."""
    notes = []
    row_notes = np.full(len(freq), "", object)
    for words, rows in affected_rows.items():
        n_people = freq[rows].sum()
        if n_people:
            row_notes[rows] = [
                f"{before}; {words}" if before else words for before in row_notes[rows]
            ]
            notes.append(f"For {counted(n_people, 'person', 'people')}, {words}.")
    return notes, row_notes


def _rows_by_class(
    frame: pd.DataFrame, column: Hashable, labels: list[Hashable]
) -> dict[Hashable, Flags]:
    """Return the rows in each of the model's classes of a covariate. Refuse any other class."""
    class_of_row, labels_in_data = covariate_codes(frame, column)
    if Names(list(frame.columns), "split").find(column) is None:
        warn(
            f"The data have no {column}, so the items that are split by it are left out. Add that "
            "column."
        )
    for k, label in enumerate(labels_in_data):
        if label not in labels:
            raise InputError(
                f"{column} is {label!r} in row "
                f"{frame.index[(class_of_row == k).argmax()]}, and the model knows "
                f"only {listing(map(repr, labels))}. Correct it, or empty the cell to use only the "
                "other items."
            )
    rows: dict[Hashable, Flags] = {label: np.zeros(len(frame), bool) for label in labels}
    for k, label in enumerate(labels_in_data):
        rows[label] = class_of_row == k
    return rows
