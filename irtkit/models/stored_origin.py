"""Writing and reading the `origin` of a repaired item in a saved model.

An `Origin` says how a recoded, summed or split item is made from the user's columns, which are its
"parts". docs/parameters.md describes the keys. Those that are read back go to the constructors of
`Origin`, `Part` and `CovariateClass` as keywords, so the names of their fields belong to the file
format.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np

from irtkit.models.bank import Item
from irtkit.responses.origin import CovariateClass, Origin, Part


def origin_record(item: Item) -> dict[str, object]:
    """Return the JSON object for an item's origin. Optional keys that are empty are left out."""
    origin = item.coding.origin
    assert origin is not None
    parts = [
        {
            "name": part.name,
            "codes": part.codes,
            "reversed": part.reverse,
            "recode": part.recode,
            "split": part.split,
        }
        for part in origin.parts
    ]
    optional = {
        "where": [asdict(where) for where in origin.where],
        "pairs": origin.pairs,
        # JSON has no -inf.
        "weights": [weight if weight > -math.inf else None for weight in item.pattern_log_weights],
        "counts": origin.counts,
    }
    present = {key: value for key, value in optional.items() if value}
    return {"name": origin.name, "parts": parts} | present


def with_origin(item: Item, record: Mapping[str, Any]) -> Item:
    """Return the item with the origin that `origin_record` wrote as `record`.

    A damaged record raises one of Python's own errors, which the caller turns into a message.
    """
    fields = {key: _with_tuples(value) for key, value in record.items()}
    parts = tuple(Part(reverse=part.pop("reversed"), **part) for part in fields.pop("parts"))
    classes = tuple(CovariateClass(**where) for where in fields.pop("where", ()))
    log_weights = tuple(
        -math.inf if weight is None else float(weight) for weight in fields.pop("weights", ())
    )
    origin = Origin(parts=parts, where=classes, **fields)
    _check_origin(item, origin, log_weights)
    coding = replace(item.coding, origin=origin)
    return replace(item, name=origin.item_name, coding=coding, pattern_log_weights=log_weights)


def _check_origin(item: Item, origin: Origin, log_weights: tuple[float, ...]) -> None:
    """Raise an error unless the origin is consistent in itself and with its item."""
    hash(origin)  # fails if a JSON object stands where a name or a number belongs
    origin.sums(item.coding.codes)  # fails if the parts cannot give one of the item's codes
    parts = origin.parts
    # A dependent set has a weight for each pattern of its parts, if it has any.
    n_weights = math.prod(origin.shape) if origin.pairs else 0
    weights_are_valid = len(log_weights) in (0, n_weights) and all(w < 1e100 for w in log_weights)
    # A testlet has a table of counts for each part but the last.
    max_scores = np.array(origin.shape) - 1
    shapes = [(max_scores[j:].sum() + 1, max_scores[j] + 1) for j in range(len(parts) - 1)]
    is_dependent_set = bool(log_weights or origin.pairs)
    counts_are_valid = (
        is_dependent_set or [np.array(table, float).shape for table in origin.counts] == shapes
    )
    counts = [n for table in origin.counts for n in chain(*table)]
    checks = (
        origin.item_name == item.name,
        all(map(_is_valid_part, parts)),
        len({part.name for part in parts}) == len(parts),
        all(map(_is_name, [origin.name, *(where.label for where in origin.where)])),
        all(0 <= where.share <= 1 for where in origin.where),
        {where.column for where in origin.where} == {part.split for part in parts} - {None},
        all(0 <= first < second < len(parts) for first, second in origin.pairs),
        all(type(position) is int for position in chain(*origin.pairs)),
        weights_are_valid,
        counts_are_valid,
        all(0 <= n < 1e100 for n in counts),
    )
    if not all(checks):
        raise ValueError


def _is_valid_part(part: Part) -> bool:
    new_codes = dict(part.recode)
    return (
        _is_name(part.name)
        and (part.split is None or _is_name(part.split))
        and isinstance(part.codes, tuple)
        and len(set(part.codes)) == len(part.codes)
        and isinstance(part.reverse, bool)
        and tuple(new_codes.items()) == part.recode
        and all(map(is_code, [*part.codes, *new_codes]))
        # A code may be recoded to missing.
        and all(code is None or is_code(code) for code in new_codes.values())
    )


def is_code(value: object) -> bool:
    """Return whether a value from a file is text or a finite number."""
    return isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e100)


def _is_name(value: object) -> bool:
    """Return whether a value from a file can name a column: a code, or a tuple of them."""
    if isinstance(value, tuple):
        return all(element is None or _is_name(element) for element in value)
    return is_code(value)


def _with_tuples(value: Any) -> Any:
    """Return a JSON value with every list in it, at any depth, turned into a tuple."""
    if isinstance(value, dict):
        return {key: _with_tuples(element) for key, element in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
