import base64
import html
import os
import re
import sys
import warnings
from html.parser import HTMLParser

import designs
import docx
import numpy as np
import openpyxl
import pandas as pd
import pypdf
import pytest
from support import assert_close, rasch_data

import irtkit as irt
from irtkit.cli.main import main
from irtkit.reporting import contents
from irtkit.reporting.layout import split_columns

NAMES = ["=SUM(A1)", "<script>&amp;", "$a^{$", "Боль {\\par}", "#N/A", "é😀"]
LABEL = "=πόνος <i>"


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(contents, "figures", lambda *_: [])


@pytest.fixture(scope="module")
def oddly_named():
    data = rasch_data(1, 200, [2] * 6).set_axis(NAMES, axis=1)
    data.attrs["labels"] = {NAMES[1]: LABEL}
    return irt.fit_cml(data, engine="newton")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.addresses = "", set(), []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.text += "" if tag == "wbr" else "|"
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def rtf_text(path):
    """By the specification: groups balance, and \\uN? is a signed UTF-16 unit."""
    source, depth, units = path.read_text(encoding="ascii"), 0, []
    pattern = r"\\u(-?\d+)\?|\\([\\{}])|\\([a-z]+)-?\d* ?|([{}])|(.)"
    for number, literal, word, brace, plain in re.findall(pattern, source):
        depth += {"{": 1, "}": -1}.get(brace, 0)
        assert depth >= 0
        text = literal or plain or {"cell": "|", "par": "|", "line": " "}.get(word, "")
        units += [int(number) % 65536] if number else map(ord, text)
    assert depth == 0
    return np.array(units, "<u2").tobytes().decode("utf-16-le")


def workbook_text(path):
    cells = [c for sheet in openpyxl.load_workbook(path) for row in sheet.iter_rows() for c in row]
    assert {cell.data_type for cell in cells} - {"b"} == {"s", "n"}
    return "|".join(f"{c.value:.3f}" if isinstance(c.value, float) else str(c.value) for c in cells)


def word_text(path):
    file = docx.Document(path)
    cells = [cell.text for table in file.tables for row in table.rows for cell in row.cells]
    return "|".join([*(paragraph.text for paragraph in file.paragraphs), *cells])


def latex_text(path):
    text = path.read_text("utf-8")
    assert len(re.findall(r"(?<!\\)\{", text)) == len(re.findall(r"(?<!\\)\}", text))
    words = {r"\textbackslash{}": "\0", r"\textasciicircum{}": "^", "{*}": "*", "-{}-": "--"}
    for command, character in words.items():
        text = text.replace(command, character)
    return re.sub(r"\\([#$%&_{}])", r"\1", text).replace("\0", "\\")


TEXT = {
    "docx": word_text,
    "tex": latex_text,
    "md": lambda path: re.sub(r"\\(.)", r"\1", path.read_text("utf-8")),
    "html": lambda path: Page(path).text,
    "rtf": rtf_text,
    "pdf": lambda path: " ".join(page.extract_text() for page in pypdf.PdfReader(path).pages),
    "xlsx": workbook_text,
}


@pytest.mark.parametrize("suffix", TEXT)
def test_names_stay_text_and_numbers_are_the_tests(tmp_path, no_plots, oddly_named, suffix):
    path = irt.report(oddly_named, tmp_path / f"r.{suffix}", form="full", bootstrap=19, seed=4242)
    text, table = TEXT[suffix](path), irt.sum_score_fit(oddly_named).table
    for expected in (*NAMES, LABEL, "4242", irt.__version__, "Frequencies of pairs"):
        assert expected in text
    assert all(f"{x2:.{3 if suffix == 'xlsx' else 2}f}" in text for x2 in table["X2"])


