"""The conditional likelihood at its supremum, for tests that compare parts of a sample.

A part may leave some thresholds infinite. The likelihood still has a supremum, and they still
count as parameters, like a cell that happens to be empty. Those that the part could not have
determined, such as an item's that it never saw, do not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.rasch.estimator import max_loglik, warm_covariance
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats
from irtkit.support.errors import EstimationError

# In people: a direction with less information than this is not determined.
_LEAST_INFORMATION = 1e-6
_RIDGE, _LARGEST_VARIANCE = 1e-8, 1e3


@dataclass(frozen=True, eq=False)
class ConditionalMaximum:
    """The intercepts, which lie in the span of `basis`, and the log-likelihood there."""

    likelihood: ConditionalLikelihood
    basis: Floats
    intercepts: Floats
    loglik: float
    n_parameters: int
    start_covariance: Floats

    @classmethod
    def of(cls, responses: Responses, design: RaschDesign, start: Floats) -> "ConditionalMaximum":
        """From intercepts that the design allows."""
        likelihood = ConditionalLikelihood.of(responses, design)
        basis = design.centred_basis(np.ones(len(start)))
        terms = likelihood.terms(start)
        found = max_loglik(
            likelihood, start, covariance := warm_covariance(basis, terms.information)
        )
        if found is None:
            raise EstimationError(
                "The conditional likelihood of a group did not converge. Merge small groups, or "
                "rare categories with their neighbours."
            )
        determined = np.linalg.eigvalsh(terms.along(basis).information) > _LEAST_INFORMATION
        return cls(likelihood, basis, *found, int(determined.sum()), covariance)

    @classmethod
    def from_margins(cls, responses: Responses, design: RaschDesign) -> "ConditionalMaximum":
        """Where no estimates are at hand to start from."""
        counts = responses.category_counts(responses.freq)
        start = design.centred_basis(np.ones(design.max_score.sum())) @ design.start(counts)
        return cls.of(responses, design, start)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(
            self.likelihood.terms(self.intercepts).along(self.basis).information
        )
        return np.maximum(values, 0), self.basis @ vectors

    @property
    def thresholds(self) -> Floats:
        return self._to_thresholds @ self.intercepts

    def contrasts(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's weighted sum of the thresholds and its error; NaN if it is undetermined."""
        values, vectors = self._spectrum
        variance = (weights @ self._to_thresholds @ vectors) ** 2 @ (1 / (values + _RIDGE))
        known = np.where(variance < _LARGEST_VARIANCE, 1.0, np.nan)
        return weights @ self.thresholds * known, np.sqrt(variance) * known

    @cached_property
    def _to_thresholds(self) -> Floats:
        later = self.likelihood.design.category > 1
        return np.eye(len(later), k=-1) * later[:, None] - np.eye(len(later))
