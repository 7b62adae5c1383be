"""Whether 50 + 10 θ is a T-score, which needs a reference population with mean 0 and SD 1.

That population need not be the model's: items that are anchored or linked to a bank keep the bank's
scale, whoever answered them. A Fit remembers its anchors. A Model does not, so one that may have
its scale from elsewhere is trusted, unless it has Rasch items, whose unit is the logit.
"""

import json
from collections.abc import Mapping

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.fits.source import Calibration, calibration_of, model_of
from irtkit.models.population import Population

# A mean and an SD this near to 0 and 1 are right to half a point of T.
_TOLERANCE = 0.05
# Fixing only these kinds of parameter does not give theta the origin of another scale.
_NOT_LOCATIONS = {"slope", "guessing", "ceiling"}


def t_score_caution(calibration: Calibration) -> str | None:
    """Return a warning with the line that standardises theta, or None if T-scores are right."""
    if _has_standard_scale(calibration):
        return None
    model = model_of(calibration)
    problem = "metric='T' is 50 + 10 theta, which is a T-score only if theta has mean 0 and SD 1"
    population = _populations(calibration)[0]
    if population is None:
        return (
            f"{problem} in a reference population, and this Model has no population. Ask for "
            "T-scores of the Fit instead: its warning gives the intercept and slope to use with "
            "this Model."
        )
    people = f"group {model.labels[0]!r}" if model.has_groups else "the model's population"
    advice = []
    for factor, mean, sd in zip(model.factors, population.means, population.sds, strict=True):
        advice.append(
            f"In {people}, {factor} has mean {mean:z.2f} and SD {sd:.2f}: for mean 50 and SD 10 "
            f"there, use metric=({50 - 10 * mean / sd:z.2f}, {10 / sd:.4g})."
        )
    advice.append("If the items are on the scale of a standardised bank, use metric=(50, 10).")
    return f"{problem} in a reference population. {' '.join(advice)}"


def _populations(calibration: Calibration) -> list[Population | None]:
    """Return each group's population. A conditional or joint Fit estimates one from its data."""
    model = model_of(calibration)
    if model.has_groups:
        return [group.population for group in model.groups]
    return [calibration.population]


def _has_standard_scale(calibration: Calibration) -> bool:
    """Return whether some population, the model's or a bank's, is known or taken to be standard."""
    model = model_of(calibration)
    if model.estimator == "imported" or any(map(_is_standard, _populations(calibration))):
        return True
    if isinstance(calibration, FitRecord) and calibration.call:
        fixed = calibration.call.options.get("fixed")
        if fixed is not None and not isinstance(fixed, Mapping):
            return _has_standard_scale(calibration_of(fixed))
        may_be_anchored = bool(set(fixed or ()) - _NOT_LOCATIONS)
    elif model.settings:
        may_be_anchored = _saved_call_has_anchors(model.settings)
    else:  # a linked model, or a part of another
        may_be_anchored = True
    return may_be_anchored and not model.is_rasch


def _saved_call_has_anchors(settings: str) -> bool:
    """Return whether `fixed` was a model, or held any location (see `models.settings`)."""
    match json.loads(settings)["arguments"].get("fixed"):
        case {"dict": [*entries]}:
            kinds = [entry[0] for entry in entries if isinstance(entry, list) and entry]
            return bool(set(map(str, kinds)) - _NOT_LOCATIONS)
        case fixed:
            return fixed is not None


def _is_standard(population: Population | None) -> bool:
    if population is None:
        return False
    return bool(np.abs([*population.means, *(population.sds - 1)]).max() <= _TOLERANCE)
