"""What a Model consists of."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, listing


@dataclass(frozen=True)
class Group:
    """The items and the population of one group of people. Without groups its label is None."""

    label: Hashable
    bank: Bank
    population: Population | None
    # Items that it never saw, whose parameters are those of a group on another scale.
    placeholders: tuple[Hashable, ...] = ()

    @property
    def known(self) -> Floats:
        """By item, a factor that blanks what follows from a placeholder."""
        return np.array([np.nan if name in self.placeholders else 1 for name in self.bank.names])


@dataclass(frozen=True)
class ModelRecord:
    """The groups, which all have the same items and factors, and where they came from."""

    groups: tuple[Group, ...]
    estimator: str
    factors: tuple[str, ...] = ("theta",)
    group_column: Hashable = None
    # From `settings_text`, for a model that users hold.
    settings: str | None = field(default=None, compare=False)

    @classmethod
    def single(cls, bank: Bank, population: Population | None, estimator: str) -> "ModelRecord":
        """One factor and one group."""
        return cls((Group(None, bank, population),), estimator)

    @property
    def labels(self) -> list[Hashable]:
        return [group.label for group in self.groups]

    @property
    def has_groups(self) -> bool:
        return len(self.groups) > 1

    @property
    def population_kind(self) -> str:
        """The `population` of `fit_mml` that covers those of all the groups."""
        shapes = [group.population.shape for group in self.groups if group.population]
        parts = {
            "smooth": any(s.spline for s in shapes),
            "inflated": any(s.inflated for s in shapes),
        }
        return "-".join(compress(parts, parts.values())) or "normal"

    def named(self, stem: str) -> list[str]:
        """A name for each factor: slope for one, slope_anxiety and so on for several."""
        return [f"{stem}_{f}" for f in self.factors] if len(self.factors) > 1 else [stem]

    def group_number(self, label: Hashable) -> int:
        if len(self.groups) == 1:
            raise InputError("This model has no groups.")
        if label not in self.labels:
            raise InputError(
                f"There is no group {label!r}, only {listing(map(repr, self.labels))}."
            )
        return self.labels.index(label)

    def refuse_several_factors(self) -> None:
        if len(self.factors) > 1:
            raise InputError(
                f"This applies to one factor only, and the model has {listing(self.factors)}"
                ". Fit each factor's items alone, or see docs/factors-and-groups.md for what "
                "takes several."
            )

    def refuse_several_groups(self) -> None:
        if len(labels := self.labels) > 1:
            raise InputError(
                f"This applies to one group only, and the model has {listing(map(repr, labels))}. "
                f"Pass .for_group({labels[0]!r}) of the model, with that group's rows as any data."
            )

    @property
    def group(self) -> Group:
        """The only group. Code that asks for it does not apply to several, and so says so."""
        self.refuse_several_groups()
        return self.groups[0]

    @property
    def bank(self) -> Bank:
        """The items of the only group and the only factor."""
        self.refuse_several_factors()
        return self.group.bank

    @property
    def population(self) -> Population | None:
        """Of the only group."""
        return self.group.population

    def alone(self, group: Group) -> "ModelRecord":
        """A model of this group, without groups."""
        only = replace(group, label=None, placeholders=())
        return replace(self, groups=(only,), group_column=None, settings=None)
