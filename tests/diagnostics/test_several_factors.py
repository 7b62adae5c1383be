"""Tests of fit on several factors."""

import numpy as np
import pandas as pd
import slow_factors as slow
from scipy import stats
from support import assert_close

import irtkit as irt


def test_fit_tests_match_enumeration(two_factor_data, crossed):
    items, mean, covariance = slow.groups_of(crossed)[None]
    patterns = pd.DataFrame(np.indices([3] * 6).reshape(6, -1).T, columns=two_factor_data.columns)
    theta, mass = slow.points(mean, covariance, 61)
    p = slow.likelihoods(items, patterns, theta) @ mass
    given = pd.crosstab(
        patterns.sum(axis=1) - patterns["q3"], patterns["q3"], p, aggfunc="sum", normalize="index"
    )
    result = irt.sum_score_fit(crossed, two_factor_data.dropna(), min_expected=0)
    rows = result.frequencies.query("item == 'q3'")
    assert_close(rows["expected"] / rows["n"], given.to_numpy().T.ravel(), 1e-5)
    assert_close(result.table.loc["q3", "df"], 11 * 2 - 4, 1e-9)
    pairs = irt.local_dependence(crossed)
    expected = pairs.frequencies.query("item1 == 'q1' and item2 == 'q6'")["expected"]
    assert_close(
        expected / expected.sum(),
        pd.crosstab(patterns["q1"], patterns["q6"], p, aggfunc="sum").to_numpy().ravel(),
        1e-5,
    )
    at = irt.score(crossed).filter(like="theta").to_numpy().T
    q3 = (
        two_factor_data
        - np.array([np.arange(3) @ slow.curves(item, at) for item in items.values()]).T
    ).corr()
    assert_close(pairs.triangle("Q3").loc["q6"], q3.loc["q6"].iloc[:-1], 1e-9)
    seen = (
        irt.simulate(crossed.model, 400_000, seed=1)
        .value_counts()
        .reindex(pd.MultiIndex.from_frame(patterns), fill_value=0)
    )
    assert stats.chisquare(seen, 400_000 * p / p.sum()).pvalue > 0.001
