"""Priors on the free parameters, as SciPy distributions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irtkit.estimation.marginal.specification.constraints import (
    ASYMPTOTES,
    FreeParameters,
    is_parameter,
    kind_of,
)
from irtkit.models.bank import Bank
from irtkit.models.links import expit, logit
from irtkit.responses.names import Names
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, listing

_DEFAULT_MEANS, _DEFAULT_WEIGHT = {"guessing": 0.2, "ceiling": 0.9}, 20
_STEP = 1e-4
ESTIMATED = "estimated"

# "default", None, or by parameter a frozen SciPy distribution or a dict of them by item.
PriorSpec = Mapping[str, Any] | str | None


@dataclass(frozen=True, eq=False)
class Prior:
    """One distribution, and the elements of x that have it."""

    parameter: str
    distribution: Any
    elements: list[int]
    # The curvature of the wall beyond a bound, which an optimizer can lean on as on no cliff.
    stiffness: float = 1e6

    @cached_property
    def walls(self) -> Floats:
        """In x: the bounds at which the density ends abruptly; ±inf where it does not."""
        own, none = self.distribution, np.array([-np.inf, np.inf])
        if not hasattr(own, "support"):
            return none
        ends = np.array(own.support(), float)
        with np.errstate(all="ignore"):
            inner = np.where(np.isfinite(ends), ends, 0) + np.outer([1e-9, 1e-6], [1, -1])
            near, further = own.logpdf(inner)
            abrupt = np.isfinite(ends + near) & (near > further - 0.1)
            return np.where(
                abrupt, logit(ends.clip(0, 1)) if self.parameter in ASYMPTOTES else ends, none
            )

    def terms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """By element: the log density, its derivative, and minus its second."""
        beyond = x - x.clip(*self.walls)
        inside = x.clip(*(self.walls + np.array([2, -2]) * _STEP))
        around = self.log_density(inside + np.array([[-_STEP], [0], [_STEP]]))
        if not np.isfinite(around).all():
            return np.full(len(x), -np.inf), 0 * x, 0 * x
        slope, bend = (
            (around[2] - around[0]) / (2 * _STEP),
            -np.diff(around, 2, axis=0)[0] / _STEP**2,
        )
        value = around[1] + slope * (x - inside) - self.stiffness * beyond**2 / 2
        return value, slope - self.stiffness * beyond, bend + self.stiffness * (beyond != 0)

    def coupling(self, x: Floats) -> float:
        """What comes off the information between any two elements."""
        return 0.0

    def log_density(self, x: Floats) -> Floats:
        # An asymptote's density is that of the probability, though x holds its logit.
        return self.distribution.logpdf(expit(x) if self.parameter in ASYMPTOTES else x)

    def describe(self) -> str:
        if not hasattr(self.distribution, "dist"):
            return f"{self.parameter} ~ {self.distribution}"
        keywords = [f"{key}={value:g}" for key, value in self.distribution.kwds.items()]
        arguments = [f"{value:g}" for value in self.distribution.args] + keywords
        return f"{self.parameter} ~ {self.distribution.dist.name}({', '.join(arguments)})"


@dataclass(frozen=True, eq=False)
class EstimatedPrior(Prior):
    """A beta prior of the default weight, whose mode is the asymptotes' own mean logit."""

    def terms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        mode, p, weight = expit(x.mean(keepdims=True)), expit(x), _DEFAULT_WEIGHT - 2

        def log_density(logits: Floats) -> Floats:
            return weight * (mode * logits - np.logaddexp(0, logits))

        # Measured from the mode, so that no mean is favoured over another.
        return (
            log_density(x) - log_density(x.mean(keepdims=True)),
            weight * (mode - p),
            weight * p * (1 - p),
        )

    def coupling(self, x: Floats) -> float:
        mode = float(expit(x.mean(keepdims=True))[0])
        return (_DEFAULT_WEIGHT - 2) * mode * (1 - mode) / len(x)

    def describe(self) -> str:
        return f"{self.parameter} ~ a beta about the items' own mean"


