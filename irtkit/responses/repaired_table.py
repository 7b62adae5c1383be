"""The table that an estimator fits: the user's columns after any repairs.

`repairs.py` decides which items the arguments ask for. This file joins those with the repairs that
any anchors bring, and makes a column for each item.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from irtkit.responses.columns import Column, Columns, as_frame, read_columns
from irtkit.responses.derive import derived_responses, parts_of
from irtkit.responses.encoded import ALREADY_REPAIRED, Responses, encode
from irtkit.responses.keywords import Data, Keywords
from irtkit.responses.levels import (
    Coding,
    CodingRules,
    given_levels,
    reversed_items,
)
from irtkit.responses.names import Names
from irtkit.responses.repairs import Repairs
from irtkit.support.errors import InputError


def repaired_columns(
    data: Data, keywords: Keywords, repairs: Repairs, known: Mapping[Hashable, Coding] | None = None
) -> tuple[Columns, Keywords]:
    """Return a table with a column for each item of the repaired model, and keywords to code it.

    The estimators pass both on to `encode`, and need not know which items were repaired. `known`
    has the codings of any anchors, which bring their own repairs.
    """
    frame = as_frame(data)
    if frame.attrs.get(ALREADY_REPAIRED) and not repairs:
        return read_columns(frame, keywords), keywords
    anchors = {
        name: coding
        for name, coding in (known or {}).items()
        if coding.origin and all(part.name in frame for part in coding.origin.parts)
    }
    if not (repairs or anchors):
        return read_columns(frame, keywords), keywords
    _refuse_recoding_of_anchors(repairs, known or {}, frame)
    if anchors:
        repairs = _with_repairs_of_anchors(repairs, anchors)

    frame = repairs.with_clean_covariates(frame, keywords, anchors.values())
    table, keywords = repairs.read(frame, keywords)
    names = table.names
    touched = repairs.touched_columns(names)
    parts = _coded_parts(table, keywords, touched, anchors)
    origins = [coding.origin for coding in anchors.values() if coding.origin]
    split_anchors = {origin.name for origin in origins if origin.where}
    items = {
        name: anchors.get(name, coding)
        for name, coding in repairs.items(names, parts, frame, split_anchors).items()
    }
    codings = {name: coding for name, coding in items.items() if coding}
    new_items = derived_responses(replace(parts, notes=()), codings, frame)

    columns = dict(zip(names, table.columns, strict=True))
    for (name, coding), x in zip(codings.items(), new_items.categories, strict=True):
        # The first of a column's values is the missing one, which is category -1.
        slots = (x + 1).view(np.uint8)
        columns[name] = Column(name, [None, *coding.codes], slots, table.freq, coding.codes)
    reversal_notes = [note for note in parts.notes if note.startswith("Scored in")]
    table = replace(
        table,
        columns=[columns[name] for name in items],
        notes=(*table.notes, *reversal_notes, *new_items.notes),
        labels={**table.labels, **new_items.labels},
        origins={name: coding.origin for name, coding in codings.items() if coding.origin},
        row_notes=new_items.row_notes,
    )
    untouched = [k for k in range(len(names)) if k not in touched]
    return table, _keywords_for(keywords, names, untouched)


def _coded_parts(
    table: Columns, keywords: Keywords, positions: Sequence[int], anchors: Mapping[Hashable, Coding]
) -> Responses:
    """Code the columns that the repairs touch. The parts of an anchor keep the anchor's codes.

    Unused categories are kept for now. The estimator collapses those of the finished item.
    """
    names = table.names
    anchored = {part.name: Coding(part.codes, part.reverse) for part in parts_of(anchors)}
    known = {j: anchored[names[k]] for j, k in enumerate(positions) if names[k] in anchored}
    responses, _ = encode(
        replace(table, columns=[table.columns[k] for k in positions], notes=()),
        _keywords_for(keywords, names, positions),
        rules=CodingRules(known=known, keep_unused=True),
    )
    return responses


def _keywords_for(
    keywords: Keywords, names: Sequence[Hashable], positions: Sequence[int]
) -> Keywords:
    """Return the keywords with `levels` and `reverse` cut down to the columns at `positions`."""
    levels = given_levels(names, keywords.levels)
    reversed_positions = reversed_items(names, keywords.reverse)
    return replace(
        keywords,
        levels={names[k]: levels[k] for k in positions if k in levels} or None,
        reverse=[names[k] for k in positions if k in reversed_positions] or None,
    )


def _refuse_recoding_of_anchors(
    repairs: Repairs, known: Mapping[Hashable, Coding], frame: pd.DataFrame
) -> None:
    """Refuse a `recode` that an anchor was not fitted with, since its parameters would not hold.

    The anchor's own `recode` may be repeated, as `refit` does.
    """
    if not (repairs.recode and known):
        return
    columns = frame.columns.tolist()
    recodings = {columns[k]: new_codes for k, new_codes in repairs.recodings(columns).items()}
    finder = Names(list(recodings), "recode")
    for part in parts_of(known):
        position = finder.find(part.name)
        if position is not None and list(recodings.values())[position] != dict(part.recode):
            raise InputError(
                f"recode changes {part.name!r}, but fixed= holds that item's parameters for its "
                "original codes. Leave that item out of the anchors, or out of recode=. If these "
                "data only write its codes differently, use levels=."
            )


def _with_repairs_of_anchors(repairs: Repairs, anchors: Mapping[Hashable, Coding]) -> Repairs:
    """Add the anchors' repairs to the user's. Where both name an item, the anchor's holds."""
    inherited = Repairs.of(anchors.values())
    merged = {
        name: {**(getattr(repairs, name) or {}), **getattr(inherited, name)}
        for name in ("recode", "testlets", "split")
    }
    return Repairs(**merged, dependence=inherited.dependence)
