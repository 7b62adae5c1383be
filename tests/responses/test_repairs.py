"""Recoding, testlets and splits equal the same done by hand, and stay with the model."""

import json

import designs
import numpy as np
import pandas as pd
import pytest
from support import ROOT, assert_close, rasch_data

import irtkit as irt

ESTIMATORS = pytest.mark.parametrize("estimate", [irt.fit_cml, irt.fit_jml, irt.fit_mml])
REPAIRS = {
    "recode": {"q1": {4: 3}, "q2": {2: 1, 3: 2}},
    "testlets": {"t": ["q2", "q3"]},
    "split": {"q4": "sex"},
}


def sample(seed):
    data = designs.with_gaps(rasch_data(seed, 700, [3, 2, 2, 2, 1, 2]), seed, 0.03) + 1
    sex = pd.Series(np.random.default_rng(seed).choice(["f", "m", None], 700, p=[0.55, 0.4, 0.05]))
    return data.assign(q3=4 - data["q3"], sex=sex)


def by_hand(data):
    return pd.DataFrame(
        {
            "q1": data["q1"].clip(upper=3),
            "t": data["q2"].replace({2: 1, 3: 2}) - 1 + 3 - data["q3"],
            "q4 (sex=f)": data["q4"].where(data["sex"] == "f"),
            "q4 (sex=m)": data["q4"].where(data["sex"] == "m"),
            "q5": data["q5"],
            "q6": data["q6"],
        }
    )


@ESTIMATORS
@pytest.mark.parametrize("seed", range(3))
def test_the_same_as_by_hand(estimate, seed, tmp_path):
    data, new = sample(seed), sample(seed + 10)
    levels = {name: sorted(column.dropna().unique()) for name, column in by_hand(data).items()}
    fit, hand = estimate(data, reverse="q3", **REPAIRS), estimate(by_hand(data), levels=levels)
    assert_close(fit.loglik, hand.loglik, 1e-5)
    pd.testing.assert_frame_equal(fit.parameters(), hand.parameters(), atol=1e-4)
    assert fit.items["codes"].tolist() == hand.items["codes"].tolist()
    fit.model.save(tmp_path / "m.json")
    model = irt.load(tmp_path / "m.json")
    assert model == fit.model
    assert model.repairs == REPAIRS
    assert_close(
        irt.score(model, new)[["theta", "se"]].fillna(0),
        irt.score(hand.model, by_hand(new))[["theta", "se"]].fillna(0),
        1e-3,
    )
    tables = (
        irt.sum_score_fit(*own).table[["X2", "df"]]
        for own in ((model, new), (hand.model, by_hand(new)))
    )
    assert_close(*tables, 1e-2)


@ESTIMATORS
def test_a_split_item_counts_once(estimate):
    data = sample(1)
    fit = estimate(data, reverse="q3", **REPAIRS)
    table, theta = irt.score_table(fit), np.linspace(-6, 6, 1201)
    forms = {sex: ["q1", "t", f"q4 (sex={sex})", "q5", "q6"] for sex in "fm"}
    totals = {}
    for sex, items in forms.items():
        assert table.loc[sex].index.tolist() == list(range(11))
        alone = irt.score_table(fit.model.for_group(sex))
        assert_close(table.loc[sex, "theta"][1:-1], alone["theta"][1:-1], 1e-9)
        assert fit.model.information([0.0]).loc[sex].shape == (1, 5)
        p = fit.model.probabilities(theta)[items]
        totals[sex] = p @ p.columns.to_frame().groupby(level="item").cumcount().to_numpy()
    assert_close(
        table.loc["m", "equivalent"][2:9], np.interp(range(2, 9), totals["m"], totals["f"]), 1e-3
    )
    assert_close(table.loc["f", "equivalent"], range(11), 1e-6)
    each = [irt.marginal_reliability(fit, items=items[:2] + items[3:]) for items in forms.values()]
    hand = estimate(by_hand(data), levels={"q1": [1, 2, 3], "t": range(4), "q5": [1, 2]})
    shares = data["sex"].value_counts(normalize=True)[["f", "m"]]
    assert_close(
        irt.marginal_reliability(fit),
        shares @ [irt.marginal_reliability(hand, items=own) for own in forms.values()],
        1e-4,
    )
    with_both_copies = irt.marginal_reliability(hand, items=list(hand.items.index))
    assert each[0] < irt.marginal_reliability(fit) < with_both_copies
    assert set(irt.plot.information(fit).data["group"]) == {"f", "m"}


def test_a_person_without_the_covariate():
    data = sample(1)
    fit = irt.fit_cml(data, reverse="q3", **REPAIRS)
    row = data.dropna().iloc[:1]
    without = irt.score(fit, row.assign(q4=np.nan))
    unknown = irt.score(fit, row.assign(sex=None))
    with pytest.warns(irt.DataWarning, match="no sex"):
        absent = irt.score(fit, row.drop(columns="sex"))
    assert without["theta"].item() == unknown["theta"].item() == absent["theta"].item()
    assert unknown["note"].item() == absent["note"].item() == "q4 left out: no sex"
    assert "q4 left out: no sex" in str(fit)
    with pytest.raises(irt.InputError, match="sex is 'x' in row"):
        irt.score(fit, row.assign(sex="x"))
    assert irt.score(fit, row, items="q1-q3")["se"].item() > without["se"].item()


