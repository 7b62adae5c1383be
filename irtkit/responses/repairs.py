"""Turn the arguments `recode`, `testlets`, `split` and `dependence` into a model's items.

A *repair* changes the items so that a model can fit them:

- `recode` merges or renumbers an item's response codes.
- `testlets` adds several items up into one, which absorbs their local dependence.
- `dependence` names pairs of items that interact, in a log-linear Rasch model. Items that such
  pairs connect form a *dependent set*, which also becomes one item, scored by its sum.
- `split` allows for DIF. It replaces an item with one *copy* for each class of a covariate, such as
  "q1 (sex=f)" and "q1 (sex=m)", and each person answers only the copy for their class.

Codes are recoded first, then items are added up, then split. `Repairs` checks the arguments and
gives each new item an `Origin`, from which `derive.py` computes its responses. All the estimators
take this route, and so does the search in `locate_misfit`.
"""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from irtkit.responses.codes import as_code
from irtkit.responses.columns import MAX_CATEGORIES, Column, Columns, as_frame, read_columns
from irtkit.responses.covariates import with_clean_covariates
from irtkit.responses.derive import class_shares, covariate_codes
from irtkit.responses.encoded import Responses, with_recoded
from irtkit.responses.keywords import Code, Data, Keywords
from irtkit.responses.levels import (
    Codes,
    Coding,
    given_levels,
    with_end_codes_checked,
)
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.origin import CovariateClass, Origin, Part
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, counted, listing, warn

T = TypeVar("T")

Recode = Mapping[Any, Mapping[Any, Any]] | None
Testlets = Mapping[Any, ItemSpec] | None
Split = Mapping[Any, Hashable] | None
Dependence = Iterable[Sequence[Hashable]] | None

_MAX_CLASSES_IN_A_SPLIT = 20
_MAX_PATTERNS_IN_A_DEPENDENT_SET = 20_000


