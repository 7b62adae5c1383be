"""Cumulative categories: P(X ≥ k) = F(a θ + d_k) (Samejima 1969)."""

from dataclasses import dataclass

import numpy as np

from irtkit._arrays import Floats
from irtkit.models.family import Family
from irtkit.models.links import LOGITS_PER_UNIT, log_cdf, log_pdf, log_pdf_slope, logit


@dataclass(frozen=True)
class Graded(Family):
    """The graded response model, which with two categories is the 1PL or 2PL."""

    link: str

    @property
    def slope_map(self) -> Floats:
        return np.ones((self.top, 1))

    @property
    def steps(self) -> Floats:
        return np.eye(self.top)

    def log_probabilities(self, z: Floats) -> Floats:
        # F(high) − F(low) = F(−low) − F(−high); the form in the lower tail loses no digits.
        flip = z[:, :-1] + z[:, 1:] > 0
        high = log_cdf(np.where(flip, -z[:, 1:], z[:, :-1]), self.link)
        low = log_cdf(np.where(flip, -z[:, :-1], z[:, 1:]), self.link)
        middle = high + np.log(-np.expm1(np.where(low < high, low - high, np.nan)))
        ends = log_cdf(-z[:, :1], self.link), log_cdf(z[:, -1:], self.link)
        return np.concatenate([ends[0], middle, ends[1]], axis=1)

    def scores(self, z: Floats, log_p: Floats) -> Floats:
        density, m = log_pdf(z, self.link), np.arange(self.top)
        scores = np.zeros((len(z), self.top + 1, *z.shape[1:]))
        scores[:, m + 1, m] = np.exp(density - log_p[:, 1:])
        scores[:, m, m] = -np.exp(density - log_p[:, :-1])
        return scores

    def curvature(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        gradient = np.einsum("ikmq,ikq->imq", self.scores(z, log_p), counts)
        return (gradient * log_pdf_slope(z, self.link))[:, None] * np.eye(self.top)[:, :, None]

    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        at_least = (counts + 0.5)[:, ::-1].cumsum(axis=1)[:, ::-1]
        slope, unit = 1.4, LOGITS_PER_UNIT[self.link]
        # Averaging over theta flattens the curve by about this factor.
        intercepts = logit(at_least[:, 1:] / at_least[:, :1]) * np.hypot(1, slope / 1.7)
        return np.full((len(counts), 1), slope / unit), intercepts / unit
