"""Each input gives the right result, or a message with the cause and the remedy."""

import io
import os

import numpy as np
import pandas as pd
import pytest
from awkward import (
    BINARY,
    ESTIMATORS,
    INPUTS,
    OF_DATA,
    OF_FIT,
    ORDERED,
    PLOTS,
    PLOTS_OF_DATA,
    attempt,
    bare_nans,
    load,
)
from support import assert_close

import irtkit as irt
from irtkit.reporting import contents

THREE = [irt.fit_cml, irt.fit_jml, irt.fit_mml]
QUICK = [name for name in INPUTS if name != "sparse bank"]
# These are ORDERED under other labels.
NAMES = ["reserved names", "non-text names", "two levels of names"]
INDEXES = ["duplicate index", "two levels of index"]


def check(function, *args, **keywords):
    outcome, warned = attempt(function, *args, **keywords)
    assert bare_nans(outcome, warned) == []
    return outcome


def repeats(name, estimator, use):
    """DIF is slow. Labels need only one split, and a fit with groups brings only its items."""
    if name in NAMES + INDEXES:
        return use == "dif of three"
    return (
        estimator in ("groups", "log-linear")
        and use.startswith("dif")
        and name != "unseen by a group"
    )


@pytest.mark.parametrize("name", QUICK)
def test_no_crash_and_no_bare_nan(name, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "figures", lambda *_: [])
    data, reading = load(name)
    for function in OF_DATA.values():
        check(function, data, **reading)
    for estimator, estimate in ESTIMATORS.items():
        fit = check(estimate, data, **reading)
        if isinstance(fit, irt.Fit) and estimator in ("jml", "mml", "groups", "log-linear"):
            for use, function in OF_FIT.items():
                if not repeats(name, estimator, use):
                    check(function, fit, data)
            assert check(irt.report, fit, tmp_path / "r.html", bootstrap=0, form="full").exists()


@pytest.mark.parametrize("name", QUICK)
def test_every_plot_is_made_or_refused(name):
    """Drawing them all takes minutes, so only with IRTKIT_DRAW=1."""
    data, reading = load(name)
    outcomes = [attempt(plot, data, **reading)[0] for plot in PLOTS_OF_DATA.values()]
    for estimator in ("jml", "mml"):
        if isinstance(fit := attempt(ESTIMATORS[estimator], data, **reading)[0], irt.Fit):
            outcomes += [attempt(plot, fit, data)[0] for plot in PLOTS.values()]
    for outcome in outcomes:
        if not isinstance(outcome, irt.InputError):
            assert len(outcome.data)
            if os.environ.get("IRTKIT_DRAW"):
                outcome.save(io.BytesIO(), format="png", dpi=30, verbose=False)


@pytest.mark.parametrize("name", NAMES)
def test_plots_take_any_names(name, tmp_path):
    data, _ = load(name)
    fit = irt.fit_cml(data, engine="newton")
    assert irt.report(fit, tmp_path / "r.html", bootstrap=2).read_text("utf-8").count("<img") >= 4
    assert list(fit.items.index) == list(data.columns)
    assert_close(fit.loglik, irt.fit_cml(ORDERED).loglik, 1e-6)


@pytest.mark.parametrize(
    ("name", "estimators", "said"),
    [
        ("everyone right", "cml mml factors groups", "answered 'q1' gave 1. Leave such items out"),
        ("no one right", "cml mml", "answered 'q1' gave 0. Leave such items out"),
        ("no one right", "jml", "Items set aside, with no finite estimate: q1"),
        ("empty item", "cml mml", "nobody answered 'q1'. Leave such items out"),
        ("identical items", "cml jml", "Identical responses, which count twice: q1 and q2"),
        ("identical items", "mml groups", "slopes of q1, q2 run off to infinity"),
        ("Guttman", "mml", "split the people almost perfectly"),
        ("codes 1, 2, 4", "cml jml mml", "collapsed: 3 of q1, q2"),
        ("codes without 0", "cml jml mml", "collapsed: 0 of q1, q2"),
        ("reverse-keyed", "cml jml mml factors", ": q1. If so, name them in reverse="),
        ("sum of binary items", "cml jml mml", "'total' is a sum of q1, q2, q3, q4, q5, q6"),
        ("sum of ordered items", "cml jml mml", "'total' has 19 different values"),
        ("duplicate names", "cml jml mml", "Several columns are called a. Rename"),
        ("names alike as text", "cml jml mml", "1, '1' print alike"),
        ("missing name", "cml jml mml", "number 1 has no name"),
        ("two binary items", "mml", "not identified"),
        ("separate booklets", "mml", "2 sets that nobody answered together"),
    ],
)
def test_the_message_names_the_cause(name, estimators, said):
    data, reading = load(name)
    for estimator in estimators.split():
        outcome, warned = attempt(ESTIMATORS[estimator], data, **reading)
        assert said in (str(outcome) if isinstance(outcome, Exception) else " ".join(warned))


