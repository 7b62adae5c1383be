"""Conditional infit, outfit and gamma against enumeration of the patterns at each total."""

from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from slow_rasch import given_score, numerical_gradient
from statsmodels.stats.multitest import multipletests
from support import assert_close, etas, rasch_data

import irtkit as irt


def gamma(cells, people):
    """Return Goodman and Kruskal's gamma, over all pairs of (response, rest score) cells."""
    order = np.sign(cells[:, None] - cells).prod(axis=2)
    return people @ order @ people / (people @ np.abs(order) @ people)


def enumerated(data, weights, item):
    """Return one item's row of the table, from the list of all patterns with each total."""
    categories = np.arange(len(weights[item]))

    @cache
    def distribution(answered, total):
        patterns, p = given_score([weights[i] for i in answered], total)
        return np.bincount(patterns[:, answered.index(item)], p, len(categories))

    rows = data.to_numpy(float)
    rows = rows[~np.isnan(rows[:, item])]
    x, totals = rows[:, item].astype(int), np.nansum(rows, axis=1).astype(int)
    booklets = [tuple(np.flatnonzero(~np.isnan(row))) for row in rows]
    p = np.array([distribution(*key) for key in zip(booklets, totals, strict=True)])

    def sd_of_sum(values, among=slice(None)):
        centred = values - (p[among] * values).sum(axis=1, keepdims=True)
        return np.sqrt((p[among] * centred**2).sum())

    varies = (p > 0).sum(axis=1) > 1
    squares = ((categories - (p @ categories)[:, None]) ** 2)[varies]
    variance = (p[varies] * squares).sum(axis=1)
    squared_residuals = squares[np.arange(len(squares)), x[varies]]
    n = varies.sum()

    place = {key: k for k, key in enumerate(Counter((t, h) for t in totals for h in categories))}
    cells = np.array([(h, t - h) for t, h in place])
    possible = np.array([[place[t, h] for h in categories] for t in totals])
    observed = np.bincount(possible[np.arange(len(x)), x], minlength=len(cells))
    expected = np.bincount(possible.ravel(), p.ravel())
    gradient = numerical_gradient(lambda people: gamma(cells, people), expected, 1e-3)
    return {
        "n": n,
        "infit": squared_residuals.sum() / variance.sum(),
        "infit_se": sd_of_sum(squares, varies) / variance.sum(),
        "outfit": (squared_residuals / variance).mean(),
        "outfit_se": sd_of_sum(squares / variance[:, None], varies) / n,
        "gamma": gamma(cells, observed),
        "gamma_expected": gamma(cells, expected),
        "gamma_se": sd_of_sum(gradient[possible]),
    }


@pytest.mark.parametrize(
    ("max_scores", "missing", "estimator"),
    [
        ([1] * 5, 0, irt.fit_cml),
        ([2, 1, 3, 2], 0, irt.fit_jml),
        ([2, 1, 3, 2], 0.3, irt.fit_cml),
        ([1, 4], 0, irt.fit_cml),
    ],
)
def test_enumeration(max_scores, missing, estimator):
    data = rasch_data(1, 400, max_scores, missing)
    fit = estimator(data)
    table = irt.conditional_fit(fit).table
    expected = pd.DataFrame([enumerated(data, etas(fit), i) for i in range(len(max_scores))])
    assert_close(table[expected.columns], expected, 1e-9)
    deviations = expected[["infit", "outfit", "gamma"]].to_numpy() - [1, 1, 0]
    deviations[:, 2] -= expected["gamma_expected"]
    p = 2 * norm.sf(np.abs(deviations) / expected[["infit_se", "outfit_se", "gamma_se"]].to_numpy())
    assert_close(table[["p_infit", "p_outfit", "p_gamma"]], p, 1e-7)
    holm = multipletests(p.ravel(), method="holm")[1].reshape(p.shape)
    assert_close(table["p_holm"], holm.min(axis=1), 1e-7)


def test_errors_are_the_spread_of_simulated_data_with_known_items():
    data = rasch_data(2, 500, [2, 1, 2, 1])
    fit = irt.fit_cml(data)
    rng = np.random.default_rng(2)
    replicates = 200
    totals = data.sum(axis=1).value_counts()
    at_total = [(*given_score(etas(fit), total), n) for total, n in totals.items()]
    tables = []
    for _ in range(replicates):
        rows = np.vstack([rng.choice(patterns, n, p=p) for patterns, p, n in at_total])
        tables.append(irt.conditional_fit(fit.model, rows).table)
    for name in ("infit", "outfit", "gamma"):
        spread = np.std([table[name] for table in tables], axis=0, ddof=1)
        assert_close(spread / tables[0][f"{name}_se"], 1, 4 / np.sqrt(2 * replicates))


def test_frequencies_count_as_people():
    data = rasch_data(3, 300, [2, 1, 2, 1], 0.1)
    counted = data.value_counts(dropna=False).reset_index()
    pd.testing.assert_frame_equal(
        irt.conditional_fit(irt.fit_cml(counted, freq="count")).table,
        irt.conditional_fit(irt.fit_cml(data)).table,
    )


def test_a_noisy_item_stands_out():
    data = rasch_data(4, 500, [2] * 6)
    data["q3"] = np.random.default_rng(4).permutation(data["q3"])
    row = irt.conditional_fit(irt.fit_cml(data)).table.loc["q3"]
    assert min(row["infit"], row["outfit"]) > 1.2
    assert row["gamma_residual"] < -0.2
    assert row["p_holm"] < 1e-6


def test_refusals(lsat7):
    with pytest.raises(ValueError, match="Rasch items"):
        irt.conditional_fit(irt.fit_mml(lsat7))
    with pytest.raises(ValueError, match="nothing can be tested"):
        irt.conditional_fit(irt.fit_cml(lsat7).model, [[0] * 5, [1] * 5])
