"""Conditional ML of multistage tests, and the tests of fit of routed data."""

from itertools import product

import exams
import numpy as np
import pandas as pd
import pytest
from slow_rasch import numerical_gradient, numerical_hessian
from support import assert_close, etas, rasch_data, reference

import irtkit as irt

STAGES = {"last module": ["q1-q2", "q3-q6"], "all so far": ["q1-q2", "q1-q6"]}


def given_items(x, rule):
    """Three stages: q1 and q2; then q3 and q4, or q5 and q6; then q7 or q8."""
    first = x[0] + x[1]
    second = [2, 3] if first <= 1 else [4, 5]
    total = x[second[0]] + x[second[1]]
    is_low = total <= 1 if rule == "last module" else first + total <= 3
    return [0, 1, *second, 6 if is_low else 7]


def three_stages(rule, seed=1):
    complete = rasch_data(seed, 3000, [2, 1, 2, 1, 1, 2, 2, 1], spread=0.3)
    is_given = [np.isin(range(8), given_items(x, rule)) for x in complete.to_numpy()]
    return complete.where(np.array(is_given))


def follows(data, rule):
    rows = data.to_numpy(float)
    return all(given_items(x, rule) == np.flatnonzero(x >= 0).tolist() for x in rows)


def test_two_stages_match_r():
    fit = irt.fit_cml(reference("exams/two_stage_binary"), routing="i1-i6")
    answer = reference("exams/two_stage_estimates")
    table = fit.parameters().query("parameter == 'threshold1'")
    assert_close(table[["estimate", "se"]], answer[["estimate", "se"]], 1e-6)
    assert_close(fit.loglik, reference("exams/two_stage_fits")["loglik"], 1e-5)


@pytest.mark.parametrize("rule", STAGES)
def test_three_stages_are_at_the_maximum_of_the_likelihood_of_all_patterns(rule):
    data = three_stages(rule)
    fit = irt.fit_cml(data, routing=STAGES[rule])
    tops = data.max().astype(int).to_numpy()
    patterns = {
        tuple(x[i] if i in given_items(x, rule) else -1 for i in range(8))
        for x in product(*(range(top + 1) for top in tops))
    }
    counts = data.fillna(-1).astype(int).value_counts().reindex(sorted(patterns), fill_value=0)
    x = np.array(counts.index.tolist())
    path_and_total = [(*(row >= 0), row.clip(0).sum()) for row in x]
    has_category = np.array([x[:, i] == k for i in range(8) for k in range(1, tops[i] + 1)]).T

    def loglik(eta):
        weights = pd.Series(np.exp(has_category @ eta))
        return counts.to_numpy() @ np.log(
            weights / weights.groupby(pd.Series(path_and_total)).transform("sum")
        )

    best = np.concatenate([eta[1:] for eta in etas(fit)])
    assert_close(loglik(best), fit.loglik, 1e-7)
    assert_close(numerical_gradient(loglik, best), 0, 1e-3)
    # The first thresholds of q1 and q2 are minus the intercepts number 0 and 2.
    contrast = np.eye(len(best))[0] - np.eye(len(best))[2]
    variance = contrast @ np.linalg.pinv(-numerical_hessian(loglik, best, 0.002), 1e-4) @ contrast
    labels = [("q1", "threshold1"), ("q2", "threshold1")]
    covariance = fit.covariance().loc[labels, labels].to_numpy()
    assert_close([1, -1] @ covariance @ [1, -1] / variance, 1, 0.001)


@pytest.mark.parametrize("rule", STAGES)
def test_simulated_people_follow_the_rule_and_give_the_estimates_back(rule, tmp_path):
    fit = irt.fit_cml(three_stages(rule), routing=STAGES[rule])
    assert follows(irt.simulate(fit, seed=1), rule)
    assert follows(irt.simulate(fit, theta=np.linspace(-3, 3, 300), seed=1), rule)
    fit.model.save(tmp_path / "model.json")
    again = irt.refit(irt.load(tmp_path / "model.json"), irt.simulate(fit, 100_000, seed=1))
    assert_close(np.concatenate(etas(again)), np.concatenate(etas(fit)), 0.08)


def test_data_that_break_the_rule_are_refused_with_their_rows():
    data = exams.two_stage(1)
    broken = data.copy()
    broken.loc[7, "i7":] = np.roll(data.loc[7, "i7":], 6)
    with pytest.raises(irt.InputError, match=r"break the routing rule. Rows.* 7 .*Check those"):
        irt.fit_cml(broken, routing="i1-i6")
    with pytest.raises(irt.InputError, match="score omitted answers as 0"):
        irt.fit_cml(data.assign(i2=data["i2"].mask(data.index == 7)), routing="i1-i6")
    with pytest.raises(irt.InputError, match="on the sum of all items so far"):
        irt.fit_cml(three_stages("all so far"), routing=STAGES["last module"])
    with pytest.raises(irt.InputError, match="routing= cannot be combined with"):
        irt.fit_cml(data, routing="i1-i6", dependence=[("i1", "i2")])
    with pytest.warns(irt.DataWarning, match="The simulated people keep those gaps"):
        irt.simulate(irt.fit_mml(data, "rasch"))


def test_only_a_routed_bootstrap_tests_a_conditional_fit():
    fit = irt.fit_cml(
        exams.two_stage(1, flat=9, people=3000), routing=["i1", "i2", "i3", "i4", "i5", "i6"]
    )
    with pytest.warns(irt.DataWarning, match="Only the p-values of a bootstrap hold"):
        irt.conditional_fit(fit)
    p = irt.conditional_fit(fit, bootstrap=39, seed=1, progress=False).table["p_familywise"]
    assert p["i9"] <= 0.05


@pytest.mark.parametrize(("flat", "verdict"), [(None, "| Met |"), (3, "Tests of items reject i3")])
def test_a_report_judges_the_items_of_routed_data_after_marginal_ml(flat, verdict, tmp_path):
    fit = irt.fit_mml(exams.two_stage(1, flat), "rasch")
    path = irt.report(fit, tmp_path / "r.md", tests=["pseudocount_fit"], bootstrap=0, seed=1)
    [line] = [
        line for line in path.read_text("utf-8").splitlines() if line.startswith("| Item fit")
    ]
    assert verdict in line