def test_a_subscales_sum_is_found_among_missing_responses():
    data = BINARY.mask(np.random.default_rng(1).random(BINARY.shape) < 0.1)
    for skip in (True, False):
        with pytest.raises(irt.InputError, match="'part' is a sum of q1, q3, q4, so"):
            irt.fit_mml(data.assign(part=data[["q1", "q3", "q4"]].sum(axis=1, skipna=skip)))


def numbers(outcome):
    """Everything that a result says about the items, or about the model."""
    if hasattr(outcome, "statistic") and not isinstance(outcome, pd.DataFrame):
        return np.r_[outcome.statistic, outcome.df, outcome.history["statistic"]]
    if isinstance(outcome, irt.ResidualPca):
        return np.r_[outcome.eigenvalues, outcome.t_tests, outcome.history["statistic"]]
    table = outcome.items if isinstance(outcome, irt.ResidualFit | irt.Model) else outcome
    table = getattr(table, "table", table)
    return np.array(table if isinstance(table, float) else table.select_dtypes("number"), float)


BY_PERSON = ("score ", "plausible_values", "simulate", "person_fit", "dif")


def assert_same_statistics(first, second):
    assert (first.n, first.n_parameters) == (second.n, second.n_parameters)
    assert_close([first.loglik, first.bic], [second.loglik, second.bic], 1e-9)
    assert_close(*(fit.parameters()[["estimate", "se"]] for fit in (first, second)), 1e-9)
    assert_close(first.cov, second.cov, 1e-9)
    for name, function in OF_FIT.items():
        if not name.startswith(BY_PERSON):
            ours, theirs = (attempt(function, fit, None)[0] for fit in (first, second))
            if isinstance(ours, Exception):
                assert str(ours) == str(theirs)
            else:
                np.testing.assert_allclose(numbers(ours), numbers(theirs), 1e-4, 1e-6, err_msg=name)


@pytest.mark.parametrize("estimate", THREE)
def test_empty_rows_change_no_statistic_and_keep_their_place(estimate):
    data = load("empty rows")[0]
    fit, plain = estimate(data), estimate(ORDERED)
    assert_same_statistics(fit, plain)
    assert "5 rows with no responses" in str(fit)
    for function in (irt.score, irt.person_fit, lambda fit: irt.residual_fit(fit).persons):
        table = function(fit)
        assert table.index.equals(data.index)
        assert (table["note"][[-2, -1, 240, 241, 242]] == "no responses").all()
        assert_close(table["theta"].loc[0:239], function(plain)["theta"], 1e-6)


@pytest.mark.parametrize("estimate", THREE)
def test_frequencies_are_the_expanded_rows(estimate):
    data, reading = load("frequencies")
    assert_same_statistics(
        estimate(data, **reading), estimate(ORDERED.loc[data.index.repeat(data["n"])])
    )


@pytest.mark.parametrize("name", ["item_statistics", "polychoric", "martin_lof", "mh"])
def test_descriptions_too_ignore_empty_rows_and_count_frequencies(name):
    function, (data, reading) = OF_DATA[name], load("frequencies")
    with_empty = attempt(function, load("empty rows")[0])[0]
    np.testing.assert_allclose(numbers(with_empty), numbers(function(ORDERED)), 1e-9)
    if name == "mh":
        data, function = (
            data.assign(g=data.index % 2),
            lambda d, **k: irt.dif(d, "g", method="mh", **k),
        )
    expanded = data.loc[data.index.repeat(data["n"])].drop(columns="n")
    np.testing.assert_allclose(
        numbers(function(data, **reading)), numbers(function(expanded)), 1e-6
    )


@pytest.mark.parametrize("estimate", THREE)
@pytest.mark.parametrize("name", ["codes 1, 2, 4", "codes without 0"])
def test_gaps_in_the_codes_give_the_fit_of_their_ranks(estimate, name):
    data = load(name)[0]
    codes = np.unique(data).tolist()
    fit = estimate(data, levels=codes)
    assert_close(fit.loglik, estimate(data.map(codes.index)).loglik, 1e-8)
    assert np.unique(irt.simulate(fit, seed=1)).tolist() == codes


