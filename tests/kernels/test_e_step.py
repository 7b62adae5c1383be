"""The E-step's kernel and its lanes, against sums of logarithms."""

import numba
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from support import assert_close

from irtkit.kernels.e_step import expect, pack_table
from irtkit.kernels.lanes import add_to, add_tuple, broadcast, load, padded, store, sum_lanes


def test_lanes_are_sixteen_floats():
    @numba.njit
    def work(table):
        vector = load(table, (0, 3))
        store(table, (1, 1), vector * vector - broadcast(2.0))
        add_to(table, (2, 4), vector * 0.5 + 1.0)
        add_tuple(table, (2, 1), (1.0, 2.0))
        return sum_lanes(vector)

    table = np.random.default_rng(1).normal(size=(3, 20))
    vector, expected = table[0, 3:19], table.copy()
    expected[1, 1:17], expected[2, 4:] = vector**2 - 2, table[2, 4:] + vector / 2 + 1
    expected[2, 1:3] += [1, 2]
    assert work(table) == pytest.approx(vector.sum())
    assert_close(table, expected, 1e-14)
    for unsupported in (table.astype(np.float32), table[:, ::2]):
        with pytest.raises(numba.TypingError):
            work(unsupported)


@pytest.mark.parametrize("n_points", [7, 16, 41])
@pytest.mark.parametrize(("n_items", "slope"), [(1, 1), (9, 2), (300, 1), (150, 13)])
def test_likelihoods_counts_and_posteriors(n_points, n_items, slope):
    """Random answers to steep items are so unlikely that a plain product would be 0."""
    rng, theta = np.random.default_rng(1), np.linspace(-3, 3, n_points)
    z = slope * (theta - rng.uniform(-3, 3, (n_items, 1)))
    log_p, prior = -np.logaddexp(0, np.stack([z, -z], axis=1)), softmax(-(theta**2) / 2)
    x, weight = rng.integers(2, size=(20, n_items)), rng.uniform(0.5, 3, 20)
    joint = log_p[np.arange(n_items), x].sum(axis=1) + np.log(prior)
    posterior = softmax(joint, axis=1)
    rows = np.arange(n_items).repeat(2), np.tile(np.int8([0, 1]), n_items)[:, None]
    table, log_scale = pack_table(np.exp(log_p), *rows)
    results = np.empty(20), np.zeros((len(table) + 1, table.shape[1])), np.empty(joint.shape)
    entries = (2 * np.arange(n_items) + x).astype(np.int32).ravel()
    expect(table, log_scale, padded(prior), entries, n_items * np.arange(21), weight, *results)
    cells = np.column_stack([np.eye(2)[x].reshape(20, -1), np.ones(20)])
    assert_close(results[0], logsumexp(joint, axis=1), 1e-9)
    assert_close(results[1], padded(cells.T * weight @ posterior), 1e-9)
    assert_close(results[2], posterior, 1e-9)
