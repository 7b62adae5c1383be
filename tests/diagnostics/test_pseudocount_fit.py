"""S-X², Stone's statistics and local dependence, for any model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import assert_close, reference

import irtkit as irt

MODELS = ["2pl", "3pl", "grm", "gpcm", "nominal", "4pl"]


@pytest.fixture(scope="module")
def mixed():
    data, model = slow.simulated(MODELS, 500, 1, missing=0.05, top=3)
    return data, irt.fit_mml(data, model, mean=0.5, sd=2)


def test_lsat7_matches_mirt(lsat7):
    fit = irt.fit_mml(lsat7)
    for grid in (None, (-5, 5, 0.1)):
        ours = irt.sum_score_fit(fit, scale="total", min_expected=0, grid=grid).table
        assert_close(ours[["X2", "df"]], reference("lsat7_2pl_sum_score_fit")[["X2", "df"]], 0.01)
        pairs, answer = (
            irt.local_dependence(fit, min_expected=0, grid=grid).table,
            reference("lsat7_2pl_local_dependence"),
        )
        assert (
            pairs[["item1", "item2"]].to_numpy().tolist()
            == answer[["item1", "item2"]].to_numpy().tolist()
        )
        assert_close(pairs["X2"], answer["X2"], 0.01)


@pytest.mark.parametrize("scale", ["total", "subtotal"])
def test_recursion_matches_enumeration(mixed, scale):
    data, fit = mixed
    share = len(data.dropna()) / data.count()
    data, (patterns, p) = data.dropna(), slow.all_patterns(*slow.items_of(fit))
    result = irt.sum_score_fit(fit, scale=scale, min_expected=0)
    for i, (name, n_parameters) in enumerate(zip(data, [2, 3, 4, 4, 6, 4], strict=True)):
        own = scale == "subtotal"
        given = pd.crosstab(
            patterns.sum(axis=1) - own * patterns[:, i], patterns[:, i], p, aggfunc="sum"
        ).fillna(0)
        observed = pd.crosstab(data.sum(axis=1) - own * data[name], data[name])
        expected = (
            given.div(given.sum(axis=1), axis=0)
            .loc[observed.index]
            .mul(observed.sum(axis=1), axis=0)
        )
        rows = result.frequencies[result.frequencies["item"] == name]
        assert_close(
            rows.pivot(index="score", columns="category", values="expected"), expected, 1e-4
        )
        assert_close(rows.pivot(index="score", columns="category", values="observed"), observed, 0)
        o, e = observed.to_numpy(), expected.to_numpy()
        df = (e > 0).sum() - len(e) - n_parameters * share[name]
        assert_close(
            result.table.loc[name, ["X2", "df"]], [((o - e)[e > 0] ** 2 / e[e > 0]).sum(), df], 1e-3
        )
        known = irt.sum_score_fit(fit.model, data, scale=scale, min_expected=0, estimated=False)
        assert known.table.loc[name, "df"] == (e > 0).sum() - len(e)
    pd.testing.assert_frame_equal(
        irt.sum_score_fit(fit.model, mixed[0], scale=scale, min_expected=0).table, result.table
    )


def slow_stone(items, mean, sd, data, cutoff=0.02, bound=2.02):
    standard = np.arange(-5, 5.01, 0.5)
    posterior = slow.likelihoods(items, data, mean + sd * standard) * stats.norm.pdf(standard)
    posterior /= posterior.sum(axis=1, keepdims=True)
    statistics = []
    for item, name in zip(items, data, strict=True):
        p = slow.probabilities(item, mean + sd * standard)
        o = np.array([posterior[data[name] == k].sum(axis=0) for k in range(len(p))])
        e = o.sum(axis=0) * p
        o, e = (x[(e >= cutoff) & (np.abs(standard) <= bound)] for x in (o, e))
        statistics.append([((o - e) ** 2 / e).sum(), 2 * (o * np.log(o / e)).sum()])
    return np.array(statistics)


@pytest.mark.parametrize(("cutoff", "bound"), [(0.02, 2.02), (3, 4)])
def test_pseudocounts_match_a_slow_version(mixed, cutoff, bound):
    data, fit = mixed
    ours = irt.pseudocount_fit(fit, replications=0, min_expected=cutoff, theta_bound=bound).table
    assert_close(
        ours[["X2_raw", "G2_raw"]], slow_stone(*slow.items_of(fit), data, cutoff, bound), 1e-8
    )
    assert list(ours["n"]) == list(data.count())
    assert ours["p_X2"].isna().all()


def test_rescaling_matches_slow_replicates(mixed):
    data, fit = mixed
    data = data.assign(q3=data["q3"].where(data.index < 100))
    (items, mean, sd), rng = slow.items_of(fit), np.random.default_rng(0)
    null = np.array(
        [
            slow_stone(
                items, mean, sd, slow.draw(items, rng.normal(mean, sd, 500), rng).mask(data.isna())
            )
            for _ in range(300)
        ]
    )
    ours = irt.pseudocount_fit(fit, data, replications=4000, seed=1).table
    for k, name in enumerate(["X2", "G2"]):
        scale, df = ours[f"{name}_raw"] / ours[name], ours[f"df_{name}_unadjusted"]
        # The scaled chi-square has the replicates' mean and variance: within four standard errors.
        for moment, values in (
            (scale * df, null[:, :, k]),
            (2 * scale**2 * df, (null - null.mean(axis=0))[:, :, k] ** 2),
        ):
            assert_close((moment - values.mean(axis=0)) / stats.sem(values), 0, 4)
        assert_close(df - ours[f"df_{name}"], [2, 3, 4, 4, 6, 4], 1e-12)
        assert_close(ours[f"p_{name}_unadjusted"], stats.chi2.sf(ours[name], df), 1e-12)


def test_adjusted_df_that_is_not_positive(lsat7):
    table = irt.pseudocount_fit(irt.fit_mml(lsat7), seed=1).table
    negative = table["df_X2"] <= 0
    assert negative.any()
    assert table["p_X2"].isna().equals(negative)
    assert table["note"][negative].str.contains("adjusted df not positive").all()


def test_replications_depend_on_the_seed_alone(mixed, monkeypatch):
    data, fit = mixed
    tables = []
    for threads, rows in (("1", data), ("3", data), ("2", data[::-1])):
        monkeypatch.setenv("IRTKIT_THREADS", threads)
        tables.append(irt.pseudocount_fit(fit, rows, seed=1).table)
    pd.testing.assert_frame_equal(tables[0], tables[1], check_exact=True)
    pd.testing.assert_frame_equal(tables[0], tables[2])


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
    means = [np.arange(len(p := slow.probabilities(item, theta))) @ p for item in items]
    q3, result = (data - np.array(means).T).corr(), irt.local_dependence(fit, min_expected=minimum)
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
            seen, due = slow.polychoric(observed), slow.polychoric(expected)
            assert_close(
                [row.observed_corr, row.expected_corr, row.residual_corr],
                [seen, due, seen - due],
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


def test_booklets_with_no_complete_case():
    data, _ = slow.simulated(["2pl"] * 12, 800, 3)
    data = data.astype(float)
    data.iloc[:400, 0] = data.iloc[400:, 1] = np.nan
    fit = irt.fit_mml(data)
    with pytest.raises(irt.InputError, match="pseudocount_fit"):
        irt.sum_score_fit(fit)
    assert irt.pseudocount_fit(fit, seed=1).table["p_X2_unadjusted"].notna().all()
    table = irt.local_dependence(fit).table
    assert (table["note"][0], table["n"][0], table["X2"].isna().sum()) == (
        "nobody answered both",
        0,
        1,
    )


@pytest.mark.parametrize("estimator", [irt.fit_cml, irt.fit_jml, irt.fit_mml])
def test_every_estimator_and_freq(verbal, estimator):
    data = verbal.iloc[:, :6]
    fits = estimator(data), estimator(data.value_counts().reset_index(), freq="count")
    for test, options in [
        (irt.sum_score_fit, {"scale": "subtotal"}),
        (irt.pseudocount_fit, {"seed": 1}),
        (irt.local_dependence, {}),
        (irt.grouped_fit, {}),
    ]:
        expanded, grouped = (test(fit, **options) for fit in fits)
        pd.testing.assert_frame_equal(expanded.table, grouped.table, rtol=1e-4, atol=1e-6)
        assert expanded.table["X2"].notna().all()
        assert str(pickle.loads(pickle.dumps(expanded))) == str(expanded)
        assert "<table" in expanded._repr_html_()


def test_bad_options(mixed):
    for test, options, message in [
        (irt.sum_score_fit, {"scale": "rest"}, "'subtotal', 'total'"),
        (irt.sum_score_fit, {"grid": (5, -5, 0.1)}, "grid must be"),
        (irt.local_dependence, {"min_expected": -1}, "0 or more"),
        (irt.pseudocount_fit, {"replications": 1}, "no variance"),
        (irt.pseudocount_fit, {"grid": (1, 5, 1), "theta_bound": 0.5}, "within theta_bound"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            test(mixed[1], **options)
