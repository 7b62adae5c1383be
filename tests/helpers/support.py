"""Stored answers and simulated data."""

from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[2]


def published(name):
    return pd.read_csv(ROOT / "validation" / "published" / f"{name}.csv")


def reference(name, case=None):
    table = pd.read_csv(ROOT / "validation" / "reference" / f"{name}.csv")
    return table if case is None else table[table["case"] == case]


def assert_close(actual, expected, tolerance):
    """Absolute closeness, with no NaN and nothing empty."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.size > 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def rasch_data(seed, n, tops, missing=0.0, spread=0.7, sd=1.2):
    """Simulated partial credit responses to items q1, q2, ... with these top categories."""
    rng = np.random.default_rng(seed)
    theta, columns = rng.normal(0, sd, n), {}
    for k, top in enumerate(tops, 1):
        thresholds = rng.normal(0, spread) + np.sort(rng.normal(0, 0.5, top))
        z = np.column_stack([np.zeros(n), np.cumsum(theta[:, None] - thresholds, axis=1)])
        columns[f"q{k}"] = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    frame = pd.DataFrame(columns)
    return frame.mask(rng.random(frame.shape) < missing) if missing else frame


def etas(fit):
    """Each item's category weights (0, η_1, ...), from the public table."""
    table = fit.parameters("intercept").dropna(subset="estimate")
    return [np.r_[0, rows["estimate"]] for _, rows in table.groupby("item", sort=False)]
