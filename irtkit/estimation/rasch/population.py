"""A normal population for Rasch items, which were calibrated without one."""

import numpy as np

from irtkit.estimation.marginal.population import fit_population
from irtkit.estimation.shared.quasi_newton import ascend
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats

# Twice the log-likelihood that may still be missing.
_TOLERANCE = 1e-7


def rasch_population(
    bank: Bank, responses: Responses, near: Population | None = None
) -> Population:
    """Marginal ML of the mean and SD, with the items held fixed."""
    return fit_population(bank, responses) if near is None else _from_nearby(bank, responses, near)


def _from_nearby(bank: Bank, responses: Responses, start: Population) -> Population:
    """From score groups, which is all that Rasch items need."""
    groups = score_groups(responses)
    reach = 7 * start.sd
    # No posterior is narrower than 2 / √Σ top².
    spacing = min(start.sd / 2, 2 / np.sqrt((bank.max_score**2).sum()))
    theta = start.mean + np.linspace(-reach, reach, int(2 * reach / spacing) + 2)
    logliks = np.outer(groups.score, theta)
    logliks += (groups.booklets @ bank.log_probabilities(theta)[:, 0])[groups.booklet]
    likelihoods = np.exp(logliks - logliks.max(axis=1, keepdims=True))

    def slope(x: Floats) -> tuple[float, Floats]:
        z = (theta - x[0]) / np.exp(x[1])
        mass = np.exp(-(z**2) / 2) + 1e-300
        mass /= mass.sum()
        marginal = likelihoods @ mass
        excess = (groups.people / marginal) @ likelihoods * mass - groups.people.sum() * mass
        return float(groups.people @ np.log(marginal)), excess @ np.c_[z / np.exp(x[1]), z**2]

    first = np.array([start.mean, np.log(start.sd)])
    found = ascend(slope, first, np.diag([start.sd**2, 1]) / groups.people.sum(), _TOLERANCE)
    return Population.of(found[0][0], np.exp(2 * found[0][1])) if found else start
