"""Partial gammas, the repaired fit of `locate_misfit`, and what a repair changes."""

import itertools

import designs
import numpy as np
import pandas as pd
import pytest
from support import assert_close, rasch_data

import irtkit as irt
from irtkit.responses.partial_gamma import partial_gamma_of


def locate(fit, **options):
    return irt.locate_misfit(fit, bootstrap=99, seed=1, progress=False, **options)


def by_printed_call(found, data):
    [call] = [
        note.partition("fit: ")[2] for note in found.summary().notes if "repaired fit: " in note
    ]
    return eval(call, {"irt": irt, "data": data})


def signs(x, y, stratum):
    return np.sign(np.subtract.outer(x, x) * np.subtract.outer(y, y)) * np.equal.outer(
        stratum, stratum
    )


def test_gammas_against_counting_pairs_of_people():
    data, z = rasch_data(1, 150, [2, 2, 1, 3]), np.arange(150) % 2
    table = irt.partial_gamma(irt.fit_cml(data), z).set_index(["item", "other"])
    x, y, total = data["q1"].to_numpy(), data["q4"].to_numpy(), data.sum(axis=1).to_numpy()
    both = np.array([signs(x, y, total - x), signs(x, y, total - y)])
    assert_close(table.loc[("q1", "q4"), "gamma"], both.sum() / np.abs(both).sum(), 1e-12)
    assert_close(
        table.loc[("q1", "group"), "gamma"],
        (own := signs(x, z, total)).sum() / np.abs(own).sum(),
        1e-12,
    )


def test_the_null_variance_against_all_permutations():
    x, y, one = np.array([0, 0, 1, 1, 2, 2, 2]), np.array([0, 1, 0, 1, 1, 2, 2]), np.zeros(7, int)
    null = [signs(x, np.array(own), one).sum() / 2 for own in itertools.permutations(y)]
    assert_close(partial_gamma_of(x, y, [one], np.ones(7))[2], null[0] / np.std(null), 1e-9)


def test_gammas_hold_their_level_and_their_errors():
    z = np.arange(400) % 2
    tables = pd.concat(
        irt.partial_gamma(irt.fit_cml(rasch_data(seed, 400, [2] * 6)), z) for seed in range(40)
    )
    for _, own in tables.groupby("kind"):
        assert 0.02 < (own["p_value"] <= 0.05).mean() < 0.08
        assert 0.85 < (own["gamma"] / own["se"]).std() < 1.15
    slopes = irt.partial_gamma(irt.fit_mml(rasch_data(1, 400, [2] * 4)))
    assert slopes["p_value"].isna().all()
    assert slopes["note"].str.contains("Rasch").all()


@pytest.mark.parametrize(
    ("estimate", "pair"),
    [
        (irt.fit_cml, {"dependence": [("i1", "i2")]}),
        (irt.fit_jml, {"testlets": {"i1+i2": ["i1", "i2"]}}),
        (irt.fit_mml, {"testlets": {"i1+i2": ["i1", "i2"]}}),
    ],
)
def test_the_repaired_fit_and_its_call(estimate, pair):
    data = designs.dependent_pair(1, people=1500).assign(sex=np.arange(1500) % 2)
    # Thinning by the response makes an item harder, and leaves it a Rasch item.
    data = data[np.random.default_rng(1).random(1500) < np.exp(-0.7 * data["sex"] * data["i5"])]
    data = (data + 1).assign(i8=3 - data["i8"])
    fit = estimate(data, "pcm", items="i1-i8", reverse="i8")
    found = locate(fit, group=data["sex"])
    assert found.fit.model.repairs == pair | {"split": {"i5": "sex"}}
    assert_close(by_printed_call(found, data).loglik, found.fit.loglik, 1e-6)
    assert_close(
        irt.score(found.fit.model, data)["theta"][:50].clip(-9, 9),
        irt.score(found.fit)["theta"][:50].clip(-9, 9),
        1e-9,
    )
    assert (again := locate(found.fit, group=data["sex"])).table.empty
    assert again.fit is found.fit
    gammas = irt.partial_gamma(found.fit).query("in_model")
    assert gammas[["item", "other"]].to_numpy().tolist() == [["i1", "i2"], ["i5", "sex"]]
    assert (gammas["gamma"] * [1, -1] > 0.2).all()


def test_a_second_repair_adds_to_the_first():
    data = designs.dependent_pair(1)
    data["i3"] = data["i3"].where(np.random.default_rng(1).random(1000) < 0.7, data["i2"])
    found = locate(irt.fit_cml(data, dependence=[("i1", "i2")]))
    assert found.fit.model.repairs == {"dependence": [("i1", "i2"), ("i2", "i3")]}
    assert_close(by_printed_call(found, data).loglik, found.fit.loglik, 1e-6)


def test_a_repair_that_is_not_enough_and_an_item_that_stays():
    found = locate(irt.fit_cml(designs.copied_answers(1)))
    assert "not enough" in found.table["note"][0]
    assert "not enough" in " ".join(locate(found.fit).summary().notes)
    fit = irt.fit_cml(designs.flat_item(1))
    assert locate(fit).fit is fit


def test_no_split_by_a_covariate_that_was_cut():
    data = designs.ages(1, n_shifted=1, rasch=True, items=6)
    found = locate(irt.fit_cml(data, items="i1-i6"), group=data["group"])
    assert found.fit.model.repairs == {}
    assert "cut group into classes" in " ".join(found.summary().notes)


def test_before_and_after():
    data = designs.copied_answers(1)
    before, after = irt.fit_mml(data, "gpcm"), irt.fit_mml(data, "gpcm", items="i2-i8")
    result = irt.compare_repair(before, after)
    assert_close(
        result.table["reliability"], [*map(irt.marginal_reliability, (before, after))], 1e-12
    )
    assert_close(
        result.table["rmsea"], [irt.model_fit(own).rmsea for own in (before, after)], 1e-12
    )
    old, new = (irt.score(own)["theta"] for own in (before, after))
    assert_close(
        result.scores["change"], (new - new.mean()) * old.std() / new.std() + old.mean() - old, 1e-9
    )
    assert f"{old.corr(new):.3f}" in str(result)
    with pytest.raises(irt.InputError, match="different rows"):
        irt.compare_repair(before, irt.fit_mml(data[:500], "gpcm"))
