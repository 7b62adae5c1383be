"""Items and regression estimated together, and the macro's tables."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from support import reference

import irtkit as irt
from irtkit.diagnostics.registry import TESTS

NODES = np.linspace(-7, 7, 71)


@pytest.fixture(scope="module")
def verbal():
    return irt.datasets.verbal_aggression().iloc[:, [*range(12), 24, 25]]


@pytest.fixture(scope="module")
def joint(verbal):
    return irt.fit_mml(verbal, "grm", regression="~ gender + anger")


def test_it_agrees_with_mirt(joint):
    table = reference("latent_regression")
    table = table[table["case"] == "verbal_joint_grm"]
    assert joint.regression.table["estimate"][1:].tolist() == pytest.approx(
        table["estimate"], abs=1e-3
    )
    assert (
        joint.loglik == joint.regression.loglik == pytest.approx(table["loglik"].iloc[0], abs=1e-3)
    )
    assert joint.regression.sd == 1


@pytest.mark.parametrize("model", ["2pl", "rasch"])
@pytest.mark.parametrize("weighted", [False, True])
def test_estimates_and_errors_are_those_of_the_plain_likelihood(model, weighted):
    rng = np.random.default_rng(4)
    z, w = rng.exponential(size=400), rng.uniform(0.3, 3, 400) ** weighted
    w /= w.mean()
    theta = 0.9 * (z - 1) + rng.normal(size=400)
    x = (rng.random((400, 4)) < expit(1.3 * theta[:, None] + [-1, -0.3, 0.3, 1])).astype(float)
    x[rng.random(x.shape) < 0.1] = np.nan
    x[np.isnan(x).all(axis=1), 0] = 1
    data = pd.DataFrame(x, columns=list("abcd")).assign(z=z)
    fit = irt.fit_mml(data, model, regression="~ z", weights=w if weighted else None)

    def by_person(v):
        slopes, sd = (v[5:], 1) if model == "2pl" else (np.ones(4), v[5])
        points = v[4] * (z - w @ z / 400)[:, None] + sd * NODES
        p = expit(slopes[:, None] * points[:, None] + v[:4, None])
        logs = np.nansum(x[..., None] * np.log(p) + (1 - x[..., None]) * np.log1p(-p), axis=1)
        return logsumexp(logs - NODES**2 / 2, axis=1) - logsumexp(-(NODES**2) / 2)

    table, found = fit.parameters("intercept"), fit.regression
    own = table[table["parameter"] == "intercept1"]
    rest = table[table["parameter"] == "slope"] if model == "2pl" else found.sds
    v, se = (np.r_[own[k], found.table.loc["z", k], rest[k]] for k in ("estimate", "se"))
    assert w @ by_person(v) == pytest.approx(fit.loglik, abs=1e-3)
    scores = approx_fprime(v, by_person, centered=True) * w[:, None]
    covariance = np.linalg.inv(-approx_hess3(v, lambda v: w @ by_person(v)))
    assert covariance @ scores.sum(axis=0) == pytest.approx(0, abs=1e-3)
    covariance = covariance @ scores.T @ scores @ covariance if weighted else covariance
    assert se == pytest.approx(np.sqrt(covariance.diagonal()), rel=2e-3)
    variance = found.sd**2 + v[4] ** 2 * np.cov(z, aweights=w, ddof=0)
    assert fit.model.population["sd"].item() == pytest.approx(variance**0.5)


def test_rows_without_a_covariate_are_counted_and_still_scored(verbal):
    gaps = verbal.assign(anger=verbal["anger"].mask(np.arange(316) < 9), people=2)
    with pytest.warns(irt.DataWarning, match="9 rows with a missing covariate"):
        fit = irt.fit_mml(gaps, regression="~ gender + anger", freq="people")
    same = irt.fit_mml(pd.concat([verbal[9:]] * 2), regression="~ gender + anger")
    assert (fit.n, fit.loglik) == pytest.approx((same.n, same.loglik))
    pd.testing.assert_frame_equal(fit.regression.table, same.regression.table, atol=1e-4)
    assert irt.score(fit)["theta"].notna().sum() == 316
    assert irt.plausible_values(fit.regression, seed=1)["pv1"].isna().sum() == 9


def test_it_is_saved_refitted_and_compared(joint, verbal, tmp_path):
    joint.model.save(tmp_path / "joint.json")
    model = irt.load(tmp_path / "joint.json")
    assert irt.score(model, verbal).equals(irt.score(joint))
    assert irt.refit(model, verbal).loglik == pytest.approx(joint.loglik)
    plain, anger = (irt.refit(model, verbal, regression=own) for own in (None, "~ anger"))
    assert irt.compare(plain, anger, joint).table["df"].tolist()[1:] == [1, 1]
    bent = irt.refit(model, verbal, regression="~ np.log(anger)")
    assert "not nested" in irt.compare(bent, joint).table["note"].iloc[1]


@pytest.mark.parametrize("name", [n for n in TESTS if n not in ("threshold_order", "martin_lof")])
def test_tests_go_by_the_fit_without_covariates(name, verbal):
    data = verbal.iloc[:, [0, 1, 2, 3, 4, 13]]
    extra = {"group": verbal["gender"]} if name == "dif" else {}
    extra |= {"seed": 1} if name in ("pseudocount_fit", "locate_misfit") else {}
    expected = getattr(irt, name)(irt.fit_mml(data.iloc[:, :5], "pcm"), **extra)
    with pytest.warns(irt.DataWarning, match="without regression="):
        found = getattr(irt, name)(irt.fit_mml(data, "pcm", regression="~ anger"), **extra)
    assert str(found) == str(expected)


def test_it_takes_repairs(verbal):
    first, second, third = verbal.columns[:3]
    fit = irt.fit_mml(
        verbal,
        regression="~ gender + anger",
        split={first: "gender"},
        testlets={"t": [second, third]},
    )
    fixed = irt.latent_regression(fit, verbal, "~ gender + anger")
    assert fit.regression.table["estimate"].tolist() == pytest.approx(
        fixed.table["estimate"], abs=1e-3
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"factors": 2}, "one factor"),
        ({"group": "gender"}, "Put the group in the formula"),
        ({"population": "smooth"}, "normal residuals"),
        ({"regression": "~ 0 + gender + anger"}, "needs a formula with an intercept"),
        ({"regression": "~ gender + anger + I(2 * anger)"}, "is collinear with anger"),
    ],
)
def test_what_it_cannot_do_is_refused(verbal, keywords, message):
    with pytest.raises(irt.InputError, match=message):
        irt.fit_mml(verbal, **{"regression": "~ gender + anger"} | keywords)


def test_a_category_of_people_at_the_floor_is_named(verbal):
    data = verbal.iloc[:, :4].assign(calm=verbal.iloc[:, :4].sum(axis=1) == 0)
    with pytest.raises(irt.EstimationError, match="calm"):
        irt.fit_mml(data, regression="~ calm")


def test_the_macros_tables_hold_each_rows_likelihood(verbal):
    data = verbal.iloc[:40, [0, 1, 2, 3, 13]].astype(float)
    data.iloc[0, :4] = data.iloc[1, 1] = np.nan
    fit = irt.fit_cml(verbal.iloc[:, :4])
    tables = irt.regression_tables(fit, data)
    regr, p = tables["_regr"][1:], fit.model.probabilities([0.0, 1.5])

    def from_table(theta):
        logs = regr.filter(regex=r"^lg\d").to_numpy() + theta * np.arange(9)
        return regr["t"] * theta - np.log(np.nansum(np.exp(logs), axis=1))

    ratios = [
        sum(np.diff(np.log(p[item, int(code)]))[0] for item, code in row.dropna().items())
        for _, row in data.iloc[1:, :4].iterrows()
    ]
    assert (from_table(1.5) - from_table(0)).tolist() == pytest.approx(ratios)
    assert tables["_pp_regr"]["wle"].equals(irt.score(fit, data)["theta"].rename("wle"))
    assert tables["_regr"].iloc[0, 5:].isna().all()
