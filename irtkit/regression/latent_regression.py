"""Regression of theta itself on covariates, with the items held at their estimates."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source, calibration_of, resolve
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.regression.design import Design
from irtkit.regression.likelihood import Answers
from irtkit.regression.maximise import Maximum, maximise
from irtkit.regression.result import (
    LatentRegression,
    RegressionRecord,
    regression_result,
)
from irtkit.regression.sampling import Sampling, by_person, labels_of
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.rows import row_numbers
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import (
    ConvergenceWarning,
    EstimationError,
    InputError,
    counted,
    listing,
    warn,
)

_FEW_CLUSTERS = 30
_FLAT = 1e-7  # as a share of the information that known thetas would give


@one_blas_thread
@with_shared_keywords
def latent_regression(
    source: Fit | Model,
    data: Data,
    formula: str,
    *,
    weights: ByRow = None,
    cluster: ByRow = None,
    strata: ByRow = None,
    person: ByRow = None,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> LatentRegression:
    """Regress theta on covariates, without estimating anybody's score.

    Parameters
    ----------
    source : Fit or Model
        With one factor. A Fit passes on its `missing`, and columns of `freq` and `weights`.
    data
        The responses and the covariates. Rows that lack a covariate are left out, and counted.
    formula : str
        As formulaic reads it, such as "~ arm * time + C(site) + np.log(age)".
    weights, cluster, strata : column name or array, optional
        The sample's design. With any of them, the errors are design-based.
    person : column name or array, optional
        For a row per measurement: whose it is. Each person gets a random intercept.
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    LatentRegression

    References
    ----------
    Andersen and Madsen (1977), Psychometrika 42, 357-374.

    Examples
    --------
    >>> import irtkit as irt
    >>> data = irt.datasets.verbal_aggression()
    >>> fit = irt.fit_cml(data.iloc[:, :24])
    >>> table = irt.latent_regression(fit, data, "~ gender + anger").table
    >>> table["estimate"].round(2).to_dict()
    {'Intercept': -2.02, 'gender[T.male]': 0.26, 'anger': 0.06}
    """
    frame = as_frame(data)
    keywords = _inherited(
        source, frame, Keywords(items, levels, missing, reverse, freq, weights, group)
    )
    resolved = resolve(source, frame, replace(keywords, weights=None))
    resolved.model.refuse_several_factors()
    design = Design.of(formula, frame)
    who = labels_of("person", person, frame, design.rows)
    of_row = np.arange(len(design.rows)) if who is None else pd.factorize(who)[0]
    given = {"cluster": cluster, "strata": strata}
    units = [
        None
        if (own := labels_of(name, value, frame, design.rows)) is None
        else by_person(name, own, of_row)
        for name, value in given.items()
    ]
    people, weight = _people(resolved, keywords.weights, frame, design.rows, of_row)
    order = np.argsort(of_row, kind="stable")
    design, of_row = replace(design, x=design.x[order], rows=design.rows[order]), of_row[order]
    answers = _answers(resolved, design.rows)
    answered = answers.categories.max(axis=1) >= 0
    if not (counts := weight[of_row] * answered).any():
        raise InputError("Nobody has both responses and all the covariates. Check the formula.")
    if who is not None and np.bincount(of_row, counts > 0).max() < 2:
        raise InputError("Nobody has responses in two rows. Leave out person=.")

    whitener = design.whitener(counts)
    x = design.x @ whitener
    start = _start(resolved.model.groups[0].population, x, counts, who is not None)
    found = maximise(answers, x, of_row, weight, start)
    covariance, df = _inverse_information(found, design, whitener), math.inf
    if by_design := any(own is not None for own in (keywords.weights, cluster, strata)):
        sampling = Sampling.of(people, *units)
        covariance = covariance @ sampling.variance_of_total(found.evaluation.scores) @ covariance
        df = sampling.df

    n = int(people[np.bincount(of_row, counts) > 0].sum())
    facts = {
        "People": f"{n:,}" + f", measured {(counts > 0).sum():,} times" * (who is not None),
        "Log-likelihood": f"{found.evaluation.loglik:.3f}",
        "Errors": f"design-based, on {df:,.0f} df" if by_design else "from the information",
    }
    facts |= {"Weights": "scaled to a mean of 1"} if keywords.weights is not None else {}
    cautions = [*_cautions(resolved, len(frame) - len(design.rows), df)]
    for caution in cautions:
        warn(caution)
    problems = [*_problems(found)]
    for problem in problems:
        warn(problem, ConvergenceWarning)
    notes = [*cautions, *problems, *resolved.responses.notes]
    notes += [f"{counted((~answered).sum(), 'row')} without responses."] * (not answered.all())
    notes.append("The errors take the items' parameters as known, and the residuals as normal.")
    record = RegressionRecord(
        formula, found, covariance, frame.index, design.rows, by_design, facts, notes
    )
    return regression_result(record, design, whitener, counts, df, n)


def _inherited(source: Fit | Model, frame: pd.DataFrame, keywords: Keywords) -> Keywords:
    """A fit's own table must mean here what it meant there."""
    given = calibration_of(source)
    options = given.call.options if isinstance(given, FitRecord) and given.call else {}
    if keywords.missing is None:
        keywords = replace(keywords, missing=options.get("missing"))
    for name in ("freq", "weights"):
        if getattr(keywords, name) is None and (own := options.get(name)) is not None:
            if pd.api.types.is_hashable(own) and own in frame:
                keywords = replace(keywords, **{name: own})
            else:
                warn(
                    f"The fit had {name}, and this regression has none. If it should, pass {name}=."
                )
    return keywords


