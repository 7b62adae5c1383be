"""Whether the data ask for more than the fitted population, and `population="auto"`.

Each part of a shape gets a score test, which needs no second fit. Its variance comes from the
people's own scores, so a few people in a far tail cannot make it significant.
"""

from dataclasses import dataclass, replace

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.maximise import (
    Numerics,
    maximise_likelihood,
    objective_of,
)
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import FreeParameters
from irtkit.estimation.marginal.specification.shapes import PARTS, VALUE_PENALTY, DensityFamily
from irtkit.models.shape import Shape
from irtkit.support.arrays import Floats
from irtkit.support.display import format_p
from irtkit.support.p_values import chi_square_p

LEVEL = 0.05
# How the level is shared among the parts.
_WEIGHTS = {"smooth": 0.6, "floor": 0.2, "ceiling": 0.2}
_NO_DOUBT = 1e-6
_NEXT_TO_ZERO, _FIRST_SHARE = 1e-10, 0.02
_WORDS = {
    "smooth": "its shape differs",
    "floor": "too many people give every item the lowest response",
    "ceiling": "too many people give every item the highest response",
}


@dataclass(frozen=True)
class Departure:
    """A part that a group's population lacks. Its p allows for all the parts and groups."""

    p_value: float
    group: int
    part: str


def possible_form(sample: Sample) -> DensityFamily:
    """Every part, but for an end at which nobody's responses lie."""
    responses = sample.responses
    x = responses.categories[:, sample.patterns.example]
    at_top = (x == responses.max_score[:, None]) | (x < 0)
    return DensityFamily(True, bool((x.max(axis=0) == 0).any()), bool(at_top.all(axis=0).any()))


def named_forms(population: str, samples: list[Sample]) -> list[DensityFamily]:
    """For a `population` other than "auto"."""
    smooth, inflated = "smooth" in population, "inflated" in population
    return [
        replace(possible_form(s) if inflated else DensityFamily(), smooth=smooth) for s in samples
    ]


def forms_of(free: FreeParameters) -> list[DensityFamily]:
    return list(free.forms or [DensityFamily()] * len(free.structure.labels))


def reshaped(
    free: FreeParameters,
    x: Floats,
    forms: list[DensityFamily],
    shapes: list[Shape] | None = None,
    least_share: float = _FIRST_SHARE,
) -> tuple[FreeParameters, Floats]:
    """The parameters under other forms, as near as can be to x or to these `shapes`."""
    pairs = zip(forms, shapes or free.shapes_at(x) or (), strict=True)
    values = [form.values(shape, least_share) for form, shape in pairs]
    return free.with_forms(forms), np.concatenate([x[: free.n_unshaped], *values])


def departures(samples: list[Sample], objective: Objective, estimates: Floats) -> list[Departure]:
    """At the maximum: a test of each part that is not estimated, the clearest first."""
    present = forms_of(objective.free)
    full = [
        DensityFamily(*(getattr(own, part) or getattr(possible, part) for part in PARTS))
        for own, possible in zip(present, map(possible_form, samples), strict=True)
    ]
    if full == present:
        return []
    free, x = reshaped(objective.free, estimates, full, least_share=_NEXT_TO_ZERO)
    wider = objective_of(samples, free, x, objective.priors, Numerics())
    if (point := wider.at(x)) is None:
        return []
    information, meat = wider.information(point)
    places = {
        (g, part): own.start + np.flatnonzero(np.array(form.names) == part)
        for g, (form, own) in enumerate(zip(full, free.shape_places, strict=True))
        for part in dict.fromkeys(form.names)
    }
    new = {key: own for key, own in places.items() if not getattr(present[key[0]], key[1])}
    old = np.setdiff1d(np.arange(len(x)), tested := np.concatenate(list(new.values())))
    # The efficient scores: what is left once the estimated parameters have followed.
    efficient = np.eye(len(x))
    efficient[np.ix_(tested, old)] = -solved(
        information[np.ix_(old, old)], information[np.ix_(old, tested)]
    ).T
    found = []
    for (g, part), own in new.items():
        rows = efficient[own]
        p = _p_value(part, rows @ point.gradient, rows @ meat @ rows.T)
        tests = len(samples) / _WEIGHTS[part]
        if present[g].smooth and p * tests <= LEVEL:
            p = max(p, _ratio_p(samples, objective, estimates, g, part))
        found.append(Departure(min(p * tests, 1.0), g, part))
    # Among tests that leave no doubt, an end comes first: it is the simpler.
    return sorted(found, key=lambda own: (max(own.p_value, _NO_DOUBT), own.part == "smooth"))


