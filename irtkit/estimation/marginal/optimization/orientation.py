"""Choosing the direction of each factor, which the likelihood leaves open.

Replacing θ by −θ, and changing the signs of the slopes to match, gives the same likelihood. Of the
two mirror images, the fit takes the one in which the factor's slopes sum to a positive number,
unless fixed values or priors rule it out.
"""

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.support.arrays import Floats

# The codes of nominal items count as ordered if their correlation with the categories' slopes,
# averaged over the items, exceeds this in absolute value.
_MIN_CORRELATION_IF_ORDERED = 0.8


def orient(iteration: Iteration, counts: Floats) -> list[str]:
    """Reverse each factor whose slopes sum to a negative number, by moving `iteration`.

    Nominal items count only if all items are nominal. If their codes then have no order, theta is
    made to rise towards the commonest responses, by the people in counts[item, category], and the
    list that is returned has a note which says so.
    """
    free = iteration.objective.free
    mapping = free.mapping
    layout = mapping.layout
    bank = free.structure.bank
    nominal = np.array([item.model == "nominal" for item in bank.items])
    x = iteration.point.x
    notes = []
    for factor in range(layout.n_factors):
        vectors, _ = mapping.split(mapping.natural(x))
        first_group = vectors[0]
        if layout.n_factors > 1:
            slopes = first_group[layout.slope_positions[:, factor]]
        else:
            slopes = layout.step_slopes(first_group).sum(1) / layout.max_score
        if nominal.all():
            modal_slopes = _slopes_of_modal_categories(bank.with_vector(first_group), counts)
            if modal_slopes is not None:
                slopes = modal_slopes
                notes.append(
                    "The codes have no order, so theta was oriented to rise towards the commonest "
                    "responses, which are usually the right answers. To set the direction "
                    "yourself, fix a slope."
                )
        else:
            slopes = slopes[~nominal]
        if slopes.sum() >= 0:
            continue
        mirrored = _mirror_image(iteration.objective, x, factor)
        if mirrored is not None:
            x = mirrored
    if x is not iteration.point.x:
        iteration.move_to(x)
    return notes


def _mirror_image(objective: Objective, x: Floats, factor: int) -> Floats | None:
    """Return x with one factor reversed, or None if the constraints or the priors forbid that."""
    free = objective.free
    mapping = free.mapping
    layout = mapping.layout
    m = layout.n_factors
    reflection = np.diag(np.where(np.arange(m) == factor, -1.0, 1.0))
    vectors, populations = mapping.split(mapping.natural(x))
    vectors = np.array([layout.rescale(vector, np.zeros(m), reflection) for vector in vectors])
    populations = [
        Population.of(
            reflection @ population.means, reflection @ population.covariance @ reflection
        )
        for population in populations
    ]
    mirrored = mapping.nearest(vectors, populations)
    for form, shape in zip(free.density_families, free.shape_slices, strict=True):
        mirrored[shape] = form.mirrored(x[shape])

    # That is the nearest x within the constraints. It must reproduce the reflected model.
    natural = mapping.natural(mirrored)
    if np.isnan(natural).any():
        return None
    reached_vectors, reached_populations = mapping.split(natural)
    moments = [population.moments() for population in populations]
    reached_moments = [population.moments() for population in reached_populations]
    same_items = np.allclose(reached_vectors, vectors)
    if not (same_items and np.allclose(moments, reached_moments, atol=1e-6)):
        return None
    same_prior = np.isclose(objective.priors.terms(mirrored)[0], objective.priors.terms(x)[0])
    return mirrored if same_prior else None


def _slopes_of_modal_categories(bank: Bank, counts: Floats) -> Floats | None:
    """Return, by nominal item, its commonest category's slope less the mean over its responses.

    Returns None if the slopes follow the order of the codes, which then give the direction.
    """
    modal_slopes = []
    correlations = []
    for item, row in zip(bank.items, counts, strict=True):
        slopes = np.array([0, *item.slopes])
        people = row[: item.max_score + 1]
        weights = people + 1e-9
        covariance = np.cov(slopes, np.arange(len(slopes)), aweights=weights, ddof=0)
        product_of_sds = np.sqrt(covariance[0, 0] * covariance[1, 1] + 1e-300)
        correlations.append(covariance[0, 1] / product_of_sds)
        modal_slopes.append(slopes[people.argmax()] - np.average(slopes, weights=weights))
    if abs(np.mean(correlations)) > _MIN_CORRELATION_IF_ORDERED:
        return None
    return np.array(modal_slopes)
