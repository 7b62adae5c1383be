"""Tests of whether the data need a more flexible population, and `population="auto"`.

A group's `DensityFamily` says which of three parts its distribution of theta has beyond a normal:
a smooth departure in shape, a floor and a ceiling. The floor and the ceiling, or "ends", are the
shares of people who give every item its lowest or its highest response, whatever the items are.

Each part that a group lacks gets a score test, which needs no second fit. The score's variance
is estimated from the people's individual gradients, so a few people in a far tail cannot make the
test significant. docs/methods.md has the model, under Populations.
"""

from dataclasses import dataclass, replace

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.maximise import Numerics, objective_of
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.refitting import Maximisation, maximise, restarted
from irtkit.estimation.marginal.row_scores import gradients_by_row
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import FreeParameters
from irtkit.estimation.marginal.specification.shapes import PARTS, VALUE_PENALTY, DensityFamily
from irtkit.estimation.marginal.specification.specify import Specification
from irtkit.models.shape import Shape
from irtkit.support.arrays import Floats, Ints
from irtkit.support.display import format_p, group_in_words
from irtkit.support.p_values import chi_square_p

ALPHA = 0.05
# A weighted Bonferroni correction: each part's share of alpha, which its groups divide equally.
_ALPHA_SHARES = {"smooth": 0.6, "floor": 0.2, "ceiling": 0.2}
# P-values below this count as equally significant.
_CONCLUSIVE_P = 1e-6
# The share of people at a new floor or ceiling: for a score test, and as a start value.
_SHARE_UNDER_NULL = 1e-10
_START_SHARE = 0.02
_DESCRIPTIONS = {
    "smooth": "its shape differs",
    "floor": "too many people give every item the lowest response",
    "ceiling": "too many people give every item the highest response",
}


@dataclass(frozen=True)
class PartTest:
    """The test of a part that a group's density lacks. Its p is adjusted for parts and groups."""

    p_value: float
    group: int
    part: str


def widest_family(sample: Sample) -> DensityFamily:
    """Return the family with every part, except an end at which nobody's responses lie."""
    responses = sample.responses
    patterns = responses.categories[:, sample.patterns.example]  # [item, pattern]; -1 is missing
    all_lowest = patterns.max(axis=0) == 0
    all_highest = ((patterns == responses.max_score[:, None]) | (patterns < 0)).all(axis=0)
    return DensityFamily(smooth=True, floor=bool(all_lowest.any()), ceiling=bool(all_highest.any()))


def named_families(population: str, samples: list[Sample]) -> list[DensityFamily]:
    """Return each group's density family, for a `population` argument other than "auto"."""
    smooth = "smooth" in population
    if "inflated" in population:
        return [replace(widest_family(sample), smooth=smooth) for sample in samples]
    return [DensityFamily(smooth=smooth) for _ in samples]


def density_families_of(free: FreeParameters) -> list[DensityFamily]:
    """Return each group's density family, also where all are normal and `free` lists none."""
    return list(free.density_families or [DensityFamily()] * len(free.structure.labels))


def with_families(
    free: FreeParameters,
    x: Floats,
    families: list[DensityFamily],
    shapes: list[Shape] | None = None,
    min_share: float = _START_SHARE,
) -> tuple[FreeParameters, Floats]:
    """Return the free parameters and their values after a change of density families.

    Items, means and SDs keep their values in x. Each group's shape comes as near as its new family
    allows to that in `shapes`, or else to that at x. An end gets a share of at least `min_share`.
    """
    shapes = shapes or free.shapes_at(x) or []
    shape_values = [
        family.values(shape, min_share) for family, shape in zip(families, shapes, strict=True)
    ]
    return free.with_density_families(families), np.concatenate(
        [x[: free.n_before_shapes], *shape_values]
    )


