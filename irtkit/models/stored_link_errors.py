"""Writing and reading the `link_errors` of a saved model. docs/parameters.md describes the keys.

Items that share the error of their links, and groups that share an item, refer to one entry by its
position. Any finite matrices are the root of a covariance, so reading checks types and shapes.
"""

import json
import math
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from irtkit.models.bank import Item
from irtkit.models.link_errors import ItemErrors, LinkErrors, Root, item_key
from irtkit.models.record import ModelRecord

T = TypeVar("T")

_SIGNIFICANT_DIGITS = 7


def link_errors_lines(model: ModelRecord) -> list[str]:
    """Return the lines of `link_errors`, or none if the model's items carry no errors."""
    errors = model.link_errors
    by_group = [
        [errors.by_key.get(item_key(item)) for item in group.bank.items] for group in model.groups
    ]
    entries = _numbered(entry for group in by_group for entry in group if entry)
    if not entries:
        return []
    scales = _numbered(entry.scale for entry in entries)
    entry_records = [
        {
            "number": entry.number,
            "sound": entry.is_sound,
            "scale": scales[entry.scale],
            "estimate": _root_record(entry.estimate),
        }
        for entry in entries
    ]
    positions = [[entries[entry] if entry else None for entry in group] for group in by_group]
    return [
        '  "link_errors": {',
        f'    "exact_anchors": {json.dumps(errors.has_exact_anchors)},',
        f'    "items": {json.dumps(positions)},',
        f'    "scales": {_one_per_line(map(_root_record, scales))},',
        f'    "entries": {_one_per_line(entry_records)}',
        "  },",
    ]


def _numbered(values: Iterable[T]) -> dict[T, int]:
    """Return the position of each value among the distinct ones."""
    return {value: k for k, value in enumerate(dict.fromkeys(values))}


def _one_per_line(records: Iterable[object]) -> str:
    lines = [f"      {json.dumps(record, separators=(',', ':'))}" for record in records]
    return "[\n" + ",\n".join(lines) + "\n    ]"


def _root_record(root: Root) -> dict[str, list[list[float]]]:
    """Return each fit's matrix as rounded rows, without the columns of zeros at its end."""
    record = {}
    for fit, matrix in root.by_fit.items():
        width = np.flatnonzero(matrix.any(axis=0)).max(initial=-1) + 1
        record[fit] = [
            [float(f"{value:.{_SIGNIFICANT_DIGITS}g}") or 0 for value in row]
            for row in matrix[:, :width].tolist()
        ]
    return record


def parse_link_errors(record: object, model: ModelRecord) -> LinkErrors:
    """Return the errors that `link_errors_lines` wrote for this model, or raise a ValueError."""
    has_exact_anchors, positions, scale_records, entry_records = _values(
        record, "exact_anchors", "items", "scales", "entries"
    )
    scales = [_parse_root(scale, 2) for scale in _as_list(scale_records)]
    entries = _as_list(entry_records)
    by_key = {}
    used = set()
    for group, of_group in zip(model.groups, _as_list(positions), strict=True):
        for item, position in zip(group.bank.items, _as_list(of_group), strict=True):
            if position is None:
                continue
            k = _as_position(position, len(entries))
            used.add(k)
            if item_key(item) not in by_key:
                by_key[item_key(item)] = _parse_entry(entries[k], item, scales)
    if not len(used) == len(by_key) == len(entries):
        raise ValueError
    return LinkErrors(by_key, _as_flag(has_exact_anchors))


def _parse_entry(record: object, item: Item, scales: list[Root]) -> ItemErrors:
    number, is_sound, scale, estimate = _values(record, "number", "sound", "scale", "estimate")
    root = _parse_root(estimate, len(item.vector()))
    # An estimate with a number is from one fit, and any other is from none.
    if len(root.by_fit) != (number is not None):
        raise ValueError
    return ItemErrors(
        root,
        scales[_as_position(scale, len(scales))],
        None if number is None else _as_position(number, math.inf),
        _as_flag(is_sound),
    )


def _parse_root(record: object, n_rows: int) -> Root:
    if not isinstance(record, dict):
        raise ValueError
    by_fit = {}
    for fit, matrix in record.items():
        rows = [_as_list(row) for row in _as_list(matrix)]
        are_numbers = all(
            isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e50
            for row in rows
            for value in row
        )
        if not are_numbers or len(rows) != n_rows or len(set(map(len, rows))) != 1:
            raise ValueError
        by_fit[fit] = np.array(rows, float)
    return Root(n_rows, by_fit)


def _values(record: object, *keys: str) -> list[object]:
    """Return the values of a JSON object that has exactly these keys."""
    if not isinstance(record, dict) or set(record) != set(keys):
        raise ValueError
    return [record[key] for key in keys]


def _as_list(value: object) -> list[object]:
    if not isinstance(value, list):
        raise ValueError
    return value


def _as_flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError
    return value


def _as_position(value: object, length: float) -> int:
    if type(value) is not int or not 0 <= value < length:
        raise ValueError
    return value
