"""Slow, obvious item response computations that share no code with irtkit.

An item is a dict of `model`, `link` and its parameters in the intercept form.
"""

from functools import lru_cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.special import expit, ndtr, ndtri, softmax

NODES = np.linspace(-8, 8, 161)
MASS = softmax(-(NODES**2) / 2)


def numbered(item, kind):
    return np.array([item[f"{kind}{k}"] for k in range(1, 12) if f"{kind}{k}" in item])


def probabilities(item, theta):
    """[category, point]"""
    d, a = numbered(item, "intercept"), item.get("slope", 1.0)
    if item["model"] in ("pcm", "gpcm", "rsm", "grsm", "nominal"):
        slopes = (
            numbered(item, "slope") if item["model"] == "nominal" else a * np.arange(1, len(d) + 1)
        )
        return softmax(np.r_[0, slopes][:, None] * theta + np.r_[0, d][:, None], axis=0)
    at_least = (ndtr if item.get("link") == "probit" else expit)(a * theta + d[:, None])
    g, u = item.get("guessing", 0), item.get("ceiling", 1)
    at_least = np.vstack([np.ones(len(theta)), g + (u - g) * at_least, np.zeros(len(theta))])
    return at_least[:-1] - at_least[1:]


def information(item, theta, step=1e-5):
    slope = (probabilities(item, theta + step) - probabilities(item, theta - step)) / (2 * step)
    return (slope**2 / np.maximum(probabilities(item, theta), 1e-300)).sum(axis=0)


def warm_j(item, theta, step=1e-3):
    """Σ P' P'' / P."""
    below, at, above = (probabilities(item, theta + k * step) for k in (-1, 0, 1))
    return (
        (above - below) * (above - 2 * at + below) / (2 * step**3 * np.maximum(at, 1e-300))
    ).sum(axis=0)


@lru_cache(maxsize=4)
def _tables(fit):
    table = fit.parameters("intercept")[["item", "parameter", "estimate"]].to_numpy().T
    mean, sd = fit.model.population.iloc[0, :2] if len(fit.model.population) else (0, 1)
    population = {"(population)": {"mean": mean, "variance": sd**2}}
    return table, fit.items[["model", "link"]].to_dict("index") | population


def items_of(fit, estimates=None):
    """The items, the mean and the SD, from a fit's public tables or other values in their place."""
    (names, parameters, values), rows = _tables(fit)
    items = {name: dict(row) for name, row in rows.items()}
    values = values if estimates is None else estimates
    for name, parameter, value in zip(names, parameters, values, strict=True):
        items[name][parameter] = value
    population = items.pop("(population)")
    return list(items.values()), population["mean"], np.sqrt(population["variance"])


def likelihoods(items, data, theta):
    """[person, point]; a missing response counts as 1."""
    total = np.ones((len(data), len(theta)))
    for item, x in zip(
        items, np.nan_to_num(np.asarray(data, float), nan=-1).astype(int).T, strict=True
    ):
        total *= np.vstack([probabilities(item, theta), np.ones(len(theta))])[x]
    return total


def logliks(items, mean, sd, data):
    return np.log(likelihoods(items, data, mean + sd * NODES) @ MASS)


def all_patterns(items, mean=0, sd=1):
    """Every pattern with its probability."""
    patterns = np.array(list(product(*(range(len(numbered(i, "intercept")) + 1) for i in items))))
    return patterns, np.exp(logliks(items, mean, sd, patterns))


def draw(items, theta, rng):
    columns = [
        (rng.random(len(theta)) > probabilities(i, theta).cumsum(axis=0)[:-1]).sum(axis=0)
        for i in items
    ]
    return pd.DataFrame({f"q{k}": column for k, column in enumerate(columns, 1)})


def random_item(model, rng, top=2, link="logit"):
    unit = 1.7 if link == "probit" else 1
    slope = (
        1.0
        if model in ("rasch", "pcm", "rsm")
        else 1.4
        if model == "1pl"
        else rng.uniform(1, 2.2) / unit
    )
    item = {"model": model, "link": link, "slope": slope}
    if model in ("rasch", "1pl", "2pl", "3pl", "4pl"):
        item |= {"guessing": 0.2} if model in ("3pl", "4pl") else {}
        item |= {"ceiling": 0.9} if model == "4pl" else {}
        return item | {"intercept1": -slope * rng.normal(0, 0.6)}
    d = -slope * (rng.normal(0, 0.4) + np.linspace(-0.9, 0.9, top))
    item |= {f"intercept{k}": v for k, v in enumerate(d if model == "grm" else d.cumsum(), 1)}
    if model == "nominal":
        del item["slope"]
        item |= {f"slope{k}": k * slope + rng.normal(0, 0.2) for k in range(1, top + 1)}
    return item


def simulated(models, n, seed, missing=0.0, **options):
    """Simulated responses to items q1, q2, ..., and the argument that names their models."""
    rng = np.random.default_rng(seed)
    data = draw([random_item(model, rng, **options) for model in models], rng.normal(size=n), rng)
    data = data.mask(rng.random(data.shape) < missing) if missing else data
    return data, dict(zip(data.columns, models, strict=True))


def polychoric(table):
    table = table[table.sum(axis=1) > 0][:, table.sum(axis=0) > 0]
    rows, columns = (
        np.r_[-9, ndtri(table.sum(axis=a).cumsum()[:-1] / table.sum()), 9] for a in (1, 0)
    )

    def cell(a, b, rho):
        def strip(x):
            low, high = ndtr((columns[b : b + 2] - rho * x) / np.sqrt(1 - rho**2))
            return np.exp(-x * x / 2) * (high - low)

        return max(quad(strip, rows[a], rows[a + 1], epsabs=1e-13)[0], 1e-300)

    def negative(rho):
        return -sum(n * np.log(cell(a, b, rho)) for (a, b), n in np.ndenumerate(table) if n)

    return minimize_scalar(negative, bounds=(-0.999, 0.999), options={"xatol": 1e-8}).x
