"""The arguments `recode`, `testlets`, `split` and `dependence`, as the origins of items."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from irtkit.responses.columns import (
    MAX_CATEGORIES,
    Column,
    Columns,
    as_code,
    as_frame,
    read_columns,
)
from irtkit.responses.derive import covariate_codes, derived, parts_of
from irtkit.responses.encoded import ALREADY_REPAIRED, Responses, encode, with_recoded
from irtkit.responses.keywords import Code, Data, Keywords
from irtkit.responses.levels import Coding, Rules, given_levels, reversed_items
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.origin import Origin, Part, Where
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, counted, listing, warn

Recode = Mapping[Any, Mapping[Any, Any]] | None
Testlets = Mapping[Any, ItemSpec] | None
Split = Mapping[Any, Hashable] | None
Dependence = Iterable[Sequence[Hashable]] | None

_MOST_CLASSES, _MOST_CELLS = 20, 20_000


@dataclass(frozen=True, eq=False)
class Repairs:
    """As the user gave them."""

    recode: Recode = None
    testlets: Testlets = None
    split: Split = None
    dependence: Dependence = None

    def __post_init__(self) -> None:
        examples = {
            "recode": "{'q1': {3: 2}}",
            "testlets": "{'sleep': ['q1', 'q2']}",
            "split": "{'q1': 'sex'}",
        }
        for name, example in examples.items():
            if not isinstance(given := getattr(self, name), Mapping | None):
                raise InputError(f"{name} must be a dict such as {example}, not {given!r}.")
        if self.dependence is not None:
            pairs = list(self.dependence) if isinstance(self.dependence, Iterable) else [None]
            if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
                raise InputError(
                    "dependence must list pairs of items, such as [('q1', 'q2')], not "
                    f"{self.dependence!r}."
                )
            object.__setattr__(self, "dependence", pairs)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @classmethod
    def of(cls, codings: Iterable[Coding]) -> "Repairs":
        """Those that made these items."""
        origins = [coding.origin for coding in codings if coding.origin]
        return cls(
            {part.name: dict(part.recode) for own in origins for part in own.parts if part.recode},
            {own.name: [part.name for part in own.parts] for own in origins if own.counts},
            {
                own.name if own.counts else part.name: part.split
                for own in origins
                for part in own.parts
                if part.split is not None
            },
            list(
                dict.fromkeys(
                    (own.parts[a].name, own.parts[b].name) for own in origins for a, b in own.pairs
                )
            ),
        )

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value}

    def read(self, data: Data, keywords: Keywords) -> tuple[Columns, Keywords]:
        """The item columns once recoded, without the covariates, and the keywords to code them."""
        frame = as_frame(data)
        if self.split:
            names = Names(labels := frame.columns.tolist(), "split", "columns")
            if not all(map(pd.api.types.is_hashable, self.split.values())):
                raise InputError(
                    "split takes the name of each item's covariate, such as {'q1': 'sex'}. Add "
                    "that column to the data."
                )
            covariates = {names.one(column) for column in self.split.values()}
            chosen = Names(labels, "items", "columns").select(keywords.items)
            keywords = replace(keywords, items=[labels[k] for k in chosen if k not in covariates])
        table = read_columns(frame, keywords)
        levels = given_levels(table.names, keywords.levels)
        for k, new in self.recodings(table.names).items():
            if not new.keys() & table.columns[k].used:
                warn(
                    f"recode changes nothing in {table.names[k]}, whose codes are "
                    f"{listing(table.columns[k].used)}."
                )
            table, own = with_recoded(table, k, new, levels.pop(k, None))
            used = (column := table.columns[k]).used
            if (
                not (own or column.order)
                and len(used) > 1
                and all(type(code) is int for code in used)
                and max(used) - min(used) < MAX_CATEGORIES
            ):
                # A code that was merged away leaves no empty category.
                own = tuple(c for c in range(min(used), max(used) + 1) if c in used or c not in new)
            levels |= {k: own} if own else {}
        return table, replace(
            keywords, levels={table.names[k]: own for k, own in levels.items()} or None
        )

    def recodings(self, names: Sequence[Hashable]) -> dict[int, dict[Code, Code]]:
        found = Names(names, "recode").per_item(self.recode)
        for k, new in found.items():
            if not (
                isinstance(new, Mapping) and all(map(pd.api.types.is_scalar, [*new, *new.values()]))
            ):
                raise InputError(
                    f"recode for item {names[k]!r} must map codes to codes, such as {{3: 2}}, not "
                    f"{new!r}."
                )
        return {
            k: {
                as_code(old): as_code(code) for old, code in new.items() if as_code(old) is not None
            }
            for k, new in found.items()
        }

    def columns_in(self, names: Sequence[Hashable]) -> list[int]:
        """The places of the columns that some repair touches."""
        places = {k for block in self._blocks(names) for k in block.places}
        return sorted(places)

    def items(
        self, names: Sequence[Hashable], columns: Responses, frame: pd.DataFrame
    ) -> dict[Hashable, Coding | None]:
        """The model's items in order, with None for a plain column. `columns` has at least those
        of `columns_in`, coded."""
        blocks = {min(block.places): block for block in self._blocks(names)}
        taken = {k for block in blocks.values() for k in block.places}
        recode, found = self.recodings(names), list[tuple[Hashable, Coding | None]]()
        for k, name in enumerate(names):
            if k in blocks:
                origins = blocks[k].origins(names, recode, columns, frame)
                found += [(own.item_name, Coding(own.all_codes, origin=own)) for own in origins]
            elif k not in taken:
                found.append((name, None))
        if clashes := [
            name for name, n in Counter(str(name) for name, _ in found).items() if n > 1
        ]:
            raise InputError(
                f"Two items would be called {listing(clashes)}. Rename the testlet or the column."
            )
        return dict(found)

    def _blocks(self, names: Sequence[Hashable]) -> list["_Block"]:
        testlets = self._testlets(names)
        inside = {k: name for name, places in testlets.items() for k in places}
        split = Names([*names, *testlets], "split").per_item(self.split)
        finder = Names(names, "dependence")
        pairs = [(finder.one(a), finder.one(b)) for a, b in self.dependence or ()]
        if any(a == b for a, b in pairs) or len(set(map(frozenset, pairs))) < len(pairs):
            raise InputError(
                "dependence pairs an item with itself, or names a pair twice. Name each pair once."
            )
        for k in inside.keys() & {*split, *chain(*pairs)}:
            raise InputError(
                f"{names[k]!r} is in the testlet {inside[k]!r}, so it cannot be split or paired on "
                "its own. Split the testlet, or add the other item to it."
            )
        blocks = [
            _Block(name, places, [split.get(len(names) + j)] * len(places), [], testlet=True)
            for j, (name, places) in enumerate(testlets.items())
        ]
        sets = [
            {k}
            for k in {*self.recodings(names), *split, *chain(*pairs)} - inside.keys()
            if k < len(names)
        ]
        for a, b in pairs:
            sets = [own for own in sets if not own & {a, b}] + [
                set().union(*(own for own in sets if own & {a, b}))
            ]
        for places in map(sorted, sets):
            name = "+".join(str(names[k]) for k in places) if places[1:] else names[places[0]]
            own = sorted(
                (places.index(min(pair)), places.index(max(pair)))
                for pair in pairs
                if pair[0] in places
            )
            blocks.append(_Block(name, places, [split.get(k) for k in places], own, testlet=False))
        return blocks

    def _testlets(self, names: Sequence[Hashable]) -> dict[Hashable, list[int]]:
        finder = Names(names, "testlets")
        found = {str(name): finder.select(spec) for name, spec in (self.testlets or {}).items()}
        finder.refuse_repeats([*chain(*found.values())])
        for name, places in found.items():
            if len(places) < 2 or name in map(str, names):
                raise InputError(
                    f"The testlet {name!r} needs two or more items, and a name that no item has."
                )
        return dict(found.items())


@dataclass(frozen=True, eq=False)
class _Block:
    """A testlet, a connected set of dependent items, or one item that is recoded or split."""

    name: Hashable
    places: list[int]
    covariates: list[Hashable]  # by place
    pairs: list[tuple[int, int]]
    testlet: bool

    def origins(
        self,
        names: Sequence[Hashable],
        recode: Mapping[int, dict[Code, Code]],
        columns: Responses,
        frame: pd.DataFrame,
    ) -> Iterator[Origin]:
        """A copy for each combination of the covariates' classes."""
        own = columns.take([columns.names.index(names[k]) for k in self.places])
        finder = Names(labels := frame.columns.tolist(), "split", "columns")
        covariates = [
            None if column is None else labels[finder.one(column)] for column in self.covariates
        ]
        parts = tuple(
            Part(names[k], coding.codes, coding.reverse, tuple(recode.get(k, {}).items()), column)
            for k, coding, column in zip(self.places, own.codings, covariates, strict=True)
        )
        if own.max_score.min() < 0:
            raise InputError(
                f"Nobody answered {own.names[own.max_score.argmin()]!r}. Leave it out with items=."
            )
        if self.pairs and (cells := math.prod((own.max_score + 1).tolist())) > _MOST_CELLS:
            raise InputError(
                f"dependence connects {listing(own.names)}, which have {cells:,} response "
                f"patterns; at most {_MOST_CELLS:,} can be fitted. Add them up instead, with "
                f"testlets={{'name': [...]}}."
            )
        if own.max_score.sum() >= MAX_CATEGORIES:
            raise InputError(
                f"{self.name} would have more than {MAX_CATEGORIES} categories. Take fewer items "
                "into it."
            )
        counts = _counts(own) if self.testlet else ()
        each = (
            _classes_of(frame, column, own.freq)
            for column in dict.fromkeys(covariates)
            if column is not None
        )
        for where in product(*each):
            yield Origin(self.name, parts, where, tuple(self.pairs), counts)


