"""Regression of theta itself on covariates, with the items held at their estimates.

The model is θ = x'β + σ e with a standard normal e, plus a random intercept for each person if
people are measured repeatedly. It is estimated by marginal maximum likelihood (`likelihood.py`).
This file reads the arguments, runs the estimation, and chooses the covariance of the estimates: the
inverse information, or a sandwich if there are weights, clusters, strata or repeated measurements.

A row is one measurement. Without `person=`, each row is a person. "Design" has its two usual
meanings: `Design` is the design matrix, and design-based errors allow for the sampling design.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source, calibration_of, model_of, resolve, with_a_row_for_each_score
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.regression.design import Design
from irtkit.regression.few_clusters import (
    Corrections,
    cautions_on_few_clusters,
    corrections_for_few_clusters,
)
from irtkit.regression.likelihood import ResponsesWithItems
from irtkit.regression.maximise import Maximum, maximise
from irtkit.regression.people import People
from irtkit.regression.result import (
    LatentRegression,
    RegressionRecord,
    regression_result,
)
from irtkit.responses.covariates import missing_codes_among
from irtkit.responses.keywords import DESIGN_ARGUMENTS, ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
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

# A combination of coefficients counts as having no finite estimate if the information about it is
# below this share of the information that known thetas would give.
_MIN_INFORMATION_SHARE = 1e-7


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
        With one factor. A Fit passes on its `missing`, and the columns of its `freq`, `weights`,
        `cluster` and `strata`.
    data
        The responses and the covariates. Rows that lack a covariate are left out, and counted.
    formula : str
        As formulaic reads it, such as "~ arm * time + C(site) + np.log(age)". Like a
        formula of statsmodels, it is run as Python.
    weights, cluster, strata : column name or array, optional
        The sample's design. With any of them, the errors are design-based.
    person : column name or array, optional
        For a row per measurement: whose it is. Each person gets a random intercept. The errors are
        clustered on the person, so that they hold if people change at their own rates.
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
    frame = with_a_row_for_each_score(source, data)
    keywords = _with_keywords_of_fit(
        source,
        frame,
        Keywords(items, levels, missing, reverse, freq, weights, group, cluster, strata),
    )
    # The design is one of people and not of rows, so it is read apart from the responses.
    resolved = resolve(source, data, replace(keywords, weights=None, cluster=None, strata=None))
    resolved.model.refuse_several_factors()
    design = Design.of(formula, frame, keywords.missing)

    people = People.read(frame, design.rows, resolved.responses.freq, person, keywords)
    person_of_row, person_weight, repeated = people.of_row, people.weight, person is not None

    # The likelihood needs each person's rows next to each other.
    order = np.argsort(person_of_row, kind="stable")
    design = replace(design, x=design.x[order], rows=design.rows[order])
    person_of_row = person_of_row[order]
    answers = _answers(resolved, design.rows)
    answered = answers.categories.max(axis=1) >= 0
    row_weight = person_weight[person_of_row] * answered
    if not row_weight.any():
        raise InputError("Nobody has both responses and all the covariates. Check the formula.")
    if repeated and np.bincount(person_of_row, row_weight > 0).max() < 2:
        raise InputError(
            "Nobody has responses in two rows, so there are no repeated measurements. Leave out "
            "person=."
        )

    whitener = design.whitener(row_weight)
    x = design.x @ whitener
    start = _start_values(resolved.model.groups[0].population, x, row_weight, repeated)
    maximum = maximise(answers, x, person_of_row, person_weight, start)

    covariance = _inverse_information(maximum, design, whitener)
    sampling, k = people.sampling, len(design.names)
    corrections, errors = Corrections.none(k), "from the information matrix"
    if sampling:
        influence = maximum.evaluation.scores @ covariance
        covariance = sampling.variance_of_total(influence)
        corrections = corrections_for_few_clusters(
            sampling.unit_totals(influence[:, :k]),
            x,
            row_weight,
            whitener,
            sampling.rows(person_of_row),
        )
        kind = "design-based" if keywords.has_design else "clustered on the person"
        errors = f"{kind}, on {sampling.df:,.0f} df"

    n = int(people.freq[np.bincount(person_of_row, row_weight) > 0].sum())
    facts = {
        "People": f"{n:,}",
        "Log-likelihood": f"{maximum.evaluation.loglik:.3f}",
        "Errors": errors,
    }
    if repeated:
        facts["People"] += f", measured {(row_weight > 0).sum():,} times"
    if keywords.weights is not None:
        facts["Weights"] = "scaled to a mean of 1"

    cautions = list(_cautions(resolved))
    for caution in cautions:
        warn(caution)
    cautions += cautions_on_few_clusters(design.names, corrections)
    problems = list(_convergence_problems(maximum))
    for problem in problems:
        warn(problem, ConvergenceWarning)
    notes = [*design.notes, *cautions, *problems, *resolved.responses.notes]
    if not answered.all():
        notes.append(f"{counted((~answered).sum(), 'row')} without responses.")
    notes += _two_valued_covariates(design)
    notes.append(
        "The standard errors take the item parameters as known, and the residuals as normal."
    )
    record = RegressionRecord(
        formula,
        maximum,
        covariance,
        frame.index,
        design.rows,
        keywords.has_design,
        facts,
        notes,
        sampling,
    )
    return regression_result(record, design, whitener, row_weight, corrections, n)


def _with_keywords_of_fit(source: Fit | Model, frame: pd.DataFrame, keywords: Keywords) -> Keywords:
    """Fill in `missing`, `freq` and the design from the call that made a Fit, unless they are set.

    The table that was fitted must mean the same here as it did in the fit. All but `missing`
    carry over only as the name of a column that `frame` has; otherwise there is a warning.
    """
    calibration = calibration_of(source)
    call = calibration.call if isinstance(calibration, FitRecord) else None
    options = call.options if call else {}
    if keywords.missing is None:
        keywords = replace(
            keywords, missing=missing_codes_among(options.get("missing"), frame.columns)
        )
    for name in ("freq", *DESIGN_ARGUMENTS):
        value_in_fit = options.get(name)
        if getattr(keywords, name) is not None or value_in_fit is None:
            continue
        if pd.api.types.is_hashable(value_in_fit) and value_in_fit in frame:
            keywords = replace(keywords, **{name: value_in_fit})
        else:
            warn(f"The fit had {name}, and this regression has none. If it should, pass {name}=.")
    return keywords


def _answers(source: Source, rows: Ints) -> ResponsesWithItems:
    """Return the responses of these rows, each with the item parameters of its group."""
    model_of(source.calibration).refuse_separate_scales()
    banks = [group.bank for group in source.model.groups]
    grouping = source.responses.grouping
    group_of_row = np.zeros(len(rows), np.int64) if grouping is None else grouping.of_row[rows]
    categories = np.ascontiguousarray(source.responses.categories[:, rows].T)
    return ResponsesWithItems(banks, group_of_row, categories)


def refuse_infinite_effects(
    answers: ResponsesWithItems,
    design: Design,
    whitener: Floats,
    weight: Floats,
    population: Population,
) -> None:
    """Raise an EstimationError if a coefficient has no finite estimate with the items held fixed.

    `fit_mml(regression=)` checks this before it estimates the items along with the regression.
    """
    x = design.x @ whitener
    start = _start_values(population, x, weight, repeated=False)
    maximum = maximise(answers, x, np.arange(len(x)), weight, start)
    _inverse_information(maximum, design, whitener)  # called for its check alone


def _start_values(
    population: Population | None, x: Floats, row_weight: Floats, repeated: bool
) -> Floats:
    """Return parameters that give every row about the mean and the SD of the model's population."""
    mean, sd = (population.mean, population.sd) if population else (0.0, 1.2)
    sd = max(sd, 0.1)
    # The columns of x are orthonormal, so this is the least-squares fit of the constant `mean`.
    coefficients = mean * row_weight @ x / row_weight.sum()
    if repeated:
        # The random intercept and the residual each start with half of the variance.
        return np.append(coefficients, [0.7 * sd, math.log(0.7 * sd)])
    return np.append(coefficients, [math.log(sd)])


