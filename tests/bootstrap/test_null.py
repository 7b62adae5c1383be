"""The p-values and ranges that come from the replicates."""

import numpy as np
import pytest
from support import assert_close, rasch_data

import irtkit as irt
from irtkit.bootstrap import null as null_module
from irtkit.bootstrap.null import NullDistribution
from irtkit.bootstrap.statistics import Statistics


@pytest.mark.parametrize("kept", [2000, 300])
def test_p_values_and_ranges_against_plain_counting(monkeypatch, kept):
    monkeypatch.setattr(null_module, "_MAX_STORED", kept)
    values = np.random.default_rng(1).normal([0, 5, 9], [1, 2, 3], (1000, 1, 3))
    values[0] += [[2.5, -3, 0]]
    null = NullDistribution(Statistics(None, ["s"], ["s"], {"s": np.positive}), values[0])
    for replicate in values[1:]:
        null.add(replicate)
    null.close()
    first = values[: kept + 1, 0]
    z = np.abs(values[:, 0] - first.mean(axis=0)) / first.std(axis=0)
    columns = null.columns()
    assert_close(columns["p_bootstrap"], (z >= z[0]).mean(axis=0), 1e-12)
    # Westfall and Young's step-down on ranks. Ties between the columns' ranks may go either way.
    p = (z[None] >= z[:, None]).mean(axis=1)
    order = np.argsort(p[0])
    steps = [(p[:, order[k:]].min(axis=1) <= p[0, i]).mean() for k, i in enumerate(order)]
    assert_close(
        columns["p_familywise"][order], np.maximum.accumulate(steps), 0.003 if kept > 1000 else 0.03
    )
    outside = (first[1:] < columns["s_lower"] - 1e-9) | (first[1:] > columns["s_upper"] + 1e-9)
    assert_close(outside.mean(axis=0), [0.05] * 3, 0.004)
    lower, upper = null.critical_ranges().loc["s"]
    assert ((values[1:].min(axis=2) < lower).sum(), (values[1:].max(axis=2) > upper).sum()) == (
        24,
        24,
    )


def test_critical_ranges_narrow_with_the_sample():
    widths = []
    for n in (200, 3200):
        result = irt.conditional_fit(irt.fit_cml(rasch_data(1, n, [1] * 8)), bootstrap=199, seed=1)
        widths.append(result.critical_ranges.loc["infit"].diff().iloc[1])
    assert 3 < widths[0] / widths[1] < 5.3  # about √16


def familywise(values):
    null = NullDistribution(Statistics(None, ["s"], ["s"]), values[0])
    for replicate in values[1:]:
        null.add(replicate)
    null.close()
    return null.columns()["p_familywise"]


def unequal_tails(rng, n):
    """Fifteen normal statistics, and five with very long tails."""
    return np.concatenate([rng.normal(size=(n, 1, 15)), rng.lognormal(0, 1.5, (n, 1, 5))], axis=2)


def test_the_familywise_level_is_exact():
    """Of 60 exchangeable data sets, exactly 3 are rejected when each takes the observed place."""
    values = unequal_tails(np.random.default_rng(1), 60)
    assert sum(familywise(np.roll(values, k, axis=0)).min() <= 0.05 for k in range(60)) == 3


def test_long_tails_take_no_power_from_the_others():
    rng, found, by_holm = np.random.default_rng(2), [], []
    for _ in range(100):
        values = unequal_tails(rng, 400)
        values[0, 0, 0] += 3.3
        found.append(familywise(values)[0] <= 0.05)
        by_holm.append((values[:, 0, 0] >= values[0, 0, 0]).mean() <= 0.05 / 20)
    assert np.mean(by_holm) > 0.5
    assert np.mean(found) >= np.mean(by_holm) - 0.03
