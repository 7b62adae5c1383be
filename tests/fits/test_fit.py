"""The Fit, and the forms of its parameters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from slow_rasch import numerical_gradient
from support import assert_close

import irtkit as irt

MIXED = ["2pl", "3pl", "grm", "gpcm", "nominal", "grsm", "grsm", "1pl", "1pl"]


def test_thresholds_have_delta_method_errors():
    data, model = slow.simulated(MIXED, 600, 6)
    fit = irt.fit_mml(data, model)
    stored, shown = fit.parameters("intercept"), fit.parameters()

    def as_thresholds(values):
        out = []
        for item in slow.items_of(fit, values)[0]:
            d, slopes = slow.numbered(item, "intercept"), slow.numbered(item, "slope")
            rise = np.diff(slopes, prepend=0) if len(slopes) else item["slope"]
            steps = d if item["model"] == "grm" else np.diff(d, prepend=0)
            out += [*(slopes if len(slopes) else [rise]), *(-steps / rise)]
            out += [item["guessing"]] if "guessing" in item else []
        return np.array(out)

    best = stored["estimate"].to_numpy()
    jacobian = numerical_gradient(as_thresholds, best).T
    assert_close(shown["estimate"], as_thresholds(best), 1e-12)
    assert_close(fit.cov, jacobian @ fit.covariance("intercept").to_numpy() @ jacobian.T, 1e-8)


def test_pickles_before_its_errors_are_computed():
    data, model = slow.simulated(MIXED * 2, 4000, 13)
    fit = irt.fit_mml(data, model)
    assert "_covariance" not in vars(fit)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_forms_are_one_fit(verbal):
    fit = irt.fit_cml(verbal, "rsm")
    b, eta, location = (
        fit.parameters(form)["estimate"].to_numpy().reshape(24, -1)
        for form in ("threshold", "intercept", "location")
    )
    assert_close(eta, -b.cumsum(axis=1), 1e-12)
    assert_close(location[:, :1] - location[:, 1:], b, 1e-12)
    assert_close(location[:, 1:] - location[0, 1:], 0, 1e-12)
    assert_close(fit.items[["threshold1", "threshold2"]], b, 1e-12)
    table = fit.parameters(level=0.9)
    assert_close(table["upper"] - table["estimate"], 1.644854 * table["se"], 1e-6)
    assert_close(np.sqrt(np.diag(fit.cov)), table["se"], 1e-12)
    assert_close([fit.aic, fit.bic], -2 * fit.loglik + 24 * np.array([2, np.log(316)]), 1e-9)


@pytest.mark.parametrize("engine", ["glm", "newton"])
def test_fit_is_frozen_and_pickles(lsat7, engine):
    fit = irt.fit_cml(lsat7, engine=engine)
    with pytest.raises(AttributeError):
        fit.loglik = 0
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.parameters(), fit.parameters())
    assert copy.model == fit.model
    assert fit.history["loglik"].iloc[-1] == pytest.approx(fit.loglik)
    assert fit.history["loglik"].iloc[0] < fit.loglik
