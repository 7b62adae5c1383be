"""Latent regression against R's answers and against a slow, plain likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
import statsmodels.api as sm
from scipy import stats
from slow_rasch import numerical_gradient, numerical_hessian
from support import assert_close, reference

import irtkit as irt

NODES, MASS = np.polynomial.hermite_e.hermegauss(41)
MASS = MASS / MASS.sum()


@pytest.fixture(scope="module")
def trial():
    """Simulated: 60 people, measured up to three times, in no order."""
    rng = np.random.default_rng(1)
    person = rng.permutation(np.arange(60).repeat(3))[:160]
    data = pd.DataFrame({"person": person, "arm": person % 2, "age": rng.normal(50, 9, 160)})
    theta = 0.5 * data["arm"] + 0.8 * rng.normal(size=60)[person] + 0.6 * rng.normal(size=160)
    items = [slow.random_item(model, rng) for model in ("grm", "gpcm", "2pl", "grm", "nominal")]
    responses = slow.draw(items, theta.to_numpy(), rng).mask(rng.random((160, 5)) < 0.1)
    calibration = slow.draw(items, rng.normal(size=1500), rng)
    fit = irt.fit_mml(calibration, {f"q{k}": own["model"] for k, own in enumerate(items, 1)})
    return fit, data.join(responses).assign(site=person // 2, region=person % 3, w=1 + person % 4)


def by_row(fit, data, means, sd):
    """The likelihood [row, mean]."""
    theta = means[:, :, None] + sd * NODES
    total = np.ones(theta.shape)
    for item, x in zip(slow.items_of(fit)[0], data.filter(like="q").to_numpy().T, strict=True):
        p = slow.probabilities(item, theta.ravel()).reshape(-1, *theta.shape)
        given = np.flatnonzero(~np.isnan(x))
        total[given] *= p[x[given].astype(int), given]
    return total @ MASS


def check_case(case, regression):
    answer = reference("latent_regression", case)
    found = pd.concat([regression.table, regression.sds])
    assert_close(found["estimate"], answer["estimate"], 0.001)
    assert_close(found["se"].to_numpy() / answer["se"], 1, 0.002)
    assert_close(regression.loglik, answer["loglik"], 0.005)


def test_verbal_aggression_matches_r():
    data = irt.datasets.verbal_aggression()
    fit = irt.fit_cml(data.iloc[:, :24])
    check_case("verbal_fixed", irt.latent_regression(fit.model, data, "~ gender + anger"))


def test_spadi_matches_r(real_files):
    data = pd.read_csv(real_files / "SPADI.csv").dropna(subset=[f"D{k}" for k in range(1, 9)])
    fit = irt.fit_cml(data, items="D1-D8")
    check_case("disability_fixed", irt.latent_regression(fit, data, "~ C(gender) + over60"))


def test_repeated_measurements_are_at_the_maximum_with_its_errors(trial):
    fit, data = trial
    found = irt.latent_regression(fit, data, "~ arm", person="person")
    z = np.linspace(-5, 5, 31)

    def logliks(x):
        means = (x[0] + x[1] * data[["arm"]].to_numpy()) + x[2] * z
        each = pd.DataFrame(by_row(fit, data, means, x[3])).groupby(data["person"]).prod()
        return np.log(each @ stats.norm.pdf(z) / stats.norm.pdf(z).sum())

    def loglik(x):
        return logliks(x).sum()

    best, se = pd.concat([found.table, found.sds])[["estimate", "se"]].to_numpy().T
    assert_close(found.loglik, loglik(best), 0.002)
    assert_close(numerical_gradient(loglik, best) * se, 0, 0.002)
    scores = np.array([(logliks(best + h) - logliks(best - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    bread = np.linalg.inv(numerical_hessian(loglik, best, 0.002))
    check_sandwich(found, bread @ (scores.shape[1] * np.cov(scores)) @ bread)


def check_sandwich(found, covariance):
    """A coefficient with under 30 df gets a somewhat larger error, and the rest keep this one."""
    table = pd.concat([found.table, found.sds])
    ratios, is_corrected = table["se"] / np.sqrt(covariance.diagonal()), table["df"] < 30
    assert_close(ratios[~is_corrected], 1, 0.002)
    assert ratios[is_corrected].between(1, 1.05).all()


def test_design_based_errors(trial):
    fit, data = trial
    found = irt.latent_regression(fit, data, "~ arm", weights="w", cluster="site", strata="region")

    def logliks(x):
        return data["w"] * np.log(
            by_row(fit, data, x[0] + x[1] * data[["arm"]].to_numpy(), x[2])[:, 0]
        )

    best, se = pd.concat([found.table, found.sds])[["estimate", "se"]].to_numpy().T
    scores = pd.concat(
        [(logliks(best + h) - logliks(best - h)) / 2e-5 for h in 1e-5 * np.eye(3)], axis=1
    )
    assert_close(scores.sum() * se, 0, 0.002)
    totals = scores.groupby([data["region"], data["site"]]).sum()
    meat = sum(len(own) * own.cov().to_numpy() for _, own in totals.groupby("region"))
    bread = np.linalg.inv(numerical_hessian(lambda x: logliks(x).sum(), best, 0.002))
    check_sandwich(found, bread @ meat @ bread)
    p = 2 * stats.t(len(totals) - 3).sf(abs(best[1] / se[1]))
    assert_close([found.table["p_value"]["arm"], found.terms["p_value"]["arm"]], p, 1e-9)


@pytest.mark.parametrize("options", [{}, {"strata": "region"}, {"cluster": "site"}])
def test_frequencies_are_the_expanded_rows(trial, options):
    fit, data = trial
    short = irt.latent_regression(fit, data, "~ arm + age", freq="w", **options)
    long = irt.latent_regression(
        fit, data.loc[data.index.repeat(data["w"])], "~ arm + age", **options
    )
    assert_close(short.table.iloc[1:], long.table.iloc[1:], 1e-5)


def test_formulas_terms_and_nested_models(trial):
    fit, data = trial
    data = data.rename(columns={"age": "age in years"}).assign(
        region=data["region"].map("abc".__getitem__)
    )
    small = irt.latent_regression(fit, data, "theta ~ arm * np.log(`age in years`)")
    large = irt.latent_regression(fit, data, "~ arm * np.log(`age in years`) + region")
    test = irt.compare(large, small)
    assert (test.df, list(test.table.index)) == (2, [2, 1])
    assert_close(test.statistic, large.terms.loc["region", "statistic"], 0.1)
    assert np.isnan(irt.compare(irt.latent_regression(fit, data, "~ w"), small).p_value)
    assert str(pickle.loads(pickle.dumps(large))) == str(large)
    assert len(irt.plot.coefficients(large).draw().axes[0].get_yticklabels()) == 5


def test_rows_without_a_covariate_are_counted(trial):
    fit, data = trial
    gaps = data.assign(age=data["age"].mask(data.index < 7))
    with pytest.warns(irt.DataWarning, match="7 rows with a missing covariate"):
        found = irt.latent_regression(fit, gaps, "~ age")
    assert found.table.equals(irt.latent_regression(fit, data[7:], "~ age").table)
    assert list(irt.plausible_values(found, seed=1)["pv1"].isna()) == list(data.index < 7)
    with pytest.raises(irt.InputError, match="different rows"):
        irt.compare(found, irt.latent_regression(fit, gaps, "~ 1"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ arm + I(1 - arm)", {}, r"I\(1 - arm\) is collinear with Intercept, arm"),
        ("~ I(0 * arm + 3)", {}, "is the same for everybody"),
        ("~ C(0 * arm)", {}, "is the same for everybody"),
        ("~ np.log(arm)", {}, r"np.log\(arm\) is infinite"),
        ("~ height", {}, "height"),
        ("age ~ arm", {}, "must be like"),
        ("~ floor", {}, "no finite estimate of floor"),
        ("~ arm", {"person": "age"}, "Nobody has responses in two rows"),
        ("~ arm", {"person": "person", "weights": "age"}, "weights differs"),
        ("~ arm", {"cluster": "site", "strata": "site"}, "only one cluster"),
    ],
)
def test_refusals(trial, formula, options, message):
    fit, data = trial
    data = data.assign(floor=(data.filter(like="q").sum(axis=1) == 0) * 1)
    with pytest.raises(irt.InputError, match=message):
        irt.latent_regression(fit, data, formula, **options)


def test_no_variation_within_people_is_a_boundary(trial):
    fit, data = trial
    twice = pd.concat([data, data])
    with pytest.warns(irt.ConvergenceWarning, match="at its boundary"):
        found = irt.latent_regression(fit, twice, "~ arm", person=twice.index)
    assert found.converged
    assert found.sd < 0.1


def test_repairs_groups_and_a_fits_missing_codes():
    data = irt.datasets.verbal_aggression()
    names = list(data.columns[:8])
    split = irt.fit_cml(data, items=names, split={names[0]: "gender"}, dependence=[names[2:4]])
    assert irt.latent_regression(split, data, "~ gender").converged
    coded = data.assign(**{names[1]: data[names[1]].mask(data.index % 9 == 0, 9)})
    fit = irt.fit_mml(coded, items=names, group="gender", free=names[0], missing=9)
    effect = irt.latent_regression(fit, coded, "~ gender").table["estimate"]
    assert_close(effect, fit.model.population["mean"], 0.02)
    apart = irt.fit_mml(data, items=names, group="gender", invariance="configural")
    with pytest.raises(irt.InputError, match="share no item"):
        irt.latent_regression(apart, data, "~ gender")


@pytest.mark.parametrize("person", [None, "person"])
def test_pooled_plausible_values_give_the_regression_back(trial, person):
    fit, data = trial
    found = irt.latent_regression(fit, data, "~ arm", person=person)
    draws = irt.plausible_values(found, draws=300, seed=1)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data["person"]}} if person else {}
    pooled = irt.pool(sm.OLS(draws[pv], sm.add_constant(data["arm"])).fit(**errors) for pv in draws)
    assert_close(pooled["estimate"], found.table["estimate"], 0.05)
    assert_close(pooled["se"].to_numpy() / found.table["se"], 1, 0.15)


def test_pool_by_hand():
    y = np.array([[1.0, 2, 3, 6], [2, 3, 4, 7], [0, 1, 2, 5]])
    row = irt.pool([sm.OLS(own, np.ones(4)).fit() for own in y]).iloc[0]
    within, between = 14 / 3 / 4, 4 / 3
    share = between / (within + between)
    df = 1 / (share**2 / 2 + 1 / (2 * (1 - share)))
    assert_close(row[["estimate", "se", "df"]], [3, np.sqrt(within + between), df], 1e-12)
    with pytest.raises(irt.InputError, match="two or more"):
        irt.pool([])


def test_reliable_change(verbal):
    fit, theta = irt.fit_cml(verbal), np.random.default_rng(1).normal(size=4000)
    before, after, better = (
        irt.simulate(fit, theta=theta + change, seed=seed)
        for seed, change in enumerate([0, 0, 1.5])
    )
    found = irt.reliable_change(fit, before, after[:0:-1])
    assert found.loc[0, "note"].endswith("after: no row")
    scores = [irt.score(fit, own)[1:] for own in (before, after)]
    assert_close(found["change"][1:], scores[1]["theta"] - scores[0]["theta"], 1e-12)
    assert_close(found["se"][1:] ** 2, scores[0]["se"] ** 2 + scores[1]["se"] ** 2, 1e-12)
    assert 0.03 < (found["p_value"] <= 0.05).mean() < 0.06
    assert (irt.reliable_change(fit, before, better)["p_value"] <= 0.05).mean() > 0.7
    with pytest.raises(irt.InputError, match="several rows for 0"):
        irt.reliable_change(fit, before.iloc[[0, 0]], after)
