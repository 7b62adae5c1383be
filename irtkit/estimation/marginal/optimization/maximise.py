"""Maximising the marginal likelihood: choosing a quadrature and running the iteration.

The package's docstring explains x and φ. A sample holds the responses of one group of people.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.optimization.optimizers import OPTIMIZERS
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.estimation.marginal.optimization.warm_start import WarmStart
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import FreeParameters
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.quadrature import adaptive, grid, two_tier
from irtkit.quadrature.by_group import join_rules
from irtkit.quadrature.gauss_hermite import MOST_HERMITE_POINTS, GaussHermite
from irtkit.quadrature.regressed_grid import RegressedGrid
from irtkit.quadrature.rule import Quadrature
from irtkit.quadrature.several_factors import SeveralFactors
from irtkit.quadrature.shaped_grid import ShapedGrid
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, choose, whole_number
from irtkit.support.progress import progress_bar

QUADRATURES = ("auto", "fixed", "adaptive", "gauss-hermite")


@dataclass(frozen=True)
class Numerics:
    """The user's `optimizer`, `quadrature`, `points` and `stopping`."""

    optimizer: str = "accelerated-em"
    quadrature: str = "auto"
    points: int | None = None
    stopping: Stopping | None = None

    @classmethod
    def read(
        cls, optimizer: str, quadrature: str, points: int | None, stopping: object
    ) -> "Numerics":
        """Check the four arguments as the user gave them."""
        optimizer = choose("optimizer", optimizer, (*OPTIMIZERS, "none"))
        quadrature = choose("quadrature", quadrature, QUADRATURES)
        points = None if points is None else whole_number("points", points, 3)
        if not (stopping is None or isinstance(stopping, Stopping)):
            raise InputError(
                "stopping must be an irtkit.Stopping, such as Stopping(max_iterations=50)."
            )
        return cls(optimizer, quadrature, points, stopping)

    def with_remaining_limits(self, iteration: Iteration) -> "Numerics | None":
        """Return these settings with the user's limits reduced by what `iteration` has used.

        Returns None if one of the limits is used up.
        """
        if self.stopping is None:
            return self
        used = {
            "max_iterations": len(iteration.steps) - 1,
            "max_evaluations": iteration.evaluations,
        }
        remaining = {}
        for name, n_used in used.items():
            limit = getattr(self.stopping, name)
            if limit:
                remaining[name] = limit - n_used
        if not remaining:
            return self
        if min(remaining.values()) <= 0:
            return None
        return replace(self, stopping=replace(self.stopping, **remaining))


def maximise_likelihood(
    samples: list[Sample],
    free: FreeParameters,
    x: Floats,
    priors: Priors,
    numerics: Numerics,
    covariates: Floats | None = None,
    warm_start: WarmStart | None = None,
) -> Iteration:
    """Maximise the objective from the start values x, and return the finished iteration.

    With `covariates`, the mean of theta is a linear function of them; see `RegressedGrid`.
    """
    stopping = numerics.stopping or Stopping()
    several_factors = len(free.structure.factors.names) > 1
    if stopping.max_m_steps > 1 and (several_factors or len(samples) > 1 or free.density_families):
        raise InputError("max_m_steps is for one factor and one normal population. Leave it out.")
    logits_per_unit = np.array([LOGITS_PER_UNIT[item.link] for item in free.structure.bank.items])
    objective = objective_of(samples, free, x, priors, numerics)
    if covariates is not None:
        grid_fields = {
            field.name: getattr(objective.quadrature, field.name) for field in fields(grid.Grid)
        }
        objective = replace(objective, quadrature=RegressedGrid(**grid_fields, x=covariates))
    if warm_start:
        objective = warm_start.with_its_grids(objective)
    with progress_bar("Fitting", "iterations"):
        return Iteration(objective, x, stopping, logits_per_unit, warm_start).run(
            numerics.optimizer
        )


def objective_of(
    samples: list[Sample], free: FreeParameters, x: Floats, priors: Priors, numerics: Numerics
) -> Objective:
    """Return the objective, with a quadrature for each group that suits the parameters x."""
    phi_by_group = free.mapping.standard(x).reshape(len(samples), -1)
    choose_rule = _one_factor_rule if free.mapping.layout.n_factors == 1 else _several_factor_rule
    rules = [
        choose_rule(sample, free, phi, numerics.quadrature, numerics.points)
        for sample, phi in zip(samples, phi_by_group, strict=True)
    ]
    if free.density_families:  # The populations are not normal.
        grids = [rule for rule in rules if isinstance(rule, grid.Grid)]
        rules = [
            ShapedGrid.of(rule, form.smooth)
            for rule, form in zip(grids, free.density_families, strict=True)
        ]
    sizes = tuple(float(sample.patterns.weight.sum()) for sample in samples)
    return Objective(free, priors, join_rules(rules), sizes)


def _one_factor_rule(
    sample: Sample, free: FreeParameters, phi: Floats, kind: str, points: int | None
) -> Quadrature:
    """Return the quadrature of this kind for one group. "auto" is the evenly spaced grid."""
    layout = free.mapping.layout
    categories = sample.responses.categories
    _refuse_points_above(points, adaptive.MOST_POINTS if kind == "adaptive" else grid.MOST_POINTS)
    max_answered = len(categories)  # the most items that anybody answered
    if categories.min() < 0:
        max_answered = int((categories >= 0).sum(axis=0, dtype=np.int32).max())
    if kind == "gauss-hermite":
        _refuse_points_above(points, MOST_HERMITE_POINTS)
        return GaussHermite(layout, sample.patterns, max_answered, points or 21, points is None)
    if kind == "adaptive":
        fixed = grid.Grid.plan(layout, sample.patterns, max_answered, phi, None)
        return adaptive.Adaptive.plan(fixed, categories, phi, points)
    return grid.Grid.plan(layout, sample.patterns, max_answered, phi, points)


def _several_factor_rule(
    sample: Sample, free: FreeParameters, phi: Floats, kind: str, points: int | None
) -> Quadrature:
    """Return the quadrature of this kind for one group.

    "auto" and "fixed" use the two-tier rule if the model's structure lets it save a dimension.
    """
    _refuse_points_above(points, two_tier.MOST_POINTS)
    layout = free.mapping.layout
    patterns = sample.patterns
    responses = np.ascontiguousarray(sample.responses.categories[:, patterns.example].T)
    weights = patterns.weight, patterns.squared_weight
    factors = free.structure.factors
    # Two factors count as correlated unless every group has their covariance fixed at zero.
    correlated: set[str] = set()
    for k, pair in enumerate(factors.pairs):
        for group in range(len(free.structure.labels)):
            if free.fixed.get((free.structure.population(group), f"covariance_{k}")) != 0:
                correlated.update(pair)
    columns = two_tier.two_tier_columns(factors.loads, ~np.isin(factors.names, list(correlated)))
    if columns is not None and kind in ("auto", "fixed"):
        return two_tier.TwoTier.plan(layout, columns, responses, weights, phi, points)
    return SeveralFactors.plan(layout, responses, weights, kind, phi, points)


def _refuse_points_above(points: int | None, limit: int) -> None:
    if points is not None and points > limit:
        raise InputError(f"points may be at most {limit} for this quadrature, not {points}.")
