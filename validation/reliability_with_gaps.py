"""Compare the reported reliability with the squared correlation of EAP scores and the true theta.

Each design is simulated with a bank of 60 binary items. Run it as

    python validation/reliability_with_gaps.py
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import irtkit as irt

N_PEOPLE, N_ITEMS, N_RUNS = 4000, 60, 3
DIFFICULTY = np.linspace(-2.5, 2.5, N_ITEMS)
POSITION = np.arange(N_ITEMS)


def complete(rng, theta, right):
    return np.ones(right.shape, bool)


def random_gaps(rng, theta, right):
    return rng.random(right.shape) < 0.7


def booklets(rng, theta, right):
    first = 5 * rng.integers(0, 12, (len(theta), 1))
    return (rng.permutation(N_ITEMS) - first) % N_ITEMS < 10


def long_and_short(rng, theta, right):
    return (rng.random((len(theta), 1)) < 0.5) | (POSITION % 12 == 6)


def aimed_booklets(rng, theta, right):
    """Three overlapping booklets, given by a grade that correlates 0.8 with theta."""
    grade = np.digitize(0.8 * theta + 0.6 * rng.normal(size=len(theta)), [-0.5, 0.5])
    return (abs(POSITION - 15 * (grade[:, None] + 1)) <= 12) & (POSITION % 2 == 0)


def routed(rng, theta, right):
    router = POSITION % 10 == 5
    goes_up = right[:, router].sum(axis=1, keepdims=True) > 3
    return router | ((goes_up == (POSITION >= 30)) & (POSITION % 3 == 0))


def adaptive(rng, theta, right):
    """Ten items, each the unused one that is nearest to the current posterior mean."""
    grid = np.linspace(-4, 4, 41)
    p = expit(1.5 * (grid - DIFFICULTY[:, None]))
    posterior = np.tile(np.exp(-(grid**2) / 2), (len(theta), 1))
    given, rows = np.zeros(right.shape, bool), np.arange(len(theta))
    for _ in range(10):
        mean = posterior @ grid / posterior.sum(axis=1)
        item = np.where(given, np.inf, abs(DIFFICULTY - mean[:, None])).argmin(axis=1)
        given[rows, item] = True
        posterior *= np.where(right[rows, item, None], p[item], 1 - p[item])
    return given


def simulate(design, seed, n=N_PEOPLE):
    """Return the bank, the responses that this design leaves, and the true thetas."""
    rng = np.random.default_rng(seed)
    theta = rng.normal(size=n)
    right = rng.random((n, N_ITEMS)) < expit(1.5 * (theta[:, None] - DIFFICULTY))
    data = pd.DataFrame(right.astype(float)).add_prefix("q").where(design(rng, theta, right))
    table = pd.DataFrame({"item": data.columns, "a": 1.5, "b": DIFFICULTY})
    return irt.read_parameters(table, model="2pl", D=1, min_code=0), data, theta


def one_run(design, seed):
    bank, data, theta = simulate(design, seed)
    scores = irt.score(bank, data, method="eap")["theta"]
    return {
        "whole bank": irt.marginal_reliability(bank),
        "targeting": irt.targeting(bank, data)["reliability"].item(),
        "squared correlation": scores.corr(pd.Series(theta)) ** 2,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", irt.IrtkitWarning)
    designs = complete, random_gaps, booklets, long_and_short, aimed_booklets, routed, adaptive
    means = {
        design.__name__: pd.DataFrame(one_run(design, seed) for seed in range(N_RUNS)).mean()
        for design in designs
    }
    print(pd.DataFrame(means).T.round(3))
