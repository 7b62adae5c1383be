"""Marginal ML against mirt and against a slow likelihood."""

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy import stats
from scipy.linalg import null_space
from scipy.special import logsumexp
from slow_rasch import numerical_gradient, numerical_hessian
from support import assert_close, reference

import irtkit as irt

OPTIMIZERS = ["em", "quasi-newton", "newton", "conjugate-gradient"]
CASES = {
    "lsat7_2pl": ("lsat7", None),
    "lsat7_rasch": ("lsat7", "rasch"),
    "fraction_2pl": ("fraction", "TWOP"),
    "anxiety_grm": ("anxiety", None),
    "anxiety_gpcm": ("anxiety", "gpcm"),
    "anxiety_pcm": ("anxiety", "pcm"),
    "neuroticism_grm": ("neuroticism", "graded"),
    "anxiety_nominal": ("anxiety", "nominal"),
    "hads_grm": ("hads", None),
}
MIXED = ["2pl", "3pl", "grm", "gpcm", "nominal", "grsm", "grsm", "1pl", "1pl"]


@pytest.mark.parametrize("quadrature", ["auto", "adaptive"])
@pytest.mark.parametrize("case", CASES)
def test_matches_mirt(case, quadrature, request):
    name, model = CASES[case]
    fit = irt.fit_mml(request.getfixturevalue(name), model, quadrature=quadrature)
    answer = reference("mml_loglik", case).iloc[0]
    assert fit.converged
    assert fit.n_parameters == answer["n_parameters"]
    assert_close(fit.loglik, answer["loglik"], 0.01)
    if len(answer := reference("mml_parameters", case)):
        ours = fit.parameters("intercept")
        assert_close(ours["estimate"], answer["estimate"], 0.002)
        assert_close(ours["se"] / answer["se"].to_numpy(), 1, 0.01)


def check_against_slow_likelihood(fit, data, constraints=lambda t: [], log_prior=lambda t: 0):
    """The estimates are a maximum under `constraints`, with the errors of its curvature.

    Both functions take the estimates in the intercept form, by (item, parameter).
    """
    table = fit.parameters("intercept").set_index(["item", "parameter"])["estimate"]
    where = {label: k for k, label in enumerate(table.index)}
    best = table.to_numpy()

    def named(values):
        return {label: values[k] for label, k in where.items()}

    def loglik(values):
        return slow.logliks(*slow.items_of(fit, values), data).sum()

    def broken(values):
        return np.array(constraints(named(values)), float)

    assert_close(fit.loglik, loglik(best), 0.005)
    normals = numerical_gradient(broken, best).T
    assert np.abs(broken(best)).max(initial=0) < 1e-9
    tangent = null_space(normals) if len(normals) else np.eye(len(best))
    assert fit.n_parameters == tangent.shape[1]

    def objective(y):
        values = best + tangent @ y
        for _ in range(3 if len(normals) else 0):
            values = values - np.linalg.pinv(normals) @ broken(values)
        return loglik(values) + log_prior(named(values))

    zero = np.zeros(tangent.shape[1])
    gradient = numerical_gradient(objective, zero)
    covariance = np.linalg.inv(-numerical_hessian(objective, zero, 2e-4))
    assert gradient @ covariance @ gradient < 1e-4
    expected = tangent @ covariance @ tangent.T
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected))) + 1e-6
    assert_close(fit.covariance("intercept") / scale, expected / scale, 0.005)


def default_priors(t):
    shapes = {"guessing": (4, 16), "ceiling": (18, 2)}
    return sum(
        (shapes[name][0] - 1) * np.log(p) + (shapes[name][1] - 1) * np.log(1 - p)
        for (_, name), p in t.items()
        if name in shapes
    )


def gap(t, item):
    """The distance between a partial credit item's two thresholds."""
    return (2 * t[item, "intercept1"] - t[item, "intercept2"]) / t.get((item, "slope"), 1)


