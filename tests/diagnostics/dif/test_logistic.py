"""DIF by ordinal logistic regression, against statsmodels."""

import warnings

import designs
import numpy as np
import pandas as pd
import pytest
from dif_checks import FEW_ANCHORS
from scipy.stats import chi2
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import assert_close

import irtkit as irt

VERBAL = irt.datasets.verbal_aggression()
pytestmark = FEW_ANCHORS


def ordered(y, *columns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return OrderedModel(y, np.column_stack(columns), distr="logit").fit(
            method="bfgs", gtol=1e-8, maxiter=500, disp=False
        )


@pytest.mark.parametrize("covariate", ["gender", "anger", "three"])
def test_against_ordered_model(covariate):
    data = designs.with_gaps(VERBAL.iloc[:, :8], 1, 0.05)
    values = VERBAL.assign(three=np.arange(316) % 3)[covariate]
    fit = irt.fit_mml(data)
    result = irt.dif(fit, values, method="logistic")
    seen = data["S2DoCurse"].notna().to_numpy()
    y, theta = (
        data["S2DoCurse"][seen].astype(int),
        irt.score(fit, method="eap")["theta"].to_numpy()[seen],
    )
    numeric = covariate == "anger"
    z = (
        ((values - values.mean()) / values.std(ddof=0)).to_frame()
        if numeric
        else pd.get_dummies(values, drop_first=True)
    )
    z = z.to_numpy(float)[seen]
    fits = [ordered(y, theta), ordered(y, theta, z), ordered(y, theta, z, z * theta[:, None])]
    (first, second, third), df = (own.llf for own in fits), z.shape[1]
    expected = {
        "statistic": 2 * (third - first),
        "df": 2 * df,
        "p_uniform": chi2.sf(2 * (second - first), df),
        "p_nonuniform": chi2.sf(2 * (third - second), df),
        "r2_change": fits[2].prsquared - fits[0].prsquared,
    }
    assert_close(
        result.table.loc["S2DoCurse", list(expected)].astype(float), list(expected.values()), 1e-5
    )
    effects = result.effects.query("item == 'S2DoCurse'")
    assert_close(effects["effect"], -fits[1].params[1 : 1 + df], 1e-4)
    assert_close(effects["se"], fits[1].bse[1 : 1 + df], 1e-4)
    assert (effects["group"] == "per SD").all() == numeric
    if not numeric:
        curve = result.curves.query("item == 'S2DoCurse' and group == @result.reference")
        exog = np.column_stack([curve["theta"], np.zeros((len(curve), 2 * df))])
        assert_close(curve["mean"], fits[2].predict(exog) @ [0, 1, 2], 1e-4)


def test_a_floor_is_warned_of_and_the_bootstrap_mends_it():
    rates = np.zeros(2)
    for seed in range(3):
        data = designs.groups(seed, floor=True)
        with pytest.warns(irt.DataWarning, match="too small.*bootstrap"):
            irt.dif(data, "group", method="logistic", model="gpcm", anchors="i5-i12")
        table = irt.dif(
            data,
            "group",
            method="logistic",
            model="gpcm",
            anchors="i5-i12",
            bootstrap=39,
            seed=seed,
            progress=False,
        ).table
        rates += (table[["p_value", "p_bootstrap"]] <= 0.05).mean().to_numpy() / 3
    assert rates[1] < 0.13 < rates[0]


def test_a_group_that_gave_one_response():
    data = VERBAL.iloc[:, :8].copy()
    data.loc[VERBAL["gender"] == "male", "S2DoCurse"] = 0
    row = irt.dif(data, VERBAL["gender"], method="logistic", purify=True).table.loc["S2DoCurse"]
    assert row["p_value"] < 1e-10
    assert np.isnan(row["effect"])
    assert "no finite odds ratio" in row["note"]
