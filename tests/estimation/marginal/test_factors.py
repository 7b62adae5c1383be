"""Exploratory, confirmatory and bifactor models."""

import pickle

import numpy as np
import pytest
import slow_factors as slow
from scipy import stats
from slow_rasch import numerical_gradient, numerical_hessian
from support import assert_close, reference

import irtkit as irt

TWO = {"a": "q1-q3", "b": "q4-q6"}


@pytest.fixture
def data(two_factor_data):
    return two_factor_data


def bifactor_slopes(n_specific, size=3):
    rng = np.random.default_rng(0)
    own = np.eye(n_specific).repeat(size, axis=0) * rng.uniform(0.9, 1.4, (n_specific * size, 1))
    slopes = np.column_stack([rng.uniform(1.1, 1.8, len(own)), own])
    return slopes, pattern(slopes)


def pattern(slopes):
    return {
        f"f{f}": [f"q{k + 1}" for k in np.flatnonzero(column)] for f, column in enumerate(slopes.T)
    }


@pytest.mark.parametrize("case", ["hads_exploratory2", "hads_correlated2"])
def test_matches_mirt_and_direct_integration(hads, case):
    factors = 2 if "expl" in case else {"a": hads.columns[0::2], "d": hads.columns[1::2]}
    fit, answer = irt.fit_mml(hads, factors=factors), reference("mml_loglik", case).iloc[0]
    assert (fit.converged, fit.n_parameters) == (True, answer["n_parameters"])
    assert_close(fit.loglik, answer["loglik"], 0.01)
    assert_close(fit.loglik, slow.loglik(fit, hads, 61), 0.01)


def check_maximum_and_errors(fit, data, n_points):
    """Along a few random directions, since the slow likelihood's whole Hessian takes minutes."""
    best, covariance = fit.parameters()["estimate"].to_numpy(), fit.cov.to_numpy()
    assert (fit.converged, fit.n_parameters) == (True, len(best))
    assert_close(fit.loglik, slow.loglik(fit, data, n_points), 0.01)
    directions = (
        np.linalg.cholesky(covariance)
        @ np.linalg.qr(np.random.default_rng(0).normal(size=(len(best), 4)))[0]
    )

    def loglik(y):
        return slow.loglik(fit, data, n_points, best + directions @ y)

    assert_close(numerical_gradient(loglik, np.zeros(4)), 0, 0.01)
    assert_close(-numerical_hessian(loglik, np.zeros(4), 0.01), np.eye(4), 0.01)


def test_cross_loadings_and_a_given_population(data, crossed):
    check_maximum_and_errors(crossed, data, 41)
    assert_close(crossed.model.population, [[1, 1, 0, 0], [0, 2, 0, 0]], 1e-12)
    assert crossed.parameters()["parameter"].iloc[-1] == "covariance_a_b"


@pytest.mark.parametrize(
    "options",
    [
        {"model": "gpcm"},
        {"link": "probit"},
        {"model": "pcm"},
        {"model": "pcm", "covariance": 0.5},
        {"covariance": 0},
        {"quadrature": "fixed"},
    ],
    ids=str,
)
def test_confirmatory_models_match_a_slow_likelihood(data, options):
    fit = irt.fit_mml(data, factors=TWO, **options)
    check_maximum_and_errors(fit, data, 41)
    if "covariance" in options:
        sd = fit.model.population["sd"]
        assert_close(fit.model.correlations.loc["a", "b"] * sd.prod(), options["covariance"], 1e-9)


def test_three_factors_with_one_covariance_fixed():
    slopes = np.eye(3).repeat(3, axis=0) * 1.5
    data = slow.draw(slopes, 250, 2, covariance=[[1, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1]])[0]
    data["q1"] = (data["q1"] > 0).astype(int)
    fit = irt.fit_mml(data, factors=pattern(slopes), covariance={("f2", "f0"): 0})
    check_maximum_and_errors(fit, data, 23)
    assert_close(fit.model.correlations.loc["f0", "f2"], 0, 1e-12)


def test_marker_items_give_the_same_model(data):
    plain = irt.fit_mml(data, factors=TWO)
    with pytest.warns(irt.DataWarning, match="reverse-keyed.*: q5, q6"):
        marked = irt.fit_mml(
            data,
            factors=TWO,
            fixed={"slope": {"q1": 1, "q4": 1}, "intercept1": {"q1": 0}},
            reverse="q4",
        )
    assert marked.n_parameters == plain.n_parameters
    assert_close(marked.loglik, plain.loglik, 0.01)
    assert_close(marked.model.loadings.abs(), plain.model.loadings, 0.002)


