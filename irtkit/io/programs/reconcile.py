"""Joining what a file says with what the user says: neither may contradict the other."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from irtkit.io.programs.reading import Hints, Reading
from irtkit.models.bank import Item
from irtkit.models.catalogue import BINARY
from irtkit.responses.levels import Coding
from irtkit.support.errors import InputError, counted, listing, warn

_ADJACENT = ("pcm", "gpcm", "rsm", "grsm")
# The models that each name covers.
_COVERS = {
    **dict.fromkeys(("rasch", "1pl"), ("1pl",)),
    "2pl": ("1pl", "2pl"),
    "3pl": ("1pl", "2pl", "3pl"),
    "4pl": BINARY,
    "grm": ("grm", "1pl", "2pl"),
    "pcm": ("pcm", "rsm", "1pl"),
    "rsm": ("rsm", "1pl"),
    "gpcm": (*_ADJACENT, "1pl", "2pl"),
    "grsm": ("rsm", "grsm", "1pl", "2pl"),
    "nominal": ("nominal", *_ADJACENT, "1pl", "2pl"),
}


def scaled_items(reading: Reading, hints: Hints, program: str) -> list[Item]:
    """The items with D = 1."""
    if hints.model and not reading.used_model:
        _check_model(reading.items, hints.model, program)
    D = reading.D or hints.D
    if D is None:
        raise InputError(
            f"This file from {program} does not state the scaling constant D. Pass D=1.7 or D=1. "
            f"{reading.about_D}."
        )
    if hints.D is not None and abs(hints.D - D) > 0.0021:  # 1.702 is 1.7
        raise InputError(
            f"D={hints.D:g} contradicts this file from {program}, whose parameters are for "
            f"D={D:g}. Leave D out."
        )
    return [
        replace(
            item,
            slopes=tuple(D * slope for slope in item.slopes),
            intercepts=tuple(D * intercept for intercept in item.intercepts),
        )
        for item in reading.items
    ]


def _check_model(items: list[Item], model: str, program: str) -> None:
    """In a mixed test, a binary model speaks of the binary items, and any other of the rest."""
    meant = [item for item in items if (item.max_score == 1) == (model in BINARY)] or items
    for item in meant:
        if item.model not in _COVERS[model]:
            raise InputError(
                f"model={model!r} contradicts this file from {program}, in which item "
                f"{item.name!r} is {item.model}. Leave model out."
            )


def report_assumptions(reading: Reading, given: Mapping[str, object]) -> None:
    """Refuse or warn, unless the user's mean and sd settle the population."""
    if absent := [f"{keyword}=" for keyword, value in given.items() if value is None]:
        if reading.population_open:
            raise InputError(f"{reading.population_open}. Give yours with mean= and sd=.")
        if reading.population_assumed:
            warn(f"{reading.population_assumed}. To set it, pass {' and '.join(absent)}.")
    for note in reading.notes:
        warn(note)


def starting_at(items: list[Item], lowest: int) -> list[Item]:
    """The items with codes that count from `lowest`; codes from a file keep their differences."""
    shift = lowest - min(int(item.coding.codes[0]) for item in items)
    return [
        replace(item, coding=Coding(tuple(int(code) + shift for code in item.coding.codes)))
        for item in items
    ]


def renamed(items: list[Item], names: object) -> list[Item]:
    """The items under the user's names, which must tell them apart."""
    old = [item.name for item in items]
    new = old if names is None else [_plain(name) for name in _new_names(old, names)]
    if unclear := [name for name, n in Counter(map(str, new)).items() if n > 1 or not name]:
        raise InputError(
            f"The item names {listing(map(repr, unclear))} are repeated or empty. Give each item "
            "its own name with names=, as a list in the order of the file."
        )
    return [replace(item, name=name) for item, name in zip(items, new, strict=True)]


def _plain(name: object) -> Hashable:
    name = name.item() if isinstance(name, np.generic) else name
    if not isinstance(name, str | int | float | tuple) or name != name:
        raise InputError(f"names must be text or numbers, not {name!r}.")
    return name


def _new_names(old: list[Hashable], names: object) -> list[Any]:
    if isinstance(names, Mapping):
        by_text = {str(name): new for name, new in names.items()}
        if unknown := set(by_text) - set(map(str, old)):
            raise InputError(
                f"names has {listing(map(repr, sorted(unknown)))}, but the items are "
                f"{listing(map(repr, old))}. Map each name in the file to its new name."
            )
        return [by_text.get(str(name), name) for name in old]
    if not isinstance(names, Iterable) or isinstance(names, str | bytes | set | frozenset):
        raise InputError(
            f"names must be a list in the order of the file, or a dict from old to new names, "
            f"not {names!r}."
        )
    if len(new := list(names)) != len(old):
        raise InputError(
            f"names has {counted(len(new), 'name')} for {counted(len(old), 'item')}: "
            f"{listing(old)}. Give one for each, or a dict from old to new names."
        )
    return new
