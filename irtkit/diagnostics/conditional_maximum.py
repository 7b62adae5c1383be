"""The conditional likelihood at its supremum, for tests that compare parts of a sample.

A part may leave some thresholds infinite. The likelihood still has a supremum, and they still
count as parameters, like a cell that happens to be empty. Those that the part could not have
determined, such as an item's that it never saw, do not.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irtkit._arrays import Floats
from irtkit._errors import EstimationError, InputError, listing, warn
from irtkit.estimation.cml import estimate_cml
from irtkit.estimation.conditional import ConditionalLikelihood
from irtkit.estimation.fit import Fit
from irtkit.estimation.rasch_design import RaschDesign, read_rasch
from irtkit.estimation.rasch_estimator import RaschEstimator, supremum, warm_covariance
from irtkit.responses.encoded import Responses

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
        terms = likelihood(start)
        found = supremum(likelihood, start, covariance := warm_covariance(basis, terms.information))
        if found is None:
            raise EstimationError(
                "The conditional likelihood of a group did not converge. Merge small groups, or "
                "rare categories with their neighbours."
            )
        determined = np.linalg.eigvalsh(terms.along(basis).information) > _LEAST_INFORMATION
        return cls(likelihood, basis, *found, int(determined.sum()), covariance)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(
            self.likelihood(self.intercepts).along(self.basis).information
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


def conditional_fit_of(data: Any, model: str | None, group: Any, reading: dict[str, Any]) -> Fit:
    """The whole sample's conditional fit, from a table or from a Rasch Fit, with any groups."""
    if not isinstance(data, Fit):
        responses, design = read_rasch(data, model or "pcm", None, group=group, **reading)
        return estimate_cml(responses, design, "newton")
    responses = with_groups(data, group, {"model": model} | reading)
    if isinstance(data._estimator, RaschEstimator):
        return estimate_cml(responses, data._estimator.design, "newton")
    items = data.model._parts.groups[0].bank.items
    if others := [item.name for item in items if not item.is_rasch]:
        raise InputError(
            f"A conditional test is for Rasch items, unlike {listing(others)}. Fit with fit_cml."
        )
    table, keywords = responses.as_data()
    kind = "rsm" if all(item.model == "rsm" for item in items) else "pcm"
    fit = estimate_cml(responses, read_rasch(table, kind, None, **keywords)[1], "newton")
    # A marginal fit has one threshold more, and all but one of its populations' means and SDs.
    if data._has_priors or data.n_parameters != fit.n_parameters + 2 * len(
        data.model._parts.groups
    ):
        warn(
            "The Fit's fixed, equal and free parameters and its priors do not carry over to a "
            "conditional test. To keep ties, pass a Fit from fit_cml with equal=."
        )
    return fit


def with_groups(fit: Fit, group: Any, keywords: dict[str, Any]) -> Responses:
    """A Fit's own responses, with a group for each row."""
    if given := [f"{name}=" for name, value in keywords.items() if value is not None]:
        raise InputError(f"A Fit has already settled {listing(given)}. Pass the data instead.")
    responses = fit._responses
    if responses.weights is not None:
        raise InputError("This test does not hold with sampling weights. Fit without them.")
    if group is None:
        return responses
    if np.ndim(group) == 0:
        raise InputError(
            f"A Fit keeps no other columns. Pass each row's group, such as data[{group!r}]."
        )
    return responses.grouped_by(group)