@pytest.mark.parametrize(
    ("models", "link"),
    [
        (["3pl"] * 4, "logit"),
        (["4pl"] * 3 + ["grm"], "logit"),
        (["2pl", "3pl", "4pl", "grm"], "probit"),
        (["rasch"] * 4, "probit"),
        (["nominal"] * 3, "logit"),
        (["rasch", "pcm", "2pl", "grm"], "logit"),
    ],
)
def test_families_match_a_slow_likelihood(models, link):
    data, model = slow.simulated(models, 400, 1, missing=0.1, link=link)
    fit = irt.fit_mml(data, model, link=link)
    check_against_slow_likelihood(fit, data, log_prior=default_priors)


@pytest.mark.parametrize("model", ["rsm", "grsm"])
def test_rating_scales_match_a_slow_likelihood(model):
    data, _ = slow.simulated([model] * 4, 300, 2)
    check_against_slow_likelihood(
        irt.fit_mml(data, model),
        data,
        lambda t: [gap(t, "q1") - gap(t, q) for q in ("q2", "q3", "q4")],
    )


def test_pure_ml_for_three_parameters():
    data, model = slow.simulated(["3pl", "grm", "grm", "grm"], 1500, 3)
    fit = irt.fit_mml(data, model, priors=None)
    check_against_slow_likelihood(fit, data)
    assert "Priors" not in str(fit)
    assert "guessing ~ beta(4, 16)" in str(irt.fit_mml(data, model))


@pytest.mark.parametrize(
    ("options", "constraints"),
    [
        ({"model": {"q1-q2": "1pl"}}, lambda t: [t["q1", "slope"] - t["q2", "slope"]]),
        ({"equal": {"slope": ["q1", "q3"]}}, lambda t: [t["q1", "slope"] - t["q3", "slope"]]),
        (
            {"equal": [["q3", "q4"]]},
            lambda t: [t["q3", p] - t["q4", p] for p in ("slope", "intercept1", "intercept2")],
        ),
        (
            {"equal": {"threshold": [["q1", "q2"]]}},
            lambda t: [
                t["q1", "intercept1"] / t["q1", "slope"] - t["q2", "intercept1"] / t["q2", "slope"]
            ],
        ),
        ({"fixed": {"slope": {"q2": 1.5}}, "sd": 1}, lambda t: [t["q2", "slope"] - 1.5]),
        (
            {"fixed": {"slope": {"q2": 0.7}, "threshold2": {"q3": 2.0}}},
            lambda t: [t["q2", "slope"] - 0.7, t["q3", "intercept2"] + 2 * t["q3", "slope"]],
        ),
        ({"mean": 3, "sd": 2}, lambda t: []),
    ],
)
def test_constraints_match_a_slow_likelihood(options, constraints):
    data, _ = slow.simulated(["2pl", "2pl", "grm", "grm"], 300, 4)
    check_against_slow_likelihood(irt.fit_mml(data, **options), data, constraints)


def test_priors_match_a_slow_posterior():
    data, _ = slow.simulated(["2pl"] * 4, 150, 5)
    fit = irt.fit_mml(
        data, priors={"slope": stats.lognorm(0.3), "threshold": {"q1": stats.norm(1, 0.2)}}
    )

    def log_prior(t):
        slopes = np.log([t[q, "slope"] for q in data])
        threshold = -t["q1", "intercept1"] / t["q1", "slope"]
        return -(slopes + slopes**2 / 0.18).sum() - (threshold - 1) ** 2 / 0.08

    check_against_slow_likelihood(fit, data, log_prior=log_prior)


@pytest.mark.parametrize(
    "options", [{"optimizer": name} for name in OPTIMIZERS] + [{"quadrature": "adaptive"}]
)
def test_every_route_reaches_the_same_maximum(options):
    data, model = slow.simulated(MIXED, 400, 7, missing=0.05)
    best, other = irt.fit_mml(data, model), irt.fit_mml(data, model, **options)
    assert other.converged
    assert_close(other.loglik, best.loglik, 0.005)
    assert_close(
        other.parameters()[["estimate", "se"]], best.parameters()[["estimate", "se"]], 0.002
    )
    assert set(other.history["step"]) == {
        "start",
        options.get("optimizer", "accelerated em").replace("e-g", "e g"),
    }


