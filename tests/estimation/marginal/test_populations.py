"""Populations that are smooth, or have a floor or a ceiling."""

import pickle

import designs
import numpy as np
import pandas as pd
import pytest
import slow_irt
import slow_populations as slow
import slow_rasch
from scipy import stats
from support import assert_close

import irtkit as irt


def heaped(seed, people=600, items=5):
    """Skewed people, with a floor, a ceiling and gaps."""
    data = designs.population(seed, "skewed", people=people, items=items)
    data.iloc[: people // 5], data.iloc[-people // 10 :] = 0, 2
    return designs.with_gaps(data, seed, 0.05)


@pytest.fixture(scope="module")
def both():
    data = heaped(1)
    return data, irt.fit_mml(data, "gpcm", population="smooth-inflated", mean=0.5, sd=1.2)


def test_the_likelihood_and_the_density(both):
    data, fit = both
    assert_close(fit.loglik, np.log(slow.of_fit(fit, data)).sum(), 0.01)
    density, step = fit.model.density(slow.THETA), slow.THETA[1] - slow.THETA[0]
    moments = [density @ (slow.THETA - 0.5) ** k * step for k in range(3)]
    assert_close(moments, [1, 0, 1.2**2], 1e-4)
    assert fit.n_parameters == 15 + 8 + 2


def test_an_inflated_fit_is_the_maximum_and_has_its_errors():
    data = heaped(2, 400, 4)
    fit = irt.fit_mml(data, "gpcm", population="inflated")
    table, mass = fit.parameters("intercept"), slow.on_scale(fit.model)
    assert table["parameter"].tolist()[-2:] == ["floor", "ceiling"]
    rows = data.fillna(-1).value_counts()
    patterns = rows.index.to_frame().replace(-1, np.nan)

    def loglik(values):
        items = slow_irt.items_of(fit, values)[0]
        return rows.to_numpy() @ np.log(
            slow.pattern_probabilities(items, mass, *values[-2:], patterns)
        )

    x = table["estimate"].to_numpy()
    assert_close(slow_rasch.numerical_gradient(loglik, x) * table["se"], np.zeros(len(x)), 0.005)
    errors = np.sqrt(np.linalg.inv(-slow_rasch.numerical_hessian(loglik, x, 2e-4)).diagonal())
    assert_close(table["se"] / errors, np.ones(len(x)), 0.005)


def test_the_derivatives_of_smooth_populations_in_groups():
    from irtkit.support.faces import unwrap

    data = designs.groups(1, floor=True, people=200, items=4)
    estimator = unwrap(
        irt.fit_mml(data, "gpcm", group="group", population="smooth-inflated")
    ).estimator
    objective = estimator.objective
    x = estimator.estimates + np.random.default_rng(0).normal(0, 0.03, len(estimator.estimates))
    point, steps = objective.at(x), 1e-5 * np.eye(len(x))
    pairs = [(objective.at(x + step), objective.at(x - step)) for step in steps]
    assert_close(point.gradient, [(a.value - b.value) / 2e-5 for a, b in pairs], 1e-5)
    hessian = [(a.gradient - b.gradient) / 2e-5 for a, b in pairs]
    assert_close(-objective.information(point)[0], hessian, 1e-4)


@pytest.mark.parametrize(
    ("shape", "chosen"),
    [
        ("normal", None),
        ("skewed", "smooth"),
        ("bimodal", "smooth"),
        ("floor", "normal, with a floor"),
    ],
)
def test_auto_recovers_the_slopes_and_the_summary_leads_to_it(shape, chosen):
    data = designs.population(1, shape, people=5000)
    advised = "population='auto'" in " ".join(irt.fit_mml(data, "gpcm").summary().notes)
    assert advised == (shape != "normal")
    fit = irt.fit_mml(data, "gpcm", population="auto")
    assert fit.summary().facts.get("Population") == chosen
    assert "speak against" not in str(fit)
    assert_close((fit.items["slope"] / designs.true_slopes(10)).mean(), 1, 0.05)
    assert_close(fit.model.population["floor"], [0.25 * (shape == "floor")], 0.02)


def test_each_group_gets_its_own_population():
    fit = irt.fit_mml(
        designs.groups(2, floor=True, people=1500), "gpcm", group="group", population="auto"
    )
    assert_close(fit.model.population[["mean", "floor"]], [[0, 0], [-1, 0.25]], 0.12)
    assert fit.model.population["floor"].iloc[0] == 0
    assert fit.model.density([0.0, 1.0]).index.names == ["group", "theta"]
    assert irt.model_fit(fit).p_value > 0.01
    assert (
        irt.dif(fit, designs.groups(2, people=1500)["group"], anchors="i3-i12")
        .table["p_holm"]
        .min()
        > 0.01
    )


def test_fixed_items_give_the_population_alone():
    bank = irt.fit_mml(designs.population(1, "normal", people=20_000), "gpcm").model
    fit = irt.fit_mml(designs.population(2, "floor", people=4000), fixed=bank, population="auto")
    assert_close(fit.model.population, [[0, 1, 0.25, 0]], 0.06)
    assert fit.n_parameters == 3


@pytest.mark.parametrize("optimizer", ["em", "newton", "quasi-newton"])
def test_every_optimizer_finds_the_same_maximum(optimizer):
    data = designs.population(1, "floor", people=400, items=5)
    usual, other = (
        irt.fit_mml(data, "gpcm", population="inflated", optimizer=name)
        for name in ("accelerated-em", optimizer)
    )
    assert other.converged
    assert_close(other.loglik, usual.loglik, 0.003)


def test_reversing_the_items_mirrors_the_population(both):
    data, fit = both
    mirror = irt.fit_mml(
        data, "gpcm", population="smooth-inflated", mean=-0.5, sd=1.2, descending=True
    )
    assert_close(mirror.model.population.iloc[0, 2:], fit.model.population.iloc[0, :1:-1], 1e-3)
    assert_close(mirror.model.density(-slow.THETA), fit.model.density(slow.THETA), 2e-3)


def test_a_start_that_faces_backwards_is_turned_with_its_density():
    data = designs.population(1, "skewed", people=600, items=5)
    slopes = dict(zip(data, -designs.true_slopes(5), strict=True))
    with pytest.warns(irt.DataWarning, match="reverse-keyed"):
        backwards = irt.fit_mml(data, "gpcm", fixed={"slope": slopes}, sd=1)
    usual = irt.fit_mml(data, "gpcm", population="smooth")
    with pytest.warns(irt.DataWarning, match="only start values"):
        turned = irt.fit_mml(data, "gpcm", population="smooth", start=backwards)
    assert_close(turned.model.density(slow.THETA), usual.model.density(slow.THETA), 5e-3)


def test_frequencies_and_weights_count_as_people():
    data = designs.population(3, "floor", people=300, items=5)
    times = np.arange(300) % 3
    counted = irt.fit_mml(data, "gpcm", population="inflated", freq=times)
    for other in (
        irt.fit_mml(data.loc[data.index.repeat(times)], "gpcm", population="inflated"),
        irt.fit_mml(data, "gpcm", population="inflated", weights=times),
    ):
        assert_close(other.parameters()["estimate"], counted.parameters()["estimate"], 2e-3)


def test_scores_take_the_person_to_be_on_the_scale(both):
    data, fit = both
    rows, mass = data.dropna(how="all").iloc[::40], slow.on_scale(fit.model)
    posterior = slow_irt.likelihoods(slow_irt.items_of(fit)[0], rows, slow.THETA) * mass
    eap = irt.score(fit, rows, method="eap")
    assert_close(eap["theta"], posterior @ slow.THETA / posterior.sum(axis=1), 1e-3)
    assert_close(irt.score(fit, rows)["theta"], slow.THETA[posterior.argmax(axis=1)], 0.02)
    assert eap["note"].iloc[0] == "lowest possible score, so perhaps off the scale"
    assert_close(
        irt.score_table(fit)["theta"].iloc[0], irt.score(fit, [0] * 5, method="eap")["theta"], 1e-6
    )


def test_plausible_values_are_infinite_off_the_scale(both):
    _, fit = both
    rows = pd.DataFrame([[0] * 5, [1] * 5, [2, 2, np.nan, np.nan, np.nan]], columns=fit.items.index)
    with pytest.warns(irt.DataWarning, match="2 rows are -inf or inf"):
        draws = irt.plausible_values(fit, rows, draws=20_000, seed=1)
    floor, ceiling = fit.model.population.iloc[0, 2:]
    shares = [np.isneginf(draws).mean(axis=1), np.isposinf(draws).mean(axis=1)]
    assert_close(shares, np.array([[floor, 0, 0], [0, 0, ceiling]]) / slow.of_fit(fit, rows), 0.012)


def test_simulation_and_the_tests_use_the_population(both):
    data, fit = both
    patterns = slow.all_patterns([2] * 5)
    p = slow.of_fit(fit, patterns)
    drawn = irt.simulate(fit.model, 300_000, seed=1).to_numpy() @ 3 ** np.arange(5)[::-1]
    assert stats.chisquare(np.bincount(drawn, minlength=243), 300_000 * p / p.sum()).pvalue > 0.001
    pair = irt.local_dependence(fit).frequencies.query("item1 == 'i1' and item2 == 'i2'")[
        "expected"
    ]
    assert_close(pair / pair.sum(), np.bincount(patterns[:, :2] @ [3, 1], p), 1e-5)
    rows = irt.sum_score_fit(fit, data.dropna()).frequencies.query("item == 'i1'")
    given = pd.crosstab(
        patterns[:, 1:].sum(axis=1), patterns[:, 0], p, aggfunc="sum", normalize="index"
    )
    assert_close(rows["expected"] / rows["n"], given.to_numpy().T.ravel(), 1e-5)


@pytest.mark.parametrize("test", [irt.sum_score_fit, irt.pseudocount_fit, irt.local_dependence])
def test_a_floor_is_no_longer_blamed_on_the_items(test):
    data, run = designs.population(4, "floor"), {"bootstrap": 39, "seed": 1, "progress": False}
    normal, auto = (irt.fit_mml(data, "gpcm", population=p) for p in ("normal", "auto"))
    assert (test(normal, **run).table["p_bootstrap"] <= 0.05).mean() > 0.3
    for source in ((pickle.loads(pickle.dumps(auto)),), (auto.model, data)):
        result = test(*source, refit=True, **run)
        assert result.n_failed == 0
        assert (result.table["p_bootstrap"] <= 0.05).mean() <= 0.2


def test_comparing_and_exporting(both):
    data, fit = both
    inflated, smooth = (irt.fit_mml(data, "gpcm", population=p) for p in ("inflated", "smooth"))
    notes = irt.compare(irt.fit_mml(data, "gpcm"), inflated, fit).table["note"]
    assert notes.str.extract("(boundary|penalised)")[0].tolist()[1:] == ["boundary", "penalised"]
    assert "not nested" in irt.compare(inflated, smooth).table["note"].iloc[1]
    with pytest.warns(irt.DataWarning, match="not its shape"):
        irt.write_parameters(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": "skewed"}, "not one of"),
        ({"population": "smooth", "factors": 2}, "for one factor"),
        ({"population": "inflated", "quadrature": "adaptive"}, "fixed grid"),
        ({"population": "auto", "optimizer": "none"}, "Name the population"),
    ],
)
def test_refusals(lsat7, options, message):
    with pytest.raises(irt.InputError, match=message):
        irt.fit_mml(lsat7, **options)


def test_nobody_at_either_end(lsat7):
    data = designs.population(1, "normal", rasch=True)
    fit = irt.fit_mml(data[data.sum(axis=1).between(1, 19)], "pcm", population="inflated")
    assert "no floor or ceiling was estimated" in " ".join(fit.summary().notes)
    with pytest.raises(irt.InputError, match="no population"):
        irt.fit_cml(lsat7).model.density([0])


def test_with_item_priors_and_few_people_the_test_of_the_population_is_called_unreliable():
    from scipy import stats

    priors = {"slope": stats.lognorm(0.5), "intercept": stats.norm(0, 2)}
    alarms = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        logits = rng.uniform(0.8, 2.2, 20) * (rng.normal(size=(50, 1)) - rng.normal(size=20))
        data = (logits > rng.logistic(size=logits.shape)).astype(int)
        notes = irt.fit_mml(data, "2pl", priors=priors).summary().notes
        alarms += [note for note in notes if "population=" in note]
    assert alarms
    assert all("do not rely on this test" in note for note in alarms)
