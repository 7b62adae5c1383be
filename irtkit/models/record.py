"""What a Model consists of: for each group of people, the items and the population.

Every group lists the same items in the same order. Their parameters may differ between the groups,
as after `fit_mml(free=...)`. A model without groups has one group, whose label is None.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.facets import Facets
from irtkit.models.item_design import ItemDesign
from irtkit.models.link_errors import LinkErrors
from irtkit.models.population import Population
from irtkit.responses.derive import parts_of
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import InputError, listing

# One factor with free slopes is not identified by fewer items.
_FEWEST_ITEMS_OF_A_SUBSCALE = 3


@dataclass(frozen=True)
class Group:
    """The items and the population of one group of people. Without groups its label is None."""

    label: Hashable
    bank: Bank
    population: Population | None
    # Items that this group never answered. Their parameters are copied from a group on another
    # scale, so nothing may be computed from them.
    placeholders: tuple[Hashable, ...] = ()

    @property
    def known(self) -> Floats:
        """For each item, NaN if it is a placeholder and otherwise 1: a multiplier for tables."""
        return np.array([np.nan if name in self.placeholders else 1 for name in self.bank.names])

    def without_placeholders(self, bank: Bank) -> Bank:
        """Return those items of `bank` that have parameters on this group's scale."""
        return bank.take([i for i, name in enumerate(bank.names) if name not in self.placeholders])


