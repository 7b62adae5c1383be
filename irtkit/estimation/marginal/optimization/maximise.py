"""From free parameters to their maximum: choosing the quadrature and running the iteration."""

from dataclasses import dataclass, fields, replace

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.optimization.optimizers import OPTIMIZERS
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import FreeParameters
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.quadrature import adaptive, grid, two_tier
from irtkit.quadrature.by_group import joined
from irtkit.quadrature.gauss_hermite import MOST_HERMITE_POINTS, GaussHermite
from irtkit.quadrature.regressed_grid import RegressedGrid
from irtkit.quadrature.rule import Quadrature
from irtkit.quadrature.several_factors import SeveralFactors
from irtkit.quadrature.shaped_grid import ShapedGrid
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, choose, whole_number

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
        optimizer = choose("optimizer", optimizer, (*OPTIMIZERS, "none"))
        quadrature = choose("quadrature", quadrature, QUADRATURES)
        points = None if points is None else whole_number("points", points, 3)
        if not (stopping is None or isinstance(stopping, Stopping)):
            raise InputError(
                "stopping must be an irtkit.Stopping, such as Stopping(max_iterations=50)."
            )
        return cls(optimizer, quadrature, points, stopping)

    def after(self, iteration: Iteration) -> "Numerics | None":
        """With what that leaves of the user's limits; None if they are used up."""
        used = {
            "max_iterations": len(iteration.steps) - 1,
            "max_evaluations": iteration.evaluations,
        }
        left = {
            name: most - n
            for name, n in used.items()
            if (most := getattr(self.stopping, name, None))
        }
        if not (left and self.stopping):
            return self
        return (
            replace(self, stopping=replace(self.stopping, **left))
            if min(left.values()) > 0
            else None
        )


def maximise_likelihood(
    samples: list[Sample],
    free: FreeParameters,
    x: Floats,
    priors: Priors,
    numerics: Numerics,
    covariates: Floats | None = None,
) -> Iteration:
    """The finished iteration from the start values x. For `covariates`, see `RegressedGrid`."""
    stopping = numerics.stopping or Stopping()
    if stopping.max_m_steps > 1 and (free.structure.factors.names[1:] or samples[1:] or free.forms):
        raise InputError("max_m_steps is for one factor and one normal population. Leave it out.")
    units = np.array([LOGITS_PER_UNIT[item.link] for item in free.structure.bank.items])
    objective = objective_of(samples, free, x, priors, numerics)
    if covariates is not None:
        plain = {own.name: getattr(objective.quadrature, own.name) for own in fields(grid.Grid)}
        objective = replace(objective, quadrature=RegressedGrid(**plain, x=covariates))
    return Iteration(objective, x, stopping, units).run(numerics.optimizer)


def objective_of(
    samples: list[Sample], free: FreeParameters, x: Floats, priors: Priors, numerics: Numerics
) -> Objective:
    """With a quadrature that suits x."""
    phis, kind, points = (
        free.mapping.standard(x).reshape(len(samples), -1),
        numerics.quadrature,
        numerics.points,
    )
    rules = [_rule(s, free, phi, kind, points) for s, phi in zip(samples, phis, strict=True)]
    if free.forms:
        grids = [rule for rule in rules if isinstance(rule, grid.Grid)]
        rules = [
            ShapedGrid.of(own, form.smooth) for own, form in zip(grids, free.forms, strict=True)
        ]
    sizes = tuple(float(sample.patterns.weight.sum()) for sample in samples)
    return Objective(free, priors, joined(rules), sizes)


def _rule(
    sample: Sample, free: FreeParameters, phi: Floats, kind: str, points: int | None
) -> Quadrature:
    layout, patterns, categories = free.mapping.layout, sample.patterns, sample.responses.categories
    if layout.n_factors == 1:
        _refuse_points_above(points, (adaptive if kind == "adaptive" else grid).MOST_POINTS)
        answered = len(categories)
        if categories.min() < 0:
            answered = int((categories >= 0).sum(axis=0, dtype=np.int32).max())
        if kind == "gauss-hermite":
            _refuse_points_above(points, MOST_HERMITE_POINTS)
            return GaussHermite(layout, patterns, answered, points or 21, points is None)
        fixed = grid.Grid.plan(
            layout, patterns, answered, phi, None if kind == "adaptive" else points
        )
        return (
            adaptive.Adaptive.plan(fixed, categories, phi, points) if kind == "adaptive" else fixed
        )
    _refuse_points_above(points, two_tier.MOST_POINTS)
    responses = np.ascontiguousarray(categories[:, patterns.example].T)
    weights = patterns.weight, patterns.squared_weight
    factors = free.structure.factors
    correlated = {
        name
        for k, pair in enumerate(factors.pairs)
        for g in range(len(free.structure.labels))
        if free.fixed.get((free.structure.population(g), f"covariance_{k}")) != 0
        for name in pair
    }
    columns = two_tier.two_tier_columns(factors.loads, ~np.isin(factors.names, list(correlated)))
    if columns is not None and kind in ("auto", "fixed"):
        return two_tier.TwoTier.plan(layout, columns, responses, weights, phi, points)
    return SeveralFactors.plan(layout, responses, weights, kind, phi, points)


def _refuse_points_above(points: int | None, most: int) -> None:
    if points is not None and points > most:
        raise InputError(f"points may be at most {most} for this quadrature, not {points}.")
