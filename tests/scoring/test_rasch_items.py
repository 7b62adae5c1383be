"""Scores on Rasch items, and of new people."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import slow_rasch as slow
from support import assert_close, etas, rasch_data

import irtkit as irt


@pytest.mark.parametrize("method", ["ml", "wle"])
@pytest.mark.parametrize("tops", [[1] * 6, [1, 2, 4, 3], [8] * 3, [1] * 60])
def test_table_solves_the_estimating_equations(method, tops):
    fit = irt.fit_cml(rasch_data(1, 3000, tops), engine="newton")
    table = irt.score_table(fit, method=method)
    assert list(table.index) == list(range(sum(tops) + 1))
    assert table["note"].iloc[[0, -1]].tolist() == [
        "lowest possible score",
        "highest possible score",
    ]
    if method == "ml":
        assert table["theta"].iloc[[0, -1]].tolist() == [-np.inf, np.inf]
        table = table.iloc[1:-1]
    expected = [slow.theta_for(etas(fit), score, method) for score in table.index]
    assert_close(table[["theta", "se"]], expected, 1e-6)


def test_each_person_is_scored_on_the_items_answered():
    data = rasch_data(2, 120, [2, 1, 3, 2, 2], missing=0.25).rename(index="p{}".format)
    data.loc["p3"] = np.nan
    fit = irt.fit_cml(data)
    scores, weights = irt.score(fit), etas(fit)
    assert scores.index.equals(data.index)
    assert scores.loc["p3", "note"] == "no responses"
    assert scores.loc["p3", ["theta", "se"]].isna().all()
    for person, row in data.dropna(how="all").iterrows():
        answered = [w for w, x in zip(weights, row, strict=True) if not np.isnan(x)]
        if len(answered) > 1:
            expected = slow.theta_for(answered, row.sum(), "wle")
            assert_close(scores.loc[person, ["theta", "se"]], expected, 1e-6)


@pytest.mark.filterwarnings("ignore:Possibly reverse-keyed")
def test_wle_takes_the_highest_of_several_modes():
    counts = pd.DataFrame({"a": [1, 0, 1, 1, 1], "b": [0, 1, 1, 0, 1], "c": [0, 0, 0, 1, 1]})
    fit = irt.fit_cml(counts, freq=[3000, 3, 40, 30, 1], engine="newton")
    grid, weights = np.linspace(-10, 10, 4001), etas(fit)
    objective = np.array(
        [
            t
            + sum(np.log(slow.probabilities(w, t)[0]) for w in weights)
            + np.log(slow.cumulants(weights, t)[1]) / 2
            for t in grid
        ]
    )
    assert (np.diff(np.sign(np.diff(objective))) < 0).sum() == 2
    assert_close(irt.score_table(fit).loc[1, "theta"], grid[objective.argmax()], 0.005)


@pytest.mark.filterwarnings("ignore:Possibly reverse-keyed")
def test_new_people(verbal):
    fit = irt.fit_cml(verbal + 1, reverse="S1DoCurse")
    everyone, new = irt.score(fit), (verbal + 1).iloc[5:9]
    shuffled = new.iloc[:, ::-1].assign(site="x").rename(columns=str.lower)
    for source in (fit, fit.model):
        for data in (new, shuffled, new.astype(str)):
            pd.testing.assert_frame_equal(irt.score(source, data), everyone.iloc[5:9])
    for one in (new.iloc[0], new.iloc[0].to_dict(), new.iloc[0].tolist(), new.to_numpy()[:1]):
        assert irt.score(fit, one)["theta"].item() == everyone["theta"][5]
    # Repeating the fit's keywords does not reverse twice, and other codes can be mapped.
    again = irt.score(fit, new - 1, levels=[0, 1, 2], reverse="S1DoCurse")
    pd.testing.assert_frame_equal(again, everyone.iloc[5:9])


def test_short_form(verbal):
    fit, short = irt.fit_cml(verbal), list(verbal.columns[:5])
    scores = irt.score(fit, verbal[short], items=short)
    table = irt.score_table(fit, items=short)
    assert_close(scores["theta"], table["theta"].loc[verbal[short].sum(axis=1)], 1e-12)


def test_default_method_follows_the_estimator(lsat7):
    for estimator, method in ((irt.fit_cml, "wle"), (irt.fit_jml, "ml")):
        fit = estimator(lsat7)
        pd.testing.assert_frame_equal(irt.score(fit), irt.score(fit, method=method))


@pytest.mark.filterwarnings("ignore:Possibly reverse-keyed")
def test_code_sum_is_withheld_unless_it_fixes_the_score(lsat7):
    assert irt.score_table(irt.fit_cml(lsat7, reverse="item1"))["code_sum"].isna().all()


def test_bad_calls(lsat7):
    fit = irt.fit_cml(lsat7)
    for call, message in [
        (lambda: irt.score(lsat7), "Fit or a Model, not DataFrame"),
        (lambda: irt.score(fit.model), "holds no data"),
        (lambda: irt.score(fit, missing=9), "missing= describes data"),
        (lambda: irt.score(fit, method="best"), "method='best'"),
        (lambda: irt.score(fit, lsat7.iloc[:, :4]), "no column for item5.*items="),
        (lambda: irt.score(fit, lsat7.to_numpy()[:, :4]), "4 columns for 5 items"),
        (lambda: irt.score(fit, lsat7 + 1), r"'item1' has the code 2 \(first in row 172\)"),
        (lambda: irt.score(fit, lsat7, levels=[5, 6, 7]), "3 codes, but it has 2"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            call()


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_sliders_take_little_memory_and_are_advised_to_bin():
    rng = np.random.default_rng(2)
    marks = 50 + 17 * (rng.normal(size=(400, 1)) + rng.normal(size=(400, 5)))
    data = marks.clip(0, 100).astype(int)
    fit = irt.fit_cml(data, levels=range(101))
    tracemalloc.start()
    scores = irt.score(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6
    assert "data // 10" in " ".join(fit.summary().notes)
    binned = irt.fit_cml(data // 10)
    assert "data // 10" not in " ".join(binned.summary().notes)
    assert scores["theta"].corr(irt.score(binned)["theta"]) > 0.98