@pytest.mark.parametrize("estimate", THREE)
def test_a_rating_scale_keeps_an_items_unused_top_category(estimate):
    data = load("no top category")[0]
    with pytest.warns(irt.DataWarning, match="kept, because the items share parameters: 3 of q1"):
        fit = estimate(data, "rsm")
    steps = fit.items.filter(like="threshold").diff(axis=1).iloc[:, 1:]
    assert_close(steps, np.tile(steps.iloc[1], (6, 1)), 1e-9)
    assert np.isfinite(irt.score(fit, ORDERED, method="wle")["theta"]).all()


@pytest.mark.parametrize("estimate", THREE)
def test_new_data(estimate):
    model = estimate(ORDERED).model
    expected = irt.score(model, ORDERED)
    shuffled = ORDERED.iloc[:, ::-1].assign(age=np.arange(240), name="x")
    pd.testing.assert_frame_equal(irt.score(model, shuffled), expected)
    assert_close(irt.score(model, shuffled.iloc[7])["theta"], expected["theta"][7], 1e-9)
    short = irt.score(model, ORDERED.drop(columns="q2"), items="q1 q3-q6")
    assert_close(short["theta"], irt.score(model, ORDERED.assign(q2=np.nan))["theta"], 1e-5)
    for function in (irt.score, irt.sum_score_fit, irt.person_fit, irt.residual_fit):
        with pytest.raises(irt.InputError, match="no column for q2. Add or rename"):
            function(model, ORDERED.drop(columns="q2"))
        with pytest.raises(irt.InputError, match=r"'q3' has the code 4 \(first in row 0\)"):
            function(model, ORDERED.assign(q3=4))


@pytest.mark.parametrize("name", INDEXES)
def test_any_index_comes_back(name):
    data = load(name)[0]
    scores = irt.score(irt.fit_mml(data))
    assert scores.index.equals(data.index)
    assert_close(scores["theta"], irt.score(irt.fit_mml(ORDERED))["theta"], 1e-9)


def test_two_binary_items_have_a_closed_form():
    table = pd.crosstab(BINARY["q1"], BINARY["q2"])
    half = np.log(table.loc[0, 1] / table.loc[1, 0]) / 2
    assert_close(irt.fit_cml(BINARY, items="q1 q2").items["threshold1"], [half, -half], 1e-8)
    assert_close(
        irt.fit_jml(BINARY, items="q1 q2").items["threshold1"], [2 * half, -2 * half], 1e-8
    )


def test_a_sparse_bank():
    data = load("sparse bank")[0]
    conditional, marginal = irt.fit_cml(data), irt.fit_mml(data, "rasch")
    thresholds = marginal.items["threshold1"]
    assert_close(conditional.items["threshold1"], thresholds - thresholds.mean(), 0.05)
    errors = (fit.parameters()["se"].head(600) for fit in (conditional, marginal))
    assert_close(np.divide(*errors), np.ones(600), 0.05)
    assert irt.conditional_fit(conditional).table["p_holm"].notna().all()
    assert 0.02 < (irt.sum_score_fit(marginal).table["p_X2"] < 0.05).mean() < 0.08


@pytest.mark.parametrize("keyword", ["weights", "freq"])
@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_impossible_weights_name_their_row(keyword, value):
    with pytest.raises(irt.InputError, match=f"{keyword} is {float(value)} in row 5"):
        irt.fit_mml(ORDERED, **{keyword: np.where(ORDERED.index == 5, value, 1.0)})


def test_a_weight_of_zero_leaves_the_row_out():
    fit = irt.fit_mml(ORDERED, weights=(ORDERED.index >= 40) * 2.5)
    assert_close(fit.items["slope"], irt.fit_mml(ORDERED.iloc[40:]).items["slope"], 1e-4)
    assert "40 rows with weight 0" in str(fit)


def test_all_parameters_fixed(tmp_path, lsat7):
    free = irt.fit_mml(ORDERED)
    fit = irt.fit_mml(ORDERED, fixed=free, mean=0, sd=1)
    assert (fit.n_parameters, fit.converged, set(fit.parameters()["note"])) == (0, True, {"fixed"})
    assert_close(fit.loglik, free.loglik, 0.005)
    exact = irt.fit_mml(lsat7)
    assert_close(irt.fit_mml(lsat7, fixed=exact, mean=0, sd=1).loglik, exact.loglik, 1e-6)
    assert not fit.cov.to_numpy().any()
    for function in OF_FIT.values():
        check(function, fit, ORDERED)
    assert irt.report(fit, tmp_path / "r.xlsx", bootstrap=2).exists()
