"""Replicates in stacks against the same replicates one at a time, both with their shipped settings.

The routes draw the same responses and reach the same estimates. They differ in the people's scores,
which a stack interpolates on a coarser grid. validation/stacked_bootstrap.py has the comparison,
and docs/bootstrap.md its results on many more replicates.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from stacked_bootstrap import (
    FITS,
    SMALL_GAP,
    TESTS,
    both_replicates,
    both_scores,
    compare,
    with_fine_grid,
)
from support import rasch_data

import irtkit as irt
from irtkit.bootstrap.control_variates import (
    AuxiliaryStatistics,
    _all_patterns,
    _expected_data,
    _expected_stack,
)
from irtkit.bootstrap.replicate import Replicator
from irtkit.scoring.methods import scoring_method
from irtkit.support.faces import unwrap

pytestmark = pytest.mark.filterwarnings("ignore::irtkit.DataWarning")

MAX_SCORES = [2, 3, 1, 2, 2, 1]
# Q1 often jumps, when somebody changes score group, so it is compared in other ways.
WITHOUT_Q1 = [*(test for test in TESTS if test is not irt.grouped_fit), irt.andersen_lr]
AT_SCORES = [irt.local_dependence, irt.residual_fit, irt.residual_pca, irt.grouped_fit]
N_REPLICATES = 199


def every_fit(test):
    with_missing = pytest.mark.parametrize("missing", [0, 0.1])
    return with_missing(pytest.mark.parametrize("kind", FITS)(test))


@cache
def fitted(kind, missing):
    return FITS[kind](rasch_data(1, 400, MAX_SCORES, missing=missing))


@cache
def comparisons_at_scores(kind, missing):
    comparisons = compare(fitted(kind, missing), AT_SCORES, N_REPLICATES)
    assert len(comparisons) == len(AT_SCORES)
    return comparisons


def both_routes(result, auxiliary=False):
    """The single and the stacked values, with a row for the data and for each of 12 replicates."""
    source, test = unwrap(result).source, unwrap(result).statistics
    replicator, _ = Replicator.of(source, None)
    assert replicator.design
    test = AuxiliaryStatistics.of(test, replicator.source) if auxiliary else test
    observed = test.compute(source), replicator.observed(test, source)
    replicator = replace(replicator, computations=[test], bounds=[0, observed[0].size])
    seeds = np.arange(12, dtype=np.uint64)
    replicates = replace(replicator, design=None)(seeds), replicator(seeds)
    return [np.vstack([a.ravel(), b]) for a, b in zip(observed, replicates, strict=True)]


def assert_alike(single, stacked):
    """Every value agrees to a hundredth of its statistic's SD."""
    assert np.array_equal(np.isnan(single), np.isnan(stacked))
    assert np.isfinite(single).mean() > 0.5
    sd = np.nanstd(np.nan_to_num(single), axis=0)
    assert np.nanmax(np.abs(single - stacked) - SMALL_GAP * sd) < 1e-6


@every_fit
def test_both_routes_give_the_same_statistics(kind, missing):
    n_stacked = 0
    for test in WITHOUT_Q1:
        try:
            result = test(fitted(kind, missing))
        except irt.InputError:
            continue
        assert_alike(*both_routes(result))
        n_stacked += bool(unwrap(result).statistics.of_stack)
    assert n_stacked >= (5 if missing else 7)


@every_fit
def test_scores_agree_to_a_twentieth_of_their_standard_error(kind, missing):
    """An error of that size adds a quarter of a percent to a score's error variance."""
    [comparison] = compare(fitted(kind, missing), [irt.grouped_fit], 12)
    for k in range(13):
        source, stack = comparison.data_set(k)
        (single, stacked), (se, _) = both_scores(source, stack, scoring_method(source.model, None))
        assert (np.abs(single - stacked) < se / 20).all()


@every_fit
def test_every_larger_gap_comes_from_the_coarse_grid_or_a_tie(kind, missing):
    for comparison in comparisons_at_scores(kind, missing):
        assert np.array_equal(np.isnan(comparison.single), np.isnan(comparison.stacked))
        assert "unexplained" not in set(comparison.explained_gaps()["cause"])


def test_q1_jumps_when_somebody_changes_score_group():
    gaps = comparisons_at_scores("graded", 0.1)[-1].explained_gaps()
    jumps = gaps[gaps["size"] > 0.1]
    assert set(jumps["cause"]) - {"tie"} == {"score group"}


