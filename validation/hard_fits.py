"""Random hard fits: steep slopes, tiny samples, rare categories, one to three factors.

Each reported log-likelihood is compared with a direct integration that shares no code with irtkit.
"""

import argparse
import faulthandler
import time
import warnings

import numpy as np
import pandas as pd
from harness import markdown
from scipy.special import expit, logsumexp

import irtkit as irt

POINTS = {1: 4001, 2: 281, 3: 71}
TOLERANCE, HANG = 0.05, 300


def simulate(seed: int) -> tuple[pd.DataFrame, int, dict]:
    rng = np.random.default_rng(seed)
    m, n = (1, 2, 1, 2, 3)[seed % 5], rng.choice([30, 60, 150, 400])
    k, top = m * rng.integers(3, 5) + 2 * (m == 1), rng.choice([1, 2, 4])
    own = np.arange(k) % m
    slopes = rng.uniform(0.7, rng.choice([2, 4, 7]), k)
    theta = rng.multivariate_normal(np.zeros(m), 0.4 + 0.6 * np.eye(m), n)
    cuts = np.sort(rng.normal(rng.choice([0, 1]), 0.8, (k, top)))
    latent = theta[:, own] + rng.logistic(size=(n, k)) / slopes
    data = pd.DataFrame((latent[:, :, None] > cuts).sum(axis=2)).add_prefix("q")
    factors = {f"F{f}": list(data.columns[own == f]) for f in range(m)}
    options = {"model": rng.choice(["grm", "gpcm"]), "drop_constant": True}
    return data, m, options | ({} if m == 1 else {"factors": m if rng.random() < 0.4 else factors})


def integrated(fit: irt.Fit, data: pd.DataFrame, m: int) -> float:
    axis = np.linspace(-6, 6, POINTS[m])
    grid = np.reshape(np.meshgrid(*[axis] * m), (m, -1))
    grid = grid[:, (grid**2).sum(axis=0) < 37]
    log_mass = -(grid**2).sum(axis=0) / 2
    values, vectors = np.linalg.eigh(fit.model.correlations.to_numpy())
    theta = vectors * np.sqrt(values.clip(0)) @ grid
    table = fit.parameters("intercept").dropna(subset="estimate").set_index(["item", "parameter"])
    rows = data.value_counts().reset_index()
    chosen, logs = [], []
    for name, item in fit.model.items.iterrows():
        own = table.loc[name, "estimate"]
        slopes = item.filter(like="slope").astype(float).fillna(0).to_numpy()
        z, d = slopes @ theta, own.filter(like="intercept").to_numpy()[:, None]
        if item["model"] == "gpcm":
            logits = np.arange(len(d) + 1)[:, None] * z + np.vstack([0, d])
            logs.append(logits - logsumexp(logits, axis=0))
        else:
            above = expit(z + np.vstack([np.inf, d, -np.inf]))
            logs.append(np.log((above[:-1] - above[1:]).clip(1e-300)))
        chosen.append(rows[name].to_numpy()[:, None] == item["codes"])
    chosen, logs = np.hstack(chosen).astype(float), np.vstack(logs)
    each = [np.log(np.exp(own @ logs + log_mass).sum(axis=1)) for own in np.array_split(chosen, 20)]
    return rows["count"] @ (np.concatenate(each) - logsumexp(log_mass))


def one_fit(seed: int) -> dict:
    data, m, options = simulate(seed)
    faulthandler.dump_traceback_later(HANG, exit=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        try:
            fit = irt.fit_mml(data, **options)
        except irt.InputError:
            return {"seed": seed, "factors": m, "refused": True}
        seconds = time.process_time() - began
        error = abs(fit.loglik - integrated(fit, data, m))
    warned = any("log-likelihood is off" in str(own.message) for own in caught)
    return {
        **{"seed": seed, "factors": m, "refused": False, "converged": fit.converged},
        **{"seconds": seconds, "warned": warned, "error": error},
    }


def summary(m: int, fits: pd.DataFrame) -> dict:
    silent = fits.loc[fits["warned"].eq(False), "error"]
    return {
        "Factors": m,
        "Data sets": len(fits),
        "Refused": fits["refused"].sum(),
        "Converged": fits["converged"].eq(True).sum(),
        "Warn of the integral": fits["warned"].eq(True).sum(),
        f"Off by over {TOLERANCE} without that": (~(silent <= TOLERANCE)).sum(),
        "Largest such error": f"{silent.max():.3f}",
        "Slowest, CPU s": f"{fits['seconds'].max():.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=300)
    results = pd.DataFrame(map(one_fit, range(parser.parse_args().data_sets)))
    print(markdown([summary(*own) for own in results.groupby("factors")]))
