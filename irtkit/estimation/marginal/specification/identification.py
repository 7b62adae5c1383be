"""Setting the scale of theta: which item parameters the groups share, and which moments are fixed.

Each factor needs an origin and a unit in each group. By default its mean is fixed at 0 and its SD
at 1. A mean or an SD is estimated instead wherever the items determine it:

- A fixed intercept, threshold or location sets the origin, and a fixed slope sets the unit.
- Items that a group shares with the reference, directly or through other groups, carry over the
  reference's unit if the slopes are shared, and its origin if the intercepts are too. Shared
  thresholds carry over both.

The user's `mean`, `sd` and `covariance` are then laid over these defaults. Throughout, `answered`
is [group, item], and says whether anybody in the group answered the item.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from irtkit.estimation.marginal.specification.constraints import LOCATIONS, Constraints, kind_of
from irtkit.estimation.marginal.specification.structure import Structure
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Flags
from irtkit.support.display import group_in_words
from irtkit.support.errors import EstimationError, InputError, choose, listing

# The kinds of item parameter that groups can share, and the usual names for sets of them.
_KINDS = ("slope", "intercept", "threshold", "guessing", "ceiling")
_NAMED_INVARIANCES = {
    "scalar": ("slope", "intercept", "guessing", "ceiling"),
    "metric": ("slope",),
    "configural": (),
}
# The argument `mean`, `sd` or `covariance`: a number or "free", a dict of those by factor (or by
# pair of factors), or a dict of either by group.
Moment = float | str | Mapping[Any, Any] | None


@dataclass(frozen=True)
class Invariance:
    """The kinds of item parameter that the groups share."""

    kinds: frozenset[str] = frozenset(_NAMED_INVARIANCES["scalar"])

    @classmethod
    def read(cls, argument: object) -> "Invariance":
        """Read `invariance`: one word or several, each such as "metric", "slope" or "slopes"."""
        words = argument if isinstance(argument, list | tuple | set) else [argument]
        kinds: set[str] = set()
        for word in words:
            singular = str(word)[:-1] if str(word).lower()[:-1] in _KINDS else word
            choice = choose("invariance", singular, (*_NAMED_INVARIANCES, *_KINDS))
            kinds.update(_NAMED_INVARIANCES.get(choice, [choice]))
        if {"intercept", "threshold"} <= kinds:
            raise InputError("invariance names both intercepts and thresholds. Give one of them.")
        return cls(frozenset(kinds))

    @property
    def named(self) -> str | None:
        """The usual name for sharing just these kinds, such as "scalar", if there is one."""
        for name, kinds in _NAMED_INVARIANCES.items():
            if self.kinds == set(kinds):
                return name
        return None

    @property
    def sets_unit(self) -> bool:
        """Whether shared items give the groups a common unit, so that their SDs can be compared."""
        return bool(self.kinds & {"slope", "threshold"})

    @property
    def sets_origin(self) -> bool:
        """Whether shared items give the groups a common origin, so that means can be compared.

        Intercepts alone do not: the items would be equal only at an arbitrary theta.
        """
        return "threshold" in self.kinds or {"slope", "intercept"} <= self.kinds

    def shares(self, parameter: str) -> bool:
        """Return whether the groups share an item parameter of this name."""
        kind = kind_of(parameter)
        if kind in (*LOCATIONS, "category"):
            return bool(self.kinds & {"intercept", "threshold"})
        return kind in self.kinds

    def __str__(self) -> str:
        """Return the rest of a sentence that begins with "The groups"."""
        if self.named:
            return f"have {self.named} invariance"
        shared = listing(f"{kind} parameters" for kind in _KINDS if kind in self.kinds)
        return f"share their {shared}"


@dataclass(frozen=True, eq=False)
class Identification:
    """The arguments of `fit_mml` that set the scale. `free` names the items that are not shared."""

    mean: Moment = None
    sd: Moment = None
    covariance: Moment = None
    invariance: Invariance = Invariance()
    free: ItemSpec = None

    def apply(self, constraints: Constraints, answered: Flags) -> None:
        """Tie the items across the groups, and fix the populations' moments that are not free.

        A setting for one named group always holds. A setting for no group in particular replaces
        the default, except that beyond the reference a mean or an SD that the items determine
        stays free.
        """
        structure = constraints.structure
        factors = structure.factors
        general_settings = self._settings(structure, None)
        linking_items = self._tie_groups(constraints, answered)
        free_means, free_sds = self._determined_moments(constraints, answered, linking_items)
        for g, label in enumerate(structure.labels):
            unit = structure.population(g)
            # Exploratory factors are uncorrelated in the reference, and a bifactor model's always.
            correlated = g > 0 if factors.exploratory else not factors.is_bifactor
            defaults = [
                *("free" if is_free else 0.0 for is_free in free_means[g]),
                *("free" if is_free else 1.0 for is_free in free_sds[g]),
                *("free" if correlated else 0.0 for _ in factors.pairs),
            ]
            group_settings = self._settings(structure, label)
            for name, default, general, for_group in zip(
                constraints.names[unit], defaults, general_settings, group_settings, strict=True
            ):
                if for_group == "free" and default != "free" and g > 0:
                    self._refuse_undetermined(name, label)
                stays_free = g > 0 and default == "free" and kind_of(name) != "covariance"
                if for_group is not None:
                    value = for_group
                elif general is not None and not stays_free:
                    value = general
                else:
                    value = default
                if value != "free":
                    constraints.fix((unit, name), float(value))

    def _refuse_undetermined(self, name: str, label: Hashable) -> None:
        """Refuse to free a focal group's mean or SD that is fixed by default.

        A mean is allowed if the groups share their intercepts, and a covariance always is.
        """
        kind = kind_of(name)
        if kind == "sd" or (kind == "mean" and "intercept" not in self.invariance.kinds):
            raise EstimationError(
                f"The model is not identified: nothing that the groups share determines the {name} "
                f"of group {label!r}. Fix it at a number, or hold more parameters equal across the "
                "groups with invariance=."
            )

    def notes(self, constraints: Constraints, answered: Flags) -> list[str]:
        """Return the fit's notes on what the groups share. Call it after `Constraints.resolve`.

        An item in `free` that other constraints keep the same in all groups is refused.
        """
        structure = constraints.structure
        names = structure.bank.names
        if len(answered) == 1:
            return []
        free = self._free_items(structure)
        in_several_groups = np.flatnonzero(answered.sum(axis=0) > 1).tolist()
        alike = [i for i in in_several_groups if constraints.alike_in_all_groups(i)]
        stuck = [names[i] for i in free if i in alike]
        if stuck:
            raise InputError(
                f"free: {listing(stuck)} cannot differ between the groups, because they are fixed, "
                "or constrained to equal an item that the groups share. Leave them out of fixed= "
                "and equal=, or out of free=."
            )
        exceptions = f", except for {listing(names[i] for i in free)}" if free else ""
        reference = group_in_words(structure.covariate, structure.labels[0])
        notes = [f"The groups {self.invariance}{exceptions}. The reference is {reference}."]
        if alike and not self.invariance.sets_origin:
            notes.append(
                "These items are fixed, so they are the same in all groups: "
                f"{listing(names[i] for i in alike)}."
            )
        return notes

    def placeholders(self, answered: Flags) -> Flags:
        """Return, as [group, item], where a group's parameters for an item mean nothing.

        A group borrows the parameters of an item that it did not answer from one that did. If the
        groups have no common origin, those parameters are on another scale.
        """
        borrowed = ~answered & answered.any(axis=0)
        return borrowed & (not self.invariance.sets_origin)

    def _free_items(self, structure: Structure) -> list[int]:
        return [] if self.free is None else Names(structure.bank.names, "free").select(self.free)

    def _tie_groups(self, constraints: Constraints, answered: Flags) -> Flags:
        """Tie the shared parameters across the groups; return the items that give a common unit."""
        structure = constraints.structure
        shared = np.full(structure.n_items, True)
        shared[self._free_items(structure)] = False
        if len(answered) > 1:
            for i in np.flatnonzero(shared).tolist():
                for name in constraints.names[i]:
                    if self.invariance.shares(name):
                        constraints.tie([(unit, name) for unit in structure.units(i)])
            _tie_unanswered_items(constraints, answered)
        return shared & self.invariance.sets_unit

    def _determined_moments(
        self, constraints: Constraints, answered: Flags, linking_items: Flags
    ) -> tuple[Flags, Flags]:
        """Return which means, and which SDs, fixed or shared items determine, as [group, factor].

        The model is refused if the groups are meant to be on one scale, and one is not connected.
        """
        labels = constraints.structure.labels
        factors = constraints.structure.factors
        by_group = [_set_by_fixed_items(constraints, g, row) for g, row in enumerate(answered)]
        has_origin = np.array([origins for origins, _ in by_group])
        has_unit = np.array([units for _, units in by_group])
        if len(labels) == 1:
            return has_origin, has_unit

        shares_origin = self.invariance.sets_origin
        for f, factor in enumerate(factors.names):
            measured = answered @ factors.loads[:, f]
            if not measured.all():
                raise EstimationError(
                    f"The model is not identified: group {labels[measured.argmin()]!r} answered no "
                    f"item of {factor}. Leave out that group's rows, or that factor and its items."
                )
            # Two groups are linked if both answered a linking item of this factor. A high power of
            # that relation adds the links through any chain of groups.
            links = answered & linking_items & factors.loads[:, f]
            directly_linked = (links @ links.T) | np.eye(len(answered), dtype=bool)
            linked = np.linalg.matrix_power(directly_linked, 2**20)
            # What fixed items set in one group is set in all the groups that are linked to it.
            has_unit[:, f] = linked @ has_unit[:, f]
            anchored = has_unit[:, f]
            if shares_origin:
                has_origin[:, f] = linked @ has_origin[:, f]
                anchored = anchored & has_origin[:, f]
            on_reference_scale = linked[0] | (anchored & anchored[0])
            if self.invariance.sets_unit and not on_reference_scale.all():
                stray = labels[on_reference_scale.argmin()]
                raise EstimationError(
                    f"The model is not identified: group {stray!r} shares no item of {factor} with "
                    f"{labels[0]!r}, even through other groups. Name fewer items in free=, or use "
                    "invariance='configural'."
                )
            # A group that is linked to the reference takes its scale from the reference.
            has_unit[1:, f] |= linked[0, 1:]
            if shares_origin:
                has_origin[1:, f] |= linked[0, 1:]
        return has_origin, has_unit

    def _settings(self, structure: Structure, label: Hashable) -> list[Any]:
        """Return the user's setting for each mean, SD and covariance: a number, "free" or None.

        They are the settings for the group with this label or, if the label is None, those for no
        group in particular.
        """
        factors = structure.factors
        arguments = {"mean": self.mean, "sd": self.sd, "covariance": self.covariance}
        passed = [argument for argument, setting in arguments.items() if setting is not None]
        if factors.exploratory and passed:
            raise InputError(
                f"Exploratory factors are standard normal before rotation. Leave out {passed[0]}=, "
                "or name each factor's items in factors=."
            )
        if self.covariance is not None and not factors.pairs:
            raise InputError("covariance= is for several factors. For one, use sd=.")
        settings = []
        for argument, setting in arguments.items():
            keys: list[Any] = list(factors.pairs if argument == "covariance" else factors.names)
            by_key = _by_key(_setting_for_group(setting, keys, structure.labels, label), keys)
            unknown = [key for key in by_key if key not in keys]
            if unknown:
                known = [*keys, *(group for group in structure.labels if group is not None)]
                raise InputError(f"{argument}: {unknown[0]!r} is not one of {listing(known)}.")
            settings += [_checked(argument, by_key.get(key)) for key in keys]
        return settings


def _tie_unanswered_items(constraints: Constraints, answered: Flags) -> None:
    """Let each group borrow the parameters on which it has no data.

    A parameter of an item that the group did not answer, unless it is already tied to an answered
    one, is tied to the same parameter in the first group that answered the item.
    """
    structure = constraints.structure
    # Flattening [group, item] gives the numbers of the units.
    with_data = {
        constraints.root((unit, name))
        for unit in np.flatnonzero(answered).tolist()
        for name in constraints.names[unit]
    }
    for unit in np.flatnonzero(~answered).tolist():
        i = unit % structure.n_items
        lender = structure.units(i)[answered[:, i].argmax()]
        for name in constraints.names[unit]:
            if constraints.root((unit, name)) not in with_data:
                constraints.tie([(lender, name), (unit, name)])


def _setting_for_group(
    setting: Moment, keys: list[Any], labels: Sequence[Hashable], label: Hashable
) -> Moment:
    """Return the part of a setting that is for the group `label`, or for no group if that is None.

    `keys` are the factors or their pairs. A key that names both a factor and a group means the
    factor.
    """
    if not isinstance(setting, Mapping):
        return setting if label is None else None
    if label is None:
        return {key: value for key, value in setting.items() if key in keys or key not in labels}
    return None if label in keys else setting.get(label)


def _by_key(setting: Moment, keys: list[Any]) -> dict[object, object]:
    """Return a setting as a dict by factor or by pair. A pair may be written in either order."""
    if not isinstance(setting, Mapping):
        return dict.fromkeys(keys, setting)
    by_key: dict[object, object] = {}
    for key, value in setting.items():
        is_reversed_pair = isinstance(key, tuple) and key not in keys
        by_key[key[::-1] if is_reversed_pair else key] = value
    return by_key


def _checked(argument: str, value: object) -> object:
    """Return the value if it is None, "free" or a finite number, which for an SD is positive."""
    lower_limit = 0 if argument == "sd" else -np.inf
    is_number = isinstance(value, Real) and lower_limit < float(value) < np.inf
    if not (value is None or is_number or (isinstance(value, str) and value == "free")):
        kind = "positive number" if argument == "sd" else "number"
        raise InputError(f"{argument} must be a {kind} or 'free', not {value!r}.")
    return value


def _set_by_fixed_items(constraints: Constraints, g: int, answered: Flags) -> tuple[Flags, Flags]:
    """Return, by factor, whether fixed item parameters set its origin and its unit in group g.

    A fixed intercept, threshold or location sets the origin, and a fixed slope other than zero sets
    the unit. Only the items that the group `answered` count.
    """
    structure = constraints.structure
    slopes = structure.factors.named("slope")
    has_fixed_location = np.zeros(structure.n_items, bool)
    has_unit = np.zeros(len(slopes), bool)
    for (unit, name), value in constraints.fixed.items():
        group, i = divmod(unit, structure.n_items)
        if unit < 0 or group != g or not answered[i]:
            continue
        if kind_of(name) in LOCATIONS:
            has_fixed_location[i] = True
        if kind_of(name) == "slope" and value != 0:
            # A nominal item's slopes are named by category, and it has only one factor.
            has_unit[slopes.index(name) if name in slopes else 0] = True
    return has_fixed_location @ structure.factors.loads, has_unit
