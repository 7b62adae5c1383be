"""BFGS against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der
from scipy.special import expit, log_expit
from support import assert_close

from irtkit.estimation.shared.quasi_newton import bfgs_one, bfgs_stack
from irtkit.kernels.bfgs import bfgs


def poisson(counts):
    """The log-likelihood of log means, whose maximum is at log(counts)."""

    def objective(x, sets):
        return (counts[sets] * x - np.exp(x)).sum(axis=1), counts[sets] - np.exp(x)

    return objective


def rosenbrock(x, sets):
    return -rosen(x.T), -np.array([rosen_der(row) for row in x])


def test_each_set_reaches_its_closed_form():
    counts = np.random.default_rng(1).uniform(0.1, 500, (40, 6))
    start = np.zeros(counts.shape)
    x, values = bfgs(poisson(counts), start, np.eye(6), 1e-14, 500)
    assert_close(x, np.log(counts), 1e-6)
    assert_close(values, (counts * np.log(counts) - counts).sum(axis=1), 1e-8)
    assert not start.any()
    assert np.array_equal(bfgs_stack(poisson(counts), start, np.eye(6), 1e-14, 500), x)


def test_a_logistic_regression_agrees_with_scipy():
    rng = np.random.default_rng(2)
    signed = rng.normal(0.3, 1, (200, 5))

    def objective(x):
        return log_expit(signed @ x).sum(), expit(-signed @ x) @ signed

    theirs = minimize(lambda x: -objective(x)[0], np.zeros(5), method="Powell", tol=1e-13)
    x, value = bfgs_one(objective, np.zeros(5), np.eye(5), 1e-14)
    assert_close(x, theirs.x, 1e-5)
    assert value == pytest.approx(-theirs.fun, abs=1e-9)


def test_the_steps_are_those_of_the_textbook_update():
    counts, visited = np.array([[2.0, 3.0, 1.5]]), []

    def objective(x, sets):
        visited.append(x[0].copy())
        return poisson(counts)(x, sets)

    x, inverse = np.zeros(3), np.eye(3) / 4
    bfgs(objective, x[None], inverse, 1e-12, 100)
    assert len(visited) > 6
    for point in visited[1:]:
        step = inverse @ (counts[0] - np.exp(x))
        fall = np.exp(x + step) - np.exp(x)
        projection = np.eye(3) - np.outer(step, fall) / (step @ fall)
        inverse = projection @ inverse @ projection.T + np.outer(step, step) / (step @ fall)
        x = x + step
        assert_close(point, x, 1e-12)


def test_a_set_does_not_depend_on_the_others():
    # The function is not concave, and the sets finish after very different numbers of steps.
    start = np.vstack(
        [np.ones(2), np.full(2, 1.001), np.random.default_rng(3).normal(0, 3, (9, 2))]
    )
    sizes = []

    def objective(x, sets):
        sizes.append(len(sets))
        return rosenbrock(x, sets)

    together = bfgs(objective, start, np.eye(2), 1e-16, 500)[0]
    assert_close(together, np.ones(start.shape), 1e-6)
    assert sizes[0] > sizes[1] > sizes[64] > 0
    for row, x in zip(start, together, strict=True):
        assert np.array_equal(bfgs(rosenbrock, row[None], np.eye(2), 1e-16, 500)[0][0], x)


def test_a_singular_covariance_is_a_constraint():
    # The first two log means are held equal, and the last at its start.
    covariance = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]])
    x, _ = bfgs(poisson(np.array([[2.0, 8, 3]])), np.zeros((1, 3)), covariance, 1e-14, 100)
    assert_close(x[0], np.log([5, 5, 1]), 1e-7)


def test_a_supremum_at_infinity_is_reached():
    x, values = bfgs(poisson(np.array([[0.0, 4]])), np.zeros((1, 2)), np.eye(2), 1e-9, 200)
    assert values[0] == pytest.approx(4 * np.log(4) - 4, abs=1e-8)
    assert x[0, 0] < -18


@pytest.mark.parametrize("impossible", [np.nan, -np.inf])
def test_a_step_to_impossible_parameters_is_halved(impossible):
    def objective(x):
        return (np.log(x[0]) - 10 * x[0], 1 / x - 10) if x[0] > 0 else (impossible, x * np.nan)

    assert_close(bfgs_one(objective, np.ones(1), np.eye(1), 1e-14)[0], [0.1], 1e-7)


FAILING = {
    "no upper bound": lambda x: (x.sum(), np.ones(2)),
    "an infinite value": lambda x: (np.inf if x.any() else 0.0, np.ones(2)),
    "an impossible start": lambda x: (np.nan, x),
    "a start with no likelihood": lambda x: (-np.inf, np.ones(2)),
    "no gradient": lambda x: (0.0, x * np.nan),
    "a gradient that points downhill": lambda x: (-x.sum(), np.ones(2)),
}


@pytest.mark.parametrize("kind", FAILING)
def test_a_failure_spoils_only_its_set(kind):
    counts = np.full((3, 2), 5.0)

    def objective(x, sets):
        values, gradients = poisson(counts)(np.where(sets[:, None] == 1, 0, x), sets)
        for row in np.flatnonzero(sets == 1):
            values[row], gradients[row] = FAILING[kind](x[row])
        return values, gradients

    x, values = bfgs(objective, np.zeros((3, 2)), np.eye(2), 1e-14, 100)
    assert np.isnan([*x[1], values[1]]).all()
    assert_close(x[[0, 2]], np.log(counts[:2]), 1e-7)
    assert bfgs_one(FAILING[kind], np.zeros(2), np.eye(2), 1e-14) is None


def test_the_limits_on_steps_and_evaluations():
    def objective(x):
        return -((x[0] - 7) ** 2) / 2, 7 - x

    # It evaluates at 0, 2, 4, 6 and 7.
    assert bfgs_one(objective, np.zeros(1), np.eye(1), 1e-9, 4) is None
    assert_close(bfgs_one(objective, np.zeros(1), np.eye(1), 1e-9, 5)[0], [7], 1e-12)
