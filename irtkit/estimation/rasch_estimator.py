"""Repeating a conditional or joint fit on other data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from irtkit._arrays import Floats, Ints
from irtkit.estimation.conditional import ConditionalLikelihood
from irtkit.estimation.joint import JointLikelihood
from irtkit.estimation.quasi_newton import ascend
from irtkit.estimation.rasch_design import RaschDesign
from irtkit.models.bank import Bank
from irtkit.models.groups import Parts
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups

# Twice the log-likelihood that may still be missing.
_TOLERANCE = 1e-7
# In people. It gives a direction that the data leave flat a finite first step.
_RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class RaschEstimator:
    """The estimates are the intercepts, which lie in the span of `basis`."""

    design: RaschDesign
    basis: Floats
    estimates: Floats
    fitted: Model

    def warmed_up(self, like: Responses) -> Callable[[Responses], Floats | None]:
        """For data whose rows have the same total scores as these."""
        groups = score_groups(like)
        likelihood: ConditionalLikelihood | JointLikelihood
        if self.fitted._estimator == "jml":
            likelihood, counted = JointLikelihood.of(like, self.design, groups), groups.measurable
            information = likelihood.terms(self.estimates).information
        else:
            likelihood, counted = ConditionalLikelihood.of(like, self.design), groups.informative
            information = likelihood(self.estimates).information
        people = like.freq * counted[groups.of_row]
        return partial(
            _refit, likelihood, people, self.estimates, warm_covariance(self.basis, information)
        )

    def model(self, x: Floats) -> Model:
        bank = self.fitted._bank
        vector = bank.vector.copy()
        vector[self._intercept_places] = x
        return Model(Parts.single(bank.with_vector(vector), None, self.fitted._estimator))

    def tangent(self, x: Floats) -> Floats:
        """The free thresholds, with the mean and SD of the normal that is fitted afterwards."""
        layout = self.fitted._bank.layout
        columns = np.zeros((layout.size, self.basis.shape[1] + 2))
        columns[self._intercept_places, :-1] = np.column_stack([self.basis, self.design.category])
        columns[layout.slopes, -1] = 1
        return columns

    def conditional(self, responses: Responses) -> Model:
        """The model by conditional ML, whose thresholds have none of the joint ones' bias."""
        likelihood = ConditionalLikelihood.of(responses, self.design)
        covariance = warm_covariance(self.basis, likelihood(self.estimates).information)
        found = supremum(likelihood, self.estimates, covariance)
        return self.model(found[0]) if found else self.fitted

    @property
    def _intercept_places(self) -> Ints:
        return (
            np.arange(len(self.estimates)) + self.design.item + 1
        )  # each item starts with a slope


def warm_covariance(basis: Floats, information: Floats) -> Floats:
    """The curvature that `supremum` begins with."""
    own = basis.T @ (information + _RIDGE * np.eye(len(information))) @ basis
    return basis @ np.linalg.solve(own, basis.T)


def supremum(
    likelihood: ConditionalLikelihood | JointLikelihood, start: Floats, covariance: Floats
) -> tuple[Floats, float] | None:
    """The intercepts and the log-likelihood. An empty category's weight ends next to zero."""
    return ascend(likelihood.slope, start, covariance, _TOLERANCE)


def _refit(
    likelihood: ConditionalLikelihood | JointLikelihood,
    people: Floats,
    start: Floats,
    covariance: Floats,
    responses: Responses,
) -> Floats | None:
    own = replace(likelihood, counts=responses.category_counts(people))
    found = supremum(own, start, covariance)
    return found[0] if found else None


def refit_population(bank: Bank, responses: Responses, start: Population) -> Population:
    """The normal population of Rasch items, from score groups and a nearby solution."""
    groups = score_groups(responses)
    reach = 7 * start.sd
    # No posterior is narrower than 2 / √Σ top².
    spacing = min(start.sd / 2, 2 / np.sqrt((bank.top**2).sum()))
    theta = start.mean + np.linspace(-reach, reach, int(2 * reach / spacing) + 2)
    logliks = np.outer(groups.score, theta)
    logliks += (groups.booklets @ bank.log_probabilities(theta)[:, 0])[groups.booklet]
    likelihoods = np.exp(logliks - logliks.max(axis=1, keepdims=True))

    def slope(x: Floats) -> tuple[float, Floats]:
        z = (theta - x[0]) / np.exp(x[1])
        mass = np.exp(-(z**2) / 2) + 1e-300
        mass /= mass.sum()
        marginal = likelihoods @ mass
        excess = (groups.people / marginal) @ likelihoods * mass - groups.people.sum() * mass
        return float(groups.people @ np.log(marginal)), excess @ np.c_[z / np.exp(x[1]), z**2]

    first = np.array([start.mean, np.log(start.sd)])
    found = ascend(slope, first, np.diag([start.sd**2, 1]) / groups.people.sum(), _TOLERANCE)
    return Population.of(found[0][0], np.exp(2 * found[0][1])) if found else start
