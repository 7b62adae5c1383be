"""Several groups of people."""

import numpy as np
import pandas as pd
import pytest
import slow_factors as slow
from scipy import stats
from slow_rasch import numerical_gradient, numerical_hessian
from support import assert_close, reference

import irtkit as irt

SLOPES = np.linspace(1, 2, 6)[:, None]
ITEMS = [f"q{k}" for k in range(1, 7)]


def two_groups(slopes=SLOPES, n=500, mean=0.6, covariance=((1.5,),)):
    first, intercepts = slow.draw(slopes, n, 1)
    second = slow.draw(slopes, n, 2, mean, np.array(covariance))[0]
    data = pd.concat([first.assign(site="a"), second.assign(site="b")], ignore_index=True)
    return data.sample(frac=1, random_state=0), intercepts


@pytest.fixture(scope="module")
def data():
    return two_groups()[0]


@pytest.fixture(scope="module")
def fit(data):
    return irt.fit_mml(data, group="site")


def test_matches_mirt_and_direct_integration():
    verbal = irt.datasets.verbal_aggression().drop(columns="anger")
    fit, answer = (
        irt.fit_mml(verbal, group="gender"),
        reference("mml_loglik", "verbal_grm_gender_invariant").iloc[0],
    )
    assert fit.n_parameters == answer["n_parameters"]
    assert_close(
        fit.loglik, [answer["loglik"], slow.loglik(fit, verbal, 121, column="gender")], 0.01
    )


@pytest.mark.parametrize(
    ("options", "n_parameters"),
    [
        ({}, 20),
        ({"invariance": "metric"}, 31),
        ({"free": "q2"}, 23),
        ({"model": "rsm", "reference": "b"}, 10),
    ],
    ids=str,
)
def test_matches_a_slow_likelihood(data, options, n_parameters):
    fit = irt.fit_mml(data, group="site", **options)
    best, (values, vectors) = (
        fit.parameters("intercept")["estimate"].to_numpy(),
        np.linalg.eigh(fit.covariance("intercept")),
    )
    # Tied parameters move together along these directions, each one standard error long.
    assert fit.n_parameters == n_parameters == (values > 1e-10).sum()
    root = vectors[:, -n_parameters:] * np.sqrt(values[-n_parameters:])
    directions = root @ np.linalg.qr(np.random.default_rng(0).normal(size=(n_parameters, 5)))[0]

    def loglik(y):
        return slow.loglik(fit, data, 61, best + directions @ y, "site")

    assert_close(fit.loglik, loglik(np.zeros(5)), 0.005)
    assert_close(numerical_gradient(loglik, np.zeros(5)), 0, 0.005)
    assert_close(-numerical_hessian(loglik, np.zeros(5), 0.01), np.eye(5), 0.005)


def test_configural_is_a_groupby(data, fit):
    configural, metric = (
        irt.fit_mml(data, group="site", invariance=i) for i in ("configural", "metric")
    )
    apart = [irt.fit_mml(rows, items=ITEMS) for _, rows in data.groupby("site")]
    assert_close(configural.loglik, sum(each.loglik for each in apart), 0.005)
    both = ["estimate", "se"]
    assert_close(
        configural.parameters()[both], pd.concat(each.parameters()[both] for each in apart), 0.001
    )
    tests = irt.compare(fit, metric, configural, irt.fit_mml(data, items=ITEMS)).table
    assert tests["df"].tolist()[1:] == [2, 11, 5]
    assert tests["p_value"].iloc[1] < 1e-6 < 0.001 < tests["p_value"].iloc[2:].min()
    columns = ["n", "X2", "df"]
    assert_close(
        irt.sum_score_fit(configural).table[columns],
        sum(irt.sum_score_fit(e).table[columns] for e in apart),
        0.01,
    )
    assert irt.sum_score_fit(configural.model, data).table.equals(
        irt.sum_score_fit(configural).table
    )
    for column in ("observed", "expected"):
        assert_close(
            irt.local_dependence(configural).frequencies[column],
            sum(irt.local_dependence(e).frequencies[column] for e in apart),
            0.01,
        )


