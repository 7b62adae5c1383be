"""Other programs' parameter files: real ones, the IRTFIT manual's figures, and damaged ones."""

import random
import re
import warnings

import numpy as np
import pandas as pd
import program_files as made
import pytest
from program_files import FIGURES, FLEXMIRT, MIRT, STRUCTURE
from support import ROOT

import irtkit as irt
from irtkit.support.faces import unwrap

SHARED = ROOT.parent / "shared"
THETA = np.array([-1.5, 0.0, 0.8])
NORMAL = {"mean": 0, "sd": 1}
REAL = {
    "C12303PL.PAR": {"D": 1.7},
    "c12303pl.PH2": {"D": 1.7},
    "parscale_sample.PAR": {"D": 1},
    "flexmirt_sample-prm.txt": {},
    "2PLM_example-prm.txt": {},
    "VERBAL.CML": {},
    "r2WinstepsIfile.txt": {"model": "rasch"},
}
# Each figure's tables, its population and the arguments that it needs.
TABLES = {
    7: ([1], (0, 1), {"D": 1}),
    8: ([1], (0, 1), {"D": 1}),
    9: ([2], (1.291, 1.505), {"model": "rasch"}),
    10: ([2], (1.291, 1.505), {}),
    11: ([4], (0, 1), {}),
    12: ([5], (0, 1), {"D": 1}),
    13: ([6, 7], (0, 1), {"D": 1}),
    14: ([8], (3.884, 4.165), {}),
    15: ([9], (2.470, 2.711), {}),
    16: ([11, 12], (0, 1), {"D": 1}),
    17: ([13], (0, 1), {}),
}
SAMPLES = {f"figure{k}": (FIGURES[k], TABLES[k][2]) for k in FIGURES} | {
    "bilog": (made.bilog_par(), {"D": 1.7}),
    "parscale": (made.parscale_par(), {"D": 1.7}),
    "flexmirt": (FLEXMIRT, {}),
    "mirt": (MIRT, {"model": "grm"}),
    "irtfit": ((ROOT / "validation/published/irtfit/table05.csv").read_text(), {}),
    "winsteps": (made.item_file(score=60, error=0.23, rmsr=0.43), {"model": "rasch", **NORMAL}),
}


@pytest.fixture
def real():
    folder = SHARED / "files" / "parameters"
    if not folder.is_dir():
        pytest.skip("needs ../shared/files/parameters")
    return folder


@pytest.fixture
def read(tmp_path):
    def read(content, structure=None, **options):
        path = tmp_path / "output"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if structure is not None:
            options["structure"] = tmp_path / "structure"
            options["structure"].write_text(structure)
        return irt.read_parameters(path, **options)

    return read


