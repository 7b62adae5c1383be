"""Infit and outfit against eRm and the formulas."""

import numpy as np
import pandas as pd
import pytest
import slow_rasch as slow
from support import assert_close, etas, rasch_data, reference

import irtkit as irt

MEAN_SQUARES = ["infit", "infit_z", "outfit", "outfit_z"]


def test_matches_erm(verbal):
    result = irt.residual_fit(irt.fit_cml(verbal))
    items, persons = reference("rasch_item_fit"), reference("rasch_person_fit")
    assert_close(result.items[MEAN_SQUARES], items[MEAN_SQUARES], 1e-3)
    assert_close(result.persons.iloc[persons["row"] - 1][MEAN_SQUARES], persons[MEAN_SQUARES], 1e-3)
    reliability = result.reliability.loc["persons"]
    assert_close(reliability["reliability"], items["person_reliability"][0], 1e-4)
    r = reliability["reliability"]
    assert_close(reliability["separation"], np.sqrt(r / (1 - r)), 1e-12)


def by_formula(rows, measure):
    """Return one item's or person's statistics, from a table with a row for each response."""
    n, variance = len(rows), rows["variance"]
    infit, outfit = rows["square"].sum() / variance.sum(), (rows["square"] / variance).mean()
    q_in = np.sqrt((rows["fourth"] - variance**2).sum()) / variance.sum()
    q_out = np.sqrt((rows["fourth"] / variance**2).sum() / n**2 - 1 / n)
    return [
        rows["x"].sum(),
        n,
        infit,
        (infit ** (1 / 3) - 1) * 3 / q_in + q_in / 3,
        outfit,
        (outfit ** (1 / 3) - 1) * 3 / q_out + q_out / 3,
        100 * (rows["square"] <= 0.25).mean(),
        100 * rows["p_hit"].mean(),
        np.corrcoef(rows["x"], rows[measure])[0, 1] if rows["x"].nunique() > 1 else np.nan,
    ]


def test_matches_the_formulas_with_missing_responses():
    data = rasch_data(1, 90, [1, 2, 3, 2, 1, 2, 3, 2], missing=0.15)
    fit = irt.fit_jml(data, se="model")
    result = irt.residual_fit(fit)
    rows = []
    for person, theta in irt.score(fit)["theta"].items():
        for item, eta in zip(data, etas(fit), strict=True):
            x = data.loc[person, item]
            if np.isfinite(theta) and not np.isnan(x):
                p, k = slow.probabilities(eta, theta), np.arange(len(eta))
                d = k - k @ p
                moments = (x - k @ p) ** 2, d**2 @ p, d**4 @ p, p[abs(d) <= 0.5].sum()
                rows.append((person, item, x, theta, eta[-1] / k[-1], *moments))
    names = ["person", "item", "x", "theta", "easiness", "square", "variance", "fourth", "p_hit"]
    long = pd.DataFrame(rows, columns=names)
    columns = ["score", "count", *MEAN_SQUARES, "exact_observed", "exact_expected", "point_measure"]
    for table, key, measure in (
        (result.items, "item", "theta"),
        (result.persons, "person", "easiness"),
    ):
        for name, group in long.groupby(key):
            ours = table.loc[name, columns].to_numpy(float)
            np.testing.assert_allclose(ours, by_formula(group, measure), atol=1e-8)
            assert np.isnan(ours).any() == bool(table.loc[name, "note"])
    assert_close(result.items["se"], long.groupby("item")["variance"].sum() ** -0.5, 1e-10)


def test_model_with_data(verbal):
    fit = irt.fit_cml(verbal)
    of_fit = irt.residual_fit(fit)
    of_model = irt.residual_fit(fit.model, verbal)
    pd.testing.assert_frame_equal(of_model.persons, of_fit.persons)
    pd.testing.assert_frame_equal(
        of_model.items.drop(columns="se"), of_fit.items.drop(columns="se")
    )
    one = irt.residual_fit(fit, verbal.iloc[0].mask(verbal.columns == "S1DoCurse"))
    assert one.items.loc["S1DoCurse", "note"] == "no measurable responses"
    with pytest.raises(irt.InputError, match="extreme score"):
        irt.residual_fit(fit, verbal * 0)
