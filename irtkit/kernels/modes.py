"""ML, MAP and Warm's WLE scores for one factor, from tables on a smoothly spaced grid of theta.

Each score is the mode of an objective: the person's log-likelihood, plus the log prior for MAP or
the log of Warm's weight for WLE. The best grid point finds the highest of several modes. A
polynomial through the seven points around it then places the mode to about eight digits, whatever
the items' family.

The kernels never see theta itself. They work in grid positions, where 2.5 is halfway between the
points 2 and 3, and the caller converts.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.support.arrays import Categories, Floats

# The polynomial passes through this many points on each side of its centre.
_HALF_WINDOW = 3
_WINDOW = 2 * _HALF_WINDOW + 1
# Takes the values at -3, ..., 3 to the coefficients of the polynomial through them.
_TO_COEFFICIENTS = np.ascontiguousarray(
    np.linalg.inv(np.vander(np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1.0), increasing=True))
)


@inner
def _fit_polynomial(values: Floats, centre: int, coefficients: Floats) -> None:
    """Set the coefficients of the polynomial through the seven values around values[centre].

    Its variable is the distance from `centre` in grid positions, and the constant comes first.
    """
    for power in range(_WINDOW):
        coefficients[power] = values[centre] if power == 0 else 0.0
        for k in range(_WINDOW):
            difference = values[centre - _HALF_WINDOW + k] - values[centre]
            coefficients[power] += _TO_COEFFICIENTS[power, k] * difference


@inner
def _evaluate_polynomial(coefficients: Floats, x: float) -> tuple[float, float, float]:
    """Return a polynomial's value and first two derivatives at x, by Horner's rule."""
    value, derivative, second_derivative = 0.0, 0.0, 0.0
    for power in range(_WINDOW - 1, -1, -1):
        second_derivative = second_derivative * x + 2 * derivative
        derivative = derivative * x + value
        value = value * x + coefficients[power]
    return value, derivative, second_derivative


@inner
def _maximise_polynomial(coefficients: Floats) -> float:
    """Return where between -1 and 1 a polynomial peaks, given that it is higher at 0 than at both.

    It uses Newton's method, with bisection when a step leaves the bracket around the peak.
    """
    x = np.float64(0.0)
    lower, upper = -1.0, 1.0
    for _ in range(60):
        _, derivative, second_derivative = _evaluate_polynomial(coefficients, x)
        if derivative > 0:
            lower = x
        else:
            upper = x
        if second_derivative < 0 and abs(derivative) < -1e-10 * second_derivative:
            break
        x -= derivative / second_derivative
        if not lower < x < upper:
            x = np.float64(lower + upper) / 2
    return x


@inner
def add_answered(responses: Categories, table: Floats, total: Floats) -> None:
    """Add table[item, response, point] to total[point], for each item that one person answered.

    A table with a single category, such as one of item information, serves for any response.
    """
    last = table.shape[1] - 1
    for i in range(len(responses)):
        if responses[i] >= 0:
            k = unsigned(responses[i] if responses[i] < last else last)
            for q in range(len(total)):
                total[q] += table[i, k, q]


@inner
def _add_warm_weight(information: Floats, excess: Floats, objective: Floats) -> None:
    """Add the log of Warm's (1989) weight to objective[point].

    WLE solves l' + J / 2I = 0, where I is the test information and J = Σ P' P'' / P. So it
    maximises the log-likelihood l plus

        ∫ J / 2I = ½ log I + ∫ (J − I') / 2I.

    `excess` holds J − I' times the grid's spacing, and is overwritten. Each step of the last
    integral uses the cubic through four points, except at the ends of the grid.
    """
    last = len(objective) - 1
    integral = 0.0
    for q in range(last + 1):
        excess[q] = excess[q] / (2 * information[q]) if information[q] > 1e-200 else 0.0
    for q in range(last + 1):
        objective[q] += 0.5 * math.log(information[q]) + integral
        if 0 < q < last - 1:
            integral += (13 * (excess[q] + excess[q + 1]) - excess[q - 1] - excess[q + 2]) / 24
        else:
            integral += excess[q]


@kernel
def locate_modes(
    responses: Categories,
    log_p: Floats,
    log_prior: Floats,
    item_information: Floats,
    item_excess: Floats,
    warm: bool,
) -> tuple[Floats, Floats]:
    """Return each person's mode as a grid position, and the test information there.

    Both results are [data set, person]. A mode at an end of the grid is ±inf, with NaN information.
    The arguments are:

        responses         [data set, person, item]. A single data set serves for all.
        log_p             [data set, item, category, point]
        log_prior         [point]; zeros for ML and WLE
        item_information  [data set, item, 1, point]
        item_excess       Likewise, J − I' times the grid's spacing (see `_add_warm_weight`)
        warm              Whether to apply Warm's weight. Only then is `item_excess` used.
    """
    n, n_points = responses.shape[1], len(log_prior)
    position = np.empty((len(log_p), n))
    information_at_mode = np.empty((len(log_p), n))
    objective = np.empty(n_points)
    coefficients = np.empty(_WINDOW)
    # These depend only on which items were answered, so a person can reuse those of the one
    # before. `log_weight` is the log prior, plus the log of Warm's weight if that is wanted.
    log_weight, information, excess = np.empty(n_points), np.empty(n_points), np.empty(n_points)
    for b in range(len(log_p)):
        x, table = responses[b % len(responses)], log_p[b]
        has_full_information = False  # whether `information` is filled at every point
        for person in range(n):
            # Did this person answer the same items as the one before? The XOR of two responses
            # is negative if only one of them is missing, and OR keeps that sign bit.
            changes = 0
            for i in range(x.shape[1]):
                changes |= x[person, i] ^ x[person - 1, i]
            same_items = changes >= 0
            if person == 0 or not same_items:
                for q in range(n_points):
                    information[q], excess[q], log_weight[q] = 0.0, 0.0, log_prior[q]
                has_full_information = False
            # The information at every point is needed for WLE, and pays when people share their
            # items. Otherwise it is computed below, only around the mode.
            if not has_full_information and (warm or same_items):
                has_full_information = True
                for q in range(n_points):
                    information[q] = 0.0
                add_answered(x[person], item_information[b], information)
                if warm:
                    add_answered(x[person], item_excess[b], excess)
                    _add_warm_weight(information, excess, log_weight)
            for q in range(n_points):
                objective[q] = log_weight[q]
            add_answered(x[person], table, objective)
            best, highest = 0, -np.inf
            for q in range(n_points):
                if objective[q] > highest:
                    best, highest = q, objective[q]
            # A likelihood that has levelled off may peak early by rounding alone.
            low_end = best < _HALF_WINDOW or objective[0] >= highest - 1e-11
            high_end = best >= n_points - _HALF_WINDOW or objective[-1] >= highest - 1e-11
            if low_end or high_end:
                position[b, person] = -np.inf if low_end else np.inf
                information_at_mode[b, person] = np.nan
                continue
            _fit_polynomial(objective, best, coefficients)
            offset = _maximise_polynomial(coefficients)
            if not has_full_information:
                first, stop = unsigned(best - _HALF_WINDOW), unsigned(best + _HALF_WINDOW + 1)
                for i in range(x.shape[1]):
                    if x[person, i] >= 0:
                        for q in range(first, stop):
                            information[q] += item_information[b, i, 0, q]
            _fit_polynomial(information, best, coefficients)
            position[b, person] = best + offset
            information_at_mode[b, person] = _evaluate_polynomial(coefficients, offset)[0]
    return position, information_at_mode


@kernel
def interpolate_at_modes(table: Floats, position: Floats) -> Floats:
    """Interpolate table[data set, point, column] at the modes that `locate_modes` returned.

    `position` is [data set, person], and the result is [data set, person, column]. It is 0 where
    the position is not finite.
    """
    values = np.zeros((len(table), position.shape[1], table.shape[2]))
    for b in range(len(table)):
        for person in range(position.shape[1]):
            if abs(position[b, person]) < np.inf:
                first = int(position[b, person] + 0.5) - _HALF_WINDOW
                # A mode is within one point of a full window, so one point's shift is enough.
                if first < 0:
                    first = 0
                elif first > table.shape[1] - _WINDOW:
                    first -= 1
                x = position[b, person] - first - _HALF_WINDOW
                for k in range(_WINDOW):
                    point = unsigned(first + k)
                    # The point's Lagrange polynomial at x, by Horner's rule.
                    weight = 0.0
                    for power in range(_WINDOW - 1, -1, -1):
                        weight = weight * x + _TO_COEFFICIENTS[power, k]
                    for column in range(table.shape[2]):
                        values[b, person, column] += weight * table[b, point, column]
    return values
