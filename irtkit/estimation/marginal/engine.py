"""From responses and free parameters to a climb, and from its end to a model's groups."""

from dataclasses import dataclass

import numpy as np

from irtkit._arrays import Floats
from irtkit._errors import InputError
from irtkit.estimation.marginal import adaptive, bifactor, grid
from irtkit.estimation.marginal.by_group import ByGroup
from irtkit.estimation.marginal.climb import Climb
from irtkit.estimation.marginal.constraints import FreeParameters
from irtkit.estimation.marginal.integral import Quadrature
from irtkit.estimation.marginal.objective import Objective
from irtkit.estimation.marginal.priors import Priors
from irtkit.estimation.marginal.several_factors import SeveralFactors
from irtkit.estimation.marginal.stopping import Stopping
from irtkit.kernels.e_step import row_weights, unpack_counts
from irtkit.models.groups import Group
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.models.population import Population
from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import Patterns, find_patterns

QUADRATURES = ("auto", "fixed", "adaptive")


@dataclass(frozen=True, eq=False)
class Sample:
    """One group's responses."""

    responses: Responses
    patterns: Patterns
    counts: Floats  # the weighted people by [item, category]

    @classmethod
    def each_of(cls, responses: Responses) -> list["Sample"]:
        """The groups, with weights that average 1 over everybody."""
        counted = responses.categories.max(axis=0) >= 0
        scale = (
            1.0 if responses.weights is None else responses.n / responses.weighted[counted].sum()
        )
        return [cls._of(part, find_patterns(part, scale)) for _, part in responses.by_group()]

    @classmethod
    def _of(cls, responses: Responses, patterns: Patterns) -> "Sample":
        by_row = row_weights(
            patterns.entries, patterns.bounds, patterns.weight, len(patterns.members)
        )
        counts = np.zeros((len(responses.names), responses.top.max() + 1, 1))
        unpack_counts(by_row, patterns.first_item, patterns.members, counts)
        return cls(responses, patterns, counts[:, :, 0])


def prepare(
    samples: list[Sample],
    free: FreeParameters,
    x: Floats,
    priors: Priors | None = None,
    quadrature: str = "auto",
    points: int | None = None,
    stopping: Stopping | None = None,
) -> Climb:
    """The climb at its start values."""
    phis = free.mapping.standard(x).reshape(len(samples), -1)
    rules = [_rule(s, free, phi, quadrature, points) for s, phi in zip(samples, phis, strict=True)]
    sizes = tuple(float(sample.patterns.weight.sum()) for sample in samples)
    rule = rules[0] if len(rules) == 1 else ByGroup(tuple(rules))
    units = np.array([LOGITS_PER_UNIT[item.link] for item in free.structure.bank.items])
    return Climb(Objective(free, priors or Priors(), rule, sizes), x, stopping or Stopping(), units)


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


def estimates(free: FreeParameters, x: Floats) -> tuple[Group, ...]:
    """Each group's items and population at x."""
    structure = free.structure
    parts = zip(structure.labels, *free.mapping.split(free.mapping.natural(x)), strict=True)
    return tuple(Group(label, structure.bank.with_vector(v), normal) for label, v, normal in parts)


def orient(climb: Climb) -> None:
    """Turn each factor so that its slopes sum to a positive number, if nothing else fixes that."""
    mapping, priors, x = climb.objective.free.mapping, climb.objective.priors, climb.point.x
    layout, m = mapping.layout, mapping.layout.n_factors
    for f in range(m):
        vectors, populations = mapping.split(mapping.natural(x))
        slopes = (
            vectors[0, layout.slopes[:, f]]
            if m > 1
            else layout.step_slopes(vectors[0]).sum(1) / layout.top
        )
        if slopes.sum() >= 0:
            continue
        turn = np.diag(np.where(np.arange(m) == f, -1.0, 1.0))
        vectors = np.array([layout.rescale(vector, np.zeros(m), turn) for vector in vectors])
        populations = [
            Population.of(turn @ p.means, turn @ p.covariance @ turn) for p in populations
        ]
        mirrored = mapping.nearest(vectors, populations)
        if np.isnan(natural := mapping.natural(mirrored)).any():
            continue
        reached, reached_populations = mapping.split(natural)
        moments = [[p.moments() for p in each] for each in (populations, reached_populations)]
        allowed = np.allclose(reached, vectors) and np.allclose(moments[0], moments[1], atol=1e-6)
        if allowed and np.isclose(priors.terms(mirrored)[0], priors.terms(x)[0]):
            x = mirrored
    if x is not climb.point.x:
        climb.move_to(x)