def test_bifactor_matches_a_slow_likelihood():
    slopes, factors = bifactor_slopes(2)
    slopes, factors["f0"] = np.vstack([slopes, [1.5, 0, 0]]), "q1-q7"
    data = slow.draw(slopes, 300, 3)[0].mask(np.eye(300, 7) > 0)
    fit = irt.fit_mml(data, factors=factors)
    assert "bifactor" in fit.summary().facts["Quadrature"]
    check_maximum_and_errors(fit, data, 25)
    items, mean, covariance = slow.groups_of(fit)[None]
    theta, mass = slow.points(mean, covariance, 31)
    posterior = slow.likelihoods(items, data.head(20), theta) * mass
    first, second = (posterior @ theta.T**k / posterior.sum(axis=1, keepdims=True) for k in (1, 2))
    scores = irt.score(fit, method="eap").head(20).drop(columns="note")
    assert_close(scores, np.hstack([first, np.sqrt(second - first**2)]), 1e-4)


def assert_recovered(fit, truth):
    """validation/recovery_factors.py does the same in large samples."""
    table = fit.parameters()
    error = table["estimate"].to_numpy() - truth
    assert np.abs(error / table["se"]).max() < 4
    assert 0.001 < stats.chi2.sf(error @ np.linalg.solve(fit.cov, error), len(error)) < 0.999


def test_recovers_four_correlated_factors():
    slopes = np.eye(4).repeat(3, axis=0) * np.linspace(1, 2, 12)[:, None]
    data, intercepts = slow.draw(slopes, 400, 4, covariance=0.4 + 0.6 * np.eye(4))
    fit = irt.fit_mml(data, factors=pattern(slopes))
    assert_recovered(
        fit, np.r_[np.column_stack([slopes.sum(axis=1), intercepts]).ravel(), [0.4] * 6]
    )
    assert (irt.sum_score_fit(fit).table["p_X2_holm"] > 0.01).all()
    pairs = irt.local_dependence(fit)
    assert (pairs.table["p_X2_holm"] > 0.01).all()
    # The quasi-random points against one pair's exact two-dimensional table.
    items = slow.groups_of(fit)[None][0]
    theta, mass = slow.points(np.zeros(2), fit.model.correlations.to_numpy()[:2, :2], 61)
    first, second = (slow.curves(items[q], np.vstack([theta, 0 * theta])) for q in ("q1", "q5"))
    expected = pairs.frequencies.query("item1 == 'q1' and item2 == 'q5'")["expected"]
    assert_close(expected / 400, ((first * mass) @ second.T).ravel(), 3e-4)


def test_recovers_a_bifactor_model_with_twelve_specific_factors():
    slopes, factors = bifactor_slopes(12)
    data, intercepts = slow.draw(slopes, 500, 5)
    fit = irt.fit_mml(data, factors=factors)
    assert_recovered(
        fit, np.column_stack([slopes[:, 0], slopes[:, 1:].sum(axis=1), intercepts]).ravel()
    )
    assert irt.score(fit, data.head(), method="eap").shape == (5, 27)


@pytest.mark.parametrize("optimizer", ["em", "newton", "quasi-newton", "conjugate-gradient"])
def test_every_optimizer(data, crossed, optimizer):
    other = irt.fit_mml(data, factors={"a": "q1-q3", "b": "q3-q6"}, optimizer=optimizer)
    assert other.converged
    assert_close(other.loglik, crossed.loglik, 0.01)


@pytest.mark.parametrize(
    ("model", "link"), [("2pl", "probit"), ("3pl", "logit"), ("gpcm", "logit")]
)
def test_exploratory_families(model, link):
    data = slow.draw(
        np.repeat(slow.CROSSED_SLOPES, 2, axis=0),
        1000,
        6,
        model="gpcm",
        top=2 if model == "gpcm" else 1,
    )[0]
    fit = irt.fit_mml(data, model, link=link, factors=2)
    assert fit.converged
    assert_close(fit.loglik, slow.loglik(fit, data, 61), 0.01)
    slopes, sd = fit.items.filter(like="slope_").to_numpy(), {"logit": 1.702, "probit": 1}[link]
    loadings = slopes / np.sqrt((slopes**2).sum(axis=1, keepdims=True) + sd**2)
    assert_close(fit.model.loadings, np.column_stack([loadings, (loadings**2).sum(axis=1)]), 1e-9)
    again = irt.fit_mml(data, factors=2, start=fit.rotate("quartimin"))
    assert_close(again.start.loadings["communality"], fit.model.loadings["communality"], 1e-6)


