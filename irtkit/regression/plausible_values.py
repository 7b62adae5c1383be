"""Draws of theta from each person's posterior, with or without covariates."""

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import resolve
from irtkit.models.model import Model
from irtkit.regression.result import LatentRegression, RegressionRecord
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.scoring.methods import draw_thetas
from irtkit.scoring.posterior_draws import draw_factors
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted, warn, whole_number
from irtkit.support.faces import unwrap
from irtkit.support.limits import DRAWS
from irtkit.support.parallel import Seed, settle_seed


@one_blas_thread
@with_shared_keywords
def plausible_values(
    source: Fit | Model | LatentRegression,
    data: Data | None = None,
    *,
    draws: int = 5,
    seed: Seed = None,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> pd.DataFrame:
    """Random draws from each person's posterior, for analyses of the population.

    Draws from a Fit or a Model know no covariates, so they are not fit for comparing groups or for
    a regression: effects shrink. For those, draw from a `latent_regression` that has all the
    variables of the analysis. A row with no responses gets draws from the population. A draw at the
    population's floor is -inf, and at its ceiling inf.

    Parameters
    ----------
    source : Fit, Model or LatentRegression
        A regression draws for its own rows, with its coefficients drawn anew each time.
    data : optional
        As in `score`.
    draws : int
    {seed}
    {group, items, levels, missing, reverse, freq}
        A row gets one set of draws, whatever its `freq`.

    Returns
    -------
    DataFrame
        `pv1`, `pv2` and so on, with the index of the data. Several factors have `pv1_<factor>` and
        so on, and the columns of one draw come from the joint posterior.

    References
    ----------
    Mislevy (1991), Psychometrika 56, 177-196.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.plausible_values(irt.fit_mml(irt.datasets.lsat7()), seed=1).shape
    (1000, 5)
    """
    draws = whole_number("draws", draws, 1)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    names = [f"pv{k}" for k in range(1, draws + 1)]
    if isinstance(source, LatentRegression):
        if data is not None or keywords.given():
            raise InputError("A regression has read its own data. Pass only draws= and seed=.")
        record = unwrap(source)
        return pd.DataFrame(
            _given_covariates(record, draws, settle_seed(seed)), record.index, names
        )
    resolved = resolve(source, data, keywords)
    responses = resolved.responses
    n_factors = len(resolved.model.factors)
    DRAWS.check(len(responses.index) * draws * n_factors)
    rng = np.random.default_rng(settle_seed(seed))
    values = rng.random((len(responses.index), draws * n_factors))
    for _, rows, part in resolved.by_group():
        bank, patterns = part.items, part.responses.categories
        population = part.population("plausible_values")
        if n_factors == 1:
            values[rows] = draw_thetas(bank, population, patterns, values[rows])
        else:
            drawn = draw_factors(bank, population, patterns, draws, rng)
            values[rows] = drawn.reshape(len(drawn), -1)
    names = [column for name in names for column in resolved.model.named(name)]
    if off := np.isinf(values).any(axis=1).sum():
        warn(
            f"Draws for {counted(off, 'row')} are -inf or inf: off the scale, at the population's "
            "floor or ceiling. Analyse being on the scale, and theta among those who are, apart."
        )
    table = pd.DataFrame(values, responses.index, names)
    table.attrs["note"] = (
        "Drawn without covariates, so not fit for comparing groups or for a regression: effects "
        "shrink. For those, draw from a latent_regression."
    )
    return table


def _given_covariates(record: RegressionRecord, draws: int, seed: int) -> Floats:
    """NaN for the rows that the regression left out."""
    DRAWS.check(len(record.index) * draws)
    values, rng = np.full((len(record.index), draws), np.nan), np.random.default_rng(seed)
    found = record.maximum
    variances, axes = np.linalg.eigh(record.covariance)
    for own in values.T:
        change = axes @ (np.sqrt(variances.clip(0)) * rng.normal(size=len(axes)))
        change[-1] = np.log(max(1 + change[-1], 0.3))  # an SD near 0 is far from log-normal
        own[record.rows] = found.likelihood.draw(found.parameters + change, rng)
    return values
