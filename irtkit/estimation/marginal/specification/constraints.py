"""Collecting fixed values and ties between named parameters, and numbering those that stay free.

A parameter is named by a pair such as (3, "threshold2"): its unit, which is an item in one group or
a group's population (see `Structure`), and its name there. Its kind is that name without a number
or a factor, such as "threshold".

`Constraints` collects what is fixed and tied. `Constraints.resolve` then gives one element of the
vector x to each set of tied parameters that is not fixed, and returns them as `FreeParameters`.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from irtkit.estimation.marginal.specification.mapping import ParameterMap
from irtkit.estimation.marginal.specification.normal import NormalParameters
from irtkit.estimation.marginal.specification.shapes import SMALLEST_SHARE, DensityFamily
from irtkit.estimation.marginal.specification.structure import Structure
from irtkit.models.catalogue import RATING_SCALE
from irtkit.models.links import logit
from irtkit.models.record import Group, ModelRecord
from irtkit.models.shape import NORMAL, Shape
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, listing

# Stands for any population in a list of items.
POPULATION = -1
# Kinds of parameter: the asymptotes, and those that place an item along theta.
ASYMPTOTES = ("guessing", "ceiling")
LOCATIONS = ("intercept", "threshold", "location")
# A unit (see `Structure`) and the name of one of its parameters.
Name = tuple[int, str]

_PARAMETER = re.compile(
    r"(slope|intercept|threshold|category)\d*|slope_.+|location|guessing|ceiling"
)


def is_parameter(name: object) -> bool:
    """Return whether this names an item parameter, such as threshold2, or a whole kind of them."""
    return isinstance(name, str) and bool(_PARAMETER.fullmatch(name))


@lru_cache(1024)
def kind_of(parameter: str) -> str:
    """Return a parameter's kind: "threshold" for threshold2, and "slope" for slope_anxiety."""
    return parameter.partition("_")[0].rstrip("0123456789")


@dataclass(frozen=True, eq=False)
class FreeParameters:
    """What each element of x stands for, and the map from x to the model.

    x holds the items' free parameters, then the populations' free means, SDs and covariances, and
    last any parameters of the populations' shapes.
    """

    structure: Structure
    mapping: ParameterMap
    # For each element of x, the parameters that it stands for: several if they are tied.
    names: list[list[Name]]
    fixed: dict[Name, float]
    # Each group's family of densities, or nothing if all the populations are normal.
    density_families: tuple[DensityFamily, ...] = ()

    @cached_property
    def shape_slices(self) -> list[slice]:
        """For each of `forms`, the slice of x that holds its parameters."""
        sizes = [len(family.names) for family in self.density_families]
        bounds = np.cumsum([len(self.names) - sum(sizes), *sizes]).tolist()
        return [slice(start, stop) for start, stop in pairwise(bounds)]

    @property
    def n_before_shapes(self) -> int:
        """The number of elements of x that come before the parameters of the shapes."""
        return self.shape_slices[0].start if self.density_families else len(self.names)

    @cached_property
    def penalties(self) -> Floats:
        """The weights w of the penalty Σ w x² / 2, which are zero except for a smooth density."""
        of_shapes = [family.penalties for family in self.density_families]
        return np.concatenate([np.zeros(self.n_before_shapes), *of_shapes])

    def with_density_families(self, forms: Sequence[DensityFamily]) -> "FreeParameters":
        """Return the same items, means and SDs, with these families of densities for the groups."""
        shape_names: list[list[Name]] = [
            [(self.structure.population(g), f"shape_{part}")]
            for g, family in enumerate(forms)
            for part in family.names
        ]
        names = self.names[: self.n_before_shapes] + shape_names
        # The shapes' parameters do not enter ψ, so their columns are empty.
        linear = self.mapping.linear.copy()
        linear.resize(linear.shape[0], len(names))
        mapping = replace(self.mapping, linear=linear)
        return replace(
            self, mapping=mapping, names=names, density_families=tuple(forms) if shape_names else ()
        )

    def shapes_at(self, x: Floats) -> list[Shape] | None:
        """Return the shape of each group's population at x, or None if one is impossible."""
        if not self.density_families:
            return [NORMAL] * len(self.structure.labels)
        shapes = [
            family.shape(x[place])
            for family, place in zip(self.density_families, self.shape_slices, strict=True)
        ]
        if None in shapes:
            return None
        return [shape for shape in shapes if shape]

    def of_kind(self, *kinds: str) -> list[int]:
        """Return the positions in x of the parameters of these kinds."""
        return [j for j, names in enumerate(self.names) if kind_of(names[0][1]) in kinds]

    def items_of(self, elements: Iterable[int]) -> list[int]:
        """Return the items, in whichever group, that these elements of x belong to.

        `POPULATION` is among them if an element belongs to a population.
        """
        n_items = self.structure.n_items
        units = (unit for j in elements for unit, _ in self.names[j])
        return sorted({unit % n_items if unit >= 0 else POPULATION for unit in units})

    def name_items(self, elements: Iterable[int]) -> str:
        """Return the names of `items_of(elements)` as a phrase for a message."""
        items = self.structure.bank.items
        return listing(
            "the population" if i < 0 else items[i].name for i in self.items_of(elements)
        )

    def groups_at(self, x: Floats) -> tuple[Group, ...]:
        """Return each group's items and population at x."""
        structure = self.structure
        vectors, populations = self.mapping.split(self.mapping.natural(x))
        if self.density_families:
            populations = [
                replace(population, shape=_without_tiny_shares(shape))
                for population, shape in zip(populations, self.shapes_at(x) or (), strict=True)
            ]
        return tuple(
            Group(label, structure.bank.with_vector(vector), population)
            for label, vector, population in zip(
                structure.labels, vectors, populations, strict=True
            )
        )

    def model_at(self, x: Floats, template: ModelRecord) -> ModelRecord:
        """Return a copy of the model `template` that has the parameters x."""
        pairs = zip(self.groups_at(x), template.groups, strict=True)
        groups = tuple(replace(new, placeholders=old.placeholders) for new, old in pairs)
        return replace(template, groups=groups)

    def n_unshared_by_item(self) -> list[int]:
        """Return the number of free parameters that each item shares with no other item."""
        owners = (self.items_of([j]) for j in range(len(self.names)))
        sole_owners = [items[0] for items in owners if len(items) == 1 and items[0] >= 0]
        return np.bincount(sole_owners, minlength=self.structure.n_items).tolist()


