"""The joint log-likelihood of a Rasch model, with the people's thetas profiled out.

People with the same total score r on the same items form a score group and have the same ML theta.
With n_ih people in category h of item i, and n_g in group g, the profile log-likelihood is

    l(η) = Σ n_ih η_ih + Σ_g n_g max_θ [r_g θ − Σ_i log Z_i(θ)],    Z_i(θ) = Σ_h exp(h θ + η_ih),

where the last sum over i covers the items that the group answered. People with an extreme score
have no finite theta and are left out. `rasch.design` explains the intercepts η.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.shared.newton import Terms
from irtkit.kernels.rasch import solve_thetas
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.parallel import split

_CELLS_PER_CHUNK = 2**18


@dataclass(frozen=True, eq=False)
class GroupMoments:
    """The moments of the responses of some score groups, each at its ML theta.

    The first axis is the group. A second one runs over the categories above zero, as η does.
    """

    people: Floats
    loglik: Floats  # r θ − Σ log Z
    p: Floats  # the category probabilities, zero for an item that was not answered
    variance: Floats  # of the total score, which is a person's information about theta
    theta_sensitivity: Floats  # −dθ/dη = Cov(indicator of the category, score) / variance


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """The sufficient statistics of the profile likelihood, and its value and derivatives."""

    design: RaschDesign
    counts: Floats  # [item, category]
    answered: Flags  # [group, item]
    scores: Ints  # by group
    people: Floats  # by group

    @classmethod
    def of(
        cls, responses: Responses, design: RaschDesign, groups: ScoreGroups
    ) -> "JointLikelihood":
        """Collect the statistics of the people whose score is not extreme."""
        fitted = groups.measurable
        counts = responses.category_counts(responses.freq * fitted[groups.of_row])
        answered = groups.booklets[groups.booklet[fitted]]
        return cls(design, counts, answered, groups.score[fitted], groups.people[fitted])

    def with_counts(self, counts: Floats) -> "JointLikelihood":
        """Return the likelihood of data with the same totals and these category counts."""
        return replace(self, counts=counts)

    def loglik_and_gradient(self, intercepts: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient, the observed less the expected counts."""
        observed = self.counts[self.design.above_zero]
        loglik = float(observed @ intercepts)
        gradient = observed.copy()
        for groups in self.moments(intercepts):
            loglik += float(groups.people @ groups.loglik)
            gradient -= groups.people @ groups.p
        return loglik, gradient

    def moments(self, intercepts: Floats) -> Iterator[GroupMoments]:
        """Yield the groups' moments in order, a chunk at a time to limit the memory used."""
        design = self.design
        eta = design.eta_table(intercepts)
        category = np.arange(eta.shape[1])
        for chunk in split(len(self.scores), _CELLS_PER_CHUNK // eta.size):
            answered, scores = self.answered[chunk], self.scores[chunk]
            start = np.log(scores / (answered @ design.max_score - scores))
            theta = solve_thetas(eta, design.max_score, answered, scores, start)
            # The axes are [category, group, item].
            log_weights = category[:, None, None] * theta[:, None] + eta.T[:, None, :]
            largest = log_weights.max(axis=0)
            p = np.exp(log_weights - largest)
            total = p.sum(axis=0)
            p *= answered / total
            deviation = category[:, None, None] - np.tensordot(category, p, 1)
            covariance = p * deviation
            variance = (covariance * deviation).sum(axis=(0, 2))
            log_z = largest + np.log(total)
            yield GroupMoments(
                people=self.people[chunk],
                loglik=scores * theta - (answered * log_z).sum(axis=1),
                p=p[design.category, :, design.item].T,
                variance=variance,
                theta_sensitivity=covariance[design.category, :, design.item].T / variance[:, None],
            )

    def terms(self, intercepts: Floats, thetas_known: bool = False) -> Terms:
        """Return the log-likelihood, its gradient and the information about the intercepts.

        With the thetas known, the information is Σ n_g (diag(p) − p p') within each item.
        Estimating them takes off Σ n_g variance_g d_g d_g', where d is `theta_sensitivity`.
        """
        observed = self.counts[self.design.above_zero]
        item = self.design.item
        loglik = float(observed @ intercepts)
        gradient = observed.copy()
        information = np.zeros((len(observed), len(observed)))
        for groups in self.moments(intercepts):
            loglik += float(groups.people @ groups.loglik)
            expected = groups.people @ groups.p
            gradient -= expected
            within_item = (item[:, None] == item) * _weighted_cross_products(
                groups.p, groups.people
            )
            information += np.diag(expected) - within_item
            if not thetas_known:
                information -= _weighted_cross_products(
                    groups.theta_sensitivity, groups.people * groups.variance
                )
        return Terms(loglik, gradient, information)


def _weighted_cross_products(rows: Floats, weights: Floats) -> Floats:
    """Return Σ weight × row row' over the rows."""
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
