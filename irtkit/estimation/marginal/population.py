"""A normal population for items that were calibrated without one.

Conditional and joint ML assume no distribution of theta, but EAP scores and some tests need one.
"""

from irtkit.estimation.marginal.optimization.maximise import Numerics
from irtkit.estimation.marginal.refitting import maximise
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import Constraints
from irtkit.estimation.marginal.specification.priors import Priors
from irtkit.estimation.marginal.specification.request import fix_item
from irtkit.estimation.marginal.specification.specify import Specification
from irtkit.estimation.marginal.specification.start import first_guess, start_values
from irtkit.estimation.marginal.specification.structure import Structure
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.support.errors import ConvergenceWarning, warn


def fit_population(bank: Bank, responses: Responses) -> Population:
    """Estimate the mean and SD of theta by marginal ML, with the items held fixed."""
    maximisation = maximise(_with_fixed_items(bank, responses), Numerics())
    if not maximisation.converged:
        warn(
            "The estimation of the population's mean and SD for these items did not converge. Use "
            "a method that needs no population distribution.",
            ConvergenceWarning,
        )
    population = maximisation.model().groups[0].population
    assert population is not None
    return population


def _with_fixed_items(bank: Bank, responses: Responses) -> Specification:
    """Specify a model of one group whose only free parameters are the mean and the SD."""
    structure = Structure.simple(bank)
    samples = Sample.for_each_group(responses)
    constraints = Constraints(structure, set())
    for i, item in enumerate(bank.items):
        fix_item(constraints, i, item)
    free = constraints.resolve()
    phi = first_guess(structure, responses, samples[0].counts, {})
    x = start_values(free, phi[None], [None])
    start = ModelRecord(free.groups_at(x), "mml")
    return Specification(responses, samples, free, Priors(), x, start, anchors=(), notes=())
