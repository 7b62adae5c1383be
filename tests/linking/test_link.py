"""Linking against plink, against known lines, and where it must refuse."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import lognorm
from support import assert_close, reference

import irtkit as irt

METHODS = {
    "mean-mean": "Mean/Mean",
    "mean-sigma": "Mean/Sigma",
    "haebara": "Haebara",
    "stocking-lord": "Stocking-Lord",
}


@pytest.fixture(scope="module")
def verbal():
    return irt.datasets.verbal_aggression().iloc[:, :8]


def graded(slopes, locations, names=None):
    names = names or [f"q{k}" for k in range(len(slopes))]
    table = {
        "name": names,
        "choices": 3,
        "slope": slopes,
        "threshold1": np.subtract(locations, 0.6),
    }
    table["threshold2"] = np.add(locations, 0.6)
    return irt.read_parameters(pd.DataFrame(table), model="grm", min_code=0)


SLOPES, LOCATIONS = np.linspace(1, 2, 8), np.linspace(-1.2, 1.2, 8)[[3, 0, 5, 7, 1, 4, 2, 6]]


@pytest.mark.parametrize("method", METHODS)
def test_the_constants_are_plinks(kolen_brennan, method):
    found, theirs = irt.link(*kolen_brennan, method=method), reference("linking_constants")
    assert_close(
        [found.slope, found.intercept], theirs.set_index("method").loc[METHODS[method]], 1e-3
    )
    assert len(found.drift) == 12
    assert found.table["se"].isna().all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("model", "link"),
    [
        *((name, None) for name in ("1pl", "2pl", "3pl", "4pl", "grm", "gpcm", "grsm", "nominal")),
        ("grm", "probit"),
        ("mixed", None),
    ],
)
def test_a_stretched_copy_gives_its_stretch(verbal, tmp_path, model, link, method):
    """The copy is made in the saved file, where an intercept is d and the predictor a θ + d."""
    data = verbal.clip(upper=1) if model[0].isdigit() else verbal
    if model == "mixed":
        data = verbal.assign(**{name: verbal[name].clip(upper=1) for name in verbal.columns[:2]})
        model = dict(
            zip(verbal, ["2pl", "3pl", "grm", "grm", "gpcm", "gpcm", "nominal", "grm"], strict=True)
        )
    new = irt.fit_mml(
        data,
        model,
        link=link,
        priors={"slope": lognorm(0.5)} if model in ("3pl", "4pl") else "default",
    ).model
    new.save(tmp_path / "new.json")
    saved = json.loads((tmp_path / "new.json").read_text())
    for item in saved["groups"][0]["items"]:
        item["slopes"] = slopes = [a / 1.4 for a in item["slopes"]]
        steps = (
            np.arange(1, len(item["intercepts"]) + 1) if item["model"] in ("gpcm", "grsm") else 1
        )
        item["intercepts"] = (item["intercepts"] + 0.7 * np.multiply(slopes, steps)).tolist()
    (tmp_path / "base.json").write_text(json.dumps(saved))
    base = irt.load(tmp_path / "base.json")
    found = irt.link(new, base, method=method)
    assert_close([found.slope, found.intercept], [1.4, -0.7], 1e-6)
    assert_close(found.model.probabilities([-1, 2]), base.probabilities([-1, 2]), 1e-6)
    assert_close(found.model.population[["mean", "sd"]], [[-0.7, 1.4]], 1e-6)
    assert not found.drift["flagged"].any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["pcm", "rsm"])
def test_a_rasch_link_is_a_shift(verbal, method, model):
    new, base = irt.fit_cml(verbal, model), irt.fit_mml(verbal, model, mean=2).model
    found = irt.link(new, base, method=method)
    gap = base.items.filter(like="threshold") - new.items.filter(like="threshold")
    assert found.slope == 1
    assert found.intercept == pytest.approx(gap.mean(axis=None), abs=0.01)
    assert set(found.model.items["model"]) == {model}
    assert_close(
        irt.score(found.model, verbal)["theta"], irt.score(new)["theta"] + found.intercept, 1e-5
    )


@pytest.mark.parametrize("method", ["haebara", "stocking-lord"])
def test_curves_are_matched_as_a_plain_search_does(method):
    new, base = graded(SLOPES, LOCATIONS), graded(SLOPES[::-1], 0.8 * LOCATIONS + 0.3)
    theta = np.arange(-2, 3.1, 0.5)

    def loss(x):
        gaps = (
            new.probabilities((theta - x[1]) / x[0]).to_numpy()
            - base.probabilities(theta).to_numpy()
        )
        return (
            (gaps**2).sum() if method == "haebara" else ((gaps @ np.tile([0, 1, 2], 8)) ** 2).sum()
        )

    found = irt.link(new, base, method=method, grid=(-2, 3, 0.5))
    assert_close([found.slope, found.intercept], minimize(loss, [1, 0]).x, 1e-4)


@pytest.mark.filterwarnings("ignore:The data speak against")
@pytest.mark.parametrize("method", METHODS)
def test_errors_and_tests_are_the_delta_methods(method):
    """By linking models whose parameters are nudged one at a time."""
    data = irt.simulate(graded(SLOPES[:4], LOCATIONS[:4]), 3000, seed=1)
    fit = irt.fit_mml(data)
    table = fit.parameters("threshold")["estimate"].to_numpy().reshape(4, 3)

    def model(values):
        columns = dict(zip(["slope", "threshold1", "threshold2"], values.T, strict=True))
        frame = pd.DataFrame(columns).assign(name=data.columns, choices=3)
        return irt.read_parameters(frame, model="grm", min_code=0)

    base = model((table + np.pad([[0.02, 0.01, -0.02]], [(0, 3), (0, 0)])) * [0.5, 2, 2])

    def outcome(values):
        found = irt.link(model(values), base, method=method)
        own = found.model.items.iloc[0]
        return np.r_[
            found.slope, found.intercept, own[["slope", "threshold1", "threshold2"]]
        ].astype(float)

    steps = 1e-4 * np.eye(12).reshape(12, 4, 3)
    rates = np.array([outcome(table + step) - outcome(table - step) for step in steps]).T / 2e-4
    covariance, found = rates @ fit.cov.to_numpy() @ rates.T, irt.link(fit, base, method=method)
    assert found.table["se"].tolist() == pytest.approx(np.sqrt(covariance.diagonal()[:2]), rel=0.01)
    gap = outcome(table)[2:] - base.items.iloc[0][["slope", "threshold1", "threshold2"]].to_numpy(
        float
    )
    wald = gap @ np.linalg.solve(covariance[2:, 2:], gap)
    assert found.drift["statistic"].iloc[0] == pytest.approx(wald, rel=0.05)


@pytest.mark.parametrize("fitted", [True, False])
def test_purification_finds_the_drifted_anchor_as_the_warning_says(fitted):
    base = graded(SLOPES, LOCATIONS)
    new = graded(SLOPES, LOCATIONS - 0.5 + 0.6 * (np.arange(8) == 5))
    if fitted:
        new, base = (irt.fit_mml(irt.simulate(m, 2000, seed=k)) for k, m in enumerate((new, base)))
    with pytest.warns(irt.DataWarning, match="q5.*purify=True"):
        irt.link(new, base)
    found = irt.link(new, base, purify=True)
    assert list(found.drift.index[~found.drift["used"]]) == ["q5"]
    assert found.drift.loc["q5", "shift"] == pytest.approx(0.6, abs=0.15 if fitted else 1e-6)
    assert abs(found.intercept - 0.5) < (
        2.5 * found.table.loc["intercept", "se"] if fitted else 1e-6
    )
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    assert set(irt.plot.link(found).data["name"]) == {"", "q5"}


def test_the_bank_holds_both_forms_and_is_saved(verbal, tmp_path):
    base, new = irt.fit_mml(verbal.iloc[:, :6], population="auto"), irt.fit_cml(verbal.iloc[:, 3:])
    found = irt.link(new, base)
    found.bank.save(tmp_path / "bank.json")
    bank = irt.load(tmp_path / "bank.json")
    assert list(bank.items.index) == list(verbal)
    assert bank.items["model"].tolist() == ["grm"] * 6 + ["gpcm"] * 2
    assert irt.score(bank, verbal, items=verbal.columns[:6]).equals(irt.score(base))
    assert found.drift["note"].str.contains("different item models").all()


def test_anchors_can_have_other_names():
    new, base = graded(SLOPES[:3], LOCATIONS[:3], ["a", "b", "q7"]), graded(SLOPES, LOCATIONS + 1)
    found = irt.link(new, base, anchors={"a": "q0", "b": "q1"})
    assert_close([found.slope, found.intercept], [1, 1], 1e-8)
    with pytest.raises(irt.InputError, match="Both models have q7"):
        _ = found.bank


def test_bad_anchors_are_refused(verbal):
    base, first = irt.fit_mml(verbal), verbal.columns[0]
    with pytest.raises(irt.InputError, match="1 anchor, and a link needs two"):
        irt.link(base, base, anchors=[first])
    merged = {first: {2: 1}}
    with pytest.raises(irt.InputError, match=f"categories differ.*{first}.*same recode="):
        irt.link(irt.fit_mml(verbal, recode=merged), base)
    assert len(irt.link(*[irt.fit_mml(verbal, recode=merged)] * 2).drift) == 8
    with pytest.raises(irt.InputError, match="categories differ"):
        irt.link(irt.fit_mml(verbal, recode=merged), irt.fit_mml(verbal, recode={first: {1: 0}}))
    with pytest.raises(irt.InputError, match="reverse directions"):
        irt.link(irt.fit_mml(2 - verbal), base)
    with pytest.warns(irt.DataWarning):
        one = irt.fit_mml(verbal.assign(**{first: 2 - verbal[first]}))
    with pytest.raises(irt.InputError, match=f"{first} run in the reverse direction"):
        irt.link(one, base)


def test_a_skewed_population_gets_a_warning_whose_advice_mends_the_items():
    base = graded(np.tile(SLOPES, 2), np.tile(LOCATIONS, 2))
    theta = np.random.default_rng(1).exponential(size=4000) - 1
    data = irt.simulate(base, theta=theta, seed=1)
    with pytest.warns(irt.DataWarning) as caught:
        biased = irt.link(irt.fit_mml(data), base)
    assert "population='auto'" in str(caught[0].message)
    assert biased.drift["flagged"].any()
    assert not irt.link(irt.fit_mml(data, population="auto"), base).drift["flagged"].any()
