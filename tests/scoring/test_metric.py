"""Scores on other lines, and under other priors."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import assert_close

import irtkit as irt


@pytest.fixture(scope="module")
def verbal():
    return irt.datasets.verbal_aggression().iloc[:, [*range(6), 24]]


def test_the_published_cesd_table(real_files):
    files = real_files.parent
    bank = irt.read_parameters(files / "linking/anchor_DeCESD.csv", model="grm", min_code=1)
    data = irt.read_responses(files / "linking/dat_DeCESD_v2.csv", index="prosettaid")
    fit = irt.fit_mml(data, fixed=bank, levels={"CESD1-CESD20": [1, 2, 3, 4]})
    table = irt.score_table(fit, items="CESD1-CESD20", metric="T", prior=(0, 1))
    assert_close(table["theta"][:7], [34.5, 38.6, 41.1, 42.9, 44.7, 46.2, 47.5], 0.1)
    assert_close(table["se"][:7], [6.0, 5.1, 4.7, 4.5, 4.1, 3.8, 3.6], 0.1)


@pytest.mark.parametrize(("metric", "line"), [("T", (50, 10)), ((100, -15), (100, -15))])
@pytest.mark.parametrize("factors", [1, 2])
def test_a_metric_is_a_line(verbal, metric, line, factors):
    fit = irt.fit_mml(verbal.iloc[:, :6], factors=factors, priors={"slope": norm(0, 2)})
    plain, moved = irt.score(fit), irt.score(fit, metric=metric)
    assert_close(moved.filter(like="theta"), line[0] + line[1] * plain.filter(like="theta"), 1e-9)
    assert_close(moved.filter(regex="^se"), abs(line[1]) * plain.filter(regex="^se"), 1e-9)
    assert irt.score(fit).equals(plain)


@pytest.mark.parametrize(
    ("model", "method"), [("cml", None), ("cml", "eap"), ("pcm", None), ("grm", "eap")]
)
def test_0_to_100_spans_the_possible_scores(verbal, model, method):
    data = verbal.iloc[:, :6]
    fit = irt.fit_cml(data) if model == "cml" else irt.fit_mml(data, model)
    table = irt.score_table(fit, method=method, metric="0-100")
    assert_close(table["theta"].iloc[[0, -1]], [0, 100], 1e-6)
    ends = pd.DataFrame([[0] * 6, [2] * 6], columns=data.columns)
    assert_close(irt.score(fit, ends, method=method, metric="0-100")["theta"], [0, 100], 1e-6)
    # A short form stays on the metric of the whole.
    short = {"method": method, "items": data.columns[:3]}
    assert irt.score_table(fit, metric="0-100", **short).equals(
        irt.score_table(fit, metric=table.attrs["metric"], **short)
    )


def test_groups_share_one_line(verbal):
    fit = irt.fit_cml(verbal, split={verbal.columns[3]: "gender"})
    plain, moved = (irt.score_table(fit, metric=own)["theta"] for own in (None, "0-100"))
    assert_close(moved, 100 * (plain - plain.min()) / np.ptp(plain), 1e-6)


def test_a_prior_stands_for_the_population(verbal):
    data = verbal.iloc[:, :6]
    fit = irt.fit_cml(data)
    under = irt.fit_mml(data, fixed=fit, mean=0.5, sd=2)
    pd.testing.assert_frame_equal(
        irt.score(fit.model, data, prior=(0.5, 2)), irt.score(under, method="eap")
    )
    pd.testing.assert_frame_equal(
        irt.score_table(fit, prior=(0.5, 2), method="map"), irt.score_table(under, method="map")
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"metric": "z"}, "metric must be"),
        ({"metric": (50, 0)}, "metric must be"),
        ({"prior": (0, -1)}, "prior must be"),
        ({"prior": (50, 10), "metric": "T"}, "scale of theta, not on the scale that metric="),
        ({"prior": (0, 1), "method": "wle"}, "uses no prior"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(irt.InputError, match=message):
        irt.score(irt.fit_cml(irt.datasets.lsat7()), **keywords)
