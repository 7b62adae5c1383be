"""Score-based tests of DIF. `validation/level_dif.py` has their rates."""

import itertools

import designs
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import assert_close, etas, rasch_data

import irtkit as irt
from irtkit.support.p_values import weighted_chi_square_p

VERBAL = irt.datasets.verbal_aggression()


@pytest.mark.parametrize("statistic", [0.3, 1.75, 4, 12])
def test_the_tail_against_imhofs_integral(statistic):
    weights = np.array([1, 0.4, 0.25, 0.1])

    def imhof(u):
        angle = (np.arctan(weights * u).sum() - statistic * u) / 2
        return np.sin(angle) / u / ((1 + (weights * u) ** 2) ** 0.25).prod()

    exact = 0.5 + integrate.quad(imhof, 0, 2000, limit=20_000)[0] / np.pi
    assert weighted_chi_square_p(statistic, weights) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("df", [1, 2, 12])
@pytest.mark.parametrize("statistic", [1e-6, 0.5, 9, 300])
def test_equal_weights_give_a_chi_square(statistic, df):
    assert weighted_chi_square_p(3 * statistic, np.full(df, 3.0)) == pytest.approx(
        stats.chi2.sf(statistic, df), rel=1e-5
    )


def test_rasch_items_against_enumeration_and_simulated_paths():
    data, rng = rasch_data(1, 300, [1, 2, 2, 1]), np.random.default_rng(1)
    age, fit = rng.permutation(np.arange(300) // 10), irt.fit_cml(data)
    patterns = np.array(list(itertools.product(*map(range, [2, 3, 3, 2]))))
    weight = np.exp(sum(eta[patterns[:, i]] for i, eta in enumerate(etas(fit))))
    given = (patterns.sum(axis=1) == data.sum(axis=1).to_numpy()[:, None]) * weight
    given /= given.sum(axis=1, keepdims=True)
    mean = given @ patterns[:, 1]
    variance = np.bincount(age, given @ patterns[:, 1] ** 2 - mean**2)
    path = np.bincount(age, data["q2"] - mean).cumsum()
    statistic = (path**2).mean() / variance.sum()
    walks = (rng.normal(size=(40_000, 30)) * np.sqrt(variance / variance.sum())).cumsum(axis=1)
    bridges = walks - walks[:, -1:] * variance.cumsum() / variance.sum()
    row = irt.dif(fit, age, method="score").table.loc["q2"]
    assert_close(row["statistic"], statistic, 1e-4)
    assert_close(row["p_value"], ((bridges**2).mean(axis=1) > statistic).mean(), 0.03)


@pytest.mark.parametrize("model", ["pcm", "gpcm"])
def test_two_groups_agree_with_the_likelihood_ratio(model):
    data = designs.groups(1, shift=0.2, n_shifted=1, rasch=model == "pcm", items=6, people=3000)
    data = (
        data.assign(**{name: data[name].clip(0, 1) for name in data.columns[:6]})
        if model == "gpcm"
        else data
    )
    options = {"model": model, "anchors": "i2-i6"}
    score, ratio = (
        irt.dif(data, "group", method=m, **options).table
        for m in ("score", "cml" if model == "pcm" else "mml")
    )
    if model == "pcm":
        assert_close(score[["effect", "se"]], ratio[["effect", "se"]], 0.03)
    else:
        assert_close(np.log10(score["p_value"]), np.log10(ratio["p_value"]), 0.35)


def test_levels_that_follow_age_are_no_dif():
    p = pd.concat(
        irt.dif(designs.ages(seed), "group", method="score", model="gpcm").table["p_value"]
        for seed in range(8)
    )
    assert (p <= 0.05).mean() < 0.11
    assert 0.4 < p.mean() < 0.6


def test_dif_that_turns_back_and_any_monotone_scale():
    rng = np.random.default_rng(1)
    age = rng.uniform(20, 80, 2000)
    locations = designs.spread(8) + 0.8 * np.outer(np.abs(age - 50) > 15, np.arange(8) == 0)
    data = designs.answer(rng.normal(size=2000), np.ones(8), locations, 3, rng)
    table = irt.dif(data, age, method="score", model="pcm", purify=True).table
    assert table.index[table["p_holm"] <= 0.05].tolist() == ["i1"]
    logged = irt.dif(data, np.log(age), method="score", model="pcm", purify=True).table
    assert_close(logged["p_value"], table["p_value"], 1e-9)


def test_the_effect_is_the_shift_for_each_sd():
    data = designs.ages(1, n_shifted=4, people=6000)
    table = irt.dif(data, "group", method="score", model="gpcm", purify=True).table
    truth = 0.6 * data["group"].std() / 41 * (np.arange(12) < 4)
    assert ((table["effect"] - truth).abs() < 3 * table["se"]).all()
    assert table["se"].max() < 0.05


def test_ordered_labels():
    data, labels = VERBAL.iloc[:, :6], ["low", "middle", "high"]
    level = pd.qcut(VERBAL["anger"], 3, labels)
    by_label = irt.dif(data, level, method="score", reference="middle")
    assert_close(
        by_label.table["p_value"],
        irt.dif(data, level.cat.codes, method="score").table["p_value"],
        1e-3,
    )
    assert by_label.effects["group"].tolist()[:2] == ["low", "high"]
    with pytest.raises(irt.InputError, match="ordered Categorical"):
        irt.dif(data, level.astype(str), method="score")
    with pytest.raises(irt.InputError, match="has no reference"):
        irt.dif(data, VERBAL["anger"], method="score", reference=20)
