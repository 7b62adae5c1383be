"""Data for the tests. Nothing here reaches the network."""

import os
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT

import irtkit as irt

collect_ignore = ["helpers"]


@pytest.fixture(scope="session")
def data_folder():
    """The folder with the two data sets that may not be distributed with the project."""
    folder = Path(os.environ.get("IRTKIT_DATA") or ROOT.parent / "shared" / "data").resolve()
    if not all((folder / name).is_file() for name in ("HADS.csv", "fractionsdata.txt")):
        pytest.skip("needs HADS.csv and fractionsdata.txt in ../shared/data or in IRTKIT_DATA")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IRTKIT_DATA", str(folder))
        yield folder


@pytest.fixture
def hads(data_folder):
    return irt.datasets.hads()


@pytest.fixture
def anxiety(hads):
    return hads.iloc[:, 0::2]


@pytest.fixture
def depression(hads):
    return hads.iloc[:, 1::2]


@pytest.fixture
def fraction(data_folder):
    return irt.datasets.fraction_subtraction()


@pytest.fixture
def verbal():
    return irt.datasets.verbal_aggression().iloc[:, :24]


@pytest.fixture
def lsat7():
    return irt.datasets.lsat7()


@pytest.fixture
def bfi():
    return pd.read_csv(ROOT / "validation" / "data" / "bfi.csv")


@pytest.fixture
def neuroticism(bfi):
    return bfi.loc[:, "N1":"N5"]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("IRTKIT_FAIL_ON_SKIP"):
        report.outcome, report.longrepr = "failed", f"Skipped under .ci/run: {report.longrepr[2]}"
    return report
