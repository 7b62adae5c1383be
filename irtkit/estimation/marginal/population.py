"""A normal population for items that were calibrated without one."""

from irtkit._errors import ConvergenceWarning, warn
from irtkit.estimation.marginal.constraints import Constraints
from irtkit.estimation.marginal.engine import Sample, prepare
from irtkit.estimation.marginal.specification import fix_item
from irtkit.estimation.marginal.start import first_guess, start_values
from irtkit.estimation.marginal.structure import Structure
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.responses.encoded import Responses


def fit_population(bank: Bank, responses: Responses) -> Population:
    """Marginal ML of the mean and SD, with the items held fixed."""
    structure, samples = Structure.simple(bank), Sample.each_of(responses)
    constraints = Constraints(structure, set())
    for i, item in enumerate(bank.items):
        fix_item(constraints, i, item)
    free, phi = constraints.resolve(), first_guess(structure, responses, samples[0].counts, {})
    climb = prepare(samples, free, start_values(free, phi[None], [None]))
    if climb.run("accelerated-em").status != "converged":
        warn(
            "The normal population for these items did not converge. Use a method that needs none.",
            ConvergenceWarning,
        )
    return free.mapping.split(free.mapping.natural(climb.point.x))[1][0]
