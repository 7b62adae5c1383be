"""Scores on several factors."""

import numpy as np
import pandas as pd
import pytest
import slow_factors as slow
from scipy.optimize import minimize
from slow_rasch import numerical_gradient
from support import assert_close

import irtkit as irt


@pytest.mark.parametrize("method", ["map", "eap", "ml"])
def test_scores_match_slow_ones(two_factor_data, crossed, method):
    (items, mean, covariance), rows = slow.groups_of(crossed)[None], two_factor_data.head(25)
    scores = irt.score(crossed, rows, method=method)
    assert list(scores.columns) == ["theta_a", "theta_b", "se_a", "se_b", "note"]
    assert_close(
        irt.score(crossed, rows.iloc[3], method="map").iloc[0, :4],
        irt.score(crossed).iloc[3, :4],
        1e-9,
    )
    precision = np.linalg.inv(covariance) * (method == "map")
    for k in np.flatnonzero(scores["note"] == ""):
        row = rows.iloc[[k]]
        if method == "eap":
            theta, mass = slow.points(mean, covariance, 61)
            posterior = slow.likelihoods(items, row, theta)[0] * mass
            best, spread = (
                np.average(theta, 1, posterior),
                np.cov(theta, aweights=posterior, ddof=0),
            )
        else:

            def negative(t, row=row):
                return (t - mean) @ precision @ (t - mean) / 2 - np.log(
                    slow.likelihoods(items, row, t[:, None])[0, 0]
                )

            best, information = minimize(negative, mean, tol=1e-10).x, precision.copy()
            for name in row.dropna(axis=1):
                rates = numerical_gradient(
                    lambda t, q=name: slow.curves(items[q], t[:, None])[:, 0], best
                )
                information += rates / slow.curves(items[name], best[:, None])[:, 0] @ rates.T
            spread = np.linalg.inv(information)
        assert_close(scores.iloc[k, :4], [*best, *np.sqrt(np.diag(spread))], 0.001)


def test_ml_is_infinite_only_on_an_extreme_factor(two_factor_data):
    fit = irt.fit_mml(two_factor_data, factors={"a": "q1-q3", "b": "q4-q6"})
    rows = pd.DataFrame(
        [[0, 0, 0, 1, 2, 0], [None, None, None, 1, 2, 0], [2] * 6, [None] * 6],
        columns=two_factor_data.columns,
    )
    scores = irt.score(fit, rows, method="ml")
    np.testing.assert_equal(scores["theta_a"].to_numpy(), [-np.inf, np.nan, np.inf, np.nan])
    assert_close(scores["theta_b"][0], scores["theta_b"][1], 1e-4)
    assert (scores["note"] != "").all()
