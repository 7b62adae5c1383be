"""Named parameters, some fixed and some tied, turned into the free parameters x."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from irtkit.estimation.marginal.specification.mapping import ParameterMap
from irtkit.estimation.marginal.specification.normal import Normal
from irtkit.estimation.marginal.specification.shapes import SMALLEST_SHARE, DensityFamily
from irtkit.estimation.marginal.specification.structure import Structure
from irtkit.models.catalogue import RATING_SCALE
from irtkit.models.links import logit
from irtkit.models.record import Group, ModelRecord
from irtkit.models.shape import NORMAL, Shape
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, listing

POPULATION = -1
ASYMPTOTES = ("guessing", "ceiling")
LOCATIONS = ("intercept", "threshold", "location")
# A unit (see `Structure`) and the name of one of its parameters.
Name = tuple[int, str]

_PARAMETER = re.compile(
    r"(slope|intercept|threshold|category)\d*|slope_.+|location|guessing|ceiling"
)


def is_parameter(name: object) -> bool:
    """Whether this names a parameter, such as threshold2, or all of a kind, such as threshold."""
    return isinstance(name, str) and bool(_PARAMETER.fullmatch(name))


@lru_cache(1024)
def kind_of(parameter: str) -> str:
    return parameter.partition("_")[0].rstrip("0123456789")


@dataclass(frozen=True, eq=False)
class FreeParameters:
    """The mapping, and the named parameters behind each element of x."""

    structure: Structure
    mapping: ParameterMap
    names: list[list[Name]]
    fixed: dict[Name, float]
    # By group, unless all are normal. Their values are the last elements of x.
    forms: tuple[DensityFamily, ...] = ()

    @cached_property
    def shape_places(self) -> list[slice]:
        """Where the values of each of `forms` stand in x."""
        sizes = [len(form.names) for form in self.forms]
        bounds = np.cumsum([len(self.names) - sum(sizes), *sizes]).tolist()
        return [slice(*pair) for pair in pairwise(bounds)]

    @property
    def n_unshaped(self) -> int:
        """The elements of x before those of the shapes."""
        return self.shape_places[0].start if self.forms else len(self.names)

    @cached_property
    def penalties(self) -> Floats:
        """The objective loses half of these times x²."""
        return np.concatenate([np.zeros(self.n_unshaped), *(f.penalties for f in self.forms)])

    def with_forms(self, forms: Sequence[DensityFamily]) -> "FreeParameters":
        """The same items, means and SDs, under populations of these forms."""
        shapes: list[list[Name]] = [
            [(self.structure.population(g), f"shape_{part}")]
            for g, form in enumerate(forms)
            for part in form.names
        ]
        names = self.names[: self.n_unshaped] + shapes
        linear = self.mapping.linear.copy()
        linear.resize(linear.shape[0], len(names))
        mapping = replace(self.mapping, linear=linear)
        return replace(self, mapping=mapping, names=names, forms=tuple(forms) if shapes else ())

    def shapes_at(self, x: Floats) -> list[Shape] | None:
        """Of each group, or None if one is impossible."""
        if not self.forms:
            return [NORMAL] * len(self.structure.labels)
        shapes = [f.shape(x[own]) for f, own in zip(self.forms, self.shape_places, strict=True)]
        return None if None in shapes else [shape for shape in shapes if shape]

    def of_kind(self, *kinds: str) -> list[int]:
        """The elements of x that are of these kinds."""
        return [j for j, names in enumerate(self.names) if kind_of(names[0][1]) in kinds]

    def items_of(self, elements: Iterable[int]) -> list[int]:
        """The items, in whichever group, or POPULATION, that have these elements of x."""
        n = self.structure.n_items
        return sorted({u % n if u >= 0 else POPULATION for j in elements for u, _ in self.names[j]})

    def name_items(self, elements: Iterable[int]) -> str:
        """The same for a message."""
        items = self.structure.bank.items
        return listing(
            "the population" if i < 0 else items[i].name for i in self.items_of(elements)
        )

    def groups_at(self, x: Floats) -> tuple[Group, ...]:
        """Each group's items and population."""
        structure, mapping = self.structure, self.mapping
        vectors, populations = mapping.split(mapping.natural(x))
        if self.forms:
            pairs = zip(populations, self.shapes_at(x) or (), strict=True)
            populations = [replace(own, shape=_rounded(shape)) for own, shape in pairs]
        parts = zip(structure.labels, vectors, populations, strict=True)
        return tuple(Group(label, structure.bank.with_vector(v), own) for label, v, own in parts)

    def model_at(self, x: Floats, like: ModelRecord) -> ModelRecord:
        """The model `like`, with these parameters."""
        pairs = zip(self.groups_at(x), like.groups, strict=True)
        groups = tuple(replace(new, placeholders=old.placeholders) for new, old in pairs)
        return replace(like, groups=groups)

    def own_counts(self) -> list[int]:
        """How many free parameters each item shares with no other."""
        owners = (self.items_of([j]) for j in range(len(self.names)))
        alone = [items[0] for items in owners if len(items) == 1 and items[0] >= 0]
        return np.bincount(alone, minlength=self.structure.n_items).tolist()


