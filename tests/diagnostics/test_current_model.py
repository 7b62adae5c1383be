"""The sums and splits of the search are those that `testlets=` and `split=` make."""

import designs
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import irtkit as irt
from irtkit.diagnostics.locate.covariates import read_covariates
from irtkit.diagnostics.locate.current_model import MarginalModel, first_model
from irtkit.support.faces import unwrap

ITEMS = [f"i{k}" for k in range(1, 8)]
TESTLET = {"testlets": {"t": ["i1", "i2"]}}
SPLIT = {"split": {"i1": "sex"}}
BOTH = {"testlets": {"t": ["i1", "i2"]}, "split": {"t": "sex"}}


def sample(categories=3):
    """Men are higher on the trait, and i1 is harder for them. `site` means nothing."""
    rng = np.random.default_rng(1)
    sex, site = rng.integers(2, size=(2, 1200))
    locations = designs.spread(7) + 0.7 * np.outer(sex, np.arange(7) == 0)
    theta = rng.normal(0, 1.3, 1200) + 0.6 * sex
    data = designs.answer(theta, np.ones(7), locations, categories, rng)
    return designs.with_gaps(data, 1, 0.02).assign(sex=sex, site=site)


def start(fit, data, covariate="sex"):
    record = unwrap(fit)
    return first_model(record), read_covariates(data[covariate], record)[0][0]


def assert_same_fit(current, fit):
    if isinstance(current, MarginalModel):
        loglik, n_parameters = current.fit.loglik, current.fit.n_parameters
    else:
        loglik, n_parameters = current.maximum.loglik, current.maximum.n_parameters
    assert n_parameters == fit.n_parameters
    assert_close(loglik, fit.loglik, 0.02)  # each quadrature is good to 0.01
    ours, theirs = (
        sorted((item.model, item.link, item.max_score) for item in bank.items)
        for bank in (current.bank, unwrap(fit).model.groups[0].bank)
    )
    assert ours == theirs


@pytest.mark.parametrize(
    ("categories", "options"),
    [
        (2, {"model": "rasch"}),
        (2, {"model": "1pl"}),
        (2, {"model": "2pl", "link": "probit"}),
        (2, {"model": "3pl"}),
        (3, {"model": "grm", "link": "probit"}),
        (3, {"model": "gpcm", "equal": {"slope": "i1-i4"}}),
        (3, {"model": "gpcm", "fixed": {"slope": 1.2}}),
        (3, {"model": "gpcm", "priors": {"slope": stats.lognorm(0.1)}}),
        (3, {"model": "rsm"}),
        (3, {"model": "nominal"}),
    ],
    ids=lambda value: str(value).partition("<")[0],  # a prior prints as its address in memory
)
def test_after_marginal_ml(categories, options):
    data = sample(categories)
    options = options | {"items": ITEMS}
    model, sex = start(irt.fit_mml(data, **options), data)
    assert_same_fit(model.with_sum(["i1", "i2"]), irt.fit_mml(data, **options, **TESTLET))
    split = model.with_split("i1", sex)
    assert_same_fit(split, irt.fit_mml(data, **options, **SPLIT, group="sex"))


@pytest.mark.parametrize(("categories", "name"), [(2, "rasch"), (3, "pcm"), (3, "rsm")])
def test_after_conditional_ml(categories, name):
    data = sample(categories)
    options = {"model": name, "items": ITEMS, "engine": "newton"}
    model, sex = start(irt.fit_cml(data, **options), data)
    assert_same_fit(model.with_sum(["i1", "i2"]), irt.fit_cml(data, **options, **TESTLET))
    assert_same_fit(model.with_split("i1", sex), irt.fit_cml(data, **options, **SPLIT))


