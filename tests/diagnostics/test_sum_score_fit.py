"""S-X² against mirt and enumeration."""

import numpy as np
import pandas as pd
import pytest
import slow_irt
import slow_rasch as slow
from scipy.stats import chi2
from support import assert_close, etas, rasch_data, reference

import irtkit as irt


def merge(expected, minimum):
    """The manual's rule, on lists of positions."""
    median = np.flatnonzero(np.cumsum(expected) >= expected.sum() / 2)[0]
    centre, sides = [median], []
    for order in (range(len(expected) - 1, median, -1), range(median)):
        cells, current = [], []
        for t in order:
            current.append(t)
            if expected[current].sum() >= minimum:
                cells, current = [*cells, current], []
        centre += current
        sides.append(cells)
    neighbours = [cells[-1] for cells in sides if cells]
    if expected[centre].sum() < minimum and neighbours:
        min(neighbours, key=lambda cell: expected[cell].sum()).extend(centre)
        return sides[0] + sides[1]
    return [*sides[0], centre, *sides[1]]


@pytest.mark.parametrize("minimum", [0, 1, 5, 20])
@pytest.mark.parametrize("seed", range(3))
def test_matches_enumeration(seed, minimum):
    max_scores = [1, 2, 3, 2, 2]
    data = rasch_data(seed, 250, max_scores)
    fit = irt.fit_cml(data)
    result, total = irt.sum_score_fit(fit, min_expected=minimum), data.sum(axis=1)
    scores = sorted(set(total) - {0, sum(max_scores)})
    patterns_by_score = [slow.given_score(etas(fit), r) for r in scores]
    for i, item in enumerate(data):
        x2, g2, df, n_cells = 0, 0, -max_scores[i], 0
        for h in range(max_scores[i] + 1):
            p = np.array(
                [chance[patterns[:, i] == h].sum() for patterns, chance in patterns_by_score]
            )
            e = p * [(total == r).sum() for r in scores]
            o = np.array([((total == r) & (data[item] == h)).sum() for r in scores])
            p, e, o = p[p > 0], e[p > 0], o[p > 0]
            for cell in merge(e, minimum):
                observed, expected = o[cell].sum(), e[cell].sum()
                x2 += (observed - expected) ** 2 / expected
                g2 += 2 * observed * np.log(observed / expected) if observed else 0
                df += 1 - (e * p)[cell].sum() / expected
                n_cells += 1
        p_values = chi2.sf([x2, g2], df) if df >= 0.75 else [np.nan] * 2
        row = [250, n_cells, x2, g2, df, *p_values]
        np.testing.assert_allclose(result.table.iloc[i, :7].astype(float), row, atol=1e-8)


def test_usual_df_without_merging(lsat7):
    assert (irt.sum_score_fit(irt.fit_cml(lsat7), min_expected=0).table["df"] == 4 - 1).all()


def test_df_counts_only_an_items_own_parameters(verbal):
    def df(**options):
        return irt.sum_score_fit(irt.fit_cml(verbal, **options), min_expected=0).table["df"]

    assert_close(df(model="rsm") - df(), 1, 1e-9)
    assert_close(df(equal=[verbal.columns[:2]]) - df(), [2, 2] + [0] * 22, 1e-9)


def test_frequencies_satisfy_the_likelihood_equations(verbal):
    table = irt.sum_score_fit(irt.fit_cml(verbal + 1)).frequencies
    margins = table.groupby(["item", "code"])[["observed", "expected"]].sum()
    assert_close(margins["observed"], margins["expected"], 1e-5)
    assert margins.loc[("S1DoCurse", 3), "observed"] == (verbal["S1DoCurse"] == 2).sum()


def test_finds_planted_misfit():
    data = rasch_data(1, 1000, [2] * 10)
    noise = np.random.default_rng(0).permutation(data["q4"])
    data["q4"] = data["q4"].where(data.index % 2 == 0, noise)
    p = irt.sum_score_fit(irt.fit_cml(data)).table["p_X2"]
    assert p.idxmin() == "q4"
    assert p.min() < 1e-6


def test_people_with_gaps_are_counted(neuroticism):
    result = irt.sum_score_fit(irt.fit_cml(neuroticism))
    assert "For 106 people with missing responses" in str(result)
    assert result.table["n"].tolist() == neuroticism.count().tolist()
    alone = neuroticism.copy()
    alone.iloc[:7, 1:] = np.nan
    assert "7 people who answered only one item" in str(irt.sum_score_fit(irt.fit_cml(alone)))
    with pytest.raises(irt.InputError, match="at least two items"):
        irt.sum_score_fit(irt.fit_cml(neuroticism), neuroticism.where(np.eye(len(alone), 5) > 0))


