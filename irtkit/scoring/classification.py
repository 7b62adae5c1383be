"""How often a pass mark puts people in the wrong class, and how often a retest would agree.

With p_h(θ) the chance that a person's observed class is h, accuracy is the population's mean of p
for the true class, and consistency the mean of Σ p_h². The true class is that of the expected sum.
Lee's (2010) p comes from the distribution of the sum, and Rudner's (2005) from a normal estimate of
θ whose variance is 1 / information.

Accuracy jumps where the true class changes, so each class is integrated by its own rule.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import shares_of_people
from irtkit.fits.source import calibration_of, model_of, population_of
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.scoring.score_table import expected_sums, points_of_categories
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.errors import InputError, choose, listing
from irtkit.support.faces import Face

Cuts = float | Iterable[float]
_METHODS = {"lee": "Lee's method", "rudner": "Rudner's method"}
_RANGE_IN_SDS = 7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(120)
_POINTS_TO_BRACKET = 281


@dataclass(frozen=True, eq=False)
class ClassificationRecord:
    cuts: Floats
    summary: Summary


@dataclass(frozen=True, repr=False, eq=False)
class Classification(Face[ClassificationRecord]):
    """The result of `classification`.

    Attributes
    ----------
    accuracy : float
        The share of the population whose observed class is their true one.
    consistency : float
        The share who would get the same class on two independent takings of the test.
    table : DataFrame
        The shares of the population, with a row for each true class and a column for each observed
        one. The classes are numbered from 0, and that number is how many cuts they have reached.
    """

    accuracy: float
    consistency: float
    table: pd.DataFrame
    _record: ClassificationRecord

    def summary(self) -> Summary:
        """The figures in readable form."""
        return self._record.summary


@one_blas_thread
def classification(source: Fit | Model, cuts: Cuts, *, method: str = "lee") -> Classification:
    """Say how accurately and how consistently pass marks on the sum score classify people.

    Parameters
    ----------
    source : Fit or Model
        With one factor. The figures are for its population, on a fully answered test.
    cuts : number, or several in rising order
        Sum scores, as in the index of `score_table`. A sum at a cut belongs to the class above.
    method : {"lee", "rudner"}
        Whether people are classified by their sum, or by an estimate of theta against the theta at
        which the expected sum equals the cut.

    Returns
    -------
    Classification

    References
    ----------
    Lee (2010), Journal of Educational Measurement 47, 1-17. Rudner (2005), Practical Assessment,
    Research and Evaluation 10(13).

    Examples
    --------
    >>> import irtkit as irt
    >>> round(irt.classification(irt.fit_mml(irt.datasets.lsat7()), 4).accuracy, 1)
    0.7
    """
    method = choose("method", method, _METHODS)
    calibration = calibration_of(source)
    original = model_of(calibration)
    original.refuse_several_factors()
    if any(group.placeholders for group in original.groups):
        original.refuse_groups("The groups of this model differ in their items.")
    model, _ = by_class(original)
    marks = _checked_cuts(cuts, model.groups[0].bank)
    joint, consistency = np.zeros((len(marks) + 1, len(marks) + 1)), 0.0
    for group, share in zip(model.groups, shares_of_people(calibration), strict=True):
        population = group.population or population_of(calibration, "classification")
        of_group, agreement = _in_one_population(group.bank, population, marks, method)
        joint += share * of_group
        consistency += share * agreement
    classes = range(len(joint))
    table = pd.DataFrame(joint, pd.Index(classes, name="true"), pd.Index(classes, name="observed"))
    record = ClassificationRecord(marks, _summary(joint, consistency, marks, method))
    return Classification(float(joint.trace()), float(consistency), table, record)


def _checked_cuts(cuts: Cuts, bank: Bank) -> Floats:
    points = points_of_categories(bank)
    lowest, highest = (sum(int(end(each)) for each in points) for end in (np.min, np.max))
    try:
        marks = np.array(list(cuts) if isinstance(cuts, Iterable) else [cuts], float)
    except (TypeError, ValueError):
        marks = np.array([np.nan])
    is_valid = marks.ndim == 1 and len(marks) and not isinstance(cuts, str | bool)
    if not (is_valid and marks[0] > lowest and marks[-1] <= highest and (np.diff(marks) > 0).all()):
        raise InputError(
            f"cuts must be sum scores above {lowest} and up to {highest}, in rising order, not "
            f"{cuts!r}. Each item's categories count from 0, as in score_table."
        )
    return marks


def _in_one_population(
    bank: Bank, population: Population, cuts: Floats, method: str
) -> tuple[Floats, float]:
    """Return the shares by [true class, observed class], and the consistency."""
    from scipy.special import ndtr

    ends = population.mean + population.sd * np.array([-_RANGE_IN_SDS, _RANGE_IN_SDS])
    theta_cuts = _true_cuts(bank, cuts, *ends)
    edges = np.r_[ends[0], theta_cuts.clip(*ends), ends[1]]
    theta = np.concatenate([low + (high - low) * (_NODES + 1) / 2 for low, high in pairwise(edges)])
    mass = np.outer(np.diff(edges), _WEIGHTS).ravel() * np.exp(population.log_density(theta))
    floor, ceiling = population.shape.off_scale
    mass *= (1 - floor - ceiling) / mass.sum()

    if method == "lee":
        distribution = _distribution_of_the_sum(bank, theta)
        below = np.array([distribution[: int(np.ceil(cut))].sum(axis=0) for cut in cuts])
    else:
        precision = np.sqrt(bank.information(theta).sum(axis=0).clip(1e-300))
        below = ndtr((theta_cuts[:, None] - theta) * precision)
    p = np.diff(below, axis=0, prepend=0, append=1)  # [observed class, point]
    joint = (p * mass).reshape(len(p), len(p), -1).sum(axis=2).T
    # People who are off the scale give every item its lowest or its highest response.
    joint[0, 0] += floor
    joint[-1, -1] += ceiling
    return joint, float((p**2).sum(axis=0) @ mass + floor + ceiling)


def _true_cuts(bank: Bank, cuts: Floats, low: float, high: float) -> Floats:
    """Return the theta at which the expected sum is each cut, or ±inf if it never is."""
    from scipy.optimize import brentq

    points = points_of_categories(bank)

    def excess(theta: float, cut: float) -> float:
        return float(expected_sums(bank, points, np.array([theta]))[0] - cut)

    grid = np.linspace(low, high, _POINTS_TO_BRACKET)
    expected = expected_sums(bank, points, grid)
    theta_cuts = []
    for cut in cuts:
        reached = expected >= cut
        if (reached[:-1] & ~reached[1:]).any():
            raise InputError(
                f"The expected sum score falls below {cut:g} as theta rises, so that cut does not "
                "correspond to a single level of the trait. Reverse or rekey the items that have "
                "negative slopes."
            )
        first = int(reached.argmax())
        if reached.all() or not reached.any():
            theta_cuts.append(-np.inf if reached.all() else np.inf)
        else:
            theta_cuts.append(brentq(excess, grid[first - 1], grid[first], (cut,)))
    return np.array(theta_cuts)


def _distribution_of_the_sum(bank: Bank, theta: Floats) -> Floats:
    """Return P(sum | theta) as [sum, point], by Lord and Wingersky's recursion."""
    distribution = np.ones((1, len(theta)))
    probabilities = np.exp(bank.log_probabilities(theta))
    for points, p in zip(points_of_categories(bank), probabilities, strict=True):
        longer = np.zeros((len(distribution) + points.max(), len(theta)))
        for k, point in enumerate(points):
            longer[point : point + len(distribution)] += p[k] * distribution
        distribution = longer
    return distribution


