"""`analyze`: its scales, repairs, verdicts, scores and report."""

import re

import cause_designs as designs
import docx
import numpy as np
import pandas as pd
import pytest
from support import assert_close

import irtkit as irt
from irtkit.reporting import contents, paper

pytestmark = pytest.mark.filterwarnings("ignore::irtkit.DataWarning")


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr(contents, "figures", lambda *_: [])
    monkeypatch.setattr(paper, "structure_figures", lambda *_: [])


def analyze(data, **options):
    return irt.analyze(data, bootstrap=39, seed=1, progress=False, **options)


def with_dif(shift=1.8):
    """Simulated: i1 of six items is easier for men. The site has no effect."""
    rng = np.random.default_rng(0)
    is_male = np.arange(600) % 2
    level = designs.one_trait(600, 6, rng)
    level[:, 0] += shift * is_male
    return designs.draw(level, 4, rng).assign(
        sex=np.where(is_male, "m", "f"), site=np.arange(600) // 300
    )


def with_noise(n_items, n_sound):
    data, rng = designs.fitting(1, items=n_items), np.random.default_rng(0)
    return data.assign(**{name: rng.permutation(data[name]) for name in data.columns[n_sound:]})


def test_a_sound_scale_is_left_as_it_is():
    data = designs.fitting(1)
    study = analyze(data)
    assert study.verdict.loc["total", "n_items":"verdict"].tolist() == [12, "pcm", "fit"]
    assert study.steps.empty
    assert study.findings.empty
    assert list(study.findings) == ["scale", *irt.locate_misfit(study.fits["total"], seed=1).table]
    assert_close(study.scores()["total"], irt.score(irt.fit_cml(data))[["theta", "se"]], 1e-9)
    assert "600 people" in str(study)
    assert "fit for use" in study._repr_html_()


@pytest.mark.parametrize(("r", "is_defensible"), [(0.5, False), (0.9, True)])
def test_the_correlation_of_given_scales_decides_on_a_total(r, is_defensible):
    study = analyze(designs.dimensions(1, r=r), scales={"a": "i1-i6", "b": "i7-i12"})
    assert study.correlations.loc["a", "b"] == pytest.approx(r, abs=0.07)
    assert ("A total is defensible" in str(study)) == is_defensible
    assert list(study.scores()) == [("a", "theta"), ("a", "se"), ("b", "theta"), ("b", "se")]


def test_proposed_scales_score_new_raw_data():
    """With text codes, a missing code, a reversed item that nobody declared, and frequencies."""
    words = ["never", "seldom", "often", "always"]
    codes = designs.dimensions(1, r=0.4)
    data = codes.assign(i2=3 - codes["i2"]).map(words.__getitem__)
    data.iloc[::50, 8] = "refused"
    study = analyze(data.assign(n=2), levels=words, missing="refused", freq="n")
    assert list(study.scales.values()) == [list(data.columns[:6]), list(data.columns[6:])]
    assert study.steps["kind"].tolist() == ["dimension", "backwards", "dimension"]
    assert study.verdict["verdict"].tolist() == ["usable", "fit"]
    expected = irt.score(irt.fit_cml(codes, items="i1-i6"))["theta"]
    assert_close(study.scores().iloc[:, 0], expected, 1e-6)
    assert_close(study.scores(data[:3]), study.scores()[:3], 1e-9)
    assert study.scores(metric="0-100").iloc[:, 0].agg(["min", "max"]).tolist() == [0, 100]


def test_a_proposed_scale_is_named_by_the_words_that_only_its_items_have():
    words = ["Pain"] * 6 + ["Walk"] * 3 + ["Dress"] * 3
    names = [f"Q{k}{word}" for k, word in enumerate(words)]
    study = analyze(designs.dimensions(1, r=0.4).set_axis(names, axis=1))
    assert list(study.scales) == ["Pain", "Walk+Dress"]


