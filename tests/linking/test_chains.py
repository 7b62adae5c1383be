"""The errors that linked models carry into further links. All data are simulated."""

import json
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import ROOT, assert_close

import irtkit as irt

pytestmark = [
    pytest.mark.filterwarnings("ignore:The data speak against"),
    pytest.mark.filterwarnings("ignore:The link rests on anchors that drift"),
]

SLOPES = np.array([1.2, 1.8, 1.0, 1.5, 1.3, 1.7, 1.1, 1.6, 1.4])
LOCATIONS = np.array([-1, 0.8, 0.1, -0.6, 1.1, 0.3, -0.9, 0.6, -0.1])
# Each form's items, and the mean and the SD of its people. The last shares two with the first.
FORMS = [([0, 1, 2, 3], 0, 1), ([2, 3, 4, 5], 0.6, 1.3), ([4, 5, 6, 7], -0.4, 0.8)]
FORMS += [([6, 7, 0, 1], 0.3, 1.1)]


def answers(items, mean, sd, slopes=SLOPES, n=2000, seed=0):
    """Partial credit items with three categories."""
    rng = np.random.default_rng([seed, *items])
    z = slopes[items] * (rng.normal(mean, sd, (n, 1)) - LOCATIONS[items])
    utilities = np.dstack([0 * z, z + 0.5, 2 * z]) + rng.gumbel(size=(*z.shape, 3))
    return pd.DataFrame(utilities.argmax(axis=2), columns=[f"q{k}" for k in items])


def expected_fit(items, mean, sd, is_rasch):
    """A fit to the expected counts of a million people, so that the forms nearly agree."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(61)
    z = (1 if is_rasch else SLOPES[items]) * (mean + sd * nodes[:, None] - LOCATIONS[items])
    p = np.exp(np.dstack([0 * z, z + 0.5, 2 * z]))
    p /= p.sum(axis=2, keepdims=True)
    patterns = np.indices((3,) * len(items)).reshape(len(items), -1).T
    shares = mass @ p[:, np.arange(len(items)), patterns].prod(axis=2) / mass.sum()
    data = pd.DataFrame(patterns, columns=[f"q{k}" for k in items])
    freq = (1e6 * shares).round()
    return irt.fit_cml(data, freq=freq) if is_rasch else irt.fit_mml(data, "gpcm", freq=freq)


@pytest.fixture(scope="module")
def fits():
    return [irt.fit_mml(answers(*form), "gpcm") for form in FORMS]


def imported(fit, estimates):
    """An exact Model with these values in place of the fit's estimates."""
    table = fit.parameters().assign(estimate=estimates)
    table = table.pivot(index="item", columns="parameter", values="estimate")
    table = table.loc[fit.items.index].rename_axis("name").reset_index().assign(choices=3)
    return irt.read_parameters(table, model="gpcm" if "slope" in table else "pcm", min_code=0)


def as_new(link, a, b, c, d):
    return link(link(link(b, a).model, c).bank, d)


def around_a_loop(link, a, b, c, d):
    return link(link(d, link(c, link(b, a).model).model).model, a)


def to_both_ends_of_a_bank(link, a, b, c, d):
    return link(d, link(c, link(b, a).bank).bank)


@pytest.mark.parametrize(
    ("chain", "method", "is_rasch"),
    [
        (as_new, "mean-sigma", False),
        (around_a_loop, "stocking-lord", False),
        (to_both_ends_of_a_bank, "haebara", True),
    ],
)
def test_a_chain_has_the_errors_that_numerical_derivatives_give(chain, method, is_rasch):
    """The slow way nudges exact Models along each direction of error, and links them all again."""
    fits = [expected_fit(*form, is_rasch) for form in FORMS]
    bases = []

    cached_link = cache(irt.link)

    def link(new, base):
        bases.append(base)
        return cached_link(new, base, method=method)

    def outcome(sources):
        """The constants, and by how much the first anchor's parameters differ after linking."""
        found = chain(link, *sources)
        name = found.drift.index[0]
        base = bases[-1].model if isinstance(bases[-1], irt.Fit) else bases[-1]
        columns = ["slope", "threshold1", "threshold2"]
        gap = found.model.items.loc[name, columns] - base.items.loc[name, columns]
        return np.r_[found.slope, found.intercept, gap].astype(float)

    estimates = [fit.parameters()["estimate"].to_numpy() for fit in fits]
    models = [imported(fit, values) for fit, values in zip(fits, estimates, strict=True)]
    centre, changes = outcome(models), []
    for k, fit in enumerate(fits):
        variances, directions = np.linalg.eigh(fit.cov)
        for step in (directions * np.sqrt(variances.clip(0))).T:
            nudged = [*models[:k], imported(fit, estimates[k] + 0.1 * step), *models[k + 1 :]]
            changes.append((outcome(nudged) - centre) / 0.1)
    covariance = np.transpose(changes) @ changes

    found = chain(link, *fits)
    assert found.table["se"].fillna(0).tolist() == pytest.approx(
        np.sqrt(covariance.diagonal()[:2]), rel=0.005
    )
    gap = outcome(fits)[2:]
    wald = gap @ np.linalg.pinv(covariance[2:, 2:], 1e-6) @ gap
    assert found.drift["statistic"].iloc[0] == pytest.approx(wald, rel=0.02)


