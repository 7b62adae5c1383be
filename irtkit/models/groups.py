"""What a Model consists of."""

from collections.abc import Hashable
from dataclasses import dataclass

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
