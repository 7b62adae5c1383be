"""The plot of DIF draws, and holds the right numbers under the user's names."""

import numpy as np
import pytest
from drawing import labels
from slow_groups import simulated_groups
from support import assert_close

import irtkit as irt


@pytest.fixture
def sample():
    return simulated_groups(["pcm"] * 3, [200, 200], 1, {("q2", "b"): 1})


@pytest.mark.parametrize("method", ["cml", "mml"])
def test_expected_curves(method, sample):
    result = irt.dif(*sample, method=method, reference="b")
    plot = irt.plot.dif(result, items="q2")
    assert {"q2", "a", "b", "Theta"} <= labels(plot)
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
    apart = data.mask((group == "a")[:, None] == np.array([True, True, False]))
    with pytest.raises(ValueError, match="nothing to draw"):
        irt.plot.dif(irt.dif(apart, group, method="mh"))
