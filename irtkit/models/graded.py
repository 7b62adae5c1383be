"""The graded response model (Samejima 1969).

    P(X ≥ k) = F(z_k),    z_k = a θ + d_k,    k = 1, ..., max_score

F is the link's distribution function, and f its density. The intercepts d_k must decrease. A
category's probability is P_k = F(z_k) − F(z_k+1), where F(z_0) is 1 and the last F(z_k+1) is 0.
`family` describes the methods and their arrays.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.family import Family
from irtkit.models.links import LOGITS_PER_UNIT, log_cdf, log_pdf, log_pdf_derivative, logit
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
        """Return log P as [item, category, point]; NaN between intercepts that do not decrease."""
        if self.link == "logit":
            return _logistic_log_probabilities(z)
        # F(high) − F(low) = F(−low) − F(−high); the form in the lower tail loses no digits.
        flip = z[:, :-1] + z[:, 1:] > 0
        log_high = log_cdf(np.where(flip, -z[:, 1:], z[:, :-1]), self.link)
        log_low = log_cdf(np.where(flip, -z[:, :-1], z[:, 1:]), self.link)
        log_ratio = np.where(log_low < log_high, log_low - log_high, np.nan)
        middle_categories = log_high + np.log(-np.expm1(log_ratio))
        lowest_category = log_cdf(-z[:, :1], self.link)
        highest_category = log_cdf(z[:, -1:], self.link)
        return np.concatenate([lowest_category, middle_categories, highest_category], axis=1)

    def scores(self, z: Floats, log_p: Floats) -> Floats:
        """Return d log P / dz, from dP_k / dz_k = f(z_k) and dP_k−1 / dz_k = −f(z_k)."""
        log_density = log_pdf(z, self.link)
        # Counting from 0, predictor m is the boundary between the categories m and m + 1.
        m = np.arange(self.max_score)
        scores = np.zeros((len(z), self.max_score + 1, *z.shape[1:]))
        scores[:, m + 1, m] = np.exp(log_density - log_p[:, 1:])
        scores[:, m, m] = -np.exp(log_density - log_p[:, :-1])
        return scores

    def gradient(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        """Return f(z_k) (counts_k / P_k − counts_k−1 / P_k−1) for each predictor z_k."""
        if self.link == "logit":
            return _logistic_gradient(z, counts)
        log_density = log_pdf(z, self.link)
        above = np.exp(log_density - log_p[:, 1:])
        below = np.exp(log_density - log_p[:, :-1])
        return counts[:, 1:] * above - counts[:, :-1] * below

    def curvature(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        """Return `Family.curvature`, which here is diagonal: the gradient times f'(z) / f(z)."""
        diagonal = self.gradient(z, log_p, counts) * log_pdf_derivative(z, self.link)
        return diagonal[:, None] * np.eye(self.max_score)[:, :, None]

    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return a typical slope, and intercepts from the observed cumulative logits."""
        at_least = (counts + 0.5)[:, ::-1].cumsum(axis=1)[:, ::-1]
        slope = 1.4
        # Averaging over theta flattens the curve by about this factor.
        flattening = np.hypot(1, slope / 1.7)
        intercepts = logit(at_least[:, 1:] / at_least[:, :1]) * flattening
        unit = LOGITS_PER_UNIT[self.link]
        return np.full((len(counts), 1), slope / unit), intercepts / unit


def _logistic_log_probabilities(z: Floats) -> Floats:
    """Return log P under the logit link, where the difference of two curves is a product.

        P_k = F(z_k) F(−z_k+1) (1 − exp(z_k+1 − z_k))

    The last factor does not depend on θ, so it is computed at a single point.
    """
    log_below = np.minimum(z, 0) - np.log(1 + np.exp(-np.abs(z)))  # log F(z_k)
    log_p = np.empty((len(z), z.shape[1] + 1, z.shape[2]))
    np.subtract(log_below, z, out=log_p[:, :-1])  # log F(−z_k+1)
    log_p[:, -1] = 0
    log_p[:, 1:] += log_below
    if z.shape[1] > 1 and z.shape[2]:
        log_p[:, 1:-1] += np.log(-np.expm1(_gaps(z)))
    return log_p


def _gaps(z: Floats) -> Floats:
    """Return z_k+1 − z_k as [item, gap, 1], or NaN where the intercepts do not decrease."""
    point = np.abs(z[0, 0]).argmin()  # Rounding is least at the point where z is smallest.
    gaps = np.diff(z[:, :, point, None], axis=1)
    return np.where(gaps < 0, gaps, np.nan)


def _logistic_gradient(z: Floats, counts: Floats) -> Floats:
    """Return `Graded.gradient` under the logit link, from the product above.

    The factors F(z_k) and F(−z_k) give counts_k − (counts_k + counts_k−1) F(z_k). A middle category
    also pushes its two boundaries apart, by its count over exp(z_k − z_k+1) − 1.
    """
    with np.errstate(over="ignore"):
        gradient = counts[:, 1:] - (counts[:, 1:] + counts[:, :-1]) / (1 + np.exp(-z))
        if z.shape[1] > 1 and z.shape[2]:
            apart = counts[:, 1:-1] / np.expm1(-_gaps(z))
            gradient[:, :-1] += apart
            gradient[:, 1:] -= apart
    return gradient
