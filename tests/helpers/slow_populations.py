"""Populations of any shape, by brute force from a model's public tables."""

from itertools import product

import numpy as np
import slow_irt

THETA = np.linspace(-10, 10, 801)


def on_scale(model):
    density = model.density(THETA).to_numpy()
    return density / density.sum()


def pattern_probabilities(items, mass, floor, ceiling, data):
    x, tops = (
        np.asarray(data, float),
        np.array([len(slow_irt.numbered(i, "intercept")) for i in items]),
    )
    lowest, highest = (((x == end) | np.isnan(x)).all(axis=1) for end in (0, tops))
    inside = slow_irt.likelihoods(items, x, THETA) @ mass
    return floor * lowest + ceiling * highest + (1 - floor - ceiling) * inside


def of_fit(fit, data):
    floor, ceiling = fit.model.population.iloc[0, 2:]
    return pattern_probabilities(
        slow_irt.items_of(fit)[0], on_scale(fit.model), floor, ceiling, data
    )


def all_patterns(tops):
    return np.array(list(product(*(range(top + 1) for top in tops))))
