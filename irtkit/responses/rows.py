"""Arguments with a value for each row: `group`, `freq` and `weights`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from irtkit.responses.keywords import ByRow
from irtkit.responses.names import Names
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, counted


@dataclass(frozen=True, eq=False)
class Grouping:
    """Row r is in the group labels[of_row[r]]."""

    labels: tuple[Hashable, ...]
    of_row: Ints
    column: Hashable = None

    def in_order(self, labels: Sequence[Hashable]) -> "Grouping":
        """With the groups numbered as in `labels`, which holds them all."""
        numbers = np.array([labels.index(label) for label in self.labels], np.int64)
        return Grouping(tuple(labels), numbers[self.of_row], self.column)


def row_values(argument: str, given: ByRow, frame: pd.DataFrame) -> tuple[pd.Series, int | None]:
    """A value per row from a column name or an array, and the column that it came from."""
    names = list(frame.columns)
    if (isinstance(given, tuple) and given in names) or _n_axes(given) == 0:
        position = Names(names, argument, "columns").one(given)
        return frame.iloc[:, position], position
    if _n_axes(given) != 1 or len(cast(Sequence[object], given)) != len(frame):
        raise InputError(
            f"{argument} must be a column name, or one value for each of the {len(frame)} rows."
        )
    if not isinstance(given, pd.Series):
        return pd.Series(given), None
    if not given.index.equals(frame.index):
        raise InputError(
            f"{argument} has another index than the data. Reindex it, or pass its .to_numpy() to "
            "match the rows by position."
        )
    own = given.name in names and given.equals(frame[given.name])
    return given, names.index(given.name) if own else None


def read_grouping(given: ByRow, frame: pd.DataFrame) -> tuple[Grouping | None, int | None]:
    """The `group` argument, and the column that it came from."""
    if given is None:
        return None, None
    values, column = row_values("group", given, frame)
    if values.isna().any():
        raise InputError(
            f"group is missing in {counted(values.isna().sum(), 'row')}, first in row "
            f"{frame.index[values.isna().argmax()]}. Drop those rows, or give them a group."
        )
    of_row, labels = pd.factorize(values, sort=True)
    name = None if column is None else frame.columns[column]
    return Grouping(tuple(labels.tolist()), of_row, name), column


def row_numbers(
    argument: str, given: ByRow, frame: pd.DataFrame
) -> tuple[Floats | None, int | None]:
    if given is None:
        return None, None
    values, column = row_values(argument, given, frame)
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    good = np.isfinite(numbers) & (numbers >= 0)
    if argument == "freq":
        good &= numbers == np.floor(numbers)
    if not good.all():
        row, kind = int(good.argmin()), "whole number" if argument == "freq" else "number"
        raise InputError(
            f"{argument} is {values.iloc[row]} in row {frame.index[row]}, and must be a {kind}, 0 "
            "or more. Correct or drop the row."
        )
    return numbers, column


def _n_axes(given: ByRow) -> int:
    return np.ndim(cast(ArrayLike, given))


def groups_of_rows(group: ByRow, frame: pd.DataFrame | None, index: pd.Index) -> pd.Series | None:
    """By position, with any gaps. Without a frame they are for a Fit's own rows."""
    if group is None:
        return None
    if frame is None and pd.api.types.is_scalar(group):
        raise InputError(
            f"A Fit keeps no other columns. Pass each row's group, such as group=data[{group!r}]."
        )
    frame = pd.DataFrame(index=index) if frame is None else frame
    return row_values("group", group, frame)[0].reset_index(drop=True)
