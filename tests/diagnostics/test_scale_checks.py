"""Residual components, scalability, CFI, bifactor indices and targeting."""

import numpy as np
import pytest
from harness import graded_data
from scipy import stats
from slow_rasch import numerical_gradient
from support import assert_close, rasch_data, reference

import irtkit as irt


def answers(start):
    table = reference("scale_checks")
    return table["value"][table["quantity"].str.startswith(start)]


def test_they_agree_with_r(anxiety):
    found, whole = irt.scalability(anxiety), irt.model_fit(irt.fit_mml(anxiety))
    assert_close([*found.table["H"], found.H], answers("anxiety H"), 1e-12)
    assert_close(
        irt.residual_pca(irt.fit_cml(anxiety)).eigenvalues, answers("anxiety residual"), 1e-5
    )
    assert_close([whole.cfi, whole.tli], answers("anxiety grm"), 1e-5)


def test_residual_components_and_t_tests_find_two_traits():
    data = rasch_data(1, 400, [2] * 4, missing=0.05).join(
        rasch_data(2, 400, [2] * 4).add_prefix("b")
    )
    found = irt.residual_pca(fit := irt.fit_cml(data), bootstrap=39, seed=1)
    assert np.sign(found.loadings).tolist() in ([1] * 4 + [-1] * 4, [-1] * 4 + [1] * 4)
    assert found.p_bootstrap == found.t_tests["p_bootstrap"] == 1 / 40
    assert found.critical_value == found.history["statistic"].nlargest(2).min()
    a, b = (irt.score(fit, data, items=own) for own in (data.columns[:4], data.columns[4:]))
    t = ((a["theta"] - b["theta"]) / np.hypot(a["se"], b["se"]))[
        np.isfinite(irt.score(fit, method="ml")["theta"])
    ]
    assert found.t_tests[["n", "n_differ"]].tolist() == [t.count(), (t.abs() > 1.96).sum()]


def test_the_errors_of_h_are_the_delta_methods():
    data = rasch_data(1, 300, [1, 2, 2])
    patterns = data.value_counts().reset_index()
    x, shares = patterns.iloc[:, :3].to_numpy(), patterns["count"].to_numpy() / 300

    def h(p, item):
        p = p / p.sum()
        above = [[p @ (x[:, i] > k) for k in range(2)] for i in range(3)]
        largest = np.array(
            [[sum(min(a, b) - a * b for a in one for b in two) for two in above] for one in above]
        )
        own = (1 - np.eye(3)) * (np.arange(3) == item if item < 3 else 1)
        return (np.cov(x.T, aweights=p, ddof=0) * own).sum() / (largest * own).sum()

    rates = np.array([numerical_gradient(lambda p, k=k: h(p, k), shares) for k in range(4)])
    found = irt.scalability(patterns, freq="count")
    assert_close([*found.table["se"], found.se], np.sqrt(rates**2 @ shares / 300), 1e-5)


def test_only_an_item_that_falls_again_fails_monotonicity():
    data = rasch_data(1, 2000, [2] * 8, missing=0.01)
    rest = data.sum(axis=1)
    data["peaked"] = (
        np.random.default_rng(1).random(2000) < np.where(rest.between(7, 11), 0.7, 0.4)
    ).astype(int)
    with pytest.warns(irt.DataWarning, match="Complete cases only"):
        table = irt.scalability(data).table
    assert list(table.index[table["p_monotone"] <= 0.05]) == ["peaked"]
    assert table.loc["peaked", "largest_violation"] == pytest.approx(0.3, abs=0.1)


def test_bifactor_indices_follow_from_the_implied_correlations(verbal):
    names = list(verbal.columns[:12])
    fit = irt.fit_mml(verbal, factors={"a": names[:5], "g": names, "b": names[5:11]})
    table, loadings = irt.bifactor_indices(fit), fit.model.loadings[["a", "g", "b"]]
    implied = (common := loadings @ loadings.T).mask(np.eye(12, dtype=bool), 1)
    assert list(table.index) == ["g", "a", "b"]
    for factor, items in (("g", names), ("a", names[:5])):
        variance, own = implied.loc[items, items].to_numpy().sum(), loadings.loc[items, factor]
        expected = [
            own @ own / np.trace(common),
            common.loc[items, items].to_numpy().sum() / variance,
            own.sum() ** 2 / variance,
        ]
        assert_close(table.loc[factor, ["ecv", "omega", "omega_hierarchical"]], expected, 1e-9)
    assert table.loc["g", "puc"] == pytest.approx((66 - 10 - 15) / 66)
    with pytest.raises(irt.InputError, match="not a bifactor model"):
        irt.bifactor_indices(irt.fit_mml(verbal[names], factors=2))


def test_targeting(verbal):
    data = verbal.iloc[:, :8].mask(np.random.default_rng(1).random((316, 8)) < 0.1)
    fit = irt.fit_mml(data, "pcm")
    row, (mean, sd) = irt.targeting(fit, reliability=0.7).iloc[0], fit.model.population.iloc[0, :2]
    assert_close(
        row[["floor", "ceiling"]],
        [(data.max(axis=1) == 0).mean(), (data.min(axis=1) == 2).mean()],
        1e-12,
    )
    assert row["offset"] == pytest.approx(
        (mean - fit.items.filter(like="threshold").mean(axis=None)) / sd
    )
    assert row["reliability"] < irt.marginal_reliability(fit) - 0.01  # because of the gaps
    fit = irt.fit_mml(verbal.iloc[:, :8], "pcm")
    row, (mean, sd) = irt.targeting(fit, reliability=0.7).iloc[0], fit.model.population.iloc[0, :2]
    ends = row[["reliable_from", "reliable_to"]].to_numpy(float)
    information = fit.model.information(ends).sum(axis=1)
    assert_close(information / (information + sd**-2), [0.7, 0.7], 1e-3)
    assert row["reliable_share"] == pytest.approx(np.ptp(stats.norm.cdf(ends, mean, sd)), abs=2e-3)
    assert row["reliability"] == pytest.approx(irt.marginal_reliability(fit), abs=1e-3)
    others = irt.simulate(fit, theta=np.random.default_rng(1).normal(2, 1, 3000), seed=1)
    assert irt.targeting(fit.model, others)["person_mean"].item() == pytest.approx(2, abs=0.1)
    assert "everywhere" in irt.targeting(fit, reliability=0.99)["note"].item()


def test_the_eigenvalues_null_is_as_narrow_as_it_varies_at_the_estimates():
    """After marginal ML its mean follows the slopes, so plain replicates spread too widely."""
    true = irt.fit_mml(graded_data(2000, 6, 4, 1)).model
    standardised = []
    for seed in range(40):
        result = irt.residual_pca(
            irt.fit_mml(irt.simulate(true, 2000, seed=seed)), bootstrap=99, seed=seed
        )
        null = result.history["statistic"]
        standardised.append((result.eigenvalues[1] - null.mean()) / null.std())
    assert 0.75 < np.std(standardised) < 1.35


def test_lanczos_gives_the_first_component_of_a_long_test():
    from irtkit.diagnostics.residual_pca import _principal_components

    residuals = np.random.default_rng(1).normal(size=(2, 230, 40))
    correlations = np.array([np.corrcoef(each) for each in residuals])
    eigenvalues, loadings = _principal_components(correlations)
    first, first_loadings = _principal_components(correlations, only_first=True)
    assert first.shape == (2, 1)
    assert np.allclose(first[:, 0], eigenvalues[:, 0])
    assert np.allclose(first_loadings, loadings)
