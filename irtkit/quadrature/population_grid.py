"""The population as points of theta, for expected frequencies."""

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

_REACH = 7.0
_MOST_POINTS = 2001
_MOST_FACTORS_ON_A_GRID, _MOST_POINTS_IN_ALL, _QUASI_RANDOM_POINTS = 3, 300_000, 2**15
_POINTS_PER_CHUNK = 1024


@dataclass(frozen=True, eq=False)
class PopulationGrid:
    """Points on the scale: evenly spaced, or quasi-random beyond three factors."""

    standard: Floats  # in SDs; with several factors [factor, point], as is theta
    theta: Floats
    log_mass: Floats  # of all people, so the shares off the scale are missing from its sum
    shape: Shape

    @property
    def mass(self) -> Floats:
        return np.exp(self.log_mass)

    def tables(self, bank: Bank) -> Iterator[tuple[Floats, Floats]]:
        """P as [item, category, point] and the points' mass, some points at a time."""
        for chunk in split(len(self.log_mass), _POINTS_PER_CHUNK):
            yield (
                np.exp(bank.log_probabilities(self.theta[..., chunk])),
                np.exp(self.log_mass[chunk]),
            )
        if self.shape.inflated:
            yield off_scale_responses(bank.max_score), self.shape.off_scale

    def log_table(self, bank: Bank) -> tuple[Floats, Floats]:
        """The logs of all `tables` in one piece."""
        log_p = bank.log_probabilities(self.theta)
        if not self.shape.inflated:
            return log_p, self.log_mass
        with np.errstate(divide="ignore"):
            return with_off_scale(log_p, bank.max_score), np.append(
                self.log_mass, np.log(self.shape.off_scale)
            )

    @classmethod
    def of(cls, bank: Bank, population: Population, grid: GridSpec | None) -> "PopulationGrid":
        """The user's grid, or one that is fine enough for these items."""
        m, shape = len(population.means), population.shape
        if m > _MOST_FACTORS_ON_A_GRID and grid is None:
            standard = _quasi_random(m)
            log_mass = -(standard**2).sum(axis=0) * (1 - _widening(m) ** -2) / 2
        else:
            standard = _product(
                _fine_enough(bank, population) if grid is None else even_points(grid), m
            )
            log_mass = shape.log_density(standard) if m == 1 else -(standard**2).sum(axis=0) / 2
        log_mass += np.log1p(-shape.off_scale.sum()) - np.logaddexp.reduce(log_mass)
        return cls(standard, population.from_standard(standard), log_mass, shape)


def _fine_enough(bank: Bank, population: Population) -> Floats:
    direction: Floats
    layout, phi, direction = (
        bank.layout,
        bank.standardised(population),
        np.ones((len(bank.items), 1)),
    )
    if layout.n_factors > 1:
        (phi, direction), layout = layout.along_directions(phi), layout.one_factor[0]
    information = layout.information(layout.batches(phi, np.linspace(-4, 4, 17)))
    sharpest = max(
        math.sqrt(1 + (information.T @ direction**2).max()),
        2 * math.sqrt(information.max()),
        np.abs(layout.step_slopes(phi)).max(),
    )
    m = direction.shape[1]
    fewest = 2 if m > 1 else 8 if population.shape.spline else 3
    n_points = math.ceil(2 * _REACH * max(0.85 * sharpest, fewest)) + 1
    return np.linspace(
        -_REACH, _REACH, min(n_points, _MOST_POINTS, int(_MOST_POINTS_IN_ALL ** (1 / m)))
    )


def _product(axis: Floats, m: int) -> Floats:
    """The axis in every dimension, without the corners."""
    if m == 1:
        return axis
    if len(axis) ** m > _MOST_POINTS_IN_ALL:
        raise InputError(
            f"That grid has {len(axis) ** m:,} points for {m} factors. Leave grid= out."
        )
    points = np.reshape(np.meshgrid(*[axis] * m), (m, -1))
    return points[:, np.linalg.norm(points, axis=0) <= max(np.abs(axis).max(), _REACH)]


def _widening(m: int) -> float:
    """A wider normal reaches the extreme scores; in many dimensions only a little wider."""
    return 1 + 1 / m


def _quasi_random(m: int) -> Floats:
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    uniform = Sobol(m, seed=0).random(_QUASI_RANDOM_POINTS)
    return ndtri(uniform.T.clip(1e-12, 1 - 1e-12)) * _widening(m)


def even_points(grid: GridSpec, unit: str = "in population SDs") -> Floats:
    try:
        low, high, step = map(float, grid)
        n_steps = (high - low) / step
    except (TypeError, ValueError, ZeroDivisionError):
        low = step = n_steps = math.nan
    if not (2 <= n_steps < _MOST_POINTS and step > 0):
        raise InputError(
            f"grid must be (lowest, highest, step) {unit}, such as (-5, 5, 0.1), with 3 "
            f"to {_MOST_POINTS} points; not {grid!r}."
        )
    return low + step * np.arange(math.floor(n_steps + 1e-9) + 1)