def test_saves_and_pickles(data, crossed, tmp_path):
    for fit in (crossed, irt.fit_mml(data, factors=2, rotation="obvarimax")):
        fit.model.save(tmp_path / "model.json")
        assert irt.load(tmp_path / "model.json") == fit.model
        assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_a_factor_that_is_a_blend_of_distinct_factors_is_not_to_be_merged_with_them():
    data = slow.draw([[2, 0]] * 3 + [[0, 2]] * 3 + [[1.2, 1.2]] * 3, 300, 1)[0]
    # Responses that agree more with the other sets than a weighted sum of their factors could.
    data["q7"] = data["q7"].where(data.index % 3 > 0, data["q1"])
    data["q8"] = data["q8"].where(data.index % 3 > 0, data["q4"])
    with pytest.warns(irt.ConvergenceWarning, match="c is a weighted sum of a, b") as caught:
        fit = irt.fit_mml(data, factors=TWO | {"c": "q7-q9"})
    [message] = [str(warning.message) for warning in caught]
    correlations = fit.model.correlations.to_numpy()[np.triu_indices(3, 1)]
    assert f"only {correlations.min():.2f} to {correlations.max():.2f}" in message
    assert "Merge" not in message
    # The advice loses nothing and gives no warning, whereas merging would lose much.
    blend = irt.fit_mml(data, factors={"a": "q1-q3 q7-q9", "b": "q4-q9"})
    assert blend.loglik > fit.loglik - 0.05
    assert irt.fit_mml(data).loglik < fit.loglik - 30


def test_factors_that_merge_are_at_a_boundary():
    data = slow.draw([[1.5]] * 6, 400, 1)[0]
    # Responses that agree more across the two sets than within them.
    data["q4"] = data["q4"].where(data.index % 4 > 0, data["q1"])
    with pytest.warns(irt.ConvergenceWarning, match="covariance matrix.*boundary.*a, b.*Merge"):
        fit = irt.fit_mml(data, factors=TWO)
    assert fit.parameters()["note"].iloc[-1] == "at its boundary"
    one = irt.fit_mml(data)
    assert_close(fit.loglik, one.loglik, 0.01)
    assert_close(fit.parameters()["se"].iloc[:-1], one.parameters("intercept")["se"], 0.002)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 4}, "not identified: 6 items cannot determine 4"),
        (
            {"factors": {"a": "q1-q4", "b": "q5-q6"}, "covariance": 0},
            "not identified: parameters of q5, q6 can",
        ),
        (
            {"factors": {"a": "q1-q5", "b": "q6"}},
            "not identified: parameters of the population, q6",
        ),
        ({"factors": {"a": "q1-q6", "b": "q1-q6"}}, "not identified"),
        ({"factors": {"a": "q1-q3"}, "items": "q1-q6"}, "No factor has q4, q5, q6"),
        ({"factors": {"sd": "q1-q3", "b": "q4-q6"}}, "other than communality, mean, sd"),
        ({"factors": {"a": "q1-q4", "b": "q4-q6"}, "equal": [["q3", "q4"]]}, "same model, factors"),
        ({"factors": ["q1"]}, "factors must be a number"),
        ({"factors": 2, "model": "pcm"}, "Exploratory factors do not apply to the pcm"),
        ({"factors": TWO, "model": "nominal"}, "Several factors do not apply"),
        ({"factors": 2, "fixed": {"slope": 1}}, "rotated at will"),
        ({"factors": 2, "covariance": 0.3}, "Leave out covariance="),
        ({"factors": 2, "rotation": "promax"}, "rotation='promax' is not one of"),
        ({"factors": TWO, "covariance": 1.5}, "do not form a covariance matrix"),
        ({"factors": TWO, "sd": {"c": 1}}, "'c' is not one of a, b"),
        ({"factors": TWO, "fixed": {"slope_b": {"q1": 1}}}, "'q1' has no slope_b"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(irt.InputError, match=message):
        irt.fit_mml(data, **options)


def test_too_many_factors_are_refused_with_the_cost(bfi):
    with pytest.raises(
        irt.InputError, match="12 factors.*531,441 points.* s for each pass.*bifactor"
    ):
        irt.fit_mml(bfi, factors=12)


def test_what_does_not_apply_says_so(crossed):
    for call, message in [
        (lambda: irt.score(crossed, method="wle"), "for one factor"),
        (lambda: crossed.parameters("threshold"), "no thresholds"),
        (lambda: crossed.rotate("varimax"), "Only exploratory"),
        (lambda: crossed.model.probabilities([0, 1, 2]), "a column for each"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            call()


@pytest.mark.parametrize("equal", [[["q1", "q4"]], {"slope": ["q1", "q4"]}])
def test_items_of_different_factors_share_their_slope(data, equal):
    fit = irt.fit_mml(data, factors=TWO, equal=equal)
    slope = fit.items.loc["q1", "slope_a"]
    assert fit.items.loc["q4", "slope_b"] == slope > 1
    assert_close(fit.loglik, slow.loglik(fit, data, 41), 0.01)
    if isinstance(equal, dict):
        profile = [
            irt.fit_mml(data, factors=TWO, sd=1, fixed={"slope": {"q1": a, "q4": a}}).loglik
            for a in slope + np.array([-0.05, 0, 0.05])
        ]
        assert_close(profile[1], fit.loglik, 0.01)
        assert np.argmax(profile) == 1
