"""Convert a long table, with a row for each response, to a wide one, with a row for each person."""

from collections.abc import Hashable
from itertools import combinations

import numpy as np
import pandas as pd

from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import Data
from irtkit.responses.names import Names
from irtkit.support.arrays import Ints
from irtkit.support.errors import InputError, counted, listing


def long_to_wide(
    data: Data, *, person: Hashable, item: Hashable, response: Hashable
) -> pd.DataFrame:
    """Turn a table with one response in each row into one of people by items.

    Parameters
    ----------
    data : DataFrame
    person, item, response : column names
        They may also name levels of the index. Other columns are left out.

    Returns
    -------
    DataFrame
        People and items in their order of appearance, with NaN where a pair has no row.

    References
    ----------
    See docs/files.md, on the long format.

    Examples
    --------
    >>> import irtkit as irt
    >>> long = {"who": ["b", "b", "a"], "what": ["q2", "q1", "q2"], "code": [1, 0, 2]}
    >>> irt.long_to_wide(long, person="who", item="what", response="code")["q2"].to_dict()
    {'b': 1, 'a': 2}
    """
    frame = as_frame(data)
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    person_column = _column(frame, "person", person)
    item_column = _column(frame, "item", item)
    responses = _column(frame, "response", response)
    if len({person_column.name, item_column.name, responses.name}) < 3:
        raise InputError("person, item and response must name three different columns.")
    # Each response's row and column in the wide table.
    rows, people = _factorize(person_column)
    columns, items = _factorize(item_column)
    is_repeat = pd.Index(rows * len(items) + columns).duplicated()
    if is_repeat.any():
        pairs = dict.fromkeys(zip(rows[is_repeat], columns[is_repeat], strict=True))
        descriptions = (f"person {people[r]} on item {items[c]}" for r, c in pairs)
        raise InputError(
            f"There are several rows for {listing(descriptions, 5)}. Keep one response for each "
            "pair, or give each occasion its own person id."
        )
    # The long table's row for each [item, person]. `take` turns -1 into a missing value.
    long_rows = np.full((len(items), len(people)), -1)
    long_rows[columns, rows] = np.arange(len(frame))
    has_pandas_dtype = hasattr(responses.dtype, "na_value")
    values = responses.array if has_pandas_dtype else responses.to_numpy()
    by_item = [pd.api.extensions.take(values, indices, allow_fill=True) for indices in long_rows]
    wide = pd.DataFrame(dict(enumerate(by_item)), people.rename(person_column.name))
    return wide.set_axis(pd.Index(items.tolist(), tupleize_cols=False), axis=1)


def find_long_format_columns(frame: pd.DataFrame) -> tuple[Hashable, Hashable] | None:
    """Return two columns that look like the people and the items of a long table, or None.

    The values of each column repeat, yet no two rows have the same pair of values.
    """
    if not (3 <= frame.shape[1] <= 10 and len(frame) >= 20):
        return None
    candidates = []
    for name, column in frame.items():
        slots, distinct = pd.factorize(column.astype(str))
        if 2 * len(distinct) <= len(frame):
            candidates.append((name, slots, len(distinct)))
    for (first, rows, _), (second, columns, n_columns) in combinations(candidates, 2):
        if pd.Index(rows * n_columns + columns).is_unique:
            return first, second
    return None


def _column(frame: pd.DataFrame, argument: str, name: Hashable) -> pd.Series:
    """Return the column, or the level of the index, that the user named in `argument`."""
    index_names = [level for level in frame.index.names if level is not None and level not in frame]
    names = [*frame.columns, *index_names]
    k = Names(names, argument, "columns").one(name)
    if names.count(names[k]) > 1:
        raise InputError(f"Several columns are called {names[k]}. Rename them.")
    if k < frame.shape[1]:
        return frame.iloc[:, k]
    return frame.index.get_level_values(names[k]).to_series(frame.index)


def _factorize(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Return each row's position among the distinct values, and those values. Refuse gaps."""
    try:
        positions, distinct = pd.factorize(column)
    except TypeError:
        raise InputError(f"Column {column.name!r} holds lists or the like, not names.") from None
    is_missing = positions < 0
    if is_missing.any():
        raise InputError(
            f"Column {column.name!r} is missing in {counted(is_missing.sum(), 'row')}, first in "
            f"row {column.index[is_missing.argmax()]}. Fill it in, or drop those rows."
        )
    return positions, distinct
