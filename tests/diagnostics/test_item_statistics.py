"""Item statistics, polychoric correlations and PROC IRT's item fit."""

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import assert_close, reference

import irtkit as irt


def test_item_statistics_match_psych(bfi):
    with pytest.warns(irt.DataWarning, match="91 people with missing"):
        ours = irt.item_statistics(bfi, items="A1-A5", reverse="A1")
    answer = reference("descriptive_items").set_index("item")
    assert_close(ours[answer.columns], answer, 1e-10)


@pytest.mark.parametrize("groups", [2, 4, 5])
@pytest.mark.parametrize(
    ("ties", "rule"), [("mean", "average"), ("low", "min"), ("high", "max"), ("dense", "dense")]
)
def test_groups_follow_the_manuals_formula(verbal, groups, ties, rule):
    total = verbal.sum(axis=1)
    n = total.nunique() if ties == "dense" else len(total)
    group = np.floor(total.rank(method=rule) * groups / (n + 1))
    ours = irt.item_statistics(
        verbal.value_counts().reset_index(), freq="count", groups=groups, ties=ties
    )
    assert_close(ours.filter(like="mean_G").T, verbal.groupby(group).mean(), 1e-12)
    assert_close(ours.filter(like="n_G").filter(regex="^n").iloc[0], group.groupby(group).size(), 0)


def test_item_statistics_explain_their_gaps(lsat7):
    table = irt.item_statistics(lsat7.assign(same=1), groups=5)
    assert table.loc["same", "note"] == "the item does not vary"
    assert table.loc["item1", "note"] == "ties leave a group empty"


def test_weights_act_like_repeats(verbal):
    data, repeats = verbal.iloc[:, :5], np.arange(316) % 3 + 1
    assert_close(
        irt.polychoric(data, weights=repeats / 7), irt.polychoric(data, freq=repeats), 1e-9
    )
    columns = ["mean", "item_rest", "alpha"]
    assert_close(
        *(irt.item_statistics(data, **{k: repeats})[columns] for k in ("weights", "freq")), 1e-12
    )


def test_polychoric_matches_polycor(bfi):
    ours, answer = irt.polychoric(bfi), reference("descriptive_polychoric")
    pairs = zip(answer["item1"], answer["item2"], strict=True)
    assert_close([ours.loc[pair] for pair in pairs], answer["correlation"], 1e-4)
    table = irt.eigenvalues(ours)
    assert_close(table["eigenvalue"], np.linalg.svd(ours)[1], 1e-12)
    assert_close(table["cumulative"], table["eigenvalue"].cumsum() / 25, 1e-12)


@pytest.mark.parametrize("rho", [-0.97, -0.5, 0.05, 0.7, 0.98])
@pytest.mark.parametrize(
    "cuts", [([0.2], [0.1]), ([-1, 0, 1.5], [-0.2, 0.1]), ([0, 0.1, 9, 10], [0.05, 1])]
)
def test_polychoric_matches_direct_integration(rho, cuts):
    xy = np.random.default_rng(1).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 900)
    data = pd.DataFrame({k: np.digitize(xy[:, k], cuts[k]) for k in (0, 1)})
    assert_close(
        irt.polychoric(data).iloc[0, 1],
        slow.polychoric(pd.crosstab(data[0], data[1]).to_numpy()),
        1e-6,
    )


def test_polychoric_names_the_odd_pairs(lsat7):
    with pytest.warns(irt.DataWarning) as caught:
        matrix = irt.polychoric(lsat7.iloc[:, :2].assign(opposite=1 - lsat7["item1"], same=1))
    assert matrix.loc["item1", "opposite"] == -1
    assert "item1 with same" in str(caught[0].message)
    assert "item1 with opposite are ±1" in str(caught[1].message)
    with pytest.raises(irt.InputError, match="of same include NaN"):
        irt.eigenvalues(matrix)
    with pytest.raises(irt.InputError, match="polychoric\\(data\\)"):
        irt.eigenvalues(lsat7)


def test_grouped_fit_matches_the_formulas():
    data, model = slow.simulated(["2pl", "3pl", "grm", "gpcm"] * 3, 700, 1, missing=0.1)
    fit = irt.fit_mml(data, model)
    ours, theta = irt.grouped_fit(fit).table, irt.score(fit)["theta"]
    for name, item in zip(data, slow.items_of(fit)[0], strict=True):
        own = theta[data[name].notna()]
        group = np.floor(own.rank() * 10 / (len(own) + 1))
        observed = pd.crosstab(group, data[name]).to_numpy()
        expected = (
            pd.DataFrame(slow.probabilities(item, own.to_numpy()).T).groupby(group.to_numpy()).sum()
        )
        x2, g2 = (
            stats.power_divergence(observed, expected, axis=None, lambda_=k)[0] for k in (1, 0)
        )
        df = 10 * (observed.shape[1] - 1) - (len(item) - 2)
        rmsea = np.sqrt(max(x2 - df, 0) / df / (len(own) - 1))
        row = ours.loc[name, ["n", "X2", "G2", "df", "p_X2", "rmsea"]]
        assert_close(row, [len(own), x2, g2, df, stats.chi2.sf(x2, df), rmsea], 1e-3)
    assert_close(ours["p_X2_holm"], multipletests(ours["p_X2"], method="holm")[1], 1e-12)
    assert "inflates them on short tests" in str(irt.grouped_fit(fit))