@pytest.mark.parametrize(
    ("estimate", "groups"), [(irt.fit_cml, {}), (irt.fit_mml, {"group": "sex"})]
)
def test_repairs_combine_in_any_order_and_with_those_of_the_fit(estimate, groups):
    data = sample()
    expected = estimate(data, items=ITEMS, **BOTH, **groups)
    model, sex = start(estimate(data, items=ITEMS), data)
    assert_same_fit(model.with_split("i1", sex).with_sum(["i1", "i2"]), expected)
    assert_same_fit(model.with_sum(["i1", "i2"]).with_split("i2", sex), expected)
    summed, _ = start(estimate(data, items=ITEMS, **TESTLET), data)
    assert_same_fit(summed.with_split("t", sex), expected)
    split, _ = start(estimate(data, items=ITEMS, **SPLIT, **groups), data)
    assert_same_fit(split.with_sum(["i1", "i2"]), expected)


@pytest.mark.parametrize(
    ("estimate", "groups"), [(irt.fit_cml, {}), (irt.fit_mml, {"group": "both"})]
)
def test_a_split_by_two_covariates_is_one_by_their_combinations(estimate, groups):
    data = sample().eval("both = 2 * sex + site")
    fit = estimate(data, items=ITEMS)
    model, sex = start(fit, data)
    _, site = start(fit, data, "site")
    expected = estimate(data, items=ITEMS, split={"i1": "both"}, **groups)
    assert_same_fit(model.with_split("i1", sex).with_split("i1", site), expected)


@pytest.mark.parametrize("sharing", [{}, {"invariance": "metric"}, {"free": "i2"}], ids=str)
def test_groups_share_a_sum_as_they_shared_its_items(sharing):
    data = sample()
    options = {"items": ITEMS, "group": "sex", **sharing}
    model, _ = start(irt.fit_mml(data, **options), data)
    assert_same_fit(model.with_sum(["i1", "i2"]), irt.fit_mml(data, **options, **TESTLET))


def test_a_split_by_the_fits_own_groups():
    data = sample()
    model, sex = start(irt.fit_mml(data, items=ITEMS, group="sex"), data)
    expected = irt.fit_mml(data, items=ITEMS, group="sex", **SPLIT)
    assert_same_fit(model.with_split("i1", sex), expected)


def test_an_anchor_that_is_split_is_estimated_and_the_others_stay():
    data = sample()
    anchors = irt.fit_cml(data, items="i1-i4").model
    options = {"model": "pcm", "items": ITEMS, "fixed": anchors}
    model, sex = start(irt.fit_mml(data, **options), data)
    assert_same_fit(model.with_split("i1", sex), irt.fit_mml(data, **options, **SPLIT, group="sex"))


def test_booklets_keep_their_populations():
    data = designs.targeted_booklets(1)
    booklet = data["i1"].isna()
    data["sex"] = np.arange(1200) % 2
    options = {"model": "rasch", "items": "i1-i16"}
    model, sex = start(irt.fit_mml(data, **options), data)
    expected = irt.fit_mml(data, **options, **SPLIT, group=2 * booklet + data["sex"])
    assert_same_fit(model.with_split("i1", sex), expected)


def test_a_category_that_one_class_never_used():
    data = sample()
    data["i1"] = data["i1"].mask((data["sex"] == 1) & (data["i1"] == 1), 2)
    model, sex = start(irt.fit_mml(data, "grm", items=ITEMS), data)
    with pytest.warns(irt.DataWarning, match="collapsed"):
        expected = irt.fit_mml(data, "grm", items=ITEMS, **SPLIT, group="sex")
    assert_same_fit(model.with_split("i1", sex), expected)


def test_an_item_that_cannot_be_split_is_set_aside():
    data = sample()
    data["i1"] = data["i1"].mask(data["sex"] == 1, 0)
    model, sex = start(irt.fit_mml(data, items=ITEMS), data)
    assert_same_fit(model.with_split("i1", sex), irt.fit_mml(data, items=ITEMS[1:]))


def test_frequencies_count_as_rows():
    data = sample().dropna()
    counts = data.value_counts()
    table = counts.index.to_frame(index=False)
    model, sex = start(irt.fit_mml(table, items=ITEMS, freq=counts.to_numpy()), table)
    expected = irt.fit_mml(data, items=ITEMS, **BOTH, group="sex")
    assert_same_fit(model.with_split("i1", sex).with_sum(["i1", "i2"]), expected)
