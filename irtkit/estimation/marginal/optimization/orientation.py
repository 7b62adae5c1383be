"""The direction of each factor, which the likelihood leaves open."""

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.support.arrays import Floats

_IN_ORDER = 0.8  # the items' mean correlation of slopes and codes


def orient(iteration: Iteration, counts: Floats) -> list[str]:
    """Turn each factor so that its slopes sum to a positive number, if nothing else fixes that.
    `counts` are the people by [item, category]. Gives a note if the codes tell no direction."""
    free, priors, x = iteration.objective.free, iteration.objective.priors, iteration.point.x
    mapping = free.mapping
    layout, m = mapping.layout, mapping.layout.n_factors
    notes = []
    for f in range(m):
        vectors, populations = mapping.split(mapping.natural(x))
        slopes = (
            vectors[0, layout.slopes[:, f]]
            if m > 1
            else layout.step_slopes(vectors[0]).sum(1) / layout.max_score
        )
        nominal = np.array([item.model == "nominal" for item in free.structure.bank.items])
        if not nominal.all():
            slopes = slopes[~nominal]
        elif (
            by_choice := _towards_common_choices(
                free.structure.bank.with_vector(vectors[0]), counts
            )
        ) is not None:
            slopes = by_choice
            notes.append(
                "The codes have no order, so theta rises towards the commonest responses, as "
                "right answers mostly are. To set the direction, fix a slope."
            )
        if slopes.sum() >= 0:
            continue
        turn = np.diag(np.where(np.arange(m) == f, -1.0, 1.0))
        vectors = np.array([layout.rescale(vector, np.zeros(m), turn) for vector in vectors])
        populations = [
            Population.of(turn @ p.means, turn @ p.covariance @ turn) for p in populations
        ]
        mirrored = mapping.nearest(vectors, populations)
        for form, own in zip(free.forms, free.shape_places, strict=True):
            mirrored[own] = form.mirrored(x[own])
        if np.isnan(natural := mapping.natural(mirrored)).any():
            continue
        reached, reached_populations = mapping.split(natural)
        moments = [[p.moments() for p in each] for each in (populations, reached_populations)]
        allowed = np.allclose(reached, vectors) and np.allclose(moments[0], moments[1], atol=1e-6)
        if allowed and np.isclose(priors.terms(mirrored)[0], priors.terms(x)[0]):
            x = mirrored
    if x is not iteration.point.x:
        iteration.move_to(x)
    return notes


def _towards_common_choices(bank: Bank, counts: Floats) -> Floats | None:
    """By nominal item, how far its commonest category lies above the mean; None if the slopes
    follow the order of the codes."""
    rises, correlations = [], []
    for item, people in zip(bank.items, counts, strict=True):
        slopes, people = np.array([0, *item.slopes]), people[: item.max_score + 1]
        (a, b), (_, c) = np.cov(slopes, np.arange(len(slopes)), aweights=people + 1e-9, ddof=0)
        correlations.append(b / np.sqrt(a * c + 1e-300))
        rises.append(slopes[people.argmax()] - np.average(slopes, weights=people + 1e-9))
    return None if abs(np.mean(correlations)) > _IN_ORDER else np.array(rises)
