"""The conditional likelihood at its supremum, for tests that compare parts of a sample.

A part of the sample may leave some thresholds infinite, for example by an empty category. The
likelihood still has a supremum, and those thresholds still count as parameters, as an empty cell
of a table does. A threshold that the part could not have determined, such as one of an item that
it never saw, does not count.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.conditional.row_scores import conditional_row_scores
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.rasch.estimator import max_loglik, warm_covariance
from irtkit.fits.design_based import RowScores
from irtkit.responses.encoded import Responses
from irtkit.responses.sampling import Sampling
from irtkit.support.arrays import Floats
from irtkit.support.errors import EstimationError

# A direction with less information than this, in people, does not count as a parameter.
_MIN_INFORMATION = 1e-6
# The ridge keeps the variance of an undetermined contrast finite, and the bound recognises it.
_RIDGE = 1e-8
_MAX_VARIANCE = 1e3


@dataclass(frozen=True, eq=False)
class ConditionalMaximum:
    """The estimated intercepts, which lie in the span of `basis`, and the log-likelihood there.

    `n_parameters` is the rank of the information at the start values. `start_covariance` is the
    matrix that BFGS began with, which also suits replicates of these data.
    """

    likelihood: ConditionalLikelihood
    basis: Floats
    intercepts: Floats
    loglik: float
    n_parameters: int
    start_covariance: Floats
    responses: Responses

    @classmethod
    def of(cls, responses: Responses, design: RaschDesign, start: Floats) -> "ConditionalMaximum":
        """Maximise the likelihood from the intercepts `start`, which must obey the design."""
        likelihood = ConditionalLikelihood.of(responses, design)
        basis = design.centred_basis(np.ones(len(start)))
        terms = likelihood.terms(start)
        covariance = warm_covariance(basis, terms.information)
        maximum = max_loglik(likelihood, start, covariance)
        if maximum is None:
            raise EstimationError(
                "The conditional likelihood of a group did not converge. Merge small groups, or "
                "rare categories with their neighbours."
            )
        intercepts, loglik = maximum
        rank = _rank(terms.along(basis).information)
        return cls(likelihood, basis, intercepts, loglik, rank, covariance, responses)

    @classmethod
    def from_margins(cls, responses: Responses, design: RaschDesign) -> "ConditionalMaximum":
        """Maximise the likelihood from start values that are based on the category counts."""
        counts = responses.category_counts(responses.freq)
        start = design.centred_basis(np.ones(design.max_score.sum())) @ design.start(counts)
        return cls.of(responses, design, start)

    @cached_property
    def _information(self) -> Floats:
        """The information about the free parameters at the estimates."""
        return self.likelihood.terms(self.intercepts).along(self.basis).information

    @property
    def thresholds(self) -> Floats:
        return self._to_thresholds @ self.intercepts

    @cached_property
    def row_scores(self) -> RowScores:
        return conditional_row_scores(self.responses, self.likelihood, self.basis, self.intercepts)

    def contrasts(self, weights: Floats, sampling: Sampling | None = None) -> tuple[Floats, Floats]:
        """Return weights @ thresholds and its standard errors, for weights[contrast, threshold].

        Both are NaN for a contrast that the data do not determine. With `sampling`, the errors are
        design-based.
        """
        of_x = weights @ self._to_thresholds @ self.basis
        solved = np.linalg.solve(self._information + _RIDGE * np.eye(of_x.shape[1]), of_x.T)
        variance = np.abs((of_x * solved.T).sum(axis=1))
        determined = variance < _MAX_VARIANCE
        if sampling:
            variance = ((of_x @ self.row_scores.covariance(sampling)) * of_x).sum(axis=1).clip(0)
        estimates = np.where(determined, weights @ self.thresholds, np.nan)
        return estimates, np.where(determined, np.sqrt(variance), np.nan)

    @cached_property
    def _to_thresholds(self) -> Floats:
        """The matrix that gives threshold_h = η_(h−1) − η_h from the intercepts, with η_0 = 0."""
        has_previous = self.likelihood.design.category > 1
        n = len(has_previous)
        return np.eye(n, k=-1) * has_previous[:, None] - np.eye(n)


def _rank(information: Floats) -> int:
    """Return the number of directions that count as parameters."""
    try:  # Cholesky's method shows far sooner than the eigenvalues that all of them count.
        np.linalg.cholesky(information - _MIN_INFORMATION * np.eye(len(information)))
    except np.linalg.LinAlgError:
        return int((np.linalg.eigvalsh(information) > _MIN_INFORMATION).sum())
    return len(information)
