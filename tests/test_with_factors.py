"""A subscale of a fit with several factors, and what takes all the factors at once."""

import numpy as np
import pandas as pd
import pytest
from every_fit import DATA, HALVES, ITEMS, case_of, mml
from scipy import stats
from support import assert_close

import irtkit as irt

A, B = HALVES.values()
AXIS = np.linspace(-7, 7, 141)


def estimates(source):
    return source.items.filter(regex="slope|threshold|guessing")


def test_a_models_subscale_keeps_its_probabilities_and_its_population(crossed):
    subscale = crossed.model.for_factor("b")
    assert list(subscale.items.index) == ["q4", "q5", "q6"]  # q3 is on both factors
    joint = crossed.model.probabilities(pd.DataFrame({"a": 3.0, "b": AXIS}))
    assert_close(subscale.probabilities(AXIS), joint[["q4", "q5", "q6"]], 1e-12)
    assert_close(subscale.population, crossed.model.population.loc[["b"]], 1e-12)


def test_a_fits_subscale_is_the_fit_of_its_items_on_the_factors_scale(crossed, two_factor_data):
    subscale = crossed.for_factor("b")
    direct = irt.fit_mml(two_factor_data, items="q4-q6", sd=2)
    assert_close(estimates(subscale), estimates(direct), 1e-6)
    assert (subscale.n_parameters, subscale.n) == (direct.n_parameters, direct.n)
    assert "another factor too: q3" in " ".join(str(subscale).split())


