"""IRTFIT's parameter table, read and written."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy.special import expit, softmax
from support import ROOT, assert_close

import irtkit as irt

FOLDER = ROOT / "validation" / "published" / "irtfit"
THETA = np.linspace(-3, 3, 61)


def table(number, **options):
    return irt.read_parameters(FOLDER / f"table{number:02d}.csv", **options)


def read(text, **options):
    return irt.read_parameters(pd.read_csv(StringIO(text.replace(" ", "\n"))), **options)


@pytest.fixture
def twelve():
    return irt.read_parameters(FOLDER / "twelve_items.csv")


def test_all_the_manuals_tables_load():
    models = [
        "3pl",
        "1pl",
        "1pl",
        "grm",
        "grm",
        "gpcm",
        "gpcm",
        "pcm",
        "pcm",
        "pcm",
        "grsm",
        "grsm",
        "nominal",
    ]
    assert [set(table(k).items["model"]) for k in range(1, 14)] == [{model} for model in models]
    expected = 0.222 + 0.778 * expit(1.7 * 2.596 * (THETA + 0.702))
    assert_close(table(1, D=1.7).probabilities(THETA)["IT1", 1], expected, 1e-12)


# The tolerances follow from the rounding of the tables' last digits.
@pytest.mark.parametrize(("a", "b", "tolerance"), [(4, 5, 0.005), (6, 7, 0.001), (11, 12, 1e-12)])
def test_equivalent_tables(a, b, tolerance):
    assert_close(table(a).probabilities(THETA), table(b).probabilities(THETA), tolerance)


def test_nominal_table_adds_its_intercepts():
    nominal = table(13).probabilities(THETA)
    z = np.outer(THETA, [0, 4.23, 7.71]) + np.array([0, 3.39, 2.15])
    assert_close(nominal["IT6"], softmax(z, axis=1), 1e-12)
    # Table 7 is another model fitted to the same data. Subtracting would put it 0.9 away.
    assert_close(nominal, table(7).probabilities(THETA), 0.05)


@pytest.mark.parametrize(
    ("raw", "standard", "mean", "sd"), [(2, 3, 1.291, 1.505), (9, 10, 2.470, 2.711)]
)
def test_change_of_scale(raw, standard, mean, sd):
    first, second = table(raw, mean=mean, sd=sd), table(standard)
    assert_close(first.probabilities(mean + sd * THETA), second.probabilities(THETA), 0.001)
    data = irt.simulate(first, 500, seed=1)
    assert_close(*(irt.sum_score_fit(m, data).table["X2"] for m in (first, second)), 0.1)
    assert_close(
        *(irt.pseudocount_fit(m, data, replications=0).table["X2_raw"] for m in (first, second)),
        0.02,
    )


def test_spellings_and_defaults():
    model = read(
        "Name,choices,model,location,guess,slope,other a,2,,0.5,0.2,1,x b,2,di1p,1,,,y",
        model="DI3P",
    )
    expected = [["3pl", 1, 0.5, 0.2], ["1pl", 1, 1, 0]]
    assert model.items[["model", "slope", "threshold1", "guessing"]].to_numpy().tolist() == expected
    generalized = read("NAME,CHOICES,SLOPE,THRESHOLD1 a,2,1,0 b,2,2,0", model="pcm")
    assert list(generalized.items["model"]) == ["gpcm", "gpcm"]
    nominal = table(13, D=1.7).items.loc["IT6", ["slope1", "intercept1"]]
    assert_close(nominal, [1.7 * 4.23, 3.39], 1e-12)
    with pytest.warns(irt.DataWarning, match="guessing of a is ignored"):
        read("NAME,CHOICES,THRESHOLD1,GUESS a,2,0,0.2", model="1pl")
    with pytest.warns(irt.DataWarning, match="no SLOPE for a"):
        read("NAME,CHOICES,A,THRESHOLD1 a,2,1.5,0", model="2pl")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("x,3,GRM,1,0.5,-0.5", "'x' is graded.*out of order"),
        (
            "x,3,GPCM,1,0.5,",
            "'x' has 3 CHOICES and so needs THRESHOLD1, THRESHOLD2, but has THRESHOLD1",
        ),
        ("x,2,DI2P,1,0.5,1", "'x' has 2 CHOICES"),
        ("x,3,DI2P,1,0,1", "'x' has 3 CHOICES, and DI2P takes 2"),
        ("x,,GRM,1,0,1", "'x' has no CHOICES"),
        ("x,3,GRM,1,,", "'x' needs 2 thresholds"),
        ("x,3,,1,0,1", "'x' has no MODEL"),
        ("x,3,OPLM,1,0,1", "item 'x', MODEL='OPLM'"),
        ("x,3,NOM,1,0,1", "'x' is nominal"),
        ("x,3,GRM,steep,0,1", "'x' has 'steep' as its SLOPE"),
        ("x,3,GRM,0,0,1", "SLOPE of 0"),
        ("x,3,GRM,1,0,1 x,3,GRM,1,0,1", "'x' has two rows"),
        (",3,GRM,1,0,1", "no NAME"),
        ("", "no items"),
    ],
)
def test_bad_rows(rows, message):
    with pytest.raises(irt.InputError, match=message):
        read(f"NAME,CHOICES,MODEL,SLOPE,THRESHOLD1,THRESHOLD2 {rows}")


@pytest.mark.parametrize(
    "options", [{"D": 0}, {"sd": -1}, {"mean": "0"}, {"min_code": 0.5}, {"format": "x"}]
)
def test_bad_options(options):
    with pytest.raises(irt.InputError, match=next(iter(options))):
        table(1, **options)


@pytest.mark.parametrize("shift", [-1, 0, 1])
def test_lowest_code_is_inferred(twelve, shift):
    data = irt.simulate(twelve, 300, seed=1)
    result = irt.sum_score_fit(twelve, (data + shift).rename(columns=str.lower).assign(person=1))
    pd.testing.assert_frame_equal(result.table, irt.sum_score_fit(twelve, data).table)
    assert result.frequencies["code"].min() == shift
    anchored = irt.fit_mml(data + shift, fixed=twelve)
    assert anchored.items["codes"].iloc[0] == (shift, shift + 1)


def test_lowest_code_is_asked_for_or_given():
    person = {"IT6": 1, "IT7": 2, "IT8": 2}
    with pytest.raises(irt.InputError, match="coded 0 or 1.*min_code="):
        irt.score(table(4), person)
    low, high = (irt.score(table(4, min_code=code), person)["theta"].item() for code in (1, 0))
    assert low < high
    assert irt.score(table(4), person, levels=[1, 2, 3])["theta"].item() == low


@pytest.mark.parametrize("code", [4, 0, 9, "?"])
def test_response_outside_its_range(twelve, code):
    data = (irt.simulate(twelve, 300, seed=1) + 1).astype(object)
    data.loc[7, "IT9"] = code
    with pytest.raises(
        irt.InputError, match=r"'IT9' has the code .* \(first in row 7\).*\(1, 2, 3\)"
    ):
        irt.local_dependence(twelve, data)


def test_unknown_item(twelve):
    with pytest.raises(irt.InputError, match="'IT13' is not among the model's items"):
        irt.sum_score_fit(twelve, irt.simulate(twelve, 50, seed=1), items=["IT1", "IT13"])


@pytest.mark.parametrize(
    "test", [irt.sum_score_fit, irt.pseudocount_fit, irt.grouped_fit, irt.local_dependence]
)
def test_empty_item_is_dropped_but_keeps_its_rows(twelve, test):
    data, options = (
        irt.simulate(twelve, 300, seed=1),
        {"seed": 1} if test is irt.pseudocount_fit else {},
    )
    with pytest.warns(irt.DataWarning, match="nobody answered them: IT3"):
        result = test(twelve, data.assign(IT3=np.nan), **options)
    dropped = result.table["note"] == "dropped: no responses"
    assert dropped.sum() == (11 if test is irt.local_dependence else 1)
    expected = test(twelve, data, items=data.columns.drop("IT3"), **options).table
    assert_close(result.table["X2"][~dropped], expected["X2"], 1e-9)
    assert "IT3" in str(result)


@pytest.mark.parametrize("test", [irt.sum_score_fit, irt.pseudocount_fit])
@pytest.mark.parametrize("mistake", [{"D": 1.7}, {"mean": 1}])
def test_wrong_settings_are_suspected(twelve, test, mistake):
    data = irt.simulate(twelve, 3000, seed=1)
    wrong = irt.read_parameters(FOLDER / "twelve_items.csv", **mistake)
    options = {"seed": 1} if test is irt.pseudocount_fit else {}
    assert "Nearly all" not in str(test(twelve, data, **options))
    assert "wrong D, population" in str(test(wrong, data, **options))


def test_round_trips(tmp_path, twelve):
    data, models = slow.simulated(
        ["1pl", "1pl", "2pl", "3pl", "grm", "gpcm", "grsm", "grsm", "nominal"], 500, 1
    )
    fit = irt.fit_mml(data + 1, models, mean=1, sd=2)
    written = irt.write_parameters(fit, tmp_path / "parameters.csv")
    for model in (irt.read_parameters(written), irt.read_parameters(tmp_path / "parameters.csv")):
        pd.testing.assert_frame_equal(model.items, fit.model.items)
        pd.testing.assert_frame_equal(model.population, fit.model.population)
    twelve.save(tmp_path / "model.json")
    assert irt.load(tmp_path / "model.json") == twelve


def test_what_the_table_cannot_hold(lsat7):
    with pytest.raises(irt.InputError, match="no 4pl or probit items"):
        irt.write_parameters(irt.fit_mml(lsat7, link="probit"))
    with pytest.warns(irt.DataWarning, match="cannot hold reversed"):
        irt.write_parameters(irt.fit_mml(lsat7, descending=True))


def test_a_code_page_can_be_named(tmp_path):
    path = tmp_path / "p.csv"
    path.write_text("name,choices,threshold1\nБоль,2,0.5\n", "cp1251")
    assert list(irt.read_parameters(path, model="rasch", encoding="cp1251").items.index) == ["Боль"]