@every_fit
def test_null_distributions_and_p_values_agree_within_monte_carlo_error(kind, missing):
    """The choice of route must matter less than the choice of seed."""
    se_of_mean = 1 / np.sqrt(N_REPLICATES)  # in null SDs
    se_of_p = 0.5 / np.sqrt(N_REPLICATES)  # at p = 0.5
    for comparison in comparisons_at_scores(kind, missing):
        assert np.abs(np.nanmean(comparison.gaps, axis=0)).max() < se_of_mean
        assert comparison.distribution_distances().max() < se_of_p
        assert (np.abs(comparison.single_p - comparison.stacked_p) < se_of_p).all(axis=None)


def test_replicates_may_leave_categories_empty():
    data = rasch_data(3, 40, [3] * 5, spread=1.0)
    assert min(data[name].value_counts().min() for name in data) <= 2
    fit = irt.fit_cml(data)
    for test in WITHOUT_Q1:
        if test not in (irt.pseudocount_fit, irt.population_fit):
            assert_alike(*both_routes(test(fit)))


@pytest.mark.parametrize("test", [irt.sum_score_fit, irt.local_dependence, irt.residual_fit])
@pytest.mark.parametrize("kind", ["cml", "graded"])
def test_fixed_parameters_and_frequencies(test, kind):
    counts = rasch_data(1, 400, MAX_SCORES).value_counts().reset_index()
    assert_alike(*both_routes(test(fitted(kind, 0).model, counts, freq="count")))


@pytest.mark.parametrize("test", [irt.local_dependence, irt.residual_fit, irt.residual_pca])
def test_the_statistics_that_a_model_implies(test):
    single, stacked = both_routes(test(fitted("graded", 0)), auxiliary=True)
    # The chi-squares of expected data are zero but for rounding, and go unused. That leaves the 17
    # item parameters and Q3 for the 15 pairs.
    used = np.r_[:17, -15:0] if test is irt.local_dependence else slice(None)
    assert_alike(single[:, used], stacked[:, used])


def test_the_q1_that_a_model_implies_differs_only_by_the_coarse_grid():
    """It jumps as Q1 does. The test of the p-values, which it adjusts, covers it as shipped."""
    record = unwrap(irt.grouped_fit(fitted("graded", 0)))
    replicator, _ = Replicator.of(record.source, None)
    patterns = _all_patterns(replicator.source.responses)
    single, stacked = [], []
    for seed in range(12):
        source, stack = both_replicates(replicator, seed)
        single.append(record.statistics.compute(_expected_data(source, patterns)))
        expected = with_fine_grid(source, _expected_stack(stack, patterns))
        stacked.append(record.statistics.of_stack(expected)[0])
    assert_alike(np.array(single), np.array(stacked))


POPULATIONS = {
    "groups": {"group": np.arange(400) % 2},
    "groups with a free item": {"group": np.arange(400) % 3, "free": "q1", "model": "gpcm"},
    "groups on a rating scale": {"group": np.arange(400) % 2, "model": "rsm"},
    "floor": {"population": "inflated"},
    "smooth": {"population": "smooth"},
    "all of these": {"population": "smooth-inflated", "group": np.arange(400) % 2},
}


@pytest.mark.parametrize("options", POPULATIONS.values(), ids=POPULATIONS)
def test_groups_and_shaped_populations_go_in_stacks(options):
    data = rasch_data(1, 400, [2] * 6)
    data.iloc[:40] = 0
    fit = irt.fit_mml(data, **options)
    assert_alike(*both_routes(irt.sum_score_fit(fit)))
    # This test takes the stack's refits one at a time.
    assert_alike(*both_routes(irt.local_dependence(fit)))
    held_fixed = irt.sum_score_fit(fit.model, data, group=options.get("group"))
    assert_alike(*both_routes(held_fixed))


def test_a_long_test_of_few_people_has_the_same_statistics_on_both_routes():
    """Most totals are empty, and the stack leaves those out of its tables."""
    data = rasch_data(2, 40, [2] * 40, spread=0.3)
    fit = irt.fit_cml(data)
    for test in (irt.sum_score_fit, irt.conditional_fit):
        assert_alike(*both_routes(test(fit)))