@pytest.fixture
def attempt(read):
    """The model, or None after an InputError; any other error fails the test."""

    def attempt(content, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", irt.DataWarning)
            try:
                return read(content, **options)
            except irt.InputError:
                return None

    return attempt


def thresholds(model, item):
    return model.items.filter(like="threshold").loc[item].dropna().tolist()


def population(model):
    return tuple(model.population.iloc[0, :2])


def curves(model, item):
    return model.probabilities(THETA)[item].to_numpy()


def divide_by_total(slopes, intercepts):
    weights = np.exp(np.outer(THETA, slopes) + intercepts)
    return weights / weights.sum(axis=1, keepdims=True)


def cumulative(slope, intercepts):
    above = 1 / (1 + np.exp(-slope * THETA[:, None] - intercepts))
    return -np.diff(above, prepend=1, append=0)


def check_figure(read, figure, content):
    tables, moments, options = TABLES[figure]
    for number in tables:
        table = irt.read_parameters(ROOT / f"validation/published/irtfit/table{number:02}.csv")
        model = read(content, names=table.items.index, **options)
        # Table 7 was worked out before rounding.
        pd.testing.assert_frame_equal(
            model.items.drop(columns="codes"),
            table.items.drop(columns="codes"),
            rtol=0,
            atol=0.0011 if number == 7 else 1e-9,
        )
        assert population(model) == pytest.approx(moments, abs=0.0005)


@pytest.mark.parametrize("figure", FIGURES)
def test_figures_give_their_tables(read, figure):
    check_figure(read, figure, FIGURES[figure])


@pytest.mark.parametrize("figure", FIGURES)
def test_figures_as_printed_in_the_manual(read, figure):
    manual = SHARED / "seeds" / "000_4b66544badef3e19.txt"
    if not manual.is_file():
        pytest.skip("needs the IRTFIT manual in ../shared/seeds")
    before = re.split(rf"Figure {figure}\. \w+ output", manual.read_text("utf-8"))[0]
    page = re.split(r"\[\.\.\.\]|\nFigure \d+\. |\n… … ", before)[-1]
    check_figure(read, figure, page[page.index("………") :])


def test_real_bilog(real):
    saved = irt.read_parameters(real / "C12303PL.PAR", D=1.7).items
    with pytest.warns(irt.DataWarning, match="several groups"):
        printed = irt.read_parameters(real / "c12303pl.PH2", D=1.7).items
    assert len(saved) == 64
    first = saved.loc["E01", ["slope", "threshold1", "guessing"]].tolist()
    assert first == pytest.approx([1.7 * 0.59758, 0.23543, 0.24776])
    pd.testing.assert_frame_equal(saved, printed, rtol=0, atol=1.7 * 0.00051)


@pytest.mark.parametrize("name", ["C12303PL.PAR", "c12303pl.PH2", "parscale_sample.PAR"])
def test_real_files_without_D_ask_for_it(real, name):
    with pytest.raises(irt.InputError, match=r"Pass D=1\.7 or D=1"):
        irt.read_parameters(real / name)


def test_real_parscale(real):
    model = irt.read_parameters(real / "parscale_sample.PAR", D=1)
    assert model.items["model"].value_counts().to_dict() == {"3pl": 50, "grm": 5}
    first = model.items.loc["0001", ["slope", "threshold1", "guessing"]].tolist()
    assert first == pytest.approx([0.78668, 1.45392, 0.26424])
    assert model.items.loc["0039", "slope"] == 1.94931
    assert thresholds(model, "0039") == pytest.approx([-1.829, -1.210, -0.695, -0.220], abs=5e-4)


def test_real_flexmirt(real):
    with pytest.warns(irt.DataWarning, match="histogram"):
        model = irt.read_parameters(real / "flexmirt_sample-prm.txt")
    first = model.items.loc["CMC1", ["slope", "threshold1", "guessing"]].tolist()
    assert first == pytest.approx([0.7628, 1.462, 0.262], abs=5e-4)
    assert thresholds(model, "CFR1") == pytest.approx([-1.870, -1.239, -0.714, -0.230], abs=5e-4)
    assert (len(model.items), population(model)) == (55, (0, 1))
    binary = irt.read_parameters(real / "2PLM_example-prm.txt").items
    assert binary.loc["v1", ["slope", "threshold1"]].tolist() == pytest.approx(
        [1.0514, -0.287], abs=5e-4
    )


def test_real_oplm_agrees_with_conditional_ml(real, verbal):
    with pytest.warns(irt.DataWarning, match=r"N\(0, 1\) is assumed"):
        model = irt.read_parameters(real / "VERBAL.CML")
    assert thresholds(model, "S1DoCurs") == pytest.approx([-1.342, -0.638])
    estimated = irt.fit_cml(verbal).model.items.filter(like="threshold")
    estimated = estimated.rename(index=lambda name: name[:8]).loc[model.items.index].to_numpy()
    assert model.items.filter(like="threshold").to_numpy() == pytest.approx(
        estimated - estimated.mean(), abs=0.001
    )


def test_real_winsteps(real, read):
    with pytest.warns(irt.DataWarning, match="read as binary"):
        model = irt.read_parameters(real / "r2WinstepsIfile.txt", **NORMAL)
    assert model.items["threshold1"].tolist() == [-1.55, 0.56, 1.63, 0.16, -0.81]
    for options in ({}, {"model": "rasch"}, {"model": "pcm"}):
        with pytest.raises(irt.InputError, match="line 2.*structure="):
            irt.read_parameters(real / "SFIF.txt", **options)
    structure = "".join(f"{k} 0 .00\n{k} 1 -1.50\n{k} 2 1.50\n" for k in range(1, 26))
    model = read((real / "SFIF.txt").read_bytes(), structure, **NORMAL)
    assert len(model.items) == 25
    assert thresholds(model, "WATCH BIRDS") == pytest.approx([-2.39, 0.61])


def test_bilog_takes_the_last_cycle_and_its_population(read):
    early = made.bilog_table([(1, 0, 0.2)] * 5, cycle=1)
    moments = (
        " QUADRATURE POINTS, POSTERIOR WEIGHTS, MEAN AND S.D.:\n MEAN 0.25000\n S.D. 1.50000\n"
    )
    model = read(early + FIGURES[7] + moments, D=1.7)
    assert model.items["slope"].tolist() == pytest.approx([1.7 * a for a, _, _ in made.FIVE])
    assert model.items["threshold1"].tolist() == pytest.approx([b for _, b, _ in made.FIVE])
    assert population(model) == (0.25, 1.5)


def test_binary_models_show_in_their_parameters(read):
    for slopes, expected in [((1.2, 1.2), "1pl"), ((1.2, 0.7), "2pl")]:
        model = read(made.bilog_par([(a, 0.5, 0) for a in slopes]), D=1)
        assert set(model.items["model"]) == {expected}
    model = read(made.multilog_graded(1, 1.7, 0.5) + made.multilog_graded(2, 1.1, 0))
    assert model.items[["model", "slope"]].to_numpy().tolist() == [["2pl", 1.7], ["2pl", 1.1]]


def test_a_stated_D_is_used(read):
    model = read(" NORMAL METRIC (I.E., D = 1.7)\n" + FIGURES[7])
    assert model.items["slope"].iloc[0] == pytest.approx(1.7 * 2.596)
    model = read(" SCALE CONSTANT  1.70 FOR SLOPE PARAMETERS\n" + FIGURES[12])
    assert model.items["slope"].iloc[0] == pytest.approx(1.7 * 3.943)


def test_parscale_model_codes(read):
    credit, graded = read(made.parscale_par(7), D=1.7), read(made.parscale_par(3), D=1.7)
    assert credit.items["model"].tolist() == ["grsm", "grsm", "3pl"]
    a = 1.7 * 1.2
    assert curves(credit, "Q1") == pytest.approx(
        divide_by_total([0, a, 2 * a], [0, 0.2 * a, -0.6 * a])
    )
    assert curves(graded, "Q1") == pytest.approx(cumulative(a, [0.2 * a, -0.8 * a]))
    with pytest.warns(irt.DataWarning, match="normal ogives"):
        read(made.parscale_par(1), D=1.7)


def test_parscale_takes_the_last_cycle_and_its_population(read):
    early = FIGURES[13].replace("0.596", "0.111").replace("3.756", "1.000")
    moments = " TOTAL WEIGHT: 1.00000\n MEAN  : 0.25000\n S.D.  : 1.50000\n"
    model = read(early + " CYCLE 2\n" + FIGURES[13] + moments, D=1)
    pd.testing.assert_frame_equal(model.items, read(FIGURES[13], D=1).items)
    assert population(model) == (0.25, 1.5)


def test_multilog_contrasts_of_another_type_are_not_taken_for_slopes(read):
    model = read(FIGURES[17].replace("[ DEV.]", "[POLY.]").replace("4.23", "3.86"))
    assert curves(model, "6") == pytest.approx(
        divide_by_total([-3.98, 0.25, 3.73], [-1.85, 1.54, 0.31])
    )


def test_oplm_indices_are_slopes(read):
    model = read(made.oplm([(0.2, 0.6), (-0.8,)], 0, 1, indices=(3, 2)))
    assert model.items["model"].tolist() == ["gpcm", "2pl"]
    assert curves(model, "It1") == pytest.approx(divide_by_total([0, 3, 6], [0, -0.6, -2.4]))


def test_flexmirt_models(read):
    model = read(FLEXMIRT)
    assert model.items["model"].tolist() == ["3pl", "grm", "gpcm", "nominal"]
    assert curves(model, "choice")[:, 0] == pytest.approx(0.8 * cumulative(1.25, [0.5])[:, 0])
    assert curves(model, "graded") == pytest.approx(cumulative(2, [1, -1]))
    assert curves(model, "credit") == pytest.approx(divide_by_total([0, 1.5, 3], [0, 0.9, 0.4]))
    assert curves(model, "nominal") == pytest.approx(divide_by_total([0, 0.6, 3], [0, 0.3, -0.6]))
    assert population(model) == (0.5, 1.5)
    user_matrix = FLEXMIRT.replace("\t1\t0.3000000", "\t2\t0\t0\t1\t0\t1\t1\t0.3000000")
    assert curves(read(user_matrix), "nominal") == pytest.approx(
        divide_by_total([0, 0.6, 3], [0, 0.3, -0.3])
    )


@pytest.mark.parametrize(("case", "model"), [("lsat7_2pl", None), ("neuroticism_grm", "grm")])
def test_estimates_from_mirt_match_our_own(read, lsat7, neuroticism, case, model):
    long = pd.read_csv(ROOT / "validation/reference/mml_parameters.csv").query("case == @case")
    table = long.pivot(index="item", columns="parameter", values="estimate").rename_axis(None)
    expected = irt.fit_mml(neuroticism if model else lsat7).model.probabilities(THETA).to_numpy()
    for imported in (irt.read_parameters(table, model=model), read(table.to_csv(), model=model)):
        assert imported.probabilities(THETA).to_numpy() == pytest.approx(expected, abs=0.001)


@pytest.mark.parametrize(
    ("columns", "values", "model", "expected"),
    [
        ("a1,d,g,u", "2,1,0,1", None, cumulative(2, [1])),
        ("a,b,g,u", "2,-0.5,0.2,0.9", None, 0.7 * cumulative(2, [1]) + [0.1, 0.2]),
        ("a1,d,logit(g),logit(u)", "2,1,0,999", None, 0.5 * cumulative(2, [1]) + [0, 0.5]),
        ("a1,d1,d2,d3", "2,1,-1,NA", "grm", cumulative(2, [1, -1])),
        ("a,b1,b2", "2,-0.5,0.5", "grm", cumulative(2, [1, -1])),
        ("a,b1,b2", "2,-0.5,1", "gpcm", divide_by_total([0, 2, 4], [0, 1, -1])),
        ("a1,d1,d2", "2,1,-1", "gpcm", divide_by_total([0, 2, 4], [0, 1, -1])),
        ("a1,ak0,ak1,ak2,d0,d1,d2", "2,0,1,2,0,1,-1", None, divide_by_total([0, 2, 4], [0, 1, -1])),
        ("a1,ak0,ak1,ak2,d0,d1,d2", "2,0,3,2,0,1,-1", None, divide_by_total([0, 6, 4], [0, 1, -1])),
        ("a1,a2,a3,c1,c2,c3", "-1,3,-2,1,0,-1", None, divide_by_total([-1, 3, -2], [1, 0, -1])),
    ],
)
def test_mirt_forms(read, columns, values, model, expected):
    assert curves(read(f'"",{columns}\n"Q",{values}\n', model=model), "Q") == pytest.approx(
        expected
    )


def test_mirt_population(read):
    with pytest.warns(irt.DataWarning, match=r"N\(0, 1\) is assumed.*pass sd=\."):
        read('"",a1,d,g,u\nQ1,1,0.5,0,1\nQ2,1,0.2,0,1\n', mean=0)
    whole = '"",items.a1,items.d,items.g,items.u,means,F1\nQ1,1,0.5,0,1,0,2.25\n'
    assert population(read(whole)) == (0, 1.5)


def test_winsteps_rating_scale(read):
    model = read(made.item_file(), STRUCTURE, **NORMAL)
    assert thresholds(model, "Item 1") == pytest.approx([-1.86, -0.14])
    assert model.items.loc["Item 3", ["model", "codes"]].tolist() == ["rsm", (1, 2, 3)]
    recoded = read(made.item_file(), STRUCTURE, min_code=0, **NORMAL)
    assert recoded.items.loc["Item 3", "codes"] == (0, 1, 2)


def test_winsteps_groupings(read):
    structure = "1 0 .00\n1 1 -.50\n1 2 .50\n2 1 .00\n2 2 .00\n"
    model = read(made.item_file("A0A"), structure, **NORMAL)
    assert model.items["model"].tolist() == ["rsm", "1pl", "rsm"]
    assert model.items["codes"].tolist() == [(0, 1, 2), (1, 2), (0, 1, 2)]
    assert thresholds(model, "Item 3") == pytest.approx([0.25, 1.25])


@pytest.mark.parametrize("status", [0, -1, -2, -3])
def test_winsteps_items_without_an_estimate_are_reported(read, status):
    with pytest.warns(irt.DataWarning, match="left out here: Item 2"):
        model = read(made.item_file(statuses=(2, status, 1)), STRUCTURE, **NORMAL)
    assert list(model.items.index) == ["Item 1", "Item 3"]


def test_winsteps_gaps_are_reported(read):
    with pytest.warns(irt.DataWarning, match="no row for entry 2"):
        read(re.sub(r".*Item 2\n", "", made.item_file()), STRUCTURE, **NORMAL)


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_winsteps_with_separators(read, separator):
    rows = ['";ENTRY"|"MEASURE"|"STATUS"|"NAME"', '1|-.89|1|"A, b"', '2|.89|1|"C"']
    model = read(made.text("; ITEM", *rows).replace("|", separator), STRUCTURE, **NORMAL)
    assert thresholds(model, "A, b") == pytest.approx([-1.75, -0.03])


ITEMS, BILOG = made.item_file(), {"D": 1.7}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("\n\nDear colleague\n", {}, "line 3.*recognises"),
        ("", {}, "empty"),
        ("item,a,b\nQ,1,0\n", {}, "scaling constant D"),
        ("item,x,y\nQ,1,0\n", {}, "line 1.*format="),
        (FIGURES[7] + FIGURES[11], {}, "BILOG-MG, MULTILOG.*format="),
        (FIGURES[7], {}, "Pass D="),
        (FIGURES[12], {}, "Pass D=.*SCALE"),
        *((FIGURES[k], {"D": 1.7}, "D=1.7 contradicts") for k in (10, 11, 14, 17)),
        (FLEXMIRT, {"D": 1.7}, "D=1.7 contradicts"),
        (MIRT, {"D": 1.7, "model": "grm"}, "D=1.7 contradicts"),
        (FIGURES[12], {"D": 1, "model": "gpcm"}, "model='gpcm' contradicts"),
        (FIGURES[7], {"D": 1, "model": "2pl"}, "model='2pl' contradicts"),
        (FIGURES[7] + made.bilog_table(subtest="VERBAL", cycle=20), BILOG, "several subtests"),
        (FIGURES[7] + made.bilog_table([(1, 0, 0)] * 5), BILOG, "several subtests"),
        (FIGURES[7] + " CYCLE    13;   LARGEST CHANGE= 0.1\n", BILOG, "last cycle"),
        (" GROUP  2 : ITEM: 1\n" + FIGURES[7], BILOG, "several groups.*mean= and sd="),
        (FIGURES[7].replace("2.596", "2.696"), BILOG, "line 5.*intercept"),
        (made.bilog_par().replace("   1   5", "   2   5"), BILOG, "line 3.*2 subtests"),
        (made.parscale_par(4), BILOG, "line 3.*model code is 4"),
        (made.parscale_par(1), {"D": 1}, "normal ogive.*D=1.7"),
        (made.parscale_par(3).replace("3    3", "3    7"), BILOG, "line 8.*3 categories"),
        (made.parscale_par() * 2, BILOG, "line 13.*several subtests or groups"),
        (FIGURES[13] + FIGURES[13].replace("3.756", "3.000"), BILOG, "several subtests"),
        (FIGURES[13].replace("3.000", "4.000"), BILOG, "scoring function"),
        (made.parscale_table([("Q", 1, 1, 0, 0)]), BILOG, "no category parameters.*model="),
        (FIGURES[11].replace("ITEM   7", "ITEM   9"), {}, "line 6.*item 9 follows item 6"),
        (FIGURES[11] + " GROUP  2:\n", {}, "mean= and sd="),
        (" NUMBER OF ITEMS: 4\n" + FIGURES[11], {}, "3 of its 4 items"),
        (FIGURES[17].replace("4.23", "4.32"), {}, "line 8.*does not agree"),
        (FIGURES[17] + " TRADITIONAL 3PL, NORMAL METRIC\n", {}, "has guessing"),
        (FIGURES[15] + " Number of parameters estimated = 7\n", {}, "table has 5"),
        (FIGURES[15] + " Geometric mean of discrimination indices = 2.000\n", {}, "column A"),
        (FIGURES[15] + FIGURES[15].replace("2.470", "1.000"), {}, "mean= and sd="),
        (FIGURES[15] + FIGURES[10], {}, "second calibration"),
        (FLEXMIRT + FLEXMIRT.replace("choice\t1", "choice\t2"), {}, "line 6.*second group"),
        (FLEXMIRT.replace("graded\t1\t1", "graded\t1\t2"), {}, "line 2.*2 factors"),
        (MIRT, {}, "line 2.*model='grm'.*model='gpcm'"),
        (MIRT[:-3], {"model": "grm"}, "line 3.*cut short"),
        (MIRT.replace("1.503", "-1.503"), {"model": "grm"}, "line 2.*out of order"),
        ('"",a1,a2,d\nQ,1,1,0\n', {}, "2 factors"),
        ('"",a1,d,g,u\nQ,1,0,-1.4,999\n', {}, "not logits"),
        ('"",a1,b1,b2,c\nQ,1,1,0,0.3\n', {"model": "grm"}, "columns c are not known"),
        (ITEMS, {}, "line 3.*structure="),
        (made.item_file(score=80), {}, "line 3.*structure="),
        (ITEMS.replace("; ITEM", "; PERSON"), {}, "person file"),
        (ITEMS.replace(" R . ", " S . "), {"structure": STRUCTURE}, "success or failure"),
        (made.item_file(error=1.6), {"structure": STRUCTURE}, "USCALE"),
        (made.item_file(error=0.09), {"structure": STRUCTURE}, "USCALE"),
        ("USCALE=10\n" + FIGURES[14], {"D": 1}, "line 1.*USCALE=10"),
        (made.item_file("000"), {"structure": STRUCTURE}, "several groupings"),
        (made.item_file("000"), {"structure": "1 1 0\n1 2 0\n"}, "no thresholds.*Item 2"),
        (ITEMS, {"structure": "0 .00\n1 .00\n"}, "above its top category"),
        (ITEMS, {"structure": "0 .00\n1 -.66\n2 6.94\n"}, "structure, line 1.*sum to 0"),
        (FIGURES[14].replace("NUMBER: 2", "NUMBERS: 2 4"), {}, "not that of one item.*structure="),
        (re.sub(r".*\+INF.*\n", "", FIGURES[14]), {}, "line 8.*top category"),
        (STRUCTURE, {}, "item file.*structure="),
        (FLEXMIRT, {"structure": STRUCTURE}, "structure is for WINSTEPS"),
        (FLEXMIRT, {"names": ["a"]}, "1 name for 4 items"),
        (FLEXMIRT, {"names": "abcd"}, "must be a list"),
        (FLEXMIRT, {"names": {"other": "a"}}, "names has 'other'"),
        (FLEXMIRT, {"names": {"choice": "graded"}}, "'graded' are repeated"),
        (FLEXMIRT, {"names": [None, 1, 2, 3]}, "text or numbers"),
    ],
    ids=lambda value: value[:30].strip() if isinstance(value, str) else "",
)
def test_refusals(read, content, options, message):
    with pytest.raises(irt.InputError, match=message):
        read(content, **options)


