"""Stone's statistics against a slow version."""

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy import stats
from support import assert_close

import irtkit as irt


def slow_stone(items, mean, sd, data, cutoff=0.02, bound=2.02):
    """Return the raw X² and G² as [item, 2]."""
    standard = np.arange(-5, 5.01, 0.5)
    posterior = slow.likelihoods(items, data, mean + sd * standard) * stats.norm.pdf(standard)
    posterior /= posterior.sum(axis=1, keepdims=True)
    statistics = []
    for item, name in zip(items, data, strict=True):
        p = slow.probabilities(item, mean + sd * standard)
        o = np.array([posterior[data[name] == k].sum(axis=0) for k in range(len(p))])
        e = o.sum(axis=0) * p
        o, e = (x[(e >= cutoff) & (np.abs(standard) <= bound)] for x in (o, e))
        statistics.append([((o - e) ** 2 / e).sum(), 2 * (o * np.log(o / e)).sum()])
    return np.array(statistics)


@pytest.mark.parametrize(("cutoff", "bound"), [(0.02, 2.02), (3, 4)])
def test_pseudocounts_match_a_slow_version(mixed, cutoff, bound):
    data, fit = mixed
    ours = irt.pseudocount_fit(fit, replications=0, min_expected=cutoff, theta_bound=bound).table
    assert_close(
        ours[["X2_raw", "G2_raw"]], slow_stone(*slow.items_of(fit), data, cutoff, bound), 1e-8
    )
    assert list(ours["n"]) == list(data.count())
    assert ours["p_X2"].isna().all()


def test_rescaling_matches_slow_replicates(mixed):
    data, fit = mixed
    data = data.assign(q3=data["q3"].where(data.index < 100))
    items, mean, sd = slow.items_of(fit)
    rng = np.random.default_rng(0)
    null = np.array(
        [
            slow_stone(
                items, mean, sd, slow.draw(items, rng.normal(mean, sd, 500), rng).mask(data.isna())
            )
            for _ in range(300)
        ]
    )
    ours = irt.pseudocount_fit(fit, data, replications=4000, seed=1).table
    for k, name in enumerate(["X2", "G2"]):
        scale, df = ours[f"{name}_raw"] / ours[name], ours[f"df_{name}_unadjusted"]
        # The scaled chi-square has the replicates' mean and variance: within four standard errors.
        for moment, values in (
            (scale * df, null[:, :, k]),
            (2 * scale**2 * df, (null - null.mean(axis=0))[:, :, k] ** 2),
        ):
            assert_close((moment - values.mean(axis=0)) / stats.sem(values), 0, 4)
        assert_close(df - ours[f"df_{name}"], [2, 3, 4, 4, 6, 4], 1e-12)
        assert_close(ours[f"p_{name}_unadjusted"], stats.chi2.sf(ours[name], df), 1e-12)


def test_adjusted_df_that_is_not_positive(lsat7):
    table = irt.pseudocount_fit(irt.fit_mml(lsat7), seed=1).table
    negative = table["df_X2"] <= 0
    assert negative.any()
    assert table["p_X2"].isna().equals(negative)
    assert table["note"][negative].str.contains("adjusted df not positive").all()


def test_replications_depend_on_the_seed_alone(mixed, monkeypatch):
    data, fit = mixed
    tables = []
    for threads, rows in (("1", data), ("3", data), ("2", data[::-1])):
        monkeypatch.setenv("IRTKIT_THREADS", threads)
        tables.append(irt.pseudocount_fit(fit, rows, seed=1).table)
    pd.testing.assert_frame_equal(tables[0], tables[1], check_exact=True)
    pd.testing.assert_frame_equal(tables[0], tables[2])
