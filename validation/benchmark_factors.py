"""Times exploratory and confirmatory models, against the Python package mirt on HADS.

Needs the `benchmark` extra, and the HADS data.
"""

import warnings
from pathlib import Path

import mirt
import numpy as np
import pandas as pd
from harness import machine, timed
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


if __name__ == "__main__":
    warnings.simplefilter("ignore", irt.DataWarning)
    hads, bfi = irt.datasets.hads(), pd.read_csv(Path(__file__).parent / "data" / "bfi.csv")
    ours, fit = timed(lambda: irt.fit_mml(hads, factors=2))
    peer, theirs = timed(lambda: mirt.fit_mirt(hads.to_numpy(), "GRM", n_factors=2), repeats=3)
    with_errors, _ = timed(lambda: irt.fit_mml(hads, factors=2).parameters())
    bare, _ = timed(
        lambda: mirt.fit_mirt(hads.to_numpy(), "GRM", 2, compute_standard_errors=False), 3
    )
    print(machine())
    print(f"HADS, two factors: loglik {fit.loglik:.2f}; mirt {theirs.log_likelihood:.2f}")
    print(f"  no errors: {ours:.3f} s; mirt {bare:.2f} s; ratio {bare / ours:.1f}")
    print(f"  with errors: {with_errors:.3f} s; mirt {peer:.2f} s; ratio {peer / with_errors:.1f}")

    seconds, fit = timed(lambda: irt.fit_mml(bfi.iloc[:, :15], factors=3), repeats=3)
    print(f"bfi, 15 items, three factors: {seconds:.1f} s, loglik {fit.loglik:.2f}")
    for n_points in (15, 31):
        loglik = on_a_grid(fit, bfi.iloc[:, :15], n_points)
        print(f"  on a grid of {n_points} points a side: {loglik:.2f}")
    for name, factors in (("exploratory", 5), ("correlated", {f: f"{f}1-{f}5" for f in "ACENO"})):
        seconds, fit = timed(lambda f=factors: irt.fit_mml(bfi, factors=f), repeats=1)
        print(f"bfi, 25 items, five {name} factors: {seconds:.1f} s, loglik {fit.loglik:.1f}")
