"""The numbers that come from a fit with groups, against slow versions from its public tables."""

import numpy as np
import pandas as pd
import pytest
from every_fit import DATA, ITEMS, RUN, SPLIT, SUM, UNSEEN, case_of, cml, mml, questionnaire
from scipy import stats
from support import assert_close

import irtkit as irt

THETA = np.linspace(-12, 12, 4801)


@pytest.fixture(scope="module")
def free_item():
    return case_of("groups, free item").source


def groups_of(fit, data=DATA):
    """Each group's Model and rows."""
    return [(fit.model.for_group(sex), rows) for sex, rows in data.groupby("sex")]


def residuals_and_variances(fit):
    """By person and item, at the finite ML scores, under each person's own group's items."""
    theta, residuals, variances = irt.score(fit, method="ml")["theta"], [], []
    for model, rows in groups_of(fit):
        rows = rows[np.isfinite(theta[rows.index])]
        p = model.probabilities(theta[rows.index]).to_numpy().reshape(len(rows), 8, 3)
        residuals.append(rows[ITEMS].to_numpy() - p @ [0, 1, 2])
        variances.append(p @ [0, 1, 4] - (p @ [0, 1, 2]) ** 2)
    return np.vstack(residuals), np.vstack(variances)


@pytest.mark.parametrize("kind", ["groups", "groups, free item"])
def test_mean_squares_and_residual_components(kind):
    fit = case_of(kind).source
    residuals, variances = residuals_and_variances(fit)
    items = irt.residual_fit(fit).items
    assert_close(items["infit"], (residuals**2).sum(axis=0) / variances.sum(axis=0), 1e-9)
    assert_close(items["outfit"], (residuals**2 / variances).mean(axis=0), 1e-9)
    eigenvalues = np.linalg.eigvalsh(np.corrcoef((residuals / np.sqrt(variances)).T))
    assert_close(irt.residual_pca(fit).eigenvalues, eigenvalues[::-1], 1e-9)


def test_a_free_item_has_its_mean_difficulty_and_says_so(free_item):
    items = irt.residual_fit(free_item).items
    locations = free_item.parameters("location").query("parameter == 'location'")
    of_q1 = locations.query("item == 'q1'")["estimate"]
    assert of_q1.min() + 0.3 < items.loc["q1", "difficulty"] < of_q1.max() - 0.3
    assert "differs between the groups" in items.loc["q1", "note"]
    assert_close(items["se"][1:], locations["se"][1:8], 1e-12)


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
@pytest.mark.parametrize(
    ("kind", "data"), [("groups, free item", DATA), ("separate scales", UNSEEN)]
)
def test_statistics_add_up_over_groups_that_differ_in_their_items(kind, data):
    fit = case_of(kind).source

    def added_up(test, columns):
        tables = [columns(test(model, rows).table) for model, rows in groups_of(fit, data)]
        return pd.concat(tables).groupby(level=0).sum()

    def raw(source, *rows):
        return irt.pseudocount_fit(source, *rows, replications=0)

    for test, columns in [
        (irt.grouped_fit, lambda table: table[["n", "n_groups", "X2", "G2"]]),
        (raw, lambda table: table[["n", "n_cells", "X2_raw", "G2_raw"]]),
        (irt.conditional_fit, lambda table: table["n"] * table["outfit"]),
    ]:
        # Scores are interpolated to about 1e-7, on a grid that depends on the model's items.
        assert_close(columns(test(fit).table), added_up(test, columns), 1e-4)
    assert list(raw(fit).frequencies["group"].unique()) == ["f", "m"]


