"""Reading the arguments that give a value for each row: `group`, `freq` and `weights`.

Each is either the name of a column of the data, or an array with a value for each row. The readers
also return the position of any column that was used, so that it is not taken for an item.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from irtkit.responses.covariates import clean_covariate
from irtkit.responses.keywords import ByRow, MissingCodes
from irtkit.responses.names import Names
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, counted


@dataclass(frozen=True, eq=False)
class Grouping:
    """The group of each row: row r is in the group labels[of_row[r]]."""

    labels: tuple[Hashable, ...]
    of_row: Ints
    column: Hashable = None  # the name of the column that the groups came from, if any
    covariate: Hashable = None  # for display: that name, or else the name of the user's Series

    def in_order(self, labels: Sequence[Hashable]) -> "Grouping":
        """Return the same groups, numbered in the order of `labels`, which must hold them all."""
        numbers = np.array([labels.index(label) for label in self.labels], np.int64)
        return Grouping(tuple(labels), numbers[self.of_row], self.column, self.covariate)


def row_values(argument: str, by_row: ByRow, frame: pd.DataFrame) -> tuple[pd.Series, int | None]:
    """Return a value for each row, and the position of the column that they came from, or None.

    `by_row` is what the user passed for `argument`. A Series that equals the data's column of the
    same name counts as that column.
    """
    names = list(frame.columns)
    if (isinstance(by_row, tuple) and by_row in names) or _n_axes(by_row) == 0:
        position = Names(names, argument, "columns").one(by_row)
        return frame.iloc[:, position], position
    if _n_axes(by_row) != 1 or len(cast(Sequence[object], by_row)) != len(frame):
        raise InputError(
            f"{argument} must be a column name, or one value for each of the {len(frame)} rows."
        )
    if not isinstance(by_row, pd.Series):
        return pd.Series(by_row), None
    if not by_row.index.equals(frame.index):
        raise InputError(
            f"{argument} has a different index from the data. Reindex it, or pass its .to_numpy() "
            "to match the rows by position."
        )
    is_column = by_row.name in names and by_row.equals(frame[by_row.name])
    return by_row, names.index(by_row.name) if is_column else None


def read_grouping(
    by_row: ByRow, frame: pd.DataFrame, missing: MissingCodes = None
) -> tuple[Grouping | None, int | None]:
    """Return the groups of the `group` argument, sorted by label, and any column's position."""
    if by_row is None:
        return None, None
    values, column = row_values("group", by_row, frame)
    values, notes = clean_covariate(values, missing, frame.columns)
    refuse_missing_groups(values.set_axis(frame.index), notes)
    of_row, labels = pd.factorize(values, sort=True)
    name = None if column is None else frame.columns[column]
    return Grouping(tuple(labels.tolist()), of_row, name, values.name), column


def refuse_missing_groups(values: pd.Series, notes: Sequence[str]) -> None:
    """Refuse rows without a group. `notes` are those of `clean_covariate`, which may say why."""
    if values.hasnans:
        raise InputError(
            f"group is missing in {counted(values.isna().sum(), 'row')}, first in row "
            f"{values.index[values.isna().argmax()]}. Drop those rows, or give them a group."
            + "".join(f" {note}" for note in notes)
        )


def row_numbers(
    argument: str, by_row: ByRow, frame: pd.DataFrame
) -> tuple[Floats | None, int | None]:
    """Return `freq` or `weights` as numbers of 0 or more, and any column's position.

    Frequencies must be whole numbers. Both results are None if the argument is.
    """
    if by_row is None:
        return None, None
    values, column = row_values(argument, by_row, frame)
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    valid = np.isfinite(numbers) & (numbers >= 0)
    if argument == "freq":
        valid &= numbers == np.floor(numbers)
    if not valid.all():
        row = int(valid.argmin())
        kind = "whole number" if argument == "freq" else "number"
        raise InputError(
            f"{argument} is {values.iloc[row]} in row {frame.index[row]}, and must be a {kind}, 0 "
            "or more. Correct or drop the row."
        )
    return numbers, column


def _n_axes(by_row: ByRow) -> int:
    return np.ndim(cast(ArrayLike, by_row))


def groups_of_rows(
    group: ByRow, frame: pd.DataFrame | None, index: pd.Index, missing: MissingCodes
) -> pd.Series | None:
    """Return each row's group as a Series indexed by position, in which values may be missing.

    `frame` is None when the rows are those of a Fit, which keeps only their `index`. Then `group`
    cannot be the name of a column.
    """
    if group is None:
        return None
    if frame is None and pd.api.types.is_scalar(group):
        raise InputError(
            f"A Fit keeps no other columns. Pass each row's group, such as group=data[{group!r}]."
        )
    frame = pd.DataFrame(index=index) if frame is None else frame
    values, _ = clean_covariate(
        row_values("group", group, frame)[0], missing, frame.columns, may_be_quantity=True
    )
    return values.reset_index(drop=True)
