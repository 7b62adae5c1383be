"""The distribution of theta among the people who gave a source's responses."""

from irtkit.estimation.marginal.population import fit_population
from irtkit.fits.source import Source
from irtkit.models.population import Population


def population_here(source: Source) -> Population:
    """Return the population of the people in a source that has one group.

    If the responses are a fit's own data, that is the fit's population. Other people may differ
    from those who were fitted, so they get a normal population, estimated with the items held fixed
    and remembered with the source.
    """
    if source.fit:
        # The argument words an error that only a Model can raise.
        return source.population("")
    if population_here not in source.memo:
        source.memo[population_here] = fit_population(source.bank, source.responses)
    return source.memo[population_here]
