import io
import re
import subprocess
import sys
from pathlib import Path

import designs
import numpy as np
import pandas as pd
import pytest
from support import assert_close

import irtkit as irt
from irtkit.cli.main import main


@pytest.fixture
def analyze(tmp_path, capsys):
    def run(content, *options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        status = main(["analyze", str(path), "--bootstrap", "19", *options])
        out, messages = capsys.readouterr()
        # Whichever test comes first to a kernel compiles it.
        return status, out, re.sub("irtkit: compiling.*\n", "", messages)

    return run


def test_example_from_a_new_process(tmp_path):
    command = [sys.executable, "-m", "irtkit", "analyze", "--example", "verbal_aggression"]
    command += ["--out", str(tmp_path / "report.html")]
    out = subprocess.run(command, capture_output=True, check=True).stdout.decode(errors="replace")
    for expected in (
        "-5177.782",
        "-1.233 (0.158)",
        "p_familywise",
        "outfit",
        "506.586 on 575 df",
        "want",
    ):
        assert expected in out
    assert "<0.0010 (1,000 replicates, 0 failed" in out
    assert "506.586 on 575 df" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:Possibly reverse-keyed")
def test_file_with_options(analyze, verbal):
    data = (verbal.iloc[:, :6] + 1).set_axis([f"q{k}" for k in range(1, 7)], axis=1)
    data.loc[3, "q2"] = 9
    scales = {"a": "q1,q3,q5", "b": "q2,q4,q6"}
    options = [f"--scale={name}={items}" for name, items in scales.items()]
    status, out, _ = analyze(data.to_csv(), "--missing", "9", "--reverse", "q1", *options)
    assert status == 0
    assert str(irt.fit_cml(data, missing=9, reverse="q1")).partition("\n- ")[0] in out
    assert "name them in --reverse" in " ".join(out.split())
    assert str(irt.martin_lof(data, scales, missing=9, reverse="q1", bootstrap=19, seed=1)) in out


def test_saved_another_way(analyze, lsat7):
    plain, text = analyze(lsat7.to_csv(index=False)), lsat7.astype(float).to_csv(index=False)
    assert "first half: item1, item2" in plain[1]
    for content in (
        text.encode("utf-8-sig"),
        text.encode("utf-16"),
        text.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        text.replace(",", "\t") + "\n\n\x1a",
        text.replace(",", " , "),
    ):
        assert analyze(content) == plain


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("0,1,1\n1,0,1\n", "pass --no-header"),
        ("a,b\n0,1\n\n1,0,1\n", "line 4 has 3 fields"),
        ("a,a\n0,1\n1,0\n", "several columns are called a"),
        ("a,b\n0,1\n1,0\n9,1\n", "--missing=9"),
        ("id,a,b\n1,0,1\n2,1,0\n3,1,1\n", "--items"),
        (b"PK\x03\x04\x00\x00\xff", "looks like xlsx"),
    ],
)
def test_mistakes_get_a_message(analyze, content, message):
    status, out, err = analyze(content)
    assert (status, out) == (1, "")
    assert message in err


def test_an_empty_row_is_counted(analyze, lsat7):
    lines = lsat7.to_csv(index=False).split("\n")
    status, _, err = analyze("\n".join([*lines[:3], ",,,,", *lines[3:]]), "--tests", "none")
    assert status == 0
    assert "1 empty row left out (line 4)" in err


def test_absent_file(tmp_path, capsys):
    assert main(["analyze", str(tmp_path / "absent.csv")]) == 1
    assert "Cannot read" in capsys.readouterr().err


def test_test_that_does_not_apply_says_why(analyze, verbal):
    data = verbal.iloc[:, :6].astype("Int64")
    data.iloc[:150, 0] = data.iloc[150:, 5] = None
    status, out, _ = analyze(data.to_csv(index=False))
    assert status == 0
    assert out.count("not done. Nobody answered every item") == 1


@pytest.fixture
def folder(tmp_path, monkeypatch, verbal):
    """With survey.csv, coded from 1, and the parameters of its items for D = 1.7."""
    monkeypatch.chdir(tmp_path)
    data = (verbal.iloc[:, :5] + 1).set_axis([f"IT{k}" for k in range(1, 6)], axis=1)
    data.assign(id=np.arange(101, 417), sex=np.arange(316) % 2).to_csv("survey.csv", index=False)
    fit = irt.fit_mml(data, "gpcm")
    table = irt.write_parameters(fit).iloc[:, :6]
    table.assign(SLOPE=table["SLOPE"] / 1.7).to_excel("parameters.xlsx", index=False)
    return data, fit


def irtkit(line):
    return main(line.split())


