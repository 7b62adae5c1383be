"""Data for the tests. Nothing here reaches the network."""

import gc
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import slow_factors
import slow_irt
from support import ROOT
from threadpoolctl import threadpool_limits

import irtkit as irt

collect_ignore = ["helpers"]
# With so many libraries loaded, each full collection is slow.
gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """On the slow references' small matrices, further threads only spin."""
    with threadpool_limits(1, "blas"):
        yield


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
def real_files():
    data = Path(os.environ.get("IRTKIT_DATA") or ROOT.parent / "shared" / "data").resolve()
    folder = data.parent / "files" / "responses"
    if not folder.is_dir():
        pytest.skip("needs the response files in ../shared/files")
    return folder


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


@pytest.fixture(scope="session")
def mixed_families():
    """Data with gaps and their fit, with an item of each family, on a scale of its own."""
    data, model = slow_irt.simulated(
        ["2pl", "3pl", "4pl", "grm", "gpcm", "nominal"], 600, 1, missing=0.15
    )
    return data, irt.fit_mml(data, model, mean=0.5, sd=1.5)


@pytest.fixture(scope="session")
def two_factor_data():
    """Six items on two correlated factors, with q3 on both."""
    data = slow_factors.draw(slow_factors.CROSSED_SLOPES, 500, 1, covariance=[[1, 0.4], [0.4, 1]])[
        0
    ]
    return data.mask(np.random.default_rng(0).random(data.shape) < 0.05)


@pytest.fixture(scope="session")
def crossed(two_factor_data):
    factors = {"a": "q1-q3", "b": "q3-q6"}
    return irt.fit_mml(two_factor_data, factors=factors, mean={"a": 1}, sd={"b": 2})


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("IRTKIT_FAIL_ON_SKIP"):
        report.outcome, report.longrepr = "failed", f"Skipped under .ci/run: {report.longrepr[2]}"
    return report


@pytest.fixture
def kolen_brennan(real_files):
    paths = (real_files.parent / f"linking/kolen_brennan_{form}.csv" for form in "xy")
    return [irt.read_parameters(path, D=1.7, min_code=0) for path in paths]
