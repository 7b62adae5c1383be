"""The count, mean, SD and range of values that each stand for some people."""

import numpy as np
import pandas as pd

from irtkit.support.arrays import Floats


def describe(table: pd.DataFrame, people: Floats) -> pd.DataFrame:
    """A row for each column, over its finite values."""
    rows = {}
    for column in table:
        values = table[column].to_numpy()
        usable = np.isfinite(values) & (people > 0)
        x, n = values[usable], people[usable].sum()
        if n == 0:
            rows[column] = (0, np.nan, np.nan, np.nan, np.nan)
            continue
        mean = people[usable] @ x / n
        sd = np.sqrt(people[usable] @ (x - mean) ** 2 / (n - 1)) if n > 1 else np.nan
        rows[column] = (int(n), mean, sd, x.min(), x.max())
    return pd.DataFrame.from_dict(rows, "index", columns=["n", "mean", "sd", "min", "max"])
