"""An item with its parameters, and a bank: the ordered list of a model's items.

Both are immutable. Parameters are held in slope-intercept form (see `family`), and thresholds are
derived from them. For computing, a bank joins all its parameters into one vector (see `layout`).
"""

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
    """One item: its model, its response codes and its parameters.

    `model` is a name from `catalogue`, and the model's family says what the parameters mean. There
    is a slope for each factor, or in a nominal item for each category above the lowest; and an
    intercept for each category above the lowest.
    """

    name: Hashable
    model: str
    coding: Coding
    slopes: tuple[float, ...] = ()
    intercepts: tuple[float, ...] = ()
    asymptotes: tuple[float, ...] = ()  # guessing and then any ceiling, as probabilities
    link: str = "logit"
    label: str = ""
    # If the item is the sum of a set of dependent items (see `loglinear`): the log weight of each
    # of their response patterns, or -inf for a pattern with no weight.
    pattern_log_weights: tuple[float, ...] = ()

    @property
    def max_score(self) -> int:
        return len(self.coding.codes) - 1

    @property
    def unsplit_name(self) -> Hashable:
        """Its name, or for a copy of a split item the name that all the copies have in common."""
        return self.coding.origin.name if self.coding.origin else self.name

    @property
    def family(self) -> Family:
        return family_of(self.model, self.max_score, self.link)

    @property
    def is_rasch(self) -> bool:
        """Whether the item is a partial credit item with slope 1."""
        has_adjacent_logits = self.model in (*UNIT_SLOPE, "gpcm", "grsm") or self.max_score == 1
        return (
            has_adjacent_logits
            and self.slopes == (1.0,)
            and self.link == "logit"
            and not self.asymptotes
        )

    @property
    def n_unshared_parameters(self) -> int:
        """The number of parameters that its model estimates for this item alone.

        Fixed, common and zero slopes do not count. In a rating scale only the location does, of the
        thresholds.
        """
        n_slopes = 0 if self.model in (*UNIT_SLOPE, "1pl") else int(np.count_nonzero(self.slopes))
        n_intercepts = 1 if self.model in RATING_SCALE else self.max_score
        return n_slopes + n_intercepts + len(self.asymptotes)

    def vector(self) -> list[float]:
        """Return its part of the parameter vector: slopes, intercepts and asymptotes' logits."""
        logits = logit(np.array(self.asymptotes)).tolist() if self.asymptotes else []
        return [*self.slopes, *self.intercepts, *logits]

    def with_vector(self, vector: Floats) -> "Item":
        """Return a copy with these parameters, which are in the order of `Item.vector`."""
        values = vector.tolist()
        first_asymptote = len(vector) - len(self.family.asymptotes)
        first_intercept = first_asymptote - self.max_score
        slopes = tuple(values[:first_intercept])
        intercepts = tuple(values[first_intercept:first_asymptote])
        asymptotes: tuple[float, ...] = ()
        if first_asymptote < len(values):
            asymptotes = tuple(expit(vector[first_asymptote:]).round(15).tolist())
        return Item(
            self.name,
            self.model,
            self.coding,
            slopes,
            intercepts,
            asymptotes,
            self.link,
            self.label,
            self.pattern_log_weights,
        )


