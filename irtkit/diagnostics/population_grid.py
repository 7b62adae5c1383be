"""The population as points of theta, for expected frequencies."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from irtkit._arrays import Floats
from irtkit._errors import InputError
from irtkit.models.bank import Bank, Population

# The lowest point, the highest and the step, in population SDs about the population's mean.
GridSpec = tuple[float, float, float]

_REACH = 7.0
_MOST_POINTS = 2001


@dataclass(frozen=True, eq=False)
class PopulationGrid:
    """Evenly spaced points of a normal population."""

    standard: Floats  # in SDs
    theta: Floats
    log_mass: Floats

    @property
    def mass(self) -> Floats:
        return np.exp(self.log_mass)

    @classmethod
    def of(cls, bank: Bank, population: Population, grid: Any) -> "PopulationGrid":
        """The user's grid, or one that is fine enough for these items."""
        standard = _fine_enough(bank, population) if grid is None else _given(grid)
        log_mass = -(standard**2) / 2
        log_mass -= np.logaddexp.reduce(log_mass)
        return cls(standard, population.mean + population.sd * standard, log_mass)


def _fine_enough(bank: Bank, population: Population) -> Floats:
    probe = population.mean + population.sd * np.linspace(-4, 4, 17)
    information = bank.information(probe) * population.sd**2
    slope = np.abs(bank.layout.step_slopes(bank.vector)).max() * population.sd
    sharpest = max(
        math.sqrt(1 + information.sum(axis=0).max()), 2 * math.sqrt(information.max()), slope
    )
    return np.linspace(
        -_REACH, _REACH, min(math.ceil(2 * _REACH * max(sharpest, 3)) + 1, _MOST_POINTS)
    )


def _given(grid: Any) -> Floats:
    try:
        low, high, step = map(float, grid)
        n_steps = (high - low) / step
    except (TypeError, ValueError, ZeroDivisionError):
        low = step = n_steps = math.nan
    if not (2 <= n_steps < _MOST_POINTS and step > 0):
        raise InputError(
            f"grid must be (lowest, highest, step) in population SDs, such as (-5, 5, 0.1), with 3 "
            f"to {_MOST_POINTS} points; not {grid!r}."
        )
    return low + step * np.arange(math.floor(n_steps + 1e-9) + 1)