def test_irtfit_options_and_tables(folder):
    data, fit = folder
    status = irtkit(
        "analyze survey.csv --parameters parameters.xlsx --D 1.7 --mean 0.1 --sd 1.2 --min-code 1 "
        "--tests sum_score_fit,pseudocount_fit,local_dependence --sum-score TOTAL --min-expected 2 "
        "--grid -5,5,0.1 --theta-grid=-4,4,0.25 --theta-min-expected 0.05 --theta-bound 1.5 "
        "--replications 30 --seed 7 --bootstrap 0 --out run --quiet"
    )
    assert status == 0
    model = irt.read_parameters(irt.write_parameters(fit), mean=0.1, sd=1.2)
    shared = {"min_expected": 2, "grid": (-5, 5, 0.1)}
    by_sum = irt.sum_score_fit(model, data, scale="total", **shared).table
    options = {"grid": (-4, 4, 0.25), "min_expected": 0.05, "theta_bound": 1.5, "replications": 30}
    by_theta = irt.pseudocount_fit(model, data, seed=7, **options).table
    pairs = irt.local_dependence(model, data, **shared).table

    table = pd.read_csv("run_fit.csv")
    assert " ".join(table) == "item_no name n_cells X2 G2 df Prob_X2 Prob_G2 note"
    assert_close(table[["X2", "df", "Prob_G2"]], by_sum[["X2", "df", "p_G2"]], 1e-9)
    table = pd.read_csv("run_theta_fit.csv")
    assert " ".join(table) == (
        "item_no name n_zero X2_0 G2_0 n_cells X2 df_X2 Prob_X2 df_X2_NA Prob_X2_NA "
        "G2 df_G2 Prob_G2 df_G2_NA Prob_G2_NA note"
    )
    assert_close(table[["X2_0", "Prob_G2_NA"]], by_theta[["X2_raw", "p_G2_unadjusted"]], 1e-9)
    table = pd.read_csv("run_ld.csv")
    assert " ".join(table) == (
        "Name1 Name2 item_no1 item_no2 pred_corr obs_corr res_corr X2 G2 df Prob_X2 Prob_G2 warning"
    )
    assert table.iloc[5, :4].tolist() == ["IT2", "IT4", 2, 4]
    assert_close(table[["pred_corr", "X2"]], pairs[["expected_corr", "X2"]], 1e-9)
    assert_close(pd.read_csv("run_theta_freq.csv")["Count"].sum(), 316, 1e-6)


@pytest.mark.parametrize("scale", ["total", "subtotal"])
def test_frequency_table_and_its_plot(folder, scale):
    data, _ = folder
    line = f"analyze survey.csv --items it1-it5 --model gpcm --sum-score {scale} --bootstrap 0"
    assert irtkit(f"{line} --tests sum_score_fit --out run.csv") == 0
    table, total = pd.read_csv("run_freq.csv", index_col="Scalesco"), (data - 1).sum(axis=1)
    assert " ".join(table.columns[:9]) == (
        "Count Percent IT1_O_1 IT1_O_2 IT1_O_3 IT1_E_1 IT1_E_2 IT1_E_3 IT1_n"
    )
    assert_close(table["Count"], total.value_counts().sort_index(), 0)
    observed = pd.crosstab(total - (data["IT2"] - 1) * (scale == "subtotal"), data["IT2"])
    assert_close(table.filter(like="IT2_O").loc[observed.index], observed, 0)
    assert_close(table.filter(like="IT2_E").sum(axis=1), table["IT2_n"], 1e-9)
    assert irtkit("plot run_freq.csv --items IT2 --out it2.svg") == 0
    drawn = Path("it2.svg").read_text(encoding="utf-8")
    assert ("Total score" in drawn) == (scale == "total")
    assert "IT2 = 3" in drawn


def test_saving_and_scoring(folder, capsys):
    data, fit = folder
    line = "analyze survey.csv --index id --group sex --model gpcm --tests dif --out model.json"
    assert irtkit(line) == 0
    assert "DIF by likelihood ratios" in capsys.readouterr().out
    assert irtkit("score model.json survey.csv --index id --method eap --out scores.csv") == 0
    scores = pd.read_csv("scores.csv", index_col="id")
    assert scores.index[0] == 101
    assert_close(scores["theta"], irt.score(fit, method="eap")["theta"], 1e-9)
    capsys.readouterr()
    assert irtkit("score parameters.xlsx survey.csv --D 1.7") == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="line")
    assert printed.index[0] == 2
    assert_close(printed["theta"], irt.score(fit, data)["theta"], 1e-6)


