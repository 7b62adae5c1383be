"""The whole sample behind a test that takes either a table or a Fit."""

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
    """Return the first argument of the named test: a table as it is, or a Fit's record."""
    if not isinstance(data, Fit):
        return data
    check_weights(test, unwrap(data).responses)
    return unwrap(data)


def conditional_fit_of(data: Data | FitRecord, model: ModelSpec, keywords: Keywords) -> FitRecord:
    """The conditional fit, from a table or from a Rasch fit, with any groups."""
    if not isinstance(data, FitRecord):
        kind = rasch_model(model or "pcm")
        responses, design = specify_rasch(read_columns(data, keywords), kind, None, keywords)
        return estimate_cml(responses, design, "newton")
    responses = with_groups(data, keywords, model)
    if isinstance(data.estimator, LogLinearEstimator):
        return replace(data, responses=responses)
    if isinstance(data.estimator, RaschEstimator):
        return estimate_cml(responses, data.estimator.design, "newton")
    items = data.model.groups[0].bank.items
    if all(item.model in UNIT_SLOPE for item in items):
        data.model.refuse_several_factors()
    if others := [item.name for item in items if not item.is_rasch]:
        raise InputError(
            f"A conditional test is for Rasch items, unlike {listing(others)}. Fit with fit_cml."
        )
    frame, reading = responses.as_data()
    kind, keywords = (
        "rsm" if all(item.model == "rsm" for item in items) else "pcm",
        Keywords(**reading),
    )
    design = specify_rasch(read_columns(frame, keywords), kind, None, keywords)[1]
    fit = estimate_cml(responses, design, "newton")
    # A marginal fit has one threshold more, and all but one of its populations' means and SDs.
    assert isinstance(data.estimator, MarginalEstimator)
    unshaped = data.estimator.objective.free.n_unshaped
    if data.has_priors or unshaped != fit.n_parameters + 2 * len(data.model.groups):
        warn(
            "The Fit's fixed, equal and free parameters and its priors do not carry over to a "
            "conditional test. To keep ties, pass a Fit from fit_cml with equal=."
        )
    return fit


def with_groups(fit: FitRecord, keywords: Keywords, model: ModelSpec = None) -> Responses:
    """A fit's own responses, with a group for each row. It takes no other keyword, and no model."""
    group, settled = keywords.group, ["model"] * (model is not None)
    if given := [f"{name}=" for name in [*settled, *keywords.given()] if name != "group"]:
        raise InputError(f"A Fit has already settled {listing(given)}. Pass the data instead.")
    if group is None:
        return fit.responses
    if pd.api.types.is_scalar(group):
        raise InputError(
            f"A Fit keeps no other columns. Pass each row's group, such as data[{group!r}]."
        )
    return fit.responses.grouped_by(group)
