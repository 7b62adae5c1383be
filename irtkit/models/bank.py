"""Items, as the rest of the package computes with them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from irtkit.models.catalogue import RATING_SCALE, UNIT_SLOPE, family_of
from irtkit.models.family import Family
from irtkit.models.layout import Layout
from irtkit.models.links import expit, logit
from irtkit.models.population import Population
from irtkit.responses.levels import Coding
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, listing, warn


@dataclass(frozen=True)
class Item:
    """One item. Its family says what the parameters mean."""

    name: Hashable
    model: str
    coding: Coding
    slopes: tuple[float, ...] = ()
    intercepts: tuple[float, ...] = ()
    asymptotes: tuple[float, ...] = ()  # as probabilities
    link: str = "logit"
    label: str = ""
    # Of a dependent set: the log weight of each pattern of its parts, or -inf.
    within: tuple[float, ...] = ()

    @property
    def max_score(self) -> int:
        return len(self.coding.codes) - 1

    @property
    def family(self) -> Family:
        return family_of(self.model, self.max_score, self.link)

    @property
    def is_rasch(self) -> bool:
        """Whether the item is a partial credit item with slope 1."""
        adjacent = self.model in (*UNIT_SLOPE, "gpcm", "grsm") or self.max_score == 1
        return adjacent and self.slopes == (1.0,) and self.link == "logit" and not self.asymptotes

    @property
    def n_own_parameters(self) -> int:
        """The parameters that its model estimates for this item alone."""
        slopes = 0 if self.model in (*UNIT_SLOPE, "1pl") else np.count_nonzero(self.slopes)
        return (
            int(slopes)
            + (1 if self.model in RATING_SCALE else self.max_score)
            + len(self.asymptotes)
        )

    def vector(self) -> list[float]:
        """Its part of a `Layout`'s vector."""
        logits = logit(np.array(self.asymptotes)).tolist() if self.asymptotes else []
        return [*self.slopes, *self.intercepts, *logits]

    def with_vector(self, vector: Floats) -> "Item":
        """The item with other parameters."""
        values, last = vector.tolist(), len(vector) - len(self.family.asymptotes)
        first = last - self.max_score
        limits = tuple(expit(vector[last:]).round(15).tolist()) if values[last:] else ()
        parameters = tuple(values[:first]), tuple(values[first:last]), limits
        return Item(
            self.name, self.model, self.coding, *parameters, self.link, self.label, self.within
        )


@dataclass(frozen=True)
class Bank:
    """Items in order, with their tables over points of theta."""

    items: tuple[Item, ...]

    @property
    def names(self) -> list[Hashable]:
        return [item.name for item in self.items]

    @property
    def labels(self) -> dict[Hashable, str]:
        return {item.name: item.label for item in self.items if item.label}

    @property
    def codings(self) -> dict[Hashable, Coding]:
        return {item.name: item.coding for item in self.items}

    @property
    def max_score(self) -> Ints:
        return self.layout.max_score

    @property
    def has_dependence(self) -> bool:
        return any(item.within for item in self.items)

    @property
    def is_rasch(self) -> bool:
        """Whether the sum score is sufficient for theta, as the Rasch kernels assume."""
        return all(item.is_rasch for item in self.items)

    @cached_property
    def layout(self) -> Layout:
        first = self.items[0]
        n_factors = 1 if first.model == "nominal" else len(first.slopes)
        return Layout([item.family for item in self.items], n_factors)

    @cached_property
    def vector(self) -> Floats:
        return np.array([value for item in self.items for value in item.vector()])

    def with_vector(self, vector: Floats) -> "Bank":
        """The items with other parameters."""
        spans = zip(self.items, pairwise(self.layout.bounds.tolist()), strict=True)
        bank = Bank(tuple(item.with_vector(vector[start:stop]) for item, (start, stop) in spans))
        vars(bank)["layout"] = self.layout  # a bootstrap would build it for every replicate
        return bank

    def standardised(self, population: Population) -> Floats:
        """The vector for a standard normal population."""
        return self.layout.rescale(self.vector, np.array(population.means), population.root)

    def take(self, positions: Sequence[int]) -> "Bank":
        """Some of the items, by position."""
        items = tuple(self.items[k] for k in positions)
        return self if items == self.items else Bank(items)

    def select(self, items: ItemSpec) -> "Bank":
        """Some of the items, as a user names them."""
        positions = Names(self.names, "items", "model's items").select(items)
        if not positions:
            raise InputError("items is empty. Name at least one item, or leave it out.")
        return self.take(positions)

    def codes_of(self, items: Ints, categories: Ints) -> pd.Index:
        """The original code of each (item, category)."""
        codes = pd.Index([code for item in self.items for code in item.coding.codes])
        return codes.take((np.cumsum(self.max_score + 1) - self.max_score - 1)[items] + categories)

    def log_probabilities(self, theta: Floats) -> Floats:
        """log P as [item, category, point]; -inf above an item's top category."""
        return self.layout.log_probabilities(self.layout.batches(self.vector, theta))

    def information(self, theta: Floats) -> Floats:
        """Fisher information as [item, point]."""
        return self.layout.information(self.layout.batches(self.vector, theta))

    def thresholds(self) -> Floats:
        """The thresholds as [item, step], NaN where an item has none."""
        table = np.full((len(self.items), self.max_score.max()), np.nan)
        for family, items, slopes, offsets in self.layout.split(self.vector):
            table[items, : family.max_score] = family.thresholds(slopes, offsets)
        return table

    def rasch_eta(self) -> Floats:
        """The category weights [item, category] that the Rasch kernels take."""
        eta = np.full((len(self.items), self.max_score.max() + 1), -np.inf)
        for row, item in zip(eta, self.items, strict=True):
            row[: item.max_score + 1] = (0.0, *item.intercepts)
        return eta


def warn_of_mixed_signs(bank: Bank) -> list[str]:
    """For whatever goes by the sum score. Gives the warning as a note too."""
    if bank.layout.n_factors > 1:
        return []
    steps = bank.layout.step_slopes(bank.vector)
    rises = steps.sum(axis=1)
    falling = [
        item.name
        for item, own in zip(bank.items, rises * np.copysign(1, rises.sum()), strict=True)
        if own < 0
    ]
    if not falling:
        return []
    note = (
        f"The sum score hardly follows theta, since {listing(falling)} run against the other "
        "items. Fit with reverse= for them, or give nominal codes in order with levels=."
    )
    warn(note)
    return [note]
