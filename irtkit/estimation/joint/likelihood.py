"""The joint likelihood with the people's thetas profiled out, over score groups."""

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
    """Some score groups at their ML theta. Columns run over the categories above zero."""

    people: Floats
    loglik: Floats  # score × θ − Σ log Z
    p: Floats
    variance: Floats  # of the score, which is a person's information
    pull: Floats  # Cov(category, score) / variance = −dθ/dη


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """l(η) = Σ counts_ih η_ih + Σ people max_θ [score θ − Σ_i log Z_i(θ)]."""

    design: RaschDesign
    counts: Floats  # [item, category]
    answered: Flags  # [group, item]
    scores: Ints
    people: Floats

    @classmethod
    def of(
        cls, responses: Responses, design: RaschDesign, groups: ScoreGroups
    ) -> "JointLikelihood":
        """Over the people whose score is not extreme."""
        fitted = groups.measurable
        counts = responses.category_counts(responses.freq * fitted[groups.of_row])
        answered = groups.booklets[groups.booklet[fitted]]
        return cls(design, counts, answered, groups.score[fitted], groups.people[fitted])

    def with_counts(self, counts: Floats) -> "JointLikelihood":
        return replace(self, counts=counts)

    def slope(self, intercepts: Floats) -> tuple[float, Floats]:
        """The profile log-likelihood and its gradient."""
        observed = self.counts[self.design.above_zero]
        loglik, gradient = float(observed @ intercepts), observed.copy()
        for groups in self.moments(intercepts):
            loglik += float(groups.people @ groups.loglik)
            gradient -= groups.people @ groups.p
        return loglik, gradient

    def moments(self, intercepts: Floats) -> Iterator[GroupMoments]:
        """The groups in order, a chunk at a time."""
        design, eta = self.design, self.design.table(intercepts)
        category = np.arange(eta.shape[1])
        for chunk in split(len(self.scores), _CELLS_PER_CHUNK // eta.size):
            answered, scores = self.answered[chunk], self.scores[chunk]
            start = np.log(scores / (answered @ design.max_score - scores))
            theta = solve_thetas(eta, design.max_score, answered, scores, start)
            z = category[:, None, None] * theta[:, None] + eta.T[:, None, :]  # [h, group, item]
            largest = z.max(axis=0)
            p = np.exp(z - largest)
            total = p.sum(axis=0)
            p *= answered / total
            deviation = category[:, None, None] - np.tensordot(category, p, 1)
            covariance = p * deviation
            variance = (covariance * deviation).sum(axis=(0, 2))
            yield GroupMoments(
                self.people[chunk],
                scores * theta - (answered * (largest + np.log(total))).sum(axis=1),
                p[design.category, :, design.item].T,
                variance,
                covariance[design.category, :, design.item].T / variance[:, None],
            )

    def terms(self, intercepts: Floats, thetas_known: bool = False) -> Terms:
        """The profile likelihood. Its information is less than that with the thetas known."""
        observed, item = self.counts[self.design.above_zero], self.design.item
        loglik, gradient = float(observed @ intercepts), observed.copy()
        information = np.zeros((len(observed), len(observed)))
        for groups in self.moments(intercepts):
            loglik += float(groups.people @ groups.loglik)
            expected = groups.people @ groups.p
            gradient -= expected
            within_item = (item[:, None] == item) * _gram(groups.p, groups.people)
            information += np.diag(expected) - within_item
            if not thetas_known:
                information -= _gram(groups.pull, groups.people * groups.variance)
        return Terms(loglik, gradient, information)


def _gram(rows: Floats, weights: Floats) -> Floats:
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