def assert_same_link(found, expected, tolerance=1e-5):
    assert_close(found.table, expected.table, tolerance)
    assert found.table["se"].notna().any()
    columns = ["statistic", "df"]
    assert_close(found.drift[columns], expected.drift[columns], 100 * tolerance)


@pytest.mark.parametrize("part", ["model", "bank"])
def test_saving_and_pickling_keep_the_errors(fits, tmp_path, part):
    a, b, c, d = fits
    linked = getattr(irt.link(d, irt.link(c, irt.link(b, a).model).model), part)
    linked.save(tmp_path / "linked.json")
    for copy in (irt.load(tmp_path / "linked.json"), pickle.loads(pickle.dumps(linked))):
        assert copy == linked
        # The first form is fitted anew, as on another day, and is still known to be in the chain.
        found = irt.link(copy, irt.fit_mml(answers(*FORMS[0]), "gpcm"))
        assert_same_link(found, irt.link(linked, a))
        assert "rest on the same fit" in " ".join(found.summary().notes)


def test_version_3_opens_with_its_errors():
    """The file has the bank of the first two of these forms."""
    data = irt.datasets.verbal_aggression()
    a, b, c = (irt.fit_mml(data.iloc[k::3, 3 * k : 3 * k + 6]) for k in range(3))
    saved = irt.load(ROOT / "tests" / "saved" / "version3_linked.json")
    assert_same_link(irt.link(c, saved), irt.link(c, irt.link(b, a).bank), 1e-3)


def test_a_bank_has_the_bases_errors_for_the_bases_items(fits):
    a, b, _, d = fits
    assert_same_link(irt.link(d, irt.link(b, a).bank), irt.link(d, a), 1e-9)


def test_linking_back_to_a_fit_of_the_bank_tests_only_what_differs(fits):
    a, b, *_ = fits
    first = irt.link(b, a)
    again = irt.link(b, first.bank)
    assert again.drift["note"].str.contains("same fit").tolist() == [False, False, True, True]
    assert not again.drift["flagged"].any()
    # The linked form says nothing new about its own link.
    assert_close(irt.link(b, first.model).table, first.table, 1e-6)
    assert irt.link(a, a).table["se"].isna().all()


def test_a_shift_that_the_constraints_fix_has_no_error():
    """Conditional ML centres the thresholds, so the means of the same items always agree."""
    new, base = (irt.fit_cml(answers(*FORMS[0], n=100, seed=seed)) for seed in (1, 2))
    assert irt.link(new, base, method="mean-mean").table["se"].isna().all()


def test_the_model_of_a_fit_in_the_chain_gets_a_warning_whose_advice_ends_it(fits):
    a, b, *_ = fits
    linked = irt.link(b, a).model
    with pytest.warns(irt.DataWarning, match="base model's .* as exact.*Pass that Fit"):
        irt.link(linked, a.model)
    assert "exact" not in str(irt.link(linked, a))


def test_the_notes_say_what_is_exact(fits):
    a, b, c, _ = fits

    def notes(new, base):
        return " ".join(irt.link(new, base).summary().notes)

    assert "exact" not in notes(c, irt.link(b, a).model)
    assert "the 3 fits to be of different people" in notes(c, irt.link(b, a).model)
    assert "base model's parameters as exact" in notes(c, irt.link(b.model, a.model).model)
    assert "earlier link of the base model took anchors" in notes(c, irt.link(b, a.model).model)
    assert "base model's estimates of q4, q5 as exact" in notes(c, irt.link(b.model, a).model)
    # The error of a link alone is no ground for a test.
    assert irt.link(c.model, irt.link(b.model, a).model).drift["p_value"].isna().all()


