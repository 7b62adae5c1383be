"""Conditional ML against psychotools and enumeration."""

import numpy as np
import pandas as pd
import pytest
import slow_rasch as slow
from support import assert_close, etas, rasch_data, reference

import irtkit as irt


@pytest.mark.parametrize(
    "case", ["anxiety", "depression", "hads", "fraction", "neuroticism", "verbal"]
)
def test_matches_psychotools(case, request):
    fit, answer = irt.fit_cml(request.getfixturevalue(case)), reference("cml_thresholds", case)
    assert list(fit.parameters()["item"]) == list(answer["item"])
    assert_close(fit.parameters()[["estimate", "se"]], answer[["estimate", "se"]], 1e-4)
    assert_close(fit.loglik, answer["loglik"].iloc[0], 1e-6)
    assert fit.converged
    assert fit.n_parameters == len(answer) - 1


@pytest.mark.parametrize("case", ["verbal", "neuroticism"])
def test_rating_scale_matches_psychotools(case, request):
    fit, answer = irt.fit_cml(request.getfixturevalue(case), "rsm"), reference("rasch_rsm", case)
    assert_close(fit.parameters()[["estimate", "se"]], answer[["estimate", "se"]], 1e-4)
    assert_close(fit.loglik, answer["loglik"].iloc[0], 1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("tops", "options"),
    [
        ([1, 1], {}),
        ([1] * 8, {"model": "rasch"}),
        ([1, 2, 3, 2, 4], {}),
        ([3] * 5, {"model": "rsm"}),
        ([2] * 5, {"equal": [["q1", "q4"], ["q2", "q5"]]}),
        ([2] * 4, {"model": "rsm", "equal": [["q2", "q3"]]}),
    ],
)
def test_engines_agree(seed, tops, options):
    data = rasch_data(seed, 400, tops)
    levels = {name: range(top + 1) for name, top in zip(data, tops, strict=True)}
    glm, newton = (irt.fit_cml(data, engine=e, levels=levels, **options) for e in ("glm", "newton"))
    assert newton.glm is None
    assert glm.glm.model.family.__class__.__name__ == "Poisson"
    assert_close(glm.parameters()["estimate"], newton.parameters()["estimate"], 1e-6)
    assert_close(glm.cov, newton.cov, 1e-6)
    assert_close(glm.loglik, newton.loglik, 1e-6)


def test_glm_reaches_the_same_maximum_from_a_cold_start(anxiety):
    warm = irt.fit_cml(anxiety).glm
    assert warm.nobs == 4**7 - 28  # the patterns with a score of 19
    assert_close(warm.model.fit(tol=1e-12).params, warm.params, 1e-6)


def test_automatic_engine():
    assert irt.fit_cml(rasch_data(0, 200, [1] * 14)).glm is not None
    assert irt.fit_cml(rasch_data(0, 200, [1] * 15)).glm is None
    assert irt.fit_cml(rasch_data(0, 200, [1] * 5, missing=0.1)).glm is None


@pytest.mark.parametrize("seed", range(5))
def test_gamma_polynomials_match_enumeration(seed):
    tops = np.random.default_rng(seed).integers(1, 4, 6)
    levels = {f"q{k}": range(top + 1) for k, top in enumerate(tops, 1)}
    fit = irt.fit_cml(rasch_data(seed, 500, tops), engine="newton", levels=levels)
    assert_close(irt.score_table(fit)["log_gamma"], slow.log_gamma(etas(fit)), 1e-11)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("equal", [None, {"q2": "a", "q4": "a", "q1": "b"}])
def test_maximises_the_enumerated_likelihood(missing, equal):
    data = rasch_data(1, 300, [1, 2, 3, 2], missing)
    fit = irt.fit_cml(data, equal=equal, engine="newton")
    # Free parameters to thresholds, written out by hand.
    basis = np.eye(8)[[0, 1, 2, 3, 4, 5, 1, 2], :6] if equal else np.eye(8)
    basis = (basis - basis.mean(axis=0))[:, 1:]
    thresholds = fit.parameters()["estimate"].to_numpy()

    def loglik(x):
        parts = np.split(thresholds + basis @ x, [1, 3, 6])
        return slow.conditional_loglik(data, [np.r_[0, -part.cumsum()] for part in parts])

    zero = np.zeros(basis.shape[1])
    assert fit.n_parameters == len(zero)
    assert_close(thresholds, basis @ np.linalg.lstsq(basis, thresholds)[0], 1e-12)
    assert_close(fit.loglik, loglik(zero), 1e-9)
    assert_close(slow.numerical_gradient(loglik, zero), 0, 1e-6)
    assert_close(
        fit.cov, basis @ np.linalg.solve(-slow.numerical_hessian(loglik, zero), basis.T), 1e-6
    )