def missing_part_tests(
    specification: Specification, objective: Objective, estimates: Floats
) -> list[PartTest]:
    """Test each part that a group's density lacks, and return the most significant first.

    `estimates` maximise `objective`. In the model with all parts, let g be the gradient at those
    estimates, and I the information. A part's efficient score is g_new − I_new,old I_old⁻¹ g_old,
    where "old" are the parameters that were estimated.
    """
    samples = specification.samples
    fitted_families = density_families_of(objective.free)
    full_families = [
        _union(family, widest_family(sample))
        for family, sample in zip(fitted_families, samples, strict=True)
    ]
    if full_families == fitted_families:
        return []
    free, x = with_families(objective.free, estimates, full_families, min_share=_SHARE_UNDER_NULL)
    full_objective = objective_of(samples, free, x, objective.priors, Numerics())
    point = full_objective.at(x)
    if point is None:
        return []
    information, gradient_variance = full_objective.information(point)
    sampling = specification.responses.sampling
    if sampling:
        # The variance is taken about zero, as it is for single people.
        gradients = gradients_by_row(full_objective, x, specification.responses)
        total = gradients.sum(axis=0)
        gradient_variance = sampling.variance_of_total(gradients)
        gradient_variance += np.outer(total, total) / sampling.df

    elements_by_part = _elements_of_missing_parts(free, fitted_families)
    new = np.concatenate(list(elements_by_part.values()))
    old = np.setdiff1d(np.arange(len(x)), new)
    to_efficient_scores = np.eye(len(x))
    to_efficient_scores[np.ix_(new, old)] = -solve_with_ridge(
        information[np.ix_(old, old)], information[np.ix_(old, new)]
    ).T

    tests = []
    for (g, part), elements in elements_by_part.items():
        rows = to_efficient_scores[elements]
        p = _score_test_p(part, rows @ point.gradient, rows @ gradient_variance @ rows.T)
        bonferroni = len(samples) / _ALPHA_SHARES[part]
        # Beside a smooth density, the score test too readily takes a long tail for an end.
        if fitted_families[g].smooth and p * bonferroni <= ALPHA:
            p = max(p, _likelihood_ratio_p(specification, objective, estimates, g, part))
        tests.append(PartTest(min(p * bonferroni, 1.0), g, part))
    # Among conclusive tests an end comes first, since it is simpler than a smooth density.
    return sorted(tests, key=lambda test: (max(test.p_value, _CONCLUSIVE_P), test.part == "smooth"))


def _union(first: DensityFamily, second: DensityFamily) -> DensityFamily:
    return DensityFamily(*(getattr(first, part) or getattr(second, part) for part in PARTS))


def _elements_of_missing_parts(
    full: FreeParameters, fitted_families: list[DensityFamily]
) -> dict[tuple[int, str], Ints]:
    """Return, by (group, part), the elements of the full model's x that the fitted model lacks."""
    elements = {}
    for g, (family, place) in enumerate(zip(full.density_families, full.shape_slices, strict=True)):
        for part in dict.fromkeys(family.names):
            if not getattr(fitted_families[g], part):
                elements[g, part] = place.start + np.flatnonzero(np.array(family.names) == part)
    return elements


def _score_test_p(part: str, score: Floats, variance: Floats) -> float:
    """Return the unadjusted p-value of a part's efficient score s, whose covariance is V.

    A share cannot be negative, so the test of an end is one-sided. A smooth density has a penalty
    λ, and its statistic is s' (V + λ I)⁻¹ s: twice what one penalised step would gain. That is a
    sum of chi-squares with the weights v / (v + λ), for the eigenvalues v of V. It is referred to
    Satterthwaite's scaled chi-square, which has the same mean and variance.
    """
    if part != "smooth":
        two_sided = float(chi_square_p(score[0] ** 2 / max(variance[0, 0], 1e-300), 1))
        return two_sided / 2 if score[0] > 0 else 1.0
    eigenvalues, eigenvectors = np.linalg.eigh(variance)
    eigenvalues = np.maximum(eigenvalues, 1e-12)
    statistic = (score @ eigenvectors) ** 2 @ (1 / (eigenvalues + VALUE_PENALTY))
    weights = eigenvalues / (eigenvalues + VALUE_PENALTY)
    scale = weights @ weights / weights.sum()
    return float(chi_square_p(statistic / scale, weights.sum() / scale))


