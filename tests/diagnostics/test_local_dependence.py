"""Local dependence against mirt and a slow version."""

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import assert_close, reference

import irtkit as irt


def merge_rows_and_columns(observed, expected, minimum):
    while expected.min() < minimum and expected.shape != (2, 2):
        row, column = np.unravel_index(expected.argmin(), expected.shape)
        by_row = expected.shape[1] == 2 or (
            len(expected) > 2 and expected[row].sum() <= expected[:, column].sum()
        )
        axis, k = (0, row) if by_row else (1, column)
        margin = np.r_[np.inf, expected.sum(axis=1 - axis), np.inf]
        starts = np.delete(np.arange(expected.shape[axis]), k + (margin[k] > margin[k + 2]))
        observed, expected = (np.add.reduceat(x, starts, axis) for x in (observed, expected))
    return observed, expected


@pytest.mark.parametrize("minimum", [0, 5, 30])
def test_pairs_match_a_slow_version(mixed, minimum):
    data, fit = mixed
    items, mean, sd = slow.items_of(fit)
    curves = {
        name: slow.probabilities(item, mean + sd * slow.NODES)
        for name, item in zip(data, items, strict=True)
    }
    theta = irt.score(fit)["theta"].to_numpy()
    at_scores = [slow.probabilities(item, theta) for item in items]
    means = [np.arange(len(p)) @ p for p in at_scores]
    q3 = (data - np.array(means).T).corr()
    result = irt.local_dependence(fit, min_expected=minimum)
    assert len(result.table) == 15
    for row in result.table.itertuples():
        observed = pd.crosstab(data[row.item1], data[row.item2]).to_numpy()
        expected = observed.sum() * (curves[row.item1] * slow.MASS) @ curves[row.item2].T
        o, e = merge_rows_and_columns(observed, expected, minimum)
        x2, g2 = (stats.power_divergence(o, e, axis=None, lambda_=k)[0] for k in (1, 0))
        df = np.prod(np.array(o.shape) - 1)
        assert_close(
            [row.n, row.X2, row.G2, row.df, row.p_X2],
            [o.sum(), x2, g2, df, stats.chi2.sf(x2, df)],
            1e-4,
        )
        assert_close(row.Q3, q3.loc[row.item1, row.item2], 1e-5)
        assert result.triangle("X2").loc[row.item2, row.item1] == row.X2
        if minimum == 30:
            observed_corr = slow.polychoric(observed)
            expected_corr = slow.polychoric(expected)
            assert_close(
                [row.observed_corr, row.expected_corr, row.residual_corr],
                [observed_corr, expected_corr, observed_corr - expected_corr],
                1e-5,
            )
    assert_close(
        result.table["p_G2_holm"], multipletests(result.table["p_G2"], method="holm")[1], 1e-12
    )
    assert_close(result.frequencies["expected"].tail(expected.size), expected.ravel(), 1e-4)


def test_planted_dependence_stands_out():
    data, _ = slow.simulated(["grm"] * 8, 1000, 2)
    data["q5"] = data["q5"].where(data.index % 4 > 0, data["q2"])
    table = irt.local_dependence(irt.fit_mml(data)).table.set_index(["item1", "item2"])
    assert {table[column].idxmax() for column in ("X2", "residual_corr", "Q3", "rmsea")} == {
        ("q2", "q5")
    }


@pytest.mark.parametrize("grid", [None, (-5, 5, 0.1)])
def test_lsat7_matches_mirt(lsat7, grid):
    pairs = irt.local_dependence(irt.fit_mml(lsat7), min_expected=0, grid=grid).table
    answer, names = reference("lsat7_2pl_local_dependence"), ["item1", "item2"]
    assert pairs[names].to_numpy().tolist() == answer[names].to_numpy().tolist()
    assert_close(pairs["X2"], answer["X2"], 0.01)


def test_a_bootstrap_of_too_many_pairs_is_refused_at_once():
    parameters = pd.DataFrame({"item": [f"q{k}" for k in range(1001)], "a": 1.0, "b": 0.0})
    model = irt.read_parameters(parameters, D=1, min_code=0)
    with pytest.raises(irt.InputError, match="at most 1,000 items in a bootstrap of all pairs"):
        irt.local_dependence(model, irt.simulate(model, 20, seed=1), bootstrap=19)