def _ratio_p(samples: list[Sample], objective: Objective, x: Floats, g: int, end: str) -> float:
    """Beside a smooth density the score test takes a long tail for an end too readily."""
    wider, point = _with_part(samples, objective, x, Numerics(), g, end, True), objective.at(x)
    assert point is not None
    return float(chi_square_p(2 * (wider.point.value - point.value), 1)) / 2


def _with_part(
    samples: list[Sample],
    objective: Objective,
    x: Floats,
    numerics: Numerics,
    g: int,
    part: str,
    on: bool,
) -> Iteration:
    forms = forms_of(objective.free)
    forms[g] = replace(forms[g], **{part: on})
    return maximise_likelihood(
        samples, *reshaped(objective.free, x, forms), objective.priors, numerics
    )


def solved(matrix: Floats, columns: Floats) -> Floats:
    """A parameter that the data leave flat does not follow."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-8)[:, None]
    return scale * np.linalg.solve(
        matrix * scale * scale.T + 1e-8 * np.eye(len(matrix)), scale * columns
    )


def _p_value(part: str, score: Floats, variance: Floats) -> float:
    if part != "smooth":
        two_sided = float(chi_square_p(score[0] ** 2 / max(variance[0, 0], 1e-300), 1))
        return two_sided / 2 if score[0] > 0 else 1.0
    # Twice what one penalised step would gain, against Satterthwaite's scaled chi-square.
    values, vectors = np.linalg.eigh(variance)
    values = np.maximum(values, 1e-12)
    weights, gain = (
        values / (values + VALUE_PENALTY),
        (score @ vectors) ** 2 @ (1 / (values + VALUE_PENALTY)),
    )
    scale = weights @ weights / weights.sum()
    return float(chi_square_p(gain / scale, weights.sum() / scale))


def choose_population(
    samples: list[Sample], iteration: Iteration, numerics: Numerics
) -> tuple[Iteration, float]:
    """Add parts while the data ask for one, then drop those that the others made needless.

    Also gives the p-value against the population of `iteration`.
    """

    left = numerics.after(iteration)

    def with_part(now: Iteration, g: int, part: str, on: bool) -> Iteration | None:
        """None unless it converges within what is left of the user's limits."""
        nonlocal left
        if left is None:
            return None
        other = _with_part(samples, now.objective, now.point.x, left, g, part, on)
        left = left.after(other)
        return other if other.status == "converged" else None

    def tests(now: Iteration) -> list[Departure]:
        return departures(samples, now.objective, now.point.x)

    added: list[Departure] = []
    found = tests(iteration) if iteration.status == "converged" else []
    p_value = found[0].p_value if found else 1.0
    while found and found[0].p_value <= LEVEL:
        wider = with_part(iteration, found[0].group, found[0].part, True)
        if wider:
            added.append(found[0])
            iteration, found = wider, tests(wider)
        else:
            found = found[1:]
    if left is None and found == [] and not added and p_value <= LEVEL:
        iteration.status = "limit"
    for step in added[:-1]:
        narrower = with_part(iteration, step.group, step.part, False)
        if narrower and all(own.p_value > LEVEL for own in tests(narrower)):
            iteration = narrower
    return iteration, p_value


def departure_note(first: Departure, free: FreeParameters) -> str:
    """For a summary."""
    labels, form = free.structure.labels, forms_of(free)[first.group]
    where = f" in group {labels[first.group]!r}" if labels[1:] else ""
    return (
        f"The data speak against {'this' if form.names else 'a normal'} population{where}: "
        f"{_WORDS[first.part]} (p {format_p(first.p_value)}). That bends the item parameters, and "
        "makes tests blame items that fit. Refit with population='auto'."
    )
