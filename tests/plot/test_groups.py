"""The plots of DIF and of Andersen's test draw, and hold each group's numbers."""

import designs
import numpy as np
import pytest
from dif_checks import FEW_ANCHORS
from drawing import labels
from slow_groups import simulated_groups
from support import assert_close

import irtkit as irt

pytestmark = FEW_ANCHORS


@pytest.fixture
def sample():
    return simulated_groups(["pcm"] * 3, [200, 200], 1, {("q2", "b"): 1})


@pytest.mark.parametrize("method", ["cml", "mml"])
def test_expected_curves(method, sample):
    result = irt.dif(*sample, method=method, reference="b")
    plot = irt.plot.dif(result, items="q2")
    unit = "logits" if method == "cml" else "units of the model"
    assert {"q2", "a", "b", f"Theta ({unit})"} <= labels(plot)
    assert list(plot.data["group"].cat.categories) == ["b", "a"]
    assert_close(plot.data["mean"], result.curves.query("item == 'q2'")["mean"], 0)
    means = plot.data.pivot(index="theta", columns="group", values="mean")
    assert (means["a"] - means["b"]).max() > 0.2


def test_observed_means_by_class_of_scores(sample):
    data, group = sample
    plot = irt.plot.dif(irt.dif(data, group, method="mh"))
    assert {"q1", "q2", "q3", "Matching score"} <= labels(plot)
    total = data.sum(axis=1)
    classes = data.assign(total=total).groupby([group, total.rank() * 8 // 401])
    drawn = plot.data[plot.data["item"] == "q2"]
    assert_close(drawn[["score", "mean"]], classes[["total", "q2"]].mean(), 1e-12)
    assert_close(drawn["n"], classes.size(), 0)


def test_refusals(sample):
    data, group = sample
    with pytest.raises(ValueError, match="result of dif"):
        irt.plot.dif(data)
    with pytest.raises(ValueError, match="result of andersen_lr"):
        irt.plot.group_thresholds(irt.fit_cml(data))
    apart = data.mask((group == "a")[:, None] == np.array([True, True, False]))
    with pytest.raises(ValueError, match="nothing to draw"):
        irt.plot.dif(irt.dif(apart, group, method="mh"))


def test_each_point_is_a_groups_own_fit():
    data, group = simulated_groups(["pcm", "rasch", "pcm"], [200] * 3, 1)
    data.columns = ["z", "y", "x"]
    plot = irt.plot.group_thresholds(irt.andersen_lr(data, group))
    assert {"z", "y", "x", "a", "b", "c", "Threshold 1", "Threshold 2"} <= labels(plot)
    columns = ["estimate", "lower", "upper"]
    for g in "abc":
        alone = irt.fit_cml(data[group == g], engine="newton").parameters()
        assert_close(plot.data.loc[plot.data["group"] == g, columns], alone[columns], 1e-3)
    axis = plot.scales.get_scales("y")
    names = dict(zip(axis.breaks, axis.labels, strict=True))
    assert plot.data["y"].round().map(names).tolist() == plot.data["item"].tolist()


def test_thresholds_without_an_estimate_are_counted():
    data, group = simulated_groups(["pcm"] * 3, [200, 200], 2)
    data.loc[group == "b", "q2"] = data["q2"].clip(0, 1)
    with pytest.warns(irt.IrtkitWarning, match="No finite estimate"):
        result = irt.andersen_lr(data, group)
    plot = irt.plot.group_thresholds(result, items="q2")
    assert len(plot.data) == 3
    assert "Lines: 95% limits. Not shown: 1 with no finite estimate" in labels(plot)


@pytest.mark.parametrize(("method", "model"), [("cml", "pcm"), ("mml", "gpcm")])
def test_observed_means_lie_on_the_curves_of_a_short_test(method, model):
    data = designs.groups(1, shift=0.7, n_shifted=1, rasch=True, items=4, people=8000)
    result = irt.dif(
        data.rename(columns={"group": "sex"}), "sex", method=method, model=model, anchors="i2-i4"
    )
    plot = irt.plot.dif(result, items="i1")
    assert "sex" in labels(plot)
    points = plot.layers[1].geom.data
    assert_close(points.groupby("group", observed=True)["n"].sum(), [8000, 8000], 3)
    for g, own in points.groupby("group", observed=True):
        curve = result.curves.query("item == 'i1' and group == @g", local_dict={"g": g})
        assert_close(own["mean"], np.interp(own["theta"], curve["theta"], curve["mean"]), 0.04)


@pytest.mark.parametrize("method", ["logistic", "score"])
@pytest.mark.filterwarnings("ignore:These p-values")
def test_the_plots_of_a_numeric_covariate(method):
    data = designs.ages(1, n_shifted=1, rasch=True, items=6).rename(columns={"group": "age"})
    result = irt.dif(data, "age", method=method, model="pcm", purify=True)
    for plot in (irt.plot.dif, irt.plot.dif_totals, irt.plot.dif_scores):
        assert {"age", result.reference} <= labels(plot(result))
    assert result.reference.startswith("18 to 4")
    assert_close(irt.plot.dif_totals(result).data["total"], result.totals["total"], 0)
