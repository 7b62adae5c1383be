"""Rubin's (1987) rules, which combine the same analysis of m plausible values into one result.

The estimate is the mean of the m estimates. Its variance is T = W + (1 + 1/m) B, where W is the
mean of the squared standard errors, and B is the variance of the estimates between the draws.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
import pandas as pd

from irtkit.regression.result import coefficient_table
from irtkit.support.errors import InputError


class Estimated(Protocol):
    """What `pool` needs of a result of statsmodels: the estimates and their standard errors."""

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
    fits = list(results) if isinstance(results, Iterable) else []
    m = len(fits)
    if m < 2 or not all(hasattr(fit, "params") and hasattr(fit, "bse") for fit in fits):
        raise InputError("pool takes a list of two or more results of statsmodels, one per draw.")
    estimates = pd.DataFrame([pd.Series(fit.params) for fit in fits])  # [draw, term]
    errors = pd.DataFrame([pd.Series(fit.bse) for fit in fits])
    if estimates.isna().any(axis=None):
        raise InputError("The results have different terms. Run the same analysis on each draw.")
    within = (errors**2).mean().to_numpy()
    between = (1 + 1 / m) * estimates.var().to_numpy()
    total = within + between
    between_share = between / total

    # The df of Barnard and Rubin (1999) start from those that known thetas would give. With
    # clustered errors, statsmodels has fewer df for inference than for the residuals.
    df_complete = getattr(fits[0], "df_resid_inference", None) or getattr(fits[0], "df_resid", 1e9)
    df_observed = (df_complete + 1) / (df_complete + 3) * df_complete * (1 - between_share)
    df = 1 / (between_share**2 / (m - 1) + 1 / df_observed)
    table = coefficient_table(list(estimates), estimates.mean().to_numpy(), np.sqrt(total), df)
    return table.assign(df=df, between=between_share)
