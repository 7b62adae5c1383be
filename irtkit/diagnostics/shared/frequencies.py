"""The `frequencies` of a test of items: its observed and expected counts as one long table.

The table holds all that is needed to draw the plots of the test again.
"""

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
    axis_values: Floats | Ints,
    observed: Floats,
    expected: Floats,
    **extra: object,
) -> pd.DataFrame:
    """Return a table with a row for each item, category and point at which there are people.

    `observed` and `expected` are [item, category, point]. The points are sum scores or values of
    theta: `axis` names their column, and `axis_values` lists them. Each of `extra` adds a column,
    from an array with the same three axes or from a constant.
    """
    people = observed.sum(axis=1, keepdims=True)
    category_exists = np.arange(observed.shape[1])[:, None] <= bank.max_score[:, None, None]
    cells = np.nonzero(category_exists & (people > 0))
    item, category, point = cells
    columns: dict[str, object] = {
        "item": item_index(bank.names).take(item),
        "category": category,
        "code": bank.codes_of(item, category),
        axis: axis_values[point],
        "n": people[item, 0, point],
        "observed": observed[cells],
        "expected": expected[cells],
    }
    for name, values in extra.items():
        columns[name] = values[cells] if isinstance(values, np.ndarray) else values
    if bank.labels:
        labels = np.array([bank_item.label for bank_item in bank.items], object)
        columns["label"] = labels[item]
    return pd.DataFrame(columns)


def joined_frequencies(tables: Mapping[Hashable, Callable[[], pd.DataFrame]]) -> pd.DataFrame:
    """Make each group's table, and join them with the groups' labels in a first column `group`.

    `tables` maps each label to a function that makes the table. The label None means that there
    are no groups, and then no column is added.
    """
    if None in tables:
        return tables[None]()
    joined = stack([make_table() for make_table in tables.values()], list(tables))
    return joined.reset_index("group").reset_index(drop=True)
