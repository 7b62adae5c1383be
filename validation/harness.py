"""What the benchmarks and studies share: simulated data, timing, and R as a peer."""

import multiprocessing
import os
import platform
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

T = TypeVar("T")


def partial_credit_data(n: int, n_items: int, n_categories: int, seed: int) -> pd.DataFrame:
    """Simulated responses: theta N(0, 1), locations N(0, 0.8²), steps evenly over ±1.2."""
    rng = np.random.default_rng(seed)
    theta, columns = rng.normal(size=n), {}
    for k in range(1, n_items + 1):
        thresholds = rng.normal(0, 0.8) + steps(n_categories)
        z = np.column_stack([np.zeros(n), np.cumsum(theta[:, None] - thresholds, axis=1)])
        columns[f"q{k}"] = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    return pd.DataFrame(columns)


def steps(n_categories: int) -> np.ndarray:
    """An item's thresholds about its location."""
    return np.linspace(-1.2, 1.2, n_categories - 1) if n_categories > 2 else np.zeros(1)


def timed(job: Callable[[], T], repeats: int = 7) -> tuple[float, T]:
    """The median seconds of `job`, after one run that compiles, and its result."""
    result, seconds = job(), []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def run_r(code: str, package: str = "base", **tables: pd.DataFrame) -> list[float]:
    """Run R code with each table as a matrix of that name, and read the numbers it prints."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        reading = [f'{name} <- as.matrix(read.csv("{name}.csv"))' for name in tables]
        script = "\n".join(["options(digits = 15)", *reading, code])
        Path(folder, "peer.R").write_text(script)
        printed = subprocess.check_output([_r_with(package)[0], "peer.R"], cwd=folder, text=True)
    return [float(word) for word in printed.split()]


def peak_megabytes() -> float:
    """Of this process, where Linux tells."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), np.nan)


def in_new_process(job: Callable[..., T], *args: object) -> T:
    """So that its peak memory, and any threads that it leaves spinning, are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *args).result()


@cache
def _r_with(package: str) -> tuple[str, str]:
    """The first R on the path that has the package, and its version. Peers may be in several."""
    code = f'cat(format(packageVersion("{package}")))'
    for folder in os.get_exec_path():
        if program := shutil.which("Rscript", path=folder):
            run = subprocess.run([program, "-e", code], capture_output=True, text=True)
            if run.stdout:
                return program, run.stdout
    return "Rscript", ""


def r_version(package: str) -> str | None:
    return _r_with(package)[1] or None


def markdown(rows: list[dict[str, object]]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return str(value)

    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([cell(row.get(n, "")) for n in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def machine() -> str:
    """The hardware and the Python that a figure comes from."""
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def graded_data(n: int, n_items: int, n_categories: int, seed: int) -> pd.DataFrame:
    """Simulated graded responses, as `partial_credit_data` with slopes from U(0.8, 2.2)."""
    rng = np.random.default_rng(seed)
    theta, columns = rng.normal(size=n), {}
    for k in range(1, n_items + 1):
        slope, thresholds = rng.uniform(0.8, 2.2), rng.normal(0, 0.8) + steps(n_categories)
        columns[f"q{k}"] = np.searchsorted(thresholds, theta + rng.logistic(size=n) / slope)
    return pd.DataFrame(columns)
