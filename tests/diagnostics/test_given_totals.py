"""Pairs and the whole model after conditional ML, which need no population."""

import designs
import numpy as np
import pytest
import slow_populations
import slow_rasch
from support import assert_close, etas, rasch_data

import irtkit as irt
from irtkit.diagnostics.shared import limited_information


def moments(fit, data, features):
    """The sums of the features over the people: observed, expected, and their covariance."""
    eta, observed, mean, covariance = etas(fit), 0, 0, 0
    for row in data.to_numpy(float):
        if not (seen := np.flatnonzero(~np.isnan(row))).size:
            continue
        own = slow_populations.all_patterns([len(eta[i]) - 1 for i in seen])
        own = own[own.sum(axis=1) == row[seen].sum()]
        p = np.exp(sum(eta[i][x] for i, x in zip(seen, own.T, strict=True)))
        p, patterns = p / p.sum(), np.full((len(own), len(row)), np.nan)
        patterns[:, seen] = own
        values = features(patterns)
        centred = values - p @ values
        observed, mean = observed + features(row[None])[0], mean + p @ values
        covariance = covariance + (centred.T * p) @ centred
    return observed, mean, covariance


@pytest.mark.parametrize(("model", "missing"), [("pcm", 0), ("pcm", 0.2), ("rsm", 0.1)])
def test_the_statistic_matches_enumeration(model, missing):
    tops = [2] * 5 if model == "rsm" else [1, 2, 3, 2, 1]
    data = rasch_data(3, 300, tops, missing, sd=2)
    fit, (first, second) = irt.fit_cml(data, model), np.triu_indices(5, 1)
    singles = [(i, k) for i, top in enumerate(tops) for k in range(1, top + 1)]

    def margins(x):
        centred = np.nan_to_num(x - data.mean().to_numpy())
        return np.column_stack(
            [*(x[:, i] == k for i, k in singles), centred[:, first] * centred[:, second]]
        )

    observed, mean, covariance = moments(fit, data, margins)
    weights = np.linalg.pinv(covariance, 1e-10, True)
    rates = covariance[:, : len(singles)] @ fit.covariance("intercept").to_numpy()
    inner = np.linalg.pinv(rates.T @ weights @ rates, 1e-10, True)
    weights -= weights @ rates @ inner @ rates.T @ weights
    result = irt.model_fit(fit)
    assert_close(result.statistic, (observed - mean) @ weights @ (observed - mean), 1e-5)
    assert result.df == np.linalg.matrix_rank(covariance, 1e-7) - fit.n_parameters


def test_pair_tables_match_enumeration():
    data = rasch_data(4, 200, [1, 2, 3, 2, 1], missing=0.2)
    fit = irt.fit_cml(data)
    cells = [(a, b) for a in range(3) for b in range(4)]
    expected = moments(
        fit, data, lambda x: 1.0 * np.array([(x[:, 1] == a) & (x[:, 2] == b) for a, b in cells]).T
    )[1]
    for source in ((fit,), (fit.model, data)):
        rows = irt.local_dependence(*source).frequencies.query("item1 == 'q2' and item2 == 'q3'")
        assert_close(rows["expected"], expected, 1e-8)


def test_pair_tables_of_a_long_and_wide_test():
    data = rasch_data(5, 2000, [3] * 60, spread=1.2, sd=3)
    fit = irt.fit_cml(data)
    eta, totals = etas(fit), data.sum(axis=1).to_numpy()
    rest = np.r_[slow_rasch.log_gamma_long(eta[2:]), [-np.inf] * 6]
    whole = slow_rasch.log_gamma_long(eta)[totals]
    expected = [
        np.exp(eta[0][a] + eta[1][b] + rest[totals - a - b] - whole).sum()
        for a, b in np.ndindex(4, 4)
    ]
    assert_close(irt.local_dependence(fit).frequencies["expected"][:16], expected, 1e-6)


@pytest.mark.parametrize("shape", ["skewed", "floor"])
def test_the_population_does_not_matter(shape):
    fits = [
        irt.fit_cml(designs.population(seed, shape, rasch=True), engine="newton")
        for seed in range(30)
    ]
    tests = [irt.model_fit(fit) for fit in fits]
    assert_close(
        np.mean([test.statistic / test.df for test in tests]), 1, 0.12
    )  # 3 standard errors
    assert sum(irt.local_dependence(fit).table["p_X2_holm"].min() <= 0.05 for fit in fits) <= 3


def test_borrowed_weights_give_nearly_the_same_replicates(monkeypatch):
    fit, run = irt.fit_cml(rasch_data(1, 800, [2] * 6, 0.1)), {"bootstrap": 19, "seed": 1}
    own = irt.model_fit(fit, **run).history["statistic"]
    monkeypatch.setattr(limited_information, "_MAX_COVARIANCE_COST", 0)
    borrowed = irt.model_fit(fit, **run).history["statistic"]
    assert not own.equals(borrowed)
    assert_close(borrowed / own, np.ones(19), 0.15)
