"""The causes that concern a whole questionnaire. `validation/causes.py` has the rates."""

import pickle
from functools import partial

import cause_designs as designs
import numpy as np
import pandas as pd
import pytest
from causes import DESIGNS, FITS, block, findings, run_one
from designs import targeted_booklets, with_gaps
from support import assert_close

import irtkit as irt
from irtkit.diagnostics.locate.result import untested_in

# The fits warn of the very faults that are planted.
pytestmark = pytest.mark.filterwarnings("ignore::irtkit.IrtkitWarning")

locate = partial(irt.locate_misfit, bootstrap=99, seed=1, progress=False)
CML, PCM, GPCM = FITS.values()
OF_THE_WHOLE = {"dimension", "cluster", "wording", "backwards", "slopes", "guessing", "people"}


def of_the_whole(found):
    """The findings without those of the score tests, which are 5% chance findings."""
    return {cause for cause in findings(found) if cause[0] in OF_THE_WHOLE}


def row_of(found, kind):
    [row] = found.table[found.table["kind"] == kind].itertuples()
    return row


@pytest.mark.parametrize(
    "design",
    [
        "dimensions, 9 + 3",
        "three_dimensions",
        "bifactor",
        "wording",
        "acquiescence",
        "not_reversed, half",
        "careless, 5% tick one box",
        "miskeyed",
        "flat_items, a dead one",
        "dimensions and unequal slopes",
        "a cluster and a flat item",
        "a cluster and DIF",
        "fitting, an unused category",
    ],
)
def test_exactly_the_planted_causes_are_named_in_most_data_sets(design):
    assert design in DESIGNS
    outcomes = [run_one(design, fit, seed) for seed, fit in enumerate(FITS)]
    assert sum(outcome["exact"] for outcome in outcomes) >= 2, outcomes


def test_two_dimensions_lose_no_item_and_each_scale_then_fits():
    data = designs.dimensions(1, r=0.6, sizes=(8, 4), people=1500)
    found = locate(CML(data))
    row = row_of(found, "dimension")
    assert set(row.items) == block(9, 12)
    assert_close(row.effect, 0.6, 0.05)
    assert all(name in row.note for name in data)
    assert list(found.scales) == ["scale1", "scale2"]
    assert found.alternative is None
    for items in found.scales.values():
        assert not of_the_whole(locate(CML(data[items])))


def test_traits_that_do_not_correlate_and_their_reversed_items():
    data = designs.dimensions(1, r=0, sizes=(5, 5, 4))
    data.columns = [f"{letter}{k}" for letter in "ABC" for k in range(1, 6)][:14]
    data[["A2", "B1", "B4"]] = 3 - data[["A2", "B1", "B4"]]
    found = locate(CML(data))
    assert found.scales == {letter: list(data.filter(like=letter)) for letter in "ABC"}
    assert row_of(found, "backwards").items == ("A2", "B1", "B4")


def factor_model(seed, loadings, correlation=0.0, people=600):
    """Simulated graded responses with five categories, from loadings[item, factor]."""
    rng, loadings = np.random.default_rng(seed), np.array(loadings, float)
    phi = correlation + (1 - correlation) * np.eye(loadings.shape[1])
    common = rng.multivariate_normal(np.zeros(len(phi)), phi, people) @ loadings.T
    unique = np.sqrt(1 - np.diag(loadings @ phi @ loadings.T))
    latent = common + unique * rng.normal(size=common.shape) + designs.spread(len(loadings), 0.5)
    return designs.frame(np.digitize(latent, [-1.2, -0.4, 0.4, 1.2]))


def told_to_drop(found):
    return found.table.loc[found.table["note"].str.endswith("drop it."), "item"].tolist()


def test_two_items_that_measure_something_else_are_a_scale_and_are_not_dropped():
    for seed in range(4):
        found = locate(irt.fit_mml(factor_model(seed, [[0.7, 0]] * 8 + [[0, 0.7]] * 2, 0.1)))
        assert list(map(set, found.scales.values())) == [block(1, 8), block(9, 10)]
        assert told_to_drop(found) == []
    data = factor_model(1, [[0.8, 0]] * 2 + [[0, 0.8]] * 2, 0.6)
    assert list(locate(CML(data), scales={"a": "i1-i2", "b": "i3-i4"}).scales) == ["a", "b"]


