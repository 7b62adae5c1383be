from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from irtkit.bootstrap.plan import Bootstrap

SHORT = replace(Bootstrap.of(199, 1, None, None, False), max_replicates=1999)


def replicates_used(plan, p):
    return plan.until_settled(lambda chosen: chosen.n, lambda _: p)


@pytest.mark.parametrize(
    ("p", "n"),
    [(0.005, 199), (0.01, 1999), (0.11, 1999), (0.3, 199), (np.nan, 199), ([0.9, 0.04], 1999)],
)
def test_only_an_open_verdict_goes_on(p, n):
    assert replicates_used(SHORT, p) == n
    assert replicates_used(replace(SHORT, max_replicates=0), p) == 199


def test_only_the_open_tests_of_a_shared_run_go_on():
    results = SHORT.until_each_is_settled(
        [0.5, 0.04, 0.005, 0.06],
        lambda tests, plan: [(p, plan.n) for p in tests],
        lambda result: result[0],
    )
    assert results == [(0.5, 199), (0.04, 1999), (0.005, 199), (0.06, 1999)]


def test_stopping_early_keeps_the_level():
    """Exactly: under the model, the replicates beyond the observed value are Pólya's urn."""
    rate, rest = 0.0, SHORT.max_replicates - SHORT.n
    for beyond in range(SHORT.n + 1):
        p = (1 + beyond) / (SHORT.n + 1)
        if replicates_used(SHORT, p) == SHORT.max_replicates:
            more = stats.betabinom(rest, 1 + beyond, 1 + SHORT.n - beyond)
            rate += more.cdf(0.05 * (SHORT.max_replicates + 1) - 1 - beyond)
        else:
            rate += p <= 0.05
    assert 0.0499 < rate / (SHORT.n + 1) < 0.050001
