"""A normal population for Rasch items that were calibrated without one.

Conditional and joint ML assume no distribution of theta, but some statistics need one.
"""

import numpy as np

from irtkit.estimation.marginal.population import fit_population
from irtkit.estimation.shared.quasi_newton import bfgs_one
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats

# Twice the log-likelihood that may still be missing.
_TOLERANCE = 1e-7


def rasch_population(
    bank: Bank, responses: Responses, near: Population | None = None
) -> Population:
    """Estimate the mean and SD of theta by marginal ML, with the items held fixed.

    `near` is a population close to the answer, which allows a quicker method.
    """
    if near is None:
        return fit_population(bank, responses)
    return _refit_population(bank, responses, near)


def _refit_population(bank: Bank, responses: Responses, start: Population) -> Population:
    """Maximise over the mean and the log SD by BFGS, on a grid around `start`.

    For Rasch items, the likelihood of a pattern is proportional to exp(score θ) Π_i P_i(0 | θ), so
    the score groups are all that is needed. Returns `start` if BFGS fails.
    """
    groups = score_groups(responses)
    half_width = 7 * start.sd
    # An item's information is at most max_score² / 4, so no likelihood is narrower than
    # 2 / √Σ max_score².
    spacing = min(start.sd / 2, 2 / np.sqrt((bank.max_score**2).sum()))
    theta = start.mean + np.linspace(-half_width, half_width, int(2 * half_width / spacing) + 2)
    logliks = np.outer(groups.score, theta)  # [group, point]
    logliks += (groups.booklets @ bank.log_probabilities(theta)[:, 0])[groups.booklet]
    likelihoods = np.exp(logliks - logliks.max(axis=1, keepdims=True))

    def loglik_and_gradient(x: Floats) -> tuple[float, Floats]:
        mean, sd = x[0], np.exp(x[1])
        z = (theta - mean) / sd
        prior = np.exp(-(z**2) / 2) + 1e-300
        prior /= prior.sum()
        marginal = likelihoods @ prior
        # The people at each point by their posteriors, less those by the prior.
        excess = (groups.people / marginal) @ likelihoods * prior - groups.people.sum() * prior
        return float(groups.people @ np.log(marginal)), excess @ np.c_[z / sd, z**2]

    start_x = np.array([start.mean, np.log(start.sd)])
    covariance = np.diag([start.sd**2, 1]) / groups.people.sum()
    maximum = bfgs_one(loglik_and_gradient, start_x, covariance, _TOLERANCE)
    if maximum is None:
        return start
    mean, log_sd = maximum[0]
    return Population.of(mean, np.exp(2 * log_sd))