def test_names(read):
    assert list(read(FIGURES[11], names={6: "pain"}).items.index) == ["pain", "7", "8"]
    twins = FLEXMIRT.replace("credit", "graded")
    with pytest.raises(irt.InputError, match="names="):
        read(twins)
    data = pd.DataFrame([[1, 2, 0, 1], [0, 0, 2, 2]], columns=list("wxyz"))
    assert len(irt.score(read(twins, names=data.columns), data)) == 2


@pytest.mark.parametrize("sample", SAMPLES)
def test_saved_variants_read_the_same(read, sample):
    content, options = SAMPLES[sample]
    clean = read(content, **options)
    for variant in (
        content.encode("utf-8-sig"),
        content.replace("\n", "\r\n").encode("utf-16"),
        content.replace("\n", "\r"),
        content.replace("\n", "  \n"),
        content.replace("\n", "\n\n") + "\x1a",
        content if sample == "winsteps" else content.rstrip(),
    ):
        model = read(variant, **options)
        pd.testing.assert_frame_equal(model.items, clean.items)
        assert population(model) == population(clean)


@pytest.mark.parametrize("name", REAL)
def test_real_files_when_resaved_or_truncated(real, attempt, name):
    content = (real / name).read_text()
    whole = attempt(content, **REAL[name])
    resaved = attempt(content.replace("\n", " \r\n").encode("utf-16"), **REAL[name])
    assert unwrap(resaved).bank == unwrap(whole).bank
    for end in random.Random(1).sample(range(len(content)), 60):
        model = attempt(content[:end], **REAL[name])
        if model and name != "r2WinstepsIfile.txt":  # which has no count and no closing line
            assert (unwrap(model).bank, unwrap(model).population) == (
                unwrap(whole).bank,
                unwrap(whole).population,
            )


