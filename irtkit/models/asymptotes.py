"""Binary items with guessing and a ceiling: P = g + (u − g) F(a θ + d)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.family import Family
from irtkit.models.graded import Graded
from irtkit.models.links import expit, log_cdf, log_pdf, log_pdf_slope, logit
from irtkit.support.arrays import Floats

_START = {"guessing": 0.17, "ceiling": 0.94}


@dataclass(frozen=True)
class Asymptotes(Family):
    """The 3PL, and with `has_ceiling` the 4PL. The predictors are a θ + d, logit g and logit u."""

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
        # P = g F(−z) + u F(z) and 1 − P = (1 − g) F(−z) + (1 − u) F(z).
        below, above = log_cdf(-z[:, :1], self.link), log_cdf(z[:, :1], self.link)
        sign = np.array([-1.0, 1.0])[:, None]
        guessing = log_cdf(sign * z[:, 1:2], "logit")
        ceiling = log_cdf(sign * (z[:, 2:] if self.has_ceiling else np.inf), "logit")
        return np.logaddexp(guessing + below, ceiling + above)

    def scores(self, z: Floats, log_p: Floats) -> Floats:
        return self._over_p(log_p, self._log_first(z)) * self._multiples(z)[:, None]

    def curvature(self, z: Floats, log_p: Floats, counts: Floats) -> Floats:
        gradient = np.einsum("ikmq,ikq->imq", self.scores(z, log_p), counts)
        bend = np.concatenate([log_pdf_slope(z[:, :1], self.link), -np.tanh(z[:, 1:] / 2)], axis=1)
        curvature = (gradient * bend)[:, None] * np.eye(z.shape[1])[:, :, None]
        # d²P / dz dg = −f(z) and d²P / dz du = f(z).
        density = log_pdf(z[:, :1], self.link) + log_pdf(z[:, 1:], "logit")
        mixed = np.einsum("ikmq,ikq->imq", self._over_p(log_p, density), counts)
        mixed[:, 0] *= -1
        curvature[:, 0, 1:] = curvature[:, 1:, 0] = mixed
        return curvature

    def start(self, counts: Floats) -> tuple[Floats, Floats]:
        guessing, ceiling = _START["guessing"], _START["ceiling"] if self.has_ceiling else 1
        share = (counts[:, 1] + 0.5) / (counts.sum(axis=1) + 1)
        knowing = np.clip((share - guessing) / (ceiling - guessing), 0.05, 0.95)
        slopes, intercepts = Graded(1, self.link).start(1e3 * np.stack([1 - knowing, knowing], 1))
        limits = logit(np.array([[_START[name] for name in self.asymptotes]] * len(counts)))
        return slopes, np.hstack([intercepts, limits])

    def _log_first(self, z: Floats) -> Floats:
        """log dP/dz, leaving out the factor u − g of the first."""
        sides = log_cdf(np.array([-1.0, 1.0])[: z.shape[1] - 1, None] * z[:, :1], self.link)
        return np.concatenate([log_pdf(z[:, :1], self.link), log_pdf(z[:, 1:], "logit") + sides], 1)

    def _multiples(self, z: Floats) -> Floats:
        multiples = np.ones_like(z)
        multiples[:, 0] = (expit(z[:, 2]) if self.has_ceiling else 1) - expit(z[:, 1])
        return multiples

    @staticmethod
    def _over_p(log_p: Floats, log_derivative: Floats) -> Floats:
        """A derivative of P(1), as that of each category over its probability."""
        sign = np.array([-1.0, 1.0])[:, None, None]
        return sign * np.exp(log_derivative[:, None] - log_p[:, :, None])