def test_html_stands_alone_with_its_plots(tmp_path, oddly_named):
    scales, group = [NAMES[:3], NAMES[3:]], np.arange(200) % 2
    page = Page(
        irt.report(oddly_named, tmp_path / "r.html", scales=scales, group=group, bootstrap=19)
    )
    pictures = [address for address in page.addresses if not address.startswith("#")]
    assert len(pictures) >= 4
    for address in pictures:
        assert base64.b64decode(address.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert not page.tags & {"script", "i", "link"}
    for title in ("Conditional item fit", "Andersen", "Martin-Löf", "DIF", "(C2)", "Person fit"):
        assert title in page.text
    assert "Frequencies" not in page.text


def test_pdf_and_rtf_hold_the_plots(tmp_path, lsat7):
    fit = irt.fit_mml(lsat7)
    pages = pypdf.PdfReader(irt.report(fit, tmp_path / "r.pdf", tests=[])).pages
    assert sum(len(page.images) for page in pages) == 3
    rtf = irt.report(fit, tmp_path / "r.rtf", tests=[]).read_text()
    assert len(re.findall(r"\\pngblip[^ ]* 89504e47", rtf)) == 3


def test_workbook_has_the_numbers_of_the_functions_in_full(tmp_path, lsat7):
    fit, options = irt.fit_mml(lsat7), {"min_expected": 0, "scale": "total"}
    path = irt.report(
        fit, tmp_path / "r.xlsx", tests={"sum_score_fit": options}, bootstrap=19, seed=2
    )
    sheets = pd.read_excel(path, sheet_name=None, header=None)

    def table(sheet, first):
        rows = sheets[sheet]
        start = rows.index[rows[0] == first][0]
        return rows.iloc[start + 1 :].set_axis(rows.loc[start], axis=1)

    expected = irt.sum_score_fit(fit, bootstrap=19, seed=2, **options).table
    columns = ["X2", "p_G2", "p_bootstrap", "p_familywise"]
    assert_close(table("Item fit by sum score", "item")[columns].head(5), expected[columns], 1e-12)
    assert_close(table("Each person", "row")["theta"], irt.score(fit)["theta"], 1e-12)
    assert "scale='total'" in sheets["Settings"].to_string()


def findings(path):
    """What needs attention, and what the single tests say."""
    lists = re.findall(r'<ul class="findings">(.*?)</ul>', path.read_text("utf-8"))
    return html.unescape(re.sub("<[^>]+>", "|", "".join(lists)))


def test_sentences_name_what_was_planted(tmp_path, no_plots):
    data, rng = rasch_data(2, 1000, [2] * 10), np.random.default_rng(0)
    group = np.arange(1000) % 2
    data["q1"] = data["q1"].where(rng.random(1000) < 0.6, rng.permutation(data["q1"]))
    data["q3"] = data["q3"].where(rng.random(1000) < 0.7, data["q2"])
    data["q5"] = (data["q5"] - group * (rng.random(1000) < 0.4)).clip(0)
    path = irt.report(irt.fit_cml(data), tmp_path / "r.html", group=group, bootstrap=39, seed=1)
    text = findings(path)
    assert re.search(r"Conditional item fit: q1\b[^;.]* noisier", text)
    assert "expected correlation in brackets: q2 with q3 (+" in text
    assert "answer differently: q5 (effect +" in text


@pytest.mark.parametrize("bootstrap", [0, 39])
def test_the_statistic_that_misfits_gives_the_direction(tmp_path, no_plots, bootstrap):
    data, rng = rasch_data(5, 1500, [1] * 14, sd=2), np.random.default_rng(1)
    rest = data.iloc[:, 1:].sum(axis=1)
    data["q1"] = (rest + 1.2 * rng.logistic(size=1500) > 2.5).astype(int)
    data.loc[rest.isin([12, 13]) & (rng.random(1500) < 0.08), "q1"] = 0  # careless slips
    fit = irt.fit_cml(data)
    row = irt.conditional_fit(fit).table.loc["q1"]
    assert row["infit"] < 1 < 1.4 < row["outfit"]
    path = irt.report(
        fit, tmp_path / "r.html", tests="conditional_fit", bootstrap=bootstrap, seed=1
    )
    assert "q1 is noisier" in findings(path)


def test_parameters_from_elsewhere_and_ordered_groups(tmp_path, no_plots, lsat7):
    model, path = irt.fit_mml(lsat7).model, tmp_path / "r.html"
    group = pd.Categorical(np.where(np.arange(1000) % 2, "a", "z"), ["z", "a"])
    irt.report(model, path, lsat7, tests=["sum_score_fit", "dif"], group=group, bootstrap=0)
    assert "pass estimated=False" in findings(path)
    assert "same trait level in group z" in Page(path).text


def test_untrustworthy_p_values_make_no_finding(tmp_path, no_plots):
    fit = irt.fit_jml(rasch_data(3, 4000, [2] * 5))
    assert (irt.sum_score_fit(fit).table["p_X2_holm"] < 0.05).any()
    tests = ["sum_score_fit", "grouped_fit", "model_fit"]
    text = findings(irt.report(fit, tmp_path / "r.html", tests=tests, bootstrap=0))
    assert text.strip("|\n") == (
        "These tests have no p-value that can be trusted, so judge by their tables: Item fit by "
        "sum score; Item fit by groups of scores."
    )


def test_what_was_dropped_is_reported(tmp_path, no_plots):
    data = rasch_data(4, 200, [1, 1, 2, 2, 2]).assign(easy=1).astype(float)
    data["q3"] = data["q3"].replace(1, 2)
    data.loc[:2] = np.nan
    with pytest.warns(irt.DataWarning):
        fit = irt.fit_jml(data)
    text = Page(irt.report(fit, tmp_path / "r.html", bootstrap=0, tests="sum_score_fit")).text
    about_data = text.rpartition("|Data")[2].partition("|Parameters")[0]
    for expected in (
        "3 rows with no responses",
        "collapsed: 1 of q3",
        "easy: set aside",
        "Set aside:",
    ):
        assert expected in about_data


@pytest.mark.parametrize("kind", ["factors", "groups", "imported", "saved", "weights"])
def test_every_kind_of_model(tmp_path, kind):
    verbal = irt.datasets.verbal_aggression()
    data, gender = verbal.iloc[:, : 6 if kind == "factors" else 4], verbal["gender"]
    source, options, expected = {
        "factors": lambda: (
            irt.fit_mml(data, factors={"a": data.columns[::2], "b": data.columns[1::2]}),
            {},
            "Theta b",
        ),
        "groups": lambda: (irt.fit_mml(data, group=gender), {"form": "full"}, "female"),
        "imported": lambda: (
            irt.read_parameters(irt.write_parameters(irt.fit_mml(data))),
            {"data": verbal, "group": "gender"},
            "Mantel-Haenszel",
        ),
        "saved": lambda: (
            irt.fit_cml(data).model,
            {"data": data, "items": data.columns[:3]},
            "held the parameters fixed",
        ),
        "weights": lambda: (irt.fit_mml(data, weights=verbal["anger"]), {}, "No bootstrap."),
    }[kind]()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* counts people without|No majority")
        page = Page(irt.report(source, tmp_path / "r.html", bootstrap=3, seed=1, **options))
    assert expected in page.text
    assert "nan" not in page.text.split("|")


def test_a_test_that_does_not_apply_gives_its_reason(tmp_path, no_plots, lsat7):
    with pytest.warns(irt.DataWarning, match="leaves out conditional_fit"):
        path = irt.report(irt.fit_mml(lsat7), tmp_path / "r.html", tests="conditional_fit")
    assert "Not done. conditional_fit is for Rasch items" in Page(path).text


def test_a_character_without_a_font_is_reported(tmp_path, no_plots, lsat7):
    fit = irt.fit_mml(lsat7.rename(columns={"item1": "a\U0010fffd\x07"}))
    with pytest.warns(irt.DataWarning, match="No installed font"):
        assert "a\ufffd\ufffd" in TEXT["pdf"](irt.report(fit, tmp_path / "r.pdf", tests=[]))


@pytest.mark.parametrize("suffix", TEXT)
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, no_plots, lsat7, suffix):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / f"r.{suffix}"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(irt.InputError, match="No space left"):
        irt.report(irt.fit_mml(lsat7), path, tests=[])
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("r.odt", {}, "must end in one of .html"),
        ("absent/r.html", {}, "folder is absent"),
        ("r.pdf", {}, "pip install fpdf2"),
        ("r.html", {"form": "long"}, "'short', 'full'"),
        ("r.html", {"tests": ["sx2"]}, "'sum_score_fit'"),
        ("r.html", {"tests": {"dif": {"purified": True}}}, "purify"),
        ("r.html", {"group": "sex"}, "A Fit keeps no other columns"),
    ],
)
def test_wrong_requests(tmp_path, monkeypatch, lsat7, name, options, message):
    monkeypatch.setitem(sys.modules, "fpdf", None)
    with pytest.raises(irt.InputError, match=message):
        irt.report(irt.fit_mml(lsat7), tmp_path / name, **options)


