"""The points of theta on which people are scored. They depend on the model alone."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.models.population import Population
from irtkit.support.arrays import Floats

_MOST_POINTS = 4001
# In logits of the steepest item: seven-point interpolation is then good to about 1e-7.
_SPACING = 0.15
# In population SDs. Nobody's posterior reaches this far unless the items do.
_POPULATION_REACH = 9.0
_POINTS_PER_KNOT = 16  # of a smooth population, whose knots are one SD apart


@dataclass(frozen=True)
class ScoringGrid:
    """θ = centre + scale × sinh(u) at evenly spaced u: fine among the items, and far-reaching."""

    centre: float
    scale: float
    first: float
    step: float
    n_points: int

    @classmethod
    def spanning(
        cls, core: tuple[float, float], ends: tuple[float, float], spacing: float
    ) -> "ScoringGrid":
        """A grid from end to end, with at most about `spacing` within the core."""
        centre, scale = (core[0] + core[1]) / 2, max(core[1] - core[0], 20 * spacing) / 2
        first, last = (math.asinh((end - centre) / scale) for end in ends)
        n_points = min(math.ceil((last - first) * scale / spacing) + 8, _MOST_POINTS)
        return cls(centre, scale, first, (last - first) / (n_points - 1), n_points)

    def at(self, position: Floats) -> Floats:
        """Theta at fractional positions."""
        return self.centre + self.scale * np.sinh(self.first + self.step * position)

    @cached_property
    def theta(self) -> Floats:
        return self.at(np.arange(self.n_points, dtype=float))

    @property
    def widths(self) -> Floats:
        """dθ / d(position)."""
        return self.scale * self.step * np.cosh(self.first + self.step * np.arange(self.n_points))

    def log_mass(self, population: Population) -> Floats:
        """The log of the population's share at each point."""
        mass = population.log_density(self.theta) + np.log(self.widths)
        return mass - np.logaddexp.reduce(mass)


def _steps(bank: Bank) -> tuple[Floats, Floats]:
    """The threshold and the slope in logits of each step that depends on theta."""
    units = np.array([LOGITS_PER_UNIT[item.link] for item in bank.items])
    slopes = np.abs(bank.layout.step_slopes(bank.vector)) * units[:, None]
    live = slopes > 1e-4 * slopes.max()
    return (bank.thresholds()[live], slopes[live]) if live.any() else (np.zeros(1), np.ones(1))


def _core(thresholds: Floats, slopes: Floats) -> tuple[float, float]:
    steep = slopes >= slopes.max() / 3
    margin = 1 / float(slopes.max())
    return float(thresholds[steep].min()) - margin, float(thresholds[steep].max()) + margin


def _spacing(bank: Bank, slopes: Floats) -> float:
    # Disordered thresholds of adjacent categories act together, like one steeper item.
    together = max([1] + [item.max_score / 2 for item in bank.items if item.model != "grm"])
    return _SPACING / (float(slopes.max()) * together)


def likelihood_grid(bank: Bank) -> ScoringGrid:
    """For ML and WLE: it reaches past any finite estimate."""
    thresholds, slopes = _steps(bank)
    # The other steps' pull, Σ slopes × exp(−logits), falls below one step's within this margin.
    margin = (np.log(slopes.sum() / slopes.min()) + 4) / slopes
    ends = float((thresholds - margin).min()), float((thresholds + margin).max())
    return ScoringGrid.spanning(_core(thresholds, slopes), ends, _spacing(bank, slopes))


def posterior_grid(bank: Bank, population: Population, per_sd: float | None = 2.0) -> ScoringGrid:
    """For anything with a prior: `per_sd` points within the narrowest posterior's SD.

    A mode is interpolated, so it passes None and gets no more points than an ML estimate.
    """
    thresholds, slopes = _steps(bank)
    mean, sd = population.mean, population.sd
    # The items can pull a posterior mode no further than their slopes × the variance.
    pull = float(slopes.sum()) * sd**2
    low, high = np.clip(_core(thresholds, slopes), mean - pull, mean + pull).tolist()
    core = min(low, mean - 2 * sd), max(high, mean + 2 * sd)
    ends = min(low, mean) - _POPULATION_REACH * sd, max(high, mean) + _POPULATION_REACH * sd
    information = bank.information(np.linspace(*core, 41)).sum(axis=0).max()
    narrowest = 1 / math.sqrt(information + sd**-2)
    usual = _spacing(bank, slopes)
    needed = narrowest / per_sd if per_sd else max(narrowest / 2, min(usual, sd / 2))
    needed = min(needed, sd / _POINTS_PER_KNOT) if population.shape.spline else needed
    return ScoringGrid.spanning(core, ends, min(2 * usual, needed))
