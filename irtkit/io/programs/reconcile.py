"""Combine what a file says with the arguments of `read_parameters`.

The arguments `D` and `model` fill in what the file leaves open, and must not contradict it. `mean`,
`sd`, `min_code` and `names` replace what it says.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from irtkit.io.programs.parsed import ParsedFile, UserOptions
from irtkit.models.bank import Item
from irtkit.models.catalogue import BINARY
from irtkit.responses.levels import Coding
from irtkit.support.errors import InputError, counted, listing, warn

_ADJACENT_CATEGORY_MODELS = ("pcm", "gpcm", "rsm", "grsm")
# For each model that the user can name, the models in a file that agree with it: the same model
# and its special cases.
_COMPATIBLE_MODELS = {
    **dict.fromkeys(("rasch", "1pl"), ("1pl",)),
    "2pl": ("1pl", "2pl"),
    "3pl": ("1pl", "2pl", "3pl"),
    "4pl": BINARY,
    "grm": ("grm", "1pl", "2pl"),
    "pcm": ("pcm", "rsm", "1pl"),
    "rsm": ("rsm", "1pl"),
    "gpcm": (*_ADJACENT_CATEGORY_MODELS, "1pl", "2pl"),
    "grsm": ("rsm", "grsm", "1pl", "2pl"),
    "nominal": ("nominal", *_ADJACENT_CATEGORY_MODELS, "1pl", "2pl"),
}
_D_TOLERANCE = 0.0021  # so that 1.702 agrees with 1.7


def apply_scaling_constant(parsed: ParsedFile, options: UserOptions, program: str) -> list[Item]:
    """Return the items with their slopes and intercepts multiplied by D, so that D becomes 1.

    The user's `model` and `D` are first checked against the file.
    """
    if options.model and not parsed.used_model_option:
        _check_model(parsed.items, options.model, program)
    D = parsed.D or options.D
    if D is None:
        raise InputError(
            f"This file from {program} does not state the scaling constant D. Pass D=1.7 or D=1. "
            f"{parsed.where_to_find_D}."
        )
    if options.D is not None and abs(options.D - D) > _D_TOLERANCE:
        raise InputError(
            f"D={options.D:g} contradicts this file from {program}, whose parameters are for "
            f"D={D:g}. Leave D out."
        )
    return [
        replace(
            item,
            slopes=tuple(D * slope for slope in item.slopes),
            intercepts=tuple(D * intercept for intercept in item.intercepts),
        )
        for item in parsed.items
    ]


def _check_model(items: list[Item], model: str, program: str) -> None:
    """Refuse a model that contradicts the file's.

    In a mixed test, a binary model refers to the binary items, and any other model to the rest.
    """
    same_kind = [item for item in items if (item.max_score == 1) == (model in BINARY)]
    for item in same_kind or items:
        if item.model not in _COMPATIBLE_MODELS[model]:
            raise InputError(
                f"model={model!r} contradicts this file from {program}, in which item "
                f"{item.name!r} is {item.model}. Leave model out."
            )


def report_assumptions(parsed: ParsedFile, mean_and_sd: Mapping[str, object]) -> None:
    """Report any doubt about the population unless the user set it, and warn of the file's notes.

    `mean_and_sd` holds those two arguments by name, with None for one that was not passed.
    """
    not_passed = [f"{keyword}=" for keyword, value in mean_and_sd.items() if value is None]
    if not_passed:
        if parsed.population_error:
            raise InputError(f"{parsed.population_error}. Give yours with mean= and sd=.")
        if parsed.population_warning:
            warn(f"{parsed.population_warning}. To set it, pass {' and '.join(not_passed)}.")
    for note in parsed.notes:
        warn(note)


def shift_codes(items: list[Item], lowest: int) -> list[Item]:
    """Return the items with all codes shifted by one amount, so that the smallest is `lowest`."""
    shift = lowest - min(int(item.coding.codes[0]) for item in items)
    return [
        replace(item, coding=Coding(tuple(int(code) + shift for code in item.coding.codes)))
        for item in items
    ]


def rename_items(items: list[Item], names: object) -> list[Item]:
    """Return the items under the user's names, if any. Refuse names that are repeated or empty."""
    old = [item.name for item in items]
    new = old if names is None else [_checked_name(name) for name in _new_names(old, names)]
    unusable = [name for name, count in Counter(map(str, new)).items() if count > 1 or not name]
    if unusable:
        raise InputError(
            f"The item names {listing(map(repr, unusable))} are repeated or empty. Give each item "
            "its own name with names=, as a list in the order of the file."
        )
    return [replace(item, name=name) for item, name in zip(items, new, strict=True)]


def _checked_name(name: object) -> Hashable:
    """Return a name as plain Python text, a number or a tuple, and refuse anything else."""
    name = name.item() if isinstance(name, np.generic) else name
    if not isinstance(name, str | int | float | tuple) or name != name:  # only NaN != NaN
        raise InputError(f"names must be text or numbers, not {name!r}.")
    return name


def _new_names(old: list[Hashable], names: object) -> list[Any]:
    """Return a name for each item, from a list or from a dict of old to new names."""
    if isinstance(names, Mapping):
        by_text = {str(name): new for name, new in names.items()}
        unknown = set(by_text) - set(map(str, old))
        if unknown:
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
    new = list(names)
    if len(new) != len(old):
        raise InputError(
            f"names has {counted(len(new), 'name')} for {counted(len(old), 'item')}: "
            f"{listing(old)}. Give one for each, or a dict from old to new names."
        )
    return new
