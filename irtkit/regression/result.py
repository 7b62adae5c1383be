"""What a latent regression found."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.regression.design import Design
from irtkit.regression.maximise import Maximum
from irtkit.support.arrays import Floats, Ints
from irtkit.support.display import Summary
from irtkit.support.faces import Face


@dataclass(frozen=True, eq=False)
class RegressionRecord:
    formula: str
    maximum: Maximum
    covariance: Floats  # of the maximum's parameters
    index: pd.Index  # of the user's data
    rows: Ints  # of those, in the likelihood's order
    by_design: bool
    facts: Mapping[str, str]
    notes: Sequence[str]


@dataclass(frozen=True, repr=False, eq=False)
class LatentRegression(Face[RegressionRecord]):
    """The result of `latent_regression`.

    Attributes
    ----------
    table : DataFrame
        By coefficient: `estimate`, `se`, its 95% limits `lower` and `upper`, and `p_value`.
        `standardised` is in SDs of theta, for an SD of the covariate unless that is 0 or 1.
    terms : DataFrame
        Wald's test of all the coefficients of each term: `statistic`, `df` and `p_value`.
    sds : DataFrame
        The `estimate` and `se` of the residual SD and, with `person`, of the people's.
    sd : float
        The residual SD.
    cov : DataFrame
        Of the coefficients.
    loglik : float
    n : int
        The people whose responses count.
    converged : bool
    """

    table: pd.DataFrame
    terms: pd.DataFrame
    sds: pd.DataFrame
    sd: float
    cov: pd.DataFrame
    loglik: float
    n: int
    converged: bool
    _record: RegressionRecord

    def summary(self) -> Summary:
        """The tables in readable form."""
        record, tables = self._record, {"Coefficients": self.table, "SDs": self.sds}
        tables |= {"Whole terms": self.terms} if (self.terms["df"] > 1).any() else {}
        return Summary(f"Latent regression: {record.formula}", record.facts, tables, record.notes)


def coefficient_table(
    names: Sequence[object], estimate: Floats, se: Floats, df: float | Floats
) -> pd.DataFrame:
    """By Student's t, which is normal for infinite df."""
    from scipy.special import stdtr, stdtrit

    df = np.minimum(df, 1e9)
    half = stdtrit(df, 0.975) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
    columns["p_value"] = 2 * stdtr(df, -np.abs(estimate / se))
    return pd.DataFrame(columns, pd.Index(names, name="term"))


def term_tests(
    terms: Mapping[str, list[int]], estimate: Floats, covariance: Floats, df: float
) -> pd.DataFrame:
    """With a design's df, Korn and Graubard's (1990) F gives the p-value."""
    from scipy.special import fdtrc

    rows = {}
    for term, own in terms.items():
        if term != "1":
            k, left = len(own), min(df, 1e9) - len(own) + 1
            wald = estimate[own] @ np.linalg.pinv(covariance[np.ix_(own, own)]) @ estimate[own]
            rows[term] = wald, k, fdtrc(k, left, wald / k * left / (left + k - 1))
    columns = ["statistic", "df", "p_value"]
    return pd.DataFrame(rows.values(), pd.Index(rows, name="term"), columns)


def regression_result(
    record: RegressionRecord, design: Design, whitener: Floats, counts: Floats, df: float, n: int
) -> LatentRegression:
    """`counts` are the weighted people behind each row of the design."""
    found, k = record.maximum, len(design.names)
    estimate = whitener @ found.parameters[:k]
    covariance = whitener @ record.covariance[:k, :k] @ whitener.T
    sd = math.exp(found.parameters[-1])
    sds = pd.DataFrame(
        {
            "estimate": [*np.abs(found.parameters[k:-1]), sd],
            "se": np.sqrt(record.covariance.diagonal()[k:].clip(0)),
        },
        ["person", "residual"][k - len(found.parameters) :],
    )
    sds.loc["residual", "se"] *= np.nan if found.sd_vanishes else sd
    sds["se"] = sds["se"].replace(0, np.nan)
    spread = np.cov(design.x, rowvar=False, aweights=counts, ddof=0).reshape(k, k)
    total = math.sqrt(estimate @ spread @ estimate + (sds["estimate"] ** 2).sum())
    unit = np.where(np.isin(design.x, (0, 1)).all(axis=0), 1, np.sqrt(spread.diagonal()))
    table = coefficient_table(design.names, estimate, np.sqrt(covariance.diagonal()), df)
    table["standardised"] = np.where(table.index == "Intercept", np.nan, estimate * unit / total)
    return LatentRegression(
        table,
        term_tests(design.terms, estimate, covariance, df),
        sds,
        sd,
        pd.DataFrame(covariance, table.index, table.index),
        float(found.evaluation.loglik),
        n,
        found.converged,
        record,
    )
