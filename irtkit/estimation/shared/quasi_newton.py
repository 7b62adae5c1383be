"""BFGS from a warm start, for refits that begin near their maximum and know its curvature."""

from collections.abc import Callable

import numpy as np

from irtkit.support.arrays import Floats, Ints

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


def ascend_together(
    slope: Callable[[Floats, Ints], tuple[Floats, Floats]],
    start: Floats,
    covariance: Floats,
    tolerance: float,
    most_evaluations: int,
) -> Floats:
    """`ascend` from each row of `start`, in step; NaN where it fails.

    `slope` is given the rows that are still climbing, and their numbers.
    """
    found, x, rows = np.full(start.shape, np.nan), start.copy(), np.arange(len(start))
    (value, gradient), shrink = slope(x, rows), np.ones(len(x))
    # Each update adds a b' + b a' to the inverse. Keeping a and b spares a matrix for every row.
    first = second = np.empty((len(x), 0, x.shape[1]))

    def times_inverse(vector: Floats) -> Floats:
        column = vector[:, :, None]
        updates = (second @ column).swapaxes(1, 2) @ first + (first @ column).swapaxes(
            1, 2
        ) @ second
        return vector @ covariance + updates[:, 0]

    for _ in range(most_evaluations):
        step = times_inverse(gradient)
        gain = (step * gradient).sum(axis=1)
        done = (gain < tolerance) & np.isfinite(value + gain)
        found[rows[done]] = x[done]
        if not (on := (gain >= tolerance) & (shrink > 1e-9)).any():
            break
        rows, x, value, gradient, shrink, step, gain, first, second = (
            own[on] for own in (rows, x, value, gradient, shrink, step, gain, first, second)
        )
        length = shrink * np.minimum(1, _LONGEST_STEP / np.abs(step).max(axis=1))
        new_value, new_gradient = slope(x + (step := step * length[:, None]), rows)
        better = new_value >= value + 1e-4 * length * gain - 1e-13 * np.abs(value)
        step, fall = step * better[:, None], np.where(better[:, None], gradient - new_gradient, 0)
        curvature, pulled = (step * fall).sum(axis=1, keepdims=True), times_inverse(fall)
        scale = 1 / np.where(curvature > 0, curvature, np.inf)
        along = (
            (1 + (fall * pulled).sum(axis=1, keepdims=True) * scale) / 2 * step - pulled
        ) * scale
        first, second = np.hstack([first, along[:, None]]), np.hstack([second, step[:, None]])
        x, gradient = x + step, gradient - fall
        value, shrink = np.where(better, new_value, value), np.where(better, 1, shrink / 2)
    return found
