"""Codes for no response that lie next to the scale, and which values a message offers as such."""

import ast
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import assert_close, rasch_data

import irtkit as irt
from irtkit.responses import end_codes
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import encode
from irtkit.responses.keywords import Keywords

QUESTIONED = "may mean no response"


def graded(n=1000, n_items=8, n_traits=1, thresholds=(-1.2, 0, 1.2)):
    """Simulated answers from 1 to 4, to items that take turns among uncorrelated traits."""
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(n, n_traits))[:, np.arange(n_items) % n_traits]
    codes = 1 + np.searchsorted(thresholds, theta + rng.logistic(size=theta.shape) / 1.8)
    return pd.DataFrame(codes, columns=[f"q{k + 1}" for k in range(n_items)])


def with_code(data, code, share=0.02, items=None):
    skipped = np.random.default_rng(1).random(data.shape) < share
    return data.mask(skipped & data.columns.isin(items or data.columns), code)


def read(data, **keywords):
    """Read a table as for a new model. pytest turns any warning into an error."""
    keywords = Keywords(**keywords)
    return encode(read_columns(data, keywords), keywords)[0]


def warning_of(function, *arguments, **keywords):
    with pytest.warns(irt.DataWarning, match=QUESTIONED) as caught:
        function(*arguments, **keywords)
    [message] = {str(warning.message) for warning in caught}
    return message


