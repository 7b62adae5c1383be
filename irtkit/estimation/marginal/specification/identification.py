"""What sets the scale: the populations' fixed parameters, and what the groups have in common."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from irtkit.estimation.marginal.specification.constraints import LOCATIONS, Constraints, kind_of
from irtkit.estimation.marginal.specification.structure import Structure
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Flags
from irtkit.support.errors import EstimationError, InputError, choose, listing

_KINDS = ("slope", "intercept", "threshold", "guessing", "ceiling")
_NAMED = {
    "scalar": ("slope", "intercept", "guessing", "ceiling"),
    "metric": ("slope",),
    "configural": (),
}
# A number or "free", for all factors or by factor; or those by group.
Moment = float | str | Mapping[Any, Any] | None


@dataclass(frozen=True)
class Invariance:
    """The kinds of item parameter that the groups share."""

    kinds: frozenset[str] = frozenset(_NAMED["scalar"])

    @classmethod
    def read(cls, given: object) -> "Invariance":
        kinds: set[str] = set()
        for word in given if isinstance(given, list | tuple | set) else [given]:
            singular = str(word)[:-1] if str(word).lower()[:-1] in _KINDS else word
            own = choose("invariance", singular, (*_NAMED, *_KINDS))
            kinds.update(_NAMED.get(own, [own]))
        if {"intercept", "threshold"} <= kinds:
            raise InputError("invariance names both intercepts and thresholds. Give one of them.")
        return cls(frozenset(kinds))

    @property
    def named(self) -> str | None:
        return next((name for name, own in _NAMED.items() if self.kinds == set(own)), None)

    @property
    def sets_unit(self) -> bool:
        return bool(self.kinds & {"slope", "threshold"})

    @property
    def sets_origin(self) -> bool:
        """Intercepts alone do not: they would be equal only at an arbitrary theta."""
        return "threshold" in self.kinds or {"slope", "intercept"} <= self.kinds

    def shares(self, parameter: str) -> bool:
        if (kind := kind_of(parameter)) in (*LOCATIONS, "category"):
            return bool(self.kinds & {"intercept", "threshold"})
        return kind in self.kinds

    def __str__(self) -> str:
        own = listing(f"{kind} parameters" for kind in _KINDS if kind in self.kinds)
        return f"have {self.named} invariance" if self.named else f"share their {own}"


@dataclass(frozen=True, eq=False)
class Identification:
    """The user's `mean`, `sd`, `covariance`, `invariance` and `free`."""

    mean: Moment = None
    sd: Moment = None
    covariance: Moment = None
    invariance: Invariance = Invariance()
    free: ItemSpec = None

    def apply(self, constraints: Constraints, seen: Flags) -> None:
        """Tie the groups and fix the populations. `seen` is [group, item]."""
        structure = constraints.structure
        factors, settings = structure.factors, self._settings(structure, None)
        free_means, free_sds = self._determined(constraints, seen, self._tie(constraints, seen))
        for g in range(len(structure.labels)):
            unit = structure.population(g)
            correlated = g > 0 if factors.exploratory else not factors.is_bifactor
            defaults = [
                *("free" if free else 0.0 for free in free_means[g]),
                *("free" if free else 1.0 for free in free_sds[g]),
                *["free" if correlated else 0.0] * len(factors.pairs),
            ]
            own = self._settings(structure, structure.labels[g])
            for name, default, given, its_own in zip(
                constraints.names[unit], defaults, settings, own, strict=True
            ):
                # Beyond the reference, a mean or an SD that the shared items determine stays free.
                determined = g > 0 and default == "free" and kind_of(name) != "covariance"
                value = default if given is None or determined else given
                if its_own == "free" and default != "free" and g > 0:
                    self._refuse_undetermined(name, structure.labels[g])
                value = value if its_own is None else its_own
                if value != "free":
                    constraints.fix((unit, name), float(value))

    def _refuse_undetermined(self, name: str, label: Hashable) -> None:
        kind = kind_of(name)
        if kind == "sd" or (kind == "mean" and "intercept" not in self.invariance.kinds):
            raise EstimationError(
                f"The model is not identified: nothing that the groups share determines the {name} "
                f"of group {label!r}. Give it a number, or share more with invariance=."
            )

    def notes(self, constraints: Constraints, seen: Flags) -> list[str]:
        """After `resolve`: what the groups share. An item that cannot be free is refused."""
        structure, names = constraints.structure, constraints.structure.bank.names
        if len(seen) == 1:
            return []
        free, twice = self._free_items(structure), seen.sum(axis=0) > 1
        alike = [i for i in np.flatnonzero(twice).tolist() if constraints.alike_in_all_groups(i)]
        if stuck := [names[i] for i in free if i in alike]:
            raise InputError(
                f"free: {listing(stuck)} cannot differ between the groups, being fixed or equal to "
                "an item that they share. Leave them out of fixed= and equal=, or out of free=."
            )
        exceptions = f", except for {listing(names[i] for i in free)}" if free else ""
        notes = [
            f"The groups {self.invariance}{exceptions}. The reference is {structure.labels[0]!r}."
        ]
        if alike and not self.invariance.sets_origin:
            notes.append(f"Fixed, so the same in all groups: {listing(names[i] for i in alike)}.")
        return notes

    def placeholders(self, seen: Flags) -> Flags:
        """[group, item]: where the parameters come from a group that is on another scale."""
        return ~seen & seen.any(axis=0) & (not self.invariance.sets_origin)

    def _free_items(self, structure: Structure) -> list[int]:
        return [] if self.free is None else Names(structure.bank.names, "free").select(self.free)

    def _tie(self, constraints: Constraints, seen: Flags) -> Flags:
        """Returns the items that put the groups on one unit."""
        structure, n = constraints.structure, constraints.structure.n_items
        shared = np.full(n, True)
        shared[self._free_items(structure)] = False
        if len(seen) == 1:
            return shared & self.invariance.sets_unit
        for i in np.flatnonzero(shared).tolist():
            for name in constraints.names[i]:
                if self.invariance.shares(name):
                    constraints.tie([(unit, name) for unit in structure.units(i)])
        # What no answered item gives a group, it takes from the first group that saw the item.
        answered = np.flatnonzero(seen).tolist()
        known = {constraints.root((u, name)) for u in answered for name in constraints.names[u]}
        for unit in np.flatnonzero(~seen).tolist():
            donor = structure.units(unit % n)[seen[:, unit % n].argmax()]
            for name in constraints.names[unit]:
                if constraints.root((unit, name)) not in known:
                    constraints.tie([(donor, name), (unit, name)])
        return shared & self.invariance.sets_unit

    def _determined(
        self, constraints: Constraints, seen: Flags, shared: Flags
    ) -> tuple[Flags, Flags]:
        """[group, factor]: the means, and the SDs, that fixed or shared items determine."""
        structure, scalar = constraints.structure, self.invariance.sets_origin
        labels, factors = structure.labels, structure.factors
        by_group = [_set_by_fixed_items(constraints, g, own) for g, own in enumerate(seen)]
        located, scaled = (np.array(flags) for flags in zip(*by_group, strict=True))
        for f, factor in enumerate(factors.names if len(labels) > 1 else ()):
            if not (present := seen @ factors.loads[:, f]).all():
                raise EstimationError(
                    f"The model is not identified: group {labels[present.argmin()]!r} answered no "
                    f"item of {factor}. Leave out that group's rows, or that factor and its items."
                )
            links = seen & shared & factors.loads[:, f]
            linked = np.linalg.matrix_power(links @ links.T | np.eye(len(seen), dtype=bool), 2**20)
            scaled[:, f] = linked @ scaled[:, f]
            located[:, f] = linked @ located[:, f] if scalar else located[:, f]
            anchored = scaled[:, f] & (located[:, f] | (not scalar))
            on_one_scale = linked[0] | (anchored & anchored[0])
            if self.invariance.sets_unit and not on_one_scale.all():
                raise EstimationError(
                    f"The model is not identified: group {labels[on_one_scale.argmin()]!r} shares "
                    f"no item of {factor} with {labels[0]!r}, even through other groups. Leave "
                    "fewer items free=, or use invariance='configural'."
                )
            scaled[1:, f] |= linked[0, 1:]
            located[1:, f] |= linked[0, 1:] & scalar
        return located, scaled

    def _settings(self, structure: Structure, label: Hashable) -> list[Any]:
        """What the user gave for each of a population's parameters, or None: for the group with
        this label, or with None for no group in particular."""
        factors = structure.factors
        given = {"mean": self.mean, "sd": self.sd, "covariance": self.covariance}
        if factors.exploratory and (named := [k for k, v in given.items() if v is not None]):
            raise InputError(
                f"Exploratory factors are standard normal before rotation. Leave out {named[0]}=, "
                "or name each factor's items in factors=."
            )
        if self.covariance is not None and not factors.pairs:
            raise InputError("covariance= is for several factors. For one, use sd=.")
        settings = []
        for argument, setting in given.items():
            keys: list[Any] = list(factors.pairs if argument == "covariance" else factors.names)
            setting = _of_group(setting, keys, structure.labels, label)
            by_key = dict(setting) if isinstance(setting, Mapping) else dict.fromkeys(keys, setting)
            by_key = {
                k[::-1] if isinstance(k, tuple) and k not in keys else k: v
                for k, v in by_key.items()
            }
            if unknown := [key for key in by_key if key not in keys]:
                known = [*keys, *(own for own in structure.labels if own is not None)]
                raise InputError(f"{argument}: {unknown[0]!r} is not one of {listing(known)}.")
            settings += [_checked(argument, by_key.get(key)) for key in keys]
        return settings


