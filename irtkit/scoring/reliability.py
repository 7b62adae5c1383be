"""Marginal reliability: how much of the population's variance the scores recover."""

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import shares_of_people
from irtkit.fits.source import Calibration, calibration_of, model_of, population_of
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.factors import error_variances
from irtkit.models.model import Model
from irtkit.models.population import Population, pooled_population
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.names import ItemSpec
from irtkit.scoring.grids import posterior_grid
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread


@one_blas_thread
def marginal_reliability(source: Fit | Model, *, items: ItemSpec = None) -> float | pd.Series:
    """The population's mean of information / (information + 1 / variance).

    That is one less the mean error variance over the population's variance. With groups or split
    items it is of all the people together; `targeting` gives each group's.

    Parameters
    ----------
    source : Fit or Model
    items : optional
        Give it for a short form of these items.

    Returns
    -------
    float, or a Series by factor
        With several factors it is of the scores that `score` gives, in which each factor draws on
        the items of those that it correlates with. For a subscale alone, use `Fit.for_factor`.

    References
    ----------
    Green, Bock, Humphreys, Linn and Reckase (1984), Journal of Educational Measurement 21.

    Examples
    --------
    >>> import irtkit as irt
    >>> round(irt.marginal_reliability(irt.fit_mml(irt.datasets.lsat7())), 2)
    0.44
    """
    calibration = calibration_of(source)
    factors = model_of(calibration).factors
    by_factor = reliability_by_factor(calibration, items)
    if len(factors) == 1:
        return float(by_factor[0])
    return pd.Series(by_factor, pd.Index(factors, name="factor"), name="reliability")


def reliability_by_factor(calibration: Calibration, items: ItemSpec = None) -> Floats:
    """Return each factor's reliability, averaged over the groups and the classes of split items."""
    groups, shares = by_class(model_of(calibration))[0].groups, shares_of_people(calibration)
    populations = [
        group.population or population_of(calibration, "marginal_reliability") for group in groups
    ]
    everybody = pooled_population(populations, shares)
    by_group = np.zeros((len(groups), len(everybody.means)))
    for g, (group, population) in enumerate(zip(groups, populations, strict=True)):
        bank = group.without_placeholders(group.bank.select(items))
        if bank.items:
            by_group[g] = _reliability_in_group(bank, population, everybody)
    return shares @ by_group


def _reliability_in_group(bank: Bank, population: Population, everybody: Population) -> Floats:
    """Return the mean over one group's `population`, against the variance of `everybody`."""
    if bank.layout.n_factors == 1:
        points = posterior_grid(bank, population)
        information = bank.information(points.theta).sum(axis=0)
        at_each_point = information / (information + everybody.sds[:, None] ** -2)
        return at_each_point @ np.exp(points.log_mass(population))
    grid = PopulationGrid.of(bank, population, None)
    mean_error_variances = error_variances(bank, everybody.covariance, grid.theta) @ grid.mass
    return 1 - mean_error_variances / everybody.sds**2
