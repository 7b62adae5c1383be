"""Reading the first argument of a test that takes either a table of responses or a Fit.

`andersen_lr`, `martin_lof` and `dif` fit their own models to parts of the sample or of the items.
This file gives them the responses of the whole sample, and its conditional ML fit.
"""

from dataclasses import replace

import pandas as pd

from irtkit.estimation.conditional.fit_cml import estimate_cml
from irtkit.estimation.conditional.fit_loglinear import LogLinearEstimator
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.specification.request import ModelSpec
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.estimation.rasch.specification import rasch_model, specify_rasch
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.fits.weights import check_weights
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import Data, Keywords
from irtkit.support.errors import InputError, listing, warn
from irtkit.support.faces import unwrap


def sample_of(data: Data | Fit, test: str) -> Data | FitRecord:
    """Return a table as it is, or a Fit's record after checking its weights for the named test."""
    if not isinstance(data, Fit):
        return data
    fit = unwrap(data)
    fit.model.refuse_effects(test)
    check_weights(test, fit.responses)
    return fit


def conditional_fit_of(data: Data | FitRecord, model: ModelSpec, keywords: Keywords) -> FitRecord:
    """Return the conditional ML fit of the whole sample, whose responses carry any `group=`.

    A table is fitted with `model`, by default the partial credit model. A log-linear fit is kept as
    it is. Any other fit must have Rasch items, and is fitted again by conditional ML.
    """
    if not isinstance(data, FitRecord):
        model_name = rasch_model(model or "pcm")
        columns = read_columns(data, keywords)
        responses, design = specify_rasch(columns, model_name, None, keywords)
        return estimate_cml(responses, design, "newton")
    responses = with_groups(data, keywords, model)
    if isinstance(data.estimator, LogLinearEstimator):
        return replace(data, responses=responses)
    if isinstance(data.estimator, RaschEstimator):
        return estimate_cml(responses, data.estimator.design, "newton")
    return _conditional_refit(data, responses)


def _conditional_refit(marginal: FitRecord, responses: Responses) -> FitRecord:
    """Fit the Rasch items of a marginal ML fit by conditional ML. Warn if constraints are lost."""
    items = marginal.model.groups[0].bank.items
    if all(item.model in UNIT_SLOPE for item in items):
        marginal.model.refuse_several_factors()
    not_rasch = [item.name for item in items if not item.is_rasch]
    if not_rasch:
        raise InputError(
            f"A conditional test is for Rasch items, which rules out {listing(not_rasch)}. Fit "
            "with fit_cml."
        )
    frame, reading_keywords = responses.as_data()
    keywords = Keywords(**reading_keywords)
    model_name = "rsm" if all(item.model == "rsm" for item in items) else "pcm"
    _, design = specify_rasch(read_columns(frame, keywords), model_name, None, keywords)
    conditional = estimate_cml(responses, design, "newton")

    # Without constraints, a marginal fit has one threshold more than the conditional one, and the
    # mean and SD of each group except for one mean. Parameters of a population's shape don't count.
    assert isinstance(marginal.estimator, MarginalEstimator)
    n_free = marginal.estimator.objective.free.n_before_shapes
    n_free_without_constraints = conditional.n_parameters + 2 * len(marginal.model.groups)
    if marginal.has_priors or n_free != n_free_without_constraints:
        warn(
            "The Fit's fixed, equal and free parameters and its priors do not carry over to a "
            "conditional test. To keep equality constraints, pass a Fit from fit_cml with equal=."
        )
    return conditional


def with_groups(fit: FitRecord, keywords: Keywords, model: ModelSpec = None) -> Responses:
    """Return a fit's own responses, grouped by the keyword `group` if that is set.

    A model or any other keyword is refused, since the fit has already read its data.
    """
    passed = list(keywords.given())
    if model is not None:
        passed.insert(0, "model")
    refused = [f"{name}=" for name in passed if name != "group"]
    if refused:
        raise InputError(
            f"A Fit has already settled {listing(refused)}. Leave that out, or pass the data "
            "instead of the Fit."
        )
    group = keywords.group
    if group is None:
        return fit.responses
    if pd.api.types.is_scalar(group):
        raise InputError(
            "A Fit keeps no other columns than the items. Pass each row's group, such as "
            f"data[{group!r}]."
        )
    return fit.responses.grouped_by(group, fit.missing_codes)
