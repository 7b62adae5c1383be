"""The `metric` and `prior` arguments of the functions that score people.

A metric is the linear transformation of theta in which scores are reported, such as the T-score
50 + 10 θ. A prior is a normal distribution that replaces the model's population in scoring.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.fits.source import Calibration, model_of, population_of
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.scoring.methods import WITHOUT_PRIOR, score_patterns, scoring_method
from irtkit.scoring.t_scores import t_score_caution
from irtkit.support.arrays import Categories, Floats
from irtkit.support.errors import InputError, warn

MetricSpec = str | tuple[float, float] | None
Prior = tuple[float, float] | None
ZERO_TO_100_LABEL = "Score (0 to 100)"


@dataclass(frozen=True)
class Metric:
    """The transformation intercept + slope × θ, with a label for the axis of a plot."""

    label: str
    intercept: float = 0.0
    slope: float = 1.0

    @classmethod
    def of(
        cls,
        metric: "MetricSpec | Metric",
        calibration: Calibration,
        method: str | None = None,
        prior: Prior = None,
    ) -> "Metric":
        """Return the metric that the user's argument names.

        "0-100" runs from the lowest to the highest possible score under `method` and `prior`. "T"
        warns if theta is not standardised. A `Metric` is returned as it is: a report reads its
        argument once, and passes the result to each plot.
        """
        if isinstance(metric, Metric):
            return metric
        if metric is None:
            return cls(theta_label(model_of(calibration)))
        # An en dash is accepted for the hyphen in "0-100".
        name = metric.lower().replace("\u2013", "-") if isinstance(metric, str) else None
        if name == "t":
            caution = t_score_caution(calibration)
            if caution:
                warn(caution)
            return T_SCORE
        if name == "0-100":
            method = scoring_method(model_of(calibration), method)
            low, high = _score_range(calibration, method, prior)
            return cls(ZERO_TO_100_LABEL, -100 * low / (high - low), 100 / (high - low))
        intercept, slope = _two_numbers(None if name else metric)
        if not (math.isfinite(intercept) and math.isfinite(slope) and slope != 0):
            raise InputError(f"metric must be 'T', '0-100' or (intercept, slope), not {metric!r}.")
        sign = "+" if slope > 0 else "−"
        return cls(f"Score ({intercept:g} {sign} {abs(slope):g} θ)", intercept, slope)

    @property
    def is_theta(self) -> bool:
        """Whether the metric is theta itself."""
        return (self.intercept, self.slope) == (0, 1)

    def at(self, theta: Floats) -> Floats:
        """Convert theta to this metric."""
        if self.is_theta:
            return theta
        # Rounding keeps the ends of 0 to 100 from lying just outside. Adding 0 turns -0.0 into 0.0.
        return np.round(self.intercept + self.slope * theta, 11) + 0.0

    def theta(self, values: Floats) -> Floats:
        """Convert values in this metric back to theta."""
        return (values - self.intercept) / self.slope

    def transform_table(self, scores: pd.DataFrame, model: ModelRecord) -> pd.DataFrame:
        """Convert a table's thetas and standard errors to this metric, and note it in `attrs`."""
        if self.is_theta:
            return scores
        scores = scores.copy()
        scores[model.named("theta")] = self.at(scores[model.named("theta")].to_numpy())
        scores[model.named("se")] *= abs(self.slope)
        scores.attrs["metric"] = self.intercept, self.slope
        return scores


T_SCORE = Metric("T-score", 50.0, 10.0)


def theta_label(model: ModelRecord) -> str:
    """Return the label for an axis of theta, which names its unit."""
    first = model.groups[0]
    if first.bank.is_rasch:
        return "Theta (logits)"
    if first.population is not None and np.allclose(first.population.sds, 1):
        return "Theta (population SDs)"
    return "Theta (units of the model)"


def under_prior(
    model: ModelRecord, prior: Prior, method: str | None
) -> tuple[ModelRecord, str | None]:
    """Return the model with `prior` as every group's population, and the scoring method to use.

    If the user names no method and the default one would ignore the prior, the method is "eap".
    """
    if prior is None:
        return model, method
    model.refuse_several_factors()
    mean, sd = _two_numbers(prior)
    if not (math.isfinite(mean) and 0 < sd < math.inf):
        raise InputError(
            f"prior must be (mean, sd) on the scale of theta, as (0, 1), not {prior!r}."
        )
    if method is not None and scoring_method(model, method) in WITHOUT_PRIOR:
        raise InputError(f"method={method!r} uses no prior. Leave out prior=, or use method='eap'.")
    # This catches a prior that was given in T-scores, such as (50, 10).
    thresholds = model.groups[0].bank.thresholds()
    if abs(mean - np.nanmedian(thresholds)) > 20 + 3 * np.nanstd(thresholds):
        raise InputError(
            f"prior={prior!r} lies far from the items. Give its mean and SD on the scale of theta, "
            "not on the scale that metric= reports."
        )
    groups = tuple(replace(group, population=Population.of(mean, sd**2)) for group in model.groups)
    if method is None and scoring_method(model, None) in WITHOUT_PRIOR:
        method = "eap"
    return replace(model, groups=groups), method


def _two_numbers(pair: object) -> tuple[float, float]:
    """Return a user's pair of numbers as floats, or two NaNs if it is anything else."""
    try:
        first, second = np.asarray(pair, float).tolist()
        return float(first), float(second)
    except (TypeError, ValueError):
        return math.nan, math.nan


def _score_range(calibration: Calibration, method: str, prior: Prior) -> tuple[float, float]:
    """Return the lowest and the highest score on all the items, over all groups and classes.

    The ML scores of the extreme patterns are infinite, so Warm's stand in for them.
    """
    model, _ = under_prior(model_of(calibration), prior, method)
    model, _ = by_class(model)
    model.refuse_several_factors()
    method = {"ml": "wle", "eap_sum": "eap"}.get(method, method)
    scores: list[float] = []
    for group in model.groups:
        population = None
        if method != "wle":
            population = group.population or population_of(calibration, "metric")
        patterns = _extreme_patterns(group.bank)
        scores.extend(score_patterns(group.bank, population, patterns, method).theta)
    if not -np.inf < min(scores) < max(scores) < np.inf:
        raise InputError(
            "The lowest and highest possible scores do not span a finite range of theta, so they "
            "cannot be mapped to 0 and 100. Give metric=(intercept, slope)."
        )
    return min(scores), max(scores)


def _extreme_patterns(bank: Bank) -> Categories:
    """Return the patterns that point to the lowest and to the highest theta, as [item, 2].

    They take each item's categories with the smallest and the largest slope. Those are its first
    and its last, unless the item has a negative slope or is nominal.
    """
    step_slopes = bank.layout.step_slopes(bank.vector)
    category_slopes = np.pad(step_slopes.cumsum(axis=1), [(0, 0), (1, 0)])
    lowest, highest = category_slopes.argmin(axis=1), category_slopes.argmax(axis=1)
    return np.column_stack([lowest, highest]).astype(np.int8)
