"""Observed and expected counts as one long table, from which the plots can be redrawn."""

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank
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
