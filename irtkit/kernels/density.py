"""Giving a smooth density a mean of 0 and an SD of 1.

The log density on a grid is a given curve plus multiples of two trend curves. The two multiples are
found by Newton's method with short steps. `specification/shapes.py` in the marginal estimator says
what the curves are.
"""

import math

import numpy as np

from irtkit.kernels.jit import kernel
from irtkit.support.arrays import Floats

_MAX_STEPS = 60
_TOLERANCE = 1e-11
_MAX_STEP = 0.5
_MIN_DETERMINANT = 1e-12


@kernel
def standardising_trends(
    log_density: Floats, points: Floats, curves: Floats, mass: Floats
) -> Floats:
    """Return the multiples [set, 2] of curves[point, 2] to add to log_density[set, point].

    mass[set, point] is set to the resulting probabilities. A set that fails gets NaN multiples.
    """
    trends = np.empty((len(log_density), 2))
    for k in range(len(log_density)):
        trends[k, 0] = trends[k, 1] = np.nan
        first, second = 0.0, 0.0
        for _ in range(_MAX_STEPS):
            largest, total = -np.inf, 0.0
            for q in range(len(points)):
                mass[k, q] = log_density[k, q] + first * curves[q, 0] + second * curves[q, 1]
                largest = mass[k, q] if mass[k, q] > largest else largest
            for q in range(len(points)):
                mass[k, q] = math.exp(mass[k, q] - largest)
                total += mass[k, q]
            mean, square = 0.0, 0.0
            for q in range(len(points)):
                mass[k, q] /= total
                mean += mass[k, q] * points[q]
                square += mass[k, q] * points[q] * points[q]
            if abs(mean) < _TOLERANCE and abs(square - 1) < _TOLERANCE:
                trends[k, 0], trends[k, 1] = first, second
                break
            # The Jacobian [[a, b], [c, d]] holds the covariances of ξ and ξ² with the two curves.
            a, b, c, d = 0.0, 0.0, 0.0, 0.0
            for q in range(len(points)):
                linear = mass[k, q] * (points[q] - mean)
                quadratic = mass[k, q] * (points[q] * points[q] - square)
                a, b = a + linear * curves[q, 0], b + linear * curves[q, 1]
                c, d = c + quadratic * curves[q, 0], d + quadratic * curves[q, 1]
            determinant = a * d - b * c
            if not abs(determinant) > _MIN_DETERMINANT:
                break
            first_step = (d * mean - b * (square - 1)) / determinant
            second_step = (a * (square - 1) - c * mean) / determinant
            size = abs(first_step) if abs(first_step) > abs(second_step) else abs(second_step)
            share = _MAX_STEP / size if size > _MAX_STEP else 1.0
            first, second = first - share * first_step, second - share * second_step
    return trends
