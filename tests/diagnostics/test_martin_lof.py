"""Martin-Löf's test against eRm, the macro and a slow bootstrap."""

import importlib

import numpy as np
import pandas as pd
import pytest
import slow_rasch as slow
from scipy.stats import ks_2samp
from support import assert_close, etas, rasch_data, reference

import irtkit as irt

HALVES = ["q1-q2", "q3-q4"]


@pytest.mark.parametrize("engine", ["auto", "newton"])
@pytest.mark.parametrize("case", ["hads", "verbal"])
def test_matches_erm(case, engine, request):
    data, answer = request.getfixturevalue(case), reference("martin_lof", case).iloc[0]
    test = irt.martin_lof(
        data, [data.columns[0::2], data.columns[1::2]], bootstrap=0, engine=engine
    )
    assert_close(test.statistic, answer["statistic"], 1e-4)
    assert test.df == answer["df"]
    assert np.isnan(test.p_bootstrap)


def test_hads_null_distribution_of_the_macro(hads):
    scales = {"a": hads.columns[0::2], "d": hads.columns[1::2]}
    test = irt.martin_lof(hads, scales, seed=1, resample_scores=True)
    assert list(test.scales["engine"]) == ["glm", "glm", "newton"]
    assert (round(test.p_value, 4), test.p_bootstrap, test.n_failed) == (0.9998, 1 / 1001, 0)
    null = test.history["statistic"]
    # Three standard errors of the difference between two runs of 1,000.
    assert_close(null.mean(), 194.7, 2.5)
    assert_close(null.std(), 18.2, 1.8)
    assert_close(null.quantile(0.95), 225.4, 5.5)
    assert str(test).splitlines()[2].startswith("Bootstrap p")


def test_three_subscales():
    max_scores = [1, 2, 1, 1, 2, 1]
    data = rasch_data(0, 200, max_scores)
    test = irt.martin_lof(data, ["q1 q4", "q2 q6", "q3 q5"], bootstrap=0)
    expected = slow.martin_lof(data.to_numpy(), max_scores, [[0, 3], [1, 5], [2, 4]])
    assert_close(test.statistic, expected, 1e-6)
    assert test.df == 3 * 4 * 4 - 9 - 2


@pytest.mark.parametrize("scales", [[[0, 1], [2, 3, 4, 5]], [[0, 3], [1, 5], [2, 4]]])
def test_null_matches_a_slow_bootstrap(scales):
    max_scores = [1, 2, 1, 1, 1, 1]
    data = rasch_data(1, 40, max_scores)
    weights = etas(irt.fit_cml(data))
    rng = np.random.default_rng(0)
    patterns_at_total = {r: slow.given_score(weights, r) for r in range(8)}

    def replicate():
        by_person = [patterns_at_total[total] for total in data.sum(axis=1)]
        rows = np.array([rng.choice(patterns, p=p) for patterns, p in by_person])
        return slow.martin_lof(rows, max_scores, scales)

    test = irt.martin_lof(data, [data.columns[s] for s in scales], bootstrap=4000, seed=1)
    assert test.n_failed == 0
    assert ks_2samp(test.history["statistic"], [replicate() for _ in range(150)]).pvalue > 0.001


def test_subscale_without_finite_estimates():
    data = rasch_data(3, 150, [1] * 4)
    data["q2"] &= data["q1"]
    test = irt.martin_lof(data, HALVES, bootstrap=0)
    assert_close(test.statistic, slow.martin_lof(data.to_numpy(), [1] * 4, [[0, 1], [2, 3]]), 1e-6)
    assert "uses the upper limit (supremum)" in str(test)


def test_seed_fixes_the_result(monkeypatch, verbal):
    def history(threads, data=verbal, **options):
        monkeypatch.setenv("IRTKIT_THREADS", threads)
        options = {"bootstrap": 200, "seed": 5} | options
        return irt.martin_lof(data, np.split(verbal.columns.to_numpy(), 2), **options).history

    first = history("1")
    for threads in "25":
        pd.testing.assert_frame_equal(history(threads), first, check_exact=True)
    pd.testing.assert_frame_equal(history("2", bootstrap=50), first.head(50), check_exact=True)
    pd.testing.assert_frame_equal(
        history("2", verbal.value_counts().reset_index(), freq="count"), first
    )
    assert (history("2", seed=6)["statistic"] != first["statistic"]).all()


def test_unseeded_run_can_be_repeated():
    data = rasch_data(4, 100, [1] * 4)
    test = irt.martin_lof(data, HALVES, bootstrap=20)
    assert irt.martin_lof(data, HALVES, bootstrap=20, seed=test.seed).history.equals(test.history)


def test_complete_cases(neuroticism):
    scales = ["N1-N2", "N3-N5"]
    test = irt.martin_lof(neuroticism, scales, bootstrap=0)
    assert test.n == 2694
    assert "106 people" in str(test)
    assert test.statistic == irt.martin_lof(neuroticism.dropna(), scales, bootstrap=0).statistic


def test_failed_replicates_are_counted(monkeypatch):
    module = importlib.import_module("irtkit.diagnostics.martin_lof")
    outcomes = np.array([np.nan, 1e6, 0, 0, np.nan])
    monkeypatch.setattr(module, "_statistics", lambda *args: outcomes[: len(args[-1])])
    with pytest.warns(irt.ConvergenceWarning, match="2 failed"):
        test = irt.martin_lof(rasch_data(4, 100, [1] * 4), HALVES, bootstrap=5)
    assert (test.n_failed, test.p_bootstrap) == (2, (1 + 1) / (1 + 3))
    assert test.history["converged"].sum() == 3


@pytest.mark.parametrize(
    ("scales", "options", "message"),
    [
        (["q1-q4"], {}, "two or more subscales"),
        (["q1", "q2-q4"], {}, "two or more items"),
        (["q1-q3", "q3-q4"], {}, "q3 more than once"),
        (["q1 q2", "q3 q7"], {}, "'q7' is not among"),
        (HALVES, {"bootstrap": True}, "bootstrap must be a whole number"),
        (HALVES, {"seed": -1}, "seed must be"),
    ],
)
def test_bad_calls(scales, options, message):
    with pytest.raises(irt.InputError, match=message):
        irt.martin_lof(rasch_data(4, 100, [1] * 4), scales, **options)


def test_a_fit_brings_its_responses(verbal):
    options = {"scales": [verbal.columns[:3], verbal.columns[3:6]], "bootstrap": 9, "seed": 1}
    reverse = verbal.columns[[0, 9]]
    fit = irt.fit_mml(verbal.assign(**(2 - verbal[reverse])), reverse=reverse)
    assert irt.martin_lof(fit, **options).history.equals(irt.martin_lof(verbal, **options).history)
