"""Conditional ML for a stack of data sets, such as bootstrap replicates.

Each data set enters through its sufficient statistics: the number n_ih of people in category h of
item i, and the number n_r with each total score r. Its conditional log-likelihood is

    l(η) = Σ n_ih η_ih − Σ n_r log γ_r,

where the intercepts η run over each item's categories above zero, and `gamma` computes the second
sum. A kernel gives l and its gradient for the whole stack, and `bfgs` maximises it.
"""

import numpy as np

from irtkit.kernels.bfgs import bfgs
from irtkit.kernels.gamma import add_score_terms
from irtkit.kernels.jit import kernel
from irtkit.kernels.rasch import answered_items
from irtkit.support.arrays import Flags, Floats, Ints

_MAX_EVALUATIONS = 2000
# Twice the log-likelihood that may still be missing at the end.
_TOLERANCE = 1e-9
_MAX_STEP = 3.0  # in logits


def max_logliks(
    intercepts: Floats,
    covariance: Floats,
    max_score: Ints,
    counts: Floats,
    absent: Flags,
    answered: Flags,
    bounds: Ints,
    scores: Ints,
    people: Floats,
) -> Floats:
    """Return the supremum of each data set's conditional log-likelihood, or NaN if BFGS fails.

    `intercepts` [set, intercept] holds the start values, and is overwritten with the estimates.
    They move within the span of `covariance`, which stands in for the inverse information. Where
    an estimate is infinite, it ends far enough out for the likelihood to have stopped rising.

    counts[set, i, h] people chose category h of item i. A category flagged in `absent`, which has
    the same axes, gets probability zero whatever its intercept. Booklet k holds the items flagged
    in answered[k] and the score groups bounds[k] to bounds[k + 1]. Group g has the total score
    scores[g] and holds people[set, g] people.
    """

    def objective(x: Floats, sets: Ints) -> tuple[Floats, Floats]:
        return _logliks_and_gradients(
            x, sets, max_score, counts, absent, answered, bounds, scores, people
        )

    estimates, logliks = bfgs(
        objective, intercepts, covariance, _TOLERANCE, _MAX_EVALUATIONS, _MAX_STEP
    )
    intercepts[:] = estimates
    return logliks


@kernel
def _logliks_and_gradients(
    intercepts: Floats,
    sets: Ints,
    max_score: Ints,
    counts: Floats,
    absent: Flags,
    answered: Flags,
    bounds: Ints,
    scores: Ints,
    people: Floats,
) -> tuple[Floats, Floats]:
    """Return the log-likelihood of data set sets[row] at intercepts[row], and its gradient.

    The gradient is the observed less the expected count of each category above zero.
    """
    n_intercepts = intercepts.shape[1]
    logliks = np.empty(len(sets))
    gradients = np.empty(intercepts.shape)
    eta = np.empty(counts.shape[1:])
    expected = np.empty(n_intercepts)
    people_by_score = np.empty(n_intercepts + 1)
    for row in range(len(sets)):
        b = sets[row]
        loglik = 0.0
        k = 0
        for i in range(len(max_score)):
            eta[i, 0] = -np.inf if absent[b, i, 0] else 0.0
            for h in range(1, max_score[i] + 1):
                eta[i, h] = -np.inf if absent[b, i, h] else intercepts[row, k]
                loglik += counts[b, i, h] * intercepts[row, k]
                gradients[row, k] = counts[b, i, h]
                expected[k] = 0.0
                k += 1
        for booklet in range(len(answered)):
            for r in range(n_intercepts + 1):
                people_by_score[r] = 0.0
            for g in range(bounds[booklet], bounds[booklet + 1]):
                people_by_score[scores[g]] += people[b, g]
            items = answered_items(answered[booklet])
            loglik -= add_score_terms(eta, max_score, items, people_by_score, expected, None)
        logliks[row] = loglik
        for k in range(n_intercepts):
            gradients[row, k] -= expected[k]
    return logliks, gradients