def test_pseudocounts_use_each_groups_own_population():
    fit = case_of("groups").source
    table = irt.pseudocount_fit(fit, replications=0).frequencies.query("item == 'q1'")
    points, expected = table["theta"].unique(), 0
    for model, rows in groups_of(fit):
        p = model.probabilities(points).to_numpy().reshape(len(points), 8, 3)
        likelihood = p[:, np.arange(8), rows[ITEMS].to_numpy()].prod(axis=2).T
        posterior = likelihood * model.density(points).to_numpy()
        expected += (posterior / posterior.sum(axis=1, keepdims=True)).sum(axis=0)
    assert_close(table.query("category == 0")["n"], expected, 1e-6)


@pytest.mark.parametrize(
    "test",
    [irt.residual_fit, irt.residual_pca, irt.conditional_fit, irt.grouped_fit, irt.pseudocount_fit],
)
@pytest.mark.parametrize("free", [None, "q1"])
def test_new_data_may_come_from_one_group(test, free):
    model, men = mml("pcm", group=DATA["sex"].to_numpy(), free=free).model, DATA.query("sex == 'm'")
    result = test(model, men[ITEMS], group="m", **RUN)
    assert result.n_failed == 0
    if test is not irt.pseudocount_fit:  # whose random numbers go by the group's number
        alone = test(model.for_group("m"), men[ITEMS], **RUN)
        assert_close(result.history["statistic"], alone.history["statistic"], 0.01)


def slow_reliability(parts):
    """From each group's share, Model and population."""
    means, sds = np.array([population for *_, population in parts]).T
    shares = np.array([share for share, *_ in parts])
    variance = shares @ (sds**2 + means**2) - (shares @ means) ** 2
    total = 0
    for share, model, population in parts:
        information = model.information(THETA).sum(axis=1).to_numpy()
        density = stats.norm.pdf(THETA, *population)
        total += share * np.average(information / (information + 1 / variance), weights=density)
    return total


@pytest.mark.parametrize("kind", ["groups", "groups, free item", "searched", "separate scales"])
def test_reliability_is_of_all_the_people(kind):
    fit = case_of(kind).source
    parts = [
        (len(rows) / len(DATA), model, model.population.iloc[0, :2])
        for model, rows in groups_of(fit)
    ]
    assert_close(irt.marginal_reliability(fit), slow_reliability(parts), 1e-6)


def test_reliability_with_groups_and_items_split_by_another_covariate():
    fit, parts = case_of("groups, repairs").source, []
    for site, in_site in DATA["site"].value_counts(normalize=True).items():
        for sex, of_sex in DATA["sex"].value_counts(normalize=True).items():
            model = fit.model.for_group((site, sex))
            parts.append((in_site * of_sex, model, model.population.iloc[0, :2]))
    assert_close(irt.marginal_reliability(fit), slow_reliability(parts), 1e-6)


def test_a_model_says_when_it_lacks_its_groups_sizes(free_item):
    with pytest.warns(irt.DataWarning, match="does not know the sizes of its groups"):
        irt.marginal_reliability(free_item.model)
    searched = case_of("searched").source  # its split items hold the shares
    assert_close(irt.marginal_reliability(searched.model), irt.marginal_reliability(searched), 1e-9)


def test_a_link_moves_all_the_groups_together():
    """The same people under another unit and origin: the link must undo exactly that."""
    options = {"group": "sex", "free": "q1"}
    base, new = mml(**options).source, mml(mean=1, sd=2, **options).source
    linked = irt.link(new, base)
    assert_close([linked.slope, linked.intercept], [0.5, -0.5], 2e-3)
    assert list(linked.drift.index) == ITEMS[1:]
    assert "differ by group: q1" in str(linked)
    assert_close(linked.model.population, base.model.population, 2e-3)
    assert_close(irt.score(linked.model, DATA)["theta"], irt.score(base)["theta"], 5e-3)
    with pytest.raises(irt.InputError, match="unlike q1. Leave that out of anchors="):
        irt.link(new, base, anchors="q1-q4")


