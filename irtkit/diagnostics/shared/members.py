"""A log-linear Rasch model, seen in terms of the user's original items.

Inside such a model, a set of locally dependent items is a single item: their sum. An item with DIF
is split into a copy for each class of people. But the tests of fit report on the original items, so
they take the sums apart and put the copies together again. In this file:

- an "item" is an item of the model, which may be a sum or a copy;
- a "member" is an original item;
- a "pattern" of an item is one combination of the categories of its members.

Given an item's category, the probabilities of its patterns do not depend on theta or on the other
items. So whatever the model expects of the items can be shared out among the members.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from irtkit.diagnostics.shared.given_total import probabilities_given_total
from irtkit.fits.source import Source
from irtkit.kernels.sum_scores import count_by_class
from irtkit.models.bank import Bank, Item
from irtkit.models.loglinear import pattern_probabilities_given_sum
from irtkit.quadrature.given_totals import pair_counts
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import Coding
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Categories, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Members:
    """The responses to the members, and the tables that lead from the model's items to them.

    Like a Source, it has `responses`, `items` and `item_notes`, so either can label a test's table.
    """

    source: Source
    responses: Responses  # to the members
    # The rest have an entry for each item of the source.
    positions: list[list[int]]  # where the item's members stand in `responses`
    patterns: list[Ints]  # [member of the item, pattern]: the member's category
    pattern_p: list[Floats]  # [category of the item, pattern]: P(pattern | category)

    @classmethod
    def of(cls, source: Source, always: bool = False) -> "Members | None":
        """Return the members of a model that has dependent items and no population, or else None.

        With `always`, the items need not be dependent.
        """
        wanted = always or source.items.has_dependence
        if not wanted or source.model.groups[0].population:
            return None
        if "members" not in source.memo:
            responses, positions, patterns = member_responses_of(source.responses)
            # An item that is no dependent set has one pattern for each category.
            pattern_p = [
                pattern_probabilities_given_sum(item)
                if item.pattern_log_weights
                else np.eye(item.max_score + 1)
                for item in source.items.items
            ]
            source.memo["members"] = cls(source, responses, positions, patterns, pattern_p)
        return cast(Members, source.memo["members"])

    @property
    def items(self) -> Bank:
        """The members as a Bank, of which only the names, codes and labels have a meaning."""
        labels = self.responses.labels
        items = [
            Item(name, "pcm", coding, (1.0,), label=labels.get(name, ""))
            for name, coding in self.responses.coding_by_name.items()
        ]
        return Bank(tuple(items))

    @property
    def item_notes(self) -> dict[Hashable, str]:
        """An empty note for each member, since none is set aside."""
        return dict.fromkeys(self.responses.names, "")

    @cached_property
    def _indicators(self) -> list[Floats]:
        """For each item, [member, category, pattern]: 1 if the member has that category, or 0."""
        categories = np.arange(self.responses.max_score.max() + 1)[:, None]
        return [(patterns[:, None] == categories).astype(float) for patterns in self.patterns]

    @cached_property
    def _member_given_item(self) -> Floats:
        """P(member's category | item's category) as [member, its category, item, its category].

        It is 0 where the member is no part of the item.
        """
        n_members = len(self.responses.max_score)
        n_member_categories = self.responses.max_score.max() + 1
        n_item_categories = self.source.items.max_score.max() + 1
        table = np.zeros((n_members, n_member_categories, len(self.positions), n_item_categories))
        for i, positions in enumerate(self.positions):
            pattern_p = self.pattern_p[i]
            table[positions, :, i, : len(pattern_p)] = self._indicators[i] @ pattern_p.T
        return table

    def by_total(self) -> tuple[Floats, Floats, Ints, Ints]:
        """Return the members' counts and probabilities in each score group, and the groups' totals.

        A score group is the people who answered the same items with the same total. The results are
        the people and P(category | total), both as [member, category, score group]; each group's
        total on the members; and the highest total that its members allow.
        """
        groups = score_groups(self.source.responses)
        p = np.tensordot(
            self._member_given_item, probabilities_given_total(self.source.items, groups)
        )
        categories = np.ascontiguousarray(self.responses.categories)
        counts = count_by_class(
            categories, self.responses.freq, groups.of_row, p.shape[1], p.shape[2]
        )
        # An item's category 0 stands for a sum above 0 if the item lacks the lowest sums.
        lowest_sums = [
            (pattern_p[0] @ patterns.sum(axis=0)).round()
            for pattern_p, patterns in zip(self.pattern_p, self.patterns, strict=True)
        ]
        totals = groups.score + (groups.booklets @ lowest_sums).astype(np.int64)[groups.booklet]
        answered = p.sum(axis=1) > 0.5  # the sum is 1 for an answered member, and otherwise 0
        return counts, p, totals, self.responses.max_score @ answered

    def pair_counts(self) -> Floats:
        """Return the expected two-way table of each pair of members, given the people's totals.

        The result is [member, other member, category, other's category].
        """
        bank, responses = self.source.items, self.source.responses
        # Members of different items: share out the table of the items k and l, whose categories are
        # b and c, among the members m and n, whose categories are a and d.
        different_items = (1 - np.eye(len(bank.items)))[:, :, None, None]
        table = np.einsum(
            "makb,klbc,ndlc->mnad",
            self._member_given_item,
            pair_counts(bank, responses) * different_items,
            self._member_given_item,
            optimize=True,
        )
        # Members of the same item: add up the expected counts of the item's patterns c.
        groups = score_groups(responses)
        category_counts = (
            probabilities_given_total(bank, groups) @ groups.people
        )  # [item, category]
        for i, positions in enumerate(self.positions):
            indicators, pattern_p = self._indicators[i], self.pattern_p[i]
            pattern_counts = category_counts[i, : len(pattern_p)] @ pattern_p
            table[np.ix_(positions, positions)] += np.einsum(
                "mac,c,nbc->mnab", indicators, pattern_counts, indicators, optimize=True
            )
        return table

    def interacting_pairs(self) -> Flags:
        """Return whether the model has an interaction for each pair, as [member, member]."""
        n_members = len(self.responses.names)
        has_interaction = np.zeros((n_members, n_members), bool)
        for coding, positions in zip(self.source.responses.codings, self.positions, strict=True):
            if not coding.origin:
                continue
            for first, second in coding.origin.pairs:
                has_interaction[positions[first], positions[second]] = True
                has_interaction[positions[second], positions[first]] = True
        return has_interaction

    def expected_scores(self, theta: Floats) -> Floats:
        """Return the expected scores at each row's theta, as [row, member]; 0 if not answered."""
        distinct_theta, value_of_row = np.unique(theta, return_inverse=True)
        p = np.exp(self.source.items.log_probabilities(distinct_theta))
        categories = np.arange(self._member_given_item.shape[1])
        # Each member's expected score according to each item, as [item, member, theta].
        means = np.einsum("k,mkib,ibt->imt", categories, self._member_given_item, p, optimize=True)
        # A row has answered at most one of the items that contain a member.
        by_item = [
            (x >= 0)[:, None] * item_means.T[value_of_row]
            for x, item_means in zip(self.source.responses.categories, means, strict=True)
        ]
        return np.sum(by_item, axis=0)


def member_responses_of(responses: Responses) -> tuple[Responses, list[list[int]], list[Ints]]:
    """Return the responses to the members, with the `positions` and `patterns` of `Members`.

    A testlet, which is a sum whose patterns are not recorded in the responses, stays one item.
    """
    if not any(coding.origin for coding in responses.codings):
        return (
            responses,
            [[i] for i in range(len(responses.names))],
            [np.arange(max_score + 1)[None] for max_score in responses.max_score],
        )
    codings: dict[Hashable, Coding] = {}
    categories: dict[Hashable, Categories] = {}
    positions, patterns = [], []
    for (name, coding), x in zip(
        responses.coding_by_name.items(), responses.categories, strict=True
    ):
        members, item_patterns = _members_of_item(name, coding, name in responses.cells)
        codings |= members
        pattern_of_row = responses.cells.get(name, x)
        for member, category_of_pattern in zip(members, item_patterns, strict=True):
            # Rows that lack this item keep what an earlier copy of a split item gave them.
            so_far = categories.get(member, -1)
            combined = np.where(pattern_of_row < 0, so_far, category_of_pattern[pattern_of_row])
            categories[member] = combined.astype(np.int8)
        member_names = list(codings)
        positions.append([member_names.index(member) for member in members])
        patterns.append(item_patterns)
    member_responses = replace(
        responses,
        categories=np.array([categories[name] for name in codings]),
        names=tuple(codings),
        codings=tuple(codings.values()),
        cells={},
    )
    return member_responses, positions, patterns


def _members_of_item(
    name: Hashable, coding: Coding, is_dependent_set: bool
) -> tuple[dict[Hashable, Coding], Ints]:
    """Return the codings of an item's members by name, and their categories [member, pattern]."""
    origin = coding.origin
    if not origin:
        return {name: coding}, np.arange(len(coding.codes))[None]
    if is_dependent_set:
        members = {part.name: Coding(part.codes, part.reverse) for part in origin.parts}
        return members, origin.patterns
    # A recoded item, a testlet or a copy of a split item is one member, under its copies' name.
    return {origin.name: Coding(origin.all_codes)}, origin.sums(coding.codes)[None]
