"""Priors, anchors and codes do what the user meant, or say that they don't."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import slow_irt as slow
from scipy.optimize import minimize
from scipy.special import expit
from support import assert_close

import irtkit as irt


def guessed(seed, guessing, n=2000):
    rng = np.random.default_rng(seed)
    p = expit(1.6 * (rng.normal(size=(n, 1)) - np.linspace(-0.5, 1.5, 15)))
    return pd.DataFrame(rng.random(p.shape) < guessing + (1 - guessing) * p).astype(int)


def advised(text):
    return eval(re.search(r"priors=(\{.*?\}+)", text)[1], {"scipy": scipy})


def test_a_prior_in_conflict_says_so_and_its_advice_covers():
    covered = []
    for seed in range(6):
        data = guessed(seed, 0.35)
        priors = advised(
            " ".join(n for n in irt.fit_mml(data, "3pl").summary().notes if "put" in n)
        )
        table = (
            irt.fit_mml(data, "3pl", priors=priors).parameters().query("parameter == 'guessing'")
        )
        covered.append((table["lower"] < 0.35) & (table["upper"] > 0.35))
    assert np.mean(covered) > 0.9
    assert "put the guessing" not in str(irt.fit_mml(guessed(0, 0.2), "3pl"))


@pytest.mark.parametrize("options", [{}, {"model": "nominal"}, {"factors": 2}], ids=str)
def test_the_prior_advised_for_runaway_slopes_holds_them(options):
    data, _ = slow.simulated(["grm"] * 6, 300, 1)
    data["copy"] = data["q1"]
    with pytest.warns(irt.ConvergenceWarning, match="run off") as caught:
        irt.fit_mml(data, **options)
    priors = advised(" ".join(str(own.message) for own in caught))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert irt.fit_mml(data, priors=priors, **options).converged
    assert not any("priors=" in str(own.message) for own in caught)


def test_a_bounded_prior_reaches_the_bounded_maximum(lsat7):
    rows = lsat7.value_counts().reset_index().to_numpy()

    def deviance(x):
        items = [{"model": "2pl", "slope": a, "intercept1": d} for a, d in x.reshape(2, 5).T]
        return -rows[:, 5] @ slow.logliks(items, 0, 1, rows[:, :5])

    best = minimize(deviance, np.ones(10), bounds=[(0.9, 1.3)] * 5 + [(None, None)] * 5)
    fit = irt.fit_mml(lsat7, priors={"slope": scipy.stats.uniform(0.9, 0.4)})
    assert_close(fit.loglik, -best.fun, 0.002)
    assert_close(fit.items["slope"], best.x[:5], 0.005)
    assert list(fit.parameters()["note"][::2] == "at its prior's bound") == [
        slope in (0.9, 1.3) for slope in best.x[:5]
    ]


def test_only_the_unlinked_items_are_named():
    data, _ = slow.simulated(["2pl"] * 9, 1200, 1)
    anchors, data = irt.fit_mml(data, items="q1-q3").model, data.astype(float)
    data.iloc[:600, 6:] = data.iloc[600:, :6] = np.nan
    with pytest.warns(irt.DataWarning, match="No anchor links q7, q8, q9:"):
        irt.fit_mml(data, fixed=anchors)


def test_the_model_of_new_items_beside_other_anchors_is_named():
    data = guessed(1, 0.1)
    anchors = irt.fit_mml(data.iloc[:, :8], "3pl").model
    assert re.search("2pl.*model=", " ".join(irt.fit_mml(data, fixed=anchors).summary().notes))


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_a_fixed_value_stays_with_its_code():
    data, _ = slow.simulated(["grm"] * 5, 500, 1, top=3)
    data["q1"] = data["q1"].replace(1, 0)
    fit = irt.fit_mml(data, fixed={"threshold3": {"q1": 1.25}}, mean=0, sd=1)
    assert fit.items.loc["q1", "codes"] == (0, 2, 3)
    assert_close(fit.items.loc["q1", "threshold2"], 1.25, 1e-12)
    with pytest.raises(irt.InputError, match="Nobody gave 1 to 'q1'.*levels="):
        irt.fit_mml(data, fixed={"threshold1": {"q1": 0}})


def test_codes_in_steps_are_advised_levels():
    data, _ = slow.simulated(["grm"] * 5, 500, 1, top=4)
    with pytest.raises(irt.InputError, match=r"levels=\[0, 25, 50, 75, 100\]"):
        irt.fit_mml(25 * data)
    assert irt.fit_mml(25 * data, levels=range(0, 101, 25)).loglik == irt.fit_mml(data).loglik


def test_a_nominal_scale_ignores_the_labels():
    rng = np.random.default_rng(1)
    theta = rng.normal(size=800)
    right = theta[:, None] * 1.5 + rng.logistic(size=(800, 10)) > -0.5
    chosen = np.where(right, 0, rng.integers(1, 4, right.shape))
    for _ in range(4):
        labelled = np.column_stack([rng.permutation(4)[own] for own in chosen.T])
        scores = irt.score(irt.fit_mml(labelled, "nominal"))["theta"]
        assert np.corrcoef(scores, theta)[0, 1] > 0.8


def test_order_by_value_labels():
    data, _ = slow.simulated(["grm"] * 4, 300, 1)
    jumbled = (data + 1) % 3
    with pytest.raises(irt.InputError, match="needs value labels"):
        irt.fit_mml(jumbled, order="label")
    jumbled.attrs["value_labels"] = {q: {1.0: "a", 2.0: "b", 0.0: "c"} for q in data}
    assert_close(irt.fit_mml(jumbled, order="label").loglik, irt.fit_mml(data).loglik, 1e-9)


@pytest.mark.parametrize("use", [irt.score_table, irt.sum_score_fit])
def test_sum_scores_warn_of_mixed_signs(use):
    data, _ = slow.simulated(["grm"] * 6, 400, 1)
    data["q2"] = 2 - data["q2"]
    with pytest.warns(irt.DataWarning, match="reverse-keyed"):
        fit = irt.fit_mml(data)
    with pytest.warns(irt.DataWarning, match="q2 have the opposite sign.*reverse="):
        use(fit)
    use(irt.fit_mml(data, reverse="q2"))
