"""Priors on the free parameters x, with which marginal ML finds the posterior mode.

A prior is a frozen SciPy distribution, or for an asymptote the word "estimated". By default only
the asymptotes have priors: beta(4, 16) for guessing, and beta(18, 2) for the ceiling. x holds the
logit of an asymptote, but its prior is a density of the probability itself.

A density that ends abruptly, such as a uniform, would give the optimizer a cliff without a
gradient. Beyond such a bound the log density is therefore continued by a steep quadratic penalty,
and the final estimates are moved back onto the bound.
"""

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

# The default beta(a, b) priors have these means a / (a + b), and this weight a + b.
_DEFAULT_MEANS = {"guessing": 0.2, "ceiling": 0.9}
_DEFAULT_WEIGHT = 20
# The step of the finite differences that give a log density's derivatives.
_STEP = 1e-4
ESTIMATED = "estimated"

# The argument `priors`: "default", None, or a dict from parameter to a frozen SciPy distribution or
# to a dict of them by item.
PriorSpec = Mapping[str, Any] | str | None


@dataclass(frozen=True, eq=False)
class Prior:
    """One distribution, and the elements of x that have it as their prior.

    The methods take only those elements as their x.
    """

    parameter: str
    distribution: Any
    elements: list[int]
    # The second derivative of the penalty beyond a bound.
    stiffness: float = 1e6

    @cached_property
    def bounds(self) -> Floats:
        """The lower and upper values of x at which the density ends abruptly, or else ±inf.

        An end of the support towards which the density falls away, as a lognormal's does at 0,
        needs no bound.
        """
        unbounded = np.array([-np.inf, np.inf])
        if not hasattr(self.distribution, "support"):
            return unbounded
        ends = np.array(self.distribution.support(), float)
        with np.errstate(all="ignore"):
            # The log density at two small distances inside each end.
            points = np.where(np.isfinite(ends), ends, 0) + np.outer([1e-9, 1e-6], [1, -1])
            nearer, further = self.distribution.logpdf(points)
            abrupt = np.isfinite(ends + nearer) & (nearer > further - 0.1)
            ends_in_x = logit(ends.clip(0, 1)) if self.parameter in ASYMPTOTES else ends
            return np.where(abrupt, ends_in_x, unbounded)

    def terms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each element's log density, its derivative, and minus its second derivative.

        The derivatives are central differences. Near or beyond a bound they are taken just inside
        it, and the log density is extended from there along its tangent, minus the penalty.
        """
        overshoot = x - x.clip(*self.bounds)
        inside = x.clip(*(self.bounds + np.array([2, -2]) * _STEP))
        around = self.log_density(inside + np.array([[-_STEP], [0], [_STEP]]))
        if not np.isfinite(around).all():
            return np.full(len(x), -np.inf), 0 * x, 0 * x
        gradient = (around[2] - around[0]) / (2 * _STEP)
        information = -np.diff(around, 2, axis=0)[0] / _STEP**2
        return (
            around[1] + gradient * (x - inside) - self.stiffness * overshoot**2 / 2,
            gradient - self.stiffness * overshoot,
            information + np.where(overshoot != 0, self.stiffness, 0),
        )

    def coupling(self, x: Floats) -> float:
        """Return what to subtract from every entry of these elements' block of the information.

        It is zero here, where the elements are independent and `terms` gives the whole block.
        """
        return 0.0

    def log_density(self, x: Floats) -> Floats:
        """Return the log density, which for an asymptote is that of expit(x), with no Jacobian."""
        return self.distribution.logpdf(expit(x) if self.parameter in ASYMPTOTES else x)

    def describe(self) -> str:
        """Return a phrase for the fit's notes, such as "guessing ~ beta(4, 16)"."""
        if not hasattr(self.distribution, "dist"):
            return f"{self.parameter} ~ {self.distribution}"
        keywords = [f"{key}={value:g}" for key, value in self.distribution.kwds.items()]
        arguments = [f"{value:g}" for value in self.distribution.args] + keywords
        return f"{self.parameter} ~ {self.distribution.dist.name}({', '.join(arguments)})"


