"""Merging the categories that a group lacks, so that an item can have parameters for each group."""

from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from irtkit.estimation.marginal.estimator import without_empty_categories
from irtkit.estimation.marginal.solution import Solution
from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import RATING_SCALE
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import Coding
from irtkit.support.arrays import Flags, Ints
from irtkit.support.errors import listing


@dataclass(frozen=True, eq=False)
class Merges:
    """By name, the items of which a group that answered them lacks a category."""

    # Each old category's new one. None if nothing would be left, as when a group gave one answer.
    into: Mapping[Hashable, Ints | None]

    @classmethod
    def of(cls, responses: Responses, bank: Bank) -> "Merges":
        used = np.array([own.category_counts(own.freq) > 0 for _, own in responses.by_group()])
        into: dict[Hashable, Ints | None] = {}
        for i, item in enumerate(bank.items):
            own = used[used[:, i].any(axis=1), i, : item.max_score + 1]
            if own.all():
                continue
            if (blocks := _blocks(own)).max() == 0:
                into[item.name] = None
            elif item.model not in RATING_SCALE:  # whose steps are shared anyway
                into[item.name] = blocks
        return cls(into)

    def among(self, names: Container[Hashable]) -> "Merges":
        return Merges({name: own for name, own in self.into.items() if name in names})

    def apart(self, names: Iterable[Hashable]) -> dict[Hashable, bool]:
        """As `Apart`. One answer tells nothing of a slope."""
        return {name: self.into.get(name, ()) is not None for name in names}

    def applied(self, responses: Responses) -> Responses:
        categories, codings = responses.categories.copy(), list(responses.codings)
        for i, name in enumerate(responses.names):
            if (blocks := self.into.get(name)) is not None:
                categories[i] = np.append(blocks, -1)[categories[i]]
                codings[i] = Coding(tuple(range(blocks.max() + 1)))
        return replace(responses, categories=categories, codings=tuple(codings))

    def to_fit(self, responses: Responses) -> Responses:
        """As `applied`, and so that all estimates are finite."""
        merged = self.applied(responses)
        return (
            without_empty_categories(merged)
            if any(b is None for b in self.into.values())
            else merged
        )

    def near(self, solution: Solution) -> Solution:
        """As a start for the merged items. They keep the intercept at which each run begins."""

        def merged(item: Item) -> Item:
            if (
                (blocks := self.into.get(item.name)) is None
                or item.max_score != len(blocks) - 1
                or item.model == "nominal"
            ):
                return item
            intercepts = np.array(item.intercepts)[np.flatnonzero(np.diff(blocks))]
            return replace(
                item,
                coding=Coding(tuple(range(blocks.max() + 1))),
                intercepts=tuple(intercepts.tolist()),
            )

        groups = tuple(
            replace(g, bank=Bank(tuple(map(merged, g.bank.items)))) for g in solution.model.groups
        )
        return replace(solution, model=replace(solution.model, groups=groups))

    def note(self, name: Hashable, coding: Coding) -> str:
        if name not in self.into:
            return ""
        if (blocks := self.into[name]) is None:
            return "p is rough, and only for uniform DIF: a group hardly varies"
        runs = (
            [c for c, own in zip(coding.codes, blocks, strict=True) if own == k]
            for k in range(blocks.max() + 1)
        )
        merged = listing("+".join(map(str, run)) for run in runs if len(run) > 1)
        return f"merged {merged}, since a group lacks a category"


def _blocks(used: Flags) -> Ints:
    """From [group, category]: runs of categories that every group used. The rest join the last."""
    blocks, n, present = [], 0, np.zeros(len(used), bool)
    for column in used.T:
        blocks.append(n)
        if (present := present | column).all():
            n, present = n + 1, ~present
    return np.minimum(blocks, max(n - 1, 0))
