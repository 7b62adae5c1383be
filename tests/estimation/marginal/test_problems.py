"""A marginal fit that goes wrong says so, with the items and a remedy."""

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy import stats
from support import assert_close

import irtkit as irt


@pytest.mark.parametrize("limit", [{"max_iterations": 2}, {"max_evaluations": 3}])
def test_limit(lsat7, limit):
    with pytest.warns(irt.ConvergenceWarning, match="limit.*item3.*stopping="):
        fit = irt.fit_mml(lsat7, stopping=irt.Stopping(**limit))
    assert not fit.converged
    assert len(fit.history) <= 3
    assert "Not converged" in str(fit)


@pytest.mark.parametrize("optimizer", ["accelerated-em", "newton", "quasi-newton"])
def test_identical_items_run_away(lsat7, optimizer):
    data = lsat7.assign(copy=lsat7["item2"])
    with pytest.warns(irt.ConvergenceWarning, match="item2, copy run off to infinity.*prior"):
        fit = irt.fit_mml(data, optimizer=optimizer)
    assert not fit.converged
    errors = fit.parameters().set_index("item")["se"]
    assert errors[["item2", "copy"]].isna().all()
    assert errors["item1"].notna().all()
    assert irt.fit_mml(data, priors={"slope": stats.norm(1, 0.5)}).converged


def test_guttman_scale_runs_away():
    with pytest.warns(irt.ConvergenceWarning, match="run off to infinity"):
        assert not irt.fit_mml(np.tri(5, 4, -1, int).repeat(20, axis=0), "rasch").converged


def test_guessing_at_its_boundary(fraction):
    with pytest.warns(
        irt.ConvergenceWarning, match="guessing parameter of .*i13.* is at its boundary"
    ):
        fit = irt.fit_mml(fraction, "3pl", priors=None)
    table = fit.parameters().set_index(["item", "parameter"])
    stuck = table.index[table["note"] == "at its boundary"].get_level_values("item")
    assert table["se"].isna().sum() == len(stuck)
    simpler = irt.fit_mml(fraction, {q: "3pl" for q in fraction if q not in stuck}, priors=None)
    assert_close(table["se"].dropna(), simpler.parameters()["se"], 0.002)
    assert_close(fit.loglik, simpler.loglik, 0.005)


def test_variance_at_its_boundary():
    data = pd.DataFrame(
        [[0, 0], [0, 1], [1, 0], [1, 1]] * 20 + [[0, 1], [1, 0]] * 9, columns=["a", "b"]
    )
    with pytest.warns(
        irt.ConvergenceWarning, match="variance of theta.* is at its boundary.*a, b.*reverse="
    ):
        fit = irt.fit_mml(data, "rasch")
    assert fit.parameters()["note"].tolist() == ["", "", "at its boundary"]
    assert_close(irt.score(fit, method="eap")["theta"], 0, 1e-3)


def test_ridge_is_not_identified(lsat7):
    # Two items that are seen only with each other determine the product of their slopes.
    data = lsat7.astype(float)
    data.iloc[0::2, :2] = data.iloc[1::2, 2:] = np.nan
    with pytest.warns(irt.IrtkitWarning) as caught:
        fit = irt.fit_mml(data)
    said = " ".join(str(warning.message) for warning in caught)
    assert "2 sets that nobody answered together" in said
    assert "parameters of item1, item2, so" in said
    assert fit.parameters().groupby("item")["se"].count()[["item3", "item4", "item5"]].eq(2).all()
    assert fit.parameters()["note"][0] == "not identified"
    with pytest.warns(irt.DataWarning, match="nobody answered together"):
        test = irt.compare(irt.fit_mml(data, "1pl"), fit)
    assert np.isnan(test.p_value)
    assert "not identified" in test.table["note"].iloc[-1]


