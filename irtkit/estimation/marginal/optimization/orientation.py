"""The direction of each factor, which the likelihood leaves open."""

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.models.population import Population


def orient(iteration: Iteration) -> None:
    """Turn each factor so that its slopes sum to a positive number, if nothing else fixes that."""
    free, priors, x = iteration.objective.free, iteration.objective.priors, iteration.point.x
    mapping = free.mapping
    layout, m = mapping.layout, mapping.layout.n_factors
    for f in range(m):
        vectors, populations = mapping.split(mapping.natural(x))
        slopes = (
            vectors[0, layout.slopes[:, f]]
            if m > 1
            else layout.step_slopes(vectors[0]).sum(1) / layout.top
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
