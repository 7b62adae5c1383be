"""What a Model consists of."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from irtkit._arrays import Floats
from irtkit.models.bank import Bank
from irtkit.models.population import Population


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
class Parts:
    """The groups, which all have the same items and factors, and where they came from."""

    groups: tuple[Group, ...]
    estimator: str
    factors: tuple[str, ...] = ("theta",)
    group_column: Hashable = None

    @classmethod
    def single(cls, bank: Bank, population: Population | None, estimator: str) -> "Parts":
        """One factor and one group."""
        return cls((Group(None, bank, population),), estimator)

    @property
    def labels(self) -> list[Hashable]:
        return [group.label for group in self.groups]

    def named(self, stem: str) -> list[str]:
        """A name for each factor: slope for one, slope_anxiety and so on for several."""
        return [f"{stem}_{f}" for f in self.factors] if len(self.factors) > 1 else [stem]
