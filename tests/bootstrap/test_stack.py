"""Replicates in stacks against the same replicates one at a time."""

from dataclasses import replace

import numpy as np
import pytest
from irtkit.bootstrap.drift import Covariates
from support import rasch_data

import irtkit as irt
from irtkit.bootstrap.replicate import Replicator
from irtkit.diagnostics.shared import stacked as in_stacks
from irtkit.estimation.marginal import estimator
from irtkit.support.faces import unwrap

TOPS = [2, 3, 1, 2, 2, 1]
FITS = {
    "cml": irt.fit_cml,
    "rsm": lambda data: irt.fit_cml(data.clip(upper=2), "rsm", equal=[["q1", "q4"]]),
    "graded": irt.fit_mml,
    "pcm": lambda data: irt.fit_mml(data, "pcm", mean=1),
    "mixed": lambda data: irt.fit_mml(
        data, {"q1": "nominal", "q2": "gpcm", "q3": "3pl", "q4-q5": "grsm", "q6": "2pl"}
    ),
}
TESTS = [
    *(
        irt.sum_score_fit,
        irt.local_dependence,
        irt.pseudocount_fit,
        irt.model_fit,
        irt.residual_fit,
    ),
    *(irt.residual_pca, irt.conditional_fit, irt.andersen_lr, irt.population_fit),
]


def both_routes(result, refit=None, covariates=False):
    source, test = unwrap(result).source, unwrap(result).statistics
    job, _ = Replicator.of(source, refit)
    assert job.design
    test = Covariates.of(test, job.source) if covariates else test
    observed = test.compute(source), job.observed(test, source)
    job = replace(job, tests=[test], bounds=[0, observed[0].size])
    seeds = np.arange(12, dtype=np.uint64)
    replicates = replace(job, design=None)(seeds), job(seeds)
    return [np.vstack([a.ravel(), b]) for a, b in zip(observed, replicates, strict=True)]


def assert_alike(single, stacked):
    """To a hundredth of the replicates' spread."""
    assert np.array_equal(np.isnan(single), np.isnan(stacked))
    assert np.isfinite(single).mean() > 0.5
    assert (
        np.nanmax(np.abs(single - stacked) - 0.01 * np.nanstd(np.nan_to_num(single), axis=0)) < 1e-6
    )


@pytest.fixture(autouse=True)
def _exact_refits(monkeypatch):
    monkeypatch.setattr(estimator, "_TOLERANCE", 1e-9)


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("kind", FITS)
def test_both_routes_give_the_same_statistics(kind, missing):
    fit, tested = FITS[kind](rasch_data(1, 400, TOPS, missing=missing)), 0
    for test in TESTS:
        try:
            result = test(fit)
        except irt.InputError:
            continue
        assert_alike(*both_routes(result))
        tested += bool(unwrap(result).statistics.of_stack)
    assert tested >= (5 if missing else 7)


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("kind", FITS)
def test_both_routes_form_the_same_groups_of_scores(kind, missing, monkeypatch):
    # On a stack's coarser grid, two people within 0.0001 of each other can change groups.
    monkeypatch.setattr(in_stacks, "_COARSER", 1)
    result = irt.grouped_fit(FITS[kind](rasch_data(1, 400, TOPS, missing=missing)))
    assert unwrap(result).statistics.of_stack
    assert_alike(*both_routes(result))


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_replicates_may_leave_categories_empty():
    fit = irt.fit_cml(data := rasch_data(3, 40, [3] * 5, spread=1.0))
    assert min(data[name].value_counts().min() for name in data) <= 2
    for test in TESTS[:2] + TESTS[3:8]:
        assert_alike(*both_routes(test(fit)))


@pytest.mark.parametrize("test", [irt.sum_score_fit, irt.local_dependence, irt.residual_fit])
@pytest.mark.parametrize("kind", ["cml", "graded"])
def test_fixed_parameters_and_frequencies(test, kind):
    data = rasch_data(1, 400, TOPS)
    assert_alike(
        *both_routes(test(FITS[kind](data).model, data.value_counts().reset_index(), freq="count"))
    )


@pytest.mark.parametrize(
    "test", [irt.local_dependence, irt.residual_fit, irt.residual_pca, irt.grouped_fit]
)
def test_the_statistics_that_a_model_implies(test):
    single, stacked = both_routes(test(irt.fit_mml(rasch_data(1, 400, TOPS))), covariates=True)
    # The chi-squares of expected data are zero but for rounding, and go unused.
    used = np.r_[:17, -15:0] if test is irt.local_dependence else slice(None)
    assert_alike(single[:, used], stacked[:, used])
