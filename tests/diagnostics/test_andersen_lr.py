"""Andersen's test against eRm, and against enumeration where eRm would drop items."""

import numpy as np
import pandas as pd
import pytest
from slow_groups import Conditional, simulated_groups
from support import assert_close, rasch_data, reference

import irtkit as irt


@pytest.fixture
def people():
    return irt.datasets.verbal_aggression()


def assert_as_enumerated(result, data, group, **options):
    """Check the test against slow fits with and without common items, and return the latter."""
    pooled = Conditional(data, group, **options)
    separate = Conditional(data, group, data.columns, **options)
    assert_close(result.statistic, 2 * (separate.loglik - pooled.loglik), 1e-5)
    assert result.df == separate.n_parameters - pooled.n_parameters
    return separate


@pytest.mark.parametrize("row", list(reference("andersen_lr").itertuples()), ids=lambda r: r.case)
def test_erm(row, verbal, people):
    kind, by = row.case.split("_")
    n_items = 6 if row.case in ("pcm_median", "gaps_gender") else 12
    data = verbal.iloc[:, :n_items].astype(float)
    if kind == "binary":
        data = verbal.clip(upper=1)
    if kind == "gaps":
        data.iloc[::3, 0] = data.iloc[::4, 5] = np.nan
    groups = {"gender": people["gender"], "anger": np.digitize(people["anger"], [17.5, 22.5])}
    options = {"group": groups[by]} if by in groups else {"split": by}
    result = irt.andersen_lr(data, model="rsm" if kind == "rsm" else None, **options)
    assert result.df == row.df
    assert_close([result.statistic, result.p_value], [row.statistic, row.p_value], 1e-4)


def test_thresholds_as_in_erm(verbal, people):
    table = irt.andersen_lr(verbal.clip(upper=1), people["gender"]).thresholds
    expected = reference("andersen_thresholds")
    assert table["group"].tolist() == expected["group"].tolist()
    assert table["item"].tolist() == expected["item"].tolist()
    assert_close(table[["estimate", "se"]], expected[["estimate", "se"]], 1e-3)
    assert_close(table["upper"] - table["lower"], 2 * 1.959964 * table["se"], 1e-6)


def test_three_groups_with_missing_responses():
    data, group = simulated_groups(["pcm", "rasch", "pcm", "rasch"], [150] * 3, 1, missing=0.1)
    result = irt.andersen_lr(data, group)
    separate = assert_as_enumerated(result, data, group)
    for g, rows in result.thresholds.groupby("group"):
        steps = zip(rows["item"], rows["parameter"].str[-1].astype(int), strict=True)
        weights = np.array([separate.threshold(g, *step) for step in steps])
        expected = [separate.estimate(contrast) for contrast in weights - weights.mean(axis=0)]
        assert_close(rows[["estimate", "se"]], expected, 1e-3)


@pytest.mark.parametrize(("lack", "df"), [("item", 5), ("category", 7)])
def test_what_one_group_never_had(lack, df):
    data, group = simulated_groups(["pcm"] * 4, [200, 200], 2)
    data["q2"] = data["q2"].mask(group == "b", np.nan if lack == "item" else data["q2"].clip(0, 1))
    with pytest.warns(irt.IrtkitWarning, match="q2 in group b"):
        result = irt.andersen_lr(data, group)
    assert_as_enumerated(result, data, group)
    assert result.df == df
    table = result.thresholds.pivot(index=["item", "parameter"], columns="group", values="estimate")
    absent = table.index[table["b"].isna()].tolist()
    parameters = ["threshold1", "threshold2"] if lack == "item" else ["threshold2"]
    assert absent == [("q2", parameter) for parameter in parameters]
    assert_close(table.dropna().sum(), 0, 1e-8)


@pytest.mark.parametrize("split", ["median", "mean", [2, 3.5], 3])
def test_score_groups_scale_up_incomplete_totals(split):
    data = rasch_data(3, 500, [1] * 6, missing=0.05)
    score = data.mean(axis=1) * 6
    if split == 3:
        group = score.rank() * 3 // 501
    else:
        cuts = [score.agg(split)] if isinstance(split, str) else split
        group = sum(score > cut for cut in cuts)
    assert_as_enumerated(irt.andersen_lr(data, split=split), data, group.to_numpy())


def test_a_category_beyond_a_groups_scores_is_no_parameter():
    data = rasch_data(4, 600, [3, 1, 1, 1, 1])
    with pytest.warns(irt.IrtkitWarning, match="No finite estimate"):
        result = irt.andersen_lr(data, split=[2])
    assert_as_enumerated(result, data, (data.sum(axis=1) > 2).to_numpy())
    assert result.df == 5


def test_fits_and_frequencies_give_the_same():
    data, group = simulated_groups(["pcm"] * 4, [200, 200], 5)
    expected = irt.andersen_lr(data, group).statistic
    for fit in (irt.fit_cml(data), irt.fit_jml(data), irt.fit_mml(data, "pcm")):
        assert_close(irt.andersen_lr(fit, group).statistic, expected, 1e-5)
    counted = data.assign(g=group).value_counts().reset_index()
    assert_close(irt.andersen_lr(counted, "g", freq="count").statistic, expected, 1e-5)
    pd.testing.assert_frame_equal(
        irt.andersen_lr(counted.drop(columns="g"), split=[4], freq="count").groups,
        irt.andersen_lr(data, split=[4]).groups,
    )


def test_refusals(lsat7):
    for options, message in [
        ({"split": [9]}, "one group"),
        ({"split": [0]}, "nothing to test"),
        ({"split": "half"}, "split must be"),
        ({"split": 2, "group": np.arange(1000) % 2}, "either"),
    ]:
        with pytest.raises(ValueError, match=message):
            irt.andersen_lr(lsat7, **options)
    with pytest.raises(ValueError, match="Rasch items"):
        irt.andersen_lr(irt.fit_mml(lsat7))


def test_a_median_at_an_end_moves_inward(lsat7):
    score = lsat7.sum(axis=1)
    assert score.median() == 4  # above it are only the perfect scores, which say nothing
    assert_as_enumerated(irt.andersen_lr(lsat7), lsat7, (score > 3).to_numpy())
