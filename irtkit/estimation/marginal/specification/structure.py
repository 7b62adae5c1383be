"""The items, factors and groups of a marginal model, before its parameters have values.

`Factors` says which items load on which factors. `Structure` adds the groups, and numbers the
units: the things that have parameters, which are each item in each group, and each population.
"""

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

_MAX_FACTORS = 100
# No factor may have these names, since tables have such columns beside one for each factor.
_RESERVED_NAMES = {"communality", "mean", "sd"}


# The argument `factors`: a number of exploratory factors, or each factor's items.
FactorSpec = int | Mapping[str, ItemSpec]


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors' names, and which items load on which."""

    names: tuple[str, ...]
    loads: Flags  # [item, factor]
    exploratory: bool = False

    @classmethod
    def read(cls, factors: FactorSpec, items: Sequence[Hashable]) -> "Factors":
        """Read the argument `factors`, for the items with these names.

        With a number m every item loads on every factor, and p items need (p − m)² ≥ p + m.
        """
        if isinstance(factors, Mapping):
            return cls._confirmatory(factors, items)
        if not isinstance(cast(object, factors), Integral):
            raise InputError(
                "factors must be a number, or a dict from factor to items such as "
                f"{{'anxiety': ['a', 'b', 'c']}}, not {factors!r}."
            )
        m = whole_number("factors", factors, 1)
        p = len(items)
        if m > 1 and (m >= p or (p - m) ** 2 < p + m):
            raise EstimationError(
                f"The model is not identified: {p} items cannot determine {m} exploratory factors. "
                "Use fewer factors or more items."
            )
        names = tuple(f"F{k}" for k in range(1, m + 1)) if m > 1 else ("theta",)
        return cls(names, np.ones((p, m), bool), exploratory=m > 1)

    @classmethod
    def _confirmatory(cls, factors: Mapping[Any, Any], items: Sequence[Hashable]) -> "Factors":
        """Read a dict from factor to items. Each factor needs an item, and each item a factor."""
        names = tuple(map(str, factors))
        distinct_and_allowed = len(set(names) - _RESERVED_NAMES) == len(names)
        if not (distinct_and_allowed and 0 < len(names) <= _MAX_FACTORS):
            raise InputError(
                f"factors needs 1 to {_MAX_FACTORS} different names, other than "
                f"{listing(sorted(_RESERVED_NAMES))}."
            )
        loads = np.zeros((len(items), len(factors)), bool)
        for f, spec in enumerate(factors.values()):
            loads[Names(items, "factors").select(spec), f] = True
        has_items = loads.any(axis=0)
        if not has_items.all():
            raise InputError(f"The factor {names[has_items.argmin()]!r} has no items.")
        omitted = [item for item, row in zip(items, loads, strict=True) if not row.any()]
        if omitted:
            raise InputError(
                f"No factor has {listing(omitted)} among its items. Add them to a factor in "
                "factors=, or drop them from items=."
            )
        return cls(names, loads)

    @property
    def is_bifactor(self) -> bool:
        """Whether one of several factors has all the items, and no item has more than one other."""
        return not self.exploratory and bifactor_columns(self.loads) is not None

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pairs of factors, in the order of the lower triangle by rows."""
        return [(a, b) for k, b in enumerate(self.names) for a in self.names[:k]]

    def named(self, stem: str) -> list[str]:
        """Return a name for each factor, such as slope_F1 and slope_F2; for one, just the stem."""
        return [f"{stem}_{name}" for name in self.names] if len(self.names) > 1 else [stem]


@dataclass(frozen=True, eq=False)
class Structure:
    """The items, factors and groups. Every group has all the items, whether or not it saw them.

    Item i of group g is unit g × n_items + i, so in the reference, group 0, an item's unit is its
    own number. The population of group g is unit −1 − g.
    """

    bank: Bank
    factors: Factors
    # The groups' labels, with the reference first.
    labels: tuple[Hashable, ...] = (None,)
    covariate: Hashable = None  # the name of the variable that gave the groups

    @classmethod
    def simple(cls, bank: Bank) -> "Structure":
        """Return the structure of these items with one factor and one group."""
        return cls(bank, Factors.read(1, bank.names))

    @property
    def n_items(self) -> int:
        return len(self.bank.items)

    def units(self, i: int) -> range:
        """Return item i's unit in each group."""
        return range(i, self.n_items * len(self.labels), self.n_items)

    @staticmethod
    def population(g: int) -> int:
        """Return the unit of group g's population."""
        return -1 - g

    def describe(self, unit: int) -> str:
        """Return the words for a unit in a message, such as "'q1' in group 'men'"."""
        if unit >= 0:
            g, i = divmod(unit, self.n_items)
            name = repr(self.bank.items[i].name)
        else:
            g = -1 - unit
            name = "the population"
        return name if len(self.labels) == 1 else f"{name} in group {self.labels[g]!r}"