@dataclass(frozen=True, eq=False)
class Priors:
    """All the priors of a fit."""

    each: tuple[Prior, ...] = ()

    def terms(self, x: Floats) -> tuple[float, Floats, Floats]:
        """The log density, its gradient, and minus its second derivatives."""
        total, gradient, information = 0.0, np.zeros(len(x)), np.zeros(len(x))
        for prior in self.each:
            values, gradient[prior.elements], information[prior.elements] = prior.terms(
                x[prior.elements]
            )
            total += float(values.sum())
        return total, gradient, information

    def at_bounds(self, x: Floats) -> list[int]:
        return [
            j for own in self.each for j in own.elements if not own.walls[0] < x[j] < own.walls[1]
        ]

    def within_bounds(self, x: Floats) -> Floats:
        """x itself, unless some elements lean into a wall."""
        if self.at_bounds(x):
            x = x.copy()
            for own in self.each:
                x[own.elements] = x[own.elements].clip(*own.walls)
        return x

    def inside(self, x: Floats) -> Floats:
        """Start values, with any that a prior rules out moved to its median."""
        x = x.copy()
        for prior in (own for own in self.each if not isinstance(own, EstimatedPrior)):
            median = np.array(prior.distribution.median())
            allowed = np.isfinite(prior.log_density(x[prior.elements]))
            middle = logit(median) if prior.parameter in ASYMPTOTES else median
            x[prior.elements] = np.where(allowed, x[prior.elements], middle)
        return x


def prior_settings(priors: PriorSpec, bank: Bank) -> list[tuple[str, dict[int, Any], bool]]:
    """The argument as (parameter, {item: distribution}, whether the items were named)."""
    if priors is None or (isinstance(priors, str) and priors == "default"):
        return []
    if not isinstance(priors, Mapping) or not all(map(is_parameter, priors)):
        raise InputError(
            "priors must be None, or a dict from parameter to distribution such as "
            f"{{'slope': scipy.stats.lognorm(0.5)}}, not {priors!r}."
        )
    names, settings = Names(bank.names, "priors"), []
    for parameter, setting in priors.items():
        by_item = (
            dict.fromkeys(range(len(bank.items))) if setting is None else names.per_item(setting)
        )
        for distribution in by_item.values():
            estimated = (
                parameter in ASYMPTOTES
                and isinstance(distribution, str)
                and distribution == ESTIMATED
            )
            if distribution is not None and not (estimated or _is_distribution(distribution)):
                raise InputError(
                    f"The prior of {parameter} must be a frozen SciPy distribution, such as "
                    f"scipy.stats.norm(0, 2), or None, not {distribution!r}."
                )
        settings.append((parameter, by_item, isinstance(setting, Mapping)))
    return settings


def turns_freely(priors: PriorSpec) -> bool:
    """Whether no rotation changes the priors on slopes: one normal about 0 for them all."""
    if not isinstance(priors, Mapping) or any(
        str(key).startswith(("slope_", "threshold")) for key in priors
    ):
        return False
    own = priors.get("slope")
    return (
        getattr(getattr(own, "dist", None), "name", "") == "norm"
        and own is not None
        and own.mean() == 0
    )


def _is_distribution(value: Any) -> bool:
    frozen = hasattr(value, "logpdf") and hasattr(value, "median") and not callable(value)
    return frozen and np.ndim(value.median()) == 0 and bool(np.isfinite(value.median()))


def assign_priors(priors: PriorSpec, bank: Bank, free: FreeParameters, n_people: int) -> Priors:
    """The defaults for the asymptotes, overlaid with the user's. A tied parameter has one."""
    chosen: dict[int, tuple[str, Any]] = {}
    for kind, mean in _DEFAULT_MEANS.items():
        if priors is not None and (elements := free.of_kind(kind)):
            from scipy.stats import beta

            default = beta(mean * _DEFAULT_WEIGHT, (1 - mean) * _DEFAULT_WEIGHT)
            chosen |= dict.fromkeys(elements, (kind, default))
    for parameter, by_item, named in prior_settings(priors, bank):
        found = set()
        for j, names in enumerate(free.names):
            for unit, name in names:
                if (
                    unit >= 0
                    and (i := unit % len(bank.items)) in by_item
                    and parameter in (name, kind_of(name))
                ):
                    chosen[j] = (parameter, by_item[i])
                    found.add(i)
        if absent := [bank.names[i] for i in by_item if i not in found and (named or not found)]:
            raise InputError(
                f"priors: there is no free {parameter} in {listing(absent)}. Remove that prior."
            )
    groups: dict[tuple[str, int], Prior] = {}
    for j, (parameter, distribution) in chosen.items():
        if distribution is not None:
            key = (parameter, id(distribution))
            form = EstimatedPrior if isinstance(distribution, str) else Prior
            groups.setdefault(
                key, form(parameter, distribution, [], 100.0 * n_people)
            ).elements.append(j)
    return Priors(tuple(groups.values()))
