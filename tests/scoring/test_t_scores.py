"""T-scores need a standardised population, and a report keeps to one metric."""

import re

import pandas as pd
import pytest

import irtkit as irt
from irtkit.cli.main import main


@pytest.fixture(scope="module")
def data():
    return irt.datasets.verbal_aggression().iloc[:, :6]


def only_warning(function, *arguments, **keywords):
    with pytest.warns(irt.DataWarning, match="T-score only if") as caught:
        function(*arguments, metric="T", **keywords)
    [warning] = [str(entry.message) for entry in caught if "T-score" in str(entry.message)]
    return warning


def test_the_advice_standardises_promis_anxiety(real_files):
    anxiety = pd.read_csv(real_files / "promis_anxiety.csv").filter(regex=r"^R\d")
    fit = irt.fit_cml(anxiety)
    advice = re.search(r"metric=\((.*?), (.*?)\)", only_warning(irt.score, fit))
    scores = irt.score(fit, method="eap", metric=tuple(map(float, advice.groups())))
    assert scores["theta"].mean() == pytest.approx(50, abs=0.05)
    assert scores["theta"].var(ddof=0) + (scores["se"] ** 2).mean() == pytest.approx(100, abs=0.5)


def test_every_function_warns_once(data, tmp_path):
    fit, plot = irt.fit_cml(data), irt.plot
    plots = plot.icc, plot.information, plot.item_fit, plot.wright_map
    [warning] = {only_warning(function, fit) for function in (irt.score, irt.score_table, *plots)}
    assert only_warning(irt.report, fit, tmp_path / "r.html", tests=[]) == warning
    assert "T-score only if" in (tmp_path / "r.html").read_text()
    assert only_warning(plot.population, irt.fit_mml(data, "pcm"))


def test_scales_that_are_not_standard(data):
    rasch, moved = irt.fit_cml(data), irt.fit_mml(data, mean=2, sd=4)
    assert "no population" in only_warning(irt.score_table, rasch.model)
    assert "metric=(45.00, 2.5)" in only_warning(irt.score_table, moved.model)
    marker = irt.fit_mml(data, fixed={"slope": {data.columns[0]: 1}})
    for source in (irt.fit_mml(data, fixed=rasch), irt.fit_mml(data, fixed=moved), marker.model):
        assert only_warning(irt.score_table, source)


def test_no_warning_where_t_is_right(data):
    bank = irt.fit_mml(data)
    others = irt.simulate(bank, theta=[0.5, 1, 1.5, 2, -0.5] * 100, seed=1)
    anchored = irt.fit_mml(others, fixed=bank)
    linked = irt.link(irt.fit_mml(others).model, bank.model)
    groups = irt.fit_mml(data, group=irt.datasets.verbal_aggression()["gender"])
    table = pd.DataFrame({"item": ["a", "b"], "a": 1, "b": [0, 1]})
    imported = irt.read_parameters(table, model="2pl", D=1, min_code=0, mean=1, sd=2)
    second_group = groups.model.for_group("male")
    for source in (
        anchored,
        anchored.model,
        linked.model,
        linked.bank,
        groups,
        second_group,
        imported,
    ):
        assert irt.score_table(source, metric="T").shape == irt.score_table(source).shape


def test_the_command_advises_a_flag(data, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    irt.fit_mml(data, "pcm").model.save(tmp_path / "model.json")
    command = ["score", str(tmp_path / "model.json"), str(tmp_path / "data.csv")]
    assert main([*command, "--metric", "T"]) == 0
    flag = re.search(r"--metric=[\d.]+,[\d.]+\d", capsys.readouterr().err).group()
    assert main([*command, flag]) == 0
    assert "warning" not in capsys.readouterr().err


def test_the_conversion_table_is_on_the_line_of_the_scores(data, tmp_path):
    fit = irt.fit_mml(data)
    text = irt.report(fit, tmp_path / "r.md", tests=[], metric="0-100").read_text()
    line = irt.score(fit, metric="0-100").attrs["metric"]
    highest = irt.score_table(fit, metric=line)["theta"].iloc[-1]
    assert highest > 101
    assert f"{highest:.1f}" in text.split("Conversion table")[-1]


def test_a_negative_slope_is_subtracted(data, tmp_path):
    path = irt.report(irt.fit_cml(data), tmp_path / "r.md", tests=[], metric=(50, -10))
    assert "reported as 50 − 10 θ" in path.read_text()
