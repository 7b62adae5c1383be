"""The Rasch models as linear constraints on the thresholds, for conditional and joint ML.

Item i has the categories h = 0, ..., m_i, with

    log P(h) / P(0) = h θ + η_ih,    threshold_ih = −(η_ih − η_i,h−1),    η_i0 = 0.

The η are called intercepts. The partial credit model (Masters 1982) leaves every threshold free.
The rating scale model (Andrich 1978) makes it the sum of an item's location and a step that the
items share. The free parameters that remain under these constraints are called coefficients.

A vector of thresholds or intercepts runs over the items, and within each over h = 1, ..., m_i.
A table has the axes [item, category], includes category 0, and is as wide as the widest item.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.bank import Bank, Item
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import listing

TITLES = {"rasch": "Rasch model", "pcm": "Partial credit model", "rsm": "Rating scale model"}


@dataclass(frozen=True, eq=False)
class RaschDesign:
    """The constraints on a Rasch model's thresholds. The three arrays are by item."""

    model: str
    max_score: Ints
    tie: Ints  # items with the same number have the same parameters
    block: Ints  # in the rating scale model, items with the same number share their steps

    @classmethod
    def untied(cls, max_score: Ints) -> "RaschDesign":
        """Return the design of the partial credit model, in which no parameter is shared."""
        return cls("pcm", max_score, np.arange(len(max_score)), np.arange(len(max_score)))

    def take(self, items: Sequence[int]) -> "RaschDesign":
        """Return the design of some of the items."""
        keep = list(items)
        return RaschDesign(self.model, self.max_score[keep], self.tie[keep], self.block[keep])

    @property
    def title(self) -> str:
        return TITLES["rasch" if self.max_score.max() == 1 else self.model]

    @cached_property
    def above_zero(self) -> Flags:
        """The mask [item, category] that picks a vector's elements out of a table."""
        category = np.arange(self.max_score.max() + 1)
        return (category > 0) & (category <= self.max_score[:, None])

    @property
    def item(self) -> Ints:
        """The item of each element of a vector."""
        return np.nonzero(self.above_zero)[0]

    @property
    def category(self) -> Ints:
        """The category of each element of a vector."""
        return np.nonzero(self.above_zero)[1]

    @cached_property
    def _coefficients(self) -> dict[tuple[str, int, int], list[int]]:
        """For each coefficient, the positions of the thresholds that it adds to.

        A key is the coefficient's kind, its number in `tie` or `block`, and its category.
        """
        columns: dict[tuple[str, int, int], list[int]] = {}
        for row, (i, h) in enumerate(zip(self.item, self.category, strict=True)):
            if self.model != "rsm":
                columns.setdefault(("threshold", self.tie[i], h), []).append(row)
                continue
            columns.setdefault(("location", self.tie[i], 0), []).append(row)
            if h > 1:
                columns.setdefault(("step", self.block[i], h), []).append(row)
        return columns

    @cached_property
    def threshold_basis(self) -> Floats:
        """The matrix of zeros and ones for which thresholds = threshold_basis @ coefficients."""
        basis = np.zeros((self.max_score.sum(), len(self._coefficients)))
        for k, rows in enumerate(self._coefficients.values()):
            basis[rows, k] = 1
        return basis

    def coefficient_names(self, names: Sequence[Hashable]) -> list[str]:
        """Return a name for each coefficient, after the first item that has it."""
        item = self.item
        return [
            f"{names[item[rows[0]]]} {kind}{h or ''}"
            for (kind, _, h), rows in self._coefficients.items()
        ]

    def intercepts(self, thresholds: Floats) -> Floats:
        """Return η_h = −(threshold_1 + ... + threshold_h), for a vector or for each column."""
        sums = thresholds.astype(float)
        category = self.category
        for h in range(2, self.max_score.max() + 1):
            sums[category == h] += sums[np.flatnonzero(category == h) - 1]
        return -sums

    def centred_basis(self, weights: Floats) -> Floats:
        """Return a basis of the allowed intercepts whose thresholds have a weighted mean of zero.

        The intercepts are basis @ x. The likelihood leaves the origin of the scale open, so x holds
        all coefficients but the first.
        """
        columns = self.threshold_basis[:, 1:]
        return self.intercepts(columns - np.average(columns, axis=0, weights=weights))

    def start(self, counts: Floats) -> Floats:
        """Return start values for the x of `centred_basis`, from the people by [item, category].

        They are the least-squares fit to the log odds of adjacent categories, less the first.
        """
        log_odds = -np.diff(np.log(counts + 0.5), prepend=0)[self.above_zero]
        log_odds -= log_odds[0]
        columns = self.threshold_basis[:, 1:]
        return np.linalg.solve(columns.T @ columns, log_odds @ columns)

    def eta_table(self, intercepts: Floats) -> Floats:
        """Return the intercepts as the kernels' table, with -inf beyond an item's categories."""
        eta = np.full(self.above_zero.shape, -np.inf)
        eta[:, 0] = 0
        eta[self.above_zero] = intercepts
        return eta

    def bank(self, responses: Responses, intercepts: Floats) -> Bank:
        """Return the items with these intercepts and a slope of 1."""
        parts = zip(responses.names, responses.codings, self._by_item(intercepts), strict=True)
        items = []
        for name, coding, eta in parts:
            model = self.model if len(eta) > 1 else "rasch"
            label = responses.labels.get(name, "")
            items.append(Item(name, model, coding, (1.0,), tuple(eta.tolist()), label=label))
        return Bank(tuple(items))

    @property
    def category_sharing(self) -> Ints:
        """Labels by item. One response in a category places it for all items with that label."""
        return self.block if self.model == "rsm" else self.tie

    def n_unshared_parameters(self) -> list[int]:
        """Return the number of parameters that each item shares with no other."""
        tied = np.bincount(self.tie)[self.tie] > 1
        shared_steps = (np.bincount(self.block)[self.block] > 1) & (self.model == "rsm")
        if_not_tied = np.where(shared_steps, 1, self.max_score)
        return np.where(tied, 0, if_not_tied).tolist()

    def notes(self, names: Sequence[Hashable]) -> list[str]:
        """Return the summary's notes on which items share parameters."""
        ties = [items for items in _members(self.tie, names) if len(items) > 1]
        notes = [f"Equal parameters: {listing(items)}." for items in ties]
        if self.model == "rsm":
            blocks = _members(self.block, names)
            if len(blocks) > 1:
                notes += [f"One rating scale: {listing(items)}." for items in blocks]
        return notes

    def _by_item(self, vector: Floats) -> list[Floats]:
        return np.split(vector, self.max_score.cumsum()[:-1])


def pooled_counts(counts: Floats, labels: Ints) -> Floats:
    """Replace each row of counts[item, category] by the sum over the items with its label."""
    sums = np.zeros((labels.max() + 1, counts.shape[1]))
    np.add.at(sums, labels, counts)
    return sums[labels]


def _members(labels: Ints, names: Sequence[Hashable]) -> list[list[Hashable]]:
    """Group the names by their labels."""
    members: dict[int, list[Hashable]] = {}
    for label, name in zip(labels.tolist(), names, strict=True):
        members.setdefault(label, []).append(name)
    return list(members.values())
