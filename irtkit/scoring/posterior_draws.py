"""Random draws from each person's posterior over several factors.

A grid fine enough to draw from is out of reach beyond two or three factors. So every draw is the
end of its own Metropolis-Hastings chain. Odd steps propose from a multivariate t about the
posterior mode, which lets a chain forget its start at once where the posterior is nearly normal.
Even steps are a random walk, which carries it through a skewed or many-dimensional posterior.

The chains run in standardised coordinates ξ, in which the population is standard normal.
"""

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.quadrature.curves import Curves
from irtkit.support.arrays import Categories, Floats
from irtkit.support.parallel import map_chunks, split

_STEPS, _STEPS_PER_FACTOR = 30, 5
_PROPOSAL_DF = 6.0
# The random walk's step in posterior SDs, times the root of the number of factors.
_WALK_SCALE = 2.38
_CELLS_PER_CHUNK = 2**17
# The table of curves that finds the modes: its reach in SDs, and its cells in logits.
_REACH, _LOGITS_PER_CELL = 10.0, 0.08


def draw_factors(
    bank: Bank, population: Population, patterns: Categories, draws: int, rng: np.random.Generator
) -> Floats:
    """Return draws of theta as [person, draw, factor], from responses [item, person]."""
    standardised = bank.with_vector(bank.standardised(population))
    curves = standardised_curves(bank, population)
    cells_per_person = draws * len(bank.items) * (int(bank.max_score.max()) + 1)
    chunks = split(patterns.shape[1], _CELLS_PER_CHUNK // cells_per_person)
    # Each chunk has its own random numbers, so the threads do not change the draws.
    streams = dict(zip((chunk.start for chunk in chunks), rng.spawn(len(chunks)), strict=True))

    def of_chunk(chunk: slice) -> Floats:
        responses = np.ascontiguousarray(patterns[:, chunk].T)
        modes, roots = modes_and_roots(curves, responses, len(population.means))
        return _run_chains(
            standardised,
            responses.repeat(draws, axis=0),
            modes.repeat(draws, axis=0),
            roots.repeat(draws, axis=0),
            streams[chunk.start],
        )

    standard = np.concatenate(list(map_chunks(of_chunk, chunks)))
    return population.from_standard(standard.T).T.reshape(patterns.shape[1], draws, -1)


def standardised_curves(bank: Bank, population: Population) -> Curves:
    """Return the table of the items' curves in ξ, from which posterior modes are found."""
    return Curves.of(bank.layout, bank.standardised(population), _REACH, _LOGITS_PER_CELL)


def modes_and_roots(curves: Curves, responses: Categories, n_factors: int) -> tuple[Floats, Floats]:
    """Return each posterior's mode in ξ, and the root of its inverse curvature there.

    They are [person, factor] and [person, factor, factor], from responses [person, item].
    """
    modes, precisions = curves.modes(responses, np.zeros((len(responses), n_factors)))
    return modes, np.linalg.cholesky(np.linalg.inv(precisions))


def _run_chains(
    bank: Bank, responses: Categories, modes: Floats, roots: Floats, rng: np.random.Generator
) -> Floats:
    """Return the last ξ [chain, factor] of a chain for each row of responses [chain, item].

    The state z stands for ξ = mode + root z, where root root' is the inverse of the posterior's
    curvature at its mode.
    """
    n_chains, n_factors = modes.shape
    chosen, answered = responses.T.clip(0)[:, None].astype(np.int64), responses.T >= 0

    def position(z: Floats) -> Floats:
        return modes + np.einsum("cfg,cg->cf", roots, z)

    def log_posterior(z: Floats) -> Floats:
        xi = position(z)
        log_p = np.take_along_axis(bank.log_probabilities(xi.T), chosen, axis=1)[:, 0]
        return np.where(answered, log_p, 0).sum(axis=0) - (xi**2).sum(axis=1) / 2

    def log_t_density(z: Floats) -> Floats:
        return -(_PROPOSAL_DF + n_factors) / 2 * np.log1p((z**2).sum(axis=1) / _PROPOSAL_DF)

    state = rng.standard_normal(modes.shape)
    current = log_posterior(state)
    for step in range(1, _STEPS + _STEPS_PER_FACTOR * n_factors + 1):
        noise = rng.standard_normal(modes.shape)
        if step % 2:
            proposal = noise / np.sqrt(rng.chisquare(_PROPOSAL_DF, (n_chains, 1)) / _PROPOSAL_DF)
            correction = log_t_density(state) - log_t_density(proposal)
        else:
            proposal = state + _WALK_SCALE / np.sqrt(n_factors) * noise
            correction = np.zeros(n_chains)
        proposed = log_posterior(proposal)
        accepted = -rng.standard_exponential(n_chains) < proposed - current + correction
        state[accepted], current[accepted] = proposal[accepted], proposed[accepted]
    return position(state)