def refusal_of(function, *arguments, **keywords):
    with pytest.raises(irt.InputError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


def offered(message):
    """The value of `missing=` that a message shows, or None."""
    match = re.search(r"missing=(\[.*?\]|\{.*?\}|'.*?'|-?\d+)", message)
    return match and ast.literal_eval(match[1])


@pytest.mark.parametrize("code", [0, 5])
def test_the_warning_names_the_code_and_its_advice_mends_the_fit(code):
    data = with_code(graded(), code)
    with pytest.warns(irt.DataWarning, match=QUESTIONED) as caught:
        fit = irt.fit_cml(data)
    [message] = [str(warning.message) for warning in caught]
    count = (data == code).sum().sum()
    assert f"code {code} {QUESTIONED} in {', '.join(data)} ({count} responses)" in message
    assert message in " ".join(str(fit.summary()).split())
    # The warning changes no number, and levels= silences it.
    assert fit.loglik == irt.fit_cml(data, levels=sorted({1, 2, 3, 4, code})).loglik
    mended = irt.fit_cml(data, missing=offered(message))
    assert_close(mended.loglik, irt.fit_cml(data.mask(data == code)).loglik, 1e-9)


@pytest.mark.parametrize(
    "function",
    [
        irt.fit_jml,
        irt.fit_mml,
        irt.item_statistics,
        irt.polychoric,
        irt.scalability,
        partial(irt.martin_lof, scales={"a": "q1-q3", "b": "q4-q6"}),
        partial(irt.dif, group=np.arange(1000) % 2),
        partial(irt.fit_cml, testlets={"t": ["q1", "q2"]}),
        partial(irt.fit_cml, dependence=[("q1", "q2")]),
        partial(irt.fit_mml, recode={"q1": {1: 2, 4: 3}}),
    ],
)
@pytest.mark.filterwarnings("ignore::irtkit.IrtkitWarning")
def test_whatever_reads_a_table_for_a_new_model_asks(function):
    data = with_code(graded(n_items=6), 5, 0.04)
    with pytest.warns(irt.DataWarning) as caught:
        function(data)
    [message] = {str(warning.message) for warning in caught if QUESTIONED in str(warning.message)}
    assert offered(message) == [5]


def test_a_code_that_recode_removes_is_not_questioned():
    data = with_code(graded(), 0)
    fit = irt.fit_cml(data, recode={"q1-q8": {0: None}})
    assert_close(fit.loglik, irt.fit_cml(data, missing=0).loglik, 1e-9)


def test_the_report_lists_the_code_and_its_refits_do_not_check_again(tmp_path, monkeypatch):
    with pytest.warns(irt.DataWarning, match=QUESTIONED):
        fit = irt.fit_cml(with_code(graded(n_items=5), 0, 0.03))
    monkeypatch.delattr(end_codes, "_rare_ends")
    irt.report(fit, tmp_path / "report.md", tests=["andersen_lr"], bootstrap=0)
    summary = (tmp_path / "report.md").read_text().partition("\n## Data")[0]
    assert summary.count(QUESTIONED) == 1


@pytest.mark.parametrize("reverse", [None, "q1-q6"])
def test_with_subscales_gaps_and_items_that_run_backwards(reverse):
    data = graded(2000, 12, n_traits=3)
    data.loc[:, :"q6"] = 5 - data.loc[:, :"q6"]
    data = with_code(data, 0).mask(np.random.default_rng(2).random(data.shape) < 0.2)
    assert offered(warning_of(read, data, reverse=reverse)) == [0]


def test_frequencies_count_as_people():
    data = with_code(graded(n_items=4), 5, 0.03)
    patterns = data.value_counts().rename("n").reset_index()
    assert warning_of(read, patterns, freq="n") == warning_of(read, data)
    read(patterns.assign(n=patterns["n"] * (patterns.loc[:, :"q4"] < 5).all(axis=1)), freq="n")


def test_words_in_an_ordered_categorical():
    words = ["never", "seldom", "often", "always", "don't know"]
    data = with_code(graded(), 5).apply(lambda x: pd.Categorical.from_codes(x - 1, words, True))
    read(data, missing=offered(warning_of(read, data)))
    assert offered(warning_of(read, data)) == ["don't know"]


def test_a_code_in_one_item():
    message = warning_of(read, with_code(graded(), 5, 0.05, ["q3"]))
    assert "in q3 (" in message
    assert offered(message) == [5]


def test_the_advice_spares_items_where_the_code_is_a_response():
    longer = graded(2000, thresholds=(-2, -1.2, -0.4, 0.4, 1.2, 2))
    data = with_code(graded(2000), 5, 0.05).assign(q7=longer["q7"], q8=longer["q8"])
    assert offered(warning_of(read, data)) == {f"q{k}": 5 for k in range(1, 7)}


def test_a_code_too_rare_for_a_sample_of_rows_is_found():
    assert offered(warning_of(read, with_code(graded(100_000), 0, 0.0001))) == [0]


def test_someone_who_skips_many_items_counts_once():
    data = graded(n_items=30)
    data.iloc[:2, :20] = 0
    with pytest.warns(irt.DataWarning, match="Unused") as caught:
        read(data)
    assert len(caught) == 1


# Careless people can raise an alarm in the last design; validation/end_codes.py measures how often.
@pytest.mark.parametrize(
    ("thresholds", "careless"),
    [
        ((-2.8, 0, 2.8), 0),
        ((-2.8, 0, 2.8), 0.05),
        ((0.6, 1.6, 2.8), 0),
        ((0.6, 1.6, 2.8), 0.05),
        ((-3, 1, 2), 0),
    ],
)
def test_real_rare_categories_raise_no_alarm(thresholds, careless):
    data = graded(2000, thresholds=thresholds)
    n_careless = int(careless * len(data))
    data.iloc[:n_careless] = np.random.default_rng(3).integers(1, 5, (n_careless, 8))
    assert not read(data).notes


@pytest.mark.parametrize(
    ("file", "items", "code"),
    [
        ("promis_anxiety.csv", "R1-R29", 6),
        ("../linking/dat_DeCESD_v2.csv", "CESD1-CESD20", 0),
        ("bfi.csv", "A1-O5", 0),
        ("aaq2.csv", "aaq1-aaq7", 8),
        ("wellbeing.csv", "q1-q18", 5),
    ],
)
def test_real_questionnaires_are_questioned_only_once_a_code_is_planted(
    real_files, file, items, code
):
    data = pd.read_csv(real_files / file)
    data = data[list(read(data, items=items).names)]
    assert offered(warning_of(read, with_code(data, code))) == [code]


@pytest.fixture
def data():
    return rasch_data(0, 250, [3] * 5)


@pytest.mark.parametrize(
    ("values", "missing"),
    [
        (["10-11", 12, 13, 14, 15], None),
        ([0, 1, 2, "3 or more", 1], None),
        (["Strongly disagree", 2, 3, 4, "Strongly agree"], None),
        (["10-11", 12, 13, "?", 15], ["?"]),
        ([0, 1, 2, "Don't know", "-9 refused"], ["Don't know", "-9 refused"]),
        ([18, 19, 20, 21, 45], None),
        ([0, 1, 2, 3, 15], None),
        ([0, 1, 97, 98, 99], [97, 98, 99]),
        ([1, 2, -7, -8, -9], [-9, -8, -7]),
    ],
)
def test_only_what_looks_like_no_response_is_offered_as_missing(data, values, missing):
    assert offered(refusal_of(read, data.assign(x=values * 50))) == missing


def test_a_code_is_not_offered_for_an_item_that_has_it_as_a_response(data):
    data = data.assign(pain=np.arange(250) % 11)
    data.loc[3, "q2"] = 9
    for levels in (None, {"q1-q5": range(4), "pain": range(11)}):
        missing = offered(refusal_of(read, data, levels=levels))
        assert (read(data, levels=levels, missing=missing).categories < 0).sum() == 1


def test_an_age_is_not_offered_as_missing_for_lying_outside_the_levels(data):
    message = refusal_of(read, data.assign(age=np.arange(250) % 50 + 18), levels=range(4))
    assert "items=" in message
    assert "missing" not in message


def test_a_file_with_an_age_band_and_a_code_for_no_response(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("age,q1,q2\n12,0,1\n10-11,1,0\n13,?,1\n14,1,0\n")
    with pytest.warns(irt.DataWarning) as caught:
        irt.read_responses(path)
    of_age, of_item = (str(warning.message) for warning in caught)
    assert "'10-11'" in of_age
    assert "missing" not in of_age
    with pytest.warns(irt.DataWarning, match="'10-11'"):
        frame = irt.read_responses(path, missing=offered(of_item))
    assert frame.isna().sum().to_dict() == {"age": 0, "q1": 1, "q2": 0}
