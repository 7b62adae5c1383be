"""Where some people lie on a model's scale."""

from irtkit.estimation.marginal.population import fit_population
from irtkit.fits.source import Source
from irtkit.models.population import Population


def population_here(source: Source) -> Population:
    """Of one group: a fit's own, and for other people a normal one, with the items held fixed."""
    if source.fit:
        return source.population("")
    if population_here not in source.memo:
        source.memo[population_here] = fit_population(source.bank, source.responses)
    return source.memo[population_here]