@dataclass(frozen=True)
class Bank:
    """An ordered list of items, with methods that evaluate all of them at points of theta."""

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
        """Each item's highest category."""
        return self.layout.max_score

    @property
    def has_dependence(self) -> bool:
        """Whether any item is the sum of a set of dependent items, as in a log-linear model."""
        return any(item.pattern_log_weights for item in self.items)

    @property
    def is_rasch(self) -> bool:
        """Whether the sum score is sufficient for theta, as the Rasch kernels assume."""
        return all(item.is_rasch for item in self.items)

    @cached_property
    def layout(self) -> Layout:
        """Where each item's parameters stand in `vector`."""
        first = self.items[0]
        n_factors = 1 if first.model == "nominal" else len(first.slopes)
        return Layout([item.family for item in self.items], n_factors)

    @cached_property
    def vector(self) -> Floats:
        """All the parameters, item after item."""
        return np.array([value for item in self.items for value in item.vector()])

    def with_vector(self, vector: Floats) -> "Bank":
        """Return a copy with the parameters in `vector`."""
        spans = zip(self.items, pairwise(self.layout.bounds.tolist()), strict=True)
        bank = Bank(tuple(item.with_vector(vector[start:stop]) for item, (start, stop) in spans))
        # Fill the copy's cached property, which a bootstrap would build for every replicate.
        vars(bank)["layout"] = self.layout
        return bank

    def standardised(self, population: Population) -> Floats:
        """Return the parameter vector on the scale where `population` is standardised.

        On that scale the factors have mean 0 and variance 1, and are uncorrelated.
        """
        return self.layout.rescale(self.vector, np.array(population.means), population.root)

    def take(self, positions: Sequence[int]) -> "Bank":
        """Return a bank of the items at these positions."""
        items = tuple(self.items[k] for k in positions)
        return self if items == self.items else Bank(items)

    def select(self, items: ItemSpec) -> "Bank":
        """Return a bank of the items that a user's `items` argument names."""
        positions = Names(self.names, "items", "model's items").select(items)
        if not positions:
            raise InputError("items is empty. Name at least one item, or leave it out.")
        return self.take(positions)

    def codes_of(self, items: Ints, categories: Ints) -> pd.Index:
        """Return the user's response code for each pair of an item's position and a category."""
        codes = pd.Index([code for item in self.items for code in item.coding.codes])
        first_code = np.cumsum(self.max_score + 1) - self.max_score - 1
        return codes.take(first_code[items] + categories)

    def log_probabilities(self, theta: Floats) -> Floats:
        """Return log P as [item, category, point]; -inf above an item's highest category."""
        return self.layout.log_probabilities(self.layout.batches(self.vector, theta))

    def information(self, theta: Floats) -> Floats:
        """Return the Fisher information as [item, point]."""
        return self.layout.information(self.layout.batches(self.vector, theta))

    def thresholds(self) -> Floats:
        """Return the thresholds as [item, threshold], NaN where an item has none."""
        table = np.full((len(self.items), self.max_score.max()), np.nan)
        for family, items, slopes, offsets in self.layout.split(self.vector):
            table[items, : family.max_score] = family.thresholds(slopes, offsets)
        return table

    def rasch_eta(self) -> Floats:
        """Return η as [item, category], where log(P(h) / P(0)) = h θ + η_h in a Rasch item.

        This is the form that the Rasch kernels take. It is -inf above an item's highest category.
        """
        eta = np.full((len(self.items), self.max_score.max() + 1), -np.inf)
        for row, item in zip(eta, self.items, strict=True):
            row[: item.max_score + 1] = (0.0, *item.intercepts)
        return eta


def warn_of_mixed_signs(bank: Bank) -> list[str]:
    """Warn of items whose slopes have the opposite sign to the rest, and return any warning.

    Methods that rest on the sum score call this, because such items make that score a poor guide to
    theta. The list holds the warning as a note, or is empty.
    """
    if bank.layout.n_factors > 1:
        return []
    item_slopes = bank.layout.step_slopes(bank.vector).sum(axis=1)
    # Turn the scale so that the slopes add up to a positive number.
    item_slopes = item_slopes * np.copysign(1, item_slopes.sum())
    falling = [item.name for item, slope in zip(bank.items, item_slopes, strict=True) if slope < 0]
    if not falling:
        return []
    note = (
        f"The sum score is a poor guide to theta, since the slopes of {listing(falling)} have the "
        "opposite sign to those of the other items. Fit with reverse= for them, or give nominal "
        "codes in order with levels=."
    )
    warn(note)
    return [note]
