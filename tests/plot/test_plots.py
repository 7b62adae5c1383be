"""Each plot draws, and holds the right numbers under the user's names and codes."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
from drawing import labels
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from scipy import stats
from scipy.stats import binom
from support import assert_close, rasch_data

import irtkit as irt


@pytest.fixture
def data():
    return rasch_data(0, 300, [2, 1, 3]).set_axis(["theta", "item", "score"], axis=1) + 1


@pytest.fixture
def fit(data):
    return irt.fit_cml(data)


def test_icc(fit):
    assert {"theta", "item", "score", "4"} <= labels(irt.plot.icc(fit))
    plot = irt.plot.icc(fit.model, items="score", xlim=(-5, 5))
    curve = plot.data[plot.data["code"] == "4"]
    assert_close(curve["probability"], fit.model.probabilities(curve["theta"])["score", 4], 1e-12)
    marks = plot.layers[0].geom.data["theta"]
    assert_close(marks, fit.items.loc["score", "threshold1":"threshold3"], 1e-12)


def test_category_fit(fit, data):
    result = irt.sum_score_fit(fit)
    plot = irt.plot.category_fit(result, items=["score"])
    assert {"score = 1", "score = 4"} <= labels(plot)
    top = plot.data[plot.data["code"] == 4]
    assert_close(top["observed"], (data["score"] == 4).groupby(data.sum(axis=1)).mean(), 1e-12)
    n, p = top["n"], top["expected"]
    inside = binom.cdf((top["upper"] * n).round(), n, p) - binom.cdf(
        (top["lower"] * n).round() - 1, n, p
    )
    assert (inside >= 0.95).all()
    saved = pd.read_csv(StringIO(result.frequencies.to_csv()))
    assert_close(
        irt.plot.category_fit(saved, items="score").data["upper"], plot.data["upper"], 1e-9
    )


def test_mean_fit(fit, data):
    plot = irt.plot.mean_fit(fit, items="theta", seed=1)
    assert "theta" in labels(plot)
    assert_close(plot.data["mean"], data["theta"].groupby(data.sum(axis=1)).mean(), 1e-12)
    simulated = plot.layers[0].geom.data
    assert simulated["replicate"].nunique() == 30
    assert simulated.equals(irt.plot.mean_fit(fit, items="theta", seed=1).layers[0].geom.data)


def test_wright_map(fit):
    plot = irt.plot.wright_map(fit, method="ml")
    extreme = np.isinf(irt.score(fit, method="ml")["theta"]).sum()
    assert any(f"Not shown: {extreme} people" in text for text in labels(plot))
    assert plot.layers[0].geom.data["people"].sum() == 300 - extreme
    assert_close(np.sort(plot.data["theta"]), np.sort(fit.parameters()["estimate"]), 1e-12)


def test_null_distribution(lsat7):
    test = irt.martin_lof(lsat7, ["item1-item2", "item3-item5"], bootstrap=99, seed=1)
    plot = irt.plot.null_distribution(test)
    assert any(f"Observed {test.statistic:.1f}" in text for text in labels(plot))
    assert len(plot.data) == 99


def test_many_categories_and_words():
    words = list("kjihgfedcba")
    fit = irt.fit_cml(
        rasch_data(1, 3000, [10] * 2, spread=0.1).map(words.__getitem__), levels=words
    )
    assert set(words) <= labels(irt.plot.icc(fit))
    assert set(words[1:]) <= labels(irt.plot.wright_map(fit))


def test_information(lsat7):
    fit = irt.fit_mml(lsat7)
    test = irt.plot.information(fit, xlim=(-3, 2), ylim=(0, 3))
    assert {"Test information", "Standard error"} <= labels(test)
    total, error = (rows for _, rows in test.data.groupby("panel", observed=True))
    assert_close(total["value"], fit.model.information(total["theta"]).sum(axis=1), 1e-12)
    assert_close(error["value"], total["value"] ** -0.5, 1e-12)
    assert (test.coordinates.limits.x, test.coordinates.limits.y) == ((-3, 2), (0, 3))
    assert set(lsat7.columns) <= labels(irt.plot.information(fit, by_item=True))
    assert set(irt.plot.icc(fit).data["code"]) == {"1"}


def test_heatmap_and_scree(lsat7):
    matrix = irt.polychoric(lsat7)
    plot = irt.plot.heatmap(matrix, fuzz=0.25, outline=False)
    assert {"item1", "0.00", "1.00"} <= labels(plot)
    assert_close(plot.data["correlation"], matrix.where(matrix > 0.25, 0).to_numpy().ravel(), 0)
    assert {"Eigenvalue", "Variance explained"} <= labels(irt.plot.scree(matrix))
    alone = irt.plot.scree(matrix, variance=False, xlim=(1, 3))
    assert "Variance explained" not in labels(alone)
    assert_close(alone.data["value"], irt.eigenvalues(matrix)["eigenvalue"], 0)


def test_every_label_keeps_every_font(lsat7, monkeypatch):
    families = ["DejaVu Sans", "DejaVu Serif"]  # as many as the scree plot has panels
    monkeypatch.setattr("irtkit.plot.style.font_files", lambda: dict.fromkeys(families))
    texts = irt.plot.scree(irt.polychoric(lsat7)).draw().findobj(Text)
    strips = [text for text in texts if text.get_text() in ("Eigenvalue", "Variance explained")]
    assert [list(text.get_fontfamily()) for text in strips] == [families] * 2


def test_fit_plots_from_saved_tables(data):
    fit = irt.fit_mml(data)

    def saved(table):
        return pd.read_csv(StringIO(table.to_csv()))

    assert "Sum of the other items" in labels(
        irt.plot.category_fit(saved(irt.sum_score_fit(fit).frequencies))
    )
    stone = irt.pseudocount_fit(fit, replications=0)
    plot = irt.plot.category_fit(saved(stone.frequencies), items="score")
    assert {"Theta (units of the model)", "score = 4"} <= labels(plot)
    top = plot.data[plot.data["code"] == 4]
    assert_close(top["expected"], fit.model.probabilities(top["theta"])["score", 4], 1e-9)
    assert_close(
        plot.data["observed"], irt.plot.category_fit(stone, items="score").data["observed"], 1e-9
    )
    pairs = irt.local_dependence(fit)
    for column, source in (("residual_corr", pairs), ("Q3", saved(pairs.table))):
        plot = irt.plot.heatmap(source, column=column)
        assert "theta" in labels(plot)
        assert_close(plot.data["correlation"].iloc[[1, 2, 5]], pairs.table[column], 1e-9)


def test_bad_calls(fit):
    for call, message in [
        (lambda: irt.plot.icc(fit, items="nope"), "'nope' is not among"),
        (lambda: irt.plot.icc(fit, xlim=(2, 1)), "two rising numbers"),
        (lambda: irt.plot.category_fit(fit), "result of sum_score_fit"),
        (lambda: irt.plot.null_distribution(fit), "result of martin_lof"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            call()


def test_loadings_and_curves_by_group():
    verbal = irt.datasets.verbal_aggression()
    fit = irt.fit_mml(verbal, items=verbal.columns[:6], group="gender", free="S1DoCurse")
    plot = irt.plot.icc(fit, items="S1DoCurse")
    assert {"female", "male"} <= labels(plot)
    curve = plot.data.query("group == 'male' and code == '2'")
    expected = fit.model.for_group("male").probabilities(curve["theta"])["S1DoCurse", 2]
    assert_close(curve["probability"], expected, 1e-12)
    assert "male: S1DoCurse = 2" in labels(
        irt.plot.category_fit(irt.sum_score_fit(fit), items="S1DoCurse")
    )
    for source in (fit, irt.fit_mml(verbal.iloc[:, :12], factors=2)):
        plot = irt.plot.loadings(source)
        assert "S1DoCurse" in labels(plot)
        assert_close(
            plot.data["loading"], source.model.loadings.iloc[:, :-1].to_numpy().ravel(), 1e-12
        )


def test_overview_and_the_variance_alone(fit, data):
    plots = irt.plot.overview(fit)
    assert list(plots) == ["icc", "item_information", "test_information", "polychoric", "scree"]
    assert plots["icc"].data.equals(irt.plot.icc(fit).data)
    matrix = irt.polychoric(data)
    assert plots["scree"].data.equals(irt.plot.scree(matrix).data)
    alone = irt.plot.scree(matrix, variance="only")
    assert len(alone.data) == 2 * 3
    assert len(alone.draw().axes) == 1


@pytest.mark.parametrize("model", ["pcm", "grm", "nominal"])
@pytest.mark.parametrize("by_group", [False, True])
def test_points_lie_on_the_curve_even_with_four_items(model, by_group):
    """With so many people, means at estimated scores would miss it by many errors."""
    rng, group = np.random.default_rng(1), np.arange(30_000) % 2
    data = rasch_data(1, 500, [2] * 4)
    truth = (irt.fit_cml(data) if model == "pcm" else irt.fit_mml(data, model)).model
    drawn = irt.simulate(truth, theta=rng.normal(group * by_group), seed=1)
    drawn = drawn.mask(rng.random(drawn.shape) < 0.1)
    points = irt.plot.item_fit(truth, drawn, group=group if by_group else None).data
    curve = [
        truth.probabilities([row.theta])[row.item].iloc[0] @ np.arange(3)
        for row in points.itertuples()
    ]
    z = (points["observed"] - curve) / (points["upper"] - points["observed"]) * 1.96
    assert len(z) >= 24 * (1 + by_group)
    assert z.abs().max() < stats.norm.isf(0.005 / len(z))


def test_item_fit_shows_plain_means_and_dif(data):
    points = irt.plot.item_fit(irt.fit_cml(data), items="score", groups=1).data
    inside = data[data.sum(axis=1).between(4, 8)]
    assert_close(points[["n", "observed"]], [[len(inside), inside["score"].mean() - 1]], 1e-12)
    verbal = irt.datasets.verbal_aggression()
    fit = irt.fit_cml(verbal.iloc[:, :24])
    with pytest.warns(irt.DataWarning, match="a T-score only if"):
        plot = irt.plot.item_fit(fit, verbal, items="S2WantShout", group="gender", metric="T")
    assert {"gender", "male", "T-score"} <= labels(plot)
    assert (plot.data["observed"] < plot.data["expected"])[plot.data["group"] == "male"].all()


def test_plots_take_a_metric(data):
    fit = irt.fit_mml(data)
    for draw in (
        irt.plot.icc,
        irt.plot.information,
        irt.plot.wright_map,
        irt.plot.population,
        irt.plot.item_fit,
    ):
        plain, moved = draw(fit), draw(fit, metric="T")
        assert_close(moved.data["theta"], 50 + 10 * plain.data["theta"], 1e-9)
        assert (plain.labels.x, moved.labels.x) == ("Theta (population SDs)", "T-score")
    plot = irt.plot.information(fit, metric="T", people=True, xlim=(40, 60))
    errors = plot.data[plot.data["panel"] == "Standard error"]
    assert_close(
        errors["value"],
        10 * fit.model.information(errors["theta"] / 10 - 5).sum(axis=1) ** -0.5,
        1e-9,
    )
    assert "Shaded: the distribution of the people" in labels(plot)


def test_a_code_has_one_colour_and_higher_ones_are_lighter(fit):
    def shades(plot):
        scale = plot.scales.get_scales("color")
        return dict(zip(scale.limits, scale.map(list(scale.limits)), strict=True))

    whole = shades(irt.plot.icc(fit))
    assert (
        shades(irt.plot.wright_map(fit)).items()
        < whole.items()
        > shades(irt.plot.icc(fit, items="item")).items()
    )
    assert (np.diff([np.dot(to_rgb(own), [0.3, 0.59, 0.11]) for own in whole.values()]) > 0.1).all()


def test_the_scree_line_is_what_independent_items_give():
    rng = np.random.default_rng(1)
    sets = [pd.DataFrame(rng.binomial(2, np.linspace(0.1, 0.5, 8), (400, 8))) for _ in range(100)]
    first = [irt.eigenvalues(irt.polychoric(own))["eigenvalue"][1] for own in sets]
    line = irt.plot.scree(irt.polychoric(sets[0])).layers[-1].geom.data
    assert line["value"][0] == pytest.approx(np.quantile(first, 0.95), abs=np.std(first))


def test_q3_is_white_at_its_mean(fit):
    pairs = irt.local_dependence(fit)
    limits = irt.plot.heatmap(pairs, column="Q3").scales.get_scales("fill").limits
    assert np.mean(limits) == pytest.approx(pairs.table["Q3"].mean())
