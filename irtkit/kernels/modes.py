"""The maximum of each person's likelihood, from tables on a smoothly spaced grid.

The best grid point finds the highest of several modes. A polynomial through the seven points
around it then places the mode to about eight digits, whatever the items' family.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.support.arrays import Categories, Floats

_REACH = 3
_POINTS = 2 * _REACH + 1
# Takes the values at -3, ..., 3 to the coefficients of the polynomial through them.
_TO_COEFFICIENTS = np.ascontiguousarray(
    np.linalg.inv(np.vander(np.arange(-_REACH, _REACH + 1.0), increasing=True))
)


@inner
def _interpolate(values: Floats, centre: int, coefficients: Floats) -> None:
    for power in range(_POINTS):
        coefficients[power] = values[centre] if power == 0 else 0.0
        for k in range(_POINTS):
            rise = values[centre - _REACH + k] - values[centre]
            coefficients[power] += _TO_COEFFICIENTS[power, k] * rise


@inner
def _evaluate(coefficients: Floats, x: float) -> tuple[float, float, float]:
    """A polynomial and its first two derivatives, by Horner's rule."""
    value, slope, curvature = 0.0, 0.0, 0.0
    for power in range(_POINTS - 1, -1, -1):
        curvature = curvature * x + 2 * slope
        slope = slope * x + value
        value = value * x + coefficients[power]
    return value, slope, curvature


@inner
def _peak(coefficients: Floats) -> float:
    """The maximum between -1 and 1 of a polynomial that is higher at 0 than at both."""
    x, below, above = np.float64(0.0), -1.0, 1.0
    for _ in range(60):
        _, slope, curvature = _evaluate(coefficients, x)
        if slope > 0:
            below = x
        else:
            above = x
        if curvature < 0 and abs(slope) < -1e-10 * curvature:
            break
        x -= slope / curvature
        if not below < x < above:
            x = np.float64(below + above) / 2
    return x


@inner
def add_answered(responses: Categories, table: Floats, total: Floats) -> None:
    """Add table[item, category] over one person's responses; one category stands for all."""
    last = table.shape[1] - 1
    for i in range(len(responses)):
        if responses[i] >= 0:
            k = unsigned(responses[i] if responses[i] < last else last)
            for q in range(len(total)):
                total[q] += table[i, k, q]


@inner
def _add_warm_weight(information: Floats, excess: Floats, objective: Floats) -> None:
    """Add ∫ J / 2I = ½ log I + ∫ (J − I') / 2I, by cubics through four points (Warm 1989)."""
    last, integral = len(objective) - 1, 0.0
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
    """Each person's mode as a fractional grid position, and the test information there.

    responses is [set, person, item], and its only set may stand for all. log_p is
    [set, item, category, point] and item_information is [set, item, 1, point], as is item_excess,
    J − I' per step of the grid, which `warm` needs. A mode at the grid's end is ±inf, with NaN
    information.
    """
    n, n_points = responses.shape[1], len(log_prior)
    position, information_there = np.empty((len(log_p), n)), np.empty((len(log_p), n))
    objective, base, information = np.empty(n_points), np.empty(n_points), np.empty(n_points)
    coefficients, excess = np.empty(_POINTS), np.empty(n_points)
    for b in range(len(log_p)):
        x, table, whole = responses[b % len(responses)], log_p[b], False
        for person in range(n):
            # The two differ in their sign bit where only one of them is missing.
            changes = 0
            for i in range(x.shape[1]):
                changes |= x[person, i] ^ x[person - 1, i]
            if person == 0 or changes < 0:
                for q in range(n_points):
                    information[q], excess[q], base[q] = 0.0, 0.0, log_prior[q]
                whole = False
            # Somebody with gaps of their own needs the information only around the mode.
            if not whole and (warm or changes >= 0):
                whole = True
                for q in range(n_points):
                    information[q] = 0.0
                add_answered(x[person], item_information[b], information)
                if warm:
                    add_answered(x[person], item_excess[b], excess)
                    _add_warm_weight(information, excess, base)
            for q in range(n_points):
                objective[q] = base[q]
            add_answered(x[person], table, objective)
            best, highest = 0, -np.inf
            for q in range(n_points):
                if objective[q] > highest:
                    best, highest = q, objective[q]
            # A likelihood that has levelled off may peak early by rounding alone.
            low_end = best < _REACH or objective[0] >= highest - 1e-11
            if low_end or best >= n_points - _REACH or objective[-1] >= highest - 1e-11:
                position[b, person] = -np.inf if low_end else np.inf
                information_there[b, person] = np.nan
                continue
            _interpolate(objective, best, coefficients)
            offset = _peak(coefficients)
            for i in range(0 if whole else x.shape[1]):
                if x[person, i] >= 0:
                    for q in range(unsigned(best - _REACH), unsigned(best + _REACH + 1)):
                        information[q] += item_information[b, i, 0, q]
            _interpolate(information, best, coefficients)
            position[b, person] = best + offset
            information_there[b, person] = _evaluate(coefficients, offset)[0]
    return position, information_there


@kernel
def values_at(table: Floats, position: Floats) -> Floats:
    """From table[set, point, column], the values at the modes [set, person]; 0 where there is
    none."""
    values = np.zeros((len(table), position.shape[1], table.shape[2]))
    for b in range(len(table)):
        for person in range(position.shape[1]):
            if abs(position[b, person]) < np.inf:
                first = int(position[b, person] + 0.5) - _REACH
                first = 0 if first < 0 else first - (first > table.shape[1] - _POINTS)
                x = position[b, person] - first - _REACH
                for k in range(_POINTS):
                    weight, point = 0.0, unsigned(first + k)
                    for power in range(_POINTS - 1, -1, -1):
                        weight = weight * x + _TO_COEFFICIENTS[power, k]
                    for column in range(table.shape[2]):
                        values[b, person, column] += weight * table[b, point, column]
    return values