@dataclass(frozen=True)
class ModelRecord:
    """The groups, which all have the same items and factors, and where they came from."""

    groups: tuple[Group, ...]
    estimator: str
    factors: tuple[str, ...] = ("theta",)
    group_column: Hashable = None
    # The estimator's arguments as `settings_text` writes them, so that `refit` can repeat the fit.
    settings: str | None = field(default=None, compare=False)
    # Whether the settings were read from a file. Anybody may have written that, so a formula in
    # them must not be run unchecked.
    from_file: bool = field(default=False, compare=False)
    # The sampling errors of a linked model's items. Any other model has none, and counts as exact.
    link_errors: LinkErrors = field(default_factory=LinkErrors, compare=False)
    # After `fit_lltm` or `fit_facets`: the effects from which the thresholds follow.
    effects: ItemDesign | Facets | None = None

    @classmethod
    def single(cls, bank: Bank, population: Population | None, estimator: str) -> "ModelRecord":
        """Return a model of one factor and one group."""
        return cls((Group(None, bank, population),), estimator)

    @property
    def labels(self) -> list[Hashable]:
        return [group.label for group in self.groups]

    @property
    def has_groups(self) -> bool:
        return len(self.groups) > 1

    @property
    def is_rasch(self) -> bool:
        """Whether every group has Rasch items of one factor."""
        return all(group.bank.is_rasch for group in self.groups)

    @cached_property
    def is_invariant(self) -> Flags:
        """For each item, whether every group has it with the same parameters."""
        first = self.groups[0]
        invariant = np.ones(len(first.bank.items), bool)
        for group in self.groups[1:]:
            invariant &= [a == b for a, b in zip(first.bank.items, group.bank.items, strict=True)]
            invariant &= np.isfinite(first.known * group.known)
        return invariant

    @property
    def all_invariant(self) -> bool:
        """Whether the groups differ in their populations alone. So it is without groups."""
        return not self.has_groups or bool(self.is_invariant.all())

    @property
    def population_kind(self) -> str:
        """The `population` of `fit_mml` that covers those of all the groups."""
        shapes = [group.population.shape for group in self.groups if group.population]
        words = []
        if any(shape.spline for shape in shapes):
            words.append("smooth")
        if any(shape.inflated for shape in shapes):
            words.append("inflated")
        return "-".join(words) or "normal"

    def named(self, stem: str) -> list[str]:
        """Return a name for each factor: slope for one, slope_anxiety and so on for several."""
        if len(self.factors) == 1:
            return [stem]
        return [f"{stem}_{factor}" for factor in self.factors]

    def group_number(self, label: Hashable) -> int:
        """Return the position of the group that a user names."""
        if not self.has_groups:
            raise InputError("This model has no groups.")
        if label not in self.labels:
            raise InputError(
                f"There is no group {label!r}, only {listing(map(repr, self.labels))}."
            )
        return self.labels.index(label)

    @property
    def group(self) -> Group:
        """The only group. A model with several is refused."""
        self.refuse_several_groups()
        return self.groups[0]

    @property
    def bank(self) -> Bank:
        """The items of the only factor. Groups are refused unless they share all the items."""
        self.refuse_several_factors()
        if not self.all_invariant:
            self.refuse_several_groups()
        return self.groups[0].bank

    @property
    def population(self) -> Population | None:
        """The population of the only group."""
        return self.group.population

    def alone(self, group: Group) -> "ModelRecord":
        """Return the model of this group, as a model without groups."""
        only = replace(group, label=None, placeholders=())
        return replace(self, groups=(only,), group_column=None, settings=None)

    def items_only_on(self, factor: int) -> list[int]:
        """Return the positions of the items whose only slope other than 0 is on this factor."""
        loads = (self._slopes != 0).any(axis=0)
        return np.flatnonzero(loads[:, factor] & (loads.sum(axis=1) == 1)).tolist()

    def call_to_fit_alone(self, factor: int) -> str:
        """Write the call that fits one factor to this factor's items, for a message.

        Where every item loads on every factor, as in an exploratory model, an item belongs to the
        factor of its largest slope.
        """
        sizes = np.abs(self._slopes).max(axis=0)
        belongs = sizes[:, factor] > 0
        is_largest = sizes.argmax(axis=1) == factor
        if sizes.all() and is_largest.sum() >= _FEWEST_ITEMS_OF_A_SUBSCALE:
            belongs = is_largest
        bank = self.groups[0].bank.take(np.flatnonzero(belongs).tolist())
        columns = [part.name for part in parts_of(bank.codings)]
        return f"irt.fit_mml(data, items={columns!r})"

    @property
    def _slopes(self) -> Floats:
        """The slopes of a model of several factors, as [group, item, factor]."""
        return np.array([[item.slopes for item in group.bank.items] for group in self.groups])

    def refuse_several_factors(self) -> None:
        """Raise an InputError that names a way to one factor, unless the model has just one."""
        if len(self.factors) == 1:
            return
        problem = f"This applies to one factor only, and the model has {listing(self.factors)}."
        for f, name in enumerate(self.factors):
            if len(self.items_only_on(f)) >= _FEWEST_ITEMS_OF_A_SUBSCALE:
                raise InputError(
                    f"{problem} Take one factor of the Fit or the Model, as with "
                    f".for_factor({name!r})."
                )
        raise InputError(
            f"{problem} Fit one factor's items alone, as with {self.call_to_fit_alone(0)}."
        )

    def refuse_effects(self, test: str) -> None:
        """Raise an InputError for a test that needs each item to have parameters of its own."""
        if isinstance(self.effects, Facets):
            raise InputError(f"{test} is not for a many-facet model. Use rater_fit.")
        if self.effects:
            free = "fit_mml(data, 'pcm')" if self.estimator == "mml" else "fit_cml(data)"
            raise InputError(
                f"{test} is not for an LLTM. Run it on the Rasch model with free difficulties, "
                f"from irt.{free}. To test the LLTM's design, pass both fits to compare."
            )

    def refuse_several_groups(self) -> None:
        """Raise an InputError that names a way to one group, unless the model has just one."""
        if self.has_groups:
            labels = listing(map(repr, self.labels))
            self.refuse_groups(f"This applies to one group only, and the model has {labels}.")

    def refuse_separate_scales(self) -> None:
        """Raise an InputError unless some item puts all the groups' thetas on one scale."""
        if not self.is_invariant.any():
            self.refuse_groups(
                "The model's groups share no item, so their thetas are on different scales. With "
                "invariance='scalar', and free= for the items that differ, they would share one."
            )

    def refuse_groups(self, problem: str) -> None:
        """Raise an InputError with this problem, and with one group's model as the remedy."""
        raise InputError(
            f"{problem} Pass one group's model, as with fit.model.for_group({self.labels[0]!r}). "
            "If you pass data too, pass only that group's rows."
        )
