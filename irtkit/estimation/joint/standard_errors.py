"""The two kinds of standard errors after joint ML."""

from dataclasses import dataclass

import numpy as np

from irtkit.estimation.joint.likelihood import JointLikelihood
from irtkit.fits.forms import Covariance
from irtkit.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """WINSTEPS's errors: the items' with the thetas taken as known."""

    likelihood: JointLikelihood
    intercepts: Floats

    def covariance(self) -> Covariance:
        design = self.likelihood.design
        basis = design.intercepts(design.threshold_basis)
        information = self.likelihood.terms(self.intercepts, thetas_known=True).along(basis)
        matrix = basis @ np.linalg.solve(information.information, basis.T)
        return Covariance.of_intercepts(matrix, design.max_score.tolist())


@dataclass(frozen=True, eq=False)
class JointErrors:
    """The GLIMMIX_Rasch macro's errors, from the information of items and people together.

    A group's theta is its own noise, of variance 1 / information, minus pull @ η.
    """

    likelihood: JointLikelihood
    intercepts: Floats
    basis: Floats
    information: Floats
    group_of_row: Ints  # -1 for a row that is not among the likelihood's groups

    def covariance(self) -> Covariance:
        """Of η_ih + h × (mean theta): the items, measured from the people's mean."""
        category, n = self.likelihood.design.category, self.likelihood.people.sum()
        mean_pull, noise = np.zeros(len(category)), 0.0
        for groups in self.likelihood.moments(self.intercepts):
            mean_pull += groups.people @ groups.pull / n
            noise += groups.people @ (1 / groups.variance) / n**2
        basis = self.basis - np.outer(category, mean_pull @ self.basis)
        spread = basis @ np.linalg.solve(self.information, basis.T)
        max_score = self.likelihood.design.max_score.tolist()
        return Covariance.of_intercepts(spread + noise * np.outer(category, category), max_score)

    def person_errors(self) -> Floats:
        """By row, of theta measured from the mean difficulty; NaN for a row not fitted."""
        centred = self.basis @ np.linalg.solve(self.information, self.basis.T)
        variances = [
            1 / groups.variance + ((groups.pull @ centred) * groups.pull).sum(axis=1)
            for groups in self.likelihood.moments(self.intercepts)
        ]
        return np.sqrt(np.concatenate([*variances, [np.nan]]))[self.group_of_row]