def _without_tiny_shares(shape: Shape) -> Shape:
    """Return the shape with any negligible share at the floor or the ceiling set to zero."""
    floor, ceiling = np.where(shape.off_scale < SMALLEST_SHARE, 0.0, shape.off_scale).tolist()
    return Shape(shape.spline, floor, ceiling)


class Constraints:
    """The parameters of every unit, and which of them are fixed or tied so far.

    The items in `as_thresholds` are parameterised by thresholds, and others by intercepts. That
    matters as soon as one is fixed, tied or given a prior, since intercept = −slope × threshold.
    """

    def __init__(self, structure: Structure, as_thresholds: set[int]) -> None:
        self.structure = structure
        factors = structure.factors
        by_item = [self._item_parameters(i, i in as_thresholds) for i in range(structure.n_items)]
        # The names of each unit's parameters, with the units and the names in the order of ψ.
        self.names = dict(enumerate(by_item * len(structure.labels)))
        covariances = [f"covariance_{k}" for k in range(len(factors.pairs))]
        for g in range(len(structure.labels)):
            self.names[structure.population(g)] = [
                *factors.named("mean"),
                *factors.named("sd"),
                *covariances,
            ]
        # The ties, as a union-find forest: parameters are tied if they lead to the same `root`.
        self._parent: dict[Name, Name] = {}
        self.fixed: dict[Name, float] = {}
        # An item has a slope of zero on each factor that it does not load on.
        for i, f in np.argwhere(~factors.loads).tolist():
            self.fix_in_all_groups(i, factors.named("slope")[f], 0.0)

    def _item_parameters(self, i: int, as_thresholds: bool) -> list[str]:
        """Return the names of item i's parameters, in the order of its part of ψ."""
        item = self.structure.bank.items[i]
        factors = self.structure.factors
        steps = range(1, item.max_score + 1)
        slopes = item.family.slope_names if item.model == "nominal" else factors.named("slope")
        if (as_thresholds or item.model in RATING_SCALE) and factors.loads[i].sum() > 1:
            raise InputError(
                f"Item {item.name!r} loads on several factors, so it has intercepts and no "
                "thresholds. Refer to its parameters as intercepts, and do not use a rating scale "
                "model for it."
            )
        if item.model in RATING_SCALE:
            # The last category parameter is left out, since it makes their sum zero.
            return [*slopes, "location", *(f"category{k}" for k in steps[:-1])]
        kind = "threshold" if as_thresholds and item.model != "nominal" else "intercept"
        return [*slopes, *(f"{kind}{k}" for k in steps), *item.family.asymptotes]

    def matching(self, i: int, parameter: str) -> list[str]:
        """Return item i's parameters that have this name, or are of this kind.

        Its slopes on factors that it does not load on are left out.
        """
        factors = self.structure.factors
        slopes = zip(factors.named("slope"), factors.loads[i], strict=True)
        absent = {name for name, loads in slopes if not loads}
        return [
            name
            for name in self.names[i]
            if parameter in (name, kind_of(name)) and name not in absent
        ]

    def require(self, argument: str, i: int, parameter: str) -> list[str]:
        """Return `matching(i, parameter)`, or refuse the user's `argument` if nothing matches."""
        matches = self.matching(i, parameter)
        if matches:
            return matches
        item = self.structure.bank.items[i]
        available = [name for name in self.names[i] if self.matching(i, name)]
        raise InputError(
            f"{argument}: the {item.model} item {item.name!r} has no {parameter}. Use "
            f"{listing(available)}, and refer to an item's parameters either as thresholds or as "
            "intercepts, not both."
        )

    def fix(self, name: Name, value: float) -> None:
        """Hold a parameter, and all that are or will be tied to it, at a value."""
        first_value = self.fixed.setdefault(name, value)
        if abs(first_value - value) > 1e-9:
            unit, parameter = name
            raise InputError(
                f"The {parameter} of {self.structure.describe(unit)} cannot be both "
                f"{first_value:g} and {value:g}. Change fixed= or the model."
            )

    def fix_in_all_groups(self, i: int, parameter: str, value: float) -> None:
        """Hold a parameter of item i at the same value in every group."""
        for unit in self.structure.units(i):
            self.fix((unit, parameter), value)

    def tie(self, names: Sequence[Name]) -> None:
        """Make these parameters equal, so that they count as one."""
        for name in names[1:]:
            self._parent[self.root(name)] = self.root(names[0])

    def tie_in_each_group(self, names: Sequence[Name]) -> None:
        """Tie these (item, parameter) pairs within each group, but not across the groups."""
        for first_unit in self.structure.units(0):
            self.tie([(i + first_unit, parameter) for i, parameter in names])

    def root(self, name: Name) -> Name:
        """Return the one parameter that stands for all that are tied to this one."""
        while self._parent.get(name, name) != name:
            name = self._parent[name]
        return name

    def alike_in_all_groups(self, i: int) -> bool:
        """Return whether no parameter of item i can differ between the groups.

        Call it after `resolve`, which passes the fixed values along the ties.
        """
        units = self.structure.units(i)
        for parameter in self.names[i]:
            names = [(unit, parameter) for unit in units]
            values_or_roots = {self.fixed.get(name, self.root(name)) for name in names}
            if len(values_or_roots) != 1:
                return False
        return True

    def resolve(self) -> FreeParameters:
        """Fix whatever is tied to a fixed parameter, and number the parameters that remain free."""
        tied_sets: dict[Name, list[Name]] = {}
        for unit, parameters in self.names.items():
            for parameter in parameters:
                name = (unit, parameter)
                tied_sets.setdefault(self.root(name), []).append(name)
        free: list[list[Name]] = []
        for names in tied_sets.values():
            values = [self.fixed[name] for name in names if name in self.fixed]
            if values:
                for name in names:
                    self.fix(name, values[0])
            else:
                free.append(names)
        return FreeParameters(self.structure, self._build_map(free), free, self.fixed)

    def _build_map(self, free: list[list[Name]]) -> ParameterMap:
        """Build ψ = constant + linear @ x, where `free` has the names of each element of x."""
        from scipy.sparse import csr_array

        structure = self.structure
        layout = structure.bank.layout
        column_of = {name: j for j, names in enumerate(free) for name in names}
        constant = np.zeros(sum(map(len, self.names.values())))
        entries, as_thresholds, normals = [], [], []
        first_row = 0  # of the unit's part of ψ
        for unit, parameters in self.names.items():
            for row, position, coefficient in _psi_terms(parameters):
                name = (unit, parameters[position])
                if name in column_of:
                    entries.append((coefficient, first_row + row, column_of[name]))
                else:
                    constant[first_row + row] += coefficient * self._fixed_value_in_psi(name)
            if unit < 0:
                covariances = [p for p in parameters if kind_of(p) == "covariance"]
                free_pairs = np.array([(unit, p) in column_of for p in covariances], bool)
                normals.append(NormalParameters(layout.n_factors, free_pairs))
            elif "threshold1" in parameters or "location" in parameters:
                i = unit % structure.n_items
                slope_row = first_row + int(structure.factors.loads[i].argmax())
                as_thresholds.append((layout.families[i], slope_row, first_row + layout.n_factors))
            first_row += len(parameters)
        coefficients, rows, columns = np.reshape(entries, (-1, 3)).T
        index = rows.astype(np.int64), columns.astype(np.int64)
        linear = csr_array((coefficients, index), shape=(len(constant), len(free)))
        return ParameterMap(layout, tuple(normals), constant, linear, as_thresholds)

    def _fixed_value_in_psi(self, name: Name) -> float:
        """Return a fixed value as ψ holds it, which for an asymptote is its logit."""
        value: Floats = np.array(self.fixed[name])
        return float(logit(value) if name[1] in ASYMPTOTES else value)


def _psi_terms(parameters: list[str]) -> list[tuple[int, int, float]]:
    """Return a unit's part of ψ as a linear function of its named parameters.

    A term (row, position, coefficient) adds coefficient × parameters[position] to that row. The
    function is the identity, except in a rating scale. There ψ holds the thresholds

        threshold_k = location − category_k

    and the last category parameter is minus the sum of the others.
    """
    size = len(parameters)
    if "location" not in parameters:
        return [(k, k, 1.0) for k in range(size)]
    location = parameters.index("location")
    # The slopes stay as they are, and every threshold gets the location.
    terms = [(k, min(k, location), 1.0) for k in range(size)]
    for category in range(location + 1, size):
        terms.append((category - 1, category, -1.0))
        terms.append((size - 1, category, 1.0))
    return terms
