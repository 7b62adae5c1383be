import json
import os

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy.interpolate import BSpline
from support import ROOT, assert_close

import irtkit as irt
from irtkit.models.catalogue import MODELS

# Never edit these files: every later release must open them.
VERSION_1 = ROOT / "tests" / "saved" / "version1.json"
VERSION_2 = VERSION_1.with_name("version2.json")


def test_version_1_opens_whole(tmp_path):
    model = irt.load(VERSION_1)
    items = [
        {"model": "grm", "link": "probit", "slope": 0.9, "intercept1": 0.8, "intercept2": -0.5},
        {"model": "4pl", "slope": 1.4, "intercept1": -0.3, "guessing": 0.2, "ceiling": 0.95},
        {"model": "nominal", "slope1": 0.7, "slope2": 1.9, "intercept1": 0.4, "intercept2": -0.6},
        {"model": "rsm", "intercept1": 0.5, "intercept2": 0.1},
    ]
    theta = 0.25 + 1.5 * slow.NODES
    posterior = slow.likelihoods(items, [[2, 1, 2, 1]], theta)[0] * slow.MASS
    person = pd.Series(["never", True, 4, 0.5], model.items.index)
    assert list(model.items.index) == ["sleep", 7, ("Größe", 2), "pain"]
    assert_close(
        irt.score(model, person, method="eap")["theta"], posterior @ theta / posterior.sum(), 1e-7
    )
    model.save(tmp_path / "again.json")
    assert irt.load(tmp_path / "again.json") == model


def test_version_2_opens_whole(tmp_path):
    model = irt.load(VERSION_2)
    assert_close(model.population, [[0, 1, 0.2, 0.05], [-0.5, 1.5, 0, 0]], 1e-12)
    spline = json.loads(VERSION_2.read_text())["groups"][0]["population"]["spline"]
    curve = BSpline(np.arange(-9.0, 10), [spline[0]] * 2 + spline + [spline[-1]] * 2, 3)
    theta = np.linspace(-6, 6, 1201)
    density = np.exp(curve(theta) - theta**2 / 2)
    assert_close(model.density(theta).loc["a"], 100 * density / density.sum(), 1e-5)
    model.save(tmp_path / "again.json")
    assert irt.load(tmp_path / "again.json") == model


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"floor": 0.2', '"floor": 0.96', "not shares"),
        ('"floor": 0.2', '"floor": "0.2"', "finite numbers"),
        ('"spline": [', '"spline": [1, ', "list of length 11"),
        ('"spline": [', f'"spline": {list(range(11))}, "was": [', "mean 0 and SD 1"),
    ],
)
def test_a_damaged_population(tmp_path, old, new, message):
    (path := tmp_path / "model.json").write_text(VERSION_2.read_text().replace(old, new))
    with pytest.raises(irt.InputError, match=message):
        irt.load(path)


@pytest.mark.parametrize("estimator", [irt.fit_mml, irt.fit_cml, irt.fit_jml])
def test_round_trip(tmp_path, estimator):
    data, models = slow.simulated(MODELS, 500, 1)
    data = (data + 1).assign(q7=3 - data["q7"])
    fit = estimator(data, models if estimator is irt.fit_mml else "pcm", reverse="q7")
    fit.model.save(path := tmp_path / "model.json")
    loaded = irt.load(str(path))
    assert loaded == fit.model
    pd.testing.assert_frame_equal(irt.score(loaded, data), irt.score(fit, data), check_exact=True)
    for use in (
        lambda model: irt.person_fit(model, data),
        lambda model: irt.sum_score_fit(model, data).table,
        lambda model: irt.simulate(model, theta=[0, 1], seed=1),
    ):
        assert use(loaded).equals(use(fit.model))


