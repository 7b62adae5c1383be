"""Taking the replicates of Q3, Q1 and the mean squares back to the observed estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import slow_irt
import statsmodels.api as sm
from support import assert_close

import irtkit as irt
from irtkit.bootstrap import null, plan
from irtkit.bootstrap.control_variates import ControlVariates, _all_patterns, _expected_data
from irtkit.bootstrap.draws import one_row_per_person
from irtkit.support.faces import unwrap

RUN = {"seed": 1, "progress": False}


def binary(n, seed, n_items=5):
    rng = np.random.default_rng(seed)
    slopes, thresholds = np.linspace(1, 2, n_items), np.linspace(-1, 1, n_items)
    return (slopes * (rng.normal(size=(n, 1)) - thresholds) > rng.logistic(size=(n, n_items))) * 1


@pytest.mark.parametrize(("replicates", "regressors"), [(60, range(10)), (20, [2, 3])])
def test_against_studentised_residuals(replicates, regressors):
    source = unwrap(irt.grouped_fit(irt.fit_mml(binary(500, 1)))).source
    rng = np.random.default_rng(2)
    x = 1 + 0.1 * rng.normal(size=(replicates + 1, 10))
    values = (x @ rng.normal(size=(10, 10))).reshape(-1, 2, 5) + rng.normal(size=(len(x), 2, 5))
    values[7], x[7] = np.nan, np.nan
    adjusted = ControlVariates(source, [1], np.arange(5)[:, None], x[0]).fit_and_adjust(
        values, list(x[1:])
    )
    design = np.column_stack([x[:, list(regressors)], x[:, ::2].sum(axis=1)])
    design = design[:, :-1] if len(regressors) == 10 else design
    fitted = sm.OLS(values[:, 1, 1], sm.add_constant(design), missing="drop").fit()
    z = fitted.get_influence().resid_studentized_internal
    expected = fitted.fittedvalues[0] + z * fitted.resid[0] / z[0]
    assert_close(np.delete(adjusted[:, 1, 1], 7), expected, 1e-9)
    assert_close(adjusted[0], values[0], 1e-9)
    np.testing.assert_array_equal(adjusted[:, 0], values[:, 0])


def test_expected_patterns_with_groups_and_missing_responses():
    data = slow_irt.simulated(["2pl", "grm", "grm", "2pl"], 900, 1, missing=0.1)[0]
    group = np.arange(900) % 2
    fit = irt.fit_mml(data, group=group)
    source = unwrap(irt.local_dependence(fit)).source
    source = replace(source, responses=one_row_per_person(source.responses))
    expected = _expected_data(source, _all_patterns(source.responses)).responses
    table = fit.model.items.loc[0]
    for g, (_, responses) in enumerate(expected.by_group()):
        patterns, observed = responses.as_data()[0].astype(float), data[group == g]
        mean, sd = fit.model.population.iloc[g, :2]
        items = [
            {"model": "grm", "slope": row["slope"]}
            | {
                f"intercept{k}": -row["slope"] * b
                for k, b in enumerate(row.filter(like="threshold").dropna(), 1)
            }
            for _, row in table.iterrows()
        ]
        people = [(observed.isna() == gaps).all(axis=1).sum() for gaps in patterns.isna().values]
        shares = np.exp(slow_irt.logliks(items, mean, sd, patterns))
        assert_close(responses.freq, people * shares, 1e-4)
        assert_close(responses.freq.sum(), observed.notna().any(axis=1).sum(), 1e-6)


def test_control_variates_narrow_the_range_of_q3(monkeypatch):
    """That the narrower range is the right one is for validation/range_of_q3.py."""
    fit = irt.fit_mml(binary(1000, 0))

    def widths():
        table = irt.local_dependence(fit, bootstrap=59, **RUN).table
        return table["Q3_upper"] - table["Q3_lower"]

    adjusted = widths()
    monkeypatch.setattr(plan, "_needs_control_variates", lambda *_: False)
    assert ((adjusted / widths()) ** 2).mean() < 0.65


def test_replicates_beyond_those_stored_are_adjusted_too(monkeypatch):
    monkeypatch.setattr(null, "_MAX_STORED", 200)
    result = irt.residual_fit(irt.fit_mml(binary(2000, 1)), bootstrap=400, **RUN)
    kept, later = result.history["statistic"].to_numpy().reshape(2, -1)
    assert_close(np.median(later), np.median(kept), 0.25)


@pytest.mark.parametrize("options", [{"group": np.arange(1200) % 2}, {"factors": 2}])
def test_groups_and_rotated_factors(options):
    data = np.hstack([binary(1200, seed) for seed in range(options.get("factors", 1))])
    fit = irt.fit_mml(data, **options)
    table = irt.local_dependence(fit, bootstrap=39, **RUN).table
    assert table["Q3"].between(table["Q3_lower"], table["Q3_upper"]).mean() > 0.7
    assert (table["Q3_upper"] - table["Q3_lower"]).between(0.01, 0.3).all()


def test_imported_slopes_just_off_the_maximum_are_no_misfit():
    smallest = []
    for seed in range(3):
        table = irt.write_parameters(irt.fit_mml(data := pd.DataFrame(binary(1000, seed, 6))))
        model = irt.read_parameters(table.assign(SLOPE=0.97 * table["SLOPE"]))
        result = irt.residual_fit(model, data, refit=True, bootstrap=39, **RUN)
        smallest.append(result.items["p_familywise"].min())
    assert min(smallest) > 0.5