def test_plain_em_never_falls(lsat7):
    history = irt.fit_mml(lsat7, optimizer="em", stopping=irt.Stopping(max_m_steps=3)).history
    assert (history["loglik"].diff().dropna() > -1e-9).all()
    assert len(history) > 2 * len(irt.fit_mml(lsat7).history)


@pytest.mark.parametrize(
    "rule", ["abs_function", "rel_function", "abs_gradient", "rel_gradient", "abs_parameter"]
)
def test_stopping_rules(lsat7, rule):
    loose, tight = (
        irt.fit_mml(lsat7, optimizer="em", stopping=irt.Stopping(**{rule: bound}))
        for bound in (1e-2, 1e-6)
    )
    assert loose.converged
    assert len(loose.history) < len(tight.history)
    measure = {
        "abs_parameter": tight.history["max_change"],
        "abs_function": tight.history["loglik"].diff(),
    }
    if rule in measure:
        assert measure[rule].iloc[-1] <= 1e-6 < measure[rule].iloc[-2]


def test_start_values_and_no_optimisation(lsat7):
    words = lsat7.map(["no", "yes"].__getitem__)
    best = irt.fit_mml(words, link="probit", levels=["yes", "no"], reverse=words.columns)
    again = irt.fit_mml(words, start=best)
    assert len(again.history) == 2
    assert_close(
        again.start.items[["slope", "threshold1"]], best.items[["slope", "threshold1"]], 1e-12
    )
    held = irt.fit_mml(words.head(50), start=best.model, optimizer="none")
    assert not held.converged
    assert_close(held.loglik, slow.logliks(*slow.items_of(best), lsat7.head(50)).sum(), 1e-4)
    for model in ("rasch", "3pl"):
        assert_close(
            irt.fit_mml(words, model, start=best).loglik,
            irt.fit_mml(lsat7, model, link="probit").loglik,
            0.005,
        )


def test_anchors_put_new_items_and_people_on_the_old_scale():
    rng = np.random.default_rng(8)
    items = [slow.random_item(model, rng) for model in ["grm"] * 4 + ["2pl"] * 2]
    old = irt.fit_mml(slow.draw(items[:4], rng.normal(size=20000), rng) + 1)
    data = slow.draw(items, rng.normal(0.8, 1.3, 600), rng)
    data["q1"] = data["q1"].clip(lower=1)  # an anchor keeps a category that goes unused here
    fit = irt.fit_mml(data + 1, fixed=old)
    table = fit.parameters("intercept").set_index(["item", "parameter"])
    anchored = old.parameters("intercept").set_index(["item", "parameter"])["estimate"]
    assert (table.loc[anchored.index, "note"] == "fixed").all()
    assert table.loc[anchored.index, "se"].isna().all()
    check_against_slow_likelihood(
        fit, data, lambda t: [t[key] - value for key, value in anchored.items()]
    )


@pytest.mark.parametrize("quadrature", ["fixed", "adaptive"])
def test_weights_give_sandwich_errors(quadrature):
    data, _ = slow.simulated(["2pl", "2pl", "grm", "grm"], 300, 9)
    weights = np.random.default_rng(0).gamma(2, 50, 300) * (np.arange(300) > 4)
    fit = irt.fit_mml(data.assign(w=weights), weights="w", quadrature=quadrature, points=41)
    best, w = fit.parameters("intercept")["estimate"].to_numpy(), weights / weights[5:].mean()

    def each(values):
        return slow.logliks(*slow.items_of(fit, values), data)

    scores = numerical_gradient(each, best) * w
    bread = np.linalg.inv(-numerical_hessian(lambda v: each(v) @ w, best))
    assert fit.n == 295
    assert np.isnan(fit.aic)
    assert_close(fit.loglik, each(best) @ w, 0.005)
    assert_close(bread @ scores.sum(axis=1), 0, 0.002)
    assert_close(fit.covariance("intercept"), bread @ scores @ scores.T @ bread, 5e-4)


