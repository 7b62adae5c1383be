"""Plausible values: random draws of theta from each person's posterior (Mislevy 1991).

For a Fit or a Model, the prior is the population of the person's group, and `scoring/` makes the
draws. For a latent regression, the prior depends on the person's covariates, and each draw first
takes new regression parameters from their sampling distribution. `pool.py` combines the analyses.
"""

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
    draw_names = [f"pv{k}" for k in range(1, draws + 1)]
    if isinstance(source, LatentRegression):
        if data is not None or keywords.given():
            raise InputError("A regression has read its own data. Pass only draws= and seed=.")
        record = unwrap(source)
        values = _draw_from_regression(record, draws, settle_seed(seed))
        return pd.DataFrame(values, record.index, draw_names)

    resolved = resolve(source, data, keywords)
    responses = resolved.responses
    n_factors = len(resolved.model.factors)
    DRAWS.check(len(responses.index) * draws * n_factors)
    rng = np.random.default_rng(settle_seed(seed))
    # With one factor, each of these uniform numbers becomes that quantile of its row's posterior.
    # With several factors they are overwritten.
    values = rng.random((len(responses.index), draws * n_factors))
    for _, rows, group_source in resolved.by_group():
        bank = group_source.items
        patterns = group_source.responses.categories
        population = group_source.population("plausible_values")
        if n_factors == 1:
            values[rows] = draw_thetas(bank, population, patterns, values[rows])
        else:
            thetas = draw_factors(bank, population, patterns, draws, rng)
            values[rows] = thetas.reshape(len(thetas), -1)

    n_off_scale = np.isinf(values).any(axis=1).sum()
    if n_off_scale:
        warn(
            f"Draws for {counted(n_off_scale, 'row')} are -inf or inf, because those people were "
            "drawn as off the scale, at the population's floor or ceiling. Run two separate "
            "analyses: one of who is on the scale, and one of theta among those who are."
        )
    columns = [column for name in draw_names for column in resolved.model.named(name)]
    table = pd.DataFrame(values, responses.index, columns)
    table.attrs["note"] = (
        "These values were drawn without covariates, so they are not fit for comparing groups or "
        "for a regression: the effects would be biased towards zero. For such analyses, draw from "
        "a latent_regression."
    )
    return table


def _draw_from_regression(record: RegressionRecord, draws: int, seed: int) -> Floats:
    """Return plausible values as [row, draw], with NaN for the rows that the regression left out.

    Each draw has its own parameters, from a normal distribution with the estimates' covariance. The
    variance between the draws then includes the uncertainty of the regression.
    """
    DRAWS.check(len(record.index) * draws)
    values = np.full((len(record.index), draws), np.nan)
    rng = np.random.default_rng(seed)
    maximum = record.maximum
    eigenvalues, eigenvectors = np.linalg.eigh(record.covariance)
    for draw in range(draws):
        normal = rng.normal(size=len(eigenvalues))
        deviation = eigenvectors @ (np.sqrt(eigenvalues.clip(0)) * normal)
        # The last parameter is log σ, but an estimate of σ near 0 is far from log-normal. So σ
        # itself is drawn as normal, and kept at 30% of its estimate or more.
        deviation[-1] = np.log(max(1 + deviation[-1], 0.3))
        values[record.rows, draw] = maximum.likelihood.draw(maximum.parameters + deviation, rng)
    return values