def test_a_bank_keeps_a_new_item_that_differs_by_group(free_item, tmp_path):
    base = irt.fit_cml(questionnaire(seed=1), items=ITEMS[1:])
    linked = irt.link(free_item, base)
    linked.bank.save(tmp_path / "bank.json")
    bank = irt.load(tmp_path / "bank.json")
    for sex in "fm":
        items = bank.for_group(sex).items.filter(like="threshold")
        assert_close(items.loc[ITEMS[1:]], base.items.filter(like="threshold"), 1e-12)
        assert_close(items.loc["q1"], linked.model.items.loc[sex, "q1"].filter(like="thresh"), 0)
    assert np.isfinite(irt.score(bank, DATA, method="wle")["theta"]).all()

    by_site = irt.fit_mml(DATA, "pcm", items=ITEMS[1:], group="site")
    with pytest.raises(irt.InputError, match=r"irt.link\(new.model.for_group\('f'\), base\)"):
        _ = irt.link(free_item, by_site).bank
    assert len(irt.link(free_item.model.for_group("f"), by_site).bank.items) == 2 * 8


@pytest.mark.filterwarnings("ignore:The link rests on anchors that drift")
@pytest.mark.parametrize("kind", ["split", "dependence", "testlet", "searched"])
def test_a_bank_counts_each_answer_once(kind):
    repaired, plain = case_of(kind).source, case_of("conditional").source
    for new, base in [(repaired, plain), (plain, repaired)]:
        table = irt.score_table(irt.link(new, base).bank, method="wle")
        assert table.index.get_level_values("score").max() == 16


def test_a_bank_says_when_it_cannot_take_part_of_a_sum():
    base = irt.fit_cml(DATA, items=ITEMS[:5])
    with pytest.warns(irt.DataWarning, match="The bank lacks q6"):
        bank = irt.link(cml(testlets=SUM).source, base).bank
    assert list(bank.items.index) == [*ITEMS[:5], "q7", "q8"]


@pytest.mark.parametrize("method", ["true-score", "observed-score"])
def test_a_crosswalk_has_a_table_for_each_group(free_item, method):
    forms = {"items": "q1-q4", "target_items": "q5-q8", "method": method}
    table = irt.crosswalk(free_item, free_item, **forms)
    for sex in "fm":
        model = free_item.model.for_group(sex)
        pd.testing.assert_frame_equal(table.loc[sex], irt.crosswalk(model, model, **forms))
    assert table.loc[("m", 4), "equivalent"] < table.loc[("f", 4), "equivalent"] - 0.3


@pytest.mark.parametrize("split", [SPLIT, {"sum": "sex"}])
def test_a_short_form_of_summed_and_split_items(split, tmp_path):
    fit = cml(testlets=SUM, split=split).source
    short = irt.short_form(fit, 4, keep="q1 q5")
    short.model.save(tmp_path / "short.json")
    model = irt.load(tmp_path / "short.json")
    for sex, rows in DATA.groupby("sex"):
        assert list(model.for_group(sex).items.index) == short.items
        assert_close(*(irt.score(m, rows)["theta"] for m in (model, model.for_group(sex))), 1e-5)
    assert_close(irt.marginal_reliability(model), short.table["reliability"].iloc[-1], 1e-3)


def test_a_short_form_of_a_set_that_is_split_by_two_covariates():
    fit = cml(dependence=[("q1", "q2")], split={"q1": "sex", "q2": "site"}).source
    with pytest.raises(irt.InputError, match="Make one column of sex, site, and split by that"):
        irt.short_form(fit, 3, keep="q1")
    data = DATA.assign(both=DATA["sex"] + DATA["site"])
    fit = irt.fit_cml(data, items=ITEMS, dependence=[("q1", "q2")], split={"q1-q2": "both"})
    assert irt.score(irt.short_form(fit, 3, keep="q1").model, data)["theta"].notna().all()