def _likelihood_ratio_p(
    specification: Specification, objective: Objective, x: Floats, g: int, end: str
) -> float:
    """Return the p-value for adding an end to group g, halved since 0 is a share's boundary."""
    wider = maximise(_with_part(specification, objective.free, x, g, end, True), Numerics())
    point = objective.at(x)
    assert point is not None
    return float(chi_square_p(2 * (wider.iteration.point.value - point.value), 1)) / 2


def _with_part(
    specification: Specification, free: FreeParameters, x: Floats, g: int, part: str, present: bool
) -> Specification:
    """Specify the model at x with a part added to the density of group g, or taken from it."""
    families = density_families_of(free)
    families[g] = replace(families[g], **{part: present})
    return restarted(specification, *with_families(free, x, families))


def solve_with_ridge(matrix: Floats, columns: Floats) -> Floats:
    """Return matrix⁻¹ columns, for an information matrix that may be singular.

    The matrix is scaled to a unit diagonal and given a ridge of 1e-8, so that a parameter about
    which the data say nothing has no effect on the others.
    """
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-8)[:, None]
    with_ridge = matrix * scale * scale.T + 1e-8 * np.eye(len(matrix))
    return scale * np.linalg.solve(with_ridge, scale * columns)


def choose_population(first: Maximisation) -> tuple[Iteration, float]:
    """Choose the parts of each group's density by stepwise selection, starting from `first`.

    The most significant part is added until none is significant. Then any part that later ones
    made needless is dropped. All the refits together keep within the user's limits on iterations.
    Return the chosen model's iteration, and the p-value against the population of `first`.
    """
    specification, current = first.specification, first.iteration
    remaining_limits = first.numerics.with_remaining_limits(current)  # None once they are used up

    def refit(start: Iteration, test: PartTest, present: bool) -> Iteration | None:
        """Add or drop the tested part. Return None unless that converges within the limits."""
        nonlocal remaining_limits
        if remaining_limits is None:
            return None
        changed = _with_part(
            specification, start.objective.free, start.point.x, test.group, test.part, present
        )
        maximisation = maximise(changed, remaining_limits)
        remaining_limits = remaining_limits.with_remaining_limits(maximisation.iteration)
        return maximisation.iteration if maximisation.converged else None

    def tests_at(iteration: Iteration) -> list[PartTest]:
        return missing_part_tests(specification, iteration.objective, iteration.point.x)

    added: list[PartTest] = []
    candidates = tests_at(current) if first.converged else []
    p_value = candidates[0].p_value if candidates else 1.0
    while candidates and candidates[0].p_value <= ALPHA:
        wider = refit(current, candidates[0], present=True)
        if wider:
            added.append(candidates[0])
            current = wider
            candidates = tests_at(wider)
        else:
            candidates = candidates[1:]
    if remaining_limits is None and not candidates and not added and p_value <= ALPHA:
        current.status = "limit"  # the data need a part, but no iterations were left to fit it

    for test in added[:-1]:
        narrower = refit(current, test, present=False)
        if narrower and all(retest.p_value > ALPHA for retest in tests_at(narrower)):
            current = narrower
    return current, p_value


def misfit_note(test: PartTest, free: FreeParameters) -> str:
    """Return the summary's note on a significant test of the population."""
    labels = free.structure.labels
    family = density_families_of(free)[test.group]
    group = group_in_words(free.structure.covariate, labels[test.group])
    where = f" in {group}" if len(labels) > 1 else ""
    return (
        f"The data speak against {'this' if family.names else 'a normal'} population "
        f"distribution{where}: {_DESCRIPTIONS[test.part]} (p {format_p(test.p_value)}). Assuming "
        "the wrong distribution of theta biases the item parameters, and makes tests of fit flag "
        "items that do fit. Refit with population='auto'."
    )
