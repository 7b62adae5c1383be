"""Tests know one population for each group, and no covariates."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from irtkit.fits.fit import Fit
from irtkit.support.errors import warn
from irtkit.support.faces import unwrap

P = ParamSpec("P")
R = TypeVar("R")


def without_regression(test: Callable[P, R]) -> Callable[P, R]:
    """Give the test, for a fit with a regression, the same items fitted without it."""

    def plain(argument: object) -> object:
        if not (isinstance(argument, Fit) and (fit := unwrap(argument).without_regression)):
            return argument
        warn("Tests take no covariates, so this is of the items as fitted without regression=.")
        return Fit(fit)

    @wraps(test)
    def run(*args: P.args, **keywords: P.kwargs) -> R:
        call: Callable[..., R] = test
        return call(*map(plain, args), **{name: plain(own) for name, own in keywords.items()})

    return run
