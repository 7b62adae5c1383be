"""Read the `group` argument of `locate_misfit` and `partial_gamma` as covariates for DIF.

Each covariate is reduced to a few classes of people. A numeric one with many values is cut into
thirds, and a class that is too small to test is left out.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.ranks import MAX_VALUES_AS_GROUPS, thirds
from irtkit.fits.record import FitRecord
from irtkit.responses.covariates import clean_covariate
from irtkit.responses.keywords import ByRow
from irtkit.responses.rows import row_values
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, counted, listing, warn

_MAX_CLASSES = 20
_MIN_PEOPLE_IN_A_CLASS = 20


@dataclass(frozen=True, eq=False)
class Covariate:
    """Row r of the data is in the class labels[of_row[r]], or in none if of_row[r] is -1."""

    name: Hashable
    labels: tuple[Hashable, ...]
    of_row: Ints
    # Each row's value as the user gave it, or None if the values were cut into classes.
    values: pd.api.extensions.ExtensionArray | None = None


def read_covariates(
    group: ByRow | pd.DataFrame, fit: FitRecord
) -> tuple[list[Covariate], list[str]]:
    """Return the covariates, and notes on what was cut into classes or left out.

    If the fit has groups of its own, they are a covariate too.
    """
    responses = fit.responses
    if pd.api.types.is_scalar(group) and group is not None:
        raise InputError(
            "A Fit keeps no other columns than the items. Pass each row's value, such as "
            f"group=data[{group!r}]."
        )
    arguments: list[ByRow] = [] if group is None else [group]
    if isinstance(group, pd.DataFrame):
        arguments = [column for _, column in group.items()]
    fitted_rows = pd.DataFrame(index=responses.index)
    columns = [row_values("group", argument, fitted_rows)[0] for argument in arguments]
    people = responses.freq * (responses.categories.max(axis=0) >= 0)

    covariates = []
    notes: list[str] = []
    for as_given in columns:
        column, cleaning_notes = clean_covariate(as_given, fit.missing_codes, may_be_quantity=True)
        notes += cleaning_notes
        covariate = _in_classes(
            "group" if column.name is None else column.name, column, people, notes
        )
        if covariate:
            covariates.append(covariate)
    grouping = responses.grouping
    if grouping and not any(covariate.name == grouping.column for covariate in covariates):
        name = "group" if grouping.column is None else grouping.column
        values = pd.Index(grouping.labels, tupleize_cols=False).take(grouping.of_row).array
        covariates.append(Covariate(name, grouping.labels, grouping.of_row, values))
    return covariates, notes


def _in_classes(
    name: Hashable, column: pd.Series, people: Floats, notes: list[str]
) -> Covariate | None:
    """Return a column as a covariate, or None unless two of its classes are large enough.

    Row r stands for people[r] respondents. What the user should know is appended to `notes`.
    """
    of_row, distinct = pd.factorize(column, sort=True)
    labels = distinct.tolist()
    has_value = of_row >= 0
    values = column.array
    if len(labels) > MAX_VALUES_AS_GROUPS and pd.api.types.is_numeric_dtype(column):
        people_by_value = np.bincount(of_row[has_value], people[has_value]).astype(float)
        # Ties can leave a third empty, so the thirds that are used are numbered again.
        used, third = np.unique(thirds(people_by_value), return_inverse=True)
        labels = [
            f"{distinct[third == k].min():g} to {distinct[third == k].max():g}"
            for k in range(len(used))
        ]
        of_row = np.where(has_value, third[of_row], -1)
        values = None
        notes.append(f"For DIF, {name} was cut into classes: {listing(labels)}.")
    if len(labels) > _MAX_CLASSES:
        raise InputError(
            f"group: {name} has {len(labels)} different values, and may have at most "
            f"{_MAX_CLASSES}. Merge some, or leave that column out."
        )
    class_sizes = np.bincount(of_row[has_value], people[has_value], len(labels))
    large = class_sizes >= _MIN_PEOPLE_IN_A_CLASS
    if large.sum() < 2:
        notes.append(
            f"No test of DIF by {name}: that needs two groups of at least {_MIN_PEOPLE_IN_A_CLASS} "
            "people."
        )
        warn(notes[-1])
        return None
    of_row = np.where(has_value & large[of_row], large.cumsum()[of_row] - 1, -1)
    left_out = people[of_row < 0].sum()
    if left_out:
        notes.append(
            f"Left out of DIF by {name}: {counted(left_out, 'person', 'people')} with no value, or "
            f"with a value that fewer than {_MIN_PEOPLE_IN_A_CLASS} people have."
        )
    return Covariate(name, tuple(compress(labels, large)), of_row, values)
