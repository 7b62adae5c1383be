"""The `group` of `locate_misfit`: covariates, each in a few classes."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.ranks import MOST_NUMBERS, thirds
from irtkit.fits.record import FitRecord
from irtkit.responses.keywords import ByRow
from irtkit.responses.rows import row_values
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, counted, listing, warn

_MOST_CLASSES, _FEWEST_PEOPLE = 20, 20


@dataclass(frozen=True, eq=False)
class Covariate:
    """Row r is in the class labels[of_row[r]], or in none if that is -1."""

    name: Hashable
    labels: tuple[Hashable, ...]
    of_row: Ints
    values: pd.api.extensions.ExtensionArray | None = (
        None  # as given, unless they were cut into classes
    )


def read_covariates(
    group: ByRow | pd.DataFrame, fit: FitRecord
) -> tuple[list[Covariate], list[str]]:
    """With notes on what was cut into classes or left out. A fit's own groups count too."""
    responses = fit.responses
    if pd.api.types.is_scalar(group) and group is not None:
        raise InputError(
            f"A Fit keeps no other columns. Pass each row's value, such as group=data[{group!r}]."
        )
    given: list[ByRow] = [] if group is None else [group]
    if isinstance(group, pd.DataFrame):
        given = [column for _, column in group.items()]
    columns = [row_values("group", own, pd.DataFrame(index=responses.index))[0] for own in given]
    people = responses.freq * (responses.categories.max(axis=0) >= 0)
    notes: list[str] = []
    found = [
        _classes("group" if own.name is None else own.name, own, people, notes) for own in columns
    ]
    if (own := responses.grouping) and not any(c and c.name == own.column for c in found):
        values = pd.Index(own.labels, tupleize_cols=False).take(own.of_row).array
        found.append(
            Covariate("group" if own.column is None else own.column, own.labels, own.of_row, values)
        )
    return [covariate for covariate in found if covariate], notes


def _classes(
    name: Hashable, values: pd.Series, people: Floats, notes: list[str]
) -> Covariate | None:
    of_row, distinct = pd.factorize(values, sort=True)
    labels, known, given = distinct.tolist(), of_row >= 0, values.array
    if len(labels) > MOST_NUMBERS and pd.api.types.is_numeric_dtype(values):
        by_value = np.bincount(of_row[known], people[known]).astype(float)
        used, third = np.unique(thirds(by_value), return_inverse=True)
        labels = [
            f"{distinct[third == k].min():g} to {distinct[third == k].max():g}"
            for k in range(len(used))
        ]
        of_row, given = np.where(known, third[of_row], -1), None
        notes.append(f"For DIF, {name} was cut into classes: {listing(labels)}.")
    if len(labels) > _MOST_CLASSES:
        raise InputError(
            f"group: {name} has {len(labels)} different values, and may have {_MOST_CLASSES}. "
            "Merge some, or leave that column out."
        )
    large = np.bincount(of_row[known], people[known], len(labels)) >= _FEWEST_PEOPLE
    if large.sum() < 2:
        notes.append(
            f"No test of DIF by {name}: that needs two classes of {_FEWEST_PEOPLE} people."
        )
        warn(notes[-1])
        return None
    of_row = np.where(known & large[of_row], large.cumsum()[of_row] - 1, -1)
    if left_out := people[of_row < 0].sum():
        notes.append(
            f"Left out of DIF by {name}: {counted(left_out, 'person', 'people')} with no value, or "
            f"with one that fewer than {_FEWEST_PEOPLE} have."
        )
    return Covariate(name, tuple(compress(labels, large)), of_row, given)
