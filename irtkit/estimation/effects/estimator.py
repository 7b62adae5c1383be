"""Maximising the likelihood of a `LinearModel`, packaging it as a fit, and refitting it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from irtkit.estimation.effects.likelihood import EffectsLikelihood
from irtkit.estimation.effects.linear_model import LinearModel
from irtkit.estimation.rasch.population import rasch_population
from irtkit.estimation.shared.newton import Maximum, NoMaximum, Terms, history_table, maximise
from irtkit.fits.forms import Covariance
from irtkit.fits.record import FitRecord
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats
from irtkit.support.errors import ConvergenceWarning, EstimationError, warn

ESTIMATORS = {"cml": "conditional ML", "mml": "marginal ML"}
# A penalty of this × x² / 2 leaves a determined estimate as it is, and keeps any other finite.
RIDGE = 1e-3
_MIN_SD = 1e-3
_SD_TO_RESTART = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """A maximum of the log-likelihood less Σ penalty × x² / 2. x ends in `sd` after marginal ML."""

    likelihood: EffectsLikelihood
    maximum: Maximum
    penalty: Floats

    @classmethod
    def find(
        cls, likelihood: EffectsLikelihood, start: Floats | None = None, penalty: Floats | float = 0
    ) -> "Solution":
        """Raises `NoMaximum`. `penalty` is by free parameter, and does not apply to `sd`."""
        n_free, is_marginal = likelihood.model.n_free, likelihood.is_marginal
        weights = np.append(np.broadcast_to(penalty, n_free), [0.0] * is_marginal)

        def evaluate(x: Floats) -> Terms:
            terms = likelihood.terms(x)
            information = terms.information + np.diag(weights)
            if is_marginal:
                information = _positive_definite(information)
            return Terms(
                terms.loglik - weights @ x**2 / 2, terms.gradient - weights * x, information
            )

        if start is None:
            start = np.append(np.zeros(n_free), [1.0] * is_marginal)
        maximum = maximise(evaluate, start)
        # The likelihood is the same at sd and −sd, so it is level at 0 even if that is a minimum.
        is_at_zero = is_marginal and abs(maximum.x[-1]) < _MIN_SD
        if is_at_zero and likelihood.terms(maximum.x).information[-1, -1] < 0:
            maximum = maximise(evaluate, np.append(maximum.x[:-1], _SD_TO_RESTART))
        return cls(likelihood, maximum, weights)

    @property
    def model(self) -> LinearModel:
        return self.likelihood.model

    @property
    def free(self) -> Floats:
        return self.maximum.x[: self.model.n_free]

    @property
    def loglik(self) -> float:
        """The log-likelihood, without the penalty."""
        return float(self.maximum.terms.loglik + self.penalty @ self.maximum.x**2 / 2)

    @cached_property
    def covariance_of_x(self) -> Floats:
        return np.linalg.inv(self.maximum.terms.information)

    @property
    def effects(self) -> Floats:
        return self.model.contrasts @ self.free

    @cached_property
    def covariance_of_effects(self) -> Floats:
        contrasts, n_free = self.model.contrasts, self.model.n_free
        return contrasts @ self.covariance_of_x[:n_free, :n_free] @ contrasts.T

    def covariance(self) -> Covariance:
        """Return the covariance of the items' intercepts, and of any variance of theta."""
        n_free, max_scores = self.model.n_free, self.model.layout.max_score.tolist()
        jacobian = self.model.intercepts(np.eye(n_free))
        by_x = jacobian @ self.covariance_of_x[:n_free]
        covariance = Covariance.of_intercepts(by_x[:, :n_free] @ jacobian.T, max_scores)
        if not self.likelihood.is_marginal:
            return covariance
        # The variance is sd², whose derivative is 2 sd. Each item's slope precedes its intercepts.
        derivative, matrix = 2 * self.maximum.x[-1], covariance.matrix
        rows = np.arange(len(jacobian)) + self.model.layout.item + 1
        matrix[rows, -1] = matrix[-1, rows] = derivative * by_x[:, -1]
        matrix[-1, -1] = derivative**2 * self.covariance_of_x[-1, -1]
        return replace(covariance, estimated_moments=(False, True))


