"""The public scoring functions."""

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of, population_of, resolve
from irtkit.kernels.given_score import score_steps
from irtkit.models.model import Model
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.scoring.grids import posterior_grid
from irtkit.scoring.methods import (
    WITHOUT_PRIOR,
    draw_thetas,
    pattern_with_sum,
    score_patterns,
    score_rows,
    scoring_method,
)
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted, warn, whole_number
from irtkit.support.limits import DRAWS
from irtkit.support.parallel import Seed, settle_seed


@one_blas_thread
@with_shared_keywords
def score(
    source: Fit | Model,
    data: Data | None = None,
    *,
    method: str | None = None,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> pd.DataFrame:
    """Estimate each person's theta. A score never depends on the other rows.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        New people's responses; a Series or a dict is one person. Without it a Fit scores the
        people it was fitted to.
    method : {"map", "eap", "ml", "wle", "eap_sum"}, optional
        The posterior mode or mean; maximum likelihood, which is -inf or inf for an extreme
        pattern; Warm's weighted likelihood; or the posterior mean given only the sum score. The
        default is "map", but "wle" after `fit_cml` and "ml" after `fit_jml`. If the
        population has a floor or a ceiling, a score takes the person to be on the scale.
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    DataFrame
        `theta`, `se` and `note`, with the index of the data. `se` is the posterior SD for the two
        means, and otherwise 1/√(test information), to which MAP adds the prior's precision. ML
        scores of the people in ``fit_jml(se="joint")`` get that fit's errors. Several factors have
        `theta_<factor>` and `se_<factor>`, by "map", "eap" or "ml".

    References
    ----------
    Warm (1989), Psychometrika 54, 427-450.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_mml(irt.datasets.lsat7())
    >>> irt.score(fit, [1, 1, 1, 1, 1], method="eap").round(2)
       theta   se                    note
    0   0.73  0.8  highest possible score
    """
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords, groups=True)
    scores = score_rows(resolved, scoring_method(resolved.model, method))
    return scores.table(resolved.responses.index, resolved.model)


@one_blas_thread
def score_table(
    source: Fit | Model, *, method: str | None = None, items: ItemSpec = None
) -> pd.DataFrame:
    """Convert each sum score on a fully answered test to theta.

    Parameters
    ----------
    source : Fit or Model
    method : str, optional
        For Rasch models, as in `score`. For others the sum does not fix the score, and the only
        method is "eap": the posterior mean given the sum.
    items : optional
        Make the table for a short form of these items.

    Returns
    -------
    DataFrame
        Indexed by `score`, with each item's categories counted from 0. `code_sum` is the same
        score as a sum of the original codes, or NaN unless every item's codes rise in steps of
        one. Then `theta`, `se` and `note`; Rasch models add `log_gamma`, of the score's gamma
        polynomial, for latent regression.

    References
    ----------
    Lord and Wingersky (1984), Applied Psychological Measurement 8, 453-461.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.score_table(irt.fit_cml(irt.datasets.lsat7() + 1))["code_sum"].tolist()
    [5, 6, 7, 8, 9, 10]
    """
    given = calibration_of(source)
    model = model_of(given)
    bank = model.bank.select(items)
    chosen = scoring_method(model, method)
    if not bank.is_rasch:
        if method is not None and not chosen.startswith("eap"):
            raise InputError(
                f"Under this model people with the same sum have different {chosen.upper()} "
                "scores. Use method='eap' for a table, or score() for each person."
            )
        chosen = "eap_sum"
    population = None if chosen in WITHOUT_PRIOR else population_of(given, f"method={chosen!r}")
    top, sums = bank.top, np.arange(bank.top.sum() + 1)
    patterns = pattern_with_sum(np.ones((len(top), 1), bool), top, sums)
    table = score_patterns(bank, population, patterns, chosen).table(
        pd.Index(sums, name="score"), model
    )
    lowest = [np.nan if (code := c.lowest) is None else code for c in bank.codings.values()]
    table.insert(0, "code_sum", sums + sum(lowest))
    if bank.is_rasch:
        table.insert(3, "log_gamma", score_steps(bank.rasch_eta(), top, np.arange(len(top)))[1])
    return table


@one_blas_thread
@with_shared_keywords
def plausible_values(
    source: Fit | Model,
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

    The prior is the model's population, with no covariates, so relations with other variables
    are weakened. A row with no responses gets draws from the population. A draw at the
    population's floor is -inf, and at its ceiling inf.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        As in `score`.
    draws : int
    {seed}
    {group, items, levels, missing, reverse, freq}
        A row gets one set of draws, whatever its `freq`.

    Returns
    -------
    DataFrame
        `pv1`, `pv2` and so on, with the index of the data.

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
    resolved = resolve(source, data, keywords, groups=True)
    responses = resolved.responses
    DRAWS.check(len(responses.index) * draws)
    values = np.random.default_rng(settle_seed(seed)).random((len(responses.index), draws))
    for _, rows, own in resolved.by_group():
        bank, population = own.bank, own.population("plausible_values")
        values[rows] = draw_thetas(bank, population, own.responses.categories, values[rows])
    if off := np.isinf(values).any(axis=1).sum():
        warn(
            f"Draws for {counted(off, 'row')} are -inf or inf: off the scale, at the population's "
            "floor or ceiling. Analyse being on the scale, and theta among those who are, apart."
        )
    return pd.DataFrame(values, responses.index, [f"pv{k}" for k in range(1, draws + 1)])


def marginal_reliability(source: Fit | Model, *, items: ItemSpec = None) -> float:
    """The population's mean of information / (information + 1 / variance).

    Parameters
    ----------
    source : Fit or Model
    items : optional
        Give it for a short form of these items.

    Returns
    -------
    float

    References
    ----------
    Green, Bock, Humphreys, Linn and Reckase (1984), Journal of Educational Measurement 21.

    Examples
    --------
    >>> import irtkit as irt
    >>> round(irt.marginal_reliability(irt.fit_mml(irt.datasets.lsat7())), 2)
    0.44
    """
    given = calibration_of(source)
    bank = model_of(given).bank.select(items)
    population = population_of(given, "marginal_reliability")
    grid = posterior_grid(bank, population)
    information = bank.information(grid.theta).sum(axis=0)
    return float(
        np.exp(grid.log_mass(population)) @ (information / (information + population.sd**-2))
    )