def test_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model.json").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(irt.InputError, match="No space left"):
        irt.load(VERSION_1).save(path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("model.json", "old")]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4', "version 4.*newer irtkit"),
        ("irtkit model", "other", "not an irtkit model"),
        ("  ]\n}", "", "damaged or is not a saved model"),
        ("[0.8, -0.5]", "[0.8]", "intercepts of item 'sleep' should be a list of length 2"),
        ("[0.8, -0.5]", "[0.8, 0.9]", "do not fall"),
        ("[1.4]", "[NaN]", "finite numbers"),
        ("[[2.25]]", "[[0]]", "not positive"),
        (', "ceiling": 0.95', "", "lacks \\['ceiling'\\]"),
        ('"pain"', '"sleep"', "same name"),
    ],
)
def test_damaged_or_newer_file(tmp_path, old, new, message):
    (path := tmp_path / "model.json").write_bytes(
        VERSION_1.read_bytes().replace(old.encode(), new.encode())
    )
    with pytest.raises(irt.InputError, match=message):
        irt.load(path)


def places_in(value, place=()):
    """Every value of a JSON document, as the keys and positions that lead to it."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*place, key)
            yield from places_in(value[key], (*place, key))


def with_value(text, place, value):
    document = container = json.loads(text)
    for key in place[:-1]:
        container = container[key]
    container[place[-1]] = value
    return json.dumps(document)


def shown_saved_and_scored(path):
    model = irt.load(path)
    assert "Items" in str(model)
    model.save(path)
    if "group" in model.items.index.names:
        model = model.for_group(model.items.index[0][0])
    return irt.score(model, irt.simulate(model, theta=np.linspace(-3, 3, 9), seed=1))["theta"]


WRONG_VALUES = ["x", -1, 0.5, True, 10**400, float("nan"), [], [[]], [None], [1, 1], {}]


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
@pytest.mark.parametrize("saved", sorted(VERSION_1.parent.glob("*.json")), ids=lambda p: p.stem)
def test_any_wrong_value_is_refused_or_leaves_a_model_that_works(tmp_path, saved):
    """Each kind of value becomes null and two other things, at a place of that kind."""
    rng, path, text = np.random.default_rng(0), tmp_path / "model.json", saved.read_text("utf-8")
    places_by_kind = {}
    for place in places_in(json.loads(text)):
        kind = tuple(key if isinstance(key, str) else 0 for key in place)
        places_by_kind.setdefault(kind, []).append(place)
    n_refused = n_scored = 0
    for places in places_by_kind.values():
        for value in [None, *(WRONG_VALUES[k] for k in rng.choice(len(WRONG_VALUES), 2))]:
            path.write_text(with_value(text, places[rng.integers(len(places))], value))
            try:
                scores = shown_saved_and_scored(path)
            except irt.InputError:
                n_refused += 1
            else:
                n_scored += 1
                assert np.isfinite(scores).all()
    assert n_refused > n_scored > 0


@pytest.mark.parametrize(
    "place",
    [
        (2, "origin"),
        (2, "origin", "parts", 0, "name"),
        (2, "origin", "parts", 0, "codes", 1),
        (5, "origin", "parts", 0, "recode", 0, 0),
        (6, "origin", "counts", 0, 1, 1),
    ],
)
def test_a_null_in_a_repair_is_refused(tmp_path, place):
    text = VERSION_1.with_name("version2_repaired.json").read_text()
    (path := tmp_path / "model.json").write_text(
        with_value(text, ("groups", 0, "items", *place), None)
    )
    with pytest.raises(irt.InputError, match="damaged: the origin of item"):
        irt.load(path)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ((), None),
        (("items", 0), [0, 1]),
        (("items", 0, 3), None),
        (("items", 0, 3), 4),
        (("scales",), [{}]),
        (("scales", 1), {"fit": [[0.1]]}),
        (("scales", 1), {"fit": [[0.1], [0.1, 0.2]]}),
        (("scales", 1), {"fit": [[0.1], [float("inf")]]}),
        (("entries", 0, "estimate"), {}),
    ],
)
def test_damaged_errors_of_a_linked_model(tmp_path, place, value):
    text = VERSION_1.with_name("version3_linked.json").read_text()
    (path := tmp_path / "model.json").write_text(with_value(text, ("link_errors", *place), value))
    with pytest.raises(irt.InputError, match="damaged: its link_errors"):
        irt.load(path)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    (path := tmp_path / "model.json").touch()
    path.chmod(mode)
    irt.load(VERSION_1).save(path)
    assert path.stat().st_mode & 0o777 == mode
