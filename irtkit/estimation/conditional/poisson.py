"""Conditional ML as a Poisson regression on the table of all response patterns (Tjur 1982)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit.estimation.rasch.design import RaschDesign
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import InputError, counted, listing

_AUTO_GLM_CELLS = 20_000
_MAX_GLM_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class PoissonFit:
    """The regression, and its item terms as centred intercepts."""

    result: Any
    intercepts: Floats
    covariance: Floats
    steps: list[Floats]  # the intercepts after each iteration
    loglik: float
    converged: bool


def table_size(max_score: Ints) -> int:
    """The number of possible response patterns."""
    return math.prod((max_score + 1).tolist())


def wants_glm(
    responses: Responses, engine: str, cells: int, partial: Flags, keep_empty_scores: bool = False
) -> bool:
    """`partial` flags the rows with gaps."""
    if engine == "newton":
        if keep_empty_scores:
            raise InputError("empty_scores='keep' is a design of the GLM. Use engine='glm'.")
        return False
    automatic = engine == "auto" and not keep_empty_scores
    if automatic and cells > _AUTO_GLM_CELLS:
        return False
    if automatic:
        return not partial.any()
    remedy = "Use engine='newton'" + (" and empty_scores='drop'." if keep_empty_scores else ".")
    if partial.any():
        raise InputError(
            f"The GLM engine needs complete data, and responses are missing in "
            f"{counted(partial.sum(), 'row')} ({listing(responses.index[partial], 3)}). {remedy}"
        )
    if cells > _MAX_GLM_CELLS:
        raise InputError(
            f"The GLM engine needs a cell for each of the {cells:,} possible response patterns, "
            f"and takes at most {_MAX_GLM_CELLS:,}. {remedy}"
        )
    return True


def fit_poisson(
    responses: Responses, design: RaschDesign, start: Floats, keep_empty_scores: bool
) -> PoissonFit:
    """Fit log μ(x) = Σ_i η_(i, x_i) + a term for the score of x, from the intercepts `start`.

    Exact CML leaves out the patterns whose score nobody has. The %rasch_cml macro keeps them,
    and gives neither them nor the two extreme scores a term.
    """
    patterns, counts = _pattern_table(responses)
    scores = patterns.sum(axis=0)
    people = np.bincount(scores, counts)
    with_term = np.flatnonzero(people)
    basis = design.intercepts(design.threshold_basis)
    names = design.coefficient_names(responses.names)
    if keep_empty_scores:
        with_term = with_term[(with_term > 0) & (with_term < scores.max())]
    else:
        # The score terms absorb a shift of all thresholds, so the first is held at zero.
        basis, names, kept = basis[:, 1:], names[1:], people[scores] > 0
        patterns, counts, scores = patterns.compress(kept, axis=1), counts[kept], scores[kept]
    indicators = (patterns[design.item] == design.category[:, None]).astype(float)
    matrix = np.vstack([basis.T @ indicators, with_term[:, None] == scores]).T
    weights = np.exp(start @ indicators)
    mu = weights * (people + (people == 0))[scores] / np.bincount(scores, weights)[scores]
    first = np.linalg.solve(matrix.T @ matrix, np.log(mu) @ matrix)
    result = poisson_regression(counts, matrix, names + [f"score {r}" for r in with_term], first)

    # η_ih − h Σ_i η_(i, top) / (maximum score) makes the thresholds sum to zero.
    top_sum = basis[design.category == design.max_score[design.item]].sum(axis=0)
    centring = basis - np.outer(design.category, top_sum) / design.max_score.sum()
    size, fitted = basis.shape[1], np.asarray(result.mu)
    seen = counts > 0
    given_score = fitted[seen] / np.bincount(scores, fitted)[scores[seen]]
    return PoissonFit(
        result,
        centring @ np.asarray(result.params)[:size],
        centring @ np.asarray(result.cov_params())[:size, :size] @ centring.T,
        [centring @ np.asarray(x)[:size] for x in result.mle_retvals["allvecs"][2:]],
        float(counts[seen] @ np.log(given_score)),
        bool(result.mle_retvals["converged"]),
    )


def poisson_regression(counts: Floats, matrix: Floats, names: list[str], start: Floats) -> Any:
    """statsmodels' result."""
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    terms = pd.DataFrame(matrix, columns=names, copy=False)
    regression = GLM(pd.Series(counts, name="people"), terms, Poisson(), hasconst=False)
    # For a Poisson model Newton's method is IRLS, without statsmodels' four extra SVDs.
    return regression.fit(start, method="newton", ridge_factor=0, retall=True, disp=False)


def _pattern_table(responses: Responses) -> tuple[Ints, Floats]:
    """Every pattern as a column, and the people who gave it."""
    shape = tuple((responses.max_score + 1).tolist())
    answered = responses.categories.min(axis=0) >= 0
    cell = np.ravel_multi_index(tuple(responses.categories[:, answered]), shape)
    counts = np.bincount(cell, responses.freq[answered], math.prod(shape)).astype(float)
    return np.indices(shape, np.int8).reshape(len(shape), -1), counts