def test_regression_tables_give_each_row_its_groups_likelihood(free_item):
    table = irt.regression_tables(free_item, DATA)["_regr"]
    for model, rows in groups_of(free_item):
        assert_close(
            table.loc[rows.index].filter(regex=r"lg\d"),
            np.tile(irt.score_table(model)["log_gamma"], (len(rows), 1)),
            1e-9,
        )


def test_simulating_at_theta_follows_each_groups_items(free_item):
    simulated = irt.simulate(free_item.model, {"f": 20_000, "m": 20_000}, theta=0.5, seed=1)
    for model, rows in groups_of(free_item, simulated):
        assert_close(rows["q1"].mean(), model.probabilities(0.5)["q1"].to_numpy() @ [0, 1, 2], 0.02)
    theta = pd.Series([-9.0, 9.0], ["low", "high"])
    assert irt.simulate(free_item, theta=theta, seed=1)["q2"].to_dict() == {"low": 0, "high": 2}


def test_only_items_that_the_groups_share_are_anchors(free_item):
    new = questionnaire(seed=1)
    with pytest.warns(irt.DataWarning, match="Estimated anew, since they differ.*: q1"):
        fit = irt.fit_mml(new, "pcm", items=ITEMS, fixed=free_item, group="sex", free="q1")
    fixed = fit.parameters().query("note == 'fixed'")["item"]
    assert set(fixed) == set(ITEMS[1:])
    assert irt.refit(fit.model, new).n_parameters == fit.n_parameters


def test_groups_that_share_only_an_unanswered_item_are_on_separate_scales():
    with pytest.raises(irt.InputError, match="share no item"):
        irt.latent_regression(case_of("separate scales").source, UNSEEN, "~ sex")


def test_plots_give_an_item_that_differs_a_place_for_each_group(free_item):
    names = ["q1 (sex=f)", "q1 (sex=m)", *ITEMS[1:]]
    marks = irt.plot.wright_map(free_item).data
    assert set(marks["item"]) == set(names)
    thresholds = free_item.items.loc["m", "q1"].filter(like="threshold")
    assert_close(marks.query("item == 'q1 (sex=m)'")["theta"], thresholds, 1e-9)
    points = irt.plot.item_fit(free_item, items="q1").data
    assert list(points["item"].unique()) == names[:2]
    curves = irt.plot.information(free_item).data.query("panel == 'Test information'")
    for sex, rows in curves.groupby("group", observed=True):
        information = free_item.model.for_group(sex).information(rows["theta"]).sum(axis=1)
        assert_close(rows["value"], information, 1e-9)


@pytest.mark.parametrize("model", ["pcm", "grm"])
def test_observed_means_follow_the_curves_when_groups_lie_far_apart(model):
    true = mml(model, group="sex", mean={"m": 2}).model
    simulated = irt.simulate(true, {"f": 10_000, "m": 10_000}, seed=1)
    points = irt.plot.item_fit(irt.fit_mml(simulated, model, group="sex")).data
    assert points["expected"].between(points["lower"], points["upper"]).mean() > 0.9


@pytest.mark.parametrize("kind", ["split", "dependence, split", "searched", "groups, free item"])
def test_means_by_total_take_split_items_and_groups_together(kind):
    plot = irt.plot.mean_fit(case_of(kind).source, items="q1", replications=40, seed=1)
    observed = DATA["q1"].groupby(DATA[ITEMS].sum(axis=1)).mean()
    assert_close(plot.data["mean"], observed, 1e-12)
    simulated = plot.layers[0].geom.data.groupby("score")["mean"].mean()
    assert (simulated - observed).abs().mean() < 0.12


def test_a_split_is_called_by_its_classes_and_the_advice_works():
    fit = mml("pcm", split=SPLIT).source
    test = irt.sum_score_fit(fit)
    assert "booklet" not in f"{fit} {test} {set(test.frequencies['group'])}"
    assert "Add group='sex'" in str(fit).replace("\n  ", " ")
    assert "differ in trait level" not in str(mml("pcm", split=SPLIT, group="sex").source)
    labels = irt.sum_score_fit(case_of("split").source).frequencies
    assert set(labels.query("item == 'q1 (sex=m)'")["group"]) == {"sex=m"}