def test_purification_carries_the_errors_of_the_anchors_that_it_kept():
    items = list(range(7))
    a = irt.fit_mml(answers(items[:5], 0, 1), "gpcm")
    data = answers(items, 0.4, 1.1)
    b = irt.fit_mml(data.assign(q2=data["q2"].where(data.index % 3 > 0, 0)), "gpcm")
    c = irt.fit_mml(answers([5, 6, 7, 8], 0, 1), "gpcm")
    purified = irt.link(b, a, purify=True)
    kept = purified.drift.index[purified.drift["used"]].tolist()
    assert "q2" not in kept
    assert_same_link(irt.link(c, purified.model), irt.link(c, irt.link(b, a, anchors=kept).model))


@pytest.mark.parametrize(
    "arguments", [{"group": "sex", "free": "q5"}, {"split": {"q5": "sex"}}], ids=["free", "split"]
)
def test_groups_classes_and_short_forms_keep_their_errors(fits, tmp_path, arguments):
    a, _, c, _ = fits
    data = answers([2, 3, 4, 5, 6], 0.6, 1.3).assign(sex=["f", "f", "f", "m"] * 500)
    fit = irt.fit_mml(data, "gpcm", **arguments)
    irt.link(fit, a).model.save(tmp_path / "linked.json")
    linked = irt.load(tmp_path / "linked.json")
    whole = irt.link(c, linked)
    assert whole.drift.index.tolist() == ["q4", "q6"]
    women, men = linked.for_group("f"), linked.for_group("m")
    for part in (women, men, irt.short_form(women, 3, keep=["q4", "q6"]).model):
        assert_same_link(irt.link(c, part, anchors=["q4", "q6"]), whole)
    between = irt.link(women, men, method="mean-mean")
    assert between.drift["p_value"].notna().tolist() == [False, False, False, True, False]

    # That slope is the ratio of the classes' sums of slopes, so the first link cancels out of it.
    table = fit.parameters()
    labels = table["group"] if "group" in table else table["item"].str.extract(r"=(\w)")[0]
    in_women, in_men = ((table["parameter"] == "slope") & (labels != other) for other in "mf")
    sums = table["estimate"] @ in_women, table["estimate"] @ in_men
    gradient = (in_women / sums[1] - in_men * sums[0] / sums[1] ** 2).to_numpy()
    se = np.sqrt(gradient @ fit.cov.to_numpy() @ gradient)
    assert between.table.loc["slope", "se"] == pytest.approx(se, rel=1e-4)


def test_an_item_without_a_sound_estimate_is_no_anchor_later_in_the_chain(fits, tmp_path):
    a, _, c, _ = fits
    data = answers([2, 3, 4, 5, 6], 0, 1, n=300)
    with warnings.catch_warnings(action="ignore"):
        twins = irt.fit_mml(data.assign(q6=data["q5"]), "gpcm")
        irt.link(twins, a).model.save(tmp_path / "linked.json")
    for base in (twins, irt.load(tmp_path / "linked.json")):
        with pytest.raises(irt.InputError, match="q5, q6 has no usable estimate"):
            irt.link(c, base)


def test_the_file_of_a_bank_grows_with_its_forms_and_not_with_their_square(tmp_path):
    rng = np.random.default_rng(0)
    locations, bank, sizes = rng.normal(size=180), None, []
    for start in range(0, 160, 20):
        items = np.arange(start, start + 25)
        z = rng.normal(size=(400, 1)) - locations[items] + rng.logistic(size=(400, 25))
        fit = irt.fit_cml(pd.DataFrame(1 * (z > 0), columns=items))
        bank = fit if bank is None else irt.link(fit, bank).bank
        if start in (60, 140):
            bank.save(tmp_path / "bank.json")
            saved = json.loads((tmp_path / "bank.json").read_text())
            sizes.append(len(json.dumps(saved["link_errors"])))
    assert sizes[1] < 2.5 * sizes[0]


def test_the_five_forms_of_the_manual(real_files, monkeypatch):
    """The last form also shares items with the first, so a direct link checks the chain."""
    monkeypatch.chdir(real_files)
    page = (ROOT / "docs" / "linking.md").read_text(encoding="utf-8")
    names = {"irt": irt}
    exec(page.partition("```py\n")[2].partition("```")[0], names)
    chained, direct = names["linked"], irt.link(names["forms"][4], names["forms"][0])
    assert len(names["bank"].items) == 50
    assert not chained.drift["flagged"].any()
    assert direct.table["estimate"].between(chained.table["lower"], chained.table["upper"]).all()
