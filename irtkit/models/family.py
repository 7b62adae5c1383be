"""The interface of an item family: a response function, its derivatives and its start values.

A family is a form of response function, such as the graded response or the partial credit model. It
computes an item's category probabilities from the item's linear predictors,

    z = (slope_map @ slopes) θ + offsets

The offsets are the intercepts, one for each category above the lowest, followed by the logits of
any asymptotes. A 2PL item has the one predictor a θ + d; a 3PL item has logit(guessing) as well.

The methods take several items of one family at once, at several points of θ. Their arguments are

    z               the predictors, as [item, predictor, point]
    log_p           the result of `log_probabilities(z)`, as [item, category, point]
    counts          a weight for each category, as [item, category, point] (except in `start`)
    dz_dtheta       the derivatives of the predictors by θ, as [item, predictor]

"Scores" in this file are derivatives of log P, as in "score function", and not test scores.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from irtkit.support.arrays import Floats


@dataclass(frozen=True)
class Family(ABC):
    """The response function of items whose categories are 0, ..., `max_score`."""

    max_score: int

    @property
    @abstractmethod
    def slope_map(self) -> Floats:
        """The multiple of each slope that enters each predictor, as [predictor, slope]."""

    @property
    @abstractmethod
    def steps(self) -> Floats:
        """The combinations of predictors that define the thresholds, as [threshold, predictor].

        Threshold k is the θ at which steps[k] @ z is zero. Only the first `max_score` predictors
        take part, since the others are asymptotes.
        """

    @property
    def asymptotes(self) -> tuple[str, ...]:
        """The names of the parameters that follow the intercepts."""
        return ()

    @property
    def slope_names(self) -> list[str]:
        """The names of an item's slopes on one factor."""
        return ["slope"]

    @abstractmethod
    def log_probabilities(self, z: Floats) -> Floats:
        """Return log P as [item, category, point]; NaN if the parameters are impossible."""

    @abstractmethod
    def scores(self, z: Floats, log_p: Floats) -> Floats:
        """Return d log P / dz as [item, category, predictor, point]."""

    def gradient(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        """Return Σ_k counts_k d log P_k / dz over the categories k, as [item, predictor, point]."""
        return np.einsum("ikmq,ikq->imq", self.scores(z, log_p), counts)

    @abstractmethod
    def curvature(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        """Return Σ_k counts_k (d² P_k / dz dz') / P_k, as [item, predictor, predictor, point].

        This is one of the two terms of the Hessian of Σ_k counts_k log P_k. The Hessian is this
        less `weighted_products(scores, counts)`.
        """

    def theta_scores(self, z: Floats, log_p: Floats, dz_dtheta: Floats) -> Floats:
        """Return d log P / dθ as [item, category, point], by the chain rule."""
        pieces = [
            np.einsum("ikmq,im->ikq", self.scores(z[..., chunk], log_p[..., chunk]), dz_dtheta)
            for chunk in _point_chunks(z)
        ]
        return np.concatenate(pieces, axis=2)

    def wle_correction(self, z: Floats, log_p: Floats, dz_dtheta: Floats) -> Floats:
        """Return J − I' as [item, point], for Warm's (1989) weighted likelihood estimate.

        Primes are derivatives by θ, I is the item's information, and J = Σ_k P_k' P_k'' / P_k. The
        estimate solves l' + J / 2I = 0, so where J = I' it maximises the likelihood times √I, and
        otherwise this difference corrects that. With s = P' / P, it equals Σ_k P_k s_k³ − J.
        """
        theta_scores = self.theta_scores(z, log_p, dz_dtheta)
        dp_dtheta = np.exp(log_p) * theta_scores
        j_pieces = []
        for chunk in _point_chunks(z):
            curvature = self.curvature(z[..., chunk], log_p[..., chunk], dp_dtheta[..., chunk])
            j_pieces.append(np.einsum("iabq,ia,ib->iq", curvature, dz_dtheta, dz_dtheta))
        return (dp_dtheta * theta_scores**2).sum(axis=1) - np.hstack(j_pieces)

    @abstractmethod
    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return start values for the slopes [item, slope] and the offsets [item, predictor].

        `counts` holds the observed counts as [item, category]. θ is taken as standard normal.
        """

    def thresholds(self, slopes: Floats, offsets: Floats) -> Floats:
        """Return the thresholds as [item, threshold]; NaN where a slope is zero."""
        step_slopes = slopes @ (self.steps @ self.slope_map[: self.max_score]).T
        step_intercepts = offsets[:, : self.max_score] @ self.steps.T
        return -step_intercepts / np.where(step_slopes == 0, np.nan, step_slopes)


def weighted_products(scores: Floats, weights: Floats) -> Floats:
    """Return Σ_k weights_k s_k s_k' for the `scores` s, as [item, predictor, predictor, point]."""
    return np.einsum("ikaq,ikbq->iabq", scores * weights[:, :, None], scores)


def _point_chunks(z: Floats) -> list[slice]:
    """Cut the points into chunks whose tables of derivatives have about four million cells.

    Derivatives by z grow with the square of the categories, so they take few points at once.
    """
    size = max(1, 2**22 // (z.shape[0] * z.shape[1] ** 2))
    return [slice(first, first + size) for first in range(0, z.shape[2] or 1, size)]
