"""What must change no result, on random simulated tests."""

from functools import partial

import numpy as np
import pytest
from support import rasch_data

import irtkit as irt

ESTIMATORS = {
    "cml": irt.fit_cml,
    "jml": irt.fit_jml,
    "grm": irt.fit_mml,
    "gpcm": partial(irt.fit_mml, model="gpcm"),
    "pcm": partial(irt.fit_mml, model="pcm"),
}
# An item with fewer categories than most is taken to have an unused one, which changes no number.
pytestmark = pytest.mark.filterwarnings("ignore:Unused categories were collapsed")


@pytest.fixture(params=[(name, seed) for name in ESTIMATORS for seed in range(2)], ids=str)
def case(request):
    name, seed = request.param
    rng = np.random.default_rng([seed, len(name)])
    data = rasch_data(seed, 500, rng.integers(1, 4, rng.integers(5, 9)), 0.04 * seed, spread=0.4)
    return ESTIMATORS[name], data, rng


def results(fit):
    """By item, pair or person. The first two of them change their sign in a mirror."""
    pairs = irt.local_dependence(fit).table
    pairs.index = [
        " ".join(sorted(pair)) for pair in zip(pairs["item1"], pairs["item2"], strict=True)
    ]
    tables = [
        irt.score(fit, method="wle")[["theta"]],
        fit.items.filter(like="threshold").mean(axis=1),
        fit.parameters("location").query("parameter == 'location'").set_index("item")["se"],
        fit.items["slope"],
        irt.score(fit, method="eap")["se"],
        irt.sum_score_fit(fit, min_expected=0).table[["X2", "df"]],
        irt.pseudocount_fit(fit, replications=0).table["X2_raw"],
        irt.residual_fit(fit).items[["infit", "outfit"]],
        irt.person_fit(fit)["lz_star"],
        pairs[["residual_corr", "Q3"]],
    ]
    return [
        *(table.sort_index().to_numpy() for table in tables),
        [fit.loglik, irt.model_fit(fit).statistic],
    ]


def assert_same(first, second):
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=2e-4)


def test_reordering_and_shifting_change_nothing_and_reversing_mirrors(case):
    estimate, data, rng = case
    plain = results(estimate(data))
    shuffled = data.iloc[rng.permutation(len(data)), rng.permutation(data.shape[1])]
    assert_same(results(estimate(shuffled + rng.integers(-3, 4))), plain)
    theta, locations, *others = results(estimate(data.max() - data))
    assert_same([-theta, -locations, *others], plain)
    assert_same([theta, locations, *others], results(estimate(data, reverse=data.columns)))
