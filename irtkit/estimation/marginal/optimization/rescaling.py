"""Putting the items back on the stated scale, when their priors have stretched it.

Only the population ties theta to its mean and SD, with a weight that grows with the people. Priors
on the items pull on the scale with a weight that grows with the items. So with few people and many
items the priors win, and the people can end up with twice the SD that the fit states. Changing the
unit and the origin of theta undoes that, and leaves every probability of a response as it was.
"""

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.quadrature.grid import Grid
from irtkit.support.errors import counted

# The scale is left alone unless the people's SD or their mean is off by this many stated SDs.
_TOLERANCE = 0.1
# Where the people's posteriors are so wide that they barely differ from the population, one step
# does not reach the goal.
_MAX_ROUNDS = 5
# Priors on fewer items do not stretch the scale by their number. If they move it, that is because
# they are informative, which the user intends.
_MIN_ITEMS = 20


def restore_the_scale(iteration: Iteration) -> list[str]:
    """Move `iteration` so that the people have the stated mean and SD. Return a note if it did.

    It does nothing unless the priors are what sets the scale: one group, no anchor, no free moment.
    """
    objective = iteration.objective
    kinds = {prior.parameter for prior in objective.priors.components}
    has_free_moments = objective.free.of_kind("mean", "sd")
    if (
        type(objective.quadrature) is not Grid
        or has_free_moments
        or len(objective.free.mapping.layout.max_score) < _MIN_ITEMS
        or kinds <= {"guessing", "ceiling"}
    ):
        return []
    first_mean, first_sd = mean, sd = _moments_of_the_people(iteration)
    if max(abs(mean), abs(sd - 1)) < _TOLERANCE:
        return []
    mapping = objective.free.mapping
    for round_number in range(_MAX_ROUNDS):
        x = iteration.point.x
        [vector], [population] = mapping.split(mapping.natural(x))
        # The old theta is origin + sd × the new one.
        origin = population.mean * (1 - sd) + mean * population.sd
        rescaled = mapping.layout.rescale(vector, np.array([origin]), np.array([[sd]]))
        new_x = mapping.nearest(rescaled[None], [population])
        [reached], _ = mapping.split(mapping.natural(new_x))
        if not (np.allclose(reached, rescaled) and iteration.at(new_x)):
            if round_number == 0:  # Fixed values, or the bounds of a prior, set the scale.
                return []
            break
        iteration.move_to(new_x)
        mean, sd = _moments_of_the_people(iteration)
        if max(abs(mean), abs(sd - 1)) < _TOLERANCE / 10:
            break
    return [
        f"With {counted(round(sum(objective.sizes)), 'person', 'people')}, the priors outweighed "
        "the population distribution and moved the scale: in standard units of the assumed "
        f"population, the people had a mean of {first_mean:z.2f} and an SD of {first_sd:.2f}. The "
        "items were rescaled to match the assumed population, so the estimates are no longer "
        "exactly the posterior mode."
    ]


def _moments_of_the_people(iteration: Iteration) -> tuple[float, float]:
    """Return the mean and the SD of all the posteriors together, in the population's SDs."""
    expectation = iteration.point.expectation
    assert isinstance(expectation.rule, Grid)
    nodes = expectation.rule.nodes
    mean = np.average(nodes, weights=expectation.people)
    return float(mean), float(np.sqrt(np.average((nodes - mean) ** 2, weights=expectation.people)))
