"""The test of the population."""

import designs
import numpy as np
import pytest
import slow_populations as slow
from support import assert_close

import irtkit as irt


def test_the_expected_sums_match_enumeration():
    data = designs.with_gaps(designs.population(1, "floor", people=400, items=5), 1)
    fit = irt.fit_mml(data, "gpcm", population="smooth-inflated")
    patterns = slow.all_patterns([2] * 5)
    p = slow.of_fit(fit, patterns)
    observed, expected = np.zeros(11), np.zeros(11)
    # A scaled-up sum that falls halfway is rounded towards the end where most answers lie.
    half = 0.5 + 1e-6 * np.sign((data - 1).sum().sum())
    for row in data[data.count(axis=1) > 1].to_numpy():
        seen = ~np.isnan(row)
        observed[int(row[seen].sum() * 5 / seen.sum() + half)] += 1
        expected += np.bincount(
            (patterns[:, seen].sum(axis=1) * 5 / seen.sum() + half).astype(int), p, 11
        )
    result = irt.population_fit(fit)
    assert_close(result.frequencies[["observed", "expected"]].T, [observed, expected], 1e-3)
    cells = result.frequencies.groupby("cell").sum()
    assert_close(
        result.statistic,
        ((cells["observed"] - cells["expected"]) ** 2 / cells["expected"]).sum(),
        1e-9,
    )


@pytest.mark.parametrize(
    ("shape", "population"), [("normal", "normal"), ("floor", "inflated"), ("skewed", "smooth")]
)
def test_the_df_is_the_mean_of_the_statistic(shape, population):
    fit = irt.fit_mml(designs.population(2, shape, items=7), "gpcm", population=population)
    result = irt.population_fit(fit, bootstrap=200, seed=1, progress=False)
    null = result.history["statistic"].dropna()
    assert len(null) > 195
    assert_close(null.mean(), result.df, 3 * null.sem())


def test_known_parameters_cost_no_df(lsat7):
    fit = irt.fit_mml(lsat7, fixed=irt.fit_mml(lsat7), mean=0, sd=1)
    assert_close(irt.population_fit(fit).df, 5, 1e-9)


@pytest.mark.parametrize("shape", ["skewed", "bimodal", "floor"])
def test_it_rejects_a_wrong_population_and_its_advice_helps(shape):
    data = designs.population(3, shape, people=2000)
    assert irt.population_fit(irt.fit_mml(data, "gpcm")).p_value < 0.001
    assert irt.population_fit(irt.fit_mml(data, "gpcm", population="auto")).p_value > 0.01


def test_groups_and_refusals(lsat7):
    result = irt.population_fit(irt.fit_mml(designs.groups(1), "gpcm", group="group"))
    assert result.frequencies.groupby("group")["observed"].sum().to_dict() == {"a": 600, "b": 600}
    assert "group" in str(result)
    rasch = irt.fit_cml(lsat7)
    with pytest.raises(irt.InputError, match="fixed=model"):
        irt.population_fit(rasch)
    assert irt.population_fit(irt.fit_mml(lsat7, fixed=rasch.model)).n == 1000