@dataclass(frozen=True, eq=False)
class Repairs:
    """The four arguments, as the user gave them. It is false if none asks for anything."""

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
            argument = getattr(self, name)
            if not isinstance(argument, Mapping | None):
                raise InputError(f"{name} must be a dict such as {example}, not {argument!r}.")
        if self.dependence is not None:
            pairs = list(self.dependence) if isinstance(self.dependence, Iterable) else [None]
            if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
                raise InputError(
                    "dependence must list pairs of items, such as [('q1', 'q2')], not "
                    f"{self.dependence!r}."
                )
            # An iterator could be read only once.
            object.__setattr__(self, "dependence", pairs)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @classmethod
    def of(cls, codings: Iterable[Coding]) -> "Repairs":
        """Recover the arguments that made these items, from their origins."""
        recode = {}
        testlets = {}
        split = {}
        pairs = []
        for origin in (coding.origin for coding in codings if coding.origin):
            is_testlet = bool(origin.counts)
            if is_testlet:
                testlets[origin.name] = [part.name for part in origin.parts]
            for part in origin.parts:
                if part.recode:
                    recode[part.name] = dict(part.recode)
                if part.split is not None:
                    # A testlet is split as a whole, and a dependent set column by column.
                    split[origin.name if is_testlet else part.name] = part.split
            pairs += [(origin.parts[a].name, origin.parts[b].name) for a, b in origin.pairs]
        # Every copy of a split set lists the same pairs.
        return cls(recode, testlets, split, list(dict.fromkeys(pairs)))

    def as_arguments(self) -> dict[str, Any]:
        """Return the arguments that ask for something, by name."""
        return {name: value for name, value in vars(self).items() if value}

    def with_clean_covariates(
        self, data: Data, keywords: Keywords, anchors: Iterable[Coding] = ()
    ) -> pd.DataFrame:
        """Return the data with the covariates of the splits cleaned. Anchors keep their classes."""
        covariates = filter(pd.api.types.is_hashable, (self.split or {}).values())
        classes: dict[Hashable, Collection[Code]] = dict.fromkeys(covariates, ())
        classes |= class_shares(anchors)
        return with_clean_covariates(as_frame(data), classes, keywords.missing)

    def read(self, data: Data, keywords: Keywords) -> tuple[Columns, Keywords]:
        """Read the item columns and apply `recode`. The covariates of splits are not items.

        The keywords that come back have `levels` in the new codes.
        """
        frame = as_frame(data)
        if self.split:
            keywords = _without_covariates(frame, keywords, self.split.values())
        table = read_columns(frame, keywords)
        levels = given_levels(table.names, keywords.levels)
        recodings = self.recodings(table.names)
        table = with_end_codes_checked(table, levels, recodings)
        for k, new_codes in recodings.items():
            if not new_codes.keys() & table.columns[k].used:
                warn(
                    f"recode changes nothing in {table.names[k]}, whose codes are "
                    f"{listing(table.columns[k].used)}."
                )
            table, new_levels = with_recoded(table, k, new_codes, levels.pop(k, None))
            new_levels = new_levels or _levels_after_recoding(table.columns[k], new_codes)
            if new_levels:
                levels[k] = new_levels
        levels_by_name = {table.names[k]: codes for k, codes in levels.items()}
        return table, replace(keywords, levels=levels_by_name or None)

    def recodings(self, names: Sequence[Hashable]) -> dict[int, dict[Code, Code]]:
        """Return `recode` as {position among `names`: {old code: new code}}."""
        recodings = {}
        for k, new_codes in Names(names, "recode").per_item(self.recode).items():
            maps_codes_to_codes = isinstance(new_codes, Mapping) and all(
                map(pd.api.types.is_scalar, [*new_codes, *new_codes.values()])
            )
            if not maps_codes_to_codes:
                raise InputError(
                    f"recode for item {names[k]!r} must map codes to codes, such as {{3: 2}}, not "
                    f"{new_codes!r}."
                )
            recodings[k] = {
                as_code(old): as_code(new)
                for old, new in new_codes.items()
                if as_code(old) is not None
            }
        return recodings

    def touched_columns(self, names: Sequence[Hashable]) -> list[int]:
        """Return the positions among `names` of the columns that some repair touches."""
        return sorted({k for block in self._blocks(names) for k in block.positions})

    def items(
        self,
        names: Sequence[Hashable],
        columns: Responses,
        frame: pd.DataFrame,
        split_anchors: Collection[Hashable] = (),
    ) -> dict[Hashable, Coding | None]:
        """Return the model's items in order: a coding with its origin, or None for a plain column.

        `names` are all the item columns, and a repaired item stands where its first column stood.
        `columns` holds the coded responses to at least those in `touched_columns`, and `frame`
        holds the covariates. `split_anchors` names the split items whose parameters are already
        known.
        """
        block_at = {min(block.positions): block for block in self._blocks(names)}
        repaired = {k for block in block_at.values() for k in block.positions}
        recodings = self.recodings(names)
        items: list[tuple[Hashable, Coding | None]] = []
        for k, name in enumerate(names):
            if k in block_at:
                block = block_at[k]
                is_anchor = block.name in split_anchors
                for origin in block.origins(names, recodings, columns, frame, is_anchor):
                    items.append((origin.item_name, Coding(origin.all_codes, origin=origin)))
            elif k not in repaired:
                items.append((name, None))
        name_counts = Counter(str(name) for name, _ in items)
        clashes = [name for name, count in name_counts.items() if count > 1]
        if clashes:
            raise InputError(
                f"Two items would be called {listing(clashes)}. Rename the testlet or the column."
            )
        return dict(items)

    def _blocks(self, names: Sequence[Hashable]) -> list["_Block"]:
        """Gather the columns that the repairs touch into blocks, and refuse repairs that clash."""
        testlets = self._testlet_positions(names)
        testlet_of = {k: name for name, positions in testlets.items() for k in positions}
        # Testlets can be split too. They are numbered on from the columns.
        covariate_of = Names([*names, *testlets], "split").per_item(self.split)
        pairs = self._pair_positions(names)
        split_or_paired = {*covariate_of, *chain(*pairs)}
        for k in testlet_of.keys() & split_or_paired:
            raise InputError(
                f"{names[k]!r} is in the testlet {testlet_of[k]!r}, so it cannot be split or "
                "paired on its own. Split the testlet, or add the other item to it."
            )

        blocks = []
        for k, (name, positions) in enumerate(testlets.items(), start=len(names)):
            covariates = [covariate_of.get(k)] * len(positions)
            blocks.append(_Block(name, positions, covariates, [], is_testlet=True))

        other_columns = {*self.recodings(names), *split_or_paired} - testlet_of.keys()
        singles = [{k} for k in other_columns if k < len(names)]
        for connected in joined_sets(singles, pairs):
            positions = sorted(connected)
            if len(positions) > 1:
                name = "+".join(str(names[k]) for k in positions)
            else:
                name = names[positions[0]]
            pairs_within = sorted(
                (positions.index(min(pair)), positions.index(max(pair)))
                for pair in pairs
                if pair[0] in connected
            )
            covariates = [covariate_of.get(k) for k in positions]
            blocks.append(_Block(name, positions, covariates, pairs_within, is_testlet=False))
        return blocks

    def _testlet_positions(self, names: Sequence[Hashable]) -> dict[Hashable, list[int]]:
        """Return `testlets` as {name: the positions of its columns}."""
        finder = Names(names, "testlets")
        testlets: dict[Hashable, list[int]] = {
            str(name): finder.select(spec) for name, spec in (self.testlets or {}).items()
        }
        finder.refuse_repeats([*chain(*testlets.values())])
        for name, positions in testlets.items():
            if len(positions) < 2 or name in [str(column) for column in names]:
                raise InputError(
                    f"The testlet {name!r} needs two or more items, and a name that no item has."
                )
        return testlets

    def _pair_positions(self, names: Sequence[Hashable]) -> list[tuple[int, int]]:
        """Return `dependence` as pairs of positions."""
        finder = Names(names, "dependence")
        pairs = [(finder.one(a), finder.one(b)) for a, b in self.dependence or ()]
        if any(a == b for a, b in pairs) or len(set(map(frozenset, pairs))) < len(pairs):
            raise InputError(
                "dependence pairs an item with itself, or names a pair twice. Name each pair once."
            )
        return pairs


