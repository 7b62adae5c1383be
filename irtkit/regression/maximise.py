"""Newton's method for a latent regression, on a grid that follows the estimates."""

import math
from dataclasses import dataclass

import numpy as np

from irtkit.regression.likelihood import Answers, Evaluation, Likelihood
from irtkit.support.arrays import Floats, Ints

_MOST_STEPS, _PRECISION = 100, 1e-8
# As a share of the finest that the items can tell apart. A smaller SD counts as none.
_SMALLEST_SD = 0.1


@dataclass(frozen=True, eq=False)
class Maximum:
    likelihood: Likelihood
    parameters: Floats
    evaluation: Evaluation
    converged: bool
    sd_vanishes: bool


def maximise(answers: Answers, x: Floats, person: Ints, weight: Floats, start: Floats) -> Maximum:
    """The columns of x are whitened, so that one limit on the steps suits them all."""
    parameters, unit, lowest = (
        start,
        math.exp(start[-1]),
        math.log(_SMALLEST_SD * answers.resolution),
    )
    units = np.append(np.full(len(start) - 1, unit), 1.0)
    likelihood = Likelihood.suiting(answers, x, person, weight, parameters)
    now = likelihood.at(parameters)
    for _ in range(_MOST_STEPS):
        gradient = now.scores.sum(axis=0) * units
        held = bool(parameters[-1] <= lowest and gradient[-1] < 0)
        n = len(gradient) - held
        values, vectors = np.linalg.eigh((now.information * np.outer(units, units))[:n, :n])
        step = np.zeros(len(gradient))
        step[:n] = vectors @ (gradient[:n] @ vectors / np.maximum(np.abs(values), 1e-12))
        if step @ gradient < _PRECISION:
            return Maximum(likelihood, parameters, now, True, held)
        step *= units / max(1, np.abs(step).max() / 0.7)
        for _ in range(20):
            trial = parameters + step
            trial[-1] = max(trial[-1], lowest)
            if not likelihood.covers(
                wanted := Likelihood.suiting(answers, x, person, weight, trial)
            ):
                likelihood = wanted
            # Grids differ a little, so near the maximum the gradient decides.
            if (then := likelihood.at(trial)).loglik > now.loglik - 1e-6 * weight.sum():
                break
            step /= 2
        parameters, now = trial, then
    return Maximum(likelihood, parameters, now, False, False)