def _rounded(shape: Shape) -> Shape:
    return Shape(shape.spline, *(shape.off_scale * (shape.off_scale >= SMALLEST_SHARE)).tolist())


class Constraints:
    """Collects what is fixed and tied. `as_thresholds` are the items named by threshold."""

    def __init__(self, structure: Structure, as_thresholds: set[int]) -> None:
        self.structure, factors = structure, structure.factors
        by_item = [self._parameters(i, i in as_thresholds) for i in range(structure.n_items)]
        self.names = dict(enumerate(by_item * len(structure.labels)))
        pairs = [f"covariance_{k}" for k in range(len(factors.pairs))]
        for g in range(len(structure.labels)):
            self.names[structure.population(g)] = [
                *factors.named("mean"),
                *factors.named("sd"),
                *pairs,
            ]
        self._parent: dict[Name, Name] = {}
        self.fixed: dict[Name, float] = {}
        for i, f in np.argwhere(~factors.loads).tolist():
            self.fix_in_all_groups(i, factors.named("slope")[f], 0.0)

    def _parameters(self, i: int, as_thresholds: bool) -> list[str]:
        """An item's parameters, in the order of its part of ψ."""
        item, factors = self.structure.bank.items[i], self.structure.factors
        family, steps = item.family, range(1, item.max_score + 1)
        slopes = family.slope_names if item.model == "nominal" else factors.named("slope")
        if (as_thresholds or item.model in RATING_SCALE) and factors.loads[i].sum() > 1:
            raise InputError(
                f"Item {item.name!r} loads on several factors, so it has intercepts and no "
                "thresholds. Name it by intercepts, and do not use a rating scale model for it."
            )
        if item.model in RATING_SCALE:
            # The last category parameter makes their sum zero.
            return [*slopes, "location", *(f"category{k}" for k in steps[:-1])]
        kind = "threshold" if as_thresholds and item.model != "nominal" else "intercept"
        return [*slopes, *(f"{kind}{k}" for k in steps), *family.asymptotes]

    def matching(self, i: int, parameter: str) -> list[str]:
        """The item's parameters that a name or a kind stands for, without slopes that it lacks."""
        factors = self.structure.factors
        absent = {
            n for n, on in zip(factors.named("slope"), factors.loads[i], strict=True) if not on
        }
        return [n for n in self.names[i] if parameter in (n, kind_of(n)) and n not in absent]

    def require(self, argument: str, i: int, parameter: str) -> list[str]:
        """As `matching`, but there must be some."""
        if found := self.matching(i, parameter):
            return found
        item = self.structure.bank.items[i]
        own = [name for name in self.names[i] if self.matching(i, name)]
        raise InputError(
            f"{argument}: the {item.model} item {item.name!r} has no {parameter}. Use "
            f"{listing(own)}, and name an item by thresholds or by intercepts, not both."
        )

    def fix(self, name: Name, value: float) -> None:
        """Hold a parameter, and all that are or will be tied to it, at a value."""
        if abs(self.fixed.setdefault(name, value) - value) > 1e-9:
            raise InputError(
                f"The {name[1]} of {self.structure.describe(name[0])} cannot be both "
                f"{self.fixed[name]:g} and {value:g}. Change fixed= or the model."
            )

    def fix_in_all_groups(self, i: int, parameter: str, value: float) -> None:
        for unit in self.structure.units(i):
            self.fix((unit, parameter), value)

    def tie(self, names: Sequence[Name]) -> None:
        """Make these one parameter."""
        for name in names[1:]:
            self._parent[self.root(name)] = self.root(names[0])

    def tie_in_each_group(self, names: Sequence[Name]) -> None:
        """As `tie`, for parameters named by item."""
        for shift in self.structure.units(0):
            self.tie([(i + shift, parameter) for i, parameter in names])

    def root(self, name: Name) -> Name:
        """The parameter that stands for all that are tied to this one."""
        while self._parent.get(name, name) != name:
            name = self._parent[name]
        return name

    def alike_in_all_groups(self, i: int) -> bool:
        """After `resolve`: whether nothing of this item can differ between the groups."""
        units = self.structure.units(i)
        return all(
            len({self.fixed.get((u, name), self.root((u, name))) for u in units}) == 1
            for name in self.names[i]
        )

    def resolve(self) -> FreeParameters:
        """Number the parameters that remain free."""
        tied: dict[Name, list[Name]] = {}
        for name in ((u, parameter) for u, names in self.names.items() for parameter in names):
            tied.setdefault(self.root(name), []).append(name)
        free: list[list[Name]] = []
        for names in tied.values():
            if values := [self.fixed[name] for name in names if name in self.fixed]:
                for name in names:
                    self.fix(name, values[0])
            else:
                free.append(names)
        return FreeParameters(self.structure, self._mapping(free), free, self.fixed)

    def _mapping(self, free: list[list[Name]]) -> ParameterMap:
        from scipy.sparse import csr_array

        structure, layout = self.structure, self.structure.bank.layout
        column = {name: j for j, names in enumerate(free) for name in names}
        constant = np.zeros(sum(map(len, self.names.values())))
        entries, as_thresholds, normals, first = [], [], [], 0
        for unit, parameters in self.names.items():
            for row, place, multiple in _to_psi(parameters):
                if (name := (unit, parameters[place])) in column:
                    entries.append((multiple, first + row, column[name]))
                else:
                    constant[first + row] += multiple * self._working_value(name)
            if unit < 0:
                pairs = [(unit, p) in column for p in parameters if kind_of(p) == "covariance"]
                normals.append(Normal(layout.n_factors, np.array(pairs, bool)))
            elif "threshold1" in parameters or "location" in parameters:
                i = unit % structure.n_items
                slope = first + int(structure.factors.loads[i].argmax())
                as_thresholds.append((layout.families[i], slope, first + layout.n_factors))
            first += len(parameters)
        multiples, rows, columns = np.reshape(entries, (-1, 3)).T
        index = rows.astype(np.int64), columns.astype(np.int64)
        linear = csr_array((multiples, index), shape=(len(constant), len(free)))
        return ParameterMap(layout, tuple(normals), constant, linear, as_thresholds)

    def _working_value(self, name: Name) -> float:
        value: Floats = np.array(self.fixed[name])
        return float(logit(value) if name[1] in ASYMPTOTES else value)


def _to_psi(parameters: list[str]) -> list[tuple[int, int, float]]:
    """(row of a unit's part of ψ, place among its names, multiple)."""
    size = len(parameters)
    if "location" not in parameters:
        return [(k, k, 1.0) for k in range(size)]
    # threshold_k = location − category_k
    at = parameters.index("location")
    terms = [(k, min(k, at), 1.0) for k in range(size)]
    return terms + [t for k in range(at + 1, size) for t in ((k - 1, k, -1.0), (size - 1, k, 1.0))]