def test_a_slope_that_runs_away_in_a_short_scale_convicts_no_other_item():
    for seed in range(8):
        fit = irt.fit_mml(factor_model(seed, [[0.5], [0.85], [0.6]], people=150))
        assert not fit.converged or told_to_drop(locate(fit, bootstrap=19)) == []


def test_a_pair_that_free_slopes_take_for_the_trait_is_named():
    found = locate(irt.fit_mml(factor_model(1, [[0.5, 0.8]] * 2 + [[0.5, 0]] * 6)))
    assert findings(found, with_trivial=False) == {("pair", block(1, 2))}


def test_many_dead_items_are_not_unequal_slopes():
    found = locate(CML(factor_model(1, [[0.7]] * 4 + [[0]] * 8)))
    assert set(told_to_drop(found)) == block(5, 12)
    assert not of_the_whole(found)


def test_scales_that_run_against_each_other_get_no_total():
    note = row_of(
        locate(CML(factor_model(1, [[0.7, 0]] * 6 + [[0, 0.7]] * 6, -0.6))), "dimension"
    ).note
    assert "total means nothing" in note
    assert "Omega" not in note


def test_items_that_are_all_noise_have_no_structure():
    for seed in range(5):
        data = designs.frame(np.random.default_rng(seed).integers(4, size=(400, 12)))
        found = locate(CML(data), bootstrap=19)
        assert not of_the_whole(found)
        assert "do not show a common trait" in untested_in(found)["items"]


def test_a_declared_grouping_is_found_where_a_search_is_too_weak():
    declared = {"mood": "i1-i6", "body": "i7-i12"}
    n_found = np.zeros(2)
    for seed in range(8):
        fit = CML(designs.dimensions(seed, people=55, r=0.65))
        results = [locate(fit, bootstrap=19, scales=scales) for scales in (None, declared)]
        n_found += [len(each.scales) == 2 for each in results]
    assert n_found[1] >= n_found[0] + 2
    assert list(locate(CML(designs.dimensions(0)), scales=declared).scales) == ["mood", "body"]


def test_a_wrong_declared_grouping_gives_way_to_the_right_one():
    found = locate(CML(designs.dimensions(1, r=0.5)), scales=["i1-i4", "i5-i8", "i9-i12"])
    assert list(map(set, found.scales.values())) == [block(1, 6), block(7, 12)]
    assert len(locate(CML(designs.fitting(1)), scales=["i1-i6", "i7-i12"]).scales) == 1


def test_bad_scales_are_refused():
    fit = CML(designs.fitting(1, items=6))
    with pytest.raises(irt.InputError, match="q9"):
        locate(fit, scales={"a": ["i1", "q9"]})
    with pytest.raises(irt.InputError, match="'a' has 1 item"):
        locate(fit, scales={"a": ["i1"]})


@pytest.mark.parametrize("estimate", [CML, PCM, irt.fit_jml])
def test_a_cluster_becomes_a_testlet_of_the_same_estimator(estimate):
    data = designs.item_cluster(1, specific=0.9, people=1000)
    fit = estimate(data)
    found = locate(fit)
    row = row_of(found, "cluster")
    assert_close(row.effect, 1.5 / np.hypot(1.5, 0.9), 0.04)
    assert found.scales == {"total": list(data)}
    assert found.fit.model == estimate(data, testlets={"i1+i2+i3": "i1-i3"}).model
    before, after = map(irt.marginal_reliability, (fit, found.fit))
    assert f"reliability is {after:.2f} against {before:.2f}" in " ".join(found.summary().notes)
    assert not of_the_whole(locate(found.fit))


def test_answers_that_a_testlet_loses_are_counted():
    data = with_gaps(designs.item_cluster(1), 1, 0.05)
    n_losing = data.iloc[:, :3].count(axis=1).isin([1, 2]).sum()
    assert f"{n_losing} people lose some answers" in " ".join(locate(CML(data)).summary().notes)


def test_the_same_cut_is_a_wording_effect_only_if_the_fit_knows_of_the_reversal():
    data = designs.wording(1)
    assert row_of(locate(CML(data)), "cluster").items == tuple(designs.REVERSED)
    note = row_of(locate(CML(designs.as_asked(data), reverse=designs.REVERSED)), "wording").note
    assert all(word in note for word in ("wording", "acquiescence", "content"))
    # Items that are found to run backwards count as reversed too.
    assert {kind for kind, _ in of_the_whole(locate(CML(designs.as_asked(data))))} == {
        "backwards",
        "wording",
    }


