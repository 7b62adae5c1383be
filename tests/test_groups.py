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
    for function in (
        irt.residual_fit,
        irt.pseudocount_fit,
        irt.score_table,
        irt.plot.wright_map,
        irt.write_parameters,
    ):
        with pytest.raises(irt.InputError, match=r"one group only.*for_group\('a'\)"):
            function(fit)
    for call, message in [
        (lambda: irt.score(fit, data[ITEMS]), "group is needed"),
        (lambda: irt.score(fit, data.assign(site="c")), "no group 'c'"),
        (lambda: irt.simulate(fit.model, 10), "n for each group"),
        (lambda: irt.score(irt.fit_mml(lsat7), lsat7, group="item1"), "no groups"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            call()
