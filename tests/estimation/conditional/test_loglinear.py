"""Log-linear Rasch models: against R, a printed table and enumeration."""

import itertools
import pickle

import designs
import numpy as np
import pandas as pd
import pytest
from slow_loglinear import LogLinear
from support import assert_close, rasch_data, reference

import irtkit as irt

VERBAL = irt.datasets.verbal_aggression()
CHAIN = [("q1", "q2"), ("q2", "q3")]
TRIANGLE = [*CHAIN, ("q3", "q1")]
ENGINES = pytest.mark.parametrize("engine", ["glm", "newton"])


@ENGINES
@pytest.mark.filterwarnings("ignore:Unused categories were collapsed")
def test_against_r(engine, real_files):
    items = {"pain": [f"P{k}" for k in range(1, 6)], "verbal": list(VERBAL.columns[:6])}
    pain = pd.read_csv(real_files / "SPADI.csv").dropna(subset=items["pain"]).query("P1 > 0")
    for case, text, loglik in reference("loglinear_loglik").fillna("").itertuples(index=False):
        terms = [term.split(":") for term in text.split(" + ") if term]
        fit = irt.fit_cml(
            pain if case == "pain" else VERBAL,
            items=items[case],
            dependence=[pair for pair in terms if pair[1] in items[case]],
            split={item: other for item, other in terms if other not in items[case]},
            engine=engine,
        )
        assert_close(fit.loglik, loglik, 1e-5)
        assert (fit.glm is not None) == (engine == "glm")
        if text == "P3:P4":
            assert fit.n_parameters == 23 + 25 - 9


@ENGINES
def test_the_printed_4qt_tests(engine):
    counts = [17, 2, 3, 0, 3, 5, 4, 1, 4, 1, 1, 0, 7, 8, 9, 6]
    data = pd.DataFrame(itertools.product([0, 1], repeat=4), columns=list("abcd"))
    plain = irt.fit_cml(data, freq=counts)
    fits = [
        irt.fit_cml(data, freq=counts, dependence=[pair], engine=engine)
        for pair in itertools.combinations("abcd", 2)
    ]
    assert [round(irt.compare(plain, fit).statistic, 2) for fit in fits] == [
        1.96,
        0.05,
        0.19,
        0.47,
        1.59,
        7.12,
    ]
    assert round(fits[-1].parameters().set_index("item").loc["c:d", "estimate"], 4) == -2.3323


@pytest.fixture(scope="module")
def sample():
    data = rasch_data(1, 1200, [2, 1, 2, 2, 1])
    return data.assign(z=np.arange(1200) % 2)


def with_whole_sets_missing(data):
    items = designs.with_gaps(data.drop(columns="z"), 1, 0.08)
    whole = items.copy()
    whole.loc[items[["q1", "q2", "q3"]].isna().any(axis=1), ["q1", "q2", "q3"]] = np.nan
    return items.assign(z=data["z"]), whole


@pytest.mark.parametrize(
    ("pairs", "split", "gaps"),
    [(CHAIN, None, False), (TRIANGLE, "q3", False), (CHAIN, "q4", True), (TRIANGLE, "q2", True)],
)
def test_against_enumeration(sample, pairs, split, gaps):
    data, whole = with_whole_sets_missing(sample) if gaps else (sample, sample.drop(columns="z"))
    options = {"items": "q1-q5", "dependence": pairs, "split": split and {split: "z"}}
    fit, slow = (
        irt.fit_cml(data, engine="newton", **options),
        LogLinear(whole, pairs, split, data["z"] if split else None),
    )
    assert_close(fit.loglik, slow.loglik, 1e-6)
    assert fit.n_parameters == len(slow.beta) - 1
    table = (
        fit.parameters("intercept")
        .query("parameter.str.startswith('lambda')")
        .sort_values(["item", "parameter"])
    )
    own = sorted((term, k) for k, term in enumerate(slow.terms) if len(term[0]) == 2)
    places = [k for _, k in own]
    assert_close(table["estimate"], slow.beta[places], 1e-4)
    assert_close(table["se"], np.sqrt(slow.covariance().diagonal()[places]), 1e-4)
    # A difference of thresholds is free of the centring.
    weights = np.array(
        [(term == ((0,), (1,), None)) - (term == ((4,), (1,), None)) for term in slow.terms], float
    )
    keys = [("q5", "threshold1"), ("q1", "threshold1")]
    assert_close(
        fit.items.loc["q5", "threshold1"] - fit.items.loc["q1", "threshold1"],
        weights @ slow.beta,
        1e-4,
    )
    assert_close(
        [1, -1] @ fit.cov.loc[keys, keys].to_numpy() @ [1, -1],
        weights @ slow.covariance() @ weights,
        1e-5,
    )
    expected = slow.expected()
    pair = irt.local_dependence(fit).frequencies.set_index(["item1", "item2"]).sort_index()
    for a, b in [("q1", "q3"), ("q2", "q4"), ("q4", "q5")]:
        assert_close(
            pair.loc[(a, b), "expected"],
            expected.query(f"{a} >= 0 and {b} >= 0").groupby([a, b])["n"].sum(),
            1e-3,
        )
    if not gaps:
        by_score = irt.sum_score_fit(fit).frequencies.query("item == 'q2' and category == 1")
        due = expected.query("q2 == 1").groupby("total")["n"].sum()
        assert_close(by_score.groupby("score")["expected"].sum()[1:], due, 1e-3)
        by_glm = irt.fit_cml(data, engine="glm", **options).parameters()
        assert_close(by_glm[["estimate", "se"]], fit.parameters()[["estimate", "se"]], 1e-6)


