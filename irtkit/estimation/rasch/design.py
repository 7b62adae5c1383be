"""The Rasch models as linear constraints on the thresholds, shared by CML and JML."""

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
    """Which thresholds are tied. Vectors run over each item's categories above zero."""

    model: str
    max_score: Ints
    tie: Ints  # items with the same number have the same parameters
    block: Ints  # in the rating scale model, items with the same number share their steps

    @classmethod
    def untied(cls, max_score: Ints) -> "RaschDesign":
        """The partial credit model."""
        return cls("pcm", max_score, np.arange(len(max_score)), np.arange(len(max_score)))

    def take(self, items: Sequence[int]) -> "RaschDesign":
        """The design of some of the items."""
        keep = list(items)
        return RaschDesign(self.model, self.max_score[keep], self.tie[keep], self.block[keep])

    @property
    def title(self) -> str:
        return TITLES["rasch" if self.max_score.max() == 1 else self.model]

    @cached_property
    def above_zero(self) -> Flags:
        """Picks a vector out of a table [item, category]."""
        category = np.arange(self.max_score.max() + 1)
        return (category > 0) & (category <= self.max_score[:, None])

    @property
    def item(self) -> Ints:
        return np.nonzero(self.above_zero)[0]

    @property
    def category(self) -> Ints:
        return np.nonzero(self.above_zero)[1]

    @cached_property
    def _coefficients(self) -> dict[tuple[str, int, int], list[int]]:
        """The thresholds that each coefficient adds to."""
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
        """Thresholds = threshold_basis @ coefficients."""
        basis = np.zeros((self.max_score.sum(), len(self._coefficients)))
        for k, rows in enumerate(self._coefficients.values()):
            basis[rows, k] = 1
        return basis

    def coefficient_names(self, names: Sequence[Hashable]) -> list[str]:
        """Each coefficient, named after the first item that has it."""
        item = self.item
        return [
            f"{names[item[rows[0]]]} {kind}{h or ''}"
            for (kind, _, h), rows in self._coefficients.items()
        ]

    def intercepts(self, thresholds: Floats) -> Floats:
        """η_h = −(threshold_1 + ... + threshold_h), for a vector or for each column."""
        sums, category = thresholds.astype(float), self.category
        for h in range(2, self.max_score.max() + 1):
            sums[category == h] += sums[np.flatnonzero(category == h) - 1]
        return -sums

    def centred_basis(self, weights: Floats) -> Floats:
        """Intercepts = centred_basis @ x, where the thresholds' weighted mean is zero."""
        free = self.threshold_basis[:, 1:]
        return self.intercepts(free - np.average(free, axis=0, weights=weights))

    def start(self, counts: Floats) -> Floats:
        """A first x, from the log odds of adjacent categories."""
        log_odds = -np.diff(np.log(counts + 0.5), prepend=0)[self.above_zero]
        log_odds -= log_odds[0]
        free = self.threshold_basis[:, 1:]
        return np.linalg.solve(free.T @ free, log_odds @ free)

    def table(self, intercepts: Floats) -> Floats:
        """The kernels' eta."""
        eta = np.full(self.above_zero.shape, -np.inf)
        eta[:, 0], eta[self.above_zero] = 0, intercepts
        return eta

    def bank(self, responses: Responses, intercepts: Floats) -> Bank:
        """The fitted items."""
        parts = zip(responses.names, responses.codings, self._by_item(intercepts), strict=True)
        items = []
        for name, coding, eta in parts:
            model, label = self.model if len(eta) > 1 else "rasch", responses.labels.get(name, "")
            items.append(Item(name, model, coding, (1.0,), tuple(eta.tolist()), label=label))
        return Bank(tuple(items))

    def own_parameters(self) -> list[int]:
        """How many parameters each item shares with no other."""
        tied = np.bincount(self.tie)[self.tie] > 1
        shared_steps = (np.bincount(self.block)[self.block] > 1) & (self.model == "rsm")
        return np.where(tied, 0, np.where(shared_steps, 1, self.max_score)).tolist()

    def notes(self, names: Sequence[Hashable]) -> list[str]:
        """What the items share, for the summary."""
        ties = [items for items in _members(self.tie, names) if len(items) > 1]
        notes = [f"Equal parameters: {listing(items)}." for items in ties]
        if self.model == "rsm" and len(blocks := _members(self.block, names)) > 1:
            notes += [f"One rating scale: {listing(items)}." for items in blocks]
        return notes

    def _by_item(self, rows: Floats) -> list[Floats]:
        return np.split(rows, self.max_score.cumsum()[:-1])


def _members(labels: Ints, names: Sequence[Hashable]) -> list[list[Hashable]]:
    members: dict[int, list[Hashable]] = {}
    for label, name in zip(labels.tolist(), names, strict=True):
        members.setdefault(label, []).append(name)
    return list(members.values())
