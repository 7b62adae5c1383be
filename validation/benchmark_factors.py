"""Three and five factors on the 2,800 people of bfi, for which no peer is practical."""

import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import timed
from scipy.special import expit, logsumexp, softmax

import irtkit as irt


def on_a_grid(fit: irt.Fit, data: pd.DataFrame, n_points: int) -> float:
    """An orthogonal graded model's log-likelihood on an even grid over ±6, without irtkit."""
    slopes = fit.items.filter(like="slope_").to_numpy()
    axis = np.linspace(-6, 6, n_points)
    nodes = np.reshape(np.meshgrid(*[axis] * slopes.shape[1]), (slopes.shape[1], -1))
    tables = []
    for a, d in zip(slopes, fit.items.filter(like="intercept").to_numpy(), strict=True):
        p = -np.diff(expit(a @ nodes + np.r_[np.inf, d, -np.inf][:, None]), axis=0)
        tables.append(np.vstack([np.log(np.maximum(p, 1e-300)), np.zeros(nodes.shape[1])]))
    prior = np.log(softmax(-(nodes**2).sum(axis=0) / 2))
    rows = (data - data.min()).fillna(-1).astype(int).to_numpy()
    return sum(
        logsumexp(prior + sum(t[x] for t, x in zip(tables, row, strict=True))) for row in rows
    )


def rows() -> list[dict[str, object]]:
    bfi = pd.read_csv(Path(__file__).parent / "data" / "bfi.csv")
    jobs = {
        "Three exploratory factors, 15 items": (bfi.iloc[:, :15], 3),
        "Five exploratory factors, 25 items": (bfi, 5),
        "Five correlated factors, 25 items": (bfi, {f: f"{f}1-{f}5" for f in "ACENO"}),
    }
    table = []
    warnings.simplefilter("ignore", irt.IrtkitWarning)
    for points in (3, 11):  # compiles the errors in both precisions
        irt.fit_mml(bfi.iloc[:200, :15], factors=3, points=points).parameters()
    for name, (data, factors) in jobs.items():
        seconds, fit = timed(partial(irt.fit_mml, data, factors=factors), repeats=1)
        start = time.perf_counter()
        fit.parameters()
        row = {"Job": name, "Seconds": seconds, "Its errors": time.perf_counter() - start}
        row["Log-likelihood"] = f"{fit.loglik:,.2f}"
        if factors == 3:
            row |= {f"On {n} points a side": f"{on_a_grid(fit, data, n):,.2f}" for n in (15, 31)}
        table.append(row)
    return table
