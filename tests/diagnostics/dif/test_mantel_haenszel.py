"""Mantel-Haenszel against R, statsmodels and permutations."""

from itertools import permutations

import numpy as np
import pytest
import slow_irt as slow
from dif_checks import FEW_ANCHORS, SHIFTS, effects_of
from scipy.stats import norm
from slow_groups import simulated_groups
from statsmodels.stats.contingency_tables import StratifiedTable
from support import assert_close, reference

import irtkit as irt
from irtkit.diagnostics.dif.mantel_haenszel import _log_odds_ratio

pytestmark = FEW_ANCHORS


def strata(data, group, item, anchors):
    """The people at each sum over the same answered items, as [group, category]."""
    own = data[list(dict.fromkeys([item, *anchors]))].dropna(subset=item)
    shape, group = (len(set(group)), int(own[item].max()) + 1), np.unique(group, True, True)[2]
    for _, rows in own.groupby([own.sum(axis=1), *(own[name].isna() for name in own)]):
        counts = np.zeros(shape)
        np.add.at(counts, (group[rows.index], rows[item].astype(int)), 1)
        yield counts


def assert_statsmodels(result, data, group, item, anchors):
    tables = [counts[:, ::-1] for counts in strata(data, group, item, anchors) if counts.sum() > 1]
    table = StratifiedTable(tables)
    test = table.test_null_odds(correction=False)
    expected = [test.statistic, test.pvalue, table.logodds_pooled, table.logodds_pooled_se]
    assert_close(result.table.loc[item, ["statistic", "p_value", "effect", "se"]], expected, 1e-10)


@pytest.mark.parametrize("case", ["gender", "anger"])
def test_mh_as_in_r(case, verbal):
    people, expected = irt.datasets.verbal_aggression(), reference("mantel_haenszel", case)
    group = people["gender"] if case == "gender" else np.digitize(people["anger"], [17.5, 22.5])
    table = irt.dif(verbal.clip(upper=1), group, method="mh").table
    columns = ["statistic", "df", "p_value", *(["effect", "se"] if case == "gender" else [])]
    assert_close(table[columns], expected[columns], 1e-10)


@pytest.mark.parametrize(("missing", "anchors"), [(0, None), (0.1, None), (0.1, ["q3", "q4"])])
def test_mh_as_in_statsmodels(missing, anchors):
    data, group = simulated_groups(["2pl"] * 5, [300, 200], 8, SHIFTS, missing)
    result = irt.dif(data, group, method="mh", anchors=anchors)
    for item in data:
        assert_statsmodels(result, data, group, item, anchors or data.columns)


def test_mh_matches_on_the_anchors_that_every_group_had():
    data, group = simulated_groups(["rasch"] * 5, [300, 200], 9, SHIFTS)
    data["q5"] = data["q5"].mask(group == "b")
    result = irt.dif(data, group, method="mh")
    assert_statsmodels(result, data, group, "q2", ["q1", "q3", "q4"])


def test_mh_compares_the_groups_that_have_anchors():
    data, group = simulated_groups(["rasch"] * 5, [300, 200, 50], 9, SHIFTS)
    data.loc[group == "c", ["q3", "q4", "q5"]] = np.nan
    result = irt.dif(data, group, method="mh", anchors="q3-q5")
    assert_statsmodels(result, data[:500], group[:500], "q2", ["q3", "q4", "q5"])
    assert "no odds ratio" in result.table.loc["q2", "note"]


def test_mh_says_when_scattered_gaps_leave_few_people_matched():
    data, group = simulated_groups(["rasch"] * 20, [200, 200], 9, missing=0.1)
    with pytest.warns(irt.IrtkitWarning, match="no match in another group"):
        irt.dif(data, group, method="mh")


@pytest.mark.filterwarnings("ignore:The p-values are rough")
def test_mh_for_polytomous_items_against_all_permutations():
    data, group = simulated_groups(["pcm"] * 4, [100] * 3, 10, top=3)
    rows = data.sample(frac=1, random_state=10).groupby(data.sum(axis=1)).head(6).index
    data, group = data.loc[rows].reset_index(drop=True), group[rows]
    result = irt.dif(data, group, method="mh")
    for item in data:
        excess, covariance = np.zeros(2), np.zeros((2, 2))
        for _, x in data[item].groupby(data.sum(axis=1)):
            sums = np.array(list(permutations(x))) @ (group[x.index, None] == ["b", "c"])
            excess += sums[0] - sums.mean(axis=0)
            covariance += np.cov(sums.T, ddof=0)
        statistic = excess @ np.linalg.solve(covariance, excess)
        assert_close(result.table.loc[item, ["statistic", "df"]], [statistic, 2], 1e-10)


def test_mh_cumulative_odds_ratio_pools_every_cut():
    data, group = simulated_groups(["grm"] * 4, [200, 150, 150], 11, SHIFTS, 0.1, top=3)
    result = irt.dif(data, group, method="mh")
    for k, g in enumerate("bc", 1):
        pairs = [counts[[0, k]] for counts in strata(data, group, "q2", data.columns)]
        cuts = [
            np.c_[t[:, h:].sum(1), t[:, :h].sum(1)] for t in pairs if t.any() for h in (1, 2, 3)
        ]
        expected = StratifiedTable(cuts).logodds_pooled
        assert_close(effects_of(result, "q2").loc[g, "effect"], expected, 1e-10)
    assert (result.table["ets_class"] == "").all()


@pytest.mark.parametrize(
    ("model", "n_items", "n", "shift"),
    [("pcm", 5, 500, 0), ("grm", 5, 500, 0.7), ("pcm", 30, 150, 0.5)],
)
def test_mh_cumulative_error_is_the_spread_in_simulated_data(model, n_items, n, shift):
    rng, replicates = np.random.default_rng(12), 1500
    items = [slow.random_item(model, rng, top=3) for _ in range(n_items)]
    counts = np.zeros((2, replicates, 3 * n_items + 1, 4))
    for g in (0, 1):
        theta = rng.normal(-0.5 * g, 1, 30_000)
        x = slow.draw(items[:1], theta - shift * g, rng)["q1"].to_numpy()
        total = x + slow.draw(items[1:], theta, rng).to_numpy().sum(axis=1)
        shares = np.bincount(4 * total + x, minlength=counts[0, 0].size) / len(x)
        counts[g] = rng.multinomial(n, shares, replicates).reshape(counts[g].shape)
    effect, se = np.transpose([_log_odds_ratio(*pair) for pair in zip(*counts, strict=True)])
    assert_close(np.sqrt(np.mean(se**2)) / effect.std(), 1, 4 / np.sqrt(2 * replicates))
    covered = np.abs(effect - effect.mean()) < 1.96 * se
    assert_close(covered.mean(), 0.95, 4 * np.sqrt(0.05 * 0.95 / replicates))


def test_ets_classes():
    # The effects run through all classes, in both directions.
    shifts = {(f"q{i}", "b"): shift for i, shift in enumerate(np.linspace(-1, 1, 21), 1)}
    data, group = simulated_groups(["rasch"] * 21, [1500, 1500], 13, shifts)
    table = irt.dif(data, group, method="mh").table
    delta, se = 2.35 * table["effect"].abs(), 2.35 * table["se"]
    negligible = (delta < 1) | (table["p_value"] > 0.05)
    large = (delta >= 1.5) & (norm.sf((delta - 1) / se) < 0.05)
    assert table["ets_class"].tolist() == np.select([negligible, large], ["A", "C"], "B").tolist()
    assert set(table["ets_class"]) == {"A", "B", "C"}
