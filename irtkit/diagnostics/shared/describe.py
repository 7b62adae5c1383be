"""Descriptive statistics of a table in which each row stands for a number of people."""

import numpy as np
import pandas as pd

from irtkit.support.arrays import Floats


def describe(table: pd.DataFrame, people: Floats) -> pd.DataFrame:
    """Return a row for each column of `table`: the n, mean, SD and range of its finite values.

    `people` holds the frequency of each row of `table`. The variance divides by n − 1.
    """
    rows = {}
    for column in table:
        values = table[column].to_numpy()
        usable = np.isfinite(values) & (people > 0)
        x = values[usable]
        freq = people[usable]
        n = freq.sum()
        if n == 0:
            rows[column] = (0, np.nan, np.nan, np.nan, np.nan)
            continue
        mean = freq @ x / n
        sd = np.sqrt(freq @ (x - mean) ** 2 / (n - 1)) if n > 1 else np.nan
        rows[column] = (int(n), mean, sd, x.min(), x.max())
    return pd.DataFrame.from_dict(rows, "index", columns=["n", "mean", "sd", "min", "max"])
