"""A fit's estimates and their covariance as thresholds, intercepts or locations (delta method)."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from irtkit._arrays import Floats
from irtkit.models.bank import Item
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.models.groups import Parts
from irtkit.models.population import Population

# Each form with the name of an item's first parameter after the slope.
FORMS = {"threshold": "threshold1", "intercept": "intercept1", "location": "location"}
POPULATION_LABEL = "(population)"


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of all groups' items (slopes, intercepts, asymptotes), then of their populations' moments."""

    matrix: Floats
    unknown: Mapping[int, str] = field(default_factory=dict)  # rows without an error, and why
    notes: tuple[str, ...] = ()
    estimated_moments: tuple[bool, ...] = (False, False)

    @classmethod
    def of_intercepts(cls, matrix: Floats, top: Sequence[int]) -> "Covariance":
        """For Rasch items, whose slopes are fixed."""
        rows = np.arange(len(matrix)) + np.repeat(np.arange(1, len(top) + 1), top)
        full = np.zeros((len(matrix) + len(top) + 2,) * 2)
        full[np.ix_(rows, rows)] = matrix
        return cls(full)


@dataclass(frozen=True, eq=False)
class Parameters:
    """Estimates labelled by (group, item, parameter). A note says why one has no error."""

    labels: list[tuple[Hashable, Hashable, str]]
    estimates: Floats
    covariance: Floats
    notes: list[str]


def _item_in_form(
    item: Item, form: str, slope_names: list[str]
) -> tuple[list[str], Floats, Floats]:
    """The names, the values and their derivatives by the item's stored parameters."""
    family, steps = item.family, range(1, item.top + 1)
    stored = np.array([*item.slopes, *item.intercepts, *item.asymptotes])
    first, last = len(item.slopes), len(item.slopes) + item.top
    identity = np.eye(len(stored))
    names, values, rates = (
        [f"intercept{k}" for k in steps],
        stored[first:last],
        identity[first:last],
    )
    if form != "intercept":
        by_slope = family.steps @ family.slope_map[: item.top] @ identity[:first]
        rise = np.where(by_slope @ stored == 0, np.nan, by_slope @ stored)
        names, values = [f"threshold{k}" for k in steps], -family.steps @ values / rise
        rates = -(family.steps @ rates + values[:, None] * by_slope) / rise[:, None]
        rates[np.isnan(rise)] = 0
    if form == "location":
        mean = np.full((1, item.top), 1 / item.top)
        matrix = np.vstack([mean, mean - np.eye(item.top)]) if item.top > 1 else mean
        names = ["location", *(f"category{k}" for k in steps)][: len(matrix)]
        values, rates = matrix @ values, matrix @ rates
    # The unit slope of a Rasch item goes without saying, as does a zero on another factor.
    unsaid = {0.0 if len(slope_names) > 1 else None, 1.0 if item.model in UNIT_SLOPE else None}
    shown = [k for k, slope in enumerate(item.slopes) if slope not in unsaid]
    slope_names = family.slope_names if item.model == "nominal" else slope_names
    return (
        [*(slope_names[k] for k in shown), *names, *family.asymptotes],
        np.concatenate([stored[shown], values, stored[last:]]),
        np.concatenate([identity[shown], rates, identity[last:]]),
    )


def _moment_names(model: Parts) -> list[str]:
    variances, factors = model.named("variance"), model.factors
    pairs = zip(*np.tril_indices(len(factors)), strict=True)
    return model.named("mean") + [
        variances[a] if a == b else f"covariance_{factors[b]}_{factors[a]}" for a, b in pairs
    ]


def in_form(model: Parts, stored: Covariance, form: str) -> Parameters:
    """Every item's parameters, and those of the populations that were estimated."""
    from scipy.sparse import block_diag

    parts = [
        ((group.label, item.name), *_item_in_form(item, form, model.named("slope")))
        for group in model.groups
        for item in group.bank.items
    ]
    for group, free in zip(
        model.groups, np.reshape(stored.estimated_moments, (len(model.groups), -1)), strict=True
    ):
        names = [name for name, shown in zip(_moment_names(model), free, strict=True) if shown]
        values = (group.population or Population()).moments()[free]
        parts.append(((group.label, POPULATION_LABEL), names, values, np.eye(len(free))[free]))
    jacobian = block_diag([rates for *_, rates in parts], format="csr")
    covariance = jacobian @ (jacobian @ stored.matrix).T
    estimates = np.concatenate([values for _, _, values, _ in parts])

    # A fixed threshold is a difference of terms that vary, so its variance is zero up to rounding.
    scale = abs(jacobian) @ np.sqrt(np.maximum(stored.matrix.diagonal(), 0))
    notes = np.where(covariance.diagonal() <= 1e-12 * scale**2, "fixed", "").astype(object)
    for reason in set(stored.unknown.values()):
        rows = [k for k, why in stored.unknown.items() if why == reason]
        touched = abs(jacobian) @ np.isin(np.arange(jacobian.shape[1]), rows) > 0
        notes[touched], covariance[touched], covariance[:, touched] = reason, np.nan, np.nan
    notes[np.isnan(estimates)] = "undefined with a slope of 0"
    labels = [(*owner, name) for owner, names, _, _ in parts for name in names]
    if unseen := {(group.label, name) for group in model.groups for name in group.placeholders}:
        absent = np.array([label[:2] in unseen for label in labels])
        estimates[absent] = covariance[absent] = covariance[:, absent] = np.nan
        notes[absent] = "not answered in this group"
    return Parameters(labels, estimates, covariance, notes.tolist())