@dataclass(frozen=True, eq=False)
class EstimatedPrior(Prior):
    """A beta prior of the default weight, which shrinks the asymptotes towards their own mean.

    Its mode is μ = expit(mean of x). With w the weight minus 2, the log density of p = expit(x) is
    w (μ log p + (1 − μ) log(1 − p)) plus a constant.
    """

    def terms(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        mean_logit = x.mean(keepdims=True)
        mode = expit(mean_logit)
        p = expit(x)
        weight = _DEFAULT_WEIGHT - 2

        def log_density(logits: Floats) -> Floats:
            return weight * (mode * logits - np.logaddexp(0, logits))

        # The log density is measured from that at the mode, so that no mean is favoured.
        return log_density(x) - log_density(mean_logit), weight * (mode - p), weight * p * (1 - p)

    def coupling(self, x: Floats) -> float:
        """Return w μ (1 − μ) / n, the term that arises because each element moves the mode."""
        mode = float(expit(x.mean(keepdims=True))[0])
        return (_DEFAULT_WEIGHT - 2) * mode * (1 - mode) / len(x)

    def describe(self) -> str:
        return f"{self.parameter} ~ a beta distribution centred on the mean of the items' estimates"


@dataclass(frozen=True, eq=False)
class Priors:
    """All the priors of a fit. No element of x has more than one."""

    components: tuple[Prior, ...] = ()

    def terms(self, x: Floats) -> tuple[float, Floats, Floats]:
        """Return the joint log density, its gradient, and the elements' information.

        The last is the diagonal of minus the Hessian, apart from any `Prior.coupling`.
        """
        total = 0.0
        gradient = np.zeros(len(x))
        information = np.zeros(len(x))
        for prior in self.components:
            elements = prior.elements
            log_densities, gradient[elements], information[elements] = prior.terms(x[elements])
            total += float(log_densities.sum())
        return total, gradient, information

    def at_bounds(self, x: Floats) -> list[int]:
        """Return the elements of x that lie on or beyond a bound of their prior."""
        return [
            j
            for prior in self.components
            for j in prior.elements
            if not prior.bounds[0] < x[j] < prior.bounds[1]
        ]

    def within_bounds(self, x: Floats) -> Floats:
        """Return a copy of x clipped to the bounds, or x itself if no element has reached one."""
        if self.at_bounds(x):
            x = x.copy()
            for prior in self.components:
                x[prior.elements] = x[prior.elements].clip(*prior.bounds)
        return x

    def feasible_start(self, x: Floats) -> Floats:
        """Return the start values x, with any that a prior rules out moved to its median."""
        x = x.copy()
        for prior in self.components:
            if isinstance(prior, EstimatedPrior):
                continue
            median = np.array(prior.distribution.median())
            allowed = np.isfinite(prior.log_density(x[prior.elements]))
            median_in_x = logit(median) if prior.parameter in ASYMPTOTES else median
            x[prior.elements] = np.where(allowed, x[prior.elements], median_in_x)
        return x


def prior_settings(priors: PriorSpec, bank: Bank) -> list[tuple[str, dict[int, Any], bool]]:
    """Check the argument `priors`, and return a triple for each of its entries.

    A triple has the parameter, the distributions by item number, and whether the user named those
    items instead of giving one distribution for all. A distribution of None removes a default.
    """
    if priors is None or (isinstance(priors, str) and priors == "default"):
        return []
    if not isinstance(priors, Mapping) or not all(map(is_parameter, priors)):
        raise InputError(
            "priors must be None, or a dict from parameter to distribution such as "
            f"{{'slope': scipy.stats.lognorm(0.5)}}, not {priors!r}."
        )
    names = Names(bank.names, "priors")
    settings = []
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


def slope_prior_is_rotation_invariant(priors: PriorSpec) -> bool:
    """Return whether all the slopes have one normal prior about 0, which no rotation changes.

    A prior on thresholds, or on the slopes of one factor, makes the answer False.
    """
    if not isinstance(priors, Mapping):
        return False
    if any(str(key).startswith(("slope_", "threshold")) for key in priors):
        return False
    distribution = priors.get("slope")
    if distribution is None:
        return False
    family = getattr(distribution, "dist", None)
    return getattr(family, "name", "") == "norm" and distribution.mean() == 0


def _is_distribution(value: Any) -> bool:
    """Return whether the value acts like a frozen SciPy distribution of one valid variable."""
    frozen = hasattr(value, "logpdf") and hasattr(value, "median") and not callable(value)
    return frozen and np.ndim(value.median()) == 0 and bool(np.isfinite(value.median()))


def assign_priors(priors: PriorSpec, bank: Bank, free: FreeParameters, n_people: int) -> Priors:
    """Give the elements of x their priors: the defaults for asymptotes, overlaid with the user's.

    Tied parameters are one element of x, and so have one prior. With `priors=None` there are none.
    """
    # By element of x: the parameter's name or kind, and its distribution.
    chosen: dict[int, tuple[str, Any]] = {}
    for kind, mean in _DEFAULT_MEANS.items():
        elements = free.of_kind(kind) if priors is not None else []
        if elements:
            from scipy.stats import beta

            default = beta(mean * _DEFAULT_WEIGHT, (1 - mean) * _DEFAULT_WEIGHT)
            chosen |= dict.fromkeys(elements, (kind, default))

    for parameter, by_item, items_named in prior_settings(priors, bank):
        matched = set()
        for j, names in enumerate(free.names):
            for unit, name in names:
                i = unit % len(bank.items)
                if unit >= 0 and i in by_item and parameter in (name, kind_of(name)):
                    chosen[j] = (parameter, by_item[i])
                    matched.add(i)
        # Each item that was named must have the parameter. If none was named, one is enough.
        unmatched = [bank.names[i] for i in by_item if i not in matched]
        if unmatched and (items_named or not matched):
            raise InputError(
                f"priors: there is no free {parameter} in {listing(unmatched)}. Remove that prior."
            )

    # Elements with the same parameter and the same distribution share one `Prior`.
    distinct: dict[tuple[str, int], Prior] = {}
    for j, (parameter, distribution) in chosen.items():
        if distribution is None:
            continue
        key = (parameter, id(distribution))
        if key not in distinct:
            prior_class = EstimatedPrior if isinstance(distribution, str) else Prior
            distinct[key] = prior_class(parameter, distribution, [], stiffness=100.0 * n_people)
        distinct[key].elements.append(j)
    return Priors(tuple(distinct.values()))
