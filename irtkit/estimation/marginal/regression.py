"""Items and a latent regression, estimated together: `fit_mml(regression=)`.

The model is θ = mean + sd × (z'b + e), with a standard normal residual e. The covariates z are
whitened: centred, uncorrelated and of variance 1. `RegressedGrid` profiles the effects b out of the
likelihood, so the usual optimizers apply, and start from the fit without covariates. The result is
put in the form that `latent_regression` gives for fixed items, but with standard errors that allow
for the items having been estimated.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.maximise import Numerics
from irtkit.estimation.marginal.optimization.orientation import orient
from irtkit.estimation.marginal.refitting import maximise
from irtkit.estimation.marginal.result import package
from irtkit.estimation.marginal.row_scores import marginal_row_scores
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.standard_errors import MarginalErrors
from irtkit.fits.design_based import RowScores
from irtkit.fits.forms import Covariance
from irtkit.fits.pattern_fit import withheld_pattern_fit
from irtkit.fits.record import FitRecord
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.quadrature.regressed_grid import RegressedGrid
from irtkit.regression.design import Design
from irtkit.regression.few_clusters import (
    Corrections,
    cautions_on_few_clusters,
    corrections_for_few_clusters,
)
from irtkit.regression.latent_regression import refuse_infinite_effects
from irtkit.regression.likelihood import Likelihood, ResponsesWithItems
from irtkit.regression.maximise import Maximum
from irtkit.regression.result import RegressionRecord, regression_result
from irtkit.responses.keywords import Keywords, MissingCodes
from irtkit.responses.names import Names
from irtkit.responses.rows import row_numbers
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Covariates:
    """The user's `regression`: its formula and its design matrix."""

    formula: str
    design: Design

    @classmethod
    def read(cls, formula: str, frame: pd.DataFrame, missing: MissingCodes) -> "Covariates":
        """Build the design matrix, which warns of rows that lack a covariate."""
        design = Design.of(formula, frame, missing)
        if design.names[0] != "Intercept" or len(design.names) == 1:
            raise InputError(
                "regression= needs a formula with an intercept and at least one covariate, not "
                f"{formula!r}."
            )
        return cls(formula, design)

    def item_data(
        self, frame: pd.DataFrame, keywords: Keywords, split_columns: list[object]
    ) -> tuple[pd.DataFrame, Keywords]:
        """Return the data and the keywords from which to read the responses.

        The covariates' columns are dropped so that they are not taken for items, unless another
        argument names them. A row that lacks a covariate gets a frequency of 0.
        """
        if keywords.items is None:
            arguments = (
                *split_columns,
                keywords.freq,
                keywords.weights,
                keywords.cluster,
                keywords.strata,
            )
            needed = {column for column in arguments if isinstance(column, str)}
            kept = frame.drop(columns=list(self.design.variables - needed))
            # `missing` may name the columns that are dropped, so it is first resolved among all.
            if isinstance(keywords.missing, Mapping):
                names = list(frame.columns)
                by_column = Names(names, "missing", "columns").per_item(keywords.missing)
                missing = {names[k]: codes for k, codes in by_column.items() if names[k] in kept}
                keywords = replace(keywords, missing=missing)
            frame = kept
        if len(self.design.rows) == len(frame):
            return frame, keywords
        freq, freq_column = row_numbers("freq", keywords.freq, frame)
        complete = np.isin(np.arange(len(frame)), self.design.rows)
        if freq_column is not None:
            frame = frame.drop(columns=frame.columns[freq_column])
        return frame, replace(keywords, freq=complete * (1.0 if freq is None else freq))