def test_other_layouts_give_the_same_fit(tmp_path, monkeypatch, capsys, lsat7):
    monkeypatch.chdir(tmp_path)
    letters = (f"{k:4}" + "".join("BA"[x] for x in row) for k, row in enumerate(lsat7.to_numpy()))
    Path("wide.txt").write_text("\n".join(letters))
    lsat7.rename_axis("who").reset_index().melt("who").to_parquet("long.parquet")
    for line in (
        "wide.txt --fixed-width 4,5,5 --key AAAAA",
        "long.parquet --long who,variable,value",
    ):
        assert irtkit(f"analyze {line} --estimator jml --tests none") == 0
        assert f"{irt.fit_jml(lsat7).loglik:.3f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("analyze survey.csv --out report.odt", "must end in one of"),
        ("analyze survey.csv --out nowhere/report.html", "folder is absent"),
        ("analyze survey.csv --D 1.7", "--D: only for --parameters"),
        (
            "analyze survey.csv --items IT1-IT5 --estimator cml --link probit",
            "only for --estimator mml",
        ),
        ("analyze survey.csv --items IT1-IT5 --group gender", "'gender' is not among the columns"),
        (
            "analyze survey.csv --items IT1-IT5 --model grm --tests conditional_fit",
            "for Rasch items",
        ),
        ("analyze survey.csv --parameters parameters.xlsx --out parameters.xlsx", "being read"),
        (
            "analyze survey.csv --items IT1-IT5 --model grm --grid 5,-5,1 --bootstrap 0",
            "grid must be",
        ),
        ("score survey.csv survey.csv", "no item parameters"),
        ("score parameters.xlsx survey.csv --out survey.csv", "being read"),
        ("plot survey.csv --out a.png", "Give a _freq table"),
    ],
)
def test_wrong_requests(folder, capsys, line, message):
    assert irtkit(line) == 1
    assert message in capsys.readouterr().err


def test_idle_flags_and_stale_tables_are_pointed_out(folder, capsys):
    Path("run_ld.csv").write_text("old")
    line = "analyze survey.csv --items IT1-IT5 --tests sum_score_fit --theta-bound 1 --out run"
    assert irtkit(f"{line} --bootstrap 0 --empty-scores keep") == 0
    err = capsys.readouterr().err
    assert "--theta-bound had no effect" in err
    assert "not part of this one: run_ld.csv" in err


def test_a_repeated_flag_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        irtkit("score model.json survey.csv --reverse IT1 --reverse=IT2")
    assert "--reverse is given twice" in capsys.readouterr().err


def test_a_report_keeps_the_command_its_warnings_and_who_had_no_group(folder, capsys):
    data, _ = folder
    sex = np.where(np.arange(316) < 20, 9, np.arange(316) % 2)
    data.assign(sex=sex).to_csv("coded.csv", index=False)
    line = "analyze coded.csv --group sex --missing 9 --tests dif --out r.xlsx"
    assert irtkit(line) == 0
    expected = irt.dif(data[20:], sex[20:]).table["statistic"]
    out = capsys.readouterr().out
    assert all(f"{value:.3f}" in out for value in expected)
    sheets = pd.read_excel("r.xlsx", sheet_name=None, header=None).values()
    text = " ".join(str(cell) for sheet in sheets for cell in sheet.to_numpy().ravel())
    for said in (
        line,
        "In 20 rows, sex has a code that --missing lists",
        "20 people with no group",
        "sex = 0 (148), sex = 1 (148)",
    ):
        assert said in text


