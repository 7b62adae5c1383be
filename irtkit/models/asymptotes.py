"""Binary items with a lower and an upper asymptote: the 3PL and the 4PL.

    P(X = 1) = g + (u − g) F(a θ + d)

g is the guessing parameter (Birnbaum 1968), and u is the ceiling (Barton and Lord 1981), which is 1
in the 3PL. F is the link's distribution function, and f its density. In the formulas below, η
stands for the first predictor, a θ + d. `family` describes the methods and their arrays.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.family import Family
from irtkit.models.graded import Graded
from irtkit.models.links import expit, log_cdf, log_pdf, log_pdf_derivative, logit
from irtkit.support.arrays import Floats

_START_VALUES = {"guessing": 0.17, "ceiling": 0.94}


@dataclass(frozen=True)
class Asymptotes(Family):
    """The 3PL, and with `has_ceiling` the 4PL. The predictors are η, logit g and logit u."""

    link: str
    has_ceiling: bool

    @property
    def asymptotes(self) -> tuple[str, ...]:
        return ("guessing", "ceiling") if self.has_ceiling else ("guessing",)

    @cached_property
    def slope_map(self) -> Floats:
        return np.eye(1 + len(self.asymptotes), 1)

    @cached_property
    def steps(self) -> Floats:
        return np.eye(1)

    def log_probabilities(self, z: Floats) -> Floats:
        """Return log P from sums of positive terms, which lose no digits.

        P(0) = (1 − g) F(−η) + (1 − u) F(η), and P(1) = g F(−η) + u F(η).
        """
        log_below = log_cdf(-z[:, :1], self.link)
        log_above = log_cdf(z[:, :1], self.link)
        # The sign turns g into 1 − g, and u into 1 − u, for category 0.
        sign = np.array([-1.0, 1.0])[:, None]
        ceiling_logit = z[:, 2:] if self.has_ceiling else np.inf
        log_guessing = log_cdf(sign * z[:, 1:2], "logit")
        log_ceiling = log_cdf(sign * ceiling_logit, "logit")
        return np.logaddexp(log_guessing + log_below, log_ceiling + log_above)

    def scores(self, z: Floats, log_p: Floats) -> Floats:
        unscaled = self._per_category_over_p(log_p, self._log_derivatives(z))
        return unscaled * self._derivative_factors(z)[:, None]

    def curvature(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        """Return Σ_k counts_k (d² P_k / dz dz') / P_k; see `Family.curvature`."""
        # On the diagonal, each second derivative is the first times f'/f at that predictor. For
        # the asymptotes, f is always the logistic density.
        gradient = np.einsum("ikmq,ikq->imq", self.scores(z, log_p), counts)
        second_over_first = np.concatenate(
            [log_pdf_derivative(z[:, :1], self.link), -np.tanh(z[:, 1:] / 2)], axis=1
        )
        curvature = (gradient * second_over_first)[:, None] * np.eye(z.shape[1])[:, :, None]
        # Off it, d²P / dη dg = −f(η) and d²P / dη du = f(η), each times the derivative of the
        # asymptote by its logit. d²P / dg du is zero.
        log_mixed = log_pdf(z[:, :1], self.link) + log_pdf(z[:, 1:], "logit")
        mixed = np.einsum("ikmq,ikq->imq", self._per_category_over_p(log_p, log_mixed), counts)
        mixed[:, 0] *= -1
        curvature[:, 0, 1:] = curvature[:, 1:, 0] = mixed
        return curvature

    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return fixed asymptotes, with the 2PL's start for the proportion corrected for them."""
        guessing = _START_VALUES["guessing"]
        ceiling = _START_VALUES["ceiling"] if self.has_ceiling else 1
        p_correct = (counts[:, 1] + 0.5) / (counts.sum(axis=1) + 1)
        p_knows = np.clip((p_correct - guessing) / (ceiling - guessing), 0.05, 0.95)
        corrected_counts = 1e3 * np.stack([1 - p_knows, p_knows], 1)
        slopes, intercepts = Graded(1, self.link).start(corrected_counts)
        asymptotes = [_START_VALUES[name] for name in self.asymptotes]
        asymptote_logits = logit(np.array([asymptotes] * len(counts)))
        return slopes, np.hstack([intercepts, asymptote_logits])

    def _log_derivatives(self, z: Floats) -> Floats:
        """Return log dP(1)/dz as [item, predictor, point], without the factor u − g of the first.

        The derivatives are (u − g) f(η) by η, g (1 − g) F(−η) by logit g, and u (1 − u) F(η) by
        logit u. The factor is left out because it may be negative, and so have no logarithm.
        """
        signs = np.array([-1.0, 1.0])[: z.shape[1] - 1, None]
        by_eta = log_pdf(z[:, :1], self.link)
        by_asymptotes = log_pdf(z[:, 1:], "logit") + log_cdf(signs * z[:, :1], self.link)
        return np.concatenate([by_eta, by_asymptotes], 1)

    def _derivative_factors(self, z: Floats) -> Floats:
        """Return what `_log_derivatives` leaves out: u − g for the first predictor, else 1."""
        ceiling = expit(z[:, 2]) if self.has_ceiling else 1
        factors = np.ones_like(z)
        factors[:, 0] = ceiling - expit(z[:, 1])
        return factors

    @staticmethod
    def _per_category_over_p(log_p: Floats, log_derivative: Floats) -> Floats:
        """Return dP_k / P_k as [item, category, predictor, point], from the log of dP(1).

        The derivative of P(0) is minus that of P(1).
        """
        sign = np.array([-1.0, 1.0])[:, None, None]
        return sign * np.exp(log_derivative[:, None] - log_p[:, :, None])
