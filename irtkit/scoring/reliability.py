"""Marginal reliability: how much of the population's variance the scores recover."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import joint_population, shares_of_people
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Calibration, Source, calibration_of, model_of, population_of
from irtkit.models.bank import Bank
from irtkit.models.classes import by_class
from irtkit.models.factors import error_variances
from irtkit.models.model import Model
from irtkit.models.population import Population, pooled_population
from irtkit.models.record import Group
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.names import ItemSpec
from irtkit.scoring.gaps import AnsweredItems, share_kept, summed_reliabilities
from irtkit.scoring.grids import posterior_grid
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.errors import warn

# `marginal_reliability` warns if the people's gaps cost more reliability than this.
_NOTABLE_LOSS = 0.05


@one_blas_thread
def marginal_reliability(source: Fit | Model, *, items: ItemSpec = None) -> float | pd.Series:
    """The population's mean of information / (information + 1 / variance).

    That is one less the mean error variance over the population's variance. With groups or split
    items it is of all the people together; `targeting` gives each group's.

    It is that of a fully answered test. `targeting` and the report use the items that each person
    answered, and a warning gives their figure if a Fit's people fall short by more than 0.05.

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
    if items is None and isinstance(calibration, FitRecord):
        as_answered = by_factor * kept_by_factor(Source.of(calibration))
        if (by_factor - as_answered).max() > _NOTABLE_LOSS:
            warn(
                "This is the reliability of a fully answered test. On the items that these people "
                f"answered it is {reliability_text(as_answered, factors, 2)}, which is the figure "
                "to report for their scores. To get the reliability of the whole test without this "
                "warning, name its items in items=."
            )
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


def kept_by_factor(source: Source) -> Floats:
    """Return the share of each factor's reliability that these people keep, given their gaps."""
    calibration = source.calibration
    by_group = _answered_by_group(source)
    if not any(people.has_gaps for _, people in by_group):
        return np.ones(len(source.model.factors))
    everybody = joint_population(calibration) or population_of(calibration, "The reliability")
    sums = [
        summed_reliabilities(people, group.bank, group.population or everybody, everybody)
        for group, people in by_group
    ]
    return share_kept(np.sum(sums, axis=0))


def has_gaps(source: Source) -> bool:
    """Return whether anybody who responded left out an item of their test."""
    return any(people.has_gaps for _, people in _answered_by_group(source))


def _answered_by_group(source: Source) -> list[tuple[Group, AnsweredItems]]:
    """Return each group in which anybody responded, with what its people answered."""
    return [
        (group, AnsweredItems.of(responses, group.placeholders))
        for group, (_, responses) in zip(
            source.model.groups, source.responses.by_group(), strict=True
        )
        if responses.weighted @ (responses.categories.max(axis=0) >= 0) > 0
    ]


def reliability_text(by_factor: Floats, factors: Sequence[str], decimals: int) -> str:
    """Return "0.81" for one factor, and "anxiety 0.81, depression 0.78" for several."""
    figures = [f"{reliability:.{decimals}f}" for reliability in by_factor]
    if len(factors) == 1:
        return figures[0]
    return ", ".join(map(" ".join, zip(factors, figures, strict=True)))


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
