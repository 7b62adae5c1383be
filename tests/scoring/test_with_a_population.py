"""Scores and plausible values with a population."""

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize
from scipy.special import softmax
from support import assert_close, reference

import irtkit as irt

METHODS = ["map", "eap", "ml", "wle", "eap_sum"]


@pytest.mark.parametrize("method", METHODS[:4])
def test_matches_mirt(anxiety, method):
    answer = reference("anxiety_grm_scores").query("method == @method")
    ours = irt.score(irt.fit_mml(anxiety), method=method).head(20)
    assert_close(ours["theta"], answer["theta"], 0.001)
    if method == "eap":
        assert_close(ours["se"], answer["se"], 0.001)


@pytest.mark.parametrize("method", METHODS[:4])
def test_matches_a_fine_search(mixed_families, method):
    data, fit = mixed_families
    items, mean, sd = slow.items_of(fit)
    data, theta = data.head(150), np.linspace(-12, 12, 48001)
    ours = irt.score(fit, data, method=method)
    information = data.notna().to_numpy(float) @ np.array(
        [slow.information(i, theta) for i in items]
    )
    j = data.notna().to_numpy(float) @ np.array([slow.warm_j(i, theta) for i in items])
    warm = np.exp(cumulative_trapezoid(j / (2 * information), theta, initial=0))
    weight = {"ml": 1, "wle": warm}.get(method, stats.norm.pdf(theta, mean, sd))
    objective = slow.likelihoods(items, data, theta) * weight
    if method == "eap":
        posterior = objective / objective.sum(axis=1, keepdims=True)
        first = posterior @ theta
        assert_close(
            ours[["theta", "se"]].T, [first, np.sqrt(posterior @ theta**2 - first**2)], 1e-6
        )
        return
    best = objective.argmax(axis=1)
    inside = np.abs(theta[best]) < 11
    assert_close(ours["theta"][inside], theta[best][inside], 0.0003)
    assert (ours["theta"][~inside] == theta[best][~inside] * np.inf).all()
    assert (ours["note"][~inside] != "").all()
    at_estimate = [
        np.interp(t, theta, row) for t, row in zip(ours["theta"], information, strict=True)
    ]
    expected = (np.array(at_estimate)[inside] + (method == "map") / sd**2) ** -0.5
    assert_close(ours["se"][inside] / expected, 1, 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_score_never_depends_on_other_rows(mixed_families, method):
    data, fit = mixed_families
    padded = data.head(30).reindex([-1, *range(29, -1, -1)])
    together = irt.score(fit.model, padded, method=method)
    assert together.index.equals(padded.index)
    assert together["note"].iloc[0] == "no responses"
    assert_close(
        together["theta"].iloc[:0:-1], irt.score(fit, method=method)["theta"].head(30), 1e-13
    )
    for row in range(5):
        assert_close(
            irt.score(fit, data.loc[row], method=method)["theta"], together["theta"][row], 1e-13
        )


def test_eap_by_sum_score_matches_enumeration(mixed_families):
    data, fit = mixed_families
    items, mean, sd = slow.items_of(fit)
    patterns, theta = slow.all_patterns(items)[0], mean + sd * slow.NODES
    joint = (
        pd.DataFrame(slow.likelihoods(items, patterns, theta) * slow.MASS)
        .groupby(patterns.sum(axis=1))
        .sum()
    )
    first, second = (joint @ theta**k / joint.sum(axis=1) for k in (1, 2))
    table = irt.score_table(fit)
    assert_close(table[["theta", "se"]].T, [first, np.sqrt(second - first**2)], 1e-7)
    complete = data.dropna()
    assert_close(
        irt.score(fit, complete, method="eap_sum")["theta"], first[complete.sum(axis=1)], 1e-7
    )
    with pytest.raises(irt.InputError, match="different WLE scores"):
        irt.score_table(fit, method="wle")


def test_plausible_values_follow_the_posterior(mixed_families):
    data, fit = mixed_families
    items, mean, sd = slow.items_of(fit)
    rows, theta = data.reindex([0, 1, -1]), np.linspace(-10, 10, 8001)
    values = irt.plausible_values(fit, rows, draws=20000, seed=1)
    posterior = slow.likelihoods(items, rows, theta) * stats.norm.pdf(theta, mean, sd)
    for draws, density in zip(values.to_numpy(), posterior, strict=True):
        cdf = density.cumsum() / density.sum()
        assert stats.kstest(np.interp(draws, theta, cdf), "uniform").pvalue > 0.001
    assert values.equals(irt.plausible_values(fit, rows, draws=20000, seed=1))


def test_marginal_reliability(mixed_families):
    items, mean, sd = slow.items_of(mixed_families[1])
    information = sum(slow.information(item, mean + sd * slow.NODES) for item in items)
    assert_close(
        irt.marginal_reliability(mixed_families[1]),
        1 - slow.MASS @ (1 / (information + sd**-2)) / sd**2,
        1e-6,
    )


def test_two_thousand_items_do_not_underflow():
    data, _ = slow.simulated(["2pl"] * 2000, 60, 2)
    data = pd.concat([data, data.head(1) * 0, data.head(1) * 0 + 1])
    thresholds = dict(zip(data.columns, np.linspace(-2, 2, 2000), strict=True))
    model = irt.fit_mml(data, fixed={"slope": 1.5, "threshold": thresholds}, mean=0, sd=1).model
    theta = np.linspace(-9, 9, 9001)
    z = 1.5 * (theta - np.linspace(-2, 2, 2000)[:, None])
    x = data.to_numpy(float)
    posterior = softmax(
        -x @ np.logaddexp(0, -z) - (1 - x) @ np.logaddexp(0, z) - theta**2 / 2, axis=1
    )
    for method in ("eap", "eap_sum"):  # with equal slopes the sum is sufficient
        assert_close(irt.score(model, data, method=method)["theta"], posterior @ theta, 1e-6)
    assert_close(irt.score(model, data)["theta"], theta[posterior.argmax(axis=1)], 0.0011)
    for method in ("ml", "wle"):
        assert_close(
            irt.score(model, data.head(60), method=method)["theta"], (posterior @ theta)[:60], 0.05
        )


def test_conditional_fit_gets_a_normal_population(verbal):
    data = verbal.iloc[:, :8]
    fit = irt.fit_cml(data)
    items = slow.items_of(fit)[0]
    mean, sd = minimize(lambda x: -slow.logliks(items, *x, data).sum(), [0, 1]).x
    theta = mean + sd * slow.NODES
    posterior = slow.likelihoods(items, data, theta) * slow.MASS
    assert_close(
        irt.score(fit, method="eap")["theta"], posterior @ theta / posterior.sum(axis=1), 1e-4
    )
    assert_close(irt.fit_mml(data, fixed=fit).model.population.iloc[0], [mean, sd, 0, 0], 1e-4)
    assert fit.model.population.empty
    with pytest.raises(irt.InputError, match="needs a population"):
        irt.score(fit.model, data, method="eap")
