"""The progress bar of a run of replicates, and interrupting one."""

import io
import signal
import subprocess
import sys

import pytest
from support import rasch_data

import irtkit as irt

INTERRUPTED = """
import signal, sys, irtkit as irt
sys.stderr.isatty = lambda: True
signal.signal(signal.SIGINT, signal.default_int_handler)
fit = irt.fit_mml(irt.simulate(irt.fit_mml(irt.datasets.lsat7()), 20_000, seed=1))
before = str(irt.sum_score_fit(fit, bootstrap=9, seed=1, progress=False))
try:
    irt.sum_score_fit(fit, bootstrap=10**6)
except KeyboardInterrupt:
    print(before == str(irt.sum_score_fit(fit, bootstrap=9, seed=1)))
"""


def test_progress_shows_and_ctrl_c_leaves_everything_working():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as process:
        shown = process.stderr.read(12)
        process.send_signal(signal.SIGINT)
        out, _ = process.communicate(timeout=120)
    assert b"Bootstrap" in shown
    assert out.strip() == b"True"


@pytest.mark.parametrize(
    ("delay", "progress", "where", "shown"),
    [
        (0, True, "terminal", True),
        (0, True, "ipykernel.iostream", True),
        (0, True, "log", False),
        (0, False, "terminal", False),
        (600, True, "terminal", False),
    ],
)
def test_progress_bar(monkeypatch, delay, progress, where, shown):
    own = {"__module__": where, "isatty": lambda _: where == "terminal"}
    monkeypatch.setattr(sys, "stderr", stream := type("Stream", (io.StringIO,), own)())
    monkeypatch.setattr("irtkit.support.progress._SECONDS_BEFORE_PROGRESS", delay)
    irt.martin_lof(rasch_data(4, 100, [1] * 4), ["q1-q2", "q3-q4"], bootstrap=50, progress=progress)
    assert ("/50" in stream.getvalue()) == shown


def test_long_steps_other_than_replicates_show_progress(monkeypatch, tmp_path):
    monkeypatch.setattr("irtkit.support.progress._SECONDS_BEFORE_PROGRESS", 0)
    data, group = rasch_data(4, 100, [1] * 4), [0, 1] * 50

    def bars_of(run):
        terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
        monkeypatch.setattr(sys, "stderr", terminal)
        run()
        return terminal.getvalue()

    assert "Fitting" in bars_of(lambda: irt.fit_mml(data, "1pl"))
    fit = irt.fit_cml(data)
    assert "0/4" in bars_of(lambda: irt.dif(fit, group))
    assert "Drawing" in bars_of(lambda: irt.report(fit, path=tmp_path / "a.html", tests=[]))
    assert bars_of(lambda: irt.dif(data, group, model="1pl", progress=False)) == ""


def test_a_dask_cluster_that_starts_workers_on_demand(lsat7):
    from distributed import Client, LocalCluster

    fit, run = irt.fit_cml(lsat7), {"bootstrap": 6, "seed": 1}
    with LocalCluster(n_workers=0, processes=False, dashboard_address=None) as cluster:
        cluster.adapt(minimum=0, maximum=1)
        with Client(cluster) as client:
            remote = irt.sum_score_fit(fit, executor=client, **run)
    assert remote.table.equals(irt.sum_score_fit(fit, **run).table)