@pytest.mark.parametrize("command", ["analyze", "score", "plot"])
def test_help(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert "--out" in capsys.readouterr().out


def test_the_advice_on_the_population_can_be_followed(analyze):
    data, options = designs.population(2, "floor").to_csv(index=False), ["--model", "gpcm"]
    assert "--population=auto" in analyze(data, *options, "--tests", "none")[1]
    status, out, _ = analyze(data, *options, "--population=auto", "--tests", "locate_misfit")
    assert status == 0
    assert "normal, with a floor" in out
    assert "No cause of misfit stands out" in out


def test_the_flags_of_dif(analyze):
    data = designs.groups(1, shift=0.8, n_shifted=4, rasch=True, people=300).to_csv(index=False)
    dif = ("--group", "group", "--tests", "dif")
    assert "removed these items from the anchors: i1, i2, i3, i4" in analyze(data, *dif)[1]
    _, out, messages = analyze(
        data, *dif, "--no-purify", "--dif-method", "mh", "--dif-bootstrap", "19"
    )
    assert "Mantel-Haenszel" in out
    assert "effect_critical" in out
    assert "Add --purify" in messages


def test_repairs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = designs.dependent_pair(1, people=400).assign(sex=["f", "m"] * 200)
    data.to_csv("d.csv", index=False)
    flags = "--dependence i1,i2 --split i3=sex --testlet t=i4,i5 --recode i6-i7=2:1"
    assert irtkit(f"analyze d.csv {flags} --bootstrap 19 --out m.json --out r.xlsx") == 0
    assert "not done" not in capsys.readouterr().out
    fit = irt.fit_cml(
        data,
        dependence=[("i1", "i2")],
        split={"i3": "sex"},
        testlets={"t": "i4-i5"},
        recode={"i6-i7": {2: 1}},
    )
    assert irtkit("score m.json d.csv --out s.csv") == 0
    assert_close(pd.read_csv("s.csv")["theta"], irt.score(fit)["theta"], 1e-6)
    assert irtkit("analyze d.csv --parameters m.json --bootstrap 19 --out r.html") == 0
    assert irtkit("analyze d.csv --model grm --dependence i1,i2") == 1
    assert "--dependence: only for --estimator cml" in capsys.readouterr().err


@pytest.mark.parametrize("estimator", ["cml", "mml"])
def test_constant_items_are_set_aside(analyze, lsat7, estimator):
    content = lsat7.assign(easy=1).to_csv(index=False)
    status, out, messages = analyze(content, "--estimator", estimator, "--tests", "sum_score_fit")
    assert status == 0
    assert re.search("set aside.*easy", out + messages)


def test_ranges_of_codes(analyze, verbal):
    data = verbal.iloc[:, :5]
    gaps = data.mask(np.arange(data.size).reshape(data.shape) % 7 == 0)
    coded = gaps.fillna(dict(zip(data, [-2, -1, 7, 8, 99], strict=True))).astype(int)
    flags = ["--missing", "-2--1,7-9,99,55", "--levels", "0-1,2", "--tests", "none"]
    status, out, messages = analyze(coded.to_csv(index=False), *flags)
    assert (status, f"{irt.fit_cml(gaps).loglik:.3f}" in out) == (0, True)
    assert "names 55, which no cell holds" in messages
    worded = data.map(["0", "1-2", "3-5"].__getitem__).to_csv(index=False)
    out = analyze(worded, "--levels", "0,1-2,3-5", "--tests", "none")[1]
    assert f"{irt.fit_cml(data).loglik:.3f}" in out


def test_a_long_table_is_pointed_to_its_flag(analyze, lsat7):
    wide = lsat7.set_axis(["1.1", "1.10", "1.2", "2", "02"], axis=1).rename_axis("who")
    long = wide.reset_index().melt("who").to_csv(index=False)
    assert "--long PERSON,ITEM,RESPONSE" in analyze(long, "--tests", "none")[2]
    out = analyze(long, "--long", "who,variable,value", "--tests", "none")[1]
    assert f"{irt.fit_cml(lsat7).loglik:.3f}" in out


def test_a_pipe_gets_utf8_whatever_the_locale(tmp_path, monkeypatch, lsat7):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    irt.fit_cml(lsat7).model.save("~/m.json")
    lsat7[:2].set_axis(["Ωμέγα", "山"]).to_csv(tmp_path / "a.csv", index_label="id")
    written = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written, "cp1252"))
    assert main(["score", "~/m.json", "~/a.csv", "--index", "id"]) == 0
    assert list(pd.read_csv(io.BytesIO(written.getvalue()))["id"]) == ["Ωμέγα", "山"]
    assert irt.load("~/m.json") == irt.fit_cml(lsat7).model


def test_regress(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = irt.datasets.verbal_aggression().assign(site=lambda frame: frame.index % 40)
    data.to_csv("a.csv", index=False)
    fit = irt.fit_cml(data.iloc[:, :12])
    fit.model.save("m.json")
    assert (
        main(["regress", "m.json", "a.csv", "~ gender", "--cluster", "site", "--out", "b.csv"]) == 0
    )
    assert "design-based, on 39 df" in capsys.readouterr().out
    expected = irt.latent_regression(fit, data, "~ gender", cluster="site").table
    assert_close(pd.read_csv("b.csv", index_col="term").iloc[1], expected.iloc[1], 1e-9)


def test_scores_keep_a_stored_index_of_two_levels(tmp_path, monkeypatch, capsys, lsat7):
    monkeypatch.chdir(tmp_path)
    irt.fit_cml(lsat7).model.save("m.json")
    lsat7[:2].assign(site=["a", "b"], id=[7, 9]).set_index(["site", "id"]).to_parquet("a.parquet")
    assert main(["score", "m.json", "a.parquet"]) == 0
    assert capsys.readouterr().out.startswith("site,id,theta,se,note\na,7,")


def test_files_are_written_after_the_reader_of_a_pipe_has_gone(tmp_path):
    code = "from irtkit.cli.main import main; raise SystemExit(main())"
    words = "analyze", "--example", "lsat7", "--bootstrap", "0", "--out", tmp_path / "model.json"
    with subprocess.Popen([sys.executable, "-c", code, *words], stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 141
    assert len(irt.load(tmp_path / "model.json").items) == 5
