"""Named parameters, some fixed and some tied, turned into the free parameters x."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from irtkit._arrays import Floats
from irtkit._errors import InputError, listing
from irtkit.estimation.marginal.mapping import Mapping
from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import RATING_SCALE
from irtkit.models.links import logit

POPULATION = -1
ASYMPTOTES = ("guessing", "ceiling")
# An item's position, or POPULATION, and the name of one of its parameters.
Name = tuple[int, str]

_PARAMETER = re.compile(r"(slope|intercept|threshold|category)\d*|location|guessing|ceiling")


def is_parameter(name: object) -> bool:
    """Whether this names a parameter, such as threshold2, or all of a kind, such as threshold."""
    return isinstance(name, str) and bool(_PARAMETER.fullmatch(name))


def kind_of(parameter: str) -> str:
    return parameter.rstrip("0123456789")


def parameter_names(item: Item, as_thresholds: bool) -> list[str]:
    """An item's parameters, in the order of its part of ψ."""
    family, steps = item.family, range(1, item.top + 1)
    if item.model in RATING_SCALE:
        # The last category parameter makes their sum zero.
        return ["slope", "location", *(f"category{k}" for k in steps[:-1])]
    kind = "threshold" if as_thresholds and item.model != "nominal" else "intercept"
    return [*family.slope_names, *(f"{kind}{k}" for k in steps), *family.asymptotes]


@dataclass(frozen=True, eq=False)
class FreeParameters:
    """The mapping, and the named parameters behind each element of x."""

    mapping: Mapping
    names: list[list[Name]]
    fixed: dict[Name, float]

    def of_kind(self, *kinds: str) -> list[int]:
        """The elements of x that are of these kinds."""
        return [j for j, names in enumerate(self.names) if kind_of(names[0][1]) in kinds]

    def items_of(self, elements: Iterable[int]) -> list[int]:
        """The items, or POPULATION, that have these elements of x."""
        return sorted({i for j in elements for i, _ in self.names[j]})

    def own_counts(self, n_items: int) -> list[int]:
        """How many free parameters each item shares with no other."""
        alone = [names[0][0] for names in self.names if len(names) == 1]
        return np.bincount([i for i in alone if i >= 0], minlength=n_items).tolist()


class Constraints:
    """Collects what is fixed and tied. `as_thresholds` are the items named by threshold."""

    def __init__(self, bank: Bank, as_thresholds: set[int]) -> None:
        self._bank = bank
        self.names = {
            i: parameter_names(item, i in as_thresholds) for i, item in enumerate(bank.items)
        }
        self.names[POPULATION] = ["mean", "sd"]
        self._parent: dict[Name, Name] = {}
        self.fixed: dict[Name, float] = {}

    def matching(self, i: int, parameter: str) -> list[str]:
        """The item's parameters that a name or a kind stands for."""
        return [name for name in self.names[i] if parameter in (name, kind_of(name))]

    def require(self, argument: str, i: int, parameter: str) -> list[str]:
        """As `matching`, but there must be some."""
        if found := self.matching(i, parameter):
            return found
        item = self._bank.items[i]
        raise InputError(
            f"{argument}: the {item.model} item {item.name!r} has no {parameter}. Use "
            f"{listing(self.names[i])}, and name an item by thresholds or by intercepts, not both."
        )

    def fix(self, name: Name, value: float) -> None:
        """Hold a parameter, and all that are or will be tied to it, at a value."""
        if not np.isclose(self.fixed.setdefault(name, value), value, rtol=1e-9, atol=1e-9):
            raise InputError(
                f"The {name[1]} of {self._label(name)!r} cannot be both {self.fixed[name]:g} and "
                f"{value:g}. Change fixed=, or use a model that leaves it free."
            )

    def tie(self, names: Sequence[Name]) -> None:
        """Make these one parameter."""
        for name in names[1:]:
            self._parent[self._root(name)] = self._root(names[0])

    def resolve(self) -> FreeParameters:
        """Number the parameters that remain free."""
        from scipy.sparse import csr_array

        groups: dict[Name, list[Name]] = {}
        for name in ((i, parameter) for i, names in self.names.items() for parameter in names):
            groups.setdefault(self._root(name), []).append(name)
        free: list[list[Name]] = []
        for names in groups.values():
            if values := [self.fixed[name] for name in names if name in self.fixed]:
                for name in names:
                    self.fix(name, values[0])
            else:
                free.append(names)
        column = {name: j for j, names in enumerate(free) for name in names}

        layout = self._bank.layout
        constant, entries = np.zeros(layout.size + 2), []
        for i, parameters in self.names.items():
            first = layout.bounds[i]  # POPULATION takes the end
            for row, place, multiple in self._to_psi(i):
                if (name := (i, parameters[place])) in column:
                    entries.append((multiple, first + row, column[name]))
                else:
                    constant[first + row] += multiple * self._working_value(name)
        multiples, rows, columns = np.reshape(entries, (-1, 3)).T
        index = np.array(rows, np.int64), np.array(columns, np.int64)
        linear = csr_array((multiples, index), shape=(len(constant), len(free)))
        by_threshold = [
            self.names[i][1] in ("threshold1", "location") for i in range(len(layout.top))
        ]
        mapping = Mapping(layout, constant, linear, np.array(by_threshold))
        return FreeParameters(mapping, free, self.fixed)

    def _to_psi(self, i: int) -> list[tuple[int, int, float]]:
        """(row of ψ, place among the names, multiple)."""
        size = len(self.names[i])
        if "location" not in self.names[i]:
            return [(k, k, 1.0) for k in range(size)]
        # threshold_k = location − category_k
        terms = [(0, 0, 1.0), *((k, 1, 1.0) for k in range(1, size))]
        return terms + [t for k in range(2, size) for t in ((k - 1, k, -1.0), (size - 1, k, 1.0))]

    def _working_value(self, name: Name) -> float:
        value: Floats = np.array(self.fixed[name])
        return float(logit(value) if name[1] in ASYMPTOTES else value)

    def _root(self, name: Name) -> Name:
        while self._parent.get(name, name) != name:
            name = self._parent[name]
        return name

    def _label(self, name: Name) -> Hashable:
        return "the population" if name[0] == POPULATION else self._bank.items[name[0]].name
