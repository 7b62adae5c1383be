"""Newton's method for a concave log-likelihood, which also detects that there is no maximum.

Conditional and joint ML use it for the fit to the observed data. Refits use BFGS instead, which
needs no information matrix at each step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.support.arrays import Floats
from irtkit.support.progress import advance, progress_bar

_MAX_ITERATIONS = 100
# A step's size is its largest element, in logits.
_CONVERGED_STEP = 1e-8
_MAX_STEP = 4.0
# A step above the first bound with g' H⁻¹ g below the second implies a standard error above 100
# logits, which is taken to mean that the estimates are diverging.
_DIVERGING_STEP = 0.1
_DIVERGING_GAIN = 1e-6
# An information matrix with an eigenvalue below this counts as singular.
_MIN_EIGENVALUE = 1e-7


@dataclass(frozen=True, eq=False)
class Terms:
    """A log-likelihood with its gradient and its information matrix, which is minus its Hessian."""

    loglik: float
    gradient: Floats
    information: Floats

    def along(self, basis: Floats) -> "Terms":
        """Return the same quantities as functions of x, where the parameters are basis @ x."""
        return Terms(self.loglik, self.gradient @ basis, basis.T @ self.information @ basis)


@dataclass(frozen=True, eq=False)
class Maximum:
    """The point x where the iteration ended, and the log-likelihood and derivatives there."""

    x: Floats
    terms: Terms
    converged: bool
    steps: list[tuple[str, float, float]]  # the rows of `history_table`


class NoMaximum(Exception):
    """The likelihood is flat, or rises for ever, along `direction`."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


def history_table(steps: list[tuple[str, float, float]]) -> pd.DataFrame:
    """Build `Fit.history` from each step's kind, log-likelihood and largest change."""
    index = pd.RangeIndex(len(steps), name="iteration")
    return pd.DataFrame(steps, index, ["step", "loglik", "max_change"])


@progress_bar("Fitting", "iterations")
def maximise(evaluate: Callable[[Floats], Terms], start: Floats) -> Maximum:
    """Take Newton steps from `start`, halving any step that would lower the likelihood.

    Raises `NoMaximum` if the estimates diverge or the information at the end is singular.
    """
    x = start
    terms = evaluate(start)
    steps = [("start", terms.loglik, np.nan)]
    for _ in range(_MAX_ITERATIONS):
        step = _newton_step(terms)
        size = np.abs(step).max(initial=0)
        if size < _CONVERGED_STEP:
            _refuse_singular(terms.information)
            return Maximum(x, terms, True, steps)
        if size > _DIVERGING_STEP and step @ terms.gradient < _DIVERGING_GAIN:
            raise NoMaximum(step)
        step *= min(1, _MAX_STEP / size)
        lowest_accepted = terms.loglik - 1e-12 * abs(terms.loglik)  # allows for rounding
        trial = evaluate(x + step)
        while not trial.loglik >= lowest_accepted:  # which also rejects NaN
            step /= 2
            if np.abs(step).max() < _CONVERGED_STEP:
                return Maximum(x, terms, False, steps)
            trial = evaluate(x + step)
        advance()
        x = x + step
        terms = trial
        steps.append(("newton", terms.loglik, np.abs(step).max()))
    return Maximum(x, terms, False, steps)


def _newton_step(terms: Terms) -> Floats:
    # The ridge keeps a flat direction from stopping the others before it can be reported.
    ridge = 1e-12 * max(1.0, terms.information.diagonal().max(initial=0))
    return np.linalg.solve(terms.information + ridge * np.eye(len(terms.gradient)), terms.gradient)


def _refuse_singular(information: Floats) -> None:
    """Raise `NoMaximum` with the eigenvector of the smallest eigenvalue, if that is too small."""
    try:
        np.linalg.cholesky(information - _MIN_EIGENVALUE * np.eye(len(information)))
    except np.linalg.LinAlgError:
        _, eigenvectors = np.linalg.eigh(information)
        raise NoMaximum(eigenvectors[:, 0]) from None
