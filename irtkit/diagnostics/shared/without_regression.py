"""A decorator that lets a test of fit take a Fit with a latent regression.

The tests assume one population for each group, and know nothing of covariates. A fit with
`regression=` also keeps the same items as fitted without it, and that fit is tested in its place.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from irtkit.fits.fit import Fit
from irtkit.support.errors import warn
from irtkit.support.faces import unwrap

P = ParamSpec("P")
R = TypeVar("R")


def without_regression(test: Callable[P, R]) -> Callable[P, R]:
    """Wrap a test so that it gets, with a warning, the fit without any latent regression."""

    def drop_regression(argument: object) -> object:
        if not isinstance(argument, Fit):
            return argument
        plain_fit = unwrap(argument).without_regression
        if not plain_fit:
            return argument
        warn(
            "Tests of fit cannot use a latent regression, so this test is of the items as fitted "
            "without regression=."
        )
        return Fit(plain_fit)

    @wraps(test)
    def run(*args: P.args, **keywords: P.kwargs) -> R:
        new_args = [drop_regression(value) for value in args]
        new_keywords = {name: drop_regression(value) for name, value in keywords.items()}
        # A type checker cannot tell that the new arguments still match the test's signature.
        call: Callable[..., R] = test
        return call(*new_args, **new_keywords)

    return run
