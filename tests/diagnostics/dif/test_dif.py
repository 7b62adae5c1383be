"""DIF against R, statsmodels, permutations, enumeration and a general optimiser."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
import slow_rasch
from scipy.stats import chi2, norm
from slow_groups import Conditional, Marginal, simulated_groups
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.multitest import multipletests
from support import assert_close, etas, reference

import irtkit as irt
from irtkit.diagnostics.dif.mantel_haenszel import _log_odds

SHIFTS = {("q2", "b"): 0.8}


def effects_of(result, item):
    return result.effects[result.effects["item"] == item].set_index("group")


def assert_ratio(result, item, null, apart, tolerance):
    row, statistic = result.table.loc[item], 2 * (apart.loglik - null.loglik)
    assert row["df"] == apart.n_parameters - null.n_parameters
    assert_close(row["statistic"], statistic, tolerance)
    assert_close(row["p_value"], chi2.sf(row["statistic"], row["df"]), 1e-12)


def assert_conditional(result, data, group, item, free=(), **options):
    null = Conditional(data, group, [name for name in free if name != item], **options)
    apart = Conditional(data, group, [*free, item], **options)
    assert_ratio(result, item, null, apart, 1e-5)
    for g, row in effects_of(result, item).dropna(subset="effect").iterrows():
        contrast = apart.difficulty(g, item) - apart.difficulty(result.reference, item)
        assert_close(row[["effect", "se"]], apart.estimate(contrast), 1e-3)
    return apart


def assert_marginal(result, data, group, model, item, free=()):
    null = Marginal(data, group, model, [name for name in free if name != item])
    apart = Marginal(data, group, model, [*free, item])
    assert_ratio(result, item, null, apart, 1e-3)
    z = np.linspace(-7, 7, 2801)
    for g, row in effects_of(result, item).dropna(subset="effect").iterrows():
        mean, sd = apart.population(g)
        own, theirs = (apart.expected_score(h, item, mean + sd * z) for h in (g, result.reference))
        expected = np.average([theirs - own, abs(theirs - own)], axis=1, weights=norm.pdf(z))
        assert_close(row[["effect", "effect_unsigned"]], expected, 1e-4)
    return apart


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


# Conditional likelihood ratios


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


# Marginal likelihood ratios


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


# Mantel-Haenszel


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
    effect, se = np.transpose([_log_odds(*pair) for pair in zip(*counts, strict=True)])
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


# All methods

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
