"""From responses to the user's columns, to responses to a repaired model's items."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from irtkit.responses.columns import as_codes, as_frame
from irtkit.responses.encoded import ALREADY_REPAIRED, Responses, encode_for_model
from irtkit.responses.keywords import Code, Data, Keywords
from irtkit.responses.levels import Coding
from irtkit.responses.names import Names
from irtkit.responses.origin import Part
from irtkit.support.arrays import Flags, Ints
from irtkit.support.errors import InputError, counted, listing, warn


def encode_for_repaired(
    data: Data, known: Mapping[Hashable, Coding], keywords: Keywords
) -> Responses:
    """As `encode_for_model`, for items that may be made from other columns."""
    if not any(coding.origin for coding in known.values()):
        return encode_for_model(data, known, keywords)
    if getattr(data, "attrs", {}).get(ALREADY_REPAIRED):
        own = encode_for_model(data, known, keywords)
        return replace(own, codings=tuple(known[name] for name in own.names))
    names = list(known)
    chosen = {
        names[k]: known[names[k]]
        for k in Names(names, "items", "model's items").select(keywords.items)
    }
    parts = parts_of(known)
    codings = {part.name: Coding(part.codes, part.reverse) for part in parts}
    recode = {part.name: dict(part.recode) for part in parts if part.recode}
    keywords = replace(keywords, items=[part.name for part in parts_of(chosen)])
    columns = encode_for_model(data, codings, keywords, recode)
    plain = dict(zip(columns.names, columns.codings, strict=True))
    return derived(
        columns,
        {name: own if own.origin else plain[name] for name, own in chosen.items()},
        as_frame(data),
    )


def parts_of(codings: Mapping[Hashable, Coding]) -> list[Part]:
    """The columns behind these items, each once."""
    each = (
        coding.origin.parts if coding.origin else [Part(name, coding.codes, coding.reverse)]
        for name, coding in codings.items()
    )
    return list({part.name: part for parts in each for part in parts}.values())


def class_labels(codings: Iterable[Coding]) -> dict[Hashable, dict[Hashable, float]]:
    """By covariate: its classes' shares."""
    found: dict[Hashable, dict[Hashable, float]] = {}
    for where in (own for coding in codings if coding.origin for own in coding.origin.where):
        found.setdefault(where.column, {})[where.label] = where.share
    return found


def covariate_codes(frame: pd.DataFrame, column: Hashable) -> tuple[Ints, list[Code]]:
    """Each row's place among the distinct values, or -1; all -1 if there is no such column."""
    if (k := Names(list(frame.columns), "split", "columns").find(column)) is None:
        return np.full(len(frame), -1), []
    try:
        of_row, values = pd.factorize(frame.iloc[:, k], sort=True)
    except TypeError:
        raise InputError(
            f"split: {column!r} mixes numbers and text, or holds lists. Clean that column."
        ) from None
    codes = as_codes(values)
    labels = [code for code in dict.fromkeys(codes) if code is not None]
    return np.array([*(-1 if c is None else labels.index(c) for c in codes), -1])[of_row], labels


def derived(
    columns: Responses, codings: Mapping[Hashable, Coding], frame: pd.DataFrame
) -> Responses:
    """`columns` holds the parts and the plain items, and `frame` any covariates."""
    classes = {
        column: _classes(frame, column, list(labels))
        for column, labels in class_labels(codings.values()).items()
    }
    place, rows, cells = {name: k for k, name in enumerate(columns.names)}, [], {}
    left_out: dict[str, Flags] = {}
    for name, coding in codings.items():
        if (origin := coding.origin) is None:
            rows.append(columns.categories[place[name]])
            continue
        x = columns.categories[[place[part.name] for part in origin.parts]]
        usable, any_answer = x.min(axis=0) >= 0, x.max(axis=0) >= 0
        left_out[f"{origin.name} left out: not all of it was answered"] = any_answer & ~usable
        for where in origin.where:
            own = classes[where.column]
            left_out[f"{origin.name} left out: no {where.column}"] = any_answer & ~np.any(
                list(own.values()), axis=0
            )
            usable &= own[where.label]
        # A sum that the fit never met counts as the nearest one.
        nearest = np.abs(
            np.arange(len(origin.all_codes))[:, None] - origin.sums(coding.codes)
        ).argmin(axis=1)
        rows.append(np.where(usable, nearest[total := x.clip(0).sum(axis=0)], -1))
        moved = usable & (origin.sums(coding.codes)[nearest[total]] != total)
        left_out[f"{name} counted as the nearest response that the model has"] = moved
        if origin.pairs:
            cells[name] = np.where(usable, np.ravel_multi_index(tuple(x.clip(0)), origin.shape), -1)
    row_notes, notes = np.full(len(frame), "", object), list(columns.notes)
    for words, flags in left_out.items():
        if n := columns.freq[flags].sum():
            row_notes[flags] = [
                f"{before}; {words}" if before else words for before in row_notes[flags]
            ]
            notes.append(f"For {counted(n, 'person', 'people')}, {words}.")
    labels = {
        name: label
        for name, coding in codings.items()
        if (label := columns.labels.get(coding.origin.name if coding.origin else name))
    }
    return replace(
        columns,
        categories=np.array(rows, np.int8),
        names=tuple(codings),
        codings=tuple(codings.values()),
        notes=tuple(notes),
        labels=labels,
        cells=cells,
        row_notes=row_notes,
    )


def _classes(
    frame: pd.DataFrame, column: Hashable, labels: list[Hashable]
) -> dict[Hashable, Flags]:
    of_row, given = covariate_codes(frame, column)
    if Names(list(frame.columns), "split").find(column) is None:
        warn(
            f"The data have no {column}, so the items that are split by it are left out. Add that "
            "column."
        )
    if unknown := [label for label in given if label not in labels]:
        raise InputError(
            f"{column} is {unknown[0]!r} in row "
            f"{frame.index[(of_row == given.index(unknown[0])).argmax()]}, and the model knows "
            f"only {listing(map(repr, labels))}. Correct it, or empty the cell to use only the "
            "other items."
        )
    return {label: of_row == (given.index(label) if label in given else -2) for label in labels}
