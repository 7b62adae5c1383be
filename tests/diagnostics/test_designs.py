"""Booklets for different levels, and routing by earlier answers."""

from contextlib import suppress

import designs
import numpy as np
import pytest
from support import assert_close

import irtkit as irt

RUN = {"bootstrap": 39, "seed": 1, "progress": False}
OF_ITEMS = [
    irt.sum_score_fit,
    irt.pseudocount_fit,
    irt.conditional_fit,
    irt.residual_fit,
    irt.grouped_fit,
    irt.local_dependence,
]


def skipping(seed):
    data = designs.population(seed, "normal", rasch=True, people=400)
    return data.assign(i2=data["i2"].where(data["i1"] > 0))


def rotated(seed):
    data = designs.population(seed, "normal", rasch=True, items=12).astype(float)
    for k in range(3):
        data.iloc[k::3, 4 * k : 4 * k + 4] = np.nan
    return data


def tailored_beforehand(seed):
    """Everybody has items of their own, chosen by a score from elsewhere."""
    rng, locations = np.random.default_rng(seed), np.linspace(-2, 2, 40)
    theta = rng.normal(size=1500)
    distance = np.abs((0.8 * theta + rng.normal(0, 0.4, 1500))[:, None] - locations) + rng.random(
        (1500, 40)
    )
    return designs.answer(theta, np.ones(40), locations, 2, rng).where(
        distance.argsort().argsort() < 12
    )


ROUTED = {
    "two stages": designs.two_stage,
    "few people": lambda seed: designs.two_stage(seed, people=300),
    "with gaps": lambda seed: designs.with_gaps(designs.two_stage(seed), seed),
    "skipping": skipping,
    "adaptive": lambda seed: designs.adaptive(seed, bank=30, length=8),
    "adaptive with exposure control": lambda seed: designs.adaptive(seed, choices=10),
}
NOT_ROUTED = {
    "gaps": lambda seed: designs.with_gaps(designs.population(seed, "floor"), seed, 0.3),
    "random booklets": rotated,
    "targeted booklets": lambda seed: designs.targeted_booklets(seed, people=5000),
    "tailored beforehand": tailored_beforehand,
}


@pytest.mark.parametrize("design", ROUTED)
@pytest.mark.parametrize("estimate", [irt.fit_cml, irt.fit_jml])
def test_routing_is_warned_of(design, estimate):
    # The warning must come before any refusal, since it names the cause.
    with pytest.warns(irt.DataWarning) as caught, suppress(irt.EstimationError):
        estimate(ROUTED[design](1))
    assert "Use fit_mml" in str(caught[0].message)


@pytest.mark.parametrize("design", NOT_ROUTED)
def test_other_designs_are_not(design):
    for seed in range(3):
        assert "adaptive" not in str(irt.fit_cml(NOT_ROUTED[design](seed)).summary().notes)


def test_following_the_warning_gives_the_true_gap():
    thresholds = irt.fit_mml(designs.two_stage(1, people=10_000), "rasch").items["threshold1"]
    assert_close(thresholds[12:].mean() - thresholds[6:12].mean(), 2, 0.1)


@pytest.mark.parametrize(
    "test",
    [
        *(test for test in OF_ITEMS if test is not irt.pseudocount_fit),  # Stone's test holds
        *(irt.model_fit, irt.population_fit, irt.andersen_lr),
    ],
)
def test_tests_say_that_they_do_not_hold_under_routing(test):
    fit = irt.fit_mml(designs.two_stage(1, people=600), "rasch")
    with pytest.warns(irt.DataWarning) as caught:
        result = test(fit)
    assert any("does not hold" in str(warning.message) for warning in caught)
    assert "does not hold" in str(result)


def test_the_report_of_adaptive_data_names_nothing(tmp_path):
    fit = irt.fit_mml(designs.adaptive(1, bank=30, length=8), "rasch")
    with pytest.raises(irt.InputError, match="everybody was given"):
        irt.locate_misfit(fit)
    with pytest.warns(irt.IrtkitWarning):
        path = irt.report(
            fit,
            tmp_path / "report.rtf",
            bootstrap=0,
            tests=["model_fit", "local_dependence", "sum_score_fit"],
        )
    text = path.read_text()
    assert "Most tests of fit do not hold" in text
    assert not any(
        words in text for words in ("+nan", "does not fit", "depart from", "does not explain")
    )


@pytest.mark.parametrize("estimate", [irt.fit_cml, irt.fit_mml])
def test_targeted_booklets_do_not_inflate_the_model_test(estimate):
    tests = [
        irt.model_fit(estimate(designs.targeted_booklets(seed), "rasch")) for seed in range(20)
    ]
    assert_close(np.mean([test.statistic / test.df for test in tests]), 1, 0.1)  # 3 standard errors


@pytest.mark.parametrize("test", OF_ITEMS)
def test_targeted_booklets_blame_no_item(test):
    result = test(irt.fit_mml(designs.targeted_booklets(2, people=3000), "rasch"), **RUN)
    table = result.items if test is irt.residual_fit else result.table
    assert (table["p_bootstrap"].dropna() <= 0.05).mean() < 0.2
    assert "a distribution for each" in " ".join(result.summary().notes)


def test_the_refit_by_booklet_keeps_the_constraints_and_the_advice_helps():
    data, older = designs.targeted_booklets(3), np.arange(1200) >= 600
    options = {
        "equal": {"slope": ["i1", "i2", "i8"]},
        "fixed": {"guessing": {"i3": 0.02}},
        "model": {"i3": "3pl", "i4": "3pl"},
    }
    plain, grouped = irt.fit_mml(data, **options), irt.fit_mml(data, group=older, **options)
    assert "booklet as group=" in " ".join(plain.summary().notes)
    assert "booklet" not in str(grouped)
    assert irt.model_fit(plain).df == irt.model_fit(grouped).df
    assert_close(irt.model_fit(plain).statistic, irt.model_fit(grouped).statistic, 0.05)


def test_random_booklets_keep_one_population():
    result = irt.sum_score_fit(irt.fit_mml(data := rotated(1), "pcm"))
    assert result.summary().notes == []
    assert result.table["n"].tolist() == data.count().tolist()
