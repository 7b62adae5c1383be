"""The repairs of a saved model: each item's `origin`. docs/parameters.md describes it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from irtkit.models.bank import Item
from irtkit.responses.origin import Origin, Part, Where


def origin_record(item: Item) -> dict[str, object]:
    origin = item.coding.origin
    assert origin is not None
    parts = [
        {
            "name": own.name,
            "codes": own.codes,
            "reversed": own.reverse,
            "recode": own.recode,
            "split": own.split,
        }
        for own in origin.parts
    ]
    optional = {
        "where": [asdict(own) for own in origin.where],
        "pairs": origin.pairs,
        "weights": [weight if weight > -math.inf else None for weight in item.within],
        "counts": origin.counts,
    }
    return {"name": origin.name, "parts": parts} | {
        key: own for key, own in optional.items() if own
    }


def with_origin(item: Item, record: Mapping[str, Any]) -> Item:
    """A record that is damaged raises one of Python's own errors."""
    own = {key: _frozen(value) for key, value in record.items()}
    parts = tuple(Part(reverse=part.pop("reversed"), **part) for part in own.pop("parts"))
    where = tuple(Where(**each) for each in own.pop("where", ()))
    within = tuple(
        -math.inf if weight is None else float(weight) for weight in own.pop("weights", ())
    )
    origin = Origin(parts=parts, where=where, **own)
    tops, _ = np.array(origin.shape) - 1, hash(origin)
    origin.sums(item.coding.codes)
    shapes = [(tops[j:].sum() + 1, tops[j] + 1) for j in range(len(tops) - 1)]
    checks = (
        origin.item_name == item.name,
        all(
            len(set(part.codes)) == len(part.codes)
            and isinstance(part.reverse, bool)
            and len(dict(part.recode)) == len(part.recode)
            for part in parts
        ),
        all(0 <= each.share <= 1 for each in where),
        {each.column for each in where} == {part.split for part in parts} - {None},
        all(0 <= a < b < len(parts) for a, b in origin.pairs),
        len(within) in (0, math.prod(origin.shape) * bool(origin.pairs))
        and not any(map(math.isnan, within)),
        bool(within or origin.pairs)
        or [np.array(table, float).shape for table in origin.counts] == shapes,
    )
    if not all(checks):
        raise ValueError
    return replace(
        item, name=origin.item_name, coding=replace(item.coding, origin=origin), within=within
    )


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(own) for key, own in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