def _inverse_information(maximum: Maximum, design: Design, whitener: Floats) -> Floats:
    """Return the inverse of the observed information, for the likelihood's own parameters.

    If the residual SD is at its lower bound, its row and column are 0. An EstimationError names the
    coefficients along which the likelihood is flat, since they have no finite estimate.
    """
    information = maximum.evaluation.information
    n_columns = len(design.names)
    eigenvalues, eigenvectors = np.linalg.eigh(information[:n_columns, :n_columns])

    # N known thetas would give the information N / (τ² + σ²) about a whitened coefficient.
    tau, log_sd = maximum.parameters[n_columns:-1], maximum.parameters[-1]
    variance = (tau**2).sum() + math.exp(2 * log_sd)
    variance = max(variance, maximum.likelihood.answers.resolution**2)
    if eigenvalues[0] * variance < _MIN_INFORMATION_SHARE * maximum.likelihood.weight.sum():
        # How far each of the user's coefficients moves theta along the flat direction.
        shifts = np.abs(whitener @ eigenvectors[:, 0]) * np.abs(design.x).max(axis=0)
        names = [design.names[j] for j in np.flatnonzero(shifts > 0.2 * shifts.max())]
        raise EstimationError(
            f"There is no finite estimate of {listing(names)}, as when everybody in a category "
            "has the lowest or the highest score. Join that category with another."
        )

    n_free = len(information) - 1 if maximum.sd_at_boundary else len(information)
    inverse = np.zeros_like(information)
    inverse[:n_free, :n_free] = np.linalg.pinv(information[:n_free, :n_free], hermitian=True)
    return inverse


def _cautions(source: Source) -> Iterator[str]:
    """Yield the warnings about the model of the items."""
    if source.model.estimator == "jml":
        yield (
            "Joint ML stretches the scale, which inflates the regression coefficients. Use fit_cml "
            "for the items."
        )
    populations = [group.population for group in source.model.groups if group.population]
    if not all(population.shape.is_normal for population in populations):
        yield (
            "The model's population is not normal, but this regression assumes normal residuals, "
            "and it ignores any floor or ceiling of the population. See docs/regression.md for how "
            "that affects the results."
        )


def _two_valued_covariates(design: Design) -> Iterator[str]:
    """Yield a note on each covariate such as a sex that is coded 1 and 2."""
    for name, column in zip(design.names, design.x.T, strict=True):
        low, high = column.min(), column.max()
        if name in design.variables and low != 0 and np.isin(column, (low, high)).all():
            yield (
                f"{name} is {low:g} or {high:g}, and is treated as a number: its estimate is per "
                "unit, and its standardised value is per SD. For the difference between its two "
                f"categories, write C({name})."
            )


def _convergence_problems(maximum: Maximum) -> Iterator[str]:
    """Yield the warnings about where the optimizer stopped."""
    if not maximum.converged:
        yield "Not converged. Use fewer terms, or join small categories."
    if maximum.sd_at_boundary:
        yield (
            "The residual SD is at its boundary: the responses show no variation in theta beyond "
            "what the regression explains."
        )