def _of_group(
    setting: Moment, keys: list[Any], labels: Sequence[Hashable], label: Hashable
) -> Moment:
    """A key that names both a factor and a group means the factor."""
    if not isinstance(setting, Mapping):
        return setting if label is None else None
    if label is None:
        return {key: own for key, own in setting.items() if key in keys or key not in labels}
    return None if label in keys else setting.get(label)


def _checked(argument: str, value: object) -> object:
    number = (
        isinstance(value, Real) and (0 if argument == "sd" else -np.inf) < float(value) < np.inf
    )
    if not (value is None or number or (isinstance(value, str) and value == "free")):
        kind = "positive number" if argument == "sd" else "number"
        raise InputError(f"{argument} must be a {kind} or 'free', not {value!r}.")
    return value


def _set_by_fixed_items(constraints: Constraints, g: int, seen: Flags) -> tuple[Flags, Flags]:
    """By factor: whether a fixed location sets its origin, and a fixed slope its unit."""
    structure = constraints.structure
    loads, slopes = structure.factors.loads, structure.factors.named("slope")
    located, scaled = np.zeros(structure.n_items, bool), np.zeros(len(slopes), bool)
    for (unit, name), value in constraints.fixed.items():
        if unit < 0 or unit // structure.n_items != g or not seen[i := unit % structure.n_items]:
            continue
        located[i] |= kind_of(name) in LOCATIONS
        if kind_of(name) == "slope" and value:
            scaled[slopes.index(name) if name in slopes else 0] = True
    return located @ loads, scaled
