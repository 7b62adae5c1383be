"""Gaps and awkward names in formulas, and what a formula from a file may do."""

import json

import numpy as np
import pandas as pd
import pytest

import irtkit as irt
from irtkit.regression.design import Design
from irtkit.regression.formula import refuse_code

pytestmark = pytest.mark.filterwarnings("ignore::irtkit.DataWarning")

PEOPLE = pd.DataFrame(
    {
        "age": [70, 30, np.nan, 50, 80, 20],
        "site": ["a", "b", "a", None, "b", "c"],
        "my.dose": [1.0, 2, 3, 4, 0, -1],
    }
)


@pytest.mark.parametrize(
    ("formula", "rows", "last_column"),
    [
        ("~ I(age > 65)", [0, 1, 3, 4, 5], [1, 0, 0, 1, 0]),
        ("~ C(Q('age') > 65)", [0, 1, 3, 4, 5], [1, 0, 0, 1, 0]),
        ("~ I(site != 'a')", [0, 1, 2, 4, 5], [0, 1, 0, 1, 1]),
        ("~ center(age)", [0, 1, 3, 4, 5], [20, -20, 0, 30, -30]),
        # The mean is that of all who have a dose, also of the one who has no age.
        ("~ age + center(`my.dose`)", [0, 1, 3, 4, 5], [-0.5, 0.5, 2.5, -1.5, -2.5]),
        ("~ AGE + I(Site != 'a')", [0, 1, 4, 5], [0, 1, 1, 1]),
        ("~ I(age.fillna(0))", range(6), [70, 30, 0, 50, 80, 20]),
        ("~ np.sqrt(`my.dose`)", range(5), np.sqrt([1, 2, 3, 4, 0])),
    ],
)
def test_rows_and_values(formula, rows, last_column):
    design = Design.of(formula, PEOPLE)
    assert design.rows.tolist() == list(rows)
    np.testing.assert_allclose(design.x[:, -1], last_column)
    assert bool(design.notes) == (len(rows) < 6)


def test_a_category_whose_rows_are_all_left_out_gets_no_column():
    people = PEOPLE.assign(site=pd.Categorical(["a", "b", "gone", "a", "b", "a"]))
    assert Design.of("~ age + site", people).names == ["Intercept", "age", "site[T.b]"]


def test_an_unused_column_cannot_hide_a_transform():
    people = PEOPLE.assign(C=1, I=2, np=3, Intercept=4)
    assert len(Design.of("~ C(site) + I(np.log(age))", people).names) == 4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ age | site", "person="),
        ("~ age + (1 | site)", "formula"),
        ("~ Intercept", "Rename the column"),
        ("~ C + C(site)", "Rename the column"),
        ("~ name", "name has 300 categories"),
        ("~ C(age)", "300 categories"),
        ("~ visit", "dates"),
        ("~ sites", "Did you mean 'site'"),
        ("~ log(weight)", "cannot be read"),
        ("~ log(age)", "infinite in row 0"),
        ("~ I(age[999])", "cannot be read"),
    ],
)
def test_refusals(formula, message):
    number = np.arange(300)
    people = pd.DataFrame({"age": number, "site": number % 3, "C": number, "Intercept": number})
    people = people.assign(name=[f"p{k}" for k in number], visit=pd.to_datetime(number, unit="D"))
    with pytest.raises(irt.InputError, match=message):
        Design.of(formula, people)


@pytest.mark.parametrize(
    "formula",
    [
        "~ age * C(site, contr.treatment('b')) + I(age ** 2 / 100 > 6)",
        "~ bs(age, df=4) + np.exp(`my.dose`) + Q('my.dose') + C(site, Sum)",
        "theta ~ poly(age, 2) + {abs(age - 50)} + I((site == 'a') | (age < 25))",
    ],
)
def test_a_file_may_hold_the_usual_transforms(formula):
    refuse_code(formula, PEOPLE.columns)
    assert len(Design.of(formula, PEOPLE).names) > 3


@pytest.mark.parametrize(
    "term",
    [
        "I(open('mark', 'w').write('x'))",
        "{__import__('os').mkdir('mark')}",
        "I(arm.to_csv('mark'))",
        "I(np.savetxt('mark', arm))",
        "I([open('mark', 'w') for _ in 'x'])",
        "I((lambda: open('mark', 'w'))())",
        "C(arm, contrasts=open('mark', 'w'))",
        "C(arm, contrasts=exit)",
        'I(f\'{open("mark", "w")}\')',
        "I(I.__globals__)",
        "I(`open`('mark', 'w'))",
        "I(Q('open')('mark', 'w'))",
        "I(arm[open('mark', 'w')])",
    ],
)
def test_a_saved_model_runs_no_code(saved_regression, term, tmp_path, monkeypatch):
    data, saved = saved_regression
    monkeypatch.chdir(tmp_path)
    saved = json.loads(saved)
    saved["fitted_by"]["arguments"]["regression"] = f"~ arm + {term}"
    (tmp_path / "model.json").write_text(json.dumps(saved))
    with pytest.raises(irt.InputError, match="does not run Python code"):
        irt.refit(irt.load("model.json"), data)
    assert not (tmp_path / "mark").exists()


@pytest.fixture(scope="module")
def saved_regression(tmp_path_factory):
    data = irt.simulate(irt.fit_mml(irt.datasets.lsat7()), n=300, seed=1)
    data["arm"] = np.arange(300) % 2
    path = tmp_path_factory.mktemp("formula") / "model.json"
    irt.fit_mml(data, "rasch", regression="~ I(arm.astype(bool))").model.save(path)
    return data, path.read_text()


def test_a_formula_that_the_user_types_is_python(saved_regression, tmp_path):
    data, saved = saved_regression
    (tmp_path / "model.json").write_text(saved)
    model = irt.load(tmp_path / "model.json")
    with pytest.raises(irt.InputError, match="regression="):
        irt.refit(model, data)
    trusted = irt.refit(model, data, regression="~ I(arm.astype(bool))")
    assert irt.refit(trusted, data).loglik == pytest.approx(trusted.loglik)


@pytest.mark.parametrize("formula", ["~ treat.arm", "~ `treat.arm`", "~ C(Q('treat.arm'))"])
def test_a_covariate_with_a_dot_is_no_item(saved_regression, formula):
    data, _ = saved_regression
    fit = irt.fit_mml(data.rename(columns={"arm": "treat.arm"}), "rasch", regression=formula)
    assert list(fit.items.index) == list(data.columns[:5])