def _summary(joint: Floats, consistency: float, cuts: Floats, method: str) -> Summary:
    names = [f"under {cuts[0]:g}", *(f"from {cut:g}" for cut in cuts)]
    table = pd.DataFrame(joint, pd.Index(names, name="true class"), names)
    chance = float((joint.sum(axis=0) ** 2).sum())
    facts = {
        "Cuts": listing(f"{cut:g}" for cut in cuts),
        "Accuracy": f"{joint.trace():.3f}",
        "Consistency": f"{consistency:.3f}",
    }
    if chance < 1:
        facts["Consistency"] += f" (kappa {(consistency - chance) / (1 - chance):z.3f})"
    notes = [
        f"Of all the people, {np.triu(joint, 1).sum():.1%} are put in too high a class and "
        f"{np.tril(joint, -1).sum():.1%} in too low a one. On a second taking of the test, "
        f"{1 - consistency:.1%} would change class.",
        "A person's true class is the class in which their expected sum score lies. The figures "
        "assume that the model and its population distribution are correct.",
    ]
    if not joint.sum(axis=1).all():
        notes.append(
            "Nobody's expected sum score lies in one of the classes, so everybody who is put in "
            "that class is misclassified."
        )
    tables = {"Shares of the people, by true and observed class": table}
    return Summary(f"Classification by {_METHODS[method]}", facts, tables, notes)