def _positive_definite(information: Floats) -> Floats:
    """Turn negative curvature positive, which a marginal likelihood has far from its maximum."""
    try:
        np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        return np.asarray((eigenvectors * np.abs(eigenvalues)) @ eigenvectors.T)
    return information


def estimate(model: LinearModel, responses: Responses, estimator: str) -> Solution:
    """Return the maximum, or raise an error that names the effects with no finite estimate."""
    likelihood = EffectsLikelihood.of(model, responses, estimator == "mml")
    try:
        solution = Solution.find(likelihood)
    except NoMaximum as divergence:
        direction = divergence.direction
        if np.abs(direction).argmax() == model.n_free:
            raise EstimationError(
                "There is no finite estimate of the SD of theta, since the responses order the "
                "people almost perfectly, as in a Guttman scale. Add people or items."
            ) from None
        ignored = "" if estimator == "mml" else ", leaving aside people with an extreme total"
        raise EstimationError(
            f"There is no finite estimate for "
            f"{model.describe(model.contrasts @ direction[: model.n_free])}. That happens if the "
            f"responses there are all lowest or all highest, or never use a category{ignored}. "
            "Drop those responses, merge rare categories, or add people."
        ) from None
    if not solution.maximum.converged:
        warn("The estimates did not converge and should not be used.", ConvergenceWarning)
    return solution


@dataclass(frozen=True, eq=False)
class EffectsEstimator:
    """The `Estimator` that a bootstrap repeats."""

    solution: Solution
    responses: Responses

    @property
    def estimates(self) -> Floats:
        return self.solution.maximum.x

    def warm_start(self, template: Responses) -> Callable[[Responses], Floats | None]:
        return partial(_refit, self.solution)

    def warm_start_for_stacks(self, template: Responses) -> None:
        return None

    def model(self, x: Floats) -> ModelRecord:
        linear = self.solution.model
        bank = linear.layout.bank(self.responses, linear.intercepts(x[: linear.n_free]))
        if self.solution.likelihood.is_marginal:
            return ModelRecord.single(bank, Population.of(0, max(abs(x[-1]), _MIN_SD) ** 2), "mml")
        return ModelRecord.single(bank, None, "cml")

    def to_draw_from(self, fitted: ModelRecord, responses: Responses) -> ModelRecord:
        return fitted


def _refit(solution: Solution, responses: Responses) -> Floats | None:
    model = solution.model
    likelihood = EffectsLikelihood.of(model, responses, solution.likelihood.is_marginal)
    try:
        new = Solution.find(likelihood, solution.maximum.x, solution.penalty[: model.n_free])
    except NoMaximum:
        return None
    return new.maximum.x if new.maximum.converged else None


def as_fit(solution: Solution, responses: Responses, title: str) -> FitRecord:
    """Package a solution. The caller adds the effects, to the fit and to its model."""
    estimator = EffectsEstimator(solution, responses)
    model = estimator.model(estimator.estimates)
    notes = []
    if model.population and model.population.sd <= _MIN_SD:
        notes.append("The SD of theta is 0: the people differ no more than by chance.")
        warn(notes[0])
    return FitRecord(
        model=model,
        loglik=solution.loglik,
        n=responses.n,
        n_parameters=len(estimator.estimates),
        converged=solution.maximum.converged,
        history=history_table(solution.maximum.steps),
        responses=responses,
        estimator=estimator,
        uncertainty=solution,
        fit_population=rasch_population,
        n_unshared_parameters=dict.fromkeys(responses.names, 0),
        title=f"{title} by {ESTIMATORS[model.estimator]}",
        facts={},
        notes=notes,
        item_notes=dict.fromkeys(responses.names, ""),
    )


def effects_table(
    index: pd.Index, estimates: Floats, se: Floats, df: Floats | float = np.inf
) -> pd.DataFrame:
    """Return `Fit.effects`, with 95% limits and p-values by t on `df` degrees of freedom."""
    from scipy import stats

    margin = stats.t.isf(0.025, df) * se
    p = 2 * stats.t.sf(np.abs(estimates) / np.where(se > 0, se, np.nan), df)
    columns = {"estimate": estimates, "se": se, "lower": estimates - margin}
    return pd.DataFrame(columns | {"upper": estimates + margin, "p_value": p}, index)
