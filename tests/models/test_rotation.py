from itertools import permutations

import numpy as np
import pytest
import slow_factors as slow
from slow_rasch import numerical_gradient
from support import assert_close, reference

import irtkit as irt
from irtkit.models.rotation import METHODS, Criterion

STORED = reference("rotations")


def stored(case, rotation, normalize=False):
    rows = STORED.query("case == @case and rotation == @rotation and normalize == @normalize")
    return rows.pivot(index="item", columns="factor", values="loading").to_numpy()


def rotated(slopes, rotation):
    return slopes @ np.linalg.inv(Criterion(rotation, *slopes.shape).solve(slopes)).T


@pytest.fixture(scope="module")
def fit():
    slopes = np.array([[1.6, 0.2, 0], [0.1, 1.4, 0.3], [0.4, 0, 1.5]]).repeat(3, axis=0)
    return irt.fit_mml(slow.draw(slopes, 600, 1)[0], factors=3, rotation=None)


@pytest.fixture(scope="module")
def two_factors():
    slopes = np.array([[1.6, 0.1], [0, 1.4]]).repeat(4, axis=0)
    return irt.fit_mml(slow.draw(slopes, 600, 1)[0], factors=2, rotation=None)


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("case", ["two", "three"])
def test_matches_gparotation(case, method, normalize):
    answer, slopes = stored(case, method, normalize), stored(case, "unrotated")
    if (case, method) == ("three", "covarimin"):
        assert answer.size == 0  # GPArotation does not converge either
        with pytest.raises(irt.EstimationError, match="covarimin rotation degenerates"):
            rotated(slopes, irt.Rotation(method, normalize=normalize, starts=2))
        return
    ours, answer = (
        rotated(slopes, irt.Rotation(method, normalize=normalize)),
        answer * np.sign(answer.sum(axis=0)),
    )
    assert (
        min(np.abs(ours[:, order] - answer).max() for order in permutations(range(len(ours.T))))
        < 1e-4
    )


@pytest.mark.parametrize("method", METHODS)
def test_changes_no_probability(fit, two_factors, method):
    fit = two_factors if method == "covarimin" else fit
    turned = fit.rotate(method)
    before, after = (irt.score(f).filter(like="theta").head(40) for f in (fit, turned))
    assert_close(turned.model.probabilities(after), fit.model.probabilities(before), 1e-7)
    assert_close(turned.model.loadings["communality"], fit.model.loadings["communality"], 1e-9)
    assert (turned.items.filter(like="slope_").sum() > 0).all()
    assert_close(turned.model.population, [[0, 1, 0, 0]] * len(after.T), 1e-12)
    oblique = method.startswith("ob") or method.endswith("min")
    assert (turned.model.correlations.to_numpy() != np.eye(len(after.T))).any() == oblique
    assert turned.rotate("none").model == fit.model


@pytest.mark.parametrize("method", ["varimax", "quartimin", "obparsimax"])
def test_errors_follow_from_rotating_again(fit, method):
    rotation = irt.Rotation(method, starts=1, tolerance=1e-7)
    is_slope = fit.parameters()["parameter"].str.startswith("slope").to_numpy()

    def after(slopes):
        slopes = slopes.reshape(-1, 3)
        t = Criterion(rotation, *slopes.shape).solve(slopes)
        correlations = (t.T @ t)[np.tril_indices(3, -1)] if method != "varimax" else []
        return np.r_[(slopes @ np.linalg.inv(t).T).ravel(), correlations]

    jacobian = numerical_gradient(after, fit.parameters()["estimate"].to_numpy()[is_slope], 1e-3).T
    expected = jacobian @ fit.cov.to_numpy()[np.ix_(is_slope, is_slope)] @ jacobian.T
    table = fit.rotate(rotation).parameters()
    assert_close(
        table["se"][~table["parameter"].str.startswith("intercept")],
        np.sqrt(np.diag(expected)),
        1e-3,
    )


def test_rotated_errors_match_a_confirmatory_fit_of_the_same_model():
    data = slow.draw([[1.6, 0], [1.2, 0.4], [1.4, 0.8], [0.3, 1.5], [0, 1.1], [0.2, 1.8]], 800, 2)[
        0
    ]
    exploratory = irt.fit_mml(data, factors=2).parameters()
    confirmatory = irt.fit_mml(data, factors={"a": "q1-q5", "b": "q2-q6"}).parameters()
    first, second = (
        t[t["parameter"].str.startswith("intercept")] for t in (exploratory, confirmatory)
    )
    assert_close(first[["estimate", "se"]], second[["estimate", "se"]], 0.002)


def test_too_few_iterations(fit):
    with pytest.warns(irt.ConvergenceWarning, match="quartimin rotation did not converge"):
        unfinished = fit.rotate(irt.Rotation("quartimin", max_iterations=2))
    assert "quartimin, NOT converged" in str(unfinished.summary())
    assert "NOT" not in str(unfinished.rotate("quartimin").summary())
