"""Marginal ML with few people and many items, as when programs are compared on a benchmark."""

import exams
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import irtkit as irt

PRIORS = {"slope": stats.norm(0, 3), "intercept": stats.norm(0, 3)}


def benchmark(n_items, people=40):
    rng = np.random.default_rng(3)
    theta = rng.normal(size=people)
    slopes = rng.lognormal(0.1, 0.35, n_items)
    return exams.binary(rng, theta, rng.normal(0, 1.2, n_items), slopes), theta


def test_the_scores_keep_the_stated_scale_and_no_sound_item_is_called_reversed():
    data, theta = benchmark(500)
    fit = irt.fit_mml(data, priors=PRIORS, levels=[0, 1])
    scores = irt.score(fit, method="eap")
    assert_close(
        [scores["theta"].mean(), np.sqrt(scores["theta"].var(ddof=0) + (scores["se"] ** 2).mean())],
        [0, 1],
        0.02,
    )
    assert np.corrcoef(scores["theta"], theta)[0, 1] > 0.98
    assert "rescaled to match the assumed population" in " ".join(str(fit).split())
    assert (fit.items["note"] == "negative slope, perhaps by chance").any()


def test_an_item_that_clearly_runs_backwards_is_still_named():
    data, theta = benchmark(200)
    with pytest.warns(irt.DataWarning, match="negative slope: backwards"):
        irt.fit_mml(data.assign(backwards=1 * (theta < 0)), priors=PRIORS, levels=[0, 1])


def test_priors_leave_the_scale_of_a_large_sample_alone():
    fit = irt.fit_mml(benchmark(20, people=1000)[0], priors=PRIORS)
    assert "assumed population" not in " ".join(str(fit).split())


def test_priors_place_an_item_that_nobody_solved():
    data = benchmark(20)[0].assign(unsolved=0)
    priors = PRIORS | {"slope": stats.lognorm(0.5)}
    thresholds = irt.fit_mml(data, priors=priors).items["threshold1"]
    assert thresholds.drop("unsolved").max() < thresholds["unsolved"] < 20
    with pytest.raises(irt.EstimationError, match="everyone who answered 'unsolved' gave 0"):
        irt.fit_mml(data, priors={"slope": stats.lognorm(0.5)})


def test_an_option_that_one_person_chose_is_named_for_an_infinite_slope():
    answers = exams.multiple_choice(1, 300, 12)
    answers.loc[0] = ["E", *["A"] * 11]
    answers = answers[(answers.index == 0) | ((answers == "A").sum(axis=1) < 10)]
    with pytest.warns(irt.ConvergenceWarning, match=r"Hardly anybody chose 'E' of i1 \(1 person\)"):
        irt.fit_mml(answers, "nominal")
    assert irt.fit_mml(
        answers, "nominal", recode={"i1": {"E": None}}, levels=list("ABCD")
    ).converged
