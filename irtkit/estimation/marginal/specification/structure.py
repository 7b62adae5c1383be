"""The items, factors and groups of a marginal model, before it has parameters."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, cast

import numpy as np

from irtkit.models.bank import Bank
from irtkit.quadrature.two_tier import bifactor_columns
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Flags
from irtkit.support.errors import EstimationError, InputError, listing, whole_number

_MOST_FACTORS = 100
# Tables have these columns beside those that are named after the factors.
_TAKEN = {"communality", "mean", "sd"}


# A number of exploratory factors, or each factor's items.
FactorSpec = int | Mapping[str, ItemSpec]


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors' names, and which items load on which."""

    names: tuple[str, ...]
    loads: Flags  # [item, factor]
    exploratory: bool = False

    @classmethod
    def read(cls, factors: FactorSpec, items: Sequence[Hashable]) -> "Factors":
        """From a number, or from {factor: items}."""
        if isinstance(factors, Mapping):
            return cls._confirmatory(factors, items)
        if not isinstance(cast(object, factors), Integral):
            raise InputError(
                "factors must be a number, or a dict from factor to items such as "
                f"{{'anxiety': ['a', 'b', 'c']}}, not {factors!r}."
            )
        m, p = whole_number("factors", factors, 1), len(items)
        if m > 1 and (m >= p or (p - m) ** 2 < p + m):
            raise EstimationError(
                f"The model is not identified: {p} items cannot determine {m} exploratory factors. "
                "Use fewer factors or more items."
            )
        names = tuple(f"F{k}" for k in range(1, m + 1)) if m > 1 else ("theta",)
        return cls(names, np.ones((p, m), bool), exploratory=m > 1)

    @classmethod
    def _confirmatory(cls, factors: Mapping[Any, Any], items: Sequence[Hashable]) -> "Factors":
        names, loads = tuple(map(str, factors)), np.zeros((len(items), len(factors)), bool)
        if not 0 < len(set(names) - _TAKEN) == len(names) <= _MOST_FACTORS:
            raise InputError(
                f"factors needs 1 to {_MOST_FACTORS} different names, other than "
                f"{listing(sorted(_TAKEN))}."
            )
        for f, spec in enumerate(factors.values()):
            loads[Names(items, "factors").select(spec), f] = True
        if not loads.any(axis=0).all():
            raise InputError(f"The factor {names[loads.any(axis=0).argmin()]!r} has no items.")
        if loose := [item for item, row in zip(items, loads, strict=True) if not row.any()]:
            raise InputError(
                f"No factor has {listing(loose)}. Add them in factors=, or drop them from items=."
            )
        return cls(names, loads)

    @property
    def is_bifactor(self) -> bool:
        return not self.exploratory and bifactor_columns(self.loads) is not None

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pairs of factors, in the order of the lower triangle by rows."""
        return [(a, b) for k, b in enumerate(self.names) for a in self.names[:k]]

    def named(self, stem: str) -> list[str]:
        """As `ModelRecord.named`."""
        return [f"{stem}_{f}" for f in self.names] if len(self.names) > 1 else [stem]


@dataclass(frozen=True, eq=False)
class Structure:
    """Every group has all the items. Item i of group g is unit g × items + i."""

    bank: Bank
    factors: Factors
    labels: tuple[Hashable, ...] = (None,)

    @classmethod
    def simple(cls, bank: Bank) -> "Structure":
        """One factor and one group."""
        return cls(bank, Factors.read(1, bank.names))

    @property
    def n_items(self) -> int:
        return len(self.bank.items)

    def units(self, i: int) -> range:
        """An item in each group."""
        return range(i, self.n_items * len(self.labels), self.n_items)

    @staticmethod
    def population(g: int) -> int:
        """The unit of a group's population."""
        return -1 - g

    def describe(self, unit: int) -> str:
        """An item or a population, for a message."""
        g, i = divmod(unit, self.n_items) if unit >= 0 else (-1 - unit, None)
        name = "the population" if i is None else repr(self.bank.items[i].name)
        return name if len(self.labels) == 1 else f"{name} in group {self.labels[g]!r}"
