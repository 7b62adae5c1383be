"""The distribution of theta among the people who gave a source's responses."""

from irtkit.estimation.marginal.population import fit_population
from irtkit.fits.source import Source
from irtkit.models.population import Population


def sample_population(source: Source) -> Population:
    """Return the population of the people in a source that has one group.

    If the responses are a fit's own data, that is the fit's population. Other people may differ
    from those who were fitted, so they get a normal population, estimated with the items held fixed
    and remembered with the source.
    """
    if source.fit:
        # The argument words an error that only a Model can raise.
        return source.population("")
    if sample_population not in source.memo:
        source.memo[sample_population] = fit_population(source.bank, source.responses)
    return source.memo[sample_population]