def test_recovers_two_factors_in_two_groups():
    slopes = np.eye(2).repeat(4, axis=0) * np.linspace(1.2, 2, 8)[:, None]
    data, intercepts = two_groups(slopes, 1500, np.array([0.5, -0.3]), [[1.4, 0.5], [0.5, 0.8]])
    fit = irt.fit_mml(data, factors={"x": "q1-q4", "y": "q5-q8"}, group="site")
    assert_close(fit.loglik, slow.loglik(fit, data, 41, column="site"), 0.01)
    items = np.column_stack([slopes.sum(axis=1), intercepts]).ravel()
    table = fit.parameters()
    z = (table["estimate"] - np.r_[items, items, 0, 0.5, -0.3, 1.4, 0.5, 0.8]) / table["se"]
    assert z.abs().max() < 3.5
    assert 0.5 < z.std() < 1.5
    exploratory = irt.fit_mml(data, factors=2, group="site", rotation="quartimin")
    assert_close(exploratory.loglik, slow.loglik(exploratory, data, 41, column="site"), 0.02)
    assert exploratory.parameters()["se"].notna().all()
    assert irt.compare(fit, exploratory).df == 6


def test_each_person_is_scored_under_their_own_group(data, fit):
    scores = irt.score(fit, method="eap")
    assert scores.index.equals(data.index)
    for label, (items, mean, covariance) in slow.groups_of(fit).items():
        theta, mass = slow.points(mean, covariance, 121)
        rows = data[data["site"] == label]
        posterior = slow.likelihoods(items, rows, theta) * mass
        assert_close(
            scores["theta"][rows.index], posterior @ theta[0] / posterior.sum(axis=1), 1e-5
        )
        for other in (
            irt.score(fit.model, rows, method="eap"),
            irt.score(fit, rows[ITEMS], group=label, method="eap"),
            irt.score(fit.model.for_group(label), rows, method="eap"),
        ):
            pd.testing.assert_frame_equal(other, scores.loc[rows.index])
    means = irt.plausible_values(fit, draws=50, seed=1).mean(axis=1).groupby(data["site"]).mean()
    assert_close(means, fit.model.population["mean"], 0.02)


@pytest.mark.parametrize("invariance", ["scalar", "metric", "configural"])
def test_item_that_one_group_never_saw(data, invariance):
    data = data.assign(q6=data["q6"].where(data["site"] == "b"))
    fit = irt.fit_mml(data, group="site", invariance=invariance)
    assert fit.n_parameters == {"scalar": 20, "metric": 29, "configural": 33}[invariance]
    assert_close(fit.loglik, slow.loglik(fit, data, 61, column="site"), 0.005)
    assert fit.items.loc[("a", "q6"), "note"] == "not answered in this group"
    assert irt.sum_score_fit(fit).table["n"].tolist() == [1000] * 5 + [500]
    assert irt.local_dependence(fit).table["p_X2"].notna().all()


def test_saving_and_simulation(data, fit, tmp_path):
    fit.model.save(tmp_path / "groups.json")
    model = irt.load(tmp_path / "groups.json")
    assert model == fit.model
    assert irt.simulate(fit, seed=1)["site"].equals(data["site"])
    simulated = irt.simulate(model, {"a": 20_000, "b": 30_000}, seed=1)
    for label, (items, mean, covariance) in slow.groups_of(fit).items():
        theta, mass = slow.points(mean, covariance, 61)
        seen = np.bincount(simulated["q6"][simulated["site"] == label])
        assert (
            stats.chisquare(seen, seen.sum() * slow.curves(items["q6"], theta) @ mass).pvalue
            > 0.001
        )


def test_weights_are_scaled_over_all_groups(data):
    repeats = np.where(data["site"] == "a", 3, 1)
    weighted, expanded = (
        irt.fit_mml(data, group="site", **{k: repeats}) for k in ("weights", "freq")
    )
    assert_close(weighted.parameters()["estimate"], expanded.parameters()["estimate"], 0.001)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: d.assign(site=d["site"].where(d.index != 7)),
            {},
            "group is missing in 1 row, first in row 7",
        ),
        (lambda d: d.assign(site="a"), {}, "1 value"),
        (lambda d: d, {"reference": "c"}, "not one of the groups a, b"),
        (lambda d: d, {"free": "q1-q6"}, "not identified: group 'b'"),
        (lambda d: d, {"invariance": "strict"}, "invariance='strict'"),
        (lambda d: d[ITEMS], {"group": None, "invariance": "metric"}, "Add group="),
        (
            lambda d: d.assign(q1=d["q1"].mask((d["site"] == "b") & (d["q1"] == 1), 0)),
            {"invariance": "metric"},
            "nobody gave 1 to 'q1' in group 'b'",
        ),
    ],
)
def test_refusals(data, change, options, message):
    with pytest.raises(irt.InputError, match=message):
        irt.fit_mml(change(data), **{"group": "site"} | options)


