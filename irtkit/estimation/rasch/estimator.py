"""Repeating a conditional or joint fit on other data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.shared.newton import Terms
from irtkit.estimation.shared.quasi_newton import ascend
from irtkit.fits.record import StackRefit
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups, score_groups
from irtkit.support.arrays import Flags, Floats, Ints

# Twice the log-likelihood that may still be missing.
_TOLERANCE = 1e-7
# In people. It gives a direction that the data leave flat a finite first step.
_RIDGE = 0.01


class Likelihood(Protocol):
    """The conditional or the joint one, as a function of the intercepts."""

    def slope(self, intercepts: Floats) -> tuple[float, Floats]:
        """Its value and gradient."""

    def terms(self, intercepts: Floats) -> Terms:
        """The same with the information."""

    def with_counts(self, counts: Floats) -> "Likelihood":
        """For other responses with the same total scores."""


@dataclass(frozen=True, eq=False)
class RaschEstimator(ABC):
    """The estimates are the intercepts, which lie in the span of `basis`."""

    design: RaschDesign
    basis: Floats
    estimates: Floats
    fitted: ModelRecord

    @abstractmethod
    def likelihood(self, responses: Responses, groups: ScoreGroups) -> tuple[Likelihood, Flags]:
        """Of these data, with the score groups that count in it."""

    def warm_start(self, like: Responses) -> Callable[[Responses], Floats | None]:
        """For data whose rows have the same total scores as these."""
        likelihood, counted = self.likelihood(like, groups := score_groups(like))
        covariance = warm_covariance(self.basis, likelihood.terms(self.estimates).information)
        people = like.freq * counted[groups.of_row]
        return partial(_refit, likelihood, people, self.estimates, covariance)

    def warm_start_for_stacks(self, like: Responses) -> StackRefit | None:
        return None

    def model(self, x: Floats) -> ModelRecord:
        bank = self.fitted.bank.with_vector(self.vectors(x))
        return ModelRecord.single(bank, None, self.fitted.estimator)

    def vectors(self, x: Floats) -> Floats:
        """The items' vector for the intercepts on the last axis."""
        vectors = np.ones((*x.shape[:-1], self.fitted.bank.layout.size))
        vectors[..., self._intercept_places] = x
        return vectors

    def to_draw_from(self, fitted: ModelRecord, responses: Responses) -> ModelRecord:
        return fitted

    @property
    def _intercept_places(self) -> Ints:
        # Each item starts with a slope.
        return np.arange(len(self.estimates)) + self.design.item + 1


def warm_covariance(basis: Floats, information: Floats) -> Floats:
    """The curvature that `max_loglik` begins with."""
    own = basis.T @ (information + _RIDGE * np.eye(len(information))) @ basis
    return basis @ np.linalg.solve(own, basis.T)


def max_loglik(
    likelihood: Likelihood, start: Floats, covariance: Floats
) -> tuple[Floats, float] | None:
    """The intercepts and the log-likelihood. An empty category's weight ends next to zero."""
    return ascend(likelihood.slope, start, covariance, _TOLERANCE)


def _refit(
    likelihood: Likelihood,
    people: Floats,
    start: Floats,
    covariance: Floats,
    responses: Responses,
) -> Floats | None:
    own = likelihood.with_counts(responses.category_counts(people))
    found = max_loglik(own, start, covariance)
    return found[0] if found else None
