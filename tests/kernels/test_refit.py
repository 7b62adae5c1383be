"""The compiled refit of conditional ML against a general optimiser."""

import numpy as np
import slow_rasch as slow
from support import assert_close, rasch_data

import irtkit as irt
from irtkit.diagnostics.martin_lof import _BfgsStart
from irtkit.support.faces import unwrap


def test_refit_finds_the_supremum_with_empty_categories():
    tops = np.array([1, 2, 3, 2])
    fit = irt.fit_cml(rasch_data(2, 200, tops))
    start = _BfgsStart.of(unwrap(fit).responses, unwrap(fit.model).bank.rasch_eta())
    empty = 0
    for seed in range(60):
        x = irt.simulate(fit, 3 + seed % 20, seed=seed).to_numpy()
        counts = np.array([np.bincount(item, minlength=4) for item in x.T], float)
        people = np.bincount(x.sum(axis=1), minlength=9).astype(float)
        [found] = start.maximised_logliks(tops, counts[None], people[None])
        assert_close(found, slow.conditional_supremum(x, tops), 1e-6)
        empty += (counts > 0).sum() < 12
    assert empty > 20
