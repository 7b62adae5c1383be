"""The commands for linking, followed through to their files."""

import pandas as pd
from support import assert_close, reference

import irtkit as irt
from irtkit.cli.main import main


def test_from_two_parameter_files_to_a_crosswalk(real_files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x, y = (str(real_files.parent / f"linking/kolen_brennan_{form}.csv") for form in "xy")
    assert main(["link", x, y, "--D", "1.7", "--out", "x.json", "--bank", "bank.json"]) == 0
    assert "1.102" in capsys.readouterr().out
    assert len(irt.load("bank.json").items) == 60
    assert main(["crosswalk", "x.json", y, "--D", "1.7", "--out", "table.csv"]) == 0
    assert_close(
        pd.read_csv("table.csv")["equivalent"], reference("true_score_equating")["y"], 1e-3
    )
    assert main(["link", x, y, "--anchors", "common03,x01=y01", "--method", "mean-mean"]) == 0
    assert "2 of 2" in capsys.readouterr().out
    assert main(["link", "x.json", y, "--out", "x.json"]) == 1
    assert "would replace" in capsys.readouterr().err


def test_scores_take_a_metric_and_a_prior(lsat7, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = irt.fit_mml(lsat7)
    fit.model.save("model.json")
    lsat7.to_csv("data.csv", index=False)
    flags = ["--metric", "-1,20", "--prior", "-0.5,2", "--out", "scores.csv"]
    assert main(["score", "model.json", "data.csv", *flags]) == 0
    expected = irt.score(fit, metric=(-1, 20), prior=(-0.5, 2))
    assert_close(pd.read_csv("scores.csv")["theta"], expected["theta"], 1e-6)
