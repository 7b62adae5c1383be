"""What an item family provides.

A family turns an item's predictors z = slope_map @ slopes × θ + offsets into category
probabilities. The offsets are the intercepts, then the logits of any asymptotes. Its methods take
a batch of items with the same number of categories, and z as [item, predictor, point].
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from irtkit.support.arrays import Floats


@dataclass(frozen=True)
class Family(ABC):
    """The response function of items whose highest category is `max_score`."""

    max_score: int

    @property
    @abstractmethod
    def slope_map(self) -> Floats:
        """How much each slope adds to each predictor, as [predictor, slope]."""

    @property
    @abstractmethod
    def steps(self) -> Floats:
        """Row k picks from the first `max_score` predictors the line that is 0 at threshold k."""

    @property
    def asymptotes(self) -> tuple[str, ...]:
        """The names of the parameters that follow the intercepts."""
        return ()

    @property
    def slope_names(self) -> list[str]:
        return ["slope"]

    @abstractmethod
    def log_probabilities(self, z: Floats) -> Floats:
        """log P as [item, category, point]; NaN if the parameters are impossible."""

    @abstractmethod
    def scores(self, z: Floats, log_p: Floats) -> Floats:
        """d log P / dz as [item, category, predictor, point]."""

    def gradient(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        """Σ_k counts_k d log P_k / dz, as [item, predictor, point]."""
        return np.einsum("ikmq,ikq->imq", self.scores(z, log_p), counts)

    @abstractmethod
    def curvature(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        """Σ_k counts_k (d² P_k / dz dz') / P_k, as [item, predictor, predictor, point]."""

    def theta_scores(self, z: Floats, log_p: Floats, lines: Floats) -> Floats:
        """d log P / dθ as [item, category, point], from dz / dθ as [item, predictor]."""
        return np.concatenate(
            [
                np.einsum("ikmq,im->ikq", self.scores(z[..., own], log_p[..., own]), lines)
                for own in _runs_of_points(z)
            ],
            axis=2,
        )

    def warm_excess(self, z: Floats, log_p: Floats, lines: Floats) -> Floats:
        """J − I', where Warm's J = Σ P' P'' / P, by [item, point]."""
        by_theta = self.theta_scores(z, log_p, lines)
        rise = np.exp(log_p) * by_theta
        bends = (self.curvature(z[..., q], log_p[..., q], rise[..., q]) for q in _runs_of_points(z))
        j = np.hstack([np.einsum("iabq,ia,ib->iq", own, lines, lines) for own in bends])
        return (rise * by_theta**2).sum(axis=1) - j

    @abstractmethod
    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        """First slopes and offsets for a standard normal population, from [item, category]."""

    def thresholds(self, slopes: Floats, offsets: Floats) -> Floats:
        """The thresholds [item, step]; NaN where a slope is zero."""
        rise = slopes @ (self.steps @ self.slope_map[: self.max_score]).T
        return -(offsets[:, : self.max_score] @ self.steps.T) / np.where(rise == 0, np.nan, rise)


def weighted_products(scores: Floats, weights: Floats) -> Floats:
    """Σ_k weights_k s_k s_k', as [item, predictor, predictor, point]."""
    return np.einsum("ikaq,ikbq->iabq", scores * weights[:, :, None], scores)


def _runs_of_points(z: Floats) -> list[slice]:
    """Derivatives by z grow with the square of the categories, so they take few points at once."""
    size = max(1, 2**22 // (z.shape[0] * z.shape[1] ** 2))
    return [slice(first, first + size) for first in range(0, z.shape[2] or 1, size)]
