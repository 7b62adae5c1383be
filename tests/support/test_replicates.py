"""The progress bar of a run of replicates, and interrupting one."""

import signal
import subprocess
import sys

import pytest
from support import rasch_data

import irtkit as irt

INTERRUPTED = """
import signal, irtkit as irt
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
    ("delay", "progress", "shown"), [(0, True, True), (0, False, False), (600, True, False)]
)
def test_progress_bar(monkeypatch, capsys, delay, progress, shown):
    monkeypatch.setattr("irtkit.support.replicates._SECONDS_BEFORE_PROGRESS", delay)
    irt.martin_lof(rasch_data(4, 100, [1] * 4), ["q1-q2", "q3-q4"], bootstrap=50, progress=progress)
    assert ("/50" in capsys.readouterr().err) == shown
