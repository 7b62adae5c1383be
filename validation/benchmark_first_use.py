"""What a new user waits for: the import, and the README's command with an empty cache."""

import os
import subprocess
import sys
import time
from tempfile import TemporaryDirectory

import numpy as np

IMPORT = "import time; t = time.perf_counter(); import {}; print(time.perf_counter() - t)"
COMMAND = """
from numba.core import event
from irtkit.cli.main import main
seconds = []
with event.install_timer("numba:compile", seconds.append):
    main(["analyze", "--example", "verbal_aggression", "--out", "report.html"])
print(sum(seconds))
"""


def python(code: str, folder: str) -> tuple[float, float, str]:
    """The last number that it prints, its own seconds, and its messages."""
    start, settings = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": folder}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=settings,
        capture_output=True,
        text=True,
        check=True,
    )
    return float(run.stdout.split()[-1]), time.perf_counter() - start, run.stderr


def rows() -> list[dict[str, object]]:
    with TemporaryDirectory() as folder:
        pairs = [
            [python(IMPORT.format(m), folder)[0] for m in ("numba, pandas", "irtkit")]
            for _ in range(15)
        ]
        table: list[dict[str, object]] = [
            {"Step": f"`import {name}`", "Seconds": seconds}
            for name, seconds in zip(
                ("numba, pandas", "irtkit"), np.median(pairs, axis=0), strict=True
            )
        ]
        for step in ("The README's command, first run", "Its second run"):
            compiling, seconds, messages = python(COMMAND, folder)
            says = "yes" if "compiling" in messages else "no"
            table.append(
                {"Step": step, "Seconds": seconds, "Compiling": compiling, "Says so": says}
            )
    return table
