"""Rubin's rules for analyses of plausible values."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
import pandas as pd

from irtkit.regression.result import coefficient_table
from irtkit.support.errors import InputError


class Estimated(Protocol):
    """A result of statsmodels."""

    params: pd.Series
    bse: pd.Series


def pool(results: Iterable[Estimated]) -> pd.DataFrame:
    """Combine the same analysis of each plausible value into one.

    Parameters
    ----------
    results : list
        Two or more results of statsmodels, or anything else with `params` and `bse`.

    Returns
    -------
    DataFrame
        By term: `estimate`, `se`, `lower`, `upper`, `p_value`, `df`, and `between`, the share of
        the variance that lies between the draws.

    References
    ----------
    Rubin (1987), Multiple Imputation for Nonresponse in Surveys. Barnard and Rubin (1999),
    Biometrika 86, 948-955.

    Examples
    --------
    >>> import irtkit as irt, statsmodels.formula.api as smf
    >>> data = irt.datasets.verbal_aggression()
    >>> regression = irt.latent_regression(irt.fit_cml(data.iloc[:, :24]), data, "~ anger")
    >>> draws = irt.plausible_values(regression, draws=20, seed=1)
    >>> fits = [smf.ols(f"{pv} ~ anger", data.join(draws)).fit() for pv in draws]
    >>> irt.pool(fits).loc["anger", ["estimate", "se"]].round(2).tolist()
    [0.06, 0.01]
    """
    each = list(results) if isinstance(results, Iterable) else []
    if len(each) < 2 or not all(hasattr(own, "params") and hasattr(own, "bse") for own in each):
        raise InputError("pool takes a list of two or more results of statsmodels, one per draw.")
    estimates = pd.DataFrame([pd.Series(own.params) for own in each])
    errors = pd.DataFrame([pd.Series(own.bse) for own in each])
    if estimates.isna().any(axis=None):
        raise InputError("The results have different terms. Run the same analysis on each draw.")
    within, between = (
        (errors**2).mean().to_numpy(),
        (1 + 1 / len(each)) * estimates.var().to_numpy(),
    )
    share = between / (within + between)
    # With clustered errors, statsmodels has fewer df for inference than for the residuals.
    complete = getattr(each[0], "df_resid_inference", None) or getattr(each[0], "df_resid", 1e9)
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    df = 1 / (share**2 / (len(each) - 1) + 1 / observed)
    table = coefficient_table(
        list(estimates), estimates.mean().to_numpy(), np.sqrt(within + between), df
    )
    return table.assign(df=df, between=share)
