"""The estimators' two ways to call BFGS: for one data set, and for a stack of them.

`kernels.bfgs` has the algorithm, and explains `covariance` and `tolerance`.
"""

from collections.abc import Callable

import numpy as np

from irtkit.kernels.bfgs import StackObjective, bfgs
from irtkit.support.arrays import Floats, Ints

# From parameters to the objective and its gradient. The objective is NaN where they are impossible.
ValueAndGradient = Callable[[Floats], tuple[float, Floats]]


def bfgs_one(
    objective: ValueAndGradient,
    start: Floats,
    covariance: Floats,
    tolerance: float,
    max_evaluations: int = 500,
) -> tuple[Floats, float] | None:
    """Return the parameters that maximise one function and its value there, or None on failure."""

    def stack_of_one(x: Floats, sets: Ints) -> tuple[Floats, Floats]:
        value, gradient = objective(x[0])
        return np.array([value]), gradient[None]

    estimates, values = bfgs(stack_of_one, start[None], covariance, tolerance, max_evaluations)
    if np.isnan(values[0]):
        return None
    return estimates[0], float(values[0])


def bfgs_stack(
    objective: StackObjective,
    start: Floats,
    covariance: Floats,
    tolerance: float,
    max_evaluations: int,
) -> Floats:
    """Return the maximising parameters [set, parameter] of a stack, with NaN for a failed set."""
    estimates, _ = bfgs(objective, start, covariance, tolerance, max_evaluations)
    return estimates