@pytest.mark.parametrize(
    ("scale", "model"), [("total", "pcm"), ("total", "grm"), ("subtotal", "grm")]
)
def test_a_person_with_gaps_goes_by_their_own_sum(scale, model):
    data = rasch_data(5, 150, [1, 2, 2, 3], missing=0.2)
    fit = irt.fit_mml(data, model)
    patterns, p = slow_irt.all_patterns(*slow_irt.items_of(fit))
    max_scores = np.array([1, 2, 2, 3])
    expected = {}
    half = 0.5 + 1e-6 * np.sign((data - max_scores / 2).sum().sum())
    for row in data.to_numpy():
        seen = ~np.isnan(row)
        for i in np.flatnonzero(seen) if seen.sum() > 1 else ():
            summed = seen & ((np.arange(4) != i) | (scale == "total"))
            same = patterns[:, summed].sum(axis=1) == row[summed].sum()
            highest = max_scores.sum() - max_scores[i] * (scale == "subtotal")
            score = int(row[summed].sum() * highest / max_scores[summed].sum() + half)
            for k, share in enumerate(np.bincount(patterns[same, i], p[same], max_scores[i] + 1)):
                key = data.columns[i], k, score
                expected[key] = expected.get(key, 0) + share / p[same].sum()
    table = irt.sum_score_fit(fit, scale=scale).frequencies.set_index(["item", "category", "score"])
    assert set(table.index) == set(expected)
    assert_close(table["expected"], [expected[key] for key in table.index], 1e-5)


def test_sets_that_would_take_too_long_are_counted(monkeypatch):
    monkeypatch.setattr("irtkit.responses.answered_sets._MAX_MULTIPLICATIONS", 1e5)
    data = rasch_data(1, 300, [2] * 6, missing=0.2)
    result = irt.sum_score_fit(irt.fit_mml(data))
    assert "would take too long" in str(result)
    assert len(data.dropna()) < result.table["n"].min() < data.count().min()


def test_df_is_the_mean_of_the_statistic_when_few_rows_are_complete():
    excess = []
    for seed in range(40):
        table = irt.sum_score_fit(irt.fit_cml(rasch_data(seed, 3000, [2] * 5, missing=0.3))).table
        excess.append((table["X2"] - table["df"]).mean())
    # Taking both thresholds off the df in full would make this 1.5.
    assert_close(np.mean(excess), 0, 3 * np.std(excess) / np.sqrt(40))
    assert np.mean(excess) < 0.75


def test_no_test_has_a_note(lsat7):
    table = irt.sum_score_fit(irt.fit_cml(lsat7.iloc[:, :2])).table
    assert table["p_X2"].isna().all()
    assert table["note"].str.contains("too few").all()


@pytest.mark.parametrize("model", ["gpcm", "pcm"])
def test_groups_that_share_nothing_add_up_however_complete_they_are(model):
    parts = [rasch_data(1, 900, [2] * 5), rasch_data(2, 400, [2] * 5, missing=0.2)]
    data, group = pd.concat(parts, ignore_index=True), np.repeat(["a", "b"], [900, 400])
    together = irt.sum_score_fit(irt.fit_mml(data, model, group=group, invariance="configural"))
    apart = sum(irt.sum_score_fit(irt.fit_mml(part, model)).table[["X2", "df"]] for part in parts)
    assert_close(together.table[["X2", "df"]], apart, 0.01)


@pytest.mark.parametrize("grid", [None, (-5, 5, 0.1)])
def test_lsat7_matches_mirt(lsat7, grid):
    ours = irt.sum_score_fit(irt.fit_mml(lsat7), scale="total", min_expected=0, grid=grid).table
    assert_close(ours[["X2", "df"]], reference("lsat7_2pl_sum_score_fit")[["X2", "df"]], 0.01)


@pytest.mark.parametrize("scale", ["total", "subtotal"])
def test_recursion_matches_enumeration(mixed, scale):
    data, fit = mixed
    data = data.dropna()
    patterns, p = slow_irt.all_patterns(*slow_irt.items_of(fit))
    result = irt.sum_score_fit(fit, data, scale=scale, min_expected=0)
    for i, (name, n_parameters) in enumerate(zip(data, [2, 3, 4, 4, 6, 4], strict=True)):
        pattern_scores = patterns.sum(axis=1)
        scores = data.sum(axis=1)
        if scale == "subtotal":
            pattern_scores = pattern_scores - patterns[:, i]
            scores = scores - data[name]
        joint = pd.crosstab(pattern_scores, patterns[:, i], p, aggfunc="sum").fillna(0)
        p_given_score = joint.div(joint.sum(axis=1), axis=0)
        observed = pd.crosstab(scores, data[name])
        expected = p_given_score.loc[observed.index].mul(observed.sum(axis=1), axis=0)
        rows = result.frequencies[result.frequencies["item"] == name]
        assert_close(
            rows.pivot(index="score", columns="category", values="expected"), expected, 1e-4
        )
        assert_close(rows.pivot(index="score", columns="category", values="observed"), observed, 0)
        o, e = observed.to_numpy(), expected.to_numpy()
        df = (e > 0).sum() - len(e) - n_parameters
        assert_close(
            result.table.loc[name, ["X2", "df"]], [((o - e)[e > 0] ** 2 / e[e > 0]).sum(), df], 1e-3
        )
        known = irt.sum_score_fit(fit.model, data, scale=scale, min_expected=0, estimated=False)
        assert known.table.loc[name, "df"] == (e > 0).sum() - len(e)
    pd.testing.assert_frame_equal(
        irt.sum_score_fit(fit.model, mixed[0], scale=scale).table,
        irt.sum_score_fit(fit, scale=scale).table,
    )
