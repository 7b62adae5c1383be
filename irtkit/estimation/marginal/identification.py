"""What sets the scale: the populations' fixed parameters, and what the groups have in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from irtkit._arrays import Flags
from irtkit._errors import EstimationError, InputError, choose, listing
from irtkit.estimation.marginal.constraints import LOCATIONS, Constraints, kind_of
from irtkit.estimation.marginal.structure import Structure
from irtkit.responses.names import ItemSpec, Names

INVARIANCE = ("scalar", "metric", "configural")


@dataclass(frozen=True, eq=False)
class Identification:
    """The user's `mean`, `sd`, `covariance`, `invariance` and `free`."""

    mean: Any = None
    sd: Any = None
    covariance: Any = None
    invariance: str = "scalar"
    free: ItemSpec = None

    def apply(self, constraints: Constraints, seen: Flags) -> None:
        """Tie the groups and fix the populations. `seen` is [group, item]."""
        structure = constraints.structure
        invariance = choose("invariance", self.invariance, INVARIANCE)
        shared = self._tie_groups(constraints, invariance, seen)
        factors, settings = structure.factors, self._settings(structure)
        for g in range(len(structure.labels)):
            unit = structure.population(g)
            # The first group is the reference, and sets the scale for what the others share.
            linked = (seen[g] & shared) @ factors.loads & (g > 0)
            located, scaled = _set_by_fixed_items(constraints, g, seen[g])
            free_mean, free_sd = located | (linked & (invariance == "scalar")), scaled | linked
            if g > 0 and invariance != "configural" and not (free_sd.all() and shared.any()):
                raise EstimationError(
                    f"The model is not identified: group {structure.labels[g]!r} answered no item "
                    f"of {listing(np.array(factors.names)[~free_sd])} that it shares with another "
                    "group. Leave fewer items free=, or use invariance='configural'."
                )
            correlated = g > 0 if factors.exploratory else not factors.is_bifactor
            defaults = [
                *("free" if free else 0.0 for free in free_mean),
                *("free" if free else 1.0 for free in free_sd),
                *["free" if correlated else 0.0] * len(factors.pairs),
            ]
            for name, default, given in zip(
                constraints.names[unit], defaults, settings, strict=True
            ):
                # Beyond the reference, a mean or an SD that the shared items determine stays free.
                determined = g > 0 and default == "free" and kind_of(name) != "covariance"
                value = default if given is None or determined else given
                if value != "free":
                    constraints.fix((unit, name), float(value))

    def _tie_groups(self, constraints: Constraints, invariance: str, seen: Flags) -> Flags:
        """Returns the items that several groups answered and share."""
        structure = constraints.structure
        free = [] if self.free is None else Names(structure.bank.names, "free").select(self.free)
        shared = (
            seen.sum(axis=0) > 1 if invariance != "configural" else np.zeros(seen.shape[1], bool)
        )
        shared[free] = False
        for i in range(structure.n_items if len(seen) > 1 else 0):
            units = np.array(structure.units(i))
            # A group that never saw an item takes it from the first group that did.
            unseen = [units[seen[:, i].argmax()], *units[~seen[:, i]]]
            for name in constraints.names[i]:
                common = shared[i] and (invariance == "scalar" or kind_of(name) == "slope")
                constraints.tie([(int(unit), name) for unit in (units if common else unseen)])
        return shared

    def _settings(self, structure: Structure) -> list[Any]:
        """What the user gave for each of a population's parameters, or None."""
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
            by_key = dict(setting) if isinstance(setting, Mapping) else dict.fromkeys(keys, setting)
            by_key = {
                k[::-1] if isinstance(k, tuple) and k not in keys else k: v
                for k, v in by_key.items()
            }
            if unknown := [key for key in by_key if key not in keys]:
                raise InputError(f"{argument}: {unknown[0]!r} is not one of {listing(keys)}.")
            settings += [_checked(argument, by_key.get(key)) for key in keys]
        return settings


def _checked(argument: str, value: Any) -> Any:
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