def test_the_link_items_of_booklets_for_different_levels_are_no_cluster():
    results = [locate(CML(targeted_booklets(seed)), bootstrap=19) for seed in range(6)]
    assert sum(bool(of_the_whole(found)) for found in results) <= 1


def test_a_group_at_the_end_of_a_test_raises_a_question():
    table = locate(CML(designs.speeded(1, how="wrong"))).table
    assert "was there a time limit" in table["note"][0]


def test_items_with_dif_are_not_taken_for_a_cluster():
    rng = np.random.default_rng(1)
    group = np.arange(1200) % 2
    level = designs.one_trait(1200, 12, rng) - 1.8 * np.outer(group, np.arange(12) < 3)
    fit = CML(designs.draw(level, 4, rng))
    assert of_the_whole(locate(fit)) == {("cluster", block(1, 3))}
    assert findings(locate(fit, group=group), with_trivial=False) == {
        ("dif", frozenset([name])) for name in block(1, 3)
    }


@pytest.mark.parametrize("estimate", [CML, PCM])
def test_dif_of_a_whole_cluster_is_one_finding(estimate):
    data = designs.cluster_and_dif(1, shifted=(0, 1, 2), people=1200)
    group = data.pop("group")
    found = locate(estimate(data), group=group)
    assert findings(found, with_trivial=False) == {("cluster", block(1, 3)), ("dif", block(1, 3))}
    assert found.fit.model.repairs["split"] == {"i1+i2+i3": "group"}


@pytest.mark.parametrize("estimate", [CML, GPCM, irt.fit_jml])
def test_backwards_items_are_reversed_in_the_repaired_fit(estimate):
    data = designs.not_reversed(1, which=("i2", "i7"))
    found = locate(estimate(data, reverse=["i4"]))
    row = row_of(found, "backwards")
    assert row.items == ("i2", "i4", "i7")
    assert "reverse=['i2', 'i7']" in row.note
    assert_close(found.fit.loglik, estimate(data, reverse=["i2", "i7"]).loglik, 0.01)


def test_one_binary_item_that_runs_backwards_is_a_question_about_its_key():
    fit = CML(designs.miskeyed(1))
    found = locate(fit)
    assert "key" in row_of(found, "backwards").note
    assert found.fit is fit
    assert found.scales["total"][0] == "i1"
    yes_or_no = designs.fitting(1, categories=2, items=10)
    yes_or_no.iloc[:, 6:] = 1 - yes_or_no.iloc[:, 6:]
    assert locate(CML(yes_or_no)).fit.loglik == pytest.approx(
        CML(yes_or_no, reverse="i7-i10").loglik
    )


@pytest.mark.parametrize("how", ["random", "straight"])
def test_careless_people_are_marked_by_row_and_none_is_dropped(how):
    data = designs.as_asked(designs.careless(1, how=how)).set_axis(np.arange(600) * 3 + 7)
    fit = CML(data, reverse=designs.REVERSED)
    found = locate(fit)
    assert_close(row_of(found, "people").effect, 0.1, 0.03)
    assert found.careless.index.equals(data.index)
    assert found.careless.iloc[:60].mean() > 0.6
    assert found.careless.iloc[60:].mean() < 0.03
    assert found.fit.n == 600
    assert not of_the_whole(locate(CML(data[~found.careless], reverse=designs.REVERSED)))


def test_a_floor_and_an_extreme_style_are_not_carelessness():
    floor, style = designs.with_floor(designs.fitting(1, categories=5)), designs.extreme_style(1)
    for data in (floor, style):
        found = locate(CML(data))
        assert not of_the_whole(found)
        assert not found.careless.any()
    assert "extreme response style" in " ".join(found.summary().notes)


