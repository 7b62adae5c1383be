"""Newton's method for a concave log-likelihood, which also finds where there is no maximum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.support.arrays import Floats

_MAX_ITERATIONS = 100
_CONVERGED_STEP = 1e-8
_LONGEST_STEP = 4.0
# A long step that gains nothing means a standard error above 100 logits: the estimates drift.
_LONG_STEP, _NO_GAIN = 0.1, 1e-6


@dataclass(frozen=True, eq=False)
class Terms:
    """A log-likelihood with its gradient and its information matrix."""

    loglik: float
    gradient: Floats
    information: Floats

    def along(self, basis: Floats) -> "Terms":
        """The terms for coefficients of the columns of `basis`."""
        return Terms(self.loglik, self.gradient @ basis, basis.T @ self.information @ basis)


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the iteration ended."""

    x: Floats
    terms: Terms
    converged: bool
    steps: list[tuple[str, float, float]]


class NoMaximum(Exception):
    """The likelihood is flat, or rises for ever, along `direction`."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


def history_table(steps: list[tuple[str, float, float]]) -> pd.DataFrame:
    """`Fit.history`."""
    index = pd.RangeIndex(len(steps), name="iteration")
    return pd.DataFrame(steps, index, ["step", "loglik", "max_change"])


def maximise(evaluate: Callable[[Floats], Terms], start: Floats) -> Maximum:
    """Climb from `start`, halving any step that would go down."""
    x, terms = start, evaluate(start)
    steps = [("start", terms.loglik, np.nan)]
    for _ in range(_MAX_ITERATIONS):
        step = _newton_step(terms)
        size = np.abs(step).max(initial=0)
        if size < _CONVERGED_STEP:
            _refuse_flat(terms.information)
            return Maximum(x, terms, True, steps)
        if size > _LONG_STEP and step @ terms.gradient < _NO_GAIN:
            raise NoMaximum(step)
        step *= min(1, _LONGEST_STEP / size)
        lowest = terms.loglik - 1e-12 * abs(terms.loglik)  # allows for rounding
        while not (trial := evaluate(x + step)).loglik >= lowest:
            step /= 2
            if np.abs(step).max() < _CONVERGED_STEP:
                return Maximum(x, terms, False, steps)
        x, terms = x + step, trial
        steps.append(("newton", terms.loglik, np.abs(step).max()))
    return Maximum(x, terms, False, steps)


def _newton_step(terms: Terms) -> Floats:
    # The ridge keeps a flat direction from stopping the others before it can be reported.
    ridge = 1e-12 * max(1.0, terms.information.diagonal().max(initial=0))
    return np.linalg.solve(terms.information + ridge * np.eye(len(terms.gradient)), terms.gradient)


def _refuse_flat(information: Floats) -> None:
    try:
        np.linalg.cholesky(information - 1e-7 * np.eye(len(information)))
    except np.linalg.LinAlgError:
        raise NoMaximum(np.linalg.eigh(information)[1][:, 0]) from None
