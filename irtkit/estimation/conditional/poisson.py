"""Conditional ML as a Poisson regression on the table of all response patterns (Tjur 1982).

The table has a cell for every possible pattern x, whose count has the mean μ(x) with

    log μ(x) = Σ_i η_(i, x_i) + a term for the total score of x.

The score terms reproduce the number of people with each score. That is the same as conditioning on
the scores, so the estimates of η are the conditional ones. This is `fit_cml`'s engine="glm".
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit.estimation.rasch.design import RaschDesign
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import InputError, counted, listing

# The largest tables for which engine="auto" chooses the regression, and engine="glm" accepts it.
_MAX_AUTO_GLM_CELLS = 20_000
_MAX_GLM_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class PoissonFit:
    """A fitted regression, with its item terms as intercepts whose thresholds sum to zero."""

    result: Any  # from statsmodels
    intercepts: Floats
    covariance: Floats
    steps: list[Floats]  # the intercepts after each iteration
    loglik: float  # the conditional one, not the Poisson one
    converged: bool


def table_size(max_scores: Ints) -> int:
    """Return the number of possible response patterns."""
    return math.prod((max_scores + 1).tolist())


def wants_glm(
    responses: Responses,
    engine: str,
    n_cells: int,
    incomplete: Flags,
    keep_empty_scores: bool = False,
) -> bool:
    """Return whether to run the regression, and raise if it was asked for but cannot be run.

    `n_cells` is the size of its table, and `incomplete` flags the rows with missing responses.
    """
    if engine == "newton":
        if keep_empty_scores:
            raise InputError(
                "empty_scores='keep' is available only with the GLM engine. Use engine='glm'."
            )
        return False
    if engine == "auto" and not keep_empty_scores:
        return n_cells <= _MAX_AUTO_GLM_CELLS and not (incomplete.any() or responses.has_design)
    remedy = "Use engine='newton'" + (" and empty_scores='drop'." if keep_empty_scores else ".")
    if responses.has_design:
        raise InputError(f"The GLM engine takes no weights, clusters or strata. {remedy}")
    if incomplete.any():
        raise InputError(
            f"The GLM engine needs complete data, and responses are missing in "
            f"{counted(incomplete.sum(), 'row')} ({listing(responses.index[incomplete], 3)}). "
            f"{remedy}"
        )
    if n_cells > _MAX_GLM_CELLS:
        raise InputError(
            f"The GLM engine needs a cell for each of the {n_cells:,} possible response patterns, "
            f"and takes at most {_MAX_GLM_CELLS:,}. {remedy}"
        )
    return True


def fit_poisson(
    responses: Responses, design: RaschDesign, start: Floats, keep_empty_scores: bool
) -> PoissonFit:
    """Fit the regression to complete responses, starting from the intercepts `start`.

    Exact CML leaves out the patterns whose score nobody has. The %rasch_cml macro keeps them,
    and gives neither them nor the two extreme scores a term.
    """
    patterns, counts = _pattern_table(responses)
    scores = patterns.sum(axis=0)
    people = np.bincount(scores, counts)
    scores_with_term = np.flatnonzero(people)
    basis = design.intercepts(design.threshold_basis)
    names = design.coefficient_names(responses.names)
    if keep_empty_scores:
        scores_with_term = scores_with_term[
            (scores_with_term > 0) & (scores_with_term < scores.max())
        ]
    else:
        # The score terms absorb a shift of all thresholds, so the first is held at zero.
        basis, names = basis[:, 1:], names[1:]
        kept = people[scores] > 0
        patterns, counts, scores = patterns.compress(kept, axis=1), counts[kept], scores[kept]
    # Whether a pattern has a category, by [category above zero, pattern].
    indicators = (patterns[design.item] == design.category[:, None]).astype(float)
    predictors = np.vstack([basis.T @ indicators, scores_with_term[:, None] == scores]).T
    names = names + [f"score {r}" for r in scores_with_term]

    # The start values reproduce, by least squares, the log counts that `start` implies. A score
    # that nobody has counts as one person.
    weights = np.exp(start @ indicators)
    start_people = np.where(people == 0, 1, people)
    start_counts = weights * start_people[scores] / np.bincount(scores, weights)[scores]
    start_terms = np.linalg.solve(predictors.T @ predictors, np.log(start_counts) @ predictors)
    result = poisson_regression(counts, predictors, names, start_terms)

    # With m_i as item i's highest category, η_ih − h Σ η_(i, m_i) / Σ m_i has thresholds that sum
    # to zero.
    sum_of_highest = basis[design.category == design.max_score[design.item]].sum(axis=0)
    centring = basis - np.outer(design.category, sum_of_highest) / design.max_score.sum()
    item_terms = slice(basis.shape[1])
    covariance = np.asarray(result.cov_params())[item_terms, item_terms]
    # statsmodels lists a placeholder and the start values before the first iteration.
    iterations = result.mle_retvals["allvecs"][2:]
    fitted = np.asarray(result.mu)
    observed = counts > 0
    p_given_score = fitted[observed] / np.bincount(scores, fitted)[scores[observed]]
    return PoissonFit(
        result=result,
        intercepts=centring @ np.asarray(result.params)[item_terms],
        covariance=centring @ covariance @ centring.T,
        steps=[centring @ np.asarray(x)[item_terms] for x in iterations],
        loglik=float(counts[observed] @ np.log(p_given_score)),
        converged=bool(result.mle_retvals["converged"]),
    )


def poisson_regression(counts: Floats, predictors: Floats, names: list[str], start: Floats) -> Any:
    """Fit a Poisson regression with a log link, and return statsmodels' result."""
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    terms = pd.DataFrame(predictors, columns=names, copy=False)
    regression = GLM(pd.Series(counts, name="people"), terms, Poisson(), hasconst=False)
    # For a Poisson model Newton's method is IRLS, without statsmodels' four extra SVDs.
    return regression.fit(start, method="newton", ridge_factor=0, retall=True, disp=False)


def _pattern_table(responses: Responses) -> tuple[Ints, Floats]:
    """Return every possible pattern as [item, pattern], and the number of people who gave it."""
    shape = tuple((responses.max_score + 1).tolist())
    complete = responses.categories.min(axis=0) >= 0
    cell = np.ravel_multi_index(tuple(responses.categories[:, complete]), shape)
    counts = np.bincount(cell, responses.freq[complete], math.prod(shape)).astype(float)
    return np.indices(shape, np.int8).reshape(len(shape), -1), counts
