"""What is printed of awkward results: bounds, names of groups, locations, sums and notes."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import slow_irt as slow
from support import assert_close

import irtkit as irt
from irtkit.models.locations import item_locations
from irtkit.support.display import format_p, group_name
from irtkit.support.faces import unwrap

pytestmark = pytest.mark.filterwarnings("ignore::irtkit.IrtkitWarning")
OLD = pd.Series(np.arange(400) % 2, name="over60")


def rasch_items(n_items=6, seed=1):
    """Simulate partial credit items with four categories for 400 people."""
    rng = np.random.default_rng(seed)
    place = rng.normal(0, 1.3, (400, 1)) - np.linspace(-0.7, 0.7, n_items)
    logits = place[..., None] * np.arange(4) + [0, 1, 1, 0]
    codes = (logits + rng.gumbel(size=logits.shape)).argmax(axis=2)
    return pd.DataFrame(codes, columns=[f"Q{k + 1}" for k in range(n_items)])


@pytest.fixture
def page(tmp_path):
    def text(fit, **options):
        options = {"tests": [], "bootstrap": 0, "seed": 1, "progress": False} | options
        return irt.report(fit, tmp_path / "r.md", **options).read_text("utf-8").replace("\\", "")

    return text


@pytest.mark.parametrize(
    ("p", "n_replicates", "text"),
    [
        (1 / 200, 199, "<0.0050"),
        (1 / 301, 300, "<0.0034"),
        (2 / 200, 199, "0.0100"),
        (1 / 200, 0, "0.0050"),
        (1e-9, 0, "<0.0001"),
    ],
)
def test_only_the_smallest_p_of_a_bootstrap_is_a_bound(p, n_replicates, text):
    assert format_p(p, n_replicates) == text


def test_a_p_at_the_floor_is_printed_as_a_bound_and_stored_as_a_number(page, tmp_path):
    data = rasch_items()
    data["Q1"] = data["Q1"].to_numpy()[::-1]
    fit = irt.fit_cml(data)
    test = irt.conditional_fit(fit, bootstrap=39, seed=1, progress=False)
    assert test.table.loc["Q1", "p_familywise"] == 1 / 40
    assert re.search(r"^Q1 .* <0.0250 +<0.0250", str(test), re.MULTILINE)
    assert "<0.0250" in str(irt.model_fit(fit, bootstrap=39, seed=1, progress=False))

    options = {"tests": ["conditional_fit", "model_fit"], "bootstrap": 39}
    text = page(fit, **options)
    assert "| <0.025 | <0.025 |" in text
    assert "(bootstrap p <0.0250;" in text
    path = irt.report(fit, tmp_path / "r.xlsx", seed=1, progress=False, **options)
    rows = openpyxl.load_workbook(path)["Conditional item fit"].iter_rows(values_only=True)
    assert 1 / 40 in next(row for row in rows if row[0] == "Q1")


def test_a_test_gives_advice_only_if_it_rejects():
    data = rasch_items()
    noisy = data.assign(Q1=data["Q1"].to_numpy()[::-1])
    for test in (irt.model_fit, irt.andersen_lr):
        fitting, misfitting = test(irt.fit_cml(data)), test(irt.fit_cml(noisy))
        assert misfitting.p_value < 0.05 < fitting.p_value
        assert "small p" in str(misfitting)
        assert "small p" not in str(fitting)


@pytest.mark.parametrize(
    ("covariate", "label", "name"),
    [
        ("over60", 0, "over60 = 0"),
        ("smoker", "No", "smoker = No"),
        ("smoker", True, "smoker = True"),
        ("sex", "women", "women"),
        (None, 1, "group 1"),
    ],
)
def test_a_label_that_says_nothing_alone_gets_its_covariate(covariate, label, name):
    assert group_name(covariate, label) == name


def test_no_group_is_called_by_a_bare_number(page):
    data = rasch_items()
    data["Q1"] = (data["Q1"] - OLD).clip(lower=0)
    plain, grouped = irt.fit_cml(data), irt.fit_mml(data, "pcm", group=OLD)
    split = irt.fit_cml(data.assign(over60=OLD), split={"Q1": "over60"})
    texts = [
        page(plain, tests=["dif"], group=OLD),
        page(grouped, tests=["threshold_order", "population_fit", "sum_score_fit"], form="full"),
        page(split),
    ]
    for text in texts:
        assert "| over60 = 1 |" in text
        assert not re.search(r"[Gg]roup [01]\b|^\| Group .*\n.*\n\| [01] ", text, re.MULTILINE)
    for result in (grouped, irt.dif(plain, OLD), irt.andersen_lr(plain, OLD)):
        assert "over60 = 0" in str(result)
        assert not re.search(r"^[01] |group [01]\b", str(result), re.MULTILINE)
    assert irt.dif(plain, OLD).table["group"].tolist() == [1] * 6


def test_a_note_that_many_rows_share_is_given_once(page):
    data = rasch_items(12)
    # Only one group ever gives the highest response.
    data = data.mask((data == 3).mul(OLD == 1, axis=0), 2)
    text = page(irt.fit_cml(data), tests=["dif"], group=OLD)
    assert text.count("a threshold cannot be estimated in a group") == 1
    assert text.count("| (a) |") == 12


def test_a_dependent_item_lies_where_its_end_categories_are_equally_likely(page):
    data = rasch_items()
    data["Q4"] = np.where(np.arange(400) % 3, data["Q3"], data["Q4"])
    data.loc[data["Q3"] == 0, "Q4"] = 0  # so that Q4 has no thresholds where Q3 is lowest
    fit = irt.fit_cml(data, dependence=[("Q3", "Q4")])
    assert np.isinf(fit.items.loc["Q4", "threshold1"])
    assert not re.search(r"\binf\b", page(fit))

    locations = item_locations(unwrap(fit).model.groups[0])
    assert_close(locations["Q1"], fit.items.filter(like="threshold").loc["Q1"].mean(), 1e-6)
    for name in ("Q3", "Q4"):
        drawn = irt.simulate(fit, theta=np.full(40_000, locations[name]), seed=1)[name]
        n_lowest, n_highest = (drawn == 0).sum(), (drawn == 3).sum()
        assert abs(n_lowest - n_highest) < 4 * np.sqrt(n_lowest + n_highest)


@pytest.mark.parametrize(
    "repair",
    [
        {},
        {"recode": {"Q1": {3: 3}}},
        {"testlets": {"first": "Q1-Q2"}},
        {"dependence": [("Q1", "Q2")]},
    ],
)
def test_the_conversion_table_gives_every_person_their_score(repair):
    data = rasch_items()
    # Only people with the lowest or the highest possible sum use an end category of Q1.
    data["Q1"] = data["Q1"].clip(1, 2)
    data.iloc[0], data.iloc[1] = 0, 3
    fit = irt.fit_cml(data, **repair)
    table = irt.score_table(fit)
    assert_close(
        table.loc[data.sum(axis=1), "theta"].to_numpy(), irt.score(fit)["theta"].to_numpy(), 1e-6
    )
    assert "counts as the score 1" in table.loc[0, "note"]


def test_no_distance_in_sds_is_given_where_the_items_ignore_theta():
    noise = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (300, 6)))
    noise[1] = 2 - noise[0].where(np.arange(300) % 2 == 0, noise[1])
    row = irt.targeting(irt.fit_cml(noise)).iloc[0]
    assert row["person_sd"] < 0.1
    assert np.isnan(row["offset"])
    assert "hardly depend on theta" in row["note"]


def test_the_far_thresholds_of_a_flat_item_do_not_move_the_mean_threshold():
    data, _ = slow.simulated(["2pl"] * 6, 400, 1)
    fit = irt.fit_mml(data, "2pl", fixed={"slope": {"q1": 1e-5}}, sd=1)
    row = irt.targeting(fit).iloc[0]
    assert abs(fit.items.loc["q1", "threshold1"]) > 1000
    assert_close(row["threshold_mean"], fit.items["threshold1"].iloc[1:].mean(), 1e-9)
    assert "q1" in row["note"]
