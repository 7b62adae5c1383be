"""The plot of Andersen's test puts each group's thresholds on their item's line."""

import pytest
from drawing import labels
from slow_groups import simulated_groups
from support import assert_close

import irtkit as irt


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


def test_refusal(lsat7):
    with pytest.raises(ValueError, match="result of andersen_lr"):
        irt.plot.group_thresholds(irt.fit_cml(lsat7))
