"""A normal population for items that were calibrated without one."""

from irtkit.estimation.marginal.optimization.maximise import Numerics, maximise_likelihood
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import Constraints
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.estimation.marginal.specification.request import fix_item
from irtkit.estimation.marginal.specification.start import first_guess, start_values
from irtkit.estimation.marginal.specification.structure import Structure
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.responses.encoded import Responses
from irtkit.support.errors import ConvergenceWarning, warn


def fit_population(bank: Bank, responses: Responses) -> Population:
    """Marginal ML of the mean and SD, with the items held fixed."""
    structure, samples = Structure.simple(bank), Sample.each_of(responses)
    constraints = Constraints(structure, set())
    for i, item in enumerate(bank.items):
        fix_item(constraints, i, item)
    free, phi = constraints.resolve(), first_guess(structure, responses, samples[0].counts, {})
    x = start_values(free, phi[None], [None])
    iteration = maximise_likelihood(samples, free, x, Priors(), Numerics())
    if iteration.status != "converged":
        warn(
            "The normal population for these items did not converge. Use a method that needs none.",
            ConvergenceWarning,
        )
    return free.mapping.split(free.mapping.natural(iteration.point.x))[1][0]
