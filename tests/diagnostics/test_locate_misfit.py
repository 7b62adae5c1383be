"""Finding the causes of misfit. `validation/causes.py` has the rates."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import designs
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_close, rasch_data

import irtkit as irt
from irtkit.diagnostics.locate import search, sums
from irtkit.diagnostics.locate.candidate import EffectSize
from irtkit.diagnostics.locate.cause import Cause
from irtkit.diagnostics.locate.registry import KINDS

locate = partial(irt.locate_misfit, bootstrap=99, seed=1, progress=False)
CML, PCM = partial(irt.fit_cml, engine="newton"), partial(irt.fit_mml, model="pcm")


def causes(found):
    """Those that matter: chance adds a trivial one to a twentieth of the data sets."""
    rows = found.table[~found.table["trivial"]]
    return list(rows[["kind", "item", "other"]].itertuples(index=False, name=None))


@pytest.mark.parametrize("estimate", [CML, PCM, irt.fit_jml])
@pytest.mark.parametrize(
    ("design", "planted"),
    [
        (designs.flat_item, ("item", "i1", None)),
        (designs.dependent_pair, ("pair", "i1", "i2")),
        (designs.copied_answers, ("pair", "i1", "i2")),
    ],
)
def test_the_planted_cause_and_no_other(design, planted, estimate):
    assert causes(locate(estimate(designs.with_gaps(design(2), 2, 0.03)))) == [planted]


@pytest.mark.parametrize("estimate", [CML, PCM])
def test_three_causes_at_once(estimate):
    data = designs.several_causes(1, dif=True)
    covariates = pd.DataFrame({"group": data.pop("group"), "age": np.arange(1000) % 61 + 20})
    found = locate(estimate(data), group=covariates)
    assert set(causes(found)) == {
        ("item", "i1", None),
        ("pair", "i2", "i3"),
        ("dif", "i4", "group"),
    }
    assert found.table["step"].tolist() == list(range(1, len(found.table) + 1))
    assert "age was cut into classes" in str(found)


@pytest.mark.parametrize("estimate", [CML, PCM])
def test_p_values_are_uniform_if_the_model_fits(estimate, monkeypatch):
    seen, step = [], search._step  # noqa: SLF001

    def first_step_only(*arguments):
        result = step(*arguments)
        seen.append(result.p_value)
        return replace(result, causes=[])

    monkeypatch.setattr(search, "_step", first_step_only)
    for seed in range(40):
        locate(estimate(rasch_data(seed, 200, [2] * 5, 0.05)), bootstrap=39, seed=seed)
    assert stats.kstest(seen, "uniform").pvalue > 0.01


def test_the_population_is_named_and_repaired():
    data = designs.population(1, "floor")
    found = locate(irt.fit_mml(data, "gpcm"))
    assert causes(found) == [("population", None, None)]
    assert found.fit.model == irt.fit_mml(data, "gpcm", population="auto").model
    assert causes(locate(found.fit)) == []


def test_a_sum_that_is_slightly_flat_does_not_also_disagree_with_another_item():
    """Both are one misfit. In these data sets the test of each is significant, and trivial."""
    for seed in (3028, 3032, 3190):
        found = locate(CML(designs.copied_answers(seed)), seed=seed)
        assert found.table["items"].tolist() == [("i1", "i2")]


def test_the_pairs_of_a_very_long_test_are_left_out_and_not_cleared(monkeypatch):
    monkeypatch.setattr(sums, "MAX_ITEMS_FOR_PAIRS", 7)
    found = locate(CML(designs.dependent_pair(1)))
    assert "pair" not in found.table["kind"].tolist()
    assert "did not test the pairs for dependence" in " ".join(found.summary().notes)


def test_a_floor_and_a_pair_together():
    data = designs.copied_answers(3)
    data.iloc[:200] = 0
    assert causes(locate(PCM(data))) == [("population", None, None), ("pair", "i1", "i2")]
    assert causes(locate(CML(data))) == [("pair", "i1", "i2")]


@pytest.mark.parametrize("estimate", [CML, PCM])
def test_effects_are_in_units_of_theta(estimate):
    data = designs.groups(1, shift=0.6, n_shifted=1, rasch=True, people=4000, items=8)
    group = data.pop("group")
    row = locate(estimate(data), group=group, bootstrap=39).table.iloc[0]
    assert (row["kind"], row["item"]) == ("dif", "i1")
    assert_close(row["effect"], 0.6, 0.12)
    assert_close(row["score_shift"], 0.6 / 8, 0.03)
    assert "is b answer i1 lower" in row["note"]


def test_a_large_sample_tells_trivial_misfit():
    rng = np.random.default_rng(1)
    data = designs.answer(rng.normal(size=40_000), [0.85, 0.3, *[1] * 6], designs.spread(8), 3, rng)
    table = locate(CML(data), bootstrap=39).table.head(2)
    assert table[["item", "trivial"]].to_numpy().tolist() == [["i2", False], ["i1", True]]
    assert (table["effect"] < 0).all()
    assert "needs no repair" in table["note"].iloc[1]


def test_following_the_advice():
    flat, pair = designs.flat_item(3), designs.dependent_pair(3)
    assert causes(locate(CML(flat.drop(columns="i1")))) == []
    assert causes(locate(irt.fit_mml(flat, {"i1": "gpcm", "i2-i10": "pcm"}))) == []
    assert causes(locate(CML(pair.assign(i1=pair["i1"] + pair["i2"]).drop(columns="i2")))) == []


def test_constraints_are_tested_and_kept():
    data = designs.population(1, "normal")
    found = locate(irt.fit_mml(data, "gpcm", fixed={"slope": {"i9": 0.8}}, sd=1))
    assert causes(found) == [("item", "i9", None)]
    rsm = designs.population(1, "normal", rasch=True)
    rsm["i3"] = rsm["i3"].mask(
        (rsm["i3"] == 1) & (np.arange(1000) % 3 > 0), 2 * (rsm["i4"] + rsm["i5"] > 2)
    )
    assert causes(locate(irt.fit_cml(rsm, "rsm")))[0] == ("item", "i3", None)


def test_a_fits_own_groups_are_tested():
    data = designs.groups(2, shift=0.8, n_shifted=1, items=8)
    data["i5"] = designs.groups(2, shift=0.8, n_shifted=5, items=8)["i5"]
    tied = irt.fit_mml(data, "gpcm", group="group")
    assert set(causes(locate(tied))) == {("dif", "i1", "group"), ("dif", "i5", "group")}
    assert causes(locate(irt.fit_mml(data, "gpcm", group="group", free=["i1", "i5"]))) == []


def test_the_result_does_not_depend_on_rows_or_workers():
    data = designs.flat_item(1, people=300, items=5)
    counts = data.value_counts()
    found = locate(CML(data))
    with ThreadPoolExecutor(2) as pool:
        other = locate(
            CML(counts.index.to_frame(index=False), freq=counts.to_numpy()), executor=pool
        )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(other)).table, found.table, atol=1e-6)


def test_covariates_with_gaps_and_small_classes():
    data = designs.population(1, "normal", rasch=True, people=300, items=5)
    group = pd.Series(["a", "b"] * 140 + ["c"] * 5 + [None] * 15, name="site")
    for estimate in (CML, PCM):
        assert "20 people with no value" in str(locate(estimate(data), group=group))
    with pytest.warns(irt.DataWarning, match="No test of DIF by site"):
        locate(CML(data), group=group.where(group != "b"))


def test_refusals(lsat7):
    fit = irt.fit_mml(lsat7)
    for message, call in {
        "takes a Fit": lambda: locate(fit.model),
        "19 or more": lambda: locate(fit, bootstrap=0),
        "keeps no other columns": lambda: locate(fit, group="sex"),
        "different values": lambda: locate(fit, group=[f"{k:04d}" for k in range(1000)]),
        "three or more": lambda: locate(irt.fit_cml(lsat7.iloc[:, :2])),
    }.items():
        with pytest.raises(irt.InputError, match=message):
            call()


def test_a_population_that_was_chosen_is_not_named_after_a_repair(real_files):
    pain = pd.read_csv(real_files / "SPADI.csv").filter(like="P")
    found = locate(irt.fit_mml(pain, population="auto"))
    assert "population" not in found.table["kind"].tolist()


def shifted_by_two_covariates():
    """Planted: i1 is 0.8 easier for men and 0.8 easier in the north. Men are also 0.7 higher."""
    rng = np.random.default_rng(0)
    male, north = rng.random((2, 1500)) < 0.5
    locations = designs.spread(8) - 0.8 * np.outer(male * 1 + north, np.arange(8) == 0)
    theta = rng.normal(size=1500) + 0.7 * male
    data = designs.answer(theta, np.ones(8), locations, 3, rng)
    return data, pd.DataFrame(
        {"sex": np.where(male, "m", "f"), "region": np.where(north, "n", "s")}
    )


@pytest.mark.parametrize("estimate", [CML, PCM, irt.fit_mml])
def test_dif_by_each_of_two_covariates_is_named_once(estimate):
    data, covariates = shifted_by_two_covariates()
    found = locate(estimate(data), group=covariates)
    assert sorted(causes(found)) == [("dif", "i1", "region"), ("dif", "i1", "sex")]
    assert not found.table.duplicated(["kind", "item", "other"]).any()
    assert "combine the two covariates into one column" in " ".join(found.summary().notes)


@pytest.mark.parametrize("estimate", [CML, PCM])
def test_a_split_that_the_fit_has_is_kept_and_its_copies_are_one_item(estimate):
    data, covariates = shifted_by_two_covariates()
    fit = estimate(data.assign(sex=covariates["sex"]), split={"i1": "sex"})
    found = locate(fit, group=covariates["region"])
    assert causes(found) == [("dif", "i1", "region")]
    assert " answer i1 lower " in found.table["note"][0]
    assert found.fit.model.repairs == {"split": {"i1": "sex"}}


@pytest.mark.parametrize("estimate", [CML, PCM])
def test_an_item_with_dif_can_be_in_a_pair_too(estimate):
    data = designs.groups(1, shift=1.5, n_shifted=1, rasch=True, people=1000, items=8)
    group = data.pop("group")
    # Only in group a, where i1 is not shifted, lest i2 inherit the DIF.
    repeats = (np.random.default_rng(1).random(2000) < 0.3) & (group == "a")
    data["i2"] = data["i2"].mask(repeats, data["i1"])
    found = locate(estimate(data), group=group)
    assert causes(found)[:2] == [("dif", "i1", "group"), ("pair", "i1", "i2")]


@pytest.mark.parametrize("estimate", [CML, PCM])
def test_slopes_that_differ_by_class_are_one_cause(estimate):
    rng = np.random.default_rng(1)
    classes = [
        designs.answer(rng.normal(0, 1.5, 800), [slope, *[1] * 7], designs.spread(8), 3, rng)
        for slope in (0.45, 2.5)
    ]
    data = pd.concat(classes, ignore_index=True)
    found = locate(estimate(data), group=np.arange(1600) // 800)
    assert causes(found) == [("dif", "i1", "group")]
    assert "Splitting is not enough" in found.table["note"][0]


@pytest.mark.parametrize("estimate", [CML, PCM])
def test_the_search_goes_on_after_a_split_with_gaps_everywhere(estimate):
    data, covariates = shifted_by_two_covariates()
    table = designs.with_gaps(data, 1, 0.03).join(designs.with_gaps(covariates, 2, 0.05))
    table = table.assign(people=np.arange(1500) % 50 > 0).astype({"people": int})
    found = locate(estimate(table, items="i1-i8", freq="people"), group=table[["sex", "region"]])
    assert sorted(causes(found)) == [("dif", "i1", "region"), ("dif", "i1", "sex")]
    notes = " ".join(found.summary().notes)
    assert "DIF by sex was not tested" not in notes
    assert "DIF by region was not tested" not in notes


def test_a_report_keeps_a_name_with_a_full_stop(tmp_path):
    data = designs.copied_answers(1, people=600, items=6)
    data = data.rename(columns={"i1": "1. I feel tense", "i2": "2. I feel calm"})
    options = {"bootstrap": 39, "seed": 1, "tests": ["locate_misfit"]}
    text = irt.report(CML(data), tmp_path / "r.md", **options).read_text("utf-8").replace("\\", "")
    finding = "1. I feel tense and 2. I feel calm agree more than theta explains"
    assert f"{finding}, which is local dependence (effect +" in text


@dataclass(frozen=True, kw_only=True)
class RarelyAnswered(Cause):
    """A kind that the package does not have, with a check of its own and any number of items."""

    kind = "rare"
    subject = "items"
    heading = "Rarely answered"

    @classmethod
    def tested(cls, state):
        return ["gaps"]

    @classmethod
    def find_first(cls, state):
        responses = state.fit.responses
        rare = np.flatnonzero((responses.categories >= 0).mean(axis=1) < 0.5)
        if len(rare):
            items = tuple(responses.names[i] for i in rare)
            yield cls(items=items, p_value=0.0, size=EffectSize(np.nan, 1.0, trivial=False))

    def statement(self):
        return f"Few people answered {self.label()}"

    def advice(self):
        return "Ask why."


def test_a_new_kind_needs_only_its_class_and_its_entry(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, "rare", RarelyAnswered)
    data = designs.dependent_pair(2, items=9)
    rare = ["i5", "i6", "i7"]
    data[rare] = designs.with_gaps(data[rare], 1, 0.6)
    found = locate(CML(data))
    assert causes(found) == [("rare", "i5", None), ("pair", "i1", "i2")]
    assert found.table["note"][0] == "Few people answered i5, i6, i7. Ask why."
    assert found.summary().facts["Tested"].endswith("item fit, dependent pairs, gaps")
    options = {"bootstrap": 39, "seed": 1, "tests": ["locate_misfit"]}
    text = irt.report(CML(data), tmp_path / "r.md", **options).read_text("utf-8")
    [item_fit] = [line for line in text.splitlines() if line.startswith("| Item fit")]
    assert "Not met" in item_fit
    assert "i5, i6, i7" in item_fit
