"""Reliability is that of the items that each person answered."""

import numpy as np
import pandas as pd
import pytest
import reliability_with_gaps as designs
from scipy.special import expit

import irtkit as irt
from irtkit.scoring import gaps

FIGURES = ["reliability", "reliable_from", "reliable_to", "reliable_share"]


def reliability_at(theta, given, sd):
    """Each simulated person's reliability at their true theta."""
    p = expit(1.5 * (theta[:, None] - designs.DIFFICULTY))
    information = (given * 1.5**2 * p * (1 - p)).sum(axis=1)
    return information / (information + sd**-2)


def report_text(path, *arguments):
    return irt.report(arguments[0], path / "r.md", *arguments[1:], tests=[]).read_text()


@pytest.mark.parametrize(
    "design", ["random_gaps", "booklets", "long_and_short", "aimed_booklets", "routed", "adaptive"]
)
def test_it_is_that_of_the_true_thetas(design):
    bank, data, theta = designs.simulate(getattr(designs, design), 0)
    row = irt.targeting(bank, data).iloc[0]
    by_person = reliability_at(theta, data.notna().to_numpy(), row["person_sd"])
    scores = irt.score(bank, data, method="eap")["theta"]
    assert row["reliability"] == pytest.approx(np.corrcoef(scores, theta)[0, 1] ** 2, abs=0.025)
    if design != "aimed_booklets":  # their posteriors do not know the grade that chose them
        assert row["reliability"] == pytest.approx(by_person.mean(), abs=0.01)
        assert row["reliable_share"] == pytest.approx((by_person >= 0.8).mean(), abs=0.03)


def test_aimed_booklets_as_groups():
    bank, data, theta = designs.simulate(designs.aimed_booklets, 0)
    fit = irt.fit_mml(data, fixed=bank, group=data.notna().to_numpy().argmax(axis=1))
    with pytest.warns(irt.DataWarning, match="fully answered") as caught:
        irt.marginal_reliability(fit)
    pooled = float(str(caught[0].message).split("it is ")[1][:4])
    expected = reliability_at(theta, data.notna().to_numpy(), theta.std()).mean()
    assert pooled == pytest.approx(expected, abs=0.01)


def test_items_that_nobody_answered_leave_the_short_form():
    bank, data, _ = designs.simulate(designs.complete, 1, 1000)
    short = list(data.columns[::4])
    found = irt.targeting(bank, data[short].reindex(columns=data.columns), reliability=0.78)
    expected = irt.targeting(bank, data, items=short, reliability=0.78)
    np.testing.assert_allclose(found[FIGURES], expected[FIGURES], atol=0.01)


def test_one_person_with_one_answer_changes_little(verbal):
    fit = irt.fit_cml(verbal)
    stray = pd.concat([verbal, verbal.iloc[:1, :1]], ignore_index=True)
    found, expected = irt.targeting(fit, stray), irt.targeting(fit)
    np.testing.assert_allclose(found[FIGURES], expected[FIGURES], atol=0.06)
    assert 0 < expected["reliability"].item() - found["reliability"].item() < 0.005


def test_every_place_gives_the_same_figure(tmp_path):
    _, data, theta = designs.simulate(designs.booklets, 2, 2000)
    data = data.iloc[:, ::2]
    fit = irt.fit_mml(data, "rasch")
    reliability = irt.targeting(fit)["reliability"].item()
    truth = np.corrcoef(irt.score(fit, method="eap")["theta"], theta)[0, 1] ** 2
    assert reliability == pytest.approx(truth, abs=0.03)
    compared = irt.compare_repair(fit, fit).table["reliability"].iloc[0]
    assert compared == pytest.approx(reliability, abs=1e-4)
    text = report_text(tmp_path, fit)
    assert f"reliability {reliability:.2f}, on the items that people answered" in text
    assert f"{compared:.3f}" in text.split("## Scores")[1]
    with pytest.warns(irt.DataWarning, match=f"answered it is {reliability:.2f}"):
        whole = irt.marginal_reliability(fit)
    assert whole == irt.marginal_reliability(fit, items=list(data)) > reliability + 0.25


