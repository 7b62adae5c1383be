"""Likelihood-ratio tests between latent regressions, for `compare`.

The regressions are sorted by their number of parameters, and each is tested against the one before
it. A test needs the same responses and item parameters in both, and nested models.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from irtkit.fits.design_based import RAO_SCOTT_NOTE, RowScores, rao_scott
from irtkit.regression.result import LatentRegression, RegressionRecord
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap
from irtkit.support.p_values import chi_square_p

# A row of `Comparison.table`: the model's name, its number of parameters, the log-likelihood, AIC,
# BIC, and then the test's statistic, df, p-value and note.
ComparisonRow = tuple[str, int, float, float, float, float, float, float, str]


def regression_comparison_rows(regressions: Sequence[LatentRegression]) -> dict[int, ComparisonRow]:
    """Return the rows of `Comparison.table`, smallest model first, by position in the call."""
    records = [unwrap(regression) for regression in regressions]
    if any(record.design_based for record in records):
        raise InputError(
            "With weights, clusters or strata, regressions cannot be compared by their likelihood "
            "ratio. Use the tests in each regression's .terms."
        )
    if not all(_same_data(records[0], record) for record in records):
        raise InputError(
            "The regressions have different rows or items. Drop the rows that lack any of the "
            "covariates, and fit them all with one model. After fit_mml(regression=), compare the "
            "Fits."
        )
    n_parameters = [len(record.maximum.parameters) for record in records]
    order = np.argsort(n_parameters, kind="stable").tolist()
    tests = [(np.nan, np.nan, np.nan, "")]  # the smallest model is tested against nothing
    for smaller, larger in pairwise(order):
        tests.append(_likelihood_ratio_test(records[smaller], records[larger]))

    rows = {}
    for k, test in zip(order, tests, strict=True):
        loglik = regressions[k].loglik
        aic = 2 * n_parameters[k] - 2 * loglik
        bic = math.log(regressions[k].n) * n_parameters[k] - 2 * loglik
        rows[k] = (records[k].formula, n_parameters[k], loglik, aic, bic, *test)
    return rows


def _same_data(a: RegressionRecord, b: RegressionRecord) -> bool:
    """Return whether two regressions have the same item parameters, rows, responses and weights."""
    first, second = a.maximum.likelihood, b.maximum.likelihood
    # Each likelihood has its rows sorted by person. These put them back in the order of the data.
    order_a, order_b = np.argsort(a.rows), np.argsort(b.rows)
    return (
        first.answers.banks == second.answers.banks
        and np.array_equal(a.rows[order_a], b.rows[order_b])
        and np.array_equal(first.answers.categories[order_a], second.answers.categories[order_b])
        and np.array_equal(
            first.weight[first.person][order_a], second.weight[second.person][order_b]
        )
    )


def _likelihood_ratio_test(
    small: RegressionRecord, large: RegressionRecord
) -> tuple[float, float, float, str]:
    """Return the statistic, df, p-value and note. If there is no test, the note says why."""
    null, alternative = small.maximum, large.maximum
    if not (null.converged and alternative.converged):
        return np.nan, np.nan, np.nan, "no test: a fit has not converged"

    # A random intercept in the smaller model must be in the larger one too, for the same people.
    intercepts_nest = not null.likelihood.has_random_intercept or (
        alternative.likelihood.has_random_intercept
        and np.array_equal(null.likelihood.person, alternative.likelihood.person)
    )
    df = len(alternative.parameters) - len(null.parameters)
    if not (terms_nest(small, large) and intercepts_nest) or df == 0:
        return np.nan, np.nan, np.nan, "no test: not nested, so use AIC or BIC"

    statistic = max(2 * (alternative.evaluation.loglik - null.evaluation.loglik), 0.0)
    note = ""
    if alternative.likelihood.has_random_intercept and not null.likelihood.has_random_intercept:
        # The null hypothesis has a variance of 0, where the chi-square test is conservative.
        note = "p is conservative: the smaller model is on a boundary (a variance of 0)"
    elif large.sampling:
        return _allowing_for_the_design(statistic, df, small, large)
    return statistic, df, float(chi_square_p(statistic, df)), note


def _allowing_for_the_design(
    statistic: float, df: int, small: RegressionRecord, large: RegressionRecord
) -> tuple[float, float, float, str]:
    """Return the test with Rao and Scott's correction, for people who change at their own rates."""
    assert large.sampling is not None
    smaller, larger = (
        RowScores(record.maximum.evaluation.scores, record.maximum.evaluation.information)
        for record in (small, large)
    )
    statistic, p_value = rao_scott(statistic, df, smaller, larger, large.sampling)
    return statistic, df, p_value, RAO_SCOTT_NOTE


def terms_nest(small: RegressionRecord, large: RegressionRecord) -> bool:
    """Return whether each column of the smaller design matrix lies in the span of the larger."""
    x_small = small.maximum.likelihood.x[np.argsort(small.rows)]
    x_large = large.maximum.likelihood.x[np.argsort(large.rows)]
    if len(x_small) != len(x_large):
        return False
    projection = x_large @ np.linalg.lstsq(x_large, x_small)[0]
    return np.allclose(projection, x_small, atol=1e-6)
