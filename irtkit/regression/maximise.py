"""Newton's method for a latent regression, on grids that follow the estimates.

The parameters are those of `likelihood.py`: the coefficients, any τ, and last log σ. Each step uses
the observed information, is limited in size, and is halved if it lowers the likelihood. The grids
are made anew only when the parameters have moved too far for them, since new grids need every row's
likelihood again.
"""

import math
from dataclasses import dataclass

import numpy as np

from irtkit.regression.likelihood import Evaluation, Likelihood, ResponsesWithItems
from irtkit.support.arrays import Floats, Ints

_MAX_ITERATIONS = 100
_MAX_HALVINGS = 20
# The largest change of a parameter in one step: in starting SDs, or for log σ as it stands.
_MAX_STEP = 0.7
# The iteration has converged when step'gradient, twice the expected gain, is below this.
_TOLERANCE = 1e-8
# The lower bound of σ, as a share of `ResponsesWithItems.resolution`. The items cannot tell a
# smaller SD from none.
_MIN_SD_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the iteration ended, with the likelihood on its last grids."""

    likelihood: Likelihood
    parameters: Floats
    evaluation: Evaluation
    converged: bool
    sd_at_boundary: bool  # whether σ is held at its lower bound


def maximise(
    answers: ResponsesWithItems, x: Floats, person: Ints, weight: Floats, start: Floats
) -> Maximum:
    """Maximise the marginal likelihood from `start`. The other arguments are as in `Likelihood`.

    The columns of x must be whitened, so that one limit on the steps suits all the coefficients.
    """
    min_log_sd = math.log(_MIN_SD_SHARE * answers.resolution)
    # Steps are computed in these units: the starting σ for β and τ, and 1 for log σ.
    units = np.append(np.full(len(start) - 1, math.exp(start[-1])), 1.0)
    parameters = start
    likelihood = Likelihood.with_grids_for(answers, x, person, weight, parameters)
    current = likelihood.at(parameters)
    for _ in range(_MAX_ITERATIONS):
        gradient = current.scores.sum(axis=0) * units
        information = current.information * np.outer(units, units)
        sd_at_boundary = bool(parameters[-1] <= min_log_sd and gradient[-1] < 0)
        n_free = len(gradient) - 1 if sd_at_boundary else len(gradient)
        step = np.zeros(len(gradient))
        step[:n_free] = _newton_step(gradient[:n_free], information[:n_free, :n_free])
        if step @ gradient < _TOLERANCE:
            return Maximum(likelihood, parameters, current, True, sd_at_boundary)

        step *= units / max(1, np.abs(step).max() / _MAX_STEP)
        for _ in range(_MAX_HALVINGS):
            trial = parameters + step
            trial[-1] = max(trial[-1], min_log_sd)
            on_new_grids = Likelihood.with_grids_for(answers, x, person, weight, trial)
            if not likelihood.covers(on_new_grids):
                likelihood = on_new_grids
            at_trial = likelihood.at(trial)
            # Different grids give slightly different log-likelihoods. So a tiny loss is accepted,
            # and near the maximum the gradient alone decides.
            if at_trial.loglik > current.loglik - 1e-6 * weight.sum():
                break
            step /= 2
        parameters, current = trial, at_trial
    return Maximum(likelihood, parameters, current, converged=False, sd_at_boundary=False)


def _newton_step(gradient: Floats, information: Floats) -> Floats:
    """Return information⁻¹ gradient, with the eigenvalues made positive so that it leads uphill."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    return eigenvectors @ (gradient @ eigenvectors / np.maximum(np.abs(eigenvalues), 1e-12))