def test_a_wide_table_repeats_its_keys_and_loses_no_column():
    assert split_columns([2, 3, 3, 3, 9], 1, 8) == [[0, 1, 2], [0, 3], [0, 4]]


def test_labels_are_kept_saved_and_drawn(tmp_path, oddly_named):
    oddly_named.model.save(tmp_path / "m.json")
    model = irt.load(tmp_path / "m.json")
    assert model.items["label"].tolist() == ["", LABEL, "", "", "", ""]
    figure = irt.plot.icc(model, items=NAMES[1:3]).draw()
    texts = figure.findobj(lambda artist: hasattr(artist, "get_text"))
    assert {f"{NAMES[1]}\n{LABEL}", NAMES[2]} <= {t.get_text() for t in texts}


def test_a_floor_leads_the_report_and_no_item_is_blamed(tmp_path, no_plots):
    fit = irt.fit_mml(designs.population(2, "floor"), "gpcm")
    irt.report(fit, tmp_path / "r.html", tests=["locate_misfit", "sum_score_fit"], seed=1)
    leading = findings(tmp_path / "r.html")
    assert "a refit with population='auto'" in leading
    assert "better described as normal, with a floor" in leading
    assert not re.search(r"\bi\d", leading)
    assert (irt.sum_score_fit(fit).table["p_X2_holm"] < 0.05).sum() > 2