def _people(
    source: Source, weights: ByRow, frame: pd.DataFrame, rows: Ints, of_row: Ints
) -> tuple[Floats, Floats]:
    """By person: the frequency, and that times a weight whose mean is 1."""
    people = by_person("freq", pd.Series(source.responses.freq[rows]), of_row).to_numpy()
    if (sampling := row_numbers("weights", weights, frame)[0]) is None:
        return people, people
    weight = people * by_person("weights", pd.Series(sampling[rows]), of_row).to_numpy()
    return people, weight * people.sum() / (weight.sum() or 1)


def _answers(source: Source, rows: Ints) -> Answers:
    banks, grouping = [own.bank for own in source.model.groups], source.responses.grouping
    source.model.refuse_separate_scales()
    of_row = np.zeros(len(rows), np.int64) if grouping is None else grouping.of_row[rows]
    return Answers(banks, of_row, np.ascontiguousarray(source.responses.categories[:, rows].T))


def refuse_infinite_effects(
    answers: Answers, design: Design, whitener: Floats, weight: Floats, population: Population
) -> None:
    """Before the items are estimated along with the regression."""
    x = design.x @ whitener
    found = maximise(answers, x, np.arange(len(x)), weight, _start(population, x, weight, False))
    _inverse_information(found, design, whitener)


def _start(population: Population | None, x: Floats, counts: Floats, repeated: bool) -> Floats:
    mean, sd = (population.mean, population.sd) if population else (0.0, 1.2)
    sd = max(sd, 0.1)
    sds = [0.7 * sd, math.log(0.7 * sd)] if repeated else [math.log(sd)]
    return np.append(mean * counts @ x / counts.sum(), sds)


def _inverse_information(found: Maximum, design: Design, whitener: Floats) -> Floats:
    information, n = found.evaluation.information, len(design.names)
    values, vectors = np.linalg.eigh(information[:n, :n])
    total = (found.parameters[n:-1] ** 2).sum() + math.exp(2 * found.parameters[-1])
    if (
        values[0] * max(total, found.likelihood.answers.resolution**2)
        < _FLAT * found.likelihood.weight.sum()
    ):
        sizes = np.abs(whitener @ vectors[:, 0]) * np.abs(design.x).max(axis=0)
        names = [design.names[j] for j in np.flatnonzero(sizes > 0.2 * sizes.max())]
        raise EstimationError(
            f"There is no finite estimate of {listing(names)}, as when everybody in a category "
            "has the lowest or the highest score. Join that category with another."
        )
    inverse, free = np.zeros_like(information), len(information) - found.sd_vanishes
    inverse[:free, :free] = np.linalg.pinv(information[:free, :free], hermitian=True)
    return inverse


def _cautions(source: Source, n_left_out: int, df: float) -> Iterator[str]:
    if n_left_out:
        yield f"Left out: {counted(n_left_out, 'row')} with a missing covariate."
    if df < _FEW_CLUSTERS - 1:
        yield f"With only {df:.0f} df from the design, the errors may be too small."
    if source.model.estimator == "jml":
        yield "Joint ML stretches the scale, and the effects with it. Use fit_cml for the items."
    if any(own.population and not own.population.shape.is_normal for own in source.model.groups):
        yield (
            "The model's population is not normal, but this regression takes its residuals to be. "
            "Nobody counts as off the scale. See docs/regression.md for what that does."
        )


def _problems(found: Maximum) -> Iterator[str]:
    if not found.converged:
        yield "Not converged. Use fewer terms, or join small categories."
    if found.sd_vanishes:
        yield "The residual SD is at its boundary: the items show no variation beyond the model's."
