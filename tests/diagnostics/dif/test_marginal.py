"""DIF by marginal likelihood ratios, against a general optimiser."""

import pytest
from dif_checks import SHIFTS, assert_marginal
from scipy.stats import norm
from slow_groups import simulated_groups
from support import assert_close

import irtkit as irt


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
    table = irt.dif(data, group, model="grm").table
    assert table["statistic"].isna().tolist() == [False, True, False, False]
    assert "nobody gave 2" in table.loc["q2", "note"]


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
