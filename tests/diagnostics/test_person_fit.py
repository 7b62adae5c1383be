"""lz and lz* against Snijders' formulas, with each score's own r0 written out."""

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy.optimize import brentq
from scipy.stats import norm
from slow_groups import simulated_groups
from support import assert_close

import irtkit as irt


def snijders(items, mean, sd, row, method, near):
    """Return theta, lz and lz* for one row, looking for theta close to `near`."""
    answered = [(item, int(x)) for item, x in zip(items, row, strict=True) if not np.isnan(x)]

    def at(theta):
        """For each item: P, w = log P, r = dw / dθ, and a flag for the chosen category."""
        points = theta + np.array([-1e-5, 0, 1e-5])
        parts = []
        for item, x in answered:
            below, w, above = np.log(slow.probabilities(item, points)).T
            parts.append([np.exp(w), w, (above - below) / 2e-5, np.arange(len(w)) == x])
        return parts

    def r0(theta):
        if method == "wle":
            point = np.array([theta])
            j, information = (
                sum(f(i, point)[0] for i, _ in answered) for f in (slow.warm_j, slow.information)
            )
            return j / (2 * information)
        return (mean - theta) / sd**2 if method == "map" else 0

    theta = brentq(lambda t: r0(t) + sum(r @ x for _, _, r, x in at(t)), near - 0.05, near + 0.05)
    parts = at(theta)
    centred = sum((x - p) @ w for p, w, _, x in parts)
    c = sum((p * r) @ w for p, w, r, _ in parts) / sum((p * r) @ r for p, _, r, _ in parts)

    def sd_of_weights(coefficient):
        weights = [(p, w - coefficient * r) for p, w, r, _ in parts]
        return np.sqrt(sum(w @ (np.diag(p) - np.outer(p, p)) @ w for p, w in weights))

    return theta, centred / sd_of_weights(0), (centred + c * r0(theta)) / sd_of_weights(c)


@pytest.mark.parametrize("method", ["ml", "wle", "map"])
@pytest.mark.parametrize(
    ("models", "link"),
    [
        (["rasch", "pcm"] * 3, "logit"),
        (["2pl", "3pl", "grm", "gpcm", "nominal", "2pl", "grm"], "logit"),
        (["2pl", "grm"] * 3, "probit"),
    ],
)
def test_snijders(models, link, method):
    data, models = slow.simulated(models, 600, 1, 0.1, link=link)
    fit = irt.fit_mml(data, models, link=link)
    table = irt.person_fit(fit, method=method).iloc[:20].query("note == ''")
    assert len(table) > 10
    model = slow.items_of(fit)
    expected = [snijders(*model, data.loc[k], method, theta) for k, theta in table["theta"].items()]
    assert_close(table[["theta", "lz", "lz_star"]], expected, 1e-4)
    assert_close(table["p_value"], norm.cdf(table["lz_star"]), 1e-12)
    assert table["misfit"].equals(table["p_value"] <= 0.05)


def test_simulated_people_who_fit_and_who_guess():
    data, _ = slow.simulated(["grm"] * 30, 3000, 2)
    fit = irt.fit_mml(data)
    table = irt.person_fit(fit)
    # The mean is not 0 but falls like 1 / √items; the skew makes up for it in the lower tail.
    assert_close(table["lz_star"].std(), 1, 0.05)
    assert_close(table["misfit"].mean(), 0.05, 0.015)
    guessed = np.random.default_rng(2).integers(3, size=(200, 30))
    assert irt.person_fit(fit, guessed)["misfit"].mean() > 0.5


def test_each_group_has_its_own_items_and_prior():
    data, group = simulated_groups(["grm"] * 5, [200, 200], 3, {("q1", "b"): 1})
    order = np.random.default_rng(3).permutation(400)
    data, group = data.iloc[order], group[order]
    fit = irt.fit_mml(data, group=group, free="q1", reference="b")
    table = irt.person_fit(fit, method="map")
    for g in "ab":
        alone = irt.person_fit(fit.model.for_group(g), data[group == g], method="map")
        pd.testing.assert_frame_equal(table[group == g], alone)


@pytest.mark.parametrize("method", ["ml", "wle", "map"])
def test_patterns_that_cannot_be_judged(method):
    fit = irt.fit_mml(slow.simulated(["pcm", "rasch", "rasch"], 300, 4)[0], "pcm")
    rows = [[0, 0, 0], [2, 1, 1], [np.nan] * 3, [np.nan, 1, np.nan], [1, np.nan, np.nan]]
    table = irt.person_fit(fit, rows, method=method)
    assert table["lz_star"].iloc[:4].isna().all()
    assert (table["note"].iloc[:4] != "").all()
    assert not table["misfit"].any()


def test_at_eap_scores():
    data, _ = slow.simulated(["2pl"] * 25, 3000, 3)
    fit = irt.fit_mml(data)
    table = irt.person_fit(fit, method="eap").query("note == ''")
    theta = irt.score(fit, method="eap")["theta"][table.index].to_numpy()
    p = np.array([slow.probabilities(item, theta)[1] for item in slow.items_of(fit)[0]]).T
    logit, x = np.log(p / (1 - p)), data.loc[table.index]
    lz = ((x - p) * logit).sum(axis=1) / np.sqrt((p * (1 - p) * logit**2).sum(axis=1))
    assert_close(table["lz"], lz, 1e-6)
    assert_close(table["misfit"].mean(), 0.05, 0.015)