def test_conditional_fit_against_enumeration(sample):
    data = sample.drop(columns="z")
    expected = LogLinear(data, CHAIN).expected()
    mean, square = (
        expected.groupby("total").apply(
            lambda own, k=k: np.average(own["q1"] ** k, weights=own["n"])
        )
        for k in (1, 2)
    )
    total = data.sum(axis=1)
    infit = ((data["q1"] - total.map(mean)) ** 2).sum() / total.map(square - mean**2).sum()
    table = irt.conditional_fit(irt.fit_cml(data, dependence=CHAIN)).table
    assert table.index.tolist() == list(data)
    assert_close(table.loc["q1", "infit"], infit, 1e-4)


def test_a_pair_scores_like_its_testlet():
    data = designs.dependent_pair(1)
    fit, summed = (
        irt.fit_cml(data, dependence=[("i1", "i2")]),
        irt.fit_cml(data.assign(i1=data["i1"] + data["i2"]).drop(columns="i2")),
    )
    assert_close(irt.score(fit)[["theta", "se"]], irt.score(summed)[["theta", "se"]], 1e-5)
    assert_close(
        irt.score_table(fit).drop(columns="note"),
        irt.score_table(summed).drop(columns="note"),
        1e-5,
    )
    assert_close(irt.marginal_reliability(fit), irt.marginal_reliability(summed), 1e-5)
    assert_close(irt.model_fit(fit).statistic, irt.model_fit(summed).statistic, 1e-3)
    assert_close(
        irt.conditional_fit(fit).table[2:][["infit", "gamma", "gamma_se"]],
        irt.conditional_fit(summed).table[1:][["infit", "gamma", "gamma_se"]],
        1e-5,
    )
    assert_close(
        irt.local_dependence(fit).table[["X2", "Q3"]][-15:],
        irt.local_dependence(summed).table[["X2", "Q3"]][-15:],
        1e-3,
    )
    before, after = irt.compare_repair(irt.fit_cml(data), fit).table.itertuples()
    assert before.p_value < 0.001 < after.p_value
    assert before.reliability > after.reliability


def test_andersen_and_martin_lof_against_enumeration(sample):
    data, z = sample.drop(columns="z"), sample["z"]
    fit = irt.fit_cml(data, dependence=CHAIN)
    test = irt.andersen_lr(fit, z, bootstrap=39, seed=1)
    assert_close(
        test.statistic,
        2 * (sum(LogLinear(data[z == k], CHAIN).loglik for k in (0, 1)) - fit.loglik),
        1e-3,
    )
    assert test.df == fit.n_parameters
    assert_close(test.history["statistic"].mean(), test.df, 2.5)

    fit, scales = (
        irt.fit_cml(sample, split={"q1": "z"}),
        {"a": ["q1", "q2"], "b": ["q3", "q4", "q5"]},
    )
    test = irt.martin_lof(fit, scales, bootstrap=99, seed=1)
    sums = [data[own].sum(axis=1) for own in scales.values()]
    cells, totals = (data.groupby([z, *own]).size() for own in (sums, [sum(sums)]))
    apart = sum(LogLinear(data[own], split="q1", z=z).loglik for own in scales.values())
    assert_close(
        test.statistic,
        2 * (cells @ np.log(cells) - totals @ np.log(totals) + apart - fit.loglik),
        1e-3,
    )
    assert test.df == 2 * (4 * 6 - 9) - 1
    assert_close(test.history["statistic"].mean(), test.df, 3)
    with pytest.raises(irt.InputError, match="q2.q3 belong together"):
        irt.martin_lof(irt.fit_cml(data, dependence=CHAIN[1:]), scales)


