"""Observed and expected counts as one long table, from which the plots can be redrawn."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank
from irtkit.models.tables import stack
from irtkit.responses.names import item_index
from irtkit.support.arrays import Floats, Ints


def frequency_table(
    bank: Bank,
    axis: str,
    levels: Floats | Ints,
    observed: Floats,
    expected: Floats,
    **extra: object,
) -> pd.DataFrame:
    """A row per item, category and level with people, from arrays with those three axes."""
    people = observed.sum(axis=1, keepdims=True)
    exists = np.arange(observed.shape[1])[:, None] <= bank.max_score[:, None, None]
    where = item, category, level = np.nonzero(exists & (people > 0))
    columns = {
        "item": item_index(bank.names).take(item),
        "category": category,
        "code": bank.codes_of(item, category),
        axis: levels[level],
        "n": people[item, 0, level],
        "observed": observed[where],
        "expected": expected[where],
    }
    others = {name: v[where] if isinstance(v, np.ndarray) else v for name, v in extra.items()}
    if bank.labels:
        others["label"] = np.array([own.label for own in bank.items], object)[item]
    return pd.DataFrame(columns | others)


def joined_frequencies(tables: Mapping[Hashable, Callable[[], pd.DataFrame]]) -> pd.DataFrame:
    """Make each group's table and join them, with a first column `group` unless it is None."""
    if None in tables:
        return tables[None]()
    joined = stack([make_table() for make_table in tables.values()], list(tables))
    return joined.reset_index("group").reset_index(drop=True)
