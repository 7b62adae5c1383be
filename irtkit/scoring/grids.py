"""The grids of theta on which people are scored, for one factor.

Scores come from tables of the items' probabilities on a grid. The grid depends on the model alone,
so a person's score does not depend on who else is in the data. It has to be fine in the "core", the
range in which the steep items' thresholds lie, and yet reach the most extreme score. So its points
are θ = centre + scale × sinh(u) for evenly spaced u, which spread out with distance from the core.

A "position" counts grid points from 0, and may be fractional. A "step" of an item is the passage
from one category to the next, which has a threshold and a slope.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.models.population import Population
from irtkit.support.arrays import Floats

_MAX_POINTS = 4001
# In logits of the steepest item: seven-point interpolation is then good to about 1e-7.
_SPACING_IN_LOGITS = 0.15
# In population SDs. Nobody's posterior reaches this far unless the items do.
_POPULATION_REACH = 9.0
_POINTS_PER_KNOT = 16  # of a smooth population, whose knots are one SD apart


@dataclass(frozen=True)
class ScoringGrid:
    """The points θ = centre + scale × sinh(u), where u = first + step × position."""

    centre: float
    scale: float
    first: float
    step: float
    n_points: int

    @classmethod
    def spanning(
        cls, core: tuple[float, float], ends: tuple[float, float], spacing: float
    ) -> "ScoringGrid":
        """Return a grid between the two `ends`, with points about `spacing` apart in the `core`."""
        centre = (core[0] + core[1]) / 2
        scale = max(core[1] - core[0], 20 * spacing) / 2
        first, last = (math.asinh((end - centre) / scale) for end in ends)
        n_points = min(math.ceil((last - first) * scale / spacing) + 8, _MAX_POINTS)
        return cls(centre, scale, first, (last - first) / (n_points - 1), n_points)

    def at(self, position: Floats) -> Floats:
        """Return theta at fractional positions."""
        return self.centre + self.scale * np.sinh(self.first + self.step * position)

    @cached_property
    def theta(self) -> Floats:
        return self.at(np.arange(self.n_points, dtype=float))

    @property
    def widths(self) -> Floats:
        """The length of theta that each point stands for, dθ / d(position)."""
        return self.scale * self.step * np.cosh(self.first + self.step * np.arange(self.n_points))

    def log_mass(self, population: Population) -> Floats:
        """Return the log of the population's share at each point. The shares add up to 1."""
        unnormalised = population.log_density(self.theta) + np.log(self.widths)
        return unnormalised - np.logaddexp.reduce(unnormalised)


def _thresholds_and_slopes(bank: Bank) -> tuple[Floats, Floats]:
    """Return the threshold, and the absolute slope in logits, of every step that is not flat.

    If all are flat, one step with threshold 0 and slope 1 stands in for them.
    """
    units = np.array([LOGITS_PER_UNIT[item.link] for item in bank.items])
    slopes = np.abs(bank.layout.step_slopes(bank.vector)) * units[:, None]
    not_flat = slopes > 1e-4 * slopes.max()
    if not not_flat.any():
        return np.zeros(1), np.ones(1)
    return bank.thresholds()[not_flat], slopes[not_flat]


def _core(thresholds: Floats, slopes: Floats) -> tuple[float, float]:
    """Return the range of the steep steps' thresholds, widened by one logit of the steepest."""
    steep = slopes >= slopes.max() / 3
    margin = 1 / float(slopes.max())
    return float(thresholds[steep].min()) - margin, float(thresholds[steep].max()) + margin


def _spacing_for_items(bank: Bank, slopes: Floats) -> float:
    """Return the distance between points at which the items' curves interpolate accurately."""
    # Disordered thresholds of adjacent categories act together, like one steeper item.
    steepening = max([1] + [item.max_score / 2 for item in bank.items if item.model != "grm"])
    return _SPACING_IN_LOGITS / (float(slopes.max()) * steepening)


def likelihood_grid(bank: Bank) -> ScoringGrid:
    """Return the grid for ML and WLE scores, which reaches past any finite estimate."""
    thresholds, slopes = _thresholds_and_slopes(bank)
    # Far from the thresholds, the steps that agree with theta add about Σ slopes × exp(−logits) to
    # the gradient of the log-likelihood. Within this margin that falls below the slope of a single
    # step that disagrees, so a pattern that is not extreme has its maximum inside.
    margin = (np.log(slopes.sum() / slopes.min()) + 4) / slopes
    ends = float((thresholds - margin).min()), float((thresholds + margin).max())
    return ScoringGrid.spanning(_core(thresholds, slopes), ends, _spacing_for_items(bank, slopes))


def posterior_grid(bank: Bank, population: Population, per_sd: float | None = 2.0) -> ScoringGrid:
    """Return the grid for scores with a prior, with `per_sd` points per SD of a posterior.

    That SD is of the narrowest posterior, 1 / √(largest test information + 1 / prior variance).
    A mode is interpolated, so MAP passes None and gets about the spacing of an ML estimate.
    """
    thresholds, slopes = _thresholds_and_slopes(bank)
    mean, sd = population.mean, population.sd
    # The items can move a posterior mode no further from the mean than Σ slopes × the variance.
    max_shift = float(slopes.sum()) * sd**2
    low, high = np.clip(_core(thresholds, slopes), mean - max_shift, mean + max_shift).tolist()
    core = min(low, mean - 2 * sd), max(high, mean + 2 * sd)
    ends = min(low, mean) - _POPULATION_REACH * sd, max(high, mean) + _POPULATION_REACH * sd

    max_information = bank.information(np.linspace(*core, 41)).sum(axis=0).max()
    narrowest_sd = 1 / math.sqrt(max_information + sd**-2)
    item_spacing = _spacing_for_items(bank, slopes)
    spacing_for_modes = max(narrowest_sd / 2, min(item_spacing, sd / 2))
    spacing = narrowest_sd / per_sd if per_sd else spacing_for_modes
    if population.shape.spline:
        spacing = min(spacing, sd / _POINTS_PER_KNOT)
    return ScoringGrid.spanning(core, ends, min(2 * item_spacing, spacing))
