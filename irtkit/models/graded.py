"""Cumulative categories: P(X ≥ k) = F(a θ + d_k) (Samejima 1969)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.family import Family
from irtkit.models.links import LOGITS_PER_UNIT, log_cdf, log_pdf, log_pdf_slope, logit
from irtkit.support.arrays import Floats


@dataclass(frozen=True)
class Graded(Family):
    """The graded response model, which with two categories is the 1PL or 2PL."""

    link: str

    @cached_property
    def slope_map(self) -> Floats:
        return np.ones((self.max_score, 1))

    @cached_property
    def steps(self) -> Floats:
        return np.eye(self.max_score)

    def log_probabilities(self, z: Floats) -> Floats:
        if self.link == "logit":
            return _logistic_log_probabilities(z)
        # F(high) − F(low) = F(−low) − F(−high); the form in the lower tail loses no digits.
        flip = z[:, :-1] + z[:, 1:] > 0
        high = log_cdf(np.where(flip, -z[:, 1:], z[:, :-1]), self.link)
        low = log_cdf(np.where(flip, -z[:, :-1], z[:, 1:]), self.link)
        middle = high + np.log(-np.expm1(np.where(low < high, low - high, np.nan)))
        ends = log_cdf(-z[:, :1], self.link), log_cdf(z[:, -1:], self.link)
        return np.concatenate([ends[0], middle, ends[1]], axis=1)

    def scores(self, z: Floats, log_p: Floats) -> Floats:
        density, m = log_pdf(z, self.link), np.arange(self.max_score)
        scores = np.zeros((len(z), self.max_score + 1, *z.shape[1:]))
        scores[:, m + 1, m] = np.exp(density - log_p[:, 1:])
        scores[:, m, m] = -np.exp(density - log_p[:, :-1])
        return scores

    def gradient(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        density = log_pdf(z, self.link)
        above, below = np.exp(density - log_p[:, 1:]), np.exp(density - log_p[:, :-1])
        return counts[:, 1:] * above - counts[:, :-1] * below

    def curvature(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        gradient = self.gradient(z, log_p, counts)
        return (gradient * log_pdf_slope(z, self.link))[:, None] * np.eye(self.max_score)[
            :, :, None
        ]

    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        at_least = (counts + 0.5)[:, ::-1].cumsum(axis=1)[:, ::-1]
        slope, unit = 1.4, LOGITS_PER_UNIT[self.link]
        # Averaging over theta flattens the curve by about this factor.
        intercepts = logit(at_least[:, 1:] / at_least[:, :1]) * np.hypot(1, slope / 1.7)
        return np.full((len(counts), 1), slope / unit), intercepts / unit


def _logistic_log_probabilities(z: Floats) -> Floats:
    """F(high) − F(low) = F(high) F(−low) (1 − exp(low − high)), whose last factor has no θ."""
    softened = np.log1p(np.exp(-np.abs(z)))
    log_p = np.zeros((len(z), z.shape[1] + 1, z.shape[2]))
    log_p[:, 1:] = np.minimum(z, 0) - softened
    log_p[:, :-1] -= np.maximum(z, 0) + softened
    if z.shape[1] > 1 and z.shape[2]:
        # Rounding is least at the point where z is smallest.
        gaps = np.diff(z[:, :, np.abs(z[0, 0]).argmin(), None], axis=1)
        log_p[:, 1:-1] += np.log(-np.expm1(np.where(gaps < 0, gaps, np.nan)))
    return log_p
