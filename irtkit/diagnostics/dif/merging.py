"""Merging the categories that some group never used, so that an item can be fitted in each group.

A group's own parameters for an item have no finite estimates if nobody in that group chose one of
the categories. So before an item is freed, neighbouring categories are merged, in the same way for
all groups, until every group has used every merged category.
"""

from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from irtkit.estimation.marginal.estimator import with_empty_categories_padded
from irtkit.estimation.marginal.solution import Solution
from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import RATING_SCALE
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import Coding
from irtkit.support.arrays import Flags, Ints
from irtkit.support.errors import listing


@dataclass(frozen=True, eq=False)
class CategoryMerges:
    """The merges for the items that have a category unused by some group that answered them."""

    # By item name: the new category of each old one. None if only one category would be left, as
    # when everybody in a group gave the same response; such an item is not merged.
    new_categories: Mapping[Hashable, Ints | None]

    @classmethod
    def of(cls, responses: Responses, bank: Bank) -> "CategoryMerges":
        """Find the merges that the items would need if they were free."""
        # [group, item, category]
        used = np.array([part.category_counts(part.freq) > 0 for _, part in responses.by_group()])
        new_categories: dict[Hashable, Ints | None] = {}
        for i, item in enumerate(bank.items):
            has_item = used[:, i].any(axis=1)
            used_by_group = used[has_item, i, : item.max_score + 1]
            if used_by_group.all():
                continue
            new_category = _merge_neighbours(used_by_group)
            if new_category.max() == 0:
                new_categories[item.name] = None
            elif item.model not in RATING_SCALE:  # A rating scale's steps stay shared anyway.
                new_categories[item.name] = new_category
        return cls(new_categories)

    def restricted_to(self, names: Container[Hashable]) -> "CategoryMerges":
        """Return the merges of these items only."""
        return CategoryMerges(
            {name: merge for name, merge in self.new_categories.items() if name in names}
        )

    def apart(self, names: Iterable[Hashable]) -> dict[Hashable, bool]:
        """Return the `FreedItems` that frees these items: by name, whether the slope is freed too.

        It is, unless the item would be left with one category, which tells nothing of a slope.
        """
        cannot_merge = {name for name, merge in self.new_categories.items() if merge is None}
        return {name: name not in cannot_merge for name in names}

    def apply(self, responses: Responses) -> Responses:
        """Return the responses with the categories merged."""
        categories = responses.categories.copy()
        codings = list(responses.codings)
        for i, name in enumerate(responses.names):
            new_category = self.new_categories.get(name)
            if new_category is not None:
                # A missing response, -1, picks the appended last entry and so stays missing.
                categories[i] = np.append(new_category, -1)[categories[i]]
                codings[i] = Coding(tuple(range(new_category.max() + 1)))
        return replace(responses, categories=categories, codings=tuple(codings))

    def for_fitting(self, responses: Responses) -> Responses:
        """Return the merged responses, amended so that all estimates are finite.

        If an item could not be merged, each empty category gets a small fraction of a person.
        """
        merged = self.apply(responses)
        if any(merge is None for merge in self.new_categories.values()):
            return with_empty_categories_padded(merged)
        return merged

    def merged_start(self, solution: Solution) -> Solution:
        """Return the solution with its items merged too, as start values for the merged responses.

        A merged category keeps the intercept of the lowest category in it. Items that are already
        merged, and nominal items, stay as they are.
        """

        def merged(item: Item) -> Item:
            new_category = self.new_categories.get(item.name)
            if (
                new_category is None
                or item.max_score != len(new_category) - 1
                or item.model == "nominal"
            ):
                return item
            intercepts = np.array(item.intercepts)[np.flatnonzero(np.diff(new_category))]
            return replace(
                item,
                coding=Coding(tuple(range(new_category.max() + 1))),
                intercepts=tuple(intercepts.tolist()),
            )

        old_bank = solution.model.groups[0].bank
        groups = tuple(
            replace(group, bank=Bank(tuple(map(merged, group.bank.items))))
            for group in solution.model.groups
        )
        # In the parameter vector, an item's intercepts follow its one slope.
        dropped = []
        for i in np.flatnonzero(groups[0].bank.max_score < old_bank.max_score):
            new_category = self.new_categories[old_bank.items[i].name]
            assert new_category is not None
            first_intercept = old_bank.layout.bounds[i] + 1
            dropped.append(first_intercept + np.flatnonzero(np.diff(new_category) == 0))
        if not dropped:
            return solution
        start = solution.warm_start
        if start:
            start = start.for_fewer_parameters(groups[0].bank.layout, np.concatenate(dropped))
        return replace(solution, model=replace(solution.model, groups=groups), started_from=start)

    def note(self, name: Hashable, coding: Coding) -> str:
        """Return the note for an item's row of the table, which says what codes were merged."""
        if name not in self.new_categories:
            return ""
        new_category = self.new_categories[name]
        if new_category is None:
            return "p is rough, and only for uniform DIF: a group's responses hardly vary"
        runs: list[list[str]] = [[] for _ in range(new_category.max() + 1)]
        for code, k in zip(coding.codes, new_category, strict=True):
            runs[k].append(str(code))
        merged = listing("+".join(run) for run in runs if len(run) > 1)
        return f"merged {merged}, since a group lacks a category"


def _merge_neighbours(used: Flags) -> Ints:
    """Return each category's new number, given which ones were used as [group, category].

    Going upwards, a run of categories is closed as soon as every group has used one of them.
    Categories that are left over at the top join the last run.
    """
    new_category = []
    n_closed = 0
    in_run = np.zeros(len(used), bool)  # the groups that have used the open run
    for used_by in used.T:
        new_category.append(n_closed)
        in_run |= used_by
        if in_run.all():
            n_closed += 1
            in_run[:] = False
    return np.minimum(new_category, max(n_closed - 1, 0))