def with_regression(plain: FitRecord, covariates: Covariates, numerics: Numerics) -> FitRecord:
    """Refit `plain` with the regression. The result keeps `plain`, for the tests of fit to use."""
    estimator = plain.estimator
    assert isinstance(estimator, MarginalEstimator)
    responses, design = plain.responses, covariates.design

    # Each row that counts is a pattern of its own. The design's other rows get a weight of 0.
    [sample] = Sample.for_each_group(responses, merge=False)
    row_of_pattern = np.searchsorted(design.rows, sample.patterns.example)
    weight = np.zeros(len(design.rows))
    weight[row_of_pattern] = sample.patterns.weight
    whitener = design.whitener(weight)
    whitened = design.x @ whitener  # [row, coefficient]; the intercept's column is 1 or -1
    all_rows = np.arange(len(weight))
    categories = np.ascontiguousarray(responses.categories[:, design.rows].T)
    answers = ResponsesWithItems([plain.model.bank], np.zeros_like(all_rows), categories)
    refuse_infinite_effects(answers, design, whitener, weight, plain.population)

    specification = replace(estimator.specification, samples=[sample], x=estimator.estimates)
    maximisation = maximise(specification, numerics, whitened[row_of_pattern, 1:])
    orientation_notes = orient(maximisation.iteration, sample.counts)
    fit = package(maximisation.with_notes(*orientation_notes, *design.notes))
    errors = fit.uncertainty
    assert isinstance(errors, MarginalErrors)

    parameters, covariance, influence = _regression_parameters(
        maximisation.iteration, errors, whitened[0, 0]
    )
    corrections = Corrections.none(len(design.names))
    if influence is not None:
        sampling = responses.sampling_units
        corrections = corrections_for_few_clusters(
            sampling.unit_totals(influence[:, :-1]),
            whitened,
            weight,
            whitener,
            sampling.rows(design.rows),
        )
    answers = replace(answers, banks=[fit.model.bank])
    likelihood = Likelihood.with_grids_for(answers, whitened, all_rows, weight, parameters)
    evaluation = replace(likelihood.at(parameters), loglik=fit.loglik)
    maximum = Maximum(likelihood, parameters, evaluation, fit.converged, False)
    facts = {"People": f"{fit.n:,}", "Log-likelihood": f"{fit.loglik:.3f}"}
    cautions = cautions_on_few_clusters(design.names, corrections)
    notes = [
        *design.notes,
        *cautions,
        "The regression was estimated together with the item parameters, so its standard errors "
        "allow for the uncertainty in those parameters.",
    ]
    record = RegressionRecord(
        covariates.formula,
        maximum,
        covariance,
        responses.index,
        design.rows,
        errors.sandwich,
        facts,
        notes,
    )
    regression = regression_result(record, design, whitener, weight, corrections, fit.n)

    # Whitened covariates explain a variance equal to the sum of their squared coefficients.
    explained_variance = parameters[1:-1] @ parameters[1:-1]
    population = Population.of(fit.population.mean, regression.sd**2 + explained_variance)
    note = (
        "With a regression, mean= sets the mean of theta over all the people, and sd= sets the "
        "residual SD. Scores use the model's population, which is one normal distribution for all "
        "the people, whatever their covariates."
    )
    return replace(
        fit,
        model=ModelRecord.single(fit.model.bank, population, fit.model.estimator),
        n_parameters=fit.n_parameters + len(design.names) - 1,
        pattern_fit=withheld_pattern_fit("not with a regression"),
        uncertainty=_ErrorsWithoutVariance(errors),
        estimator=estimator,
        population_check=None,
        item_notes=plain.item_notes,
        facts={**fit.facts, "Regression": covariates.formula},
        notes=(*fit.notes, note),
        regression=regression,
        without_regression=plain,
    )


