"""Items and a latent regression, estimated together."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.maximise import Numerics, maximise_likelihood
from irtkit.estimation.marginal.optimization.orientation import orient
from irtkit.estimation.marginal.result import package
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.standard_errors import MarginalErrors
from irtkit.fits.forms import Covariance
from irtkit.fits.pattern_fit import withheld
from irtkit.fits.record import FitRecord
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.quadrature.regressed_grid import RegressedGrid
from irtkit.regression.design import Design
from irtkit.regression.latent_regression import refuse_infinite_effects
from irtkit.regression.likelihood import Answers, Likelihood
from irtkit.regression.maximise import Maximum
from irtkit.regression.result import RegressionRecord, regression_result
from irtkit.responses.keywords import Keywords
from irtkit.responses.rows import row_numbers
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, counted, warn


@dataclass(frozen=True, eq=False)
class Covariates:
    """The user's `regression`."""

    formula: str
    design: Design
    notes: list[str]

    @classmethod
    def read(cls, formula: str, frame: pd.DataFrame) -> "Covariates":
        design = Design.of(formula, frame)
        if design.names[0] != "Intercept" or len(design.names) == 1:
            raise InputError(f"regression= needs its intercept and a covariate, not {formula!r}.")
        left_out = len(frame) - len(design.rows)
        notes = [f"Left out: {counted(left_out, 'row')} with a missing covariate."] * (left_out > 0)
        for note in notes:
            warn(note)
        return cls(formula, design, notes)

    def apart_from(
        self, frame: pd.DataFrame, keywords: Keywords, needed: list[object]
    ) -> tuple[pd.DataFrame, Keywords]:
        """Covariates are no items, and a row that lacks one counts as nobody."""
        named = [own for own in (*needed, keywords.freq, keywords.weights) if isinstance(own, str)]
        if keywords.items is None:
            frame = frame.drop(columns=list(self.design.variables - {*named}), errors="ignore")
        if not self.notes:
            return frame, keywords
        freq, column = row_numbers("freq", keywords.freq, frame)
        complete = np.isin(np.arange(len(frame)), self.design.rows)
        frame = frame if column is None else frame.drop(columns=frame.columns[column])
        return frame, replace(keywords, freq=complete * (1.0 if freq is None else freq))


def with_regression(plain: FitRecord, covariates: Covariates, numerics: Numerics) -> FitRecord:
    """From the fit without covariates, which the tests of fit go on using."""
    before = plain.estimator
    assert isinstance(before, MarginalEstimator)
    responses, design = plain.responses, covariates.design
    [sample] = Sample.each_of(responses, merge=False)
    used, weight = np.searchsorted(design.rows, sample.patterns.example), np.zeros(len(design.rows))
    weight[used] = sample.patterns.weight
    whitener = design.whitener(weight)
    x, everyone = design.x @ whitener, np.arange(len(weight))
    categories = np.ascontiguousarray(responses.categories[:, design.rows].T)
    answers = Answers([plain.model.bank], 0 * everyone, categories)
    refuse_infinite_effects(answers, design, whitener, weight, plain.population)

    free, priors = before.objective.free, before.objective.priors
    iteration = maximise_likelihood([sample], free, before.estimates, priors, numerics, x[used, 1:])
    notes = [*before.specification.notes, *orient(iteration, sample.counts), *covariates.notes]
    fit = package(
        replace(before.specification, samples=[sample], notes=tuple(notes)), iteration, numerics
    )
    errors = fit.uncertainty
    assert isinstance(errors, MarginalErrors)

    parameters, covariance = _regression_parameters(iteration, errors, x[0, 0])
    answers = replace(answers, banks=[fit.model.bank])
    likelihood = Likelihood.suiting(answers, x, everyone, weight, parameters)
    evaluation = replace(likelihood.at(parameters), loglik=fit.loglik)
    maximum = Maximum(likelihood, parameters, evaluation, fit.converged, False)
    facts = {"People": f"{fit.n:,}", "Log-likelihood": f"{fit.loglik:.3f}"}
    notes = [*covariates.notes, "Estimated with the items, whose errors these errors allow for."]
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
    regression = regression_result(record, design, whitener, weight, math.inf, fit.n)
    explained = parameters[1:-1] @ parameters[1:-1]
    population = Population.of(fit.population.mean, regression.sd**2 + explained)
    note = (
        "mean= is that of all the people, and sd= is the residual SD. The model's population, "
        "which scores use, is a normal for all the people, whatever their covariates."
    )
    return replace(
        fit,
        model=ModelRecord.single(fit.model.bank, population, fit.model.estimator),
        n_parameters=fit.n_parameters + len(design.names) - 1,
        pattern_fit=withheld("not with a regression"),
        uncertainty=_WithoutVariance(errors),
        estimator=before,
        population_check=None,
        item_notes=plain.item_notes,
        facts={**fit.facts, "Regression": covariates.formula},
        notes=(*fit.notes, note),
        regression=regression,
        without_regression=plain,
    )


def _regression_parameters(
    iteration: Iteration, errors: MarginalErrors, constant: float
) -> tuple[Floats, Floats]:
    """The whitened coefficients and log SD, with their covariance. `constant` is 1 or -1."""
    grid, mapping, point = (
        iteration.objective.quadrature,
        errors.objective.free.mapping,
        iteration.point,
    )
    assert isinstance(grid, RegressedGrid)
    effects, own = grid.profile(point.phi).effects, grid.effect_terms(point.phi)
    mean, sd = mapping.natural(point.x)[mapping.populations[0]]
    jacobian, inverse = mapping.jacobian(point.x), own.inverse_information
    # The estimates move with x, and with what the effects would do if x were known.
    of_x, across = errors.of_x()[0], np.zeros((len(effects), len(point.x)))
    if errors.sandwich:
        bread = replace(errors, sandwich=False).of_x()[0]
        across = inverse @ (own.mixed_meat + own.meat @ own.rates) @ jacobian @ bread
        inverse = inverse @ own.meat @ inverse
    by_mean, by_sd = mapping.natural_jacobian(point.x).toarray()[mapping.populations[0]]
    by_x = [by_mean * constant, sd * own.rates @ jacobian + np.outer(effects, by_sd), by_sd / sd]
    rates = np.hstack([np.vstack(by_x), np.pad(sd * np.eye(len(effects)), [(1, 1), (0, 0)])])
    covariance = rates @ np.block([[of_x, across.T], [across, inverse]]) @ rates.T
    return np.r_[mean * constant, sd * effects, math.log(abs(sd))], covariance


@dataclass(frozen=True, eq=False)
class _WithoutVariance:
    """The estimated variance is the residual one, which the model's population does not hold."""

    errors: MarginalErrors

    def covariance(self) -> Covariance:
        own = self.errors.covariance()
        return replace(own, estimated_moments=(own.estimated_moments[0], False))
