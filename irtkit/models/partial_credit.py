"""Adjacent categories: log P(k) / P(0) = k a θ + η_k."""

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
        z = np.concatenate([np.zeros_like(z[:, :1]), z], axis=1)
        z -= z.max(axis=1, keepdims=True)
        return z - np.log(np.exp(z).sum(axis=1, keepdims=True))

    def scores(self, z: Floats, log_p: Floats) -> Floats:
        return np.eye(self.max_score + 1)[:, 1:, None] - np.exp(log_p[:, None, 1:])

    def gradient(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        return counts[:, 1:] - counts.sum(axis=1, keepdims=True) * np.exp(log_p[:, 1:])

    def curvature(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        expected = counts.sum(axis=1, keepdims=True) * np.exp(log_p)
        return weighted_products(self.scores(z, log_p), counts - expected)

    def theta_scores(self, z: Floats, log_p: Floats, lines: Floats) -> Floats:
        lines = np.pad(lines, ((0, 0), (1, 0)))[:, :, None]
        return lines - (lines * np.exp(log_p)).sum(axis=1, keepdims=True)

    def warm_excess(self, z: Floats, log_p: Floats, lines: Floats) -> Floats:
        return np.zeros_like(z[:, 0])  # as in any exponential family

    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        slope = 1.4 / np.sqrt(self.max_score)
        # Averaging over theta fills the outer categories, so given theta they are rarer.
        category = np.arange(self.max_score + 1)
        mean = (counts + 0.5) @ category / (counts + 0.5).sum(axis=1)
        eta = np.log(counts + 0.5) - (slope * (category - mean[:, None])) ** 2 / 4
        return np.full((len(counts), 1), slope), eta[:, 1:] - eta[:, :1]