@pytest.mark.parametrize("estimate", [CML, irt.fit_mml])
def test_guessing_is_one_finding_and_its_alternative_fits(estimate):
    results = [locate(estimate(designs.guessing(seed)), bootstrap=19) for seed in range(6)]
    named = [found for found in results if of_the_whole(found) == {("guessing", frozenset())}]
    assert len(named) >= 5
    # One estimate has a standard error of about 0.03.
    assert_close(np.mean([row_of(found, "guessing").effect for found in named]), 0.2, 0.03)
    alternative = named[0].alternative
    assert alternative.items["guessing"].nunique() == 1
    assert_close(alternative.items["guessing"].iloc[0], 0.2, 0.06)
    assert not of_the_whole(locate(alternative, bootstrap=19))


def test_a_skewed_population_is_not_guessing():
    results = [locate(CML(designs.skewed_binary(seed)), bootstrap=19) for seed in range(10)]
    assert sum(len(of_the_whole(found)) for found in results) <= 1


@pytest.mark.parametrize(
    ("data", "model"),
    [(designs.unequal_slopes(1), "gpcm"), (designs.graded(1, slopes=(1, 3), people=1500), "grm")],
)
def test_unequal_slopes_name_the_family_that_made_the_data(data, model):
    fit = CML(data)
    found = locate(fit)
    assert of_the_whole(found) == {("slopes", frozenset())}
    assert found.alternative.model == irt.fit_mml(data, model).model
    assert not of_the_whole(locate(found.alternative))
    weighted = data @ irt.fit_mml(data, "gpcm").items["slope"]
    said = float(row_of(found, "slopes").note.partition("correlates ")[2][:5])
    assert_close(said, weighted.corr(data.sum(axis=1)), 0.002)


def test_dif_that_the_fit_allows_for_is_not_named_again_under_free_slopes():
    data = designs.unequal_slopes(1, people=1000)
    data["group"] = np.arange(1000) % 2
    data["i6"] = (data["i6"] + data["group"] * (np.arange(1000) % 4 == 1)).clip(upper=3)
    tied, freed = (locate(PCM(data, group="group", free=free)) for free in (None, ["i6"]))
    assert "dif" in tied.table["kind"].tolist()
    assert "dif" not in freed.table["kind"].tolist()
    assert freed.alternative.n_parameters == GPCM(data, group="group", free=["i6"]).n_parameters


def test_the_alternative_of_several_scales_has_a_factor_for_each():
    found = locate(CML(designs.dimensions_with_slopes(1)))
    assert list(found.alternative.for_factor("scale2").items.index) == found.scales["scale2"]


def test_only_an_item_that_measures_nothing_is_told_to_go():
    notes = {
        (slope, name): row_of(locate(estimate(designs.flat_items(1, slopes=(slope,)))), "item").note
        for slope in (0.0, 0.45)
        for name, estimate in FITS.items()
    }
    assert [key for key, note in notes.items() if note.endswith("drop it.")] == [
        (0.0, name) for name in FITS
    ]


def test_large_dif_in_a_small_group_comes_before_the_trivia():
    data = designs.small_group_dif(1, share=0.02, people=10_000)
    group = data.pop("group")
    found = locate(CML(data), group=group, bootstrap=39)
    table = found.table
    assert table.loc[0, ["kind", "item", "trivial"]].tolist() == ["dif", "i1", False]
    assert table["trivial"][1:].all()
    assert table["p_value"][1:].min() <= table["p_value"][0]
    [line] = [note for note in found.summary().notes if "in need of no repair" in note]
    assert line.startswith(f"{len(table) - 1} findings")


def test_rows_are_ordered_by_size():
    table = locate(CML(designs.cluster_and_flat_item(1))).table
    assert table.columns[-1] == "items"
    assert table["kind"].tolist()[:2] == ["cluster", "item"]
    assert table.loc[~table["trivial"], "score_shift"].is_monotonic_decreasing


def test_a_search_that_stops_early_clears_nothing():
    data = designs.bifactor(1, specific=1.6, blocks=((0, 2), (2, 4)), items=4, people=1500)
    found = locate(CML(data.assign(i2=data["i2"].where(data.index % 2 == 0, data["i1"]))))
    assert "stopped early" in untested_in(found)["items"]
    assert "stopped early" in " ".join(found.summary().notes)
    few = locate(CML(designs.fitting(1, people=40, items=6)))
    assert "did not look for dimensions" in untested_in(few)["dimensions"]
    with pytest.raises(irt.InputError, match="did not look at the structure"):
        irt.plot.structure(few)
    assert not untested_in(locate(CML(designs.fitting(2))))


