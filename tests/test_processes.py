"""Python threads, forked workers, Ctrl-C, read-only installs, and caps on memory and time."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and rlimits")

START = """
import os, warnings
import numpy as np, pandas as pd, irtkit as irt
from support import rasch_data
data = rasch_data(1, 9000, [2] * 12)

def work(_=None):
    fit, run = irt.fit_mml(data), {"bootstrap": 4, "seed": 1, "progress": False}
    small = irt.fit_cml(data.iloc[:, :5])
    tests = irt.sum_score_fit(fit, **run), irt.conditional_fit(small, **run)
    return str([fit, small, irt.score(fit), *tests])
"""


def printed(code, **settings):
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | settings
    run = subprocess.run(
        [sys.executable, "-c", START + code],
        capture_output=True,
        text=True,
        env=settings,
        timeout=400,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_first_calls_from_several_threads_and_then_from_forked_workers():
    code = """
import multiprocessing, threadpoolctl, scipy.linalg
from concurrent.futures import ThreadPoolExecutor
blas = lambda: [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
before = blas()
with ThreadPoolExecutor(4) as threads:
    results = list(threads.map(work, range(4)))
with multiprocessing.get_context("fork").Pool(2) as workers:
    results += workers.map(work, range(2))
print(len({*results, work()}), before == blas())
"""
    assert printed(code, IRTKIT_THREADS="3") == ["1", "True"]


def test_ctrl_c_in_a_long_fit_and_then_another_fit():
    code = """
import signal
before = work()
signal.signal(signal.SIGALRM, signal.default_int_handler)
never = irt.Stopping(abs_parameter=1e-300, max_iterations=10**6)
for delay in (0.01, 0.1, 0.3):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay)
        while True:
            irt.fit_mml(data, optimizer="em", stopping=never).parameters()
    except KeyboardInterrupt:
        print(work() == before)
"""
    assert printed(code) == ["True"] * 3


def test_a_second_process_compiles_nothing():
    code = """
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    work()
print(len(recorder.buffer))
"""
    exec(START + "work()", {})
    assert printed(code) == ["0"]


def test_with_nowhere_to_cache(tmp_path):
    """A file stands where each folder would be made, which stops root as well."""
    shutil.copytree(
        ROOT / "irtkit", tmp_path / "irtkit", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "irtkit" / "kernels" / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    settings = os.environ | dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked)
    )
    code = "import irtkit as i; print(i.__file__, i.polychoric(i.datasets.lsat6()).iloc[0, 1])"
    path, r = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=settings, text=True
    ).split()
    assert (path.startswith(str(tmp_path)), round(float(r), 2)) == (True, 0.17)


def test_past_a_limit_the_refusal_comes_within_a_cap_on_memory_and_time():
    code = """
import re, resource, time
warnings.simplefilter("ignore", irt.IrtkitWarning)
rng = np.random.default_rng(1)
table = lambda n, items, categories: pd.DataFrame(rng.integers(categories, size=(n, items)))
wide, few, fit = table(60, 2600, 5), data.head(300), irt.fit_mml(data.head(300))
columns = {"name": wide.columns, "choices": 5, **{f"threshold{k}": k - 2.5 for k in range(1, 5)}}
bank = irt.read_parameters(pd.DataFrame(columns), model="pcm", min_code=0)
crowd = np.full(300, 10**9)
large = irt.fit_mml(wide, optimizer="none")
jobs = {
    "10,000 items": lambda: irt.fit_mml(table(5, 200_000, 2)),
    "127 different codes": lambda: irt.fit_mml(few, levels=range(128)),
    "6,000 thresholds": lambda: irt.fit_cml(wide),
    "10,000 parameters": large.parameters,
    "1,048,576": lambda: irt.fit_cml(table(200, 60, 2), engine="glm"),
    "factors": lambda: irt.fit_mml(table(300, 200, 2), factors=40),
    "6,000 items": lambda: irt.polychoric(wide),
    "statistics of pairs": lambda: irt.local_dependence(bank, wide),
    "100,000,000 cells": lambda: irt.sum_score_fit(bank, wide),
    "by sum scores": lambda: irt.conditional_fit(bank, wide),
    "8,000 margins": lambda: irt.model_fit(large),
    "2 to 100": lambda: irt.fit_mml(few, group=np.arange(300)),
    "1,000,000,000 values": lambda: irt.simulate(fit, 10**12),
    "check freq": lambda: irt.sum_score_fit(fit, few, freq=crowd, bootstrap=9),
    "simulated table": lambda: irt.martin_lof(few, ["q1-q6", "q7-q12"], freq=crowd),
    "10,000,000 replicates": lambda: irt.sum_score_fit(fit, bootstrap=10**12),
    "at most 1,000": lambda: irt.grouped_fit(fit, groups=10**12),
}
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 120,) * 2)
for expected, job in jobs.items():
    try:
        job()
    except irt.InputError as error:
        assert expected in str(error), (expected, error)
        print("refused")
print("too many parameters" in str(large))
# Subscore combinations have no limit, since only those that occur are counted.
pairs = np.arange(60).reshape(30, 2).tolist()
print(irt.martin_lof(table(300, 60, 3), pairs, bootstrap=3, engine="newton").df == 5**30 - 121 - 29)
"""
    assert printed(code, IRTKIT_THREADS="1") == ["refused"] * 17 + ["True"] * 2
