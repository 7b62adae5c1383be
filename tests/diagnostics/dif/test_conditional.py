"""DIF by conditional likelihood ratios, against enumeration."""

import numpy as np
import pandas as pd
import pytest
import slow_rasch
from dif_checks import FEW_ANCHORS, SHIFTS, assert_conditional, effects_of
from slow_groups import Conditional, simulated_groups
from statsmodels.stats.multitest import multipletests
from support import assert_close, etas

import irtkit as irt

pytestmark = FEW_ANCHORS


@pytest.mark.parametrize(
    ("sizes", "missing", "options"),
    [
        ([200, 150], 0, {}),
        ([200, 150, 150], 0.1, {"reference": "c"}),
        ([200, 150], 0, {"anchors": ["q3", "q4"]}),
        ([200, 150], 0, {"anchors": ["q3", "q4"], "model": "rsm"}),
    ],
)
def test_cml(sizes, missing, options):
    rating_scale = "model" in options
    models = ["pcm"] * 4 if rating_scale else ["rasch", "pcm", "pcm", "rasch"]
    data, group = simulated_groups(models, sizes, 1, SHIFTS, missing)
    result = irt.dif(data, group, **options)
    free = ["q1", "q2"] if "anchors" in options else []
    for item in ("q2", "q4"):
        assert_conditional(result, data, group, item, free, rating_scale=rating_scale)
    table = result.table
    assert (result.method, result.reference) == ("cml", options.get("reference", "a"))
    assert table.index[~table["anchor"]].tolist() == free
    assert table["n"].tolist() == data.count().tolist()
    assert table.loc["q2", "group"] == "b"
    assert table.loc["q2", "effect"] > 0
    assert_close(table["p_holm"], multipletests(table["p_value"], method="holm")[1], 1e-12)


def test_cml_curves_keep_the_scale_of_the_fit_without_dif():
    data, group = simulated_groups(["rasch", "pcm", "pcm", "rasch"], [200, 150], 2, SHIFTS)
    result, apart = irt.dif(data, group), Conditional(data, group, ["q2"])
    anchors = [("q1", 1), ("q3", 1), ("q3", 2), ("q4", 1)]
    before = np.concatenate([-np.diff(etas(irt.fit_cml(data))[i]) for i in (0, 2, 3)]).mean()
    shift = before - np.mean([apart.threshold("a", *step) @ apart.x for step in anchors])
    for g, curve in result.curves.query("item == 'q2'").groupby("group"):
        eta = -np.cumsum([0, *(apart.threshold(g, "q2", h) @ apart.x + shift for h in (1, 2))])
        assert_close(
            curve["mean"], [slow_rasch.cumulants([eta], t)[0] for t in curve["theta"]], 1e-3
        )


@pytest.mark.parametrize(("absent", "finite"), [(1, True), (2, False)])
def test_cml_with_a_category_that_one_group_never_had(absent, finite):
    data, group = simulated_groups(["pcm"] * 4, [200, 150], 3)
    data.loc[(group == "b") & (data["q2"] == absent), "q2"] = 0
    result = irt.dif(data, group)
    assert_conditional(result, data, group, "q2")
    row = result.table.loc["q2"]
    assert (row["df"], np.isfinite(row["effect"]), row["note"] == "") == (2, finite, finite)


def test_cml_draws_no_curve_for_a_group_without_anchors():
    data, group = simulated_groups(["rasch"] * 5, [200] * 3, 4)
    data[["q4", "q5"]] = data[["q4", "q5"]].mask(pd.Series(group == "c"), axis=0)
    result = irt.dif(data, group, anchors=["q4", "q5"])
    assert_conditional(result, data, group, "q1", ["q1", "q2", "q3"])
    assert effects_of(result, "q1")["effect"].isna().tolist() == [False, True]
    assert set(result.curves["group"]) == {"a", "b"}
