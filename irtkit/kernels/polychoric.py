"""Two-way tables of item pairs, and their polychoric correlations by two-step ML (Olsson 1979).

The model cuts two standard normal variables with correlation ρ at thresholds. The first step, which
is the caller's, takes the thresholds from the table's margins. The second maximises Σ share × log
P(cell) over ρ.

A cell's probability is a double difference of the bivariate normal distribution function Φ₂ at the
cell's four corners. The search runs on the angle t = asin ρ, by which Φ₂ has a simple and bounded
derivative. Φ₂ itself is never computed afresh: starting from independence, that derivative is
integrated over each step of the search.

An array of `corners` is [row boundary, column boundary]. Its outer rows and columns stand for
infinite thresholds, where Φ₂ does not depend on ρ, and stay zero.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.support.arrays import Categories, Floats, Ints

# The eight-point Gauss-Legendre rule on [-1, 1].
_NODES, _WEIGHTS = (np.ascontiguousarray(a) for a in np.polynomial.legendre.leggauss(8))
_LARGEST_ANGLE = math.asin(1 - 1e-7)


@kernel
def pair_tables(
    responses: Categories, people: Floats, first: Ints, second: Ints, n_categories: int
) -> Floats:
    """Return the people by [pair, category of the first item, category of the second].

    `responses` is [item, row], and pair k consists of the items first[k] and second[k]. A row
    counts only if both are answered.
    """
    tables = np.empty((len(first), n_categories, n_categories))
    size = n_categories + 1
    # Missing responses land in an extra row and column, which spares a branch. Each cell has two
    # copies, for even and odd rows, which keeps successive rows from waiting for the same cell.
    counts = np.empty(2 * size * size)
    for pair in range(len(first)):
        x, y = responses[first[pair]], responses[second[pair]]
        for cell in range(len(counts)):
            counts[cell] = 0.0
        for r in range(len(people)):
            counts[unsigned(2 * ((x[r] + 1) * size + y[r] + 1) + (r & 1))] += people[r]
        for a in range(n_categories):
            for b in range(n_categories):
                cell = 2 * ((a + 1) * size + b + 1)
                tables[pair, a, b] = counts[cell] + counts[cell + 1]
    return tables


@inner
def _cdf_derivative(h: float, k: float, sine: float) -> float:
    """Return d Φ₂(h, k; sin t) / dt at sin t = `sine` (Drezner and Wesolowsky 1990)."""
    return math.exp(-(h * h + k * k - 2 * h * k * sine) / (2 * (1 - sine * sine))) / (2 * math.pi)


@inner
def _add_cdf_change(
    row_cuts: Floats, column_cuts: Floats, start: float, stop: float, corners: Floats
) -> None:
    """Add to each inner corner the change in Φ₂ as the angle goes from `start` to `stop`.

    The derivative is integrated in pieces that shrink towards ±π/2, where it changes quickly.
    """
    while start != stop:
        longest = (math.pi / 2 - abs(start)) / 3
        end = stop if abs(stop - start) <= longest else start + math.copysign(longest, stop - start)
        for node in range(len(_NODES)):
            sine = math.sin((start + end + _NODES[node] * (end - start)) / 2)
            weight = _WEIGHTS[node] * (end - start) / 2
            for a in range(len(row_cuts)):
                for b in range(len(column_cuts)):
                    corners[a + 1, b + 1] += weight * _cdf_derivative(
                        row_cuts[a], column_cuts[b], sine
                    )
        start = end


@inner
def _cell_value(corners: Floats, a: int, b: int) -> float:
    """Return the double difference of the values at the four corners of cell (a, b)."""
    return corners[a + 1, b + 1] - corners[a, b + 1] - corners[a + 1, b] + corners[a, b]


@inner
def _ml_correlation(shares: Floats, row_cuts: Floats, column_cuts: Floats) -> float:
    """Return the ML estimate of ρ for one table, or NaN if the search does not converge.

    The search uses Fisher scoring and the secant method on the angle asin ρ. A step that leaves the
    bracket known to hold the maximum is replaced by bisection.
    """
    n_rows, n_columns = len(row_cuts) + 1, len(column_cuts) + 1
    row_share, column_share = np.zeros(n_rows), np.zeros(n_columns)
    for a in range(n_rows):
        for b in range(n_columns):
            row_share[a] += shares[a, b]
            column_share[b] += shares[a, b]
    excess = np.zeros((n_rows + 1, n_columns + 1))  # Φ₂ less its value under independence
    derivatives = np.zeros((n_rows + 1, n_columns + 1))
    angle = np.float64(0.0)
    lower, upper = -_LARGEST_ANGLE, _LARGEST_ANGLE
    last_angle, last_gradient = np.nan, np.nan
    for _ in range(100):
        for a in range(n_rows - 1):
            for b in range(n_columns - 1):
                derivatives[a + 1, b + 1] = _cdf_derivative(
                    row_cuts[a], column_cuts[b], math.sin(angle)
                )
        gradient, information = 0.0, 1e-300
        too_far = False  # whether an observed cell has become all but impossible
        for a in range(n_rows):
            for b in range(n_columns):
                p = row_share[a] * column_share[b] + _cell_value(excess, a, b)
                if p > 1e-14:
                    derivative = _cell_value(derivatives, a, b)
                    gradient += shares[a, b] * derivative / p
                    information += derivative * derivative / p
                else:
                    too_far |= shares[a, b] > 1e-12
        if too_far:
            # Point back towards zero. The infinite step that results forces a bisection.
            gradient, information = -float(angle), 0.0
        elif (last_gradient - gradient) / (angle - last_angle) > 0:
            # The secant is the observed information, which converges where the table misfits.
            information = (last_gradient - gradient) / (angle - last_angle)
        if gradient > 0:
            lower = angle
        else:
            upper = angle
        last_angle = angle
        last_gradient = np.nan if too_far else gradient
        target = angle + gradient / information
        if abs(target - angle) < 1e-8 or upper - lower < 1e-10:
            return math.sin(target if lower <= target <= upper else angle)
        if not lower < target < upper:
            target = np.float64(lower + upper) / 2
        _add_cdf_change(row_cuts, column_cuts, angle, target, excess)
        angle = target
    return np.nan


@kernel
def polychoric_correlations(
    shares: Floats, row_cuts: Floats, column_cuts: Floats, sizes: Ints
) -> Floats:
    """Return the polychoric correlation of each table shares[pair, row, column], which sums to 1.

    sizes[pair] holds a table's numbers of rows and columns, none of which is empty. row_cuts[pair]
    and column_cuts[pair] begin with the thresholds between them.
    """
    result = np.empty(len(shares))
    for pair in range(len(shares)):
        n_rows, n_columns = sizes[pair, 0], sizes[pair, 1]
        result[pair] = _ml_correlation(
            shares[pair], row_cuts[pair, : n_rows - 1], column_cuts[pair, : n_columns - 1]
        )
    return result