def test_what_does_not_apply_says_so(data, fit, lsat7):
    for call, message in [
        (lambda: irt.score(fit, data[ITEMS]), "group is needed"),
        (lambda: irt.score(fit, data.assign(site="c")), "no group 'c'"),
        (lambda: irt.simulate(fit.model, 10), "n for each group"),
        (lambda: irt.score(irt.fit_mml(lsat7), lsat7, group="item1"), "no groups"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            call()


def without(data, site, *items):
    return data.assign(**{item: data[item].where(data["site"] != site) for item in items})


def test_anchor_that_the_reference_never_saw_sets_every_groups_scale(data):
    data, anchor = without(data, "a", "q1"), irt.fit_mml(data, items="q1-q3").items.loc["q1"]
    fixed = {name: {"q1": anchor[name]} for name in ("slope", "threshold1", "threshold2")}
    a, b = (irt.fit_mml(data, group="site", fixed=fixed, reference=label) for label in "ab")
    assert a.n_parameters == b.n_parameters == 19
    assert_close(a.loglik, b.loglik, 0.001)
    assert_close(a.model.population, b.model.population.loc[["a", "b"]], 0.002)


def test_groups_are_linked_through_other_groups_or_refused(data):
    data = data.assign(site=np.where(data.index % 500 < 250, data["site"], data["site"] * 2))
    chain = without(without(data, "a", "q4", "q5", "q6"), "b", "q1", "q2", "q3")
    assert irt.fit_mml(chain, group="site").n_parameters == 18 + 3 * 2
    apart = without(without(chain, "aa", "q4", "q5", "q6"), "bb", "q1", "q2", "q3")
    with pytest.raises(irt.InputError, match="group 'b' shares no item of theta with 'a'"):
        irt.fit_mml(apart, group="site")


@pytest.mark.parametrize("label", "ab")
def test_factor_that_one_group_never_saw(data, label):
    with pytest.raises(irt.InputError, match="group 'b' answered no item of y"):
        irt.fit_mml(
            without(data, "b", "q4", "q5", "q6"),
            factors={"x": "q1-q3", "y": "q4-q6"},
            group="site",
            reference=label,
        )


@pytest.mark.parametrize("model", ["grm", "grsm"])
def test_unseen_item_does_not_link_configural_groups(data, model):
    data = without(data, "a", "q6")
    options = {"model": model, "equal": {"slope": "q4-q6"}}
    together = irt.fit_mml(data, group="site", invariance="configural", **options)
    a = irt.fit_mml(data.query("site == 'a'"), model, items="q1-q5", equal={"slope": "q4-q5"})
    b = irt.fit_mml(data.query("site == 'b'"), items=ITEMS, **options)
    assert together.n_parameters == a.n_parameters + b.n_parameters
    assert_close(together.loglik, a.loglik + b.loglik, 0.005)


@pytest.mark.parametrize("invariance", ["metric", "configural"])
def test_parameters_from_another_scale_are_not_used(data, invariance, tmp_path):
    seen = without(data, "a", "q6")
    fit = irt.fit_mml(seen, group="site", invariance=invariance)
    rows = fit.parameters().query("item == 'q6'").set_index("group")
    assert rows.loc["a", ["estimate", "se"]].isna().all(axis=None)
    assert set(rows.loc["a", "note"]) == {"not answered in this group"}
    assert rows.loc["b", "se"].notna().all()
    for plot in (irt.plot.icc, irt.plot.loadings):
        assert set(plot(fit, items="q6").data["group"]) == {"b"}
    for table in (fit.items.select_dtypes("number"), fit.model.loadings):
        assert table.index[table.isna().all(axis=1)].tolist() == [("a", "q6")]
    for table in (fit.model.probabilities(0), fit.model.information(0)):
        assert table["q6"].isna().to_numpy().reshape(2, -1).all(axis=1).tolist() == [True, False]
    assert irt.report(fit, tmp_path / "r.html", bootstrap=0, tests=[]).exists()
    fit.model.save(tmp_path / "model.json")
    model = irt.load(tmp_path / "model.json")
    assert_close(irt.score(model, seen)["theta"], irt.score(fit)["theta"], 1e-12)
    with pytest.raises(irt.InputError, match="'a' did not answer q6 when the model was fitted"):
        irt.score(model, data)
    simulated = irt.simulate(model, {"a": 5, "b": 5}, seed=1)
    assert simulated["q6"].isna().tolist() == [True] * 5 + [False] * 5
    assert list(model.for_group("a").items.index) == ITEMS[:5]


def test_free_item_that_cannot_differ_is_refused(data):
    anchors = irt.fit_mml(data, items="q1-q3")
    for options in ({"fixed": anchors}, {"equal": [["q1", "q2"]]}):
        with pytest.raises(irt.InputError, match="free: q1 cannot differ"):
            irt.fit_mml(data, group="site", free="q1", **options)
    fit = irt.fit_mml(data, group="site", fixed=anchors, invariance="configural")
    assert "the same in all groups: q1, q2, q3" in str(fit.summary())


@pytest.mark.parametrize("options", [{}, {"free": "q2"}])
def test_exploratory_start_keeps_each_groups_population(options):
    slopes = np.array([[1.6, 0.1], [0, 1.4]]).repeat(4, axis=0)
    data = two_groups(slopes, 300, np.array([0.6, -0.4]), [[1.4, 0.3], [0.3, 0.8]])[0]
    fit = irt.fit_mml(data, factors=2, group="site", rotation="quartimin", **options)
    again = irt.fit_mml(data, factors=2, group="site", start=fit, optimizer="none", **options)
    assert_close(again.loglik, fit.loglik, 0.01)


def test_only_the_intercepts_shared():
    verbal = irt.datasets.verbal_aggression()
    options = {"items": verbal.columns[:6], "group": "gender", "invariance": "intercept"}
    fit = irt.fit_mml(verbal, **options)
    expected = reference("scale_checks").set_index("quantity")["value"]
    assert_close(fit.loglik, expected["verbal grm loglik with only intercepts shared"], 0.002)
    assert fit.n_parameters == 24
    assert "share their intercept parameters" in str(fit)
    assert (
        irt.compare(fit, irt.fit_mml(verbal, mean={"male": "free"}, **options)).table["df"].iloc[1]
        == 1
    )


@pytest.mark.parametrize(
    ("invariance", "shared", "n_parameters"),
    [
        ("slopes", "slope", 31),
        ("threshold", "threshold1", 26),
        (["slope", "threshold"], "threshold1", 20),
    ],
)
def test_one_kind_of_parameter_shared(invariance, shared, n_parameters):
    data = two_groups(n=2000)[0]
    fit = irt.fit_mml(data, group="site", invariance=invariance)
    assert_close(fit.items.loc["a", shared], fit.items.loc["b", shared], 1e-9)
    assert fit.n_parameters == n_parameters
    same = {31: "metric", 20: "scalar"}.get(n_parameters)
    if same:
        assert_close(fit.loglik, irt.fit_mml(data, group="site", invariance=same).loglik, 1e-3)
    else:
        assert_close(fit.model.population["mean"], [0, 0.6], 0.1)


def test_only_the_guessing_shared():
    fit = irt.fit_mml(two_groups()[0].replace(2, 1), "3pl", group="site", invariance="guessing")
    assert_close(fit.items.loc["a", "guessing"], fit.items.loc["b", "guessing"], 0)
    assert fit.n_parameters == 30


def test_any_groups_mean_and_sd():
    data = two_groups()[0]
    usual = irt.fit_mml(data, group="site")
    mean, sd = usual.model.population[["mean", "sd"]].iloc[1]
    held = irt.fit_mml(data, group="site", mean={"b": mean}, sd={"b": sd})
    assert (held.n_parameters, held.loglik) == (
        usual.n_parameters - 2,
        pytest.approx(usual.loglik, abs=1e-3),
    )
    alike = irt.fit_mml(data, group="site", mean={"b": 0}, sd={"b": 1})
    assert_close(alike.loglik, irt.fit_mml(data[ITEMS]).loglik, 1e-3)
    moved = irt.fit_mml(data, group="site", mean={"a": "free", "b": 0})
    assert_close([moved.loglik, *moved.model.population["mean"]], [usual.loglik, -mean, 0], 1e-3)
    with pytest.raises(irt.InputError, match="'c' is not one of theta, a, b"):
        irt.fit_mml(data, group="site", mean={"c": 0})
    with pytest.raises(irt.EstimationError, match="determines the sd of group 'b'"):
        irt.fit_mml(data, group="site", invariance="intercept", sd={"b": "free"})
