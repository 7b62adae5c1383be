"""How users' tables are read."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, rasch_data

import irtkit as irt
from irtkit.support.faces import unwrap

WORDS = ["never", "seldom", "often", "always"]


@pytest.fixture
def data():
    return rasch_data(0, 250, [3] * 5)


def fit(data, **keywords):
    return irt.fit_cml(data, engine="newton", **keywords)


def assert_same_fit(a, b):
    assert a.n == b.n
    assert_close(a.loglik, b.loglik, 1e-9)
    assert_close(a.parameters()[["estimate", "se"]], b.parameters()[["estimate", "se"]], 1e-9)


class Foreign:
    def __init__(self, frame):
        self.frame = frame

    def to_pandas(self):
        return self.frame


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d + 1,
        lambda d: d - 3,
        lambda d: d + 2000,
        *(
            lambda d, kind=kind: d.astype(kind)
            for kind in ("float32", "uint8", "Int64", "Float64", object, str, "category")
        ),
        lambda d: d.map(WORDS.__getitem__).astype(pd.CategoricalDtype(WORDS, ordered=True)),
        lambda d: d.to_numpy(),
        lambda d: d.to_numpy().tolist(),
        lambda d: d.to_dict("list"),
        lambda d: d.sample(frac=1, random_state=1),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: d.set_axis(pd.MultiIndex.from_product([["a"], d.columns]), axis=1),
        Foreign,
    ],
)
def test_any_spelling_gives_the_same_fit(data, convert):
    converted = fit(convert(data))
    assert_same_fit(converted, fit(data))
    assert len(irt.score(converted)) == len(irt.residual_fit(converted).persons) == len(data)
    assert len(irt.sum_score_fit(converted).table) == 5
    assert "threshold3" in str(converted)


@pytest.mark.parametrize("kind", [bool, "boolean"])
def test_flags(lsat7, kind):
    flags = fit(lsat7.astype(kind))
    assert_same_fit(flags, fit(lsat7))
    assert repr(flags.items["codes"].iloc[0]) == "(False, True)"


def test_ways_to_be_missing(data):
    gaps = np.random.default_rng(0).random(data.shape) < 0.1
    expected = fit(data.mask(gaps))
    assert_same_fit(fit(data.mask(gaps).astype("Int8")), expected)
    assert_same_fit(fit(np.ma.masked_array(data, gaps)), expected)
    assert_same_fit(fit(data.mask(gaps, 9), missing=9), expected)
    assert_same_fit(fit(data.mask(gaps, -999), missing=[9, -999]), expected)
    assert_same_fit(fit(data.astype(str).mask(gaps, "."), missing={"q1-q5": "."}), expected)


def test_levels(data):
    assert_same_fit(fit(data.map(WORDS.__getitem__), levels=WORDS), fit(data))
    assert_same_fit(fit(data / 2, levels=[0, 0.5, 1, 1.5]), fit(data))
    one = fit(data.assign(q2=data["q2"] * 25), levels={"Q2": [0, 25, 50, 75]})
    assert_same_fit(one, fit(data))
    assert one.items.loc["q2", "codes"] == (0, 25, 50, 75)


def test_reverse(data):
    backwards = fit(data.assign(q2=3 - data["q2"]), reverse="q2")
    assert_same_fit(backwards, fit(data))
    assert backwards.items.loc["q2", "codes"] == (3, 2, 1, 0)
    mirrored = fit(data, reverse=data.columns).items.filter(like="threshold")
    assert_close(-mirrored.iloc[:, ::-1], fit(data).items.filter(like="threshold"), 1e-8)


@pytest.mark.parametrize("estimator", [irt.fit_cml, irt.fit_jml])
def test_freq_equals_expanded_rows(data, estimator):
    table = data.value_counts().reset_index(name="n")
    table.loc[len(table)] = [7, 0, 0, 0, 0, 0]
    expanded = estimator(data)
    for grouped in (
        estimator(table, freq="n"),
        estimator(table, freq=table["n"]),
        estimator(table.drop(columns="n"), freq=table["n"].tolist()),
    ):
        assert_same_fit(grouped, expanded)
    assert "1 row with frequency 0" in str(grouped)
    for part in ("items", "person_summary", "reliability"):
        pd.testing.assert_frame_equal(
            *(getattr(irt.residual_fit(f), part) for f in (grouped, expanded))
        )
    pd.testing.assert_frame_equal(*(irt.sum_score_fit(f).table for f in (grouped, expanded)))


@pytest.mark.parametrize(
    ("items", "expected"),
    [
        ("IT1-IT3", ["IT1", "IT2", "IT3"]),
        ("it1 - it2  last", ["IT1", "IT2", "last"]),
        ("IT3, a-b", ["IT3", "a-b"]),
        ("a-b-last", ["a-b", "IT2", "last"]),
        (["LAST", "IT1-IT2"], ["last", "IT1", "IT2"]),
        ({"last", "IT3"}, ["IT3", "last"]),
    ],
)
def test_items(data, items, expected):
    named = data.set_axis(["IT1", "IT3", "a-b", "IT2", "last"], axis=1)
    assert list(fit(named, items=items).items.index) == expected


@pytest.mark.filterwarnings("ignore:Possibly reverse-keyed")
def test_data_are_left_alone(data):
    before = data.copy()
    result = fit(data, reverse="q1", missing=9)
    pd.testing.assert_frame_equal(data, before)
    data.iloc[:] = 0
    pd.testing.assert_frame_equal(irt.score(result), irt.score(result, before))


@pytest.mark.parametrize(
    ("recode", "unused", "codes"),
    [({2: 1}, 2, (0, 1, 3)), ({0: 1}, 0, (1, 2, 3)), ({3: 2}, 3, (0, 1, 2))],
)
def test_unused_category_is_collapsed(data, recode, unused, codes):
    data["q4"] = data["q4"].replace(recode)
    with pytest.warns(irt.DataWarning, match=f"collapsed: {unused} of q4") as caught:
        result = fit(data)
    assert caught[0].filename == __file__
    assert result.items.loc["q4", "codes"] == codes
    assert f"{unused} of q4" in str(result)
    renumbered = data.assign(q4=data["q4"].map(codes.index))
    assert_same_fit(result, fit(renumbered, levels={"q4": range(3)}))


@pytest.mark.parametrize("codes", [[1, 2, 4, 5], [-2, -1, 1, 2]])
def test_gap_in_every_item(data, codes):
    with pytest.warns(irt.DataWarning, match="of q1, q2, q3, q4, q5"):
        assert_same_fit(fit(data.map(codes.__getitem__)), fit(data))


@pytest.mark.parametrize(("shift", "code"), [(0, 9), (0, -99), (0, 999), (0, -1), (1, -1), (4, 9)])
@pytest.mark.parametrize("where", [["q3"], slice(None)])
def test_code_that_stands_apart(data, shift, code, where):
    data += shift
    data.loc[17, where] = code
    with pytest.raises(irt.InputError, match=rf"{code} \(first in row 17\).*missing=\[{code}\]"):
        fit(data)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.arange(250), "'x' has 250 different values.*an id.*items="),
        ([f"p{k}" for k in range(250)], "'x' has 250 different values.*an id.*items="),
        (np.arange(250) % 50 + 18, "an age.*items="),
        (np.arange(250) % 4 + 18, "runs from 18 to 21.*items="),
        (["yes", "no"] * 125, "text with no order: 'yes', 'no'.*levels="),
        (pd.Categorical(["b", "a"] * 125), "text with no order"),
        ([0, 1, 2, "?", 1] * 50, r"'\?' \(first in row 3\).*missing="),
        ([0, 1.5] * 125, "1.5.*not a whole number.*levels="),
        ([0, np.inf] * 125, "inf.*not a whole number"),
        ([[0]] * 250, "lists"),
        (pd.to_datetime(["2020-01-01", "2021-01-01"] * 125), "items="),
    ],
)
def test_column_that_is_no_item(data, column, message):
    with pytest.raises(irt.InputError, match=message):
        fit(data.assign(x=column))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"items": ["q1", "q22"]}, "'q22' is not among the columns.*Did you mean 'q2'"),
        ({"items": "q3-q1"}, "runs backwards"),
        ({"items": "q1-q3 q2"}, "q2 more than once"),
        ({"items": []}, "no items"),
        ({"reverse": "q9"}, "reverse: 'q9'"),
        ({"reverse": True}, "takes item names"),
        ({"levels": [0, 1, 2]}, "'q1' has the code 3.*levels="),
        ({"levels": 4}, "must list 2 to 127"),
        ({"levels": [0, 1, 1, 2, 3]}, "different codes"),
        ({"missing": {"q9": 9}}, "missing: 'q9'"),
        ({"freq": "n"}, "freq: 'n'"),
        ({"freq": [1, 2]}, "each of the 250 rows"),
        ({"freq": [1] * 249 + [-1]}, "-1 in row 249"),
        ({"freq": [1.5] * 250}, "whole number"),
        ({"freq": [np.nan] * 250}, "nan in row 0"),
        ({"freq": [0] * 250}, "leaves nobody"),
        ({"freq": pd.Series(1, range(250, 0, -1))}, "different index"),
    ],
)
def test_bad_keywords(data, keywords, message):
    with pytest.raises(irt.InputError, match=message):
        fit(data, **keywords)


def test_bad_tables(data):
    for table, message in [
        ("responses.csv", "not str"),
        (data.iloc[:0], "no rows"),
        (np.zeros((2, 2, 2)), "do not form a table"),
        (data.set_axis(list("abcca"), axis=1), "Several columns are called"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            fit(table)
    with pytest.raises(irt.InputError, match="exact letter case"):
        fit(data.set_axis(["ab", "AB", "c", "d", "e"], axis=1), items=["Ab", "c"])


@pytest.mark.parametrize("dtype", ["uint8", "int8", "int64", "float32", "float64", "Int16"])
@pytest.mark.parametrize("lowest", [0, 1, 120, -3])
def test_every_type_of_number_is_read_alike(dtype, lowest):
    ranks = np.random.default_rng(1).integers(0, 8, (300, 3)).astype(float)
    if dtype[0] in "fI":
        ranks[::7, 1] = np.nan
    lowest = 248 if dtype == "uint8" and lowest < 0 else lowest
    data = pd.DataFrame(ranks + lowest).astype(dtype)
    responses = unwrap(irt.fit_cml(data)).responses
    np.testing.assert_array_equal(responses.categories.T, np.nan_to_num(ranks, nan=-1))
    assert responses.codings[1].codes == tuple(range(lowest, lowest + 8))


def test_a_wide_table_is_read_in_parts_and_in_the_order_asked(monkeypatch):
    data = pd.DataFrame(np.random.default_rng(1).integers(0, 3, (200, 7)), columns=list("abcdefg"))
    monkeypatch.setattr("irtkit.responses.columns._CELLS_AT_ONCE", 500)
    responses = unwrap(irt.fit_cml(data, items=list("gacfb"))).responses
    np.testing.assert_array_equal(responses.categories.T, data[list("gacfb")])