@ESTIMATORS
def test_simulation_gives_the_original_columns_and_codes(estimate):
    data = sample(1)
    fit = estimate(data, reverse="q3", **REPAIRS)
    like, many = irt.simulate(fit, seed=1), irt.simulate(fit, 20_000, seed=1)
    assert list(like) == list(many) == list(data)
    assert like["sex"].fillna("").tolist() == data["sex"].fillna("").tolist()
    for name in data.columns[:-1]:
        assert set(many[name].dropna()) <= set(data[name].dropna())
    assert_close(
        by_hand(many.astype({f"q{k}": float for k in range(1, 7)})).mean(),
        by_hand(data).mean(),
        0.08,
    )
    assert_close(many["q3"].mean(), data["q3"].mean(), 0.05)
    assert_close((many["sex"] == "f").mean(), 0.58, 0.04)


def test_a_repaired_model_as_anchors_and_with_groups():
    data = sample(1).dropna(subset="sex")
    model = irt.fit_cml(data, reverse="q3", **REPAIRS).model
    anchored = irt.fit_mml(data, fixed=model)
    assert_close(anchored.items["threshold1"], model.items["threshold1"], 1e-9)
    assert anchored.model.repairs == REPAIRS
    fit = irt.fit_mml(data, items="q1-q6", reverse="q3", group="sex", split={"q4": "sex"})
    freed = irt.fit_mml(data, items="q1-q6", reverse="q3", group="sex", free="q4")
    assert_close(fit.loglik, freed.loglik, 1e-3)
    assert_close(
        irt.score_table(fit).drop(columns=["note", "code_sum"]),
        irt.score_table(freed).drop(columns=["note", "code_sum"]),
        0.01,
    )
    assert list(irt.simulate(fit, seed=1)) == list(data)


def test_testlets_of_binary_items_and_a_sum_that_nobody_had(lsat7):
    data = lsat7[lsat7[["item1", "item2", "item3"]].sum(axis=1) != 0]
    for estimate, model in ((irt.fit_cml, "rasch"), (irt.fit_mml, "2pl")):
        with pytest.warns(irt.DataWarning, match="collapsed: 0 of t"):
            fit = estimate(data, model, testlets={"t": "item1-item3"})
        scores = irt.score(fit, [[0, 0, 0, 1, 1], [1, 0, 0, 1, 1]])
        assert scores["theta"].nunique() == 1
        assert "nearest response" in scores["note"][0]
        assert (
            irt.score_table(fit)["code_sum"].tolist()
            == irt.score_table(fit).index.tolist()
            == [1, 2, 3, 4, 5]
        )


def test_recoding_words():
    words = ["never", "rarely", "often", "always"]
    data = rasch_data(1, 300, [3] * 4)
    fit = irt.fit_cml(
        data.map(words.__getitem__), levels=words, recode={"q1-q2": {"rarely": "never"}}
    )
    assert_close(fit.loglik, irt.fit_cml(data, recode={"q1-q2": {1: 0}}).loglik, 1e-8)
    assert_close(
        irt.score(fit, data.map(words.__getitem__), levels=words)["theta"],
        irt.score(fit)["theta"],
        0,
    )


def test_refusals(tmp_path):
    data = sample(1).assign(age=np.arange(700))
    for options, message in [
        ({"levels": {"q1": {1: 0, 2: 1, 3: 1, 4: 2}}}, "recode="),
        ({"levels": {1: 0, 2: 1}}, "recode="),
        ({"recode": {"q1": 3}}, "must map codes to codes"),
        ({"testlets": {"q4": "q1-q2"}}, "a name that no item has"),
        ({"testlets": {"a": "q1-q2", "b": "q2-q3"}}, "q2 more than once"),
        ({"split": {"q1": "age"}}, "700 values.*Cut it into classes"),
        ({"split": {"q1": "gender"}}, "'gender' is not among the columns"),
        ({"split": {"q1": data["sex"]}}, "the name of each item's covariate"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            irt.fit_cml(data, items="q1-q6", **options)
    fit = irt.fit_cml(data, items="q1-q6", reverse="q3", **REPAIRS)
    with pytest.raises(irt.InputError, match="Model.save"):
        irt.write_parameters(fit)
    fit.model.save(path := tmp_path / "m.json")
    for damage in ({"counts": [[[1]]]}, {"parts": []}, {"where": 3}, {"other": 1}):
        document = json.loads(path.read_text())
        document["groups"][0]["items"][1]["origin"] |= damage
        (tmp_path / "bad.json").write_text(json.dumps(document))
        with pytest.raises(irt.InputError, match="damaged: the origin of item 't'"):
            irt.load(tmp_path / "bad.json")


def test_the_saved_file_still_opens(tmp_path):
    path, verbal = (
        ROOT / "tests" / "saved" / "version2_repaired.json",
        irt.datasets.verbal_aggression(),
    )
    model = irt.load(path)
    fit = irt.fit_cml(verbal, items=verbal.columns[:8], **model.repairs)
    assert list(model.repairs) == ["recode", "testlets", "split", "dependence"]
    assert_close(irt.score(model, verbal)[["theta", "se"]], irt.score(fit)[["theta", "se"]], 1e-5)
    pd.testing.assert_frame_equal(model.items, fit.model.items, atol=1e-5)


def test_split_anchors_serve_a_sample_of_one_class():
    anchors = irt.fit_mml(sample(1), "pcm", items="q1-q5", reverse="q3", split={"q4": "sex"}).model
    women = sample(2).query("sex == 'f'")
    fit = irt.fit_mml(women, "pcm", items="q1-q6", fixed=anchors)
    renamed = women.drop(columns="sex").rename(columns={"q4": "q4 (sex=f)"})
    assert fit.converged
    assert fit.items.index.tolist() == renamed.columns.tolist()
    thresholds = ["threshold1", "threshold2"]
    assert_close(*(m.items.loc["q4 (sex=f)", thresholds] for m in (fit.model, anchors)), 1e-9)
    with pytest.raises(irt.InputError, match="'sex' has 1 value"):
        irt.fit_mml(women, "pcm", items="q1-q6", fixed=anchors, split={"q6": "sex"})