def _regression_parameters(
    iteration: Iteration, errors: MarginalErrors, intercept_sign: float
) -> tuple[Floats, Floats, Floats | None]:
    """Return the whitened coefficients followed by the log residual SD, and their covariance.

    With clusters or strata, each row's influence on them comes third.

    They are (intercept_sign × mean, sd × b, log sd), where `intercept_sign` is the value in the
    whitened design's first column. The error of the effects b has two parts: (db/dx) times the
    error of the free parameters x, and the error u that b would have if x were known. The delta
    method is applied to the covariance of (x, u), which are uncorrelated except in a sandwich.
    """
    grid, point = iteration.objective.quadrature, iteration.point
    assert isinstance(grid, RegressedGrid)
    mapping = errors.objective.free.mapping
    effects = grid.profile(point.phi).effects
    terms = grid.effect_terms(point.phi)
    mean, sd = mapping.natural(point.x)[mapping.populations[0]]
    phi_by_x = mapping.jacobian(point.x)

    x_covariance, _ = errors.covariance_of_x()
    u_covariance = terms.inverse_information
    u_x_covariance = np.zeros((len(effects), len(point.x)))
    sampling = errors.responses.sampling
    if errors.sandwich:
        x_bread, _ = replace(errors, sandwich=False).covariance_of_x()
        u_bread = terms.inverse_information
        cross_meat = terms.mixed_meat + terms.meat @ terms.effect_jacobian
        u_x_covariance = u_bread @ cross_meat @ phi_by_x @ x_bread
        u_covariance = u_bread @ terms.meat @ u_bread
    joint = np.block([[x_covariance, u_x_covariance.T], [u_x_covariance, u_covariance]])

    # Derivatives, with a row for the intercept, for each effect, and for the log SD.
    mean_by_x, sd_by_x = mapping.natural_jacobian(point.x).toarray()[mapping.populations[0]]
    coefficients_by_x = sd * terms.effect_jacobian @ phi_by_x + np.outer(effects, sd_by_x)
    by_x = np.vstack([mean_by_x * intercept_sign, coefficients_by_x, sd_by_x / sd])
    by_u = np.pad(sd * np.eye(len(effects)), [(1, 1), (0, 0)])
    jacobian = np.hstack([by_x, by_u])

    parameters = np.r_[mean * intercept_sign, sd * effects, math.log(abs(sd))]
    if sampling is None:
        return parameters, jacobian @ joint @ jacobian.T, None
    of_effects = _gradients_of_effects(errors) @ u_bread
    influence = np.hstack([errors.gradients @ x_bread, of_effects]) @ jacobian.T
    return parameters, sampling.variance_of_total(influence), influence


def _gradients_of_effects(errors: MarginalErrors) -> Floats:
    """Return each row's weighted gradient by the effects b, as [row, effect]."""
    grid = errors.objective.quadrature
    assert isinstance(grid, RegressedGrid)
    profile = grid.profile(errors.objective.free.mapping.standard(errors.x))
    residuals = profile.posterior @ grid.nodes - grid.x @ profile.effects
    gradients = np.zeros((len(errors.responses.freq), len(profile.effects)))
    gradients[grid.patterns.example] = grid.x * (grid.patterns.weight * residuals)[:, None]
    return gradients


def row_scores_with_regression(fit: FitRecord) -> RowScores:
    """Return the scores of the profile likelihood, and then those of the effects.

    The two sets have no information in common.
    """
    from scipy.linalg import block_diag

    assert isinstance(fit.uncertainty, _ErrorsWithoutVariance)
    errors = fit.uncertainty.errors
    objective, grid = errors.objective, errors.objective.quadrature
    assert isinstance(grid, RegressedGrid)
    profiled = marginal_row_scores(objective, errors.x, fit.responses)
    terms = grid.effect_terms(objective.free.mapping.standard(errors.x))
    return RowScores(
        np.hstack([profiled.scores, _gradients_of_effects(errors)]),
        block_diag(profiled.information, np.linalg.inv(terms.inverse_information)),
    )


@dataclass(frozen=True, eq=False)
class _ErrorsWithoutVariance:
    """A fit's errors, with none for the population's variance.

    The variance that was estimated is the residual one, but the model's population has the total.
    """

    errors: MarginalErrors

    def covariance(self) -> Covariance:
        covariance = self.errors.covariance()
        mean_was_estimated = covariance.estimated_moments[0]
        return replace(covariance, estimated_moments=(mean_was_estimated, False))
