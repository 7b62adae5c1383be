"""A saved model keeps its errors and its constraints."""

import pickle

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy import stats
from support import ROOT, assert_close

import irtkit as irt

DATA = slow.simulated(["grm"] * 6, 500, 1)[0].assign(sex=np.arange(500) % 2, age=1.5)
CALLS = [
    (
        irt.fit_mml,
        {"equal": {"slope": ["q1", "q2"]}, "fixed": {"threshold1": {"q4": -1}}, "mean": 0},
    ),
    (irt.fit_mml, {"factors": {"a": "q1-q3", "b": "q4-q6"}, "covariance": {("a", "b"): 0.6}}),
    (irt.fit_mml, {"group": "sex", "free": "q2", "priors": {"slope": stats.lognorm(0.5)}}),
    (irt.fit_mml, {"link": "probit", "stopping": irt.Stopping(max_iterations=400)}),
    (irt.fit_mml, {"testlets": {"t": ["q1", "q2"]}, "split": {"q3": "sex"}}),
    (irt.fit_cml, {"dependence": [("q1", "q2")]}),
    (irt.fit_cml, {"equal": [["q1", "q2"]]}),
    (irt.fit_jml, {"model": "rsm"}),
]


def reloaded(fit, folder):
    fit.model.save(folder / "model.json")
    return irt.load(folder / "model.json")


@pytest.mark.parametrize(
    ("estimate", "options"), CALLS, ids=lambda own: str(own)[:24] * (type(own) is dict)
)
def test_refit_is_the_same_call_on_other_data(estimate, options, tmp_path):
    fit = estimate(DATA, items="q1-q6", **options)
    model = reloaded(fit, tmp_path)
    for own in (model, pickle.loads(pickle.dumps(fit.model))):
        assert own.parameters()[["estimate", "se"]].equals(fit.parameters()[["estimate", "se"]])
    again, direct = irt.refit(model, DATA[100:]), estimate(DATA[100:], items="q1-q6", **options)
    pd.testing.assert_frame_equal(again.parameters(), direct.parameters())


def test_anchors_stay_fixed(tmp_path):
    anchors = irt.fit_mml(DATA, items="q1-q3").model
    model = reloaded(irt.fit_mml(DATA, items="q1-q6", fixed=anchors), tmp_path)
    direct = irt.fit_mml(DATA[200:], items="q1-q6", fixed=anchors)
    assert_close(
        irt.refit(model, DATA[200:]).parameters()["estimate"], direct.parameters()["estimate"], 1e-6
    )


def test_values_by_row_are_not_saved(tmp_path):
    sex = DATA["sex"].to_numpy()
    fit = irt.fit_mml(DATA, items="q1-q6", group=sex)
    with pytest.raises(irt.InputError, match="could not keep its group="):
        irt.refit(model := reloaded(fit, tmp_path), DATA)
    assert irt.refit(model, DATA, group=sex).loglik == fit.loglik
    with pytest.raises(irt.InputError, match="takes no colour"):
        irt.refit(model, DATA, colour=1)


def test_format_1_says_what_it_lacks():
    model = irt.load(ROOT / "tests" / "saved" / "version1.json")
    with pytest.raises(irt.InputError, match="format 1"):
        irt.refit(model, DATA)
    with pytest.raises(irt.InputError, match="no standard errors"):
        model.parameters()


def test_format_2_keeps_errors_and_constraints(lsat7):
    # Never edit this file: every later release must open it.
    model = irt.load(ROOT / "tests" / "saved" / "version2_fitted.json")
    again = irt.refit(model, lsat7)
    assert again.n_parameters == 9
    assert "lognorm" in str(again)
    assert_close(
        model.parameters()[["estimate", "se"]], again.parameters()[["estimate", "se"]], 1e-3
    )