def test_structure_with_counts_gaps_words_groups_and_earlier_repairs():
    data = with_gaps(designs.dimensions(1, r=0.5, categories=5), 1, 0.05)
    data["i9"] = 4 - data["i9"]
    words = ["never", "rarely", "sometimes", "often", "always"]
    table = data.map(lambda code: code if np.isnan(code) else words[int(code)])
    table = table.assign(sex=np.arange(600) % 2, n=np.arange(600) % 3)
    options = {"items": "i1-i12", "levels": words, "freq": "n"}
    fits = [
        CML(table, dependence=[("i1", "i2")], split={"i12": "sex"}, **options),
        PCM(table, testlets={"first": "i1-i2"}, group="sex", **options),
    ]
    for fit in fits:
        found = locate(fit, bootstrap=39)
        assert list(map(set, found.scales.values())) == [block(1, 6), block(7, 12)]
        assert row_of(found, "backwards").items == ("i9",)
        assert "reverse=['i9']" in " ".join(found.summary().notes)
        assert pickle.loads(pickle.dumps(found)).scales == found.scales


def test_the_plot_brings_each_group_together_in_a_box():
    data = designs.wording(1)
    plot = irt.plot.structure(locate(CML(data)))
    assert list(plot.data["column"].cat.categories[:4]) == designs.REVERSED
    cells = plot.data.set_index(["row", "column"])["correlation"]
    assert cells["i2", "i5"] > 0.1 > abs(cells["i1", "i3"])
    box = plot.layers[-1].geom.data.iloc[0]
    assert box[["kind", "left", "right", "top", "bottom"]].tolist() == [
        "Cluster",
        0.5,
        4.5,
        12.5,
        8.5,
    ]


# Real questionnaires, with nothing declared.


def test_hads(hads):
    anxiety = list(hads.columns[::2])
    first, _ = locate(CML(hads)).scales.values()
    assert len(set(first) ^ set(anxiety)) <= 1
    found = locate(CML(hads[anxiety]))
    assert row_of(found, "cluster").items == ("AHADS3", "AHADS9", "AHADS13")
    assert not found.table["note"].str.endswith("drop it.").any()


def test_spadi(real_files):
    spadi = pd.read_csv(real_files / "SPADI.csv")
    pain = [f"P{k}" for k in range(1, 6)]
    assert len(set(row_of(locate(CML(spadi, items="P1-D8")), "cluster").items) ^ set(pain)) <= 1

    # The two rivals' likelihoods, from full fits, are as good as equal.
    options = {"items": pain, "dependence": [("P3", "P4")]}
    aic = [CML(spadi, split={item: "over60"}, **options).aic for item in ("P1", "P4")]
    assert abs(aic[0] - aic[1]) < 1
    note = row_of(locate(CML(spadi[pain]), group=spadi["over60"], bootstrap=999), "dif").note
    assert "P4" in note
    assert "about as well by DIF in P1 by over60" in note


def test_the_big_five(real_files):
    found = locate(CML(pd.read_csv(real_files / "bfi.csv"), items="A1-O5"), bootstrap=19)
    assert found.scales == {name: [f"{name}{k}" for k in range(1, 6)] for name in "ACENO"}
    assert row_of(found, "backwards").items == ("A1", "C4", "C5", "E1", "E2", "O2", "O5")


def test_promis_anxiety(real_files):
    found = locate(
        CML(pd.read_csv(real_files / "promis_anxiety.csv"), items="R1-R29"), bootstrap=19
    )
    assert "graded response model" in row_of(found, "slopes").note
    assert (found.table["kind"] == "item").sum() <= 3


def test_aaq(real_files):
    found = locate(CML(pd.read_csv(real_files / "aaq2.csv"), items="aaq1-aaq7"))
    assert {("aaq1", "aaq4"), ("aaq2", "aaq3")} <= set(found.table["items"])
    assert "recode={'aaq1-aaq7': {3: 2}}" in " ".join(found.summary().notes)


def test_verbal_aggression():
    data = irt.datasets.verbal_aggression().filter(regex=r"^S\d")
    found = locate(CML(data), bootstrap=199)
    assert row_of(found, "dimension").items == tuple(data.filter(like="Shout"))
    assert len(found.table) <= 5
