"""From responses and free parameters to a finished climb."""

from collections.abc import Mapping

import numpy as np

from irtkit._arrays import Floats
from irtkit.estimation.marginal.adaptive import Adaptive
from irtkit.estimation.marginal.climb import Climb
from irtkit.estimation.marginal.constraints import POPULATION, FreeParameters
from irtkit.estimation.marginal.grid import Grid
from irtkit.estimation.marginal.integral import Quadrature
from irtkit.estimation.marginal.objective import Objective
from irtkit.estimation.marginal.priors import Priors
from irtkit.estimation.marginal.start import start_values
from irtkit.estimation.marginal.stopping import Stopping
from irtkit.kernels.e_step import unpack_counts
from irtkit.models.bank import Bank, Item, Population
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import Patterns

# A population with no spread would break every formula that divides by its SD.
_SMALLEST_SD = 1e-6


def margins(bank: Bank, patterns: Patterns) -> Floats:
    """The weighted people by [item, category]."""
    weights = patterns.weight.repeat(np.diff(patterns.bounds))
    by_row = np.bincount(patterns.entries, weights, len(patterns.members)).astype(float)
    counts = np.zeros((len(bank.items), bank.top.max() + 1, 1))
    unpack_counts(by_row.reshape(-1, 1), patterns.first_item, patterns.members, counts)
    return counts[:, :, 0]


def prepare(
    responses: Responses,
    patterns: Patterns,
    bank: Bank,
    free: FreeParameters,
    *,
    counts: Floats,
    priors: Priors | None = None,
    earlier: Mapping[int, Item] | None = None,
    earlier_population: Population | None = None,
    adaptive: bool = False,
    points: int | None = None,
    stopping: Stopping | None = None,
) -> Climb:
    """The climb at its start values."""
    priors = priors or Priors()
    x = priors.inside(start_values(bank, free, counts, earlier or {}, earlier_population))
    phi = free.mapping.standard(x)
    answered = int((responses.categories >= 0).sum(axis=0, dtype=np.int32).max())
    grid = Grid.plan(bank.layout, patterns, answered, phi, None if adaptive else points)
    rule: Quadrature = Adaptive.plan(grid, responses.categories, phi, points) if adaptive else grid
    units = np.array([LOGITS_PER_UNIT[item.link] for item in bank.items])
    return Climb(Objective(free, priors, rule, responses.n), x, stopping or Stopping(), units)


def estimates(bank: Bank, free: FreeParameters, x: Floats) -> tuple[Bank, Population]:
    """The items and the population at x."""
    natural = free.mapping.natural(x)
    population = Population(float(natural[-2]), max(abs(float(natural[-1])), _SMALLEST_SD))
    return bank.with_vector(natural[:-2]), population


def orient(climb: Climb) -> None:
    """Turn the factor so that its slopes sum to a positive number, if nothing else fixes that."""
    free, priors, x = climb.objective.free, climb.objective.priors, climb.point.x.copy()
    x[free.of_kind("sd")] = np.abs(x[free.of_kind("sd")])
    signed = free.of_kind("slope", "threshold", "location", "category", "mean")
    layout, natural = free.mapping.layout, free.mapping.natural(x)
    if (layout.step_slopes(natural).sum(axis=1) / layout.top).sum() < 0:
        mirrored = x.copy()
        mirrored[signed] *= -1
        expected = np.r_[layout.rescale(natural[:-2], 0, -1), -natural[-2], natural[-1]]
        symmetric = np.isclose(priors.terms(mirrored)[0], priors.terms(x)[0])
        centred = free.fixed.get((POPULATION, "mean"), 0) == 0
        if symmetric and centred and np.allclose(free.mapping.natural(mirrored), expected):
            x = mirrored
    if not np.array_equal(x, climb.point.x):
        climb.move_to(x)