def test_the_figures_of_a_step_are_those_of_its_two_fits():
    data = with_dif()
    study = analyze(data, group=["sex", "site"], regression="~ sex")
    [step] = study.steps.itertuples()
    assert (step.kind, step.items, step.change) == ("dif", ("i1",), "Split i1 by sex")
    fits = irt.fit_cml(data, items="i1-i6"), irt.fit_cml(data, items="i1-i6", split={"i1": "sex"})
    before, after = (irt.score(fit, method="eap") for fit in fits)
    z_before, z_after = (
        (s["theta"] - s["theta"].mean()) / s["theta"].std(ddof=0) for s in (before, after)
    )
    change = z_after - z_before
    expected = [
        z_before.corr(z_after),
        (change.abs() * before["theta"].std(ddof=0) > before["se"]).mean(),
        np.ptp(change.groupby(data["sex"]).mean()),
        irt.marginal_reliability(fits[1]),
        irt.model_fit(fits[1]).rmsea,
    ]
    figures = [step.correlation, step.share_moved, step.group_change, step.reliability, step.rmsea]
    assert_close(figures, expected, 1e-4)
    assert study.verdict["verdict"].item() == "usable"
    assert f"by sex changes by {expected[2]:.2f} SD" in study.verdict["note"].item()
    assert f"{irt.latent_regression(fits[1], data, '~ sex').table.iloc[1, 0]:.3f}" in str(study)
    with pytest.warns(irt.DataWarning, match="The data have no sex"):
        study.scores(data.drop(columns="sex"))


def test_the_limits_decide_and_are_printed():
    limits = {"group_difference": 0.5, "correlation": 0.9}
    lenient = analyze(with_dif(), group="sex", items="i1-i6", limits=limits)
    assert lenient.verdict["verdict"].item() == "fit"
    assert "more than 0.5 SD" in " ".join(str(lenient).split())
    strict = analyze(designs.fitting(1), limits={"reliability": 0.95})
    assert strict.verdict["verdict"].item() == "not fit"


def test_dif_by_a_quantity_is_costed_but_not_repaired():
    data = with_dif(2.5).drop(columns="site")
    age = np.where(data.pop("sex") == "m", 60, 30) + np.arange(600) % 20
    study = analyze(data.assign(age=age), group="age", estimator="cml")
    assert study.steps.empty
    assert study.verdict["verdict"].item() == "usable"
    assert "age must first be cut into classes" in " ".join(str(study).split())


@pytest.mark.parametrize("n_sound", [0, 2, 4])
def test_a_scale_of_mostly_noise_is_not_fit(n_sound):
    assert analyze(with_noise(10, n_sound)).verdict["verdict"].item() == "not fit"


def test_only_an_item_that_measures_nothing_is_dropped():
    study = analyze(with_noise(10, 9))
    assert study.scales["total"] == [f"i{k}" for k in range(1, 10)]
    assert study.steps["items"].tolist() == [("i10",)]
    assert analyze(designs.flat_items(1)).verdict["n_items"].item() == 12


def test_the_model_changes_unless_the_user_chose_it():
    data = designs.unequal_slopes(1, log_sd=0.8)
    assert analyze(data).verdict["model"].item() == "gpcm"
    kept = analyze(data, model="pcm").verdict.loc["total"]
    assert (kept["model"], kept["verdict"]) == ("pcm", "usable")
    assert "unequal slopes" in kept["note"]


@pytest.mark.parametrize("model", ["pcm", "grm"])
def test_two_traits_that_were_given_as_one_scale_are_not_fit(model):
    study = analyze(designs.dimensions(1, r=0.4), scales={"all": "i1-i12"}, model=model)
    assert study.verdict["verdict"].item() == "not fit"
    assert study.summary().notes[0].startswith("Score the parts separately")


def test_no_sum_is_made_that_would_lose_many_answers():
    data = designs.item_cluster(1, people=900)
    assert analyze(data).steps["items"].tolist() == [("i1", "i2", "i3")]
    study = analyze(data.mask(np.random.default_rng(0).random(data.shape) < 0.15))
    assert "cluster" in study.findings["kind"].tolist()
    assert study.steps.empty


def test_people_are_set_aside_only_on_request():
    data = designs.careless(1)
    kept = analyze(data)
    assert kept.fits["total"].n == 600
    assert kept.verdict["verdict"].item() == "usable"
    assert "drop_careless=True" in str(kept)
    without = analyze(data, drop_careless=True)
    is_set_aside = without.scores()["total", "theta"].isna()
    assert without.fits["total"].n == 600 - is_set_aside.sum() < 600
    assert is_set_aside[: data.attrs["careless"]].sum() > 0.8 * is_set_aside.sum()


