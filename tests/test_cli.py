import subprocess
import sys

import pytest

import irtkit as irt
from irtkit.cli import main


@pytest.fixture
def analyze(tmp_path, capsys):
    def run(content, *options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        status = main(["analyze", str(path), "--bootstrap", "19", *options])
        return status, *capsys.readouterr()

    return run


def test_example_from_a_new_process():
    command = [sys.executable, "-m", "irtkit", "analyze", "--example", "verbal_aggression"]
    out = subprocess.run(command, capture_output=True, check=True).stdout.decode(errors="replace")
    for expected in ("-5177.782", "-1.233 (0.158)", "p_X2", "outfit", "506.586 on 575 df", "want"):
        assert expected in out
    assert "0.0010, the smallest possible (1,000 replicates, 0 failed" in out


def test_file_with_options(analyze, verbal):
    data = (verbal.iloc[:, :6] + 1).set_axis([f"q{k}" for k in range(1, 7)], axis=1)
    data.loc[3, "q2"] = 9
    scales = {"a": "q1,q3,q5", "b": "q2,q4,q6"}
    options = [f"--scale={name}={items}" for name, items in scales.items()]
    status, out, _ = analyze(data.to_csv(), "--missing", "9", "--reverse", "q1", *options)
    assert status == 0
    assert str(irt.fit_cml(data, missing=9, reverse="q1")) in out
    assert str(irt.martin_lof(data, scales, missing=9, reverse="q1", bootstrap=19, seed=1)) in out


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        lambda text: text.replace(",", "\t") + "\n\n\x1a",
        lambda text: text.replace(",", " , "),
    ],
)
def test_saved_another_way(analyze, lsat7, save):
    plain = analyze(lsat7.to_csv(index=False))
    assert "first half: item1, item2" in plain[1]
    assert analyze(save(lsat7.astype(float).to_csv(index=False))) == plain


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("0,1,1\n1,0,1\n", "Add a header line"),
        ("My study\na,b\n0,1\n", "line 1 should name the columns"),
        ("a,b\n0,1\n\n1,0,1\n", "line 4 has 3 fields"),
        ("a,a\n0,1\n1,0\n", "Several columns are called a"),
        ("a,b\n0,1\n1,0\n9,1\n", "--missing=9"),
        ("id,a,b\n1,0,1\n2,1,0\n3,1,1\n", "--items"),
        (b"PK\x03\x04\x00\x00\xff", "not a text file"),
    ],
)
def test_mistakes_get_a_message(analyze, content, message):
    status, out, err = analyze(content)
    assert (status, out) == (1, "")
    assert message in err


def test_absent_file(tmp_path, capsys):
    assert main(["analyze", str(tmp_path / "absent.csv")]) == 1
    assert "Cannot read" in capsys.readouterr().err


def test_test_that_does_not_apply_says_why(analyze, verbal):
    data = verbal.iloc[:, :6].astype("Int64")
    data.iloc[:150, 0] = data.iloc[150:, 5] = None
    status, out, _ = analyze(data.to_csv(index=False))
    assert status == 0
    assert out.count("not done. Nobody answered every item") == 2
