"""DIF by marginal likelihood ratios, against a general optimiser."""

import designs
import numpy as np
import pandas as pd
import pytest
from dif_checks import FEW_ANCHORS, SHIFTS, assert_marginal
from scipy.stats import chi2, norm
from slow_groups import simulated_groups
from support import assert_close

import irtkit as irt

pytestmark = FEW_ANCHORS


@pytest.mark.parametrize(
    ("model", "sizes", "missing", "anchors"),
    [
        ("2pl", [400, 300, 300], 0.1, None),
        ("grm", [300, 300], 0, ["q3", "q4"]),
        ("pcm", [200, 200], 0, None),
        ("1pl", [200, 200], 0, None),
    ],
)
def test_mml(model, sizes, missing, anchors):
    data, group = simulated_groups([model] * 4, sizes, 5, SHIFTS, missing)
    result = irt.dif(data, group, method="mml", model=model, anchors=anchors)
    apart = assert_marginal(result, data, group, model, "q2", ["q1", "q2"] if anchors else [])
    assert result.table.loc["q2", "effect"] > 0
    for g, curve in result.curves.query("item == 'q2'").groupby("group"):
        assert_close(curve["mean"], apart.expected_score(g, "q2", curve["theta"].to_numpy()), 1e-3)


def test_mml_with_a_category_that_one_group_never_had():
    data, group = simulated_groups(["grm"] * 4, [200, 200], 6)
    data.loc[(group == "b") & (data["q2"] == 2), "q2"] = 1
    merged = data.assign(q2=data["q2"].clip(0, 1))
    table, by_hand = (irt.dif(own, group, model="grm").table for own in (data, merged))
    columns = ["statistic", "df", "effect", "p_uniform"]
    assert_close(
        table.loc["q2", columns].astype(float), by_hand.loc["q2", columns].astype(float), 1e-3
    )
    assert table["note"].tolist() == ["", "merged 1+2, since a group lacks a category", "", ""]
    # As an anchor the item keeps its categories.
    fits = [irt.fit_mml(data, "grm", group=group, free=free) for free in (None, "q1")]
    assert_close(table.loc["q1", "statistic"], 2 * (fits[1].loglik - fits[0].loglik), 1e-3)
    table, by_hand = (
        irt.dif(own, group, model="grm", anchors="q3-q4").table for own in (data, merged)
    )
    assert_close(table["statistic"], by_hand["statistic"], 1e-3)


def test_mml_with_a_group_that_gave_one_response():
    data, group = simulated_groups(["2pl"] * 6, [300, 100], 6)
    data.loc[group == "b", "q2"] = 0
    table = irt.dif(data, group, model="2pl", purify=True).table
    assert table.index[table["p_holm"] <= 0.05].tolist() == ["q2"]
    assert table["df"].tolist() == [2, 1, 2, 2, 2, 2]
    assert "only for uniform DIF" in table.loc["q2", "note"]


def test_uniform_and_nonuniform_dif():
    rng, b = np.random.default_rng(1), np.arange(3000) >= 1500
    theta, slopes = rng.normal(size=3000), np.full(8, 1.5)
    data = designs.answer(theta, slopes, 0.5 * np.outer(b, np.arange(8) == 0), 2, rng)
    data["i2"] = (np.where(b, 0.6, 1.5) * theta > rng.logistic(size=3000)).astype(int)
    table = irt.dif(data, b, model="2pl", anchors="i3-i8").table
    assert (table.loc[["i1", "i2"], ["p_uniform", "p_nonuniform"]] < 0.001).to_numpy().tolist() == [
        [True, False],
        [False, True],
    ]
    assert_close(
        chi2.isf(table["p_uniform"], 1) + chi2.isf(table["p_nonuniform"], 1),
        table["statistic"],
        1e-3,
    )
    # By hand: the item becomes a column for each group, and the two share a slope.
    split = data.assign(i1=data["i1"].mask(b), second=data["i1"].where(b))
    fits = [
        irt.fit_mml(data, group=b, free="i2"),
        irt.fit_mml(split, group=b, free="i2", equal={"slope": ["i1", "second"]}),
    ]
    assert_close(
        chi2.isf(table.loc["i1", "p_uniform"], 1), 2 * (fits[1].loglik - fits[0].loglik), 1e-3
    )


def test_a_floor_in_one_group():
    data = designs.groups(1, floor=True, items=6, people=1500)
    with pytest.warns(irt.DataWarning, match="Add population='auto'"):
        irt.dif(data, "group", model="gpcm")
    row = irt.dif(data, "group", model="gpcm", population="inflated").table.loc["i6"]
    fits = [
        irt.fit_mml(data, "gpcm", group="group", population="inflated", free=free)
        for free in (None, "i6")
    ]
    assert_close(row["statistic"], 2 * (fits[1].loglik - fits[0].loglik), 0.01)
    assert (irt.dif(data, "group", model="gpcm", population="auto").table["p_holm"] > 0.05).all()


@pytest.mark.parametrize(("column", "anchors"), [("age", "R3-R8"), ("gender", None)])
def test_every_promis_item_gets_a_test(real_files, column, anchors):
    data = pd.read_csv(real_files / "promis_anxiety.csv")
    table = irt.dif(data, column, items="R1-R29", method="mml", anchors=anchors).table
    assert table[["p_value", "p_uniform", "p_nonuniform"]].notna().all(axis=None)


def test_mml_keeps_the_models_and_the_link_of_a_fit():
    models = {"q1": "grm", "q2": "2pl", "q3": "grm", "q4": "2pl"}
    data, group = simulated_groups(models.values(), [300, 300], 7, SHIFTS)
    fits = [
        irt.fit_mml(data, models, link="probit", group=group, free=free) for free in (None, "q2")
    ]
    table = irt.dif(irt.fit_mml(data, models, link="probit"), group).table
    assert_close(table.loc["q2", "statistic"], 2 * (fits[1].loglik - fits[0].loglik), 1e-3)


def test_mml_says_when_it_drops_a_fits_constraints():
    data, group = simulated_groups(["2pl"] * 4, [300, 300], 7)
    assert "carry over" not in str(irt.dif(irt.fit_mml(data, group=group), group).summary())
    for options in ({"equal": {"slope": ["q1", "q2"]}}, {"priors": {"slope": norm(1, 1)}}):
        with pytest.warns(irt.IrtkitWarning, match="do not carry over"):
            irt.dif(irt.fit_mml(data, **options), group)


@pytest.mark.parametrize("population", ["normal", "smooth"])
def test_warm_starts_reach_the_same_maxima_as_cold_ones(monkeypatch, population):
    data, group = simulated_groups(["gpcm"] * 6, [400, 150], 3, SHIFTS)
    data.loc[(group == "b") & (data["q3"] == 2), "q3"] = 1
    options = {"model": "gpcm", "population": population, "purify": True}
    warm = irt.dif(data, group, **options).table
    monkeypatch.setattr("irtkit.estimation.marginal.solution.MAX_ITEM_PARAMETERS", 0)
    cold = irt.dif(data, group, **options).table
    assert warm["anchor"].equals(cold["anchor"])
    # Each log-likelihood is integrated to within 0.002.
    assert_close(warm["statistic"], cold["statistic"], 0.008)
    columns = ["effect", "p_uniform", "p_nonuniform"]
    assert_close(warm[columns], cold[columns], 0.002)
