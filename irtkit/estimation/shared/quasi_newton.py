"""BFGS from a warm start, for refits that begin near their maximum and know its curvature."""

from collections.abc import Callable

import numpy as np

from irtkit.support.arrays import Floats

# From parameters to the objective and its gradient. The objective is NaN where they are impossible.
Slope = Callable[[Floats], tuple[float, Floats]]

_LONGEST_STEP = 2.0


def ascend(
    slope: Slope, x: Floats, covariance: Floats, tolerance: float, most_evaluations: int = 500
) -> tuple[Floats, float] | None:
    """The parameters and the objective once g' H⁻¹ g is below `tolerance`, or None.

    It stops when the objective does, which also holds where estimates drift to infinity. Steps
    stay in the span of `covariance`, which therefore imposes any linear constraints.
    """
    (value, gradient), inverse, shrink = slope(x), covariance, 1.0
    for _ in range(most_evaluations):
        step = inverse @ gradient
        if not (gain := float(step @ gradient)) >= tolerance:
            return (x, value) if np.isfinite(value + gain) else None
        length = shrink * min(1.0, _LONGEST_STEP / float(np.abs(step).max()))
        step *= length
        new_value, new_gradient = slope(x + step)
        if not new_value >= value + 1e-4 * length * gain - 1e-13 * abs(value):
            if (shrink := shrink / 2) < 1e-9:
                return None
            continue
        fall = gradient - new_gradient
        if (curvature := float(step @ fall)) > 0:
            pulled = inverse @ fall
            along = ((1 + fall @ pulled / curvature) / 2 * step - pulled) / curvature
            update = along[:, None] * step
            inverse = inverse + update + update.T
        x, value, gradient, shrink = x + step, new_value, new_gradient, 1.0
    return None
