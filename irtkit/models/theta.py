"""Reading and checking the values of theta that a user passes, as to `Model.probabilities`."""

from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, listing

# A number or a list; for several factors, a table with a column for each.
Theta: TypeAlias = ArrayLike | pd.Series | pd.DataFrame


def theta_points(theta: Theta, factors: tuple[str, ...] = ("theta",)) -> Floats:
    """Return theta as finite numbers: a vector, or [factor, point] for several factors."""
    if len(factors) > 1 and isinstance(theta, pd.DataFrame | pd.Series):
        # A Series is one point, with a value for each factor.
        table = theta.to_frame().T if isinstance(theta, pd.Series) else theta
        theta = _in_factor_order(table, factors)
    try:
        points = np.array(theta, dtype=float, ndmin=1 if len(factors) == 1 else 2)
    except (TypeError, ValueError) as error:
        raise InputError(f"theta must be a number or a list of numbers ({error}).") from error
    if len(factors) > 1 and points.shape[1:] != (len(factors),):
        raise InputError(f"theta must have a column for each of the factors {listing(factors)}.")
    if (len(factors) == 1 and points.ndim != 1) or len(points) == 0:
        raise InputError("theta must be a number or a flat list of at least one number.")
    if not np.isfinite(points).all():
        position = tuple(np.argwhere(~np.isfinite(points))[0])
        raise InputError(
            f"theta is {points[position]} at position {position[0]}. Leave out values that are not "
            "finite, or score with a method that is finite for extreme scores."
        )
    return points.T


def _in_factor_order(theta: pd.DataFrame, factors: tuple[str, ...]) -> pd.DataFrame:
    """Return the factors' columns in the model's order.

    They may be labelled `<factor>` or `theta_<factor>`. Only a table without labels is read by
    position.
    """
    for names in (list(factors), [f"theta_{factor}" for factor in factors]):
        if set(names) <= set(theta.columns):
            return theta[names]
    if not theta.columns.equals(pd.RangeIndex(theta.shape[1])):
        raise InputError(
            f"theta is labelled {listing(theta.columns)}. Label it by the factors "
            f"{listing(factors)}, or pass an array in that order."
        )
    return theta
