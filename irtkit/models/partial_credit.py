"""The partial credit family (Masters 1982; with free slopes, Muraki 1992).

    log(P(k) / P(0)) = z_k = k a θ + η_k,    k = 1, ..., max_score

Threshold k is the θ at which the categories k − 1 and k are equally likely. `family` describes the
methods and their arrays.
"""

from functools import cached_property

import numpy as np

from irtkit.models.family import Family, weighted_products
from irtkit.support.arrays import Floats


class PartialCredit(Family):
    """The Rasch, partial credit and rating scale models, and their generalized forms."""

    @cached_property
    def slope_map(self) -> Floats:
        return np.arange(1.0, self.max_score + 1)[:, None]

    @cached_property
    def steps(self) -> Floats:
        return np.eye(self.max_score) - np.eye(self.max_score, k=-1)

    def log_probabilities(self, z: Floats) -> Floats:
        """Return log P_k = z_k − log Σ_h exp(z_h), where z_0 is 0."""
        log_p = np.empty((len(z), z.shape[1] + 1, *z.shape[2:]), z.dtype)
        largest = z.max(axis=1, initial=0)
        log_p[:, 0] = -largest
        np.subtract(z, largest[:, None], out=log_p[:, 1:])
        log_p -= np.log(np.exp(log_p).sum(axis=1, keepdims=True))
        return log_p

    def scores(self, z: Floats, log_p: Floats) -> Floats:
        """Return d log P_k / dz_h, which is 1 − P_h if h = k and otherwise −P_h."""
        return np.eye(self.max_score + 1)[:, 1:, None] - np.exp(log_p[:, None, 1:])

    def gradient(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        """Return the observed less the expected count of each category above the lowest."""
        return counts[:, 1:] - counts.sum(axis=1, keepdims=True) * np.exp(log_p[:, 1:])

    def curvature(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        """Return `Family.curvature`, which here is Σ_k (counts_k − expected_k) s_k s_k'.

        s_k is d log P_k / dz.
        """
        expected = counts.sum(axis=1, keepdims=True) * np.exp(log_p)
        return weighted_products(self.scores(z, log_p), counts - expected)

    def theta_scores(self, z: Floats, log_p: Floats, dz_dtheta: Floats) -> Floats:
        """Return d log P_k / dθ: the category's slope less the mean of the slopes under P."""
        category_slopes = np.pad(dz_dtheta, ((0, 0), (1, 0)))[:, :, None]  # category 0 has slope 0
        return category_slopes - (category_slopes * np.exp(log_p)).sum(axis=1, keepdims=True)

    def wle_correction(self, z: Floats, log_p: Floats, dz_dtheta: Floats) -> Floats:
        """Return zeros, since Warm's J equals I' in any exponential family."""
        return np.zeros_like(z[:, 0])

    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return a typical slope, and intercepts from the logs of the category counts."""
        slope = 1.4 / np.sqrt(self.max_score)
        # Averaging over theta fills the outer categories, so given theta they are rarer.
        category = np.arange(self.max_score + 1)
        mean = (counts + 0.5) @ category / (counts + 0.5).sum(axis=1)
        eta = np.log(counts + 0.5) - (slope * (category - mean[:, None])) ** 2 / 4
        return np.full((len(counts), 1), slope), eta[:, 1:] - eta[:, :1]
