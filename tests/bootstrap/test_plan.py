from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from irtkit.bootstrap.plan import Bootstrap

SHORT = replace(Bootstrap.of(199, 1, None, None, False), most=1999)


@pytest.mark.parametrize(
    ("p", "n"),
    [(0.005, None), (0.01, 1999), (0.11, 1999), (0.3, None), (np.nan, None), ([0.9, 0.04], 1999)],
)
def test_only_an_open_verdict_goes_on(p, n):
    longer = SHORT.further(p)
    assert (longer and longer.n) == n
    assert replace(SHORT, most=0).further(p) is None


def test_stopping_early_keeps_the_level():
    """Exactly: under the model, the replicates beyond the observed value are Pólya's urn."""
    rate, rest = 0.0, SHORT.most - SHORT.n
    for beyond in range(SHORT.n + 1):
        if SHORT.further(p := (1 + beyond) / (SHORT.n + 1)):
            more = stats.betabinom(rest, 1 + beyond, 1 + SHORT.n - beyond)
            rate += more.cdf(0.05 * (SHORT.most + 1) - 1 - beyond)
        else:
            rate += p <= 0.05
    assert 0.0499 < rate / (SHORT.n + 1) < 0.050001
