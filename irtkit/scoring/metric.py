"""The line on which scores are shown, and the prior under which they are made."""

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
from irtkit.support.arrays import Categories, Floats
from irtkit.support.errors import InputError

MetricSpec = str | tuple[float, float] | None
Prior = tuple[float, float] | None


@dataclass(frozen=True)
class Metric:
    """intercept + slope × θ."""

    label: str
    intercept: float = 0.0
    slope: float = 1.0

    @classmethod
    def of(
        cls, metric: MetricSpec, given: Calibration, method: str | None = None, prior: Prior = None
    ) -> "Metric":
        """Scores by `method` and `prior` set the ends of "0-100"."""
        if metric is None:
            return cls(theta_label(model_of(given)))
        name = metric.lower().replace("\u2013", "-") if isinstance(metric, str) else None
        if name == "t":
            return cls("T-score", 50.0, 10.0)
        if name == "0-100":
            low, high = _ends(given, scoring_method(model_of(given), method), prior)
            return cls("Score (0 to 100)", -100 * low / (high - low), 100 / (high - low))
        intercept, slope = _two_numbers(None if name else metric)
        if not (math.isfinite(intercept) and math.isfinite(slope) and slope):
            raise InputError(f"metric must be 'T', '0-100' or (intercept, slope), not {metric!r}.")
        sign = "+" if slope > 0 else "−"
        return cls(f"Score ({intercept:g} {sign} {abs(slope):g} θ)", intercept, slope)

    @property
    def is_theta(self) -> bool:
        return (self.intercept, self.slope) == (0, 1)

    def at(self, theta: Floats) -> Floats:
        # Rounding keeps the ends of 0 to 100 from lying just outside.
        return theta if self.is_theta else np.round(self.intercept + self.slope * theta, 11) + 0.0

    def theta(self, values: Floats) -> Floats:
        return (values - self.intercept) / self.slope

    def applied(self, scores: pd.DataFrame, model: ModelRecord) -> pd.DataFrame:
        """A table's thetas and errors on this line, which its `attrs` then hold."""
        if self.is_theta:
            return scores
        scores = scores.copy()
        scores[model.named("theta")] = self.at(scores[model.named("theta")].to_numpy())
        scores[model.named("se")] *= abs(self.slope)
        scores.attrs["metric"] = self.intercept, self.slope
        return scores


def theta_label(model: ModelRecord) -> str:
    first = model.groups[0]
    if first.bank.is_rasch:
        return "Theta (logits)"
    standard = first.population and np.allclose(first.population.sds, 1)
    return "Theta (population SDs)" if standard else "Theta (units of the model)"


def under_prior(
    model: ModelRecord, prior: Prior, method: str | None
) -> tuple[ModelRecord, str | None]:
    """The model with that population in every group, and a method that uses it."""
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
    thresholds = model.groups[0].bank.thresholds()
    if abs(mean - np.nanmedian(thresholds)) > 20 + 3 * np.nanstd(thresholds):
        raise InputError(
            f"prior={prior!r} lies far from the items. Give it in theta, not in the metric."
        )
    groups = tuple(replace(own, population=Population.of(mean, sd**2)) for own in model.groups)
    needs_one = method is None and scoring_method(model, None) in WITHOUT_PRIOR
    return replace(model, groups=groups), "eap" if needs_one else method


def _two_numbers(pair: object) -> tuple[float, float]:
    try:
        first, second = np.asarray(pair, float).tolist()
        return float(first), float(second)
    except (TypeError, ValueError):
        return math.nan, math.nan


def _ends(given: Calibration, method: str, prior: Prior) -> tuple[float, float]:
    """The lowest and highest scores on all the model's items. ML has none, so Warm's serve."""
    model = by_class(under_prior(model_of(given), prior, method)[0])[0]
    model.refuse_several_factors()
    method, scores = {"ml": "wle", "eap_sum": "eap"}.get(method, method), []
    for group in model.groups:
        population = None if method == "wle" else group.population or population_of(given, "metric")
        ends = _extreme_patterns(group.bank)
        scores += [*score_patterns(group.bank, population, ends, method).theta]
    if not -np.inf < min(scores) < max(scores) < np.inf:
        raise InputError("The scores have no finite ends. Give metric=(intercept, slope).")
    return min(scores), max(scores)


def _extreme_patterns(bank: Bank) -> Categories:
    """[item, end]: the responses that speak most for a low and for a high theta."""
    rises = np.pad(bank.layout.step_slopes(bank.vector).cumsum(axis=1), [(0, 0), (1, 0)])
    return np.column_stack([rises.argmin(axis=1), rises.argmax(axis=1)]).astype(np.int8)
