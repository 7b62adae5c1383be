"""The log-likelihood is that of the reported parameters, and every fit ends."""

import itertools

import numpy as np
import pandas as pd
import pytest
import slow_factors as slow
import slow_irt
from slow_rasch import numerical_hessian
from support import assert_close

import irtkit as irt

TWO = {"a": "q1-q3", "b": "q4-q6"}
steep = pytest.mark.filterwarnings("ignore:.*(run off|steep|Not identified):irtkit.IrtkitWarning")


def direct(fit, data, n_points):
    rows = data.value_counts().reset_index()
    [(items, mean, covariance)] = slow.groups_of(fit).values()
    theta, mass = slow.points(mean, covariance, n_points)
    return rows["count"] @ np.log(slow.likelihoods(items, rows, theta) @ mass)


@steep
@pytest.mark.parametrize("name", ["lsat6", "lsat7"])
def test_two_factors_of_the_lsat(name):
    data = getattr(irt.datasets, name)()
    fit, counts = irt.fit_mml(data, factors=2), data.value_counts()
    assert_close(fit.loglik, direct(fit, data, 401), 0.01)
    assert fit.loglik < counts @ np.log(counts / len(data))


def test_steep_graded_items_and_their_errors():
    slopes = np.kron(np.eye(2), [[3.5], [4], [4.5]])
    data, _ = slow.draw(slopes, 600, 1, covariance=[[1, 0.5], [0.5, 1]])
    fit = irt.fit_mml(data, factors=TWO)
    assert_close(fit.loglik, direct(fit, data, 161), 0.01)
    best, covariance = fit.parameters()["estimate"].to_numpy(), fit.cov.to_numpy()
    axes = np.linalg.cholesky(covariance)[:, [0, 7, -1]]
    curvature = numerical_hessian(
        lambda y: slow.loglik(fit, data, 81, best + axes @ y), np.zeros(3), 0.02
    )
    assert_close(-curvature, np.eye(3), 0.02)


@steep
@pytest.mark.parametrize(
    "stopping", [None, irt.Stopping(max_iterations=20), irt.Stopping(max_evaluations=30)]
)
def test_two_factors_of_reading_end_within_the_limits(real_files, stopping):
    data = pd.read_csv(real_files / "reading.csv")
    with pytest.warns(irt.ConvergenceWarning, match="Not converged"):
        fit = irt.fit_mml(data, factors=2, stopping=stopping)
    assert stopping is None or len(fit.history) <= 31
    assert_close(fit.loglik, direct(fit, data, 301), 0.05)


def test_two_tiers_match_the_full_integral():
    k, slopes = np.arange(12), np.zeros((12, 4))
    slopes[k, k % 2], slopes[k, 2 + k // 6] = 1.7 - k % 3 * 0.4, 0.7 + k % 3 * 0.4
    covariance = np.eye(4)
    covariance[0, 1] = covariance[1, 0] = 0.5
    data, _ = slow.draw(slopes, 300, 2, covariance=covariance, top=2)
    factors = {
        name: list(data.columns[own > 0]) for name, own in zip("abst", slopes.T, strict=True)
    }
    zeros = dict.fromkeys(list(itertools.combinations("abst", 2))[1:], 0)
    fit = irt.fit_mml(data, factors=factors, covariance=zeros)
    assert "two-tier" in str(fit)

    # The full integral, as a sum over both specific factors for each point of the general ones.
    [(items, _, covariance)] = slow.groups_of(fit).values()
    (general, mass), (specific, own) = (
        slow.points(np.zeros(2), covariance[:2, :2], 25),
        slow.standard_points(2, 21),
    )
    joint = np.array(
        [
            slow.likelihoods(items, data, np.vstack([np.outer(point, own * 0 + 1), specific])) @ own
            for point in general.T
        ]
    )
    assert_close(fit.loglik, np.log(mass @ joint).sum(), 0.03)
    scores = irt.score(fit, method="eap")
    assert_close(scores["theta_a"], (mass * general[0]) @ joint / (mass @ joint), 0.005)


def test_change_between_two_times():
    slopes = np.kron(np.eye(2), [[1.2], [1.5], [1.8]])
    rng = np.random.default_rng(3)
    theta = rng.multivariate_normal([0, 0.6], [[1, 0.7], [0.7, 1.69]], 3000)
    data = pd.DataFrame(theta @ slopes.T + rng.logistic(size=(3000, 6)) > 0).astype(int)
    data.columns = [f"q{k}" for k in range(1, 7)]
    free = {"mean": {"b": "free"}, "sd": {"b": "free"}}
    fit = irt.fit_mml(data, factors=TWO, equal=[["q1", "q4"], ["q2", "q5"], ["q3", "q6"]], **free)
    table = fit.parameters().query("item == '(population)'")
    assert (abs(table["estimate"] - [0.6, 0.7, 1.69]) < 3 * table["se"]).all()
    with pytest.raises(irt.InputError, match="identif"):
        irt.fit_mml(data, factors=TWO, **free)


def test_gauss_hermite_points_are_numpys(lsat7):
    with pytest.warns(irt.ConvergenceWarning, match="so few quadrature points"):
        fit = irt.fit_mml(lsat7, quadrature="gauss-hermite", points=4)
    theta, mass = np.polynomial.hermite_e.hermegauss(4)
    each = slow_irt.likelihoods(slow_irt.items_of(fit)[0], lsat7.to_numpy(), theta)
    assert_close(fit.loglik, np.log(each @ mass / mass.sum()).sum(), 1e-6)
    usual, many = irt.fit_mml(lsat7), irt.fit_mml(lsat7, quadrature="gauss-hermite")
    assert_close(
        many.parameters()[["estimate", "se"]], usual.parameters()[["estimate", "se"]], 2e-3
    )
