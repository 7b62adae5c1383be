"""Errors and df of coefficients that few clusters carry, domains, and people's own rates."""

import numpy as np
import pytest
import surveys
from support import assert_close

import irtkit as irt
from irtkit.regression.few_clusters import corrections_for_few_clusters
from irtkit.responses.sampling import Sampling


def schools(seed):
    rng = np.random.default_rng(seed)
    school = np.repeat(np.arange(30), 20)
    theta = 0.5 * rng.normal(size=30)[school] + rng.normal(size=600)
    return surveys.answers(theta, 6, rng).assign(school=school, age=rng.normal(size=600))


def test_least_squares_gets_the_errors_and_df_of_the_full_matrices():
    """Pustejovsky and Tipton's formulas, with a matrix of all the rows."""
    rng = np.random.default_rng(0)
    cluster = np.sort(rng.integers(12, size=150))
    x = np.c_[np.ones(150), cluster < 3, rng.normal(size=150)]
    bread = np.linalg.inv(x.T @ x)
    residual_maker = np.eye(150) - x @ bread @ x.T
    residuals = residual_maker @ rng.normal(size=150)
    by_cluster = []
    for rows in (cluster == g for g in range(12)):
        values, vectors = np.linalg.eigh(residual_maker[np.ix_(rows, rows)])
        adjustment = vectors / np.sqrt(values) @ vectors.T
        by_cluster.append(bread @ x[rows].T @ adjustment @ residual_maker[rows])
    p = np.array(by_cluster).swapaxes(0, 1)  # [coefficient, cluster, row]
    se = np.sqrt(((p @ residuals) ** 2).sum(axis=1))
    gram = p @ p.swapaxes(1, 2)
    df = np.einsum("kgg->k", gram) ** 2 / (gram**2).sum(axis=(1, 2))

    whitener = np.linalg.inv(np.linalg.qr(x / np.sqrt(150), "r"))
    sampling = Sampling.of(np.ones(150), cluster)
    influence = x @ whitener * residuals[:, None] / 150
    usual = np.sqrt(sampling.variance_of_total(influence @ whitener.T).diagonal())
    found = corrections_for_few_clusters(
        sampling.unit_totals(influence), x @ whitener, np.ones(150), whitener, sampling
    )
    # The full matrices do not centre the clusters' totals, whose mean is near zero.
    assert_close(usual * found.factors / se, 1, 0.01)
    assert_close(found.df / df, 1, 0.01)


def test_one_cluster_gives_no_p_value_and_two_give_few_df():
    data = schools(1)
    data = data.assign(one=1 * (data["school"] == 0), two=1 * data["school"].isin([1, 2]))
    with pytest.warns(
        irt.DataWarning, match="no standard error or p-value for one: .* one cluster"
    ):
        found = irt.latent_regression(surveys.known_items(6), data, "~ one + two", cluster="school")
    assert found.table.loc["one", ["se", "p_value"]].isna().all()
    assert np.isnan(found.terms.loc["one", "p_value"])
    assert 1 < found.table.loc["two", "df"] < 1.3


def test_a_domain_keeps_all_its_clusters():
    data = schools(2)
    design = {"cluster": "school", "strata": data["school"] // 2}
    model, inside = surveys.known_items(6), data["school"] > 0
    zeros = irt.latent_regression(model, data, "~ age", weights=inside * 1.0, **design)
    with pytest.warns(irt.DataWarning, match="20 rows with a missing covariate"):
        gaps = irt.latent_regression(model, data.assign(age=data["age"][inside]), "~ age", **design)
    assert_close(gaps.table[["se", "df"]], zeros.table[["se", "df"]], 1e-4)


def test_people_who_change_at_their_own_rates_make_no_treatment_effect():
    outcomes = [surveys.own_rates(seed, people=40) for seed in range(60)]
    assert sum(outcome["rejects"] for outcome in outcomes) <= 7
    assert sum(outcome["compare rejects"] for outcome in outcomes) <= 7
