"""Fixed columns, long format and answer keys."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import irtkit as irt

NAN = np.nan
THREE = pd.DataFrame(
    {"i01": [1, 0], "i02": [0, NAN], "i03": [1, 1]}, pd.Index([102, 103], name="id")
)


@pytest.fixture
def fixed(tmp_path):
    def read(text, **options):
        (tmp_path / "data.txt").write_text(text, encoding="utf-8")
        layout = {"id_length": 3, "first_column": 4, "n_items": 3} | options
        return irt.read_fixed_width(tmp_path / "data.txt", **layout)

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("102101\n1030 1\n", {}),
        ("\ufeff102101  \n\n1030.1\n\x1a", {}),
        ("102101\n103091\n", {"missing": 9}),
        ("Title\n102 101\n103 0 1\n", {"first_column": 5, "first_line": 2}),
        ("102 1 0 1\n103 0   1\n", {"spaced": True}),
        ("102 1 0 1\n103 0 . 1\n", {"spaced": True, "first_column": 5}),
    ],
)
def test_fixed_width(fixed, text, options):
    assert_frame_equal(fixed(text, **options), THREE)


def test_letters_names_and_two_digits(fixed):
    frame = fixed("007ABd\n008C.A\n", names=["a", "b", "c"])
    assert frame["c"].to_dict() == {"007": "d", "008": "A"}
    assert fixed("102 110 3\n", spaced=True).loc[102].tolist() == [1, 10, 3]
    assert fixed("101\n", id_length=0, first_column=1).loc[0].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("102101\n", {"first_column": 3}, "within the id"),
        ("102101\n", {"first_column": 5}, "longest line ends in column 6"),
        ("102 101\n", {}, "column 4 is blank"),
        ("102 1 0 1\n", {}, "spaced=True"),
        ("102101\n", {"spaced": True}, "longest line"),
        ("102 1 0 1\n", {"spaced": True, "first_column": 6}, "longest line"),
        ("102 1 0 1\n103 1 1 1\n1041 0 1\n", {"spaced": True}, "line 3: item 1 is out of step"),
        ("102 110 3\n", {"spaced": True, "first_column": 5}, "out of step"),
        ("102\t101\n", {}, "line 1 holds a tab"),
        ("102101\n", {"names": ["a", "a", "b"]}, "3 different names"),
        ("102101\n", {"first_column": 0}, "whole number"),
    ],
)
def test_wrong_layout_is_refused(fixed, text, options, message):
    with pytest.raises(irt.InputError, match=message):
        fixed(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("102101\n10301\n", {}, "line 2: 1 line ending before column 6"),
        ("102101\n1030111\n", {}, "line 2: the characters right after"),
        ("1021011\n", {"first_column": 5}, "right before"),
        ("102 1 0 1 1\n", {"spaced": True}, "right after"),
        ("102 1 0 1 1\n", {"spaced": True, "first_column": 6}, "right before"),
        ("1021 101\n", {"first_column": 6}, "id_length"),
        ("102101\n1031O1\n104111\n", {}, "line 2: column 'i02' holds 'O'"),
    ],
)
def test_doubtful_layout_is_reported(fixed, text, options, message):
    with pytest.warns(irt.DataWarning, match=message):
        fixed(text, **options)


def test_long_to_wide_agrees_with_a_pivot():
    rng = np.random.default_rng(2)
    for _ in range(20):
        wide = pd.DataFrame(rng.integers(0, 4, (6, 5))).add_prefix("q").rename_axis("p")
        long = wide.reset_index().melt("p", var_name="i").sample(frac=0.8, random_state=rng)
        pivot = long.pivot(index="p", columns="i", values="value").rename_axis(columns=None)
        expected = pivot.loc[long["p"].unique(), long["i"].unique()]
        for data in (long, long.set_index("p")):
            result = irt.long_to_wide(data, person="p", item="i", response="value")
            assert_frame_equal(result, expected, check_dtype=False)


def test_long_to_wide_keeps_ordered_categories():
    codes = pd.Categorical(["lo", "hi"], ["lo", "hi"], ordered=True)
    long = {"p": [1, 2], "i": ["a", "b"], "r": codes}
    assert irt.long_to_wide(long, person="p", item="i", response="r")["a"].dtype == codes.dtype


@pytest.mark.parametrize(
    ("people", "item", "message"),
    [
        (["x", "x"], "i", "person x on item a"),
        (["x", None], "i", "first in row 1"),
        (["x", "y"], "p", "three different"),
    ],
)
def test_long_data_that_are_refused(people, item, message):
    long = {"p": people, "i": ["a", "a"], "r": [0, 1]}
    with pytest.raises(irt.InputError, match=message):
        irt.long_to_wide(long, person="p", item=item, response="r")


@pytest.fixture
def answers():
    frame = pd.DataFrame({"q1": ["a", "B", None], "q2": [2, 3, 1], "q3": ["C", " d", "A"]})
    frame.attrs["labels"] = {"q1": "Sums"}
    return frame


@pytest.mark.parametrize(
    "key",
    [
        "A2C/D",
        "a 2 c/d",
        "A, 2, C / D",
        ["A", 2.0, ["C", "D"]],
        {"q3": {"c", "d"}, "Q1": "A", "q2": "2"},
        pd.Series({"q2": 2, "q1": "A", "q3": "C/D"}),
        pd.Series(["A", 2, "C/D"]),
    ],
)
def test_forms_of_a_key(answers, key):
    before, scored = answers.copy(), irt.apply_key(answers, key)
    assert_frame_equal(scored, pd.DataFrame({"q1": [1, 0, NAN], "q2": [1, 0, 0], "q3": [1, 1, 0]}))
    assert scored.attrs == {"labels": {"q1": "Sums"}}
    assert_frame_equal(answers, before)


def test_omitted_answers_and_other_columns(answers):
    scored = irt.apply_key(answers, "A2", items="q1-q2", omitted="wrong")
    assert_frame_equal(scored, answers.assign(q1=[1, 0, 0], q2=[1, 0, 0]))
    assert irt.apply_key(answers, {"q2": 2}, missing=3)["q2"].isna().tolist() == [0, 1, 0]


def test_key_agrees_with_a_comparison():
    rng = np.random.default_rng(3)
    answers, key = rng.choice(list("ABCD"), (80, 30)), rng.choice(list("ABCD"), 30)
    assert (irt.apply_key(answers, "".join(key).lower()).to_numpy() == (answers == key)).all()


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("A2", "2 answers for 3 columns"),
        ("ABC", "'q2' is 'B', but its answers are 1, 2, 3"),
        (["A", None, "C"], "not an answer"),
        ({"q4": "A"}, "not among the columns"),
        (7, "key must be"),
    ],
)
def test_key_that_does_not_fit(answers, key, message):
    with pytest.raises(irt.InputError, match=message):
        irt.apply_key(answers, key)


def test_key_that_nobody_chose(answers):
    with pytest.warns(irt.DataWarning, match=r"q1 \(D\)"):
        irt.apply_key(answers, "D2C")
