"""A normal population for items that were calibrated without one."""

from irtkit._errors import ConvergenceWarning, warn
from irtkit.estimation.marginal.constraints import Constraints
from irtkit.estimation.marginal.engine import estimates, margins, prepare
from irtkit.estimation.marginal.specification import fix_item
from irtkit.models.bank import Bank, Population
from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import find_patterns


def fit_population(bank: Bank, responses: Responses) -> Population:
    """Marginal ML of the mean and SD, with the items held fixed."""
    constraints = Constraints(bank, set())
    for i, item in enumerate(bank.items):
        fix_item(constraints, i, item)
    free, patterns = constraints.resolve(), find_patterns(responses)
    climb = prepare(responses, patterns, bank, free, counts=margins(bank, patterns))
    if climb.run("accelerated-em").status != "converged":
        warn(
            "The normal population for these items did not converge. Use a method that needs none.",
            ConvergenceWarning,
        )
    return estimates(bank, free, climb.point.x)[1]
