"""Slow, obvious computations for several factors and groups. They share no code with irtkit."""

from functools import lru_cache

import numpy as np
import pandas as pd
import slow_irt as slow
from scipy.special import softmax

CROSSED_SLOPES = [[1.6, 0], [1.2, 0], [1.4, 0.8], [0, 1.5], [0, 1.1], [0, 1.8]]


@lru_cache
def standard_points(m, n):
    """An even grid over ±6 in every dimension, without the far corners."""
    points = np.reshape(np.meshgrid(*[np.linspace(-6, 6, n)] * m), (m, -1))
    points = points[:, (points**2).sum(axis=0) <= 42]
    return points, softmax(-(points**2).sum(axis=0) / 2)


@lru_cache(maxsize=4)
def _tables(fit):
    table, model = fit.parameters("intercept"), fit.model
    grouped = "group" in table
    models = {g: model.for_group(g) for g in table["group"].unique()} if grouped else {None: model}
    groups = {}
    for label, own in models.items():
        factors, sd = list(own.population.index), own.population["sd"].to_numpy()
        slopes = own.items.filter(regex="^slope").to_dict("index")
        items = {
            k: row | slopes[k] for k, row in own.items[["model", "link"]].to_dict("index").items()
        }
        groups[label] = (
            items,
            own.population["mean"].to_numpy(),
            own.correlations.to_numpy() * np.outer(sd, sd),
        )
    labels = table["group"] if grouped else [None] * len(table)
    return (
        factors,
        groups,
        list(zip(labels, table["item"], table["parameter"], strict=True)),
        table["estimate"].to_numpy(),
    )


def groups_of(fit, values=None):
    """{group: (items, means, covariance)}, from a fit's public tables or from other values."""
    factors, known, names, estimates = _tables(fit)
    groups = {
        g: ({k: dict(v) for k, v in items.items()}, mean.copy(), cov.copy())
        for g, (items, mean, cov) in known.items()
    }
    for (g, item, name), value in zip(names, estimates if values is None else values, strict=True):
        kind, *which = name.split("_")
        where = [factors.index(f) for f in which] or [0]
        if item != "(population)":
            # An item that the group never saw is not in its model.
            groups[g][0].get(item, {})[name] = value
        elif kind == "mean":
            groups[g][1][where[0]] = value
        else:
            groups[g][2][where[0], where[-1]] = groups[g][2][where[-1], where[0]] = value
    return groups


def curves(item, theta):
    """[category, point], at theta [factor, point]."""
    slopes = np.array([value for name, value in item.items() if name.startswith("slope")])
    return slow.probabilities(item | {"slope": 1.0}, slopes @ theta)


def likelihoods(items, data, theta):
    total = np.ones((len(data), theta.shape[1]))
    for name, item in items.items():
        x = np.nan_to_num(np.asarray(data[name], float), nan=-1).astype(int)
        total *= np.vstack([curves(item, theta), np.ones(theta.shape[1])])[x]
    return total


def points(mean, covariance, n):
    standard, mass = standard_points(len(mean), n)
    return mean[:, None] + np.linalg.cholesky(covariance) @ standard, mass


def loglik(fit, data, n, values=None, column=None):
    total = 0.0
    for label, (items, mean, covariance) in groups_of(fit, values).items():
        theta, mass = points(mean, covariance, n)
        rows = data if label is None else data[data[column] == label]
        total += np.log(likelihoods(items, rows, theta) @ mass).sum()
    return total


def draw(slopes, n, seed, mean=0, covariance=None, model="grm", top=2):
    """Simulated responses to q1, q2, ... with these slopes [item, factor]; and the intercepts."""
    slopes, rng = np.array(slopes, float), np.random.default_rng(seed)
    m = slopes.shape[1]
    theta = rng.multivariate_normal(
        mean + np.zeros(m), np.eye(m) if covariance is None else covariance, n
    )
    steps = np.linspace(-0.5, 0.5, len(slopes))[:, None] + (
        np.linspace(1, -1, top) if top > 1 else 0
    )
    intercepts = steps if model == "grm" else steps.cumsum(axis=1)
    columns = {}
    for k, (a, d) in enumerate(zip(slopes, intercepts, strict=True), 1):
        item = {"model": model} | {f"intercept{h}": value for h, value in enumerate(d, 1)}
        columns[f"q{k}"] = slow.draw([item], theta @ a, rng)["q1"]
    return pd.DataFrame(columns), intercepts