def joined_sets(sets: Iterable[set[T]], links: Iterable[Iterable[T]]) -> list[set[T]]:
    """Return disjoint sets, after merging each link's elements with all the sets that they are in.

    For example, the links (a, b) and (b, c) give the one set {a, b, c}.
    """
    joined = list(sets)
    for link in map(set, links):
        touched = [members for members in joined if members & link]
        joined = [members for members in joined if not members & link]
        joined.append(link.union(*touched))
    return joined


def _without_covariates(
    frame: pd.DataFrame, keywords: Keywords, covariates: Collection[Hashable]
) -> Keywords:
    """Return the keywords with the covariates' columns taken out of `items`."""
    labels = frame.columns.tolist()
    if not all(map(pd.api.types.is_hashable, covariates)):
        raise InputError(
            "split takes the name of each item's covariate, such as {'q1': 'sex'}. Add "
            "that column to the data."
        )
    finder = Names(labels, "split", "columns")
    covariate_positions = {finder.one(column) for column in covariates}
    chosen = Names(labels, "items", "columns").select(keywords.items)
    return replace(keywords, items=[labels[k] for k in chosen if k not in covariate_positions])


def _levels_after_recoding(column: Column, new_codes: Mapping[Code, Code]) -> Codes | None:
    """Return the levels of a recoded column of whole numbers, or None for any other column.

    They run from its lowest code to its highest, but skip a code that was merged away, so that
    this leaves no empty category.
    """
    used = column.used
    if column.order or len(used) < 2 or not all(type(code) is int for code in used):
        return None
    if max(used) - min(used) >= MAX_CATEGORIES:
        return None
    whole_range = range(min(used), max(used) + 1)
    return tuple(code for code in whole_range if code in used or code not in new_codes)


