"""The Fourier route of the conditional likelihood, for data in which most people have gaps."""

from itertools import product

import numpy as np
import pytest
from support import assert_close, rasch_data

import irtkit as irt
from irtkit.estimation.conditional import likelihood, many_booklets
from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.support.faces import unwrap


def by_route(monkeypatch, fourier):
    monkeypatch.setattr(likelihood, "_MIN_BOOKLETS_FOR_FOURIER", 0)
    monkeypatch.setattr(likelihood, "fourier_cost", lambda *_: 0 if fourier else np.inf)


def terms_of(data, intercepts):
    responses = unwrap(irt.fit_mml(data, "pcm")).responses
    return ConditionalLikelihood.of(responses, RaschDesign.untied(responses.max_score)).terms(
        intercepts
    )


def by_enumeration(data, tops, intercepts):
    first, size = np.append(0, np.cumsum(tops)), sum(tops)
    loglik, gradient, information = 0, np.zeros(size), np.zeros((size, size))

    def flags(items, pattern):
        row = np.zeros(size)
        row[[first[i] + int(x) - 1 for i, x in zip(items, pattern, strict=True) if x]] = 1
        return row

    for row in data.to_numpy(float):
        items = np.flatnonzero(~np.isnan(row))
        patterns = product(*(range(tops[i] + 1) for i in items))
        table = np.array([flags(items, x) for x in patterns if sum(x) == np.nansum(row)])
        weights, own = np.exp(table @ intercepts), flags(items, row[items])
        mean = weights @ table / weights.sum()
        loglik += own @ intercepts - np.log(weights.sum())
        gradient += own - mean
        information += (table - mean).T * weights @ (table - mean) / weights.sum()
    return loglik, gradient, information


@pytest.mark.parametrize("missing", [0.1, 0.5])
@pytest.mark.parametrize("spread", [0, 1, 8])
def test_the_terms_are_those_of_all_patterns(monkeypatch, missing, spread):
    by_route(monkeypatch, True)
    data = rasch_data(1, 300, tops := [1, 2, 3, 1, 2, 2], missing=missing)
    terms = terms_of(data, intercepts := np.random.default_rng(2).normal(0, spread, sum(tops)))
    loglik, gradient, information = by_enumeration(data, tops, intercepts)
    assert terms.loglik == pytest.approx(loglik, abs=1e-8)
    assert_close(terms.gradient, gradient, 1e-8)
    assert_close(terms.information, information, 1e-7)


def test_unlikely_scores_go_to_the_recursion(monkeypatch):
    # Nobody should give the middle response, so odd totals are all but impossible.
    data, intercepts = rasch_data(1, 300, [2] * 5, missing=0.2), np.tile([-40.0, 0.0], 5)
    by_route(monkeypatch, True)
    loglik = by_enumeration(data, [2] * 5, intercepts)[0]
    assert terms_of(data, intercepts).loglik == pytest.approx(loglik, abs=1e-8)
    monkeypatch.setattr(many_booklets, "_MIN_RELIABLE", 0)
    assert terms_of(data, intercepts).loglik != pytest.approx(loglik, abs=1)


@pytest.mark.parametrize(
    ("tops", "missing"), [([1] * 120, 0.1), ([4] * 25, 0.2), ([1, 3] * 30, 0.7)]
)
def test_long_tests_have_the_same_fit_by_both_routes(monkeypatch, tops, missing):
    data, fits = rasch_data(3, 1500, tops, missing=missing), []
    for fourier in (True, False):
        by_route(monkeypatch, fourier)
        fits.append(irt.fit_cml(data))
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)
    assert_close(*(fit.parameters()[["estimate", "se"]] for fit in fits), 1e-7)


def test_an_infinite_estimate_is_still_refused(monkeypatch):
    by_route(monkeypatch, True)
    data = rasch_data(1, 600, [1] * 8, missing=0.1)
    # Who solves one of the last two has solved all the others.
    hard = data.iloc[:, 6:].sum(axis=1) > 0
    data.iloc[:, :6] = data.iloc[:, :6].mask(data.iloc[:, :6].notna() & hard.to_numpy()[:, None], 1)
    with pytest.raises(irt.EstimationError, match="no finite estimate for q7, q8"):
        irt.fit_cml(data)
