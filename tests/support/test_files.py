"""A full disk or an impossible name gives a clear error, and leaves no file behind."""

import errno
import gc
import io
import os
import sys
import tempfile
from contextlib import contextmanager
from zipfile import ZipFile

import pytest

import irtkit as irt
from irtkit.cli.main import main
from irtkit.reporting import excel
from irtkit.reporting.document import Document, Section

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
LONG = "x" * 300


@pytest.fixture(scope="module")
def fit():
    return irt.fit_mml(irt.datasets.lsat7())


@contextmanager
def files_limited_to(n_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def write(fit, path):
    if path.suffix == ".json":
        fit.model.save(path)
    elif path.suffix == ".csv":
        irt.write_parameters(fit, path)
    else:
        irt.report(fit, path, tests=[])


@pytest.mark.parametrize(
    ("suffix", "n_bytes"),
    [(".json", 50), (".csv", 50), (".md", 50), (".xlsx", 50), (".xlsx", 3000), (".xlsx", 30_000)],
)
def test_a_full_disk(fit, tmp_path, monkeypatch, suffix, n_bytes):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    path = tmp_path / f"old{suffix}"
    path.write_text("old")
    with pytest.raises(irt.InputError, match="Free some space"), files_limited_to(n_bytes):
        write(fit, path)
    gc.collect(1)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_disk_that_fills_at_the_end_of_a_sheet():
    document = Document("title", [Section("section", ["a sentence"] * 100)])
    with ZipFile(io.BytesIO(excel.write(document))) as archive:
        size = archive.getinfo("xl/worksheets/sheet1.xml").file_size
    with pytest.raises(irt.InputError, match="Free some space"), files_limited_to(size - 1):
        excel.write(document)


@pytest.mark.parametrize("suffix", [".json", ".csv", ".md"])
def test_impossible_names(fit, tmp_path, suffix):
    for name, message in ((LONG, "shorter name"), (f"{LONG}/a", "shorter name"), ("a\0", "Remove")):
        with pytest.raises(irt.InputError, match=message):
            write(fit, tmp_path / f"{name}{suffix}")
    longest = tmp_path / ("x" * (os.pathconf(tmp_path, "PC_NAME_MAX") - len(suffix)) + suffix)
    write(fit, longest)
    assert list(tmp_path.iterdir()) == [longest]


@pytest.mark.parametrize("read", [irt.load, irt.read_responses, irt.read_parameters])
def test_reading_a_name_that_is_too_long(read):
    with pytest.raises(irt.InputError, match="Cannot read"):
        read(f"{LONG}.csv")


@pytest.mark.parametrize(
    "command",
    [
        "analyze data.csv --out {}.xlsx",
        "analyze data.csv --out {}",
        "analyze {}.csv --out old.csv --out old.json",
        "score model.json data.csv --out {}.csv",
        "score {}.json data.csv --out old.csv",
        "link model.json model.json --bank {}.json",
        "crosswalk model.json model.json --out {}.csv",
        "plot data.csv --out {}.png",
    ],
)
def test_commands_with_a_name_that_is_too_long(fit, tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    for name in ("model.json", "old.json"):
        fit.model.save(name)
    for name in ("data.csv", "old.csv"):
        irt.datasets.lsat7().to_csv(name, index=False)
    assert main(command.format(LONG).split()) == 1
    assert "irtkit: error: Cannot" in capsys.readouterr().err


def test_printing_to_a_full_disk(fit, tmp_path, monkeypatch, capsys):
    def refuse(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    model = str(tmp_path / "model.json")
    fit.model.save(model)
    with open(tmp_path / "out.csv", "w") as output, monkeypatch.context() as patch:
        patch.setattr(output, "write", refuse)
        patch.setattr(sys, "stdout", output)
        assert main(["crosswalk", model, model]) == 1
    assert "Cannot write the output: No space left" in capsys.readouterr().err