@dataclass(frozen=True, eq=False)
class _Block:
    """Columns that become one item: a testlet, a dependent set, or a recoded or split column."""

    name: Hashable
    # Of its columns, among all the item columns.
    positions: list[int]
    # For each of its columns, the covariate that it is split by, or None.
    covariates: list[Hashable]
    # The dependent pairs, as indices into `positions`.
    pairs: list[tuple[int, int]]
    is_testlet: bool

    def origins(
        self,
        names: Sequence[Hashable],
        recodings: Mapping[int, dict[Code, Code]],
        columns: Responses,
        frame: pd.DataFrame,
        is_anchor: bool,
    ) -> Iterator[Origin]:
        """Yield the item's origin; if it is split, one for each combination of the classes."""
        responses = columns.take([columns.names.index(names[k]) for k in self.positions])
        labels = frame.columns.tolist()
        finder = Names(labels, "split", "columns")
        covariates = [
            None if column is None else labels[finder.one(column)] for column in self.covariates
        ]
        parts = []
        for k, coding, column in zip(self.positions, responses.codings, covariates, strict=True):
            recode = tuple(recodings.get(k, {}).items())
            parts.append(Part(names[k], coding.codes, coding.reverse, recode, column))
        self._refuse_unusable(responses)
        counts = _testlet_counts(responses) if self.is_testlet else ()
        classes = [
            _classes_of(frame, column, responses.freq, is_anchor)
            for column in dict.fromkeys(covariates)
            if column is not None
        ]
        for where in product(*classes):
            yield Origin(self.name, tuple(parts), where, tuple(self.pairs), counts)

    def _refuse_unusable(self, responses: Responses) -> None:
        """Refuse a column that nobody answered, and a block too large to be one item."""
        max_scores = responses.max_score
        if max_scores.min() < 0:
            unanswered = responses.names[max_scores.argmin()]
            raise InputError(f"Nobody answered {unanswered!r}. Leave it out with items=.")
        n_patterns = math.prod((max_scores + 1).tolist())
        if self.pairs and n_patterns > _MAX_PATTERNS_IN_A_DEPENDENT_SET:
            raise InputError(
                f"dependence connects {listing(responses.names)}, which have {n_patterns:,} "
                f"response patterns; at most {_MAX_PATTERNS_IN_A_DEPENDENT_SET:,} can be fitted. "
                "Sum these items instead, with testlets={'name': [...]}."
            )
        if max_scores.sum() >= MAX_CATEGORIES:
            raise InputError(
                f"{self.name} would have more than {MAX_CATEGORIES} categories. Take fewer items "
                "into it."
            )


def _classes_of(
    frame: pd.DataFrame, column: Hashable, freq: Floats, is_anchor: bool
) -> list[CovariateClass]:
    """Return the classes of a covariate that the data have, with their shares of the people.

    A new split needs two classes to compare. An anchor was split already, so one class will do.
    """
    class_of_row, labels = covariate_codes(frame, column)
    fewest = 1 if is_anchor else 2
    if not fewest <= len(labels) <= _MAX_CLASSES_IN_A_SPLIT:
        raise InputError(
            f"split: {column!r} has {counted(len(labels), 'value')}, and must have {fewest} to "
            f"{_MAX_CLASSES_IN_A_SPLIT}. Cut it into classes, or use another column."
        )
    people = np.bincount(class_of_row + 1, freq)[1:]
    return [
        CovariateClass(column, label, float(n / people.sum()))
        for label, n in zip(labels, people, strict=True)
    ]


def _testlet_counts(parts: Responses) -> tuple[tuple[tuple[float, ...], ...], ...]:
    """Compute `Origin.counts`, from the people who answered every part of a testlet."""
    x = parts.categories.clip(0)
    people = parts.freq * (parts.categories.min(axis=0) >= 0)
    tables = []
    # The last part needs no table, since it takes whatever is left of the sum.
    for j in range(len(x) - 1):
        table = np.zeros((parts.max_score[j:].sum() + 1, parts.max_score[j] + 1))
        np.add.at(table, (x[j:].sum(axis=0), x[j]), people)
        tables.append(tuple(map(tuple, table.tolist())))
    return tuple(tables)
