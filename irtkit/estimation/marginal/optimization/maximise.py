"""From free parameters to their maximum: choosing the quadrature and running the iteration."""

from dataclasses import dataclass

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.optimization.optimizers import OPTIMIZERS
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import FreeParameters
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.quadrature import adaptive, bifactor, grid
from irtkit.quadrature.by_group import joined
from irtkit.quadrature.rule import Quadrature
from irtkit.quadrature.several_factors import SeveralFactors
from irtkit.quadrature.shaped_grid import ShapedGrid
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, choose, whole_number

QUADRATURES = ("auto", "fixed", "adaptive")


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


def maximise_likelihood(
    samples: list[Sample], free: FreeParameters, x: Floats, priors: Priors, numerics: Numerics
) -> Iteration:
    """The finished iteration from the start values x."""
    stopping = numerics.stopping or Stopping()
    if stopping.max_m_steps > 1 and (free.structure.factors.names[1:] or samples[1:] or free.forms):
        raise InputError("max_m_steps is for one factor and one normal population. Leave it out.")
    units = np.array([LOGITS_PER_UNIT[item.link] for item in free.structure.bank.items])
    iteration = Iteration(objective_of(samples, free, x, priors, numerics), x, stopping, units)
    return iteration.run(numerics.optimizer)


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
        fixed = grid.Grid.plan(
            layout, patterns, answered, phi, None if kind == "adaptive" else points
        )
        return (
            adaptive.Adaptive.plan(fixed, categories, phi, points) if kind == "adaptive" else fixed
        )
    _refuse_points_above(points, bifactor.MOST_POINTS)
    responses = np.ascontiguousarray(categories[:, patterns.example].T)
    weights = patterns.weight, patterns.squared_weight
    covariances = [
        value for (_, name), value in free.fixed.items() if name.startswith("covariance")
    ]
    uncorrelated = not (free.of_kind("covariance") or any(covariances))
    columns = bifactor.bifactor_columns(free.structure.factors.loads)
    if columns is not None and uncorrelated and kind != "adaptive":
        return bifactor.Bifactor.plan(layout, columns, responses, weights, phi, points)
    return SeveralFactors.plan(layout, responses, weights, kind != "fixed", phi, points)


def _refuse_points_above(points: int | None, most: int) -> None:
    if points is not None and points > most:
        raise InputError(f"points may be at most {most} for this quadrature, not {points}.")
