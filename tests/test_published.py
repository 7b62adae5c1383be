"""The printed tables of Christensen (2013) and of Chen, Li and Kromrey (2013)."""

import pandas as pd
import pytest
from support import assert_close, published

import irtkit as irt

PRINTED_DIGIT = 0.0051
WINSTEPS = {
    "score": 0,
    "count": 0,
    "se": 0.02,
    "infit": 0.02,
    "outfit": 0.02,
    "point_measure": 0.02,
    "infit_z": 0.08,
    "outfit_z": 0.08,
    "exact_expected": 0.1,
}


def test_hads_table_1(anxiety):
    fit = irt.fit_cml(anxiety, empty_scores="keep")
    ours = pd.concat([fit.parameters("intercept"), fit.parameters()])
    printed = published("hads_cml_table1").set_index(["item", "parameter"])
    assert printed.size == 36
    ours = ours.set_index(["item", "parameter"]).loc[printed.index, printed.columns]
    assert_close(ours, printed, PRINTED_DIGIT)
    assert "Not exact CML" in str(fit)
    assert "(19)" in str(fit)


def test_exact_cml_differs_from_the_hads_table(anxiety):
    assert_close(irt.fit_cml(anxiety).items.loc["AHADS9", "threshold3"], 2.493, 0.0005)


def test_glimmix_items(fraction):
    printed = published("fraction_glimmix_items").set_index("item")
    fit = irt.fit_jml(fraction)
    assert_close(irt.residual_fit(fit).items[printed.columns], printed, PRINTED_DIGIT)
    assert_close(fit.parameters()[["estimate", "se"]], printed[["difficulty", "se"]], PRINTED_DIGIT)


def test_glimmix_persons(fraction):
    printed = published("fraction_glimmix_persons").set_index("person")
    fit = irt.fit_jml(fraction)
    persons = irt.residual_fit(fit).persons
    assert (len(persons), fit.n, (persons["note"] != "").sum()) == (536, 493, 43)
    assert_close(persons.loc[printed.index, printed.columns], printed, PRINTED_DIGIT)
    both = ["theta", "se"]
    assert_close(irt.score(fit).loc[printed.index, both], printed[both], PRINTED_DIGIT)


def test_glimmix_summaries(fraction):
    result = irt.residual_fit(irt.fit_jml(fraction))
    ours = pd.concat({"items": result.item_summary, "persons": result.person_summary})
    printed = published("fraction_glimmix_summaries").set_index(["table", "column"])
    assert_close(ours.loc[printed.index, printed.columns], printed, PRINTED_DIGIT)


@pytest.mark.parametrize(
    ("side", "own"),
    [
        ("items", {"difficulty": 0.02, "exact_observed": 1.3}),
        ("persons", {"theta": 0.02, "exact_observed": 100 / 20}),
    ],
)
def test_winsteps(fraction, side, own):
    printed = published(f"fraction_winsteps_{side}").iloc[:, 1:]
    ours = getattr(irt.residual_fit(irt.fit_jml(fraction, se="model")), side).head(20)
    assert list(ours.columns) == [*printed.columns, "note"]
    for column in printed:
        assert_close(ours[column], printed[column], (WINSTEPS | own)[column])
    # The two kinds of error differ by less than the tolerance, but not by less than a digit.
    assert_close(ours["se"], printed["se"], PRINTED_DIGIT + 0.001)
