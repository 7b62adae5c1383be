"""Simulated responses against the model's probabilities."""

import numpy as np
import pandas as pd
import pytest
import slow_irt
import slow_rasch as slow
from scipy.stats import chisquare
from support import etas, rasch_data

import irtkit as irt


def test_patterns_have_their_enumerated_probabilities():
    data = rasch_data(0, 300, [1, 2, 3])
    fit, n = irt.fit_cml(data), 200_000
    seen = irt.simulate(fit, n, seed=1).value_counts()
    observed, expected = [], []
    for score, share in data.sum(axis=1).value_counts(normalize=True).items():
        for pattern, p in zip(*slow.given_score(etas(fit), score), strict=True):
            observed.append(seen.get(tuple(pattern), 0))
            expected.append(n * share * p)
    assert chisquare(observed, expected).pvalue > 0.001


def test_given_theta():
    fit = irt.fit_cml(rasch_data(0, 300, [1, 3]))
    seen = np.bincount(irt.simulate(fit.model, 50_000, theta=0.4, seed=1)["q2"])
    assert chisquare(seen, 50_000 * slow.probabilities(etas(fit)[1], 0.4)).pvalue > 0.001


def test_keeps_rows_and_missing_responses():
    data = rasch_data(1, 200, [2] * 4, missing=0.3).rename(index="p{}".format)
    fit = irt.fit_cml(data)
    simulated = irt.simulate(fit, seed=1)
    pd.testing.assert_frame_equal(simulated.isna(), data.isna())

    def booklet_and_score(frame):
        return set(zip(map(tuple, frame.isna().to_numpy()), frame.sum(axis=1), strict=True))

    assert booklet_and_score(simulated) <= booklet_and_score(data)
    assert simulated.equals(irt.simulate(fit, seed=1))
    assert not simulated.equals(irt.simulate(fit, seed=2))


def test_original_codes_come_back():
    data, words = rasch_data(2, 300, [2, 2, 1]), ["no", "maybe", "yes"]
    plain = irt.simulate(irt.fit_cml(data), seed=1)

    def recode(d):
        text = pd.Categorical.from_codes(2 - d["q2"], words, ordered=True)
        return d.assign(q1=3 - d["q1"], q2=text, q3=d["q3"] == 1)

    fit = irt.fit_cml(recode(data), reverse="q1 q2")
    pd.testing.assert_frame_equal(irt.simulate(fit, seed=1), recode(plain))


def test_bad_calls(lsat7):
    fit = irt.fit_cml(lsat7)
    with pytest.raises(irt.InputError, match="theta="):
        irt.simulate(fit.model, 10)
    with pytest.raises(irt.InputError, match="n must be"):
        irt.simulate(fit, 0)
    with pytest.raises(irt.InputError, match="2 values for n=3"):
        irt.simulate(fit, 3, theta=[0, 1])


def test_simulation_follows_the_model(mixed_families):
    data, fit = mixed_families
    patterns, p = slow_irt.all_patterns(*slow_irt.items_of(fit))
    seen = irt.simulate(fit.model, 300_000, seed=1).value_counts()
    assert chisquare([seen.get(tuple(row), 0) for row in patterns], 300_000 * p).pvalue > 0.001
    pd.testing.assert_frame_equal(irt.simulate(fit, seed=1).isna(), data.isna())
