"""Tables of item pairs, and their polychoric correlations by two-step ML (Olsson 1979)."""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.support.arrays import Categories, Floats, Ints

_NODES, _WEIGHTS = (np.ascontiguousarray(a) for a in np.polynomial.legendre.leggauss(8))
_LARGEST_ANGLE = math.asin(1 - 1e-7)


@kernel
def pair_tables(
    responses: Categories, people: Floats, first: Ints, second: Ints, width: int
) -> Floats:
    """People by [pair, category of the first item, category of the second], from [item, row]."""
    tables, size = np.empty((len(first), width, width)), width + 1
    # Missing responses land in an extra row and column, which spares a branch. Two copies
    # keep successive rows from waiting for the same cell.
    counts = np.empty(2 * size * size)
    for pair in range(len(first)):
        x, y = responses[first[pair]], responses[second[pair]]
        for cell in range(len(counts)):
            counts[cell] = 0.0
        for r in range(len(people)):
            counts[unsigned(2 * ((x[r] + 1) * size + y[r] + 1) + (r & 1))] += people[r]
        for a in range(width):
            for b in range(width):
                cell = 2 * ((a + 1) * size + b + 1)
                tables[pair, a, b] = counts[cell] + counts[cell + 1]
    return tables


@inner
def _rate(h: float, k: float, sine: float) -> float:
    """d Φ₂(h, k; sin t) / dt (Drezner and Wesolowsky 1990)."""
    return math.exp(-(h * h + k * k - 2 * h * k * sine) / (2 * (1 - sine * sine))) / (2 * math.pi)


@inner
def _integrate(rows: Floats, columns: Floats, start: float, stop: float, corners: Floats) -> None:
    """Add the integral of `_rate` at each inner corner, in pieces that shrink towards ±π/2."""
    while start != stop:
        room = (math.pi / 2 - abs(start)) / 3
        end = stop if abs(stop - start) <= room else start + math.copysign(room, stop - start)
        for node in range(len(_NODES)):
            sine = math.sin((start + end + _NODES[node] * (end - start)) / 2)
            weight = _WEIGHTS[node] * (end - start) / 2
            for a in range(len(rows)):
                for b in range(len(columns)):
                    corners[a + 1, b + 1] += weight * _rate(rows[a], columns[b], sine)
        start = end


@inner
def _cell(corners: Floats, a: int, b: int) -> float:
    return corners[a + 1, b + 1] - corners[a, b + 1] - corners[a + 1, b] + corners[a, b]


@inner
def _solve(shares: Floats, rows: Floats, columns: Floats) -> float:
    """Fisher scoring on the angle asin ρ, inside a shrinking bracket."""
    n_rows, n_columns = len(rows) + 1, len(columns) + 1
    row_share, column_share = np.zeros(n_rows), np.zeros(n_columns)
    for a in range(n_rows):
        for b in range(n_columns):
            row_share[a] += shares[a, b]
            column_share[b] += shares[a, b]
    excess = np.zeros((n_rows + 1, n_columns + 1))  # Φ₂ less its value under independence
    rates = np.zeros((n_rows + 1, n_columns + 1))
    angle, below, above = np.float64(0.0), -_LARGEST_ANGLE, _LARGEST_ANGLE
    last_angle, last_score = np.nan, np.nan
    for _ in range(100):
        for a in range(n_rows - 1):
            for b in range(n_columns - 1):
                rates[a + 1, b + 1] = _rate(rows[a], columns[b], math.sin(angle))
        score, information, too_far = 0.0, 1e-300, False
        for a in range(n_rows):
            for b in range(n_columns):
                p = row_share[a] * column_share[b] + _cell(excess, a, b)
                if p > 1e-14:
                    rate = _cell(rates, a, b)
                    score += shares[a, b] * rate / p
                    information += rate * rate / p
                else:
                    too_far |= shares[a, b] > 1e-12
        if too_far:
            score, information = -float(angle), 0.0
        elif (last_score - score) / (angle - last_angle) > 0:
            # The secant is the observed information, which converges where the table misfits.
            information = (last_score - score) / (angle - last_angle)
        if score > 0:
            below = angle
        else:
            above = angle
        last_angle, last_score = angle, np.nan if too_far else score
        target = angle + score / information
        if abs(target - angle) < 1e-8 or above - below < 1e-10:
            return math.sin(target if below <= target <= above else angle)
        if not below < target < above:
            target = np.float64(below + above) / 2
        _integrate(rows, columns, angle, target, excess)
        angle = target
    return np.nan


@kernel
def correlations(shares: Floats, row_cuts: Floats, column_cuts: Floats, sizes: Ints) -> Floats:
    """The correlation of each table [pair, row, column], whose shares sum to 1.

    A table has sizes[pair] rows and columns, none empty, and the cuts are their thresholds.
    """
    result = np.empty(len(shares))
    for pair in range(len(shares)):
        rows, columns = (
            row_cuts[pair, : sizes[pair, 0] - 1],
            column_cuts[pair, : sizes[pair, 1] - 1],
        )
        result[pair] = _solve(shares[pair], rows, columns)
    return result