def test_copies_of_a_split_item_are_no_gaps(tmp_path):
    data = irt.datasets.verbal_aggression().iloc[:, [*range(6), 24]]
    split = {data.columns[3]: "gender"}
    fit = irt.fit_cml(data, split=split)
    whole = irt.marginal_reliability(fit)
    assert irt.compare_repair(fit, fit).table["reliability"].iloc[0] == whole
    assert "answered test it is" not in report_text(tmp_path, fit)
    # Without the split item, nothing shows a person's class.
    others = list(data.columns[[0, 1, 2, 4, 5]])
    found = irt.targeting(fit, data.assign(**{data.columns[3]: np.nan}))["reliability"]
    expected = irt.targeting(fit, data, items=others)["reliability"]
    assert found.item() == pytest.approx(expected.item(), abs=0.002)


def test_weights_and_frequencies_count_people():
    bank, data, _ = designs.simulate(designs.long_and_short, 3, 400)
    times = np.where(data.notna().all(axis=1), 1, 4)
    repeated = irt.targeting(bank, data.loc[data.index.repeat(times)])[FIGURES]
    np.testing.assert_allclose(irt.targeting(bank, data, freq=times)[FIGURES], repeated, atol=1e-4)
    weighted = irt.targeting(irt.fit_mml(data, fixed=bank, weights=times / 7))
    np.testing.assert_allclose(weighted[FIGURES], repeated, atol=1e-4)


def test_groups_have_their_own_gaps():
    bank, data, theta = designs.simulate(designs.long_and_short, 4)
    is_long = data.notna().all(axis=1).to_numpy()
    fit = irt.fit_mml(data, fixed=bank, group=is_long)
    by_person = reliability_at(theta, data.notna().to_numpy(), 1)
    expected = [by_person[~is_long].mean(), by_person[is_long].mean()]
    np.testing.assert_allclose(irt.targeting(fit)["reliability"], expected, atol=0.03)
    with pytest.warns(irt.DataWarning, match=r"answered it is 0\.7[456]"):
        irt.marginal_reliability(fit)


def test_people_at_a_floor_do_not_count():
    _, data, _ = designs.simulate(designs.complete, 5, 600)
    data = data.iloc[:, :30:3]
    at_floor = (data.iloc[:300] * 0).mask(np.tile(np.arange(10) >= 5, (300, 1)))
    with_floor = pd.concat([data, at_floor], ignore_index=True)
    fit = irt.fit_mml(with_floor, "rasch", population="inflated")
    whole = irt.marginal_reliability(fit.model)
    assert irt.targeting(fit)["reliability"].item() == pytest.approx(whole, abs=0.005)


def test_several_factors(tmp_path, monkeypatch):
    rng = np.random.default_rng(6)
    theta = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 3000)
    logits = 1.3 * (theta.repeat(10, axis=1) - np.tile(np.linspace(-1, 1, 10), 2))
    data = pd.DataFrame(1.0 * (rng.random(logits.shape) < expit(logits))).add_prefix("q")
    data = data.where(rng.random(data.shape) < np.repeat([0.9, 0.4], 10))
    fit = irt.fit_mml(data, factors={"a": "q0-q9", "b": "q10-q19"})

    def reported():
        line = report_text(tmp_path, fit).split("Marginal reliability")[1].splitlines()[0]
        return [float(word.strip(",")) for word in line.split() if word.startswith("0.")]

    scores = irt.score(fit, method="eap")
    truth = [scores[f"theta_{f}"].corr(pd.Series(theta[:, k])) ** 2 for k, f in enumerate("ab")]
    from_all = reported()
    np.testing.assert_allclose(from_all, truth, atol=0.035)
    monkeypatch.setattr(gaps, "_MAX_PATTERNS", 500)
    np.testing.assert_allclose(reported(), from_all, atol=0.006)
