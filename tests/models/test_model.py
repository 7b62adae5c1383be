"""A Model's curves."""

import numpy as np
import pandas as pd
import pytest
import slow_rasch as slow
from support import assert_close, etas, rasch_data

import irtkit as irt


def test_model_probabilities_and_information():
    fit = irt.fit_cml(rasch_data(3, 300, [1, 3]) + 1)
    theta, weights = [-1.5, 0.3], etas(fit)
    table = fit.model.probabilities(theta)
    assert list(table["q2"].columns) == [1, 2, 3, 4]
    assert_close(table["q2"], [slow.probabilities(weights[1], t) for t in theta], 1e-12)
    expected = [[slow.cumulants([w], t)[1] for w in weights] for t in theta]
    assert_close(fit.model.information(theta), expected, 1e-12)
    with pytest.raises(irt.InputError, match="inf at position 1"):
        fit.model.probabilities([0, np.inf])


def test_theta_is_read_by_its_labels(crossed):
    probabilities = crossed.model.probabilities
    assert probabilities(pd.Series({"b": 1, "a": -1})).equals(probabilities([[-1, 1]]))
    with pytest.raises(irt.InputError, match="labelled B, A"):
        probabilities(pd.DataFrame({"B": [1], "A": [-1]}))