def test_a_key_scores_raw_answers_and_a_wrong_key_is_named():
    right, rng = designs.fitting(2, items=20, categories=2, people=800), np.random.default_rng(0)
    answers = right.map(lambda _: "A").where(right == 1, rng.choice(list("BCD"), right.shape))
    study = analyze(answers, key="B" + "A" * 19)
    assert "Correct the key of i1," in str(study)
    expected = irt.score(irt.fit_cml(right, items="i2-i20"))["theta"]
    assert_close(study.scores(answers[:5])["total", "theta"], expected[:5], 1e-6)
    assert analyze(answers, key="A" * 20).verdict["n_items"].item() == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"corelation": 0.9}}, "'correlation'"),
        ({"limits": {"share_moved": 5}}, "between 0 and 1"),
        ({"group": ["sex", "sx"]}, "Did you mean 'sex'"),
        ({"group": ["sex", "sex"]}, "more than once"),
        ({"scales": {"a": "i1-i4", "b": "i4-i6"}}, "i4 more than once"),
        ({"scales": {"a": "i1"}}, "two or more items"),
        ({"regression": "~ age"}, "age"),
        ({"person": "site"}, "Add regression="),
        ({"estimator": "mle"}, "'mml'"),
    ],
)
def test_wrong_requests(options, message):
    with pytest.raises(irt.InputError, match=message):
        analyze(with_dif(), **options)


def test_the_report_is_of_the_repaired_scale_and_its_code_repeats_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = with_dif()
    data["i3"] = 3 - data["i3"]
    study = analyze(data, group=["sex", "site"], regression="~ sex")
    text = study.report("r.md", tests=["dif"]).read_text("utf-8")
    front, appendix = text.split("## Appendix")
    titles = re.findall(r"^## (.*)", front, re.MULTILINE)
    assert titles == [
        *("Summary", "What needs attention", "Methods", "Results", "Groups and change"),
        *("Final items", "Conversion table"),
    ]
    for words in ("We scored i3 in reverse", "i1 separately for each value of sex", "Sinharay, S."):
        assert words in front
    assert "bootstrap" not in front.partition("import irtkit")[0]
    assert appendix.count("Differential item functioning by") >= 2
    conversion = front.partition("## Conversion table")[2]
    assert all(
        f"| {theta:.2f} |" in conversion for theta in irt.score_table(study.fits["total"])["theta"]
    )
    exec("\n".join(re.findall(r"^    (.*)", text, re.MULTILINE)), {"data": data})
    assert (tmp_path / "r.md").read_text("utf-8") == text


def test_every_format_has_each_scale(tmp_path):
    study = analyze(designs.dimensions(1, r=0.5), scales={"pain": "i1-i6", "mood": "i7-i12"})
    for suffix in ("html", "pdf", "rtf", "tex", "docx", "xlsx"):
        study.report(tmp_path / f"r.{suffix}", tests=[])
    assert "mood: Conversion table" in (tmp_path / "r.html").read_text("utf-8")
    headings = [paragraph.text for paragraph in docx.Document(tmp_path / "r.docx").paragraphs]
    assert {"pain: Final items", "mood: Conversion table"} <= set(headings)
    scores = pd.read_excel(tmp_path / "r.xlsx", "Each person", header=3, index_col=0)
    assert_close(scores, study.scores(), 1e-9)


def test_hads_anxiety_keeps_its_items(anxiety):
    verdict = analyze(anxiety).verdict.loc["total"]
    assert verdict["verdict"] != "not fit"
    assert verdict["n_items"] == 7


@pytest.mark.parametrize(
    ("file", "items", "n_kept"),
    [("aaq2.csv", "aaq1-aaq7", 5), ("promis_anxiety.csv", "R1-R29", 26)],
)
def test_published_scales_are_fit_or_usable(real_files, file, items, n_kept):
    [verdict] = analyze(irt.read_responses(real_files / file), items=items).verdict.itertuples()
    assert verdict.verdict != "not fit"
    assert verdict.n_items >= n_kept


def test_bfi_has_five_scales_and_seven_reversals(bfi):
    study = analyze(bfi[:1000], items="A1-O5", estimator="cml")
    assert study.scales == {trait: [f"{trait}{k}" for k in range(1, 6)] for trait in "ACENO"}
    reversals = study.steps.query("kind == 'backwards'")["items"].sum()
    assert reversals == ("A1", "C4", "C5", "E1", "E2", "O2", "O5")


def test_the_report_on_spadi_counts_the_answers_as_given_and_explains_a_poor_fit(
    real_files, tmp_path
):
    data = irt.read_responses(real_files / "SPADI.csv")
    scales = {"pain": "P1-P5", "disability": "D1-D8"}
    study = irt.analyze(data, scales=scales, group=["gender", "over60"], seed=1)
    text = study.report(tmp_path / "r.md", tests=[]).read_text("utf-8")
    assert "negative dependence of D2 with D4" in text
    assert "may be due to what was not repaired: misfit of D7" in text
    # D2, D4 and D5 form a dependent set, which only those who answered all three enter.
    for item in ("D2", "D4", "D5"):
        counts = " | ".join(str((data[item] == code).sum()) for code in range(6))
        n_answered = data[item].count()
        assert f"| {item} | {n_answered} | {228 - n_answered} | {counts} |" in text
