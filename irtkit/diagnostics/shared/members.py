"""A log-linear model's tests go by the user's items, and not by the sums of dependent sets."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from irtkit.diagnostics.shared.given_total import given_totals
from irtkit.fits.source import Source
from irtkit.kernels.sum_scores import count_by_level
from irtkit.models.bank import Bank, Item
from irtkit.models.loglinear import given_sum
from irtkit.quadrature.given_totals import pair_counts
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import Coding
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Categories, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Members:
    """Each dependent set is taken apart, and a split item's copies are put together."""

    source: Source
    responses: Responses
    # By item of the source: its members' places, and P(their categories, cell | its category).
    places: list[list[int]]
    patterns: list[Ints]  # [member, cell]
    shares: list[Floats]  # [category, cell]

    @classmethod
    def of(cls, source: Source, always: bool = False) -> "Members | None":
        """None unless there is dependence, and no population."""
        if not (always or source.items.has_dependence) or source.model.groups[0].population:
            return None
        if "members" not in source.memo:
            responses, places, patterns = taken_apart(source.responses)
            shares = [
                given_sum(i) if i.within else np.eye(i.max_score + 1) for i in source.items.items
            ]
            source.memo["members"] = cls(source, responses, places, patterns, shares)
        return cast(Members, source.memo["members"])

    @property
    def items(self) -> Bank:
        """For their names and codes only."""
        own = self.responses
        return Bank(
            tuple(
                Item(name, "pcm", coding, (1.0,), label=own.labels.get(name, ""))
                for name, coding in own.coding_by_name.items()
            )
        )

    @property
    def item_notes(self) -> dict[Hashable, str]:
        return dict.fromkeys(self.responses.names, "")

    @cached_property
    def _chosen(self) -> list[Floats]:
        """By item of the source: [its member, that one's category, cell]."""
        return [
            (own[:, None] == np.arange(self.responses.max_score.max() + 1)[:, None]).astype(float)
            for own in self.patterns
        ]

    @cached_property
    def spread(self) -> Floats:
        """P[member, its category, item, its category]."""
        max_score = self.responses.max_score
        table = np.zeros(
            (
                len(max_score),
                max_score.max() + 1,
                len(self.places),
                self.source.items.max_score.max() + 1,
            )
        )
        for i, (places, chosen, shares) in enumerate(
            zip(self.places, self._chosen, self.shares, strict=True)
        ):
            table[places, :, i, : len(shares)] = chosen @ shares.T
        return table

    def by_total(self) -> tuple[Floats, Floats, Ints, Ints]:
        """The people and the probabilities, as [member, category, score group]; and each group's
        total and highest total."""
        groups, own = score_groups(self.source.responses), self.responses
        p = np.tensordot(self.spread, given_totals(self.source.items, groups))
        counts = count_by_level(
            np.ascontiguousarray(own.categories), own.freq, groups.of_row, p.shape[1], p.shape[2]
        )
        lowest = [
            (shares[0] @ patterns.sum(axis=0)).round()
            for shares, patterns in zip(self.shares, self.patterns, strict=True)
        ]
        totals = groups.score + (groups.booklets @ lowest).astype(np.int64)[groups.booklet]
        return counts, p, totals, own.max_score @ (p.sum(axis=1) > 0.5)

    def pair_counts(self) -> Floats:
        """As `given_totals.pair_counts`."""
        bank, responses = self.source.items, self.source.responses
        table = np.einsum(
            "makb,klbc,ndlc->mnad",
            self.spread,
            pair_counts(bank, responses) * (1 - np.eye(len(bank.items)))[:, :, None, None],
            self.spread,
            optimize=True,
        )
        groups = score_groups(responses)
        people = given_totals(bank, groups) @ groups.people
        for places, chosen, shares, n in zip(
            self.places, self._chosen, self.shares, people, strict=True
        ):
            table[np.ix_(places, places)] += np.einsum(
                "mac,c,nbc->mnab", chosen, n[: len(shares)] @ shares, chosen, optimize=True
            )
        return table

    def modelled(self) -> Flags:
        """[member, member]: the pairs that have an interaction."""
        paired = np.zeros((len(self.responses.names),) * 2, bool)
        for coding, places in zip(self.source.responses.codings, self.places, strict=True):
            for a, b in coding.origin.pairs if coding.origin else ():
                paired[places[a], places[b]] = paired[places[b], places[a]] = True
        return paired

    def expected_scores(self, theta: Floats) -> Floats:
        """[row, member], from each row's theta."""
        distinct, of_row = np.unique(theta, return_inverse=True)
        p = np.exp(self.source.items.log_probabilities(distinct))
        means = np.einsum(
            "k,mkib,ibt->imt", np.arange(self.spread.shape[1]), self.spread, p, optimize=True
        )
        return np.sum(
            [
                (x >= 0)[:, None] * own.T[of_row]
                for x, own in zip(self.source.responses.categories, means, strict=True)
            ],
            axis=0,
        )


def taken_apart(responses: Responses) -> tuple[Responses, list[list[int]], list[Ints]]:
    """The responses to the members; and by item, its members' places and categories [member, cell].
    A testlet stays whole."""
    if not any(coding.origin for coding in responses.codings):
        return (
            responses,
            [[i] for i in range(len(responses.names))],
            [np.arange(max_score + 1)[None] for max_score in responses.max_score],
        )
    codings: dict[Hashable, Coding] = {}
    rows: dict[Hashable, Categories] = {}
    places, patterns = [], []
    for (name, coding), x in zip(
        responses.coding_by_name.items(), responses.categories, strict=True
    ):
        origin, cell = coding.origin, responses.cells.get(name, x)
        own, table = {name: coding}, np.arange(len(coding.codes))[None]
        if origin and name in responses.cells:
            own, table = (
                {part.name: Coding(part.codes, part.reverse) for part in origin.parts},
                origin.patterns,
            )
        elif origin:
            own, table = {origin.name: Coding(origin.all_codes)}, origin.sums(coding.codes)[None]
        codings |= own
        for member, categories in zip(own, table, strict=True):
            rows[member] = np.where(cell < 0, rows.get(member, -1), categories[cell]).astype(
                np.int8
            )
        places.append([*map(list(codings).index, own)])
        patterns.append(table)
    return (
        replace(
            responses,
            categories=np.array([rows[name] for name in codings]),
            names=tuple(codings),
            codings=tuple(codings.values()),
            cells={},
        ),
        places,
        patterns,
    )