# These list their items with no count and no closing line.
OPEN_ENDED = {"figure9", "figure11", "figure14", "figure17", "mirt", "winsteps"}


# IRTFIT's table is typed by hand, so a short last number shows nothing.
@pytest.mark.parametrize("sample", [sample for sample in SAMPLES if sample != "irtfit"])
def test_truncation_never_changes_an_item(attempt, sample):
    content, options = SAMPLES[sample]
    whole = unwrap(attempt(content, **options)).bank
    line_ends = [match.end() for match in re.finditer("\n", content)]
    near_ends = [end - back for end in line_ends for back in (0, 1, 2, 4)]
    for end in near_ends + random.Random(2).sample(range(len(content)), 40):
        model = attempt(content[:end], **options)
        if model:
            n = len(unwrap(model).bank.items)
            assert n == len(whole.items) or sample in OPEN_ENDED, content[:end]
            assert list(unwrap(model).bank.vector) == list(whole.take(range(n)).vector), content[
                :end
            ]


def test_a_truncated_structure_file_is_refused(attempt):
    for end in range(len(STRUCTURE) - 1):
        assert attempt(ITEMS, structure=STRUCTURE[:end]) is None


JUNK = ["", "-", ".", "1e999", "9" * 5000, "nan", "inf", "***", "0", "-1", '"', "|", "²", "1e-320"]