@pytest.mark.filterwarnings("ignore:No finite estimate")
def test_everything_takes_such_a_fit(sample, tmp_path):
    data = with_whole_sets_missing(sample)[0][:400]
    fit = pickle.loads(
        pickle.dumps(irt.fit_cml(data, dependence=CHAIN[:1], split={"q2": "z", "q5": "z"}))
    )
    for test in (irt.sum_score_fit, irt.conditional_fit, irt.local_dependence):
        for result in (
            test(fit, bootstrap=19, seed=1),
            test(fit.model, data, bootstrap=19, seed=1),
        ):
            assert result.n_failed == 0
            assert (result.table["p_familywise"].isna() <= (result.table["note"] != "")).all()
            assert result.table["p_familywise"].isna().sum() == (test is irt.local_dependence)
    scales = {"a": "q1-q2", "b": "q3-q5"}
    page = irt.report(
        fit, tmp_path / "r.html", group=data["z"], scales=scales, bootstrap=19, seed=1
    ).read_text()
    assert "Not done" not in page
    assert "q1 with q2" in page


def test_compare_leaves_the_same_responses_out_of_both(sample):
    data, whole = with_whole_sets_missing(sample)
    fits = [
        irt.fit_cml(data, items="q1-q5", dependence=own)
        for own in (None, CHAIN, [("q1", "q3"), ("q1", "q2")], TRIANGLE)
    ]
    result = irt.compare(*fits[:2])
    assert_close(
        result.statistic, 2 * (LogLinear(whole, CHAIN).loglik - LogLinear(whole).loglik), 1e-4
    )
    assert "refitted without" in result.table["note"].iloc[0]
    assert "not nested" in irt.compare(*fits[1:3]).table["note"].iloc[1]
    assert irt.compare(fits[1], fits[3]).df == 4


def test_simulated_data_give_the_interactions_back(tmp_path):
    fit = irt.fit_cml(designs.dependent_pair(1, items=5), dependence=[("i1", "i2")])
    fit.model.save(tmp_path / "m.json")
    data = irt.simulate(irt.load(tmp_path / "m.json"), theta=np.linspace(-2, 2, 40_000), seed=1)
    again = irt.fit_cml(data, **fit.model.repairs).parameters()
    assert ((again["estimate"] - fit.parameters()["estimate"]).abs() < 4 * again["se"]).all()


def test_a_category_between_others_that_one_class_lacks(sample):
    data = sample.assign(q1=sample["q1"].mask((sample["q1"] == 1) & (sample["z"] == 1), 0))
    fit = irt.fit_cml(data, split={"q1": "z"})
    assert_close(
        fit.loglik, LogLinear(data.drop(columns="z"), split="q1", z=data["z"]).loglik, 1e-4
    )
    assert fit.n_parameters == 8
    assert fit.parameters().query("item == 'q1 (z=1)'")["se"].isna().all()
    assert np.isfinite(irt.score(fit, sample)["theta"]).all()


def test_refusals(sample):
    data, long = sample.drop(columns="z"), rasch_data(1, 100, [4] * 12)
    for options, message in [
        ({"dependence": ["q1", "q2"]}, "must list pairs"),
        ({"dependence": [("q1", "q1")]}, "with itself"),
        ({"dependence": [("q1", "q9")]}, "'q9' is not among"),
        ({"dependence": CHAIN, "model": "rsm"}, "testlets="),
        ({"dependence": CHAIN, "testlets": {"t": "q3-q4"}}, "'q3' is in the testlet"),
        ({"dependence": list(itertools.pairwise(data))}, "two items that do not depend"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            irt.fit_cml(data, **options)
    with pytest.raises(irt.InputError, match="patterns.*testlets="):
        irt.fit_cml(long, levels=range(5), dependence=list(itertools.pairwise(long.columns[:10])))
    with pytest.raises(irt.InputError, match="disconnected"):
        irt.fit_cml(sample, split={"q1-q5": "z"})