@pytest.mark.parametrize(
    ("joint", "alone"),
    [
        ({"model": {"q1-q6": "gpcm", "q7": "pcm"}}, {"model": {"q5-q6": "gpcm", "q7": "pcm"}}),
        ({"link": "probit", "weights": "weight"},) * 2,
        ({"reverse": "q3-q8", "missing": {"q4-q5": 1}}, {"reverse": B, "missing": {"q5": 1}}),
        (
            {"group": "sex", "free": "q1 q5", "reference": "m"},
            {"group": "sex", "free": "q5", "reference": "m"},
        ),
        ({"group": "sex", "mean": {"m": {"a": 1, "b": 0.5}}}, {"group": "sex", "mean": {"m": 0.5}}),
        ({"fixed": {"slope_a": {"q1": 1}, "slope_b": {"q5": 2}}}, {"fixed": {"slope": {"q5": 2}}}),
        ({"equal": {"slope": ["q1-q2", "q4-q6"]}}, {"equal": {"slope": "q5-q6"}}),
        ({"equal": ["q1-q2", "q7-q8"]}, {"equal": ["q7-q8"]}),
        ({"priors": {"slope_b": stats.norm(1, 0.2)}}, {"priors": {"slope": stats.norm(1, 0.2)}}),
        (
            {"testlets": {"sum": "q5-q6"}, "split": {"q1 q7": "sex"}, "recode": {"q2 q8": {2: 1}}},
            {"testlets": {"sum": "q5-q6"}, "split": {"q7": "sex"}, "recode": {"q8": {2: 1}}},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_a_subscale_keeps_what_was_asked_of_its_items(joint, alone, tmp_path):
    subscale = irt.fit_mml(DATA, factors=HALVES, **joint).for_factor("b")
    direct = irt.fit_mml(DATA, items=B, **alone)
    assert subscale.n_parameters == direct.n_parameters
    assert_close(
        *(fit.parameters()[["estimate", "se"]].fillna(0) for fit in (subscale, direct)), 2e-3
    )
    subscale.model.save(tmp_path / "b.json")
    assert_close(irt.refit(irt.load(tmp_path / "b.json"), DATA).loglik, direct.loglik, 1e-3)


def test_a_factor_that_ties_gave_its_scale_keeps_that_scale():
    """The same items before and after: alone, the later ones would be put at a mean of 0."""
    model = irt.fit_mml(DATA[A]).model
    before = np.random.default_rng(1).normal(size=1500)
    after = 1 + before + np.random.default_rng(2).normal(size=1500)
    times = [irt.simulate(model, theta=theta, seed=k) for k, theta in enumerate([before, after])]
    data = pd.concat(times, axis=1).set_axis(ITEMS, axis=1)
    free = {"b": "free"}
    fit = irt.fit_mml(data, factors=HALVES, equal=[*zip(A, B, strict=True)], mean=free, sd=free)
    later = fit.for_factor("b")
    assert_close(later.model.population, fit.model.population.loc[["b"]], 1e-9)
    assert_close(later.model.population.iloc[0, :2], [1, 2**0.5], 0.12)
    thresholds = (m.items.filter(like="threshold") for m in (later, fit.model.for_factor("b")))
    assert_close(*thresholds, 0.12)


def test_anchors_stay_fixed_in_a_subscale():
    anchors = case_of("factors").model
    subscale = irt.fit_mml(DATA, factors=HALVES, fixed=anchors).for_factor("a")
    assert_close(estimates(subscale), estimates(anchors.for_factor("a")), 1e-9)
    assert subscale.n_parameters == 2


def test_the_search_can_repair_a_subscale():
    found = irt.locate_misfit(case_of("factors").source.for_factor("a"), group=DATA["sex"], seed=1)
    assert found.fit.model.repairs["split"] == {"q1": "sex"}


def test_a_factor_without_items_of_its_own_names_the_fit_to_make():
    fit = case_of("bifactor").source
    for source in (fit, fit.model):
        with pytest.raises(irt.InputError, match="Every item of b loads on another") as refusal:
            source.for_factor("b")
        call = str(refusal.value).partition("as with ")[2].rstrip(".")
        assert list(eval(call, {"irt": irt, "data": DATA}).items.index) == B
        with pytest.raises(irt.InputError, match="no factor 'c', only 'all', 'b'"):
            source.for_factor("c")
    one = case_of("graded").source
    assert one.for_factor("theta") is one


def on_a_grid(model):
    """Points [point, factor] of two factors, and the population's share at each."""
    means, sds = model.population[["mean", "sd"]].to_numpy().T
    points = means + sds * np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
    mass = stats.multivariate_normal(means, covariance_of(model)).pdf(points)
    return points, mass / mass.sum()


def covariance_of(model):
    sds = model.population["sd"].to_numpy()
    return model.correlations.to_numpy() * np.outer(sds, sds)


def slow_scores(model, points):
    """P [point, item and code], and d log P / d theta [point, item and code, factor]."""
    steps = 1e-5 * np.eye(points.shape[1])
    up, down = ([np.log(model.probabilities(points + s * h)) for h in steps] for s in (1, -1))
    rates = np.stack(
        [(a.to_numpy() - b.to_numpy()) / 2e-5 for a, b in zip(up, down, strict=True)], axis=-1
    )
    return model.probabilities(points).to_numpy(), rates


def slow_error_variances(model, points):
    p, rates = slow_scores(model, points)
    information = np.einsum("pc,pcf,pcg->pfg", p, rates, rates)
    return np.linalg.inv(information + np.linalg.inv(covariance_of(model))).diagonal(0, 1, 2)


def test_each_factors_reliability(crossed):
    points, mass = on_a_grid(crossed.model)
    slow = (
        1 - mass @ slow_error_variances(crossed.model, points) / crossed.model.population["sd"] ** 2
    )
    reliability = irt.marginal_reliability(crossed)
    assert list(reliability.index) == ["a", "b"]
    assert_close(reliability, slow, 1e-5)


def test_uncorrelated_factors_have_their_subscales_reliability_and_information():
    model = mml(factors=HALVES, covariance=0).model
    curves = irt.plot.information(model).data.query("panel == 'Test information'")
    for factor, rows in curves.groupby("factor", observed=True):
        subscale = model.for_factor(factor)
        assert_close(
            irt.marginal_reliability(model)[factor], irt.marginal_reliability(subscale), 1e-5
        )
        assert_close(rows["value"], subscale.information(rows["theta"]).sum(axis=1), 1e-9)


def test_a_factors_information_allows_for_the_other_factor(crossed):
    model = crossed.model
    rows = irt.plot.information(model).data.query("panel == 'Test information' and factor == 'b'")
    b, covariance = rows["theta"].to_numpy(), covariance_of(model)
    points = np.column_stack([1 + b * covariance[0, 1] / covariance[1, 1], b])
    assert_close(rows["value"], 1 / slow_error_variances(model, points)[:, 1] - 1 / 4, 1e-5)


def test_an_items_curves_lie_along_its_slopes(crossed):
    slopes = crossed.items.loc["q3", ["slope_a", "slope_b"]].to_numpy(float)
    direction = slopes / np.linalg.norm(slopes)
    rows = irt.plot.icc(crossed, items="q3").data.query("code == '1'")
    points = np.outer(rows["theta"], direction)
    assert_close(rows["probability"], crossed.model.probabilities(points)["q3", 1], 1e-9)
    rows = irt.plot.information(crossed, items="q3", by_item=True).data
    p, rates = slow_scores(crossed.model, np.outer(rows["theta"], direction))
    assert_close(rows["value"], (p * (rates @ direction) ** 2)[:, 6:9].sum(axis=1), 1e-5)


def test_lz_star_of_several_factors(crossed, two_factor_data):
    table = irt.person_fit(crossed)
    assert_close(table.filter(like="theta"), irt.score(crossed).filter(like="theta"), 0)
    for row, result in table.dropna().head(40).iterrows():
        theta = result[["theta_a", "theta_b"]].to_numpy(float)[None]
        p, rates = (values[0] for values in slow_scores(crossed.model, theta))
        answers = two_factor_data.loc[row].to_numpy()
        asked = np.isfinite(answers).repeat(3)
        chosen = (answers[:, None] == np.arange(3)).ravel()[asked]
        p, rates = p[asked], rates[asked]
        centred = np.log(p) - (p * np.log(p)).reshape(-1, 3).sum(axis=1).repeat(3)
        # The residual of a weighted regression on the scores is what theta leaves unexplained.
        fitted = np.linalg.lstsq(np.sqrt(p)[:, None] * rates, np.sqrt(p) * centred)[0]
        left = centred - rates @ fitted
        slow = [values[chosen].sum() / np.sqrt(p @ values**2) for values in (centred, left)]
        assert_close(result[["lz", "lz_star"]], slow, 1e-5)


@pytest.mark.parametrize("steepness", [1, 4])
def test_plausible_values_follow_the_joint_posterior(steepness):
    """Steep items give an extreme pattern a posterior with an edge and a long tail."""
    slopes = {"slope_a": 1.5 * steepness, "slope_b": 1.0 * steepness}
    options = {"fixed": slopes, "sd": 1, "covariance": 0.6, "optimizer": "none"}
    model = irt.fit_mml(DATA, factors={"a": "q1-q5", "b": "q4-q8"}, items=ITEMS, **options).model
    people = pd.DataFrame(
        [[2] * 8, [0] * 4 + [2] * 4, [0, 1, 2] + [None] * 5, [None] * 8], columns=ITEMS
    )
    drawn = irt.plausible_values(model, people, draws=4000, seed=1)
    assert list(drawn.columns[:3]) == ["pv1_a", "pv1_b", "pv2_a"]
    points, mass = on_a_grid(model)
    p = model.probabilities(points)
    for (_, answers), draws in zip(people.iterrows(), drawn.to_numpy(), strict=True):
        posterior = mass * p[list(answers.dropna().items())].prod(axis=1).to_numpy()
        mean = np.average(points, axis=0, weights=posterior)
        covariance = np.cov(points.T, aweights=posterior, ddof=0)
        standardised = (draws.reshape(-1, 2) - mean) @ np.linalg.inv(
            np.linalg.cholesky(covariance)
        ).T
        # Four standard errors of a mean of 4,000, and of a variance with a long tail.
        assert_close(standardised.mean(axis=0), [0, 0], 4 / 4000**0.5)
        assert_close(np.cov(standardised.T), np.eye(2), 4 * (4 / 4000) ** 0.5)


def test_plausible_values_keep_each_groups_means_and_correlation():
    fit = case_of("factors, groups").source
    drawn = irt.plausible_values(fit, draws=50, seed=1)
    pd.testing.assert_frame_equal(drawn, irt.plausible_values(fit, draws=50, seed=1))
    for sex, rows in drawn.groupby(DATA["sex"]):
        draws = rows.to_numpy().reshape(-1, 2)
        assert_close(draws.mean(axis=0), fit.model.population.loc[sex, "mean"], 0.03)
        assert_close(np.corrcoef(draws.T), fit.model.correlations.loc[sex], 0.02)