def damage(content, generator):
    lines = content.split("\n")
    i, j = (generator.randrange(len(lines)) for _ in "ij")
    k = generator.randrange(max(len(lines[i]), 1))
    match generator.randrange(7):
        case 0:
            del lines[i]
        case 1:
            lines[i], lines[j] = lines[j], lines[i]
        case 2:
            lines.insert(i, generator.choice([lines[j], *JUNK]))
        case 3:
            lines[i] = lines[i][:k] + generator.choice(JUNK) + lines[i][k + 1 :]
        case 4:
            lines[i] = lines[i][:k] + lines[i][k : k + 2][::-1] + lines[i][k + 2 :]
        case 5:
            lines[i] = lines[i][:k]
        case _:
            numbers = list(re.finditer(r"[\d.]+", lines[i]))
            if numbers:
                start, end = generator.choice(numbers).span()
                lines[i] = lines[i][:start] + generator.choice(JUNK) + lines[i][end:]
    return "\n".join(lines) or " "


@pytest.mark.parametrize("sample", [*SAMPLES, "structure"])
def test_damage_gives_only_our_errors(attempt, sample):
    generator, refused = random.Random(sample), 0
    original, options = SAMPLES.get(sample, (STRUCTURE, {}))
    for _ in range(150):
        content = original
        for _ in range(generator.randint(1, 3)):
            content = damage(content, generator)
        if sample == "structure":
            model = attempt(ITEMS, structure=content)
        else:
            model = attempt(content, **options)
        refused += model is None
        assert model is None or np.isfinite(unwrap(model).bank.log_probabilities(THETA)[:, 0]).all()
    assert refused > 30


@pytest.mark.parametrize(
    "format", ["irtfit", "bilog", "parscale", "multilog", "winsteps", "oplm", "flexmirt", "mirt"]
)
def test_a_format_reads_only_its_own_files(attempt, format):
    figures = {"bilog": [7], "parscale": [8, 12, 13, 16], "multilog": [11, 17]}
    figures |= {"winsteps": [9, 14], "oplm": [10, 15]}
    readable = {format, *(f"figure{k}" for k in figures.get(format, []))}
    for sample, (content, options) in SAMPLES.items():
        assert (attempt(content, format=format, **options) is not None) == (sample in readable), (
            sample
        )
