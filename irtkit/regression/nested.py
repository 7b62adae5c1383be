"""Likelihood ratios between latent regressions."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from irtkit.regression.result import LatentRegression, RegressionRecord
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap
from irtkit.support.p_values import chi_square_p

Row = tuple[str, int, float, float, float, float, float, float, str]


def ratio_tests(
    regressions: Sequence[LatentRegression],
) -> dict[int, Row]:
    """The rows of `Comparison.table`, by position in the call."""
    records = [unwrap(own) for own in regressions]
    if any(own.by_design for own in records):
        raise InputError("Weights, clusters and strata allow no likelihood ratio. Use .terms.")
    if not all(_same_data(records[0], own) for own in records):
        raise InputError(
            "The regressions have different rows or items. Drop the rows that lack any of the "
            "covariates, and fit them all with one model. After fit_mml(regression=), compare the "
            "Fits."
        )
    sizes = [len(own.maximum.parameters) for own in records]
    order = np.argsort(sizes, kind="stable")
    tests = [
        (np.nan, np.nan, np.nan, ""),
        *(_test(records[a], records[b]) for a, b in pairwise(order)),
    ]
    rows = {}
    for k, test in zip(order.tolist(), tests, strict=True):
        loglik, size = regressions[k].loglik, sizes[k]
        aic, bic = (cost * size - 2 * loglik for cost in (2, math.log(regressions[k].n)))
        rows[k] = (records[k].formula, size, loglik, aic, bic, *test)
    return rows


def _same_data(a: RegressionRecord, b: RegressionRecord) -> bool:
    first, second = (own.maximum.likelihood for own in (a, b))
    return first.answers.banks == second.answers.banks and all(
        np.array_equal(own[np.argsort(a.rows)], other[np.argsort(b.rows)])
        for own, other in (
            (a.rows, b.rows),
            (first.answers.categories, second.answers.categories),
            (first.weight[first.person], second.weight[second.person]),
        )
    )


def _test(small: RegressionRecord, large: RegressionRecord) -> tuple[float, float, float, str]:
    few, many = small.maximum, large.maximum
    if not (few.converged and many.converged):
        return np.nan, np.nan, np.nan, "no test: a fit has not converged"
    repeated = [len(own.likelihood.z) > 1 for own in (few, many)]
    same_people = repeated[1] and np.array_equal(few.likelihood.person, many.likelihood.person)
    if not (terms_nest(small, large) and (same_people or not repeated[0])) or not (
        df := len(many.parameters) - len(few.parameters)
    ):
        return np.nan, np.nan, np.nan, "no test: not nested, so use AIC or BIC"
    statistic = max(2 * (many.evaluation.loglik - few.evaluation.loglik), 0.0)
    note = "p is too large: the smaller model is on a boundary" * (repeated[1] > repeated[0])
    return statistic, df, float(chi_square_p(statistic, df)), note


def terms_nest(small: RegressionRecord, large: RegressionRecord) -> bool:
    x, wider = (own.maximum.likelihood.x[np.argsort(own.rows)] for own in (small, large))
    return len(x) == len(wider) and np.allclose(wider @ np.linalg.lstsq(wider, x)[0], x, atol=1e-6)