def test_scores_on_separate_scales_are_not_compared_in_silence():
    before = mml("pcm", UNSEEN, group="sex").source
    with pytest.warns(irt.DataWarning, match="each has a scale of its own"):
        irt.compare_repair(before, case_of("separate scales").source)


@pytest.mark.parametrize("test", [irt.grouped_fit, irt.sum_score_fit])
def test_the_df_lose_only_the_parameters_behind_these_data(free_item, test):
    women = DATA.query("sex == 'f'")
    expected = test(free_item.model.for_group("f"), women).table["df"]
    for source in (free_item, free_item.model):
        assert_close(test(source, women).table["df"], expected, 1e-6)
    shared_slopes = mml("gpcm", group="sex", invariance="metric").source
    assert_close(test(shared_slopes.model, DATA).table["df"], test(shared_slopes).table["df"], 1e-6)


def test_a_group_whose_rows_are_all_blank_changes_nothing(free_item):
    blank = DATA.assign(**{item: DATA[item].where(DATA["sex"] == "f") for item in ITEMS})
    women = DATA.query("sex == 'f'")
    tables = [irt.pseudocount_fit(free_item.model, rows, **RUN).table for rows in (blank, women)]
    pd.testing.assert_frame_equal(*tables)
    alone = irt.residual_fit(free_item.model.for_group("f"), women).items
    pd.testing.assert_frame_equal(irt.residual_fit(free_item.model, blank).items, alone)


def test_a_bank_pairs_groups_only_by_the_same_column():
    data = DATA.assign(male=DATA["sex"] == "m", south=DATA["site"] == "south")
    new = irt.fit_mml(data, "pcm", items=ITEMS, group="male", free="q1")
    base = irt.fit_mml(data, "pcm", items=ITEMS[1:], group="south")
    with pytest.raises(irt.InputError, match="groups that the base does not have"):
        _ = irt.link(new, base).bank


def test_a_bank_that_needs_a_population_keeps_every_groups():
    linked = irt.link(mml("gpcm", group="sex").source, irt.fit_cml(DATA, items=ITEMS[:6]))
    assert_close(linked.bank.population, linked.model.population, 0)


def test_freed_items_alone_are_still_on_the_common_scale(free_item):
    assert len(irt.plot.wright_map(free_item, DATA, items="q1").data) == 4


def test_the_plot_of_item_fit_takes_the_groups_that_the_data_lack(free_item):
    men = DATA.query("sex == 'm'")
    expected = irt.plot.item_fit(free_item, men).data["observed"]
    for group in ("m", men["sex"].to_numpy()):
        assert_close(
            irt.plot.item_fit(free_item, men[ITEMS], group=group).data["observed"], expected, 0
        )


def test_a_groups_curves_leave_out_the_other_groups_copies():
    curves = irt.plot.icc(case_of("searched").source).data
    assert set(curves.query("item == 'q1 (sex=m)'")["group"]) == {"m"}


def test_simulated_people_keep_their_class_even_if_they_skipped_the_split_item():
    data = DATA.assign(q1=DATA["q1"].where(DATA.index % 3 > 0))
    simulated = irt.simulate(mml("pcm", data, group="site", split=SPLIT).source, seed=1)
    assert simulated["sex"].tolist() == DATA["sex"].tolist()


def test_targeting_gives_a_group_only_its_own_copies():
    """Splitting q1 by the groups' column is the same model as freeing it."""
    split = irt.targeting(irt.fit_mml(DATA, "pcm", items=ITEMS, group="sex", split={"q1": "sex"}))
    free = irt.targeting(case_of("groups, free item").source)
    assert_close(split.drop(columns="note"), free.drop(columns="note"), 1e-3)
