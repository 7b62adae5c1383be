"""The bank of two models whose repairs differ."""

from functools import cache
from itertools import product

import pytest

import irtkit as irt

pytestmark = pytest.mark.filterwarnings("ignore:The link rests on anchors that drift")

DATA = irt.datasets.verbal_aggression()
DATA = (
    DATA.iloc[:, :8]
    .set_axis([f"q{k}" for k in range(1, 9)], axis=1)
    .assign(sex=DATA["gender"], half=[0, 1] * 158)
)
REPAIRS = {
    "none": {},
    "recode": {"recode": {"q4": {2: 1}}},
    "split": {"split": {"q4": "sex"}},
    "another split": {"split": {"q4": "half"}},
    "testlet": {"testlets": {"t": ["q4", "q5"]}},
    "another testlet": {"testlets": {"t": ["q4", "q6"]}},
    "split testlet": {"testlets": {"t": ["q4", "q5"]}, "split": {"t": "sex"}},
    "dependence": {"dependence": [("q4", "q5")]},
    "split dependence": {"dependence": [("q4", "q6")], "split": {"q4": "sex"}},
}


@cache
def form(repair, items):
    return irt.fit_cml(DATA, items=items, **REPAIRS[repair])


def highest_sum(model):
    return irt.score_table(model).index.get_level_values("score").max()


@pytest.mark.parametrize(("new", "base"), list(product(REPAIRS, repeat=2)))
def test_each_answer_counts_once_whatever_the_two_repairs(tmp_path, new, base):
    """The base's items stand, and the new form adds q8, which is scored 0 to 2."""
    new, base = form(new, "q2-q8"), form(base, "q1-q7")
    irt.link(new, base, anchors=["q2", "q3", "q7"]).bank.save(tmp_path / "bank.json")
    bank = irt.load(tmp_path / "bank.json")
    assert list(bank.items.index) == [*base.model.items.index, "q8"]
    assert bank.repairs == base.model.repairs


def test_a_column_counts_once_in_any_letter_case():
    new = irt.fit_cml(DATA.rename(columns=str.upper), items="Q2-Q8", split={"Q4": "SEX"})
    assert highest_sum(irt.link(new, form("none", "q1-q7")).bank) == 16


def test_the_other_copy_of_an_anchor_with_another_name_stays_out():
    new = irt.fit_cml(DATA.rename(columns={"q4": "x"}), items="q2,q3,x,q8", split={"x": "sex"})
    anchors = {"q2": "q2", "q3": "q3", "x (sex=female)": "q4"}
    bank = irt.link(new, form("none", "q1-q7"), anchors=anchors).bank
    assert list(bank.items.index) == list(DATA.columns[:8])


def test_testlets_that_share_only_a_name_are_questioned():
    base = form("testlet", "q1-q5")

    def new(name):
        return irt.fit_cml(DATA, items="q1,q2,q3,q7,q8", testlets={name: ["q7", "q8"]})

    with pytest.warns(irt.DataWarning, match="anchor t adds up different columns"):
        irt.link(new("t"), base)
    with pytest.raises(irt.InputError, match="item called t.*another name"):
        _ = irt.link(new("t"), base, anchors="q1-q3").bank
    assert highest_sum(irt.link(new("u"), base).bank) == 14