@pytest.mark.parametrize(("n_items", "top"), [(500, 1), (160, 4)])
def test_long_tests_stay_accurate(n_items, top):
    data = rasch_data(2, 600, [top] * n_items, spread=1.0, sd=2.5)
    fit = irt.fit_cml(data)
    weights, gamma = etas(fit), slow.log_gamma_long
    assert_close(fit.loglik, slow.conditional_loglik(data, weights, gamma), 1e-6)
    assert_close(irt.score_table(fit)["log_gamma"], gamma(weights), 1e-8)
    # The likelihood equations, and the information along one direction.
    direction = [np.r_[0, np.random.default_rng(k).normal(size=top)] for k in range(n_items)]

    def along(t):
        moved = [w + t[0] * d for w, d in zip(weights, direction, strict=True)]
        return slow.conditional_loglik(data, moved, gamma)

    d = np.concatenate([d[1:] for d in direction])
    assert_close(slow.numerical_gradient(along, np.zeros(1)), 0, 1e-3)
    # pinv is the information on vectors whose thresholds sum to zero.
    category = np.tile(np.arange(1, top + 1), n_items)
    d = d - category * d[top - 1 :: top].sum() / (top * n_items)
    information = d @ np.linalg.pinv(fit.covariance("intercept").to_numpy(), rcond=1e-9) @ d
    assert_close(information / -slow.numerical_hessian(along, np.zeros(1))[0, 0], 1, 1e-5)


def test_rating_scale_keeps_a_category_that_one_item_lacks():
    data = rasch_data(3, 300, [3] * 4)
    data["q2"] = data["q2"].clip(upper=2)
    with pytest.warns(irt.DataWarning, match="kept.*3 of q2"):
        fit = irt.fit_cml(data, "rsm")
    assert fit.items.loc["q2", "codes"] == (0, 1, 2, 3)
    assert_close(fit.loglik, slow.conditional_loglik(data, etas(fit)), 1e-9)


def test_rating_scale_has_a_block_for_each_set_of_levels():
    data = rasch_data(4, 400, [2, 2, 3, 3])
    fit = irt.fit_cml(data, "rsm", levels={"q1-q2": range(3), "q3-q4": range(4)})
    assert fit.n_parameters == 3 + 1 + 2
    assert "One rating scale: q3, q4" in str(fit)


def test_keep_is_exact_where_no_empty_score_matters(lsat7):
    for data in (lsat7, lsat7[lsat7.sum(axis=1).isin([1, 2, 4])]):
        kept = irt.fit_cml(data, empty_scores="keep")
        assert_close(kept.cov, irt.fit_cml(data, engine="newton").cov, 1e-8)
        assert "changes nothing" in str(kept)


def test_threads_change_nothing(monkeypatch):
    data, fits = rasch_data(5, 500, [2] * 12, missing=0.2), []
    for threads in "13":
        monkeypatch.setenv("IRTKIT_THREADS", threads)
        fits.append(irt.fit_cml(data).parameters())
    pd.testing.assert_frame_equal(*fits, check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "2pl"}, "model='2pl' is not one of"),
        ({"model": "rasch"}, "binary items.*S1WantCurse"),
        ({"engine": "fast"}, "engine='fast'"),
        ({"engine": "glm"}, "282,429,536,481 possible.*engine='newton'"),
        ({"engine": "newton", "empty_scores": "keep"}, "engine='glm'"),
        ({"equal": ["S1DoCurse", "S2DoCurse"]}, "list of groups"),
        ({"equal": [["S1DoCurse", "S2DoCurse"], ["S1DoCurse", "S3DoCurse"]]}, "more than once"),
        ({"items": "S1DoCurse"}, "at least two items"),
    ],
)
def test_bad_options(verbal, options, message):
    with pytest.raises(irt.InputError, match=message):
        irt.fit_cml(verbal, **options)


def test_glm_refuses_missing_responses(neuroticism):
    with pytest.raises(irt.InputError, match="missing in 106 rows"):
        irt.fit_cml(neuroticism, engine="glm")