@pytest.mark.parametrize("n_reversed", [1, 3])
def test_reverse_keyed_items_are_flagged(n_reversed):
    data, _ = slow.simulated(["grm"] * 8, 400, 1)
    names = list(data.columns[:n_reversed])
    keyed = data.assign(**{name: 2 - data[name] for name in names})
    with pytest.warns(irt.DataWarning, match=f"reverse-keyed.*: {', '.join(names)}\\. .*reverse="):
        fit = irt.fit_mml(keyed)
    assert fit.items["note"].str.contains("reverse").sum() == n_reversed
    assert_close(fit.items["slope"].abs(), irt.fit_mml(data).items["slope"], 0.001)


def test_factor_is_turned_towards_its_items(lsat7):
    fit = irt.fit_mml(lsat7)
    with pytest.warns(irt.DataWarning, match="reverse-keyed"):
        backwards = irt.fit_mml(lsat7, fixed={"slope": -1.0}, sd=1)
    with pytest.warns(irt.DataWarning, match="constraints: fixed=, sd=.*refit"):
        turned = irt.fit_mml(lsat7, start=backwards)
    assert (turned.start.items["slope"] < 0).all()
    assert_close(
        turned.parameters()[["estimate", "se"]], fit.parameters()[["estimate", "se"]], 0.001
    )


@pytest.mark.parametrize(("quadrature", "points"), [("fixed", 7), ("adaptive", 3)])
def test_too_few_points(verbal, quadrature, points):
    with pytest.warns(irt.ConvergenceWarning, match="log-likelihood is off by"):
        fit = irt.fit_mml(verbal, quadrature=quadrature, points=points)
    assert f"{quadrature}, {points} points" in str(fit)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.iloc[:, :2], {}, "not identified.*4 free parameters.*only 3"),
        (lambda d: d.assign(easy=1), {}, "everyone who answered 'easy' gave 1"),
        (lambda d: d.assign(void=np.nan), {}, "nobody answered 'void'"),
        (lambda d: d, {"mean": "free"}, "not identified.*mean='free'"),
        (lambda d: d, {"sd": "free"}, "not identified.*sd='free'"),
    ],
)
def test_refused_before_fitting(lsat7, change, options, message):
    with pytest.raises(irt.EstimationError, match=message):
        irt.fit_mml(change(lsat7), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "5pl"}, "model='5pl' is not one of"),
        ({"model": "2pl"}, "'q3' has 3 categories"),
        ({"model": {"q9": "2pl"}}, "'q9' is not among"),
        ({"model": "gpcm", "link": "probit"}, "binary and graded items"),
        ({"fixed": {"q1": {"slope": 1}}}, "dict from parameter to value"),
        ({"fixed": {"guessing": 0.2}}, "2pl item 'q1' has no guessing"),
        ({"fixed": {"guessing": 1.2}}, "must be a probability"),
        ({"fixed": {"slope": {"q1": np.nan}}}, "finite number"),
        ({"model": "pcm", "fixed": {"slope": 2}}, "cannot be both 1 and 2"),
        ({"fixed": {"threshold1": {"q3": 1}, "threshold2": {"q3": 0}, "slope": 1}}, "q3 must rise"),
        ({"fixed": {"threshold1": {"q3": 1}, "intercept2": {"q3": 0}}}, "not both"),
        ({"equal": [["q1", "q3"]], "levels": {"q1": [0, 1]}}, "do not have the same parameters"),
        ({"priors": {"slope": (0, 1)}}, "frozen SciPy distribution"),
        ({"priors": {"guessing": stats.beta(2, 8)}}, "no free guessing"),
        ({"priors": "flat"}, "priors must be"),
        ({"start": "old.json"}, "start must be a Model"),
        ({"sd": 0}, "positive number"),
        ({"points": 1}, "points must be"),
        ({"points": 10**6}, "at most"),
        ({"stopping": {"max_iterations": 3}}, "irtkit.Stopping"),
        ({"optimizer": "adam"}, "'accelerated-em'"),
        ({"weights": [-1] * 200}, "weights is -1 in row 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(irt.InputError, match=message):
        irt.fit_mml(slow.simulated(["2pl", "2pl", "grm", "grm"], 200, 1)[0], **options)


def test_bad_stopping():
    for options in ({"max_iterations": 0}, {"abs_gradient": -1}):
        with pytest.raises(irt.InputError, match=next(iter(options))):
            irt.Stopping(**options)
