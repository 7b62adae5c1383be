"""A population represented by points of theta, each with its share of the people.

The tests of fit, linking and simulation use it to compute expected frequencies as Σ_q mass_q
P(event | θ_q). Unlike the rules for estimation, it depends on no data.

A population may have a share of its people at the floor or the ceiling, who give the lowest or the
highest response to every item. They are called "off the scale" (see `models.shape`), and the tables
of probabilities get two more points for them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.shape import Shape, off_scale_responses, with_off_scale
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError
from irtkit.support.parallel import split

# The lowest point, the highest and the step, in population SDs about the population's mean.
GridSpec = tuple[float, float, float]

_REACH = 7.0  # the half-width of an automatic grid, in population SDs
_MAX_POINTS_PER_FACTOR = 2001
_MAX_POINTS_IN_ALL = 300_000
_MAX_FACTORS_ON_A_GRID = 3  # with more factors, the points are quasi-random
_QUASI_RANDOM_POINTS = 2**15
_POINTS_PER_CHUNK = 1024


@dataclass(frozen=True, eq=False)
class PopulationGrid:
    """Points of theta with their shares: evenly spaced, or quasi-random beyond three factors."""

    # The points, as [point] for one factor and as [factor, point] for several:
    standard: Floats  # in population SDs about the mean
    theta: Floats  # on the model's scale
    # The log of each point's share of all people. With people off the scale, these sum to under 1.
    log_mass: Floats
    shape: Shape

    @property
    def mass(self) -> Floats:
        return np.exp(self.log_mass)

    def tables(self, bank: Bank) -> Iterator[tuple[Floats, Floats]]:
        """Yield P as [item, category, point] with the points' shares, some points at a time.

        If there are people off the scale, the floor and the ceiling come last.
        """
        for chunk in split(len(self.log_mass), _POINTS_PER_CHUNK):
            p = np.exp(bank.log_probabilities(self.theta[..., chunk]))
            yield p, np.exp(self.log_mass[chunk])
        if self.shape.inflated:
            yield off_scale_responses(bank.max_score), self.shape.off_scale

    def log_table(self, bank: Bank) -> tuple[Floats, Floats]:
        """Return log P and the log shares for all the points of `tables` at once."""
        log_p = bank.log_probabilities(self.theta)
        if not self.shape.inflated:
            return log_p, self.log_mass
        with np.errstate(divide="ignore"):
            log_mass = np.append(self.log_mass, np.log(self.shape.off_scale))
            return with_off_scale(log_p, bank.max_score), log_mass

    @classmethod
    def of(cls, bank: Bank, population: Population, grid: GridSpec | None) -> "PopulationGrid":
        """Return the user's grid, or without one a grid that is fine enough for these items."""
        n_factors = len(population.means)
        shape = population.shape
        if n_factors > _MAX_FACTORS_ON_A_GRID and grid is None:
            standard = _quasi_random(n_factors)
            # Importance weights: the standard normal density over that of the wider normal.
            log_mass = -(standard**2).sum(axis=0) * (1 - _widening(n_factors) ** -2) / 2
        else:
            axis = _automatic_axis(bank, population) if grid is None else even_points(grid)
            standard = _product_grid(axis, n_factors)
            if n_factors == 1:
                log_mass = shape.log_density(standard)
            else:
                log_mass = -(standard**2).sum(axis=0) / 2
        # Scale the shares to sum to that of the people on the scale.
        log_mass += np.log1p(-shape.off_scale.sum()) - np.logaddexp.reduce(log_mass)
        return cls(standard, population.from_standard(standard), log_mass, shape)


def _automatic_axis(bank: Bank, population: Population) -> Floats:
    """Return even points in population SDs, spaced by the test's information and steepest item."""
    layout = bank.layout
    phi = bank.standardised(population)
    direction: Floats = np.ones((len(bank.items), 1))
    if layout.n_factors > 1:
        # Treat each item as a one-factor item along the direction of its slopes.
        phi, direction = layout.along_directions(phi)
        layout = layout.one_factor[0]
    information = layout.information(layout.batches(phi, np.linspace(-4, 4, 17)))
    # One over the narrowest posterior's SD, and two measures of the steepest item's slope.
    sharpest = max(
        math.sqrt(1 + (information.T @ direction**2).max()),
        2 * math.sqrt(information.max()),
        np.abs(layout.step_slopes(phi)).max(),
    )
    n_factors = direction.shape[1]
    if n_factors > 1:
        min_points_per_sd = 2
    elif population.shape.spline:
        min_points_per_sd = 8
    else:
        min_points_per_sd = 3
    n_points = math.ceil(2 * _REACH * max(0.85 * sharpest, min_points_per_sd)) + 1
    max_points = min(_MAX_POINTS_PER_FACTOR, int(_MAX_POINTS_IN_ALL ** (1 / n_factors)))
    return np.linspace(-_REACH, _REACH, min(n_points, max_points))


def _product_grid(axis: Floats, n_factors: int) -> Floats:
    """Return all combinations of the axis's points as [factor, point], without the far corners.

    For one factor, the axis is returned as it is.
    """
    if n_factors == 1:
        return axis
    if len(axis) ** n_factors > _MAX_POINTS_IN_ALL:
        raise InputError(
            f"That grid has {len(axis) ** n_factors:,} points for {n_factors} factors. "
            "Leave grid= out."
        )
    points = np.reshape(np.meshgrid(*[axis] * n_factors), (n_factors, -1))
    return points[:, np.linalg.norm(points, axis=0) <= max(np.abs(axis).max(), _REACH)]


def _widening(n_factors: int) -> float:
    """Return the SD of the normal distribution that the quasi-random points follow.

    A normal wider than the population reaches the extreme scores. In many dimensions it can be only
    a little wider.
    """
    return 1 + 1 / n_factors


def _quasi_random(n_factors: int) -> Floats:
    """Return Sobol points, always the same, mapped to the wider normal, as [factor, point]."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    uniform = Sobol(n_factors, seed=0).random(_QUASI_RANDOM_POINTS)
    return ndtri(uniform.T.clip(1e-12, 1 - 1e-12)) * _widening(n_factors)


def even_points(grid: GridSpec, unit: str = "in population SDs") -> Floats:
    """Return the points of a user's (lowest, highest, step), or refuse it in terms of `unit`."""
    try:
        low, high, step = map(float, grid)
        n_steps = (high - low) / step
    except (TypeError, ValueError, ZeroDivisionError):
        low = step = n_steps = math.nan
    if not (2 <= n_steps < _MAX_POINTS_PER_FACTOR and step > 0):
        raise InputError(
            f"grid must be (lowest, highest, step) {unit}, such as (-5, 5, 0.1), with 3 "
            f"to {_MAX_POINTS_PER_FACTOR} points; not {grid!r}."
        )
    return low + step * np.arange(math.floor(n_steps + 1e-9) + 1)
