"""A fit's estimates and their covariance, as thresholds, intercepts or locations."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache

import numpy as np

from irtkit._arrays import Floats
from irtkit.models.model import Bank

# Each form with the name of an item's first parameter.
FORMS = {"threshold": "threshold1", "intercept": "intercept1", "location": "location"}


@dataclass(frozen=True, eq=False)
class Parameters:
    """Estimates labelled by (item, parameter)."""

    labels: list[tuple[Hashable, str]]
    estimates: Floats
    covariance: Floats


@cache
def _from_intercepts(form: str, top: int) -> tuple[list[str], Floats]:
    steps = range(1, top + 1)
    if form == "intercept":
        return [f"intercept{k}" for k in steps], np.eye(top)
    thresholds = np.eye(top, k=-1) - np.eye(top)
    if form == "threshold":
        return [f"threshold{k}" for k in steps], thresholds
    location = thresholds.mean(axis=0, keepdims=True)
    if top == 1:
        return ["location"], location
    names = ["location", *(f"category{k}" for k in steps)]
    return names, np.vstack([location, location - thresholds])


def in_form(bank: Bank, covariance: Floats, form: str) -> Parameters:
    """Transform the intercepts and their covariance."""
    labels, estimates, blocks, start = [], [], [], 0
    for item in bank.items:
        names, matrix = _from_intercepts(form, item.top)
        labels += [(item.name, name) for name in names]
        estimates.append(matrix @ item.parameters[1:])
        blocks.append((matrix, slice(start, start + item.top)))
        start += item.top
    for _ in range(2):
        covariance = np.vstack([matrix @ covariance[rows] for matrix, rows in blocks]).T
    return Parameters(labels, np.concatenate(estimates), covariance)