def _classes_of(frame: pd.DataFrame, column: Hashable, freq: Floats) -> list[Where]:
    of_row, labels = covariate_codes(frame, column)
    if not 2 <= len(labels) <= _MOST_CLASSES:
        raise InputError(
            f"split: {column!r} has {counted(len(labels), 'value')}, and must have 2 to "
            f"{_MOST_CLASSES}. Cut it into classes, or use another column."
        )
    people = np.bincount(of_row + 1, freq)[1:]
    return [
        Where(column, label, float(n / people.sum()))
        for label, n in zip(labels, people, strict=True)
    ]


def _counts(parts: Responses) -> tuple[tuple[tuple[float, ...], ...], ...]:
    """`Origin.counts`."""
    x, people = parts.categories.clip(0), parts.freq * (parts.categories.min(axis=0) >= 0)
    tables = []
    for j in range(len(x) - 1):
        table = np.zeros((parts.max_score[j:].sum() + 1, parts.max_score[j] + 1))
        np.add.at(table, (x[j:].sum(axis=0), x[j]), people)
        tables.append(tuple(map(tuple, table.tolist())))
    return tuple(tables)


def repaired_columns(
    data: Data, keywords: Keywords, repairs: Repairs, known: Mapping[Hashable, Coding] | None = None
) -> tuple[Columns, Keywords]:
    """The model's items as a table for `encode`. `known` items bring their own repairs."""
    frame = as_frame(data)
    if frame.attrs.get(ALREADY_REPAIRED) and not repairs:
        return read_columns(frame, keywords), keywords
    known = {
        name: own
        for name, own in (known or {}).items()
        if own.origin and all(part.name in frame for part in own.origin.parts)
    }
    if not (repairs or known):
        return read_columns(frame, keywords), keywords
    if known:
        repairs = _with_those_of(repairs, known)
    table, keywords = repairs.read(frame, keywords)
    names, touched = table.names, repairs.columns_in(table.names)
    levels = given_levels(names, keywords.levels)
    backwards = reversed_items(names, keywords.reverse)

    def coding_of(places: Iterable[int]) -> Keywords:
        own = list(places)
        return replace(
            keywords,
            levels={names[k]: levels[k] for k in own if k in levels} or None,
            reverse=[names[k] for k in own if k in backwards] or None,
        )

    fixed = {part.name: Coding(part.codes, part.reverse) for part in parts_of(known)}
    rules = Rules(
        known={j: fixed[names[k]] for j, k in enumerate(touched) if names[k] in fixed},
        keep_unused=True,
    )
    parts = encode(
        replace(table, columns=[table.columns[k] for k in touched], notes=()),
        coding_of(touched),
        rules=rules,
    )[0]
    items = {name: known.get(name, own) for name, own in repairs.items(names, parts, frame).items()}
    made = derived(
        replace(parts, notes=()), {name: own for name, own in items.items() if own}, frame
    )
    columns = dict(zip(names, table.columns, strict=True))
    for name, x, own in zip(made.names, made.categories, made.codings, strict=True):
        columns[name] = Column(
            name, [None, *own.codes], (x + 1).view(np.uint8), table.freq, own.codes
        )
    return replace(
        table,
        columns=[columns[name] for name in items],
        notes=(
            *table.notes,
            *(note for note in parts.notes if note.startswith("Scored in")),
            *made.notes,
        ),
        labels={**table.labels, **made.labels},
        origins={name: own.origin for name, own in items.items() if own and own.origin},
        row_notes=made.row_notes,
    ), coding_of(k for k in range(len(names)) if k not in touched)


def _with_those_of(repairs: Repairs, known: Mapping[Hashable, Coding]) -> Repairs:
    theirs = Repairs.of(known.values())
    merged = {
        name: {**(getattr(repairs, name) or {}), **getattr(theirs, name)}
        for name in ("recode", "testlets", "split")
    }
    return Repairs(**merged, dependence=theirs.dependence)
