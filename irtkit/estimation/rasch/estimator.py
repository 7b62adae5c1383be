"""Refitting a conditional or joint fit to other data, as a bootstrap does for each replicate.

A replicate keeps every row's total score and missing responses. So only the category counts change
in its likelihood, and BFGS can start from the original estimates and their covariance matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.shared.newton import Terms
from irtkit.estimation.shared.quasi_newton import bfgs_one
from irtkit.fits.record import StackRefit
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups, score_groups
from irtkit.support.arrays import Flags, Floats, Ints

# Twice the log-likelihood that may still be missing.
_TOLERANCE = 1e-7
# Added to the information, whose unit is people. It gives a finite first step to a direction in
# which the likelihood is flat.
_RIDGE = 0.01


class Likelihood(Protocol):
    """The conditional or the joint log-likelihood, as a function of the intercepts."""

    def loglik_and_gradient(self, intercepts: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient."""

    def terms(self, intercepts: Floats) -> Terms:
        """Return the log-likelihood, its gradient and the information matrix."""

    def with_counts(self, counts: Floats) -> "Likelihood":
        """Return the likelihood of data with the same totals and these counts[item, category]."""


@dataclass(frozen=True, eq=False)
class RaschEstimator(ABC):
    """The `Estimator` that a conditional or joint fit keeps, so that it can be repeated.

    `estimates` are the intercepts, which lie in the span of `basis`, and `fitted` is their model.
    """

    design: RaschDesign
    basis: Floats
    estimates: Floats
    fitted: ModelRecord

    @abstractmethod
    def likelihood(self, responses: Responses, groups: ScoreGroups) -> tuple[Likelihood, Flags]:
        """Return the likelihood of these data, and flags for the score groups that enter it."""

    def warm_start(self, template: Responses) -> Callable[[Responses], Floats | None]:
        """Return a function that refits data whose rows have the same totals as `template`."""
        groups = score_groups(template)
        likelihood, included = self.likelihood(template, groups)
        covariance = warm_covariance(self.basis, likelihood.terms(self.estimates).information)
        people = template.freq * included[groups.of_row]
        return partial(_refit, likelihood, people, self.estimates, covariance)

    def warm_start_for_stacks(self, template: Responses) -> StackRefit | None:
        """Return None, since by default data sets are refitted one at a time."""
        return None

    def model(self, x: Floats) -> ModelRecord:
        """Return the model whose intercepts are x."""
        bank = self.fitted.bank.with_vector(self.vectors(x))
        return ModelRecord.single(bank, None, self.fitted.estimator)

    def vectors(self, x: Floats) -> Floats:
        """Return the bank's parameter vector, slopes included, for intercepts on the last axis."""
        vectors = np.ones((*x.shape[:-1], self.fitted.bank.layout.size))
        vectors[..., self._intercept_positions] = x
        return vectors

    def to_draw_from(self, fitted: ModelRecord, responses: Responses) -> ModelRecord:
        """Return the model under which to simulate replicates: by default the fitted one."""
        return fitted

    @property
    def _intercept_positions(self) -> Ints:
        # In the bank's vector, each item's slope comes before its intercepts.
        return np.arange(len(self.estimates)) + self.design.item + 1


def warm_covariance(basis: Floats, information: Floats) -> Floats:
    """Return the covariance of the intercepts that `max_loglik` starts BFGS with.

    It is B (B' (information + ridge) B)⁻¹ B' for the basis B, so every step stays in B's span.
    """
    reduced = basis.T @ (information + _RIDGE * np.eye(len(information))) @ basis
    return basis @ np.linalg.solve(reduced, basis.T)


def max_loglik(
    likelihood: Likelihood, start: Floats, covariance: Floats
) -> tuple[Floats, float] | None:
    """Return the maximising intercepts and the log-likelihood there, or None if BFGS fails.

    An empty category has no finite estimate. Its probability ends next to zero.
    """
    return bfgs_one(likelihood.loglik_and_gradient, start, covariance, _TOLERANCE)


def _refit(
    likelihood: Likelihood,
    people: Floats,
    start: Floats,
    covariance: Floats,
    responses: Responses,
) -> Floats | None:
    """Return the intercepts of `responses`, counting each row as `people`; None on failure."""
    new_likelihood = likelihood.with_counts(responses.category_counts(people))
    maximum = max_loglik(new_likelihood, start, covariance)
    return maximum[0] if maximum else None