@pytest.mark.parametrize(
    ("design", "method", "title"),
    [
        (designs.groups, "mml", "DIF by likelihood ratios"),
        (designs.ages, "score", "DIF by score-based tests"),
    ],
)
def test_dif_is_purified_and_by_a_method_that_suits(tmp_path, no_plots, design, method, title):
    data = design(1, n_shifted=4, **({"shift": 0.8} if design is designs.groups else {}))
    fit = irt.fit_cml(data, items="i1-i12")
    path = irt.report(fit, tmp_path / "r.html", group=data["group"], tests="dif", bootstrap=0)
    table = irt.dif(data, "group", method=method, model="gpcm", purify=True).table
    assert set(re.findall(r"i\d+", findings(path))) == set(table.index[table["p_holm"] <= 0.05])
    for words in (title, "gives each item its own slope", "Adjusted difference"):
        assert words in Page(path).text


AWKWARD = [
    "=",
    "+",
    "-",
    "@",
    "'",
    '"',
    "_x0041_",
    "{nb}",
    "**",
    "<b>",
    "&amp;",
    "\\",
    "$",
    "é",
    "Ω",
    ";",
    ",",
]


@pytest.mark.parametrize("seed", range(3))
def test_awkward_names_come_back_from_every_writer(tmp_path, monkeypatch, no_plots, seed):
    pieces = np.random.default_rng(seed).permutation(AWKWARD).tolist()
    names = [f"{a}q{k}{b}" for k, (a, b) in enumerate(zip(pieces, pieces[::-1], strict=True))]
    data = rasch_data(seed, 200, [1] * len(names)).set_axis(names, axis=1)
    data.index = pd.Index([f"{names[k % len(names)]}{k}" for k in range(200)], name="=id")
    fit = irt.fit_cml(data)
    monkeypatch.chdir(tmp_path)
    for suffix, read in TEXT.items():
        text = read(irt.report(fit, f"r.{suffix}", tests=[]))
        if suffix == "xlsx":  # as Excel reads it
            text = re.sub("_x([0-9A-F]{4})_", lambda code: chr(int(code[1], 16)), text)
        assert [name for name in names if name not in text] == [], suffix
    fit.model.save("m.json")
    irt.write_parameters(fit, "m.csv")
    for model in (irt.load("m.json"), irt.read_parameters("m.csv")):
        assert list(model.items.index) == names
    data.to_csv("data.csv")
    assert main(["score", "m.json", "data.csv", "--index", "=id", "--out", "scores.csv"]) == 0
    assert (
        main(
            [
                "analyze",
                "data.csv",
                "--index",
                "=id",
                "--out",
                "run",
                "--bootstrap",
                "0",
                "--tests",
                "sum_score_fit",
                "--quiet",
            ]
        )
        == 0
    )
    scores = irt.read_responses("scores.csv", index="=id")
    assert list(scores.index) == list(data.index)
    assert scores["theta"].min() < 0
    assert list(irt.read_responses("run_fit.csv")["name"]) == names
    assert list(irt.read_frequencies("run_freq.csv")["item"].unique()) == names
    for path in ("m.csv", "scores.csv", "run_fit.csv", "run_freq.csv"):
        cells = pd.read_csv(path, header=None, dtype=str).stack().dropna()
        assert not cells.str.match(r"[=+@]|-\D").any()
