"""What holds for every method of DIF."""

import pandas as pd
import pytest
from dif_checks import FEW_ANCHORS, SHIFTS, assert_conditional, assert_marginal, effects_of
from slow_groups import simulated_groups
from support import assert_close

import irtkit as irt

pytestmark = FEW_ANCHORS

METHODS = [{"method": "cml"}, {"method": "mml", "model": "rasch"}, {"method": "mh"}]
each_method = pytest.mark.parametrize("options", METHODS, ids=lambda options: options["method"])


@each_method
def test_purification_ends_at_the_clean_anchors(options):
    shifts = {("q1", "b"): 1.5, ("q2", "b"): 1.5}
    data, group = simulated_groups(["rasch"] * 6, [800, 800], 14, shifts)
    before = irt.dif(data, group, **options)
    assert "Add purify=True" in str(before.summary())
    table = irt.dif(data, group, purify=True, **options).table
    assert table.index[table["p_holm"] <= 0.05].tolist() == ["q1", "q2"]
    pd.testing.assert_frame_equal(table, irt.dif(data, group, anchors="q3-q6", **options).table)


@each_method
def test_the_reference_changes_only_the_effects(options):
    data, group = simulated_groups(["rasch"] * 4, [300, 300], 15, SHIFTS)
    first, second = (irt.dif(data, group, reference=g, **options).table for g in "ab")
    assert_close(first["statistic"], second["statistic"], 1e-4)
    assert (second["group"] == "a").all()
    assert first.loc["q2", "effect"] > 0 > second.loc["q2", "effect"]
    if "se" in first:
        assert_close(first[["effect", "se"]] * [-1, 1], second[["effect", "se"]], 1e-4)


@each_method
def test_an_item_that_one_of_two_groups_never_had(options):
    data, group = simulated_groups(["rasch"] * 5, [300, 200], 16, SHIFTS)
    data["q5"] = data["q5"].mask(group == "b")
    result = irt.dif(data, group, **options)
    assert result.table["statistic"].isna().tolist() == [False] * 4 + [True]
    assert result.table.loc["q5", "note"]
    if options["method"] == "cml":
        assert_conditional(result, data, group, "q2")


@each_method
@pytest.mark.parametrize("without", ["a", "c"])
def test_an_item_that_one_of_three_groups_never_had(options, without):
    data, group = simulated_groups(["rasch"] * 4, [200] * 3, 17, SHIFTS)
    data["q2"] = data["q2"].mask(group == without)
    result = irt.dif(data, group, **options)
    assert result.table["df"].tolist() == [2, 1, 2, 2]
    assert effects_of(result, "q2")["effect"].isna().tolist() == [without == "a", True]
    assert result.table.loc["q2", "note"]
    assert without not in set(result.curves.query("item == 'q2'")["group"])
    if options["method"] == "cml":
        assert_conditional(result, data, group, "q2")
    if options["method"] == "mml":
        assert_marginal(result, data, group, "rasch", "q2")


@each_method
def test_codes_frequencies_and_fits_give_the_same(options):
    data, group = simulated_groups(["rasch"] * 4, [200, 200], 18, SHIFTS)
    columns = ["n", "statistic", "df", "effect"]
    expected = irt.dif(data, group, **options).table[columns]
    recoded = data.assign(q2=1 - data["q2"]) + 1
    counted = recoded.assign(g=group).value_counts().reset_index()
    table = irt.dif(counted, "g", freq="count", reverse="q2", **options).table
    assert_close(table[columns], expected, 1e-4)
    fit = irt.fit_mml(recoded, "rasch", reverse="q2")
    assert_close(irt.dif(fit, group, method=options["method"]).table[columns], expected, 1e-4)


def test_refusals():
    data, group = simulated_groups(["rasch"] * 4, [100, 100], 19)
    for options, message in [
        ({"group": None}, "needs group"),
        ({"group": ["a"] * 200}, "1 value"),
        ({"group": group, "reference": "z"}, "not one of the groups"),
        ({"group": group, "method": "mh", "model": "2pl"}, "needs no model"),
    ]:
        with pytest.raises(ValueError, match=message):
            irt.dif(data, **options)
    assert irt.dif(data, group, anchors="q1").table.loc["q1", "note"] == "the only anchor"