@pytest.mark.parametrize(
    ("n", "n_items", "missing"), [(300, 600, 0), (1500, 300, 0.85), (20000, 40, 0)]
)
def test_grid_adapts_to_long_tests_and_large_samples(n, n_items, missing):
    data, _ = slow.simulated(["2pl"] * n_items, n, 10, missing)
    fit, theta = irt.fit_mml(data), np.linspace(-8, 8, 801)
    slope, threshold = fit.items[["slope", "threshold1"]].to_numpy().T
    z = slope[:, None] * (theta - threshold[:, None])
    logs = -(data == 1).to_numpy(float) @ np.logaddexp(0, -z) - (data == 0).to_numpy(
        float
    ) @ np.logaddexp(0, z)
    assert fit.converged
    assert_close(
        fit.loglik, logsumexp(logs + stats.norm.logpdf(theta) + np.log(0.02), axis=1).sum(), 0.01
    )


def test_information_is_the_same_with_packed_items(monkeypatch):
    data, model = slow.simulated(MIXED, 500, 11, missing=0.3)
    single = irt.fit_mml(data, model)
    monkeypatch.setattr("irtkit.responses.patterns._PEOPLE_PER_CODE", 1)
    monkeypatch.setattr("irtkit.quadrature.grid._POSTERIOR_CELLS", 6000)
    monkeypatch.setattr("irtkit.quadrature.grid._FEWEST_PATTERNS_PER_CHUNK", 50)
    packed = []
    for threads in "13":
        monkeypatch.setenv("IRTKIT_THREADS", threads)
        packed.append(irt.fit_mml(data, model).cov)
    pd.testing.assert_frame_equal(*packed, check_exact=True)
    assert_close(packed[0], single.cov, 1e-7)


def test_single_precision_leaves_the_errors_of_a_long_test_alone(monkeypatch):
    data, _ = slow.simulated(["2pl"] * 60, 4000, 11, missing=0.1)
    double = irt.fit_mml(data).parameters()["se"]
    monkeypatch.setattr("irtkit.quadrature.score_moments._MANY_PATTERNS", 0)
    monkeypatch.setattr("irtkit.quadrature.grid._POSTERIOR_CELLS", 50_000)
    assert 0 < (irt.fit_mml(data).parameters()["se"] / double - 1).abs().max() < 1e-4


def test_category_order():
    data, _ = slow.simulated(["gpcm"] * 8, 300, 12)
    letters, plain = data.map("abc".__getitem__), irt.fit_mml(data)
    assert_close(irt.fit_mml(letters, order="value").cov, plain.cov, 1e-12)
    mirror = irt.fit_mml(data, descending=True).items
    assert mirror["codes"].iloc[0] == (2, 1, 0)
    assert_close(mirror["threshold1"], -plain.items["threshold2"], 1e-4)
    logliks = []
    for order, expected in (
        ("appearance", letters["q1"].unique()),
        ("frequency", letters["q1"].value_counts().index),
    ):
        fit = irt.fit_mml(letters, "nominal", order=order)
        assert fit.items["codes"].iloc[0] == tuple(expected)
        logliks.append(fit.loglik)
    assert_close(logliks, irt.fit_mml(letters, "nominal").loglik, 0.005)


def test_pattern_fit(lsat7, verbal):
    fit = irt.fit_mml(lsat7.drop(lsat7.index[lsat7.sum(axis=1) == 0]))
    patterns, p = slow.all_patterns(*slow.items_of(fit))
    observed = np.array([(lsat7 == row).all(axis=1).sum() * row.any() for row in patterns])
    x2, g2 = (stats.power_divergence(observed, p * 988, 10, lambda_=power) for power in (1, 0))
    assert_close(fit.pattern_fit.iloc[:5], [g2[0], x2[0], 21, g2[1], x2[1]], 1e-3)
    sparse = irt.fit_mml(verbal).pattern_fit
    assert np.isnan(sparse["G2"])
    assert "sparse" in sparse["note"]
    assert "missing" in irt.fit_mml(lsat7.mask(np.eye(1000, 5) > 0)).pattern_fit["note"]
