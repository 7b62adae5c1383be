"""From a row for each response to a row for each person."""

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
    given = {"person": person, "item": item, "response": response}
    who, what, responses = (_column(frame, argument, name) for argument, name in given.items())
    if len({who.name, what.name, responses.name}) < 3:
        raise InputError("person, item and response must name three different columns.")
    (rows, people), (columns, items) = _number_off(who), _number_off(what)
    repeats = pd.Index(rows * len(items) + columns).duplicated()
    if repeats.any():
        pairs = dict.fromkeys(zip(rows[repeats], columns[repeats], strict=True))
        named = (f"person {people[r]} on item {items[c]}" for r, c in pairs)
        raise InputError(
            f"There are several rows for {listing(named, 5)}. Keep one response for each pair, "
            "or give each occasion its own person id."
        )
    source = np.full((len(items), len(people)), -1)
    source[columns, rows] = np.arange(len(frame))
    values = responses.array if hasattr(responses.dtype, "na_value") else responses.to_numpy()
    taken = [pd.api.extensions.take(values, k, allow_fill=True) for k in source]
    wide = pd.DataFrame(dict(enumerate(taken)), people.rename(who.name))
    return wide.set_axis(pd.Index(items.tolist(), tupleize_cols=False), axis=1)


def long_columns(frame: pd.DataFrame) -> tuple[Hashable, Hashable] | None:
    """Two columns that look like the people and the items of a long table."""
    if not (3 <= frame.shape[1] <= 10 and len(frame) >= 20):
        return None
    keys = [(name, *pd.factorize(column.astype(str))) for name, column in frame.items()]
    repeating = [own for own in keys if 2 * len(own[2]) <= len(frame)]
    for (first, rows, _), (second, columns, distinct) in combinations(repeating, 2):
        if pd.Index(rows * len(distinct) + columns).is_unique:
            return first, second
    return None


def _column(frame: pd.DataFrame, argument: str, name: Hashable) -> pd.Series:
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    names = [*frame.columns, *levels]
    k = Names(names, argument, "columns").one(name)
    if names.count(names[k]) > 1:
        raise InputError(f"Several columns are called {names[k]}. Rename them.")
    if k < frame.shape[1]:
        return frame.iloc[:, k]
    return frame.index.get_level_values(names[k]).to_series(frame.index)


def _number_off(column: pd.Series) -> tuple[Ints, pd.Index]:
    try:
        numbers, distinct = pd.factorize(column)
    except TypeError:
        raise InputError(f"Column {column.name!r} holds lists or the like, not names.") from None
    if (absent := numbers < 0).any():
        raise InputError(
            f"Column {column.name!r} is missing in {counted(absent.sum(), 'row')}, first in row "
            f"{column.index[absent.argmax()]}. Fill it in, or drop those rows."
        )
    return numbers, distinct
