"""Standard errors after joint ML: `ModelErrors` for se="model", `JointErrors` for se="joint"."""

from dataclasses import dataclass

import numpy as np

from irtkit.estimation.joint.likelihood import JointLikelihood
from irtkit.fits.forms import Covariance
from irtkit.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """The items' errors with the thetas taken as known, as in WINSTEPS."""

    likelihood: JointLikelihood
    intercepts: Floats

    def covariance(self) -> Covariance:
        """Return the inverse information of the intercepts, under the design's constraints."""
        design = self.likelihood.design
        basis = design.intercepts(design.threshold_basis)
        terms = self.likelihood.terms(self.intercepts, thetas_known=True).along(basis)
        matrix = basis @ np.linalg.solve(terms.information, basis.T)
        return Covariance.of_intercepts(matrix, design.max_score.tolist())


@dataclass(frozen=True, eq=False)
class JointErrors:
    """The GLIMMIX_Rasch macro's errors, from the information of items and people together.

    To first order, the error in a person's theta is e − d' (the error in η). Here d is the score
    group's `theta_sensitivity`, and e is independent of η, with the variance 1 / (the person's
    information).
    """

    likelihood: JointLikelihood
    intercepts: Floats
    basis: Floats
    information: Floats  # of the profile likelihood, about x where intercepts = basis @ x
    group_of_row: Ints  # -1 for a row that is not among the likelihood's groups

    def covariance(self) -> Covariance:
        """Return the covariance of η_ih + h × (mean theta): the items from the people's mean."""
        design = self.likelihood.design
        category = design.category
        n = self.likelihood.people.sum()
        mean_sensitivity = np.zeros(len(category))
        variance_of_mean_e = 0.0
        for groups in self.likelihood.moments(self.intercepts):
            mean_sensitivity += groups.people @ groups.theta_sensitivity / n
            variance_of_mean_e += groups.people @ (1 / groups.variance) / n**2
        jacobian = self.basis - np.outer(category, mean_sensitivity @ self.basis)
        from_items = jacobian @ np.linalg.solve(self.information, jacobian.T)
        from_people = variance_of_mean_e * np.outer(category, category)
        return Covariance.of_intercepts(from_items + from_people, design.max_score.tolist())

    def person_errors(self) -> Floats:
        """Return each row's error of theta, measured from the mean difficulty; NaN if not fitted.

        Its square is 1 / information + d' Cov(η) d.
        """
        covariance = self.basis @ np.linalg.solve(self.information, self.basis.T)
        variances = []
        for groups in self.likelihood.moments(self.intercepts):
            d = groups.theta_sensitivity
            variances.append(1 / groups.variance + ((d @ covariance) * d).sum(axis=1))
        # A row that was not fitted has the index -1, which picks the NaN at the end.
        return np.sqrt(np.concatenate([*variances, [np.nan]]))[self.group_of_row]
