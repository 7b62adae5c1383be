"""Whole analyses, as ratios to an earlier release in the same run.

Each job runs in a new process, once in each version, after a small one that fills Numba's cache.
The release is taken from git, and the real data from ../shared/files.
"""

import io
import os
import subprocess
import sys
import tarfile
import time
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from harness import graded_data, partial_credit_data, peak_megabytes, timed

RELEASE = "5590df5"
ROOT = Path(__file__).parents[1]
FILES = ROOT.parent / "shared" / "files" / "responses"
PROMIS = f"{FILES / 'promis_anxiety.csv'} --items R1-R29 --group age"


def command(arguments, make_data=None):
    from irtkit.cli.main import main

    if make_data:
        make_data().to_csv("data.csv", index=False)
    start = time.perf_counter()
    status = main(["analyze", *arguments.split(), "--quiet"])
    return time.perf_counter() - start if status == 0 else np.nan


def six_groups():
    """Slopes and the sites' means differ, so DIF is tested by marginal ML. One item has DIF."""
    rng = np.random.default_rng(1)
    site = np.arange(1400) % 6
    theta = rng.gamma(4, 0.5, len(site)) - 2 + 0.3 * (site - 2.5)
    data = {"site": site}
    for k, slope in enumerate([0.9, 1.3, 1.7, 2.1, 2.6, 3.2], 1):
        trait = theta + 0.5 * (k == 3) * (site > 3) + rng.logistic(size=len(site)) / slope
        data[f"q{k}"] = np.searchsorted(np.linspace(-1.5, 2.5, 6), trait)
    return pd.DataFrame(data)


def few_people():
    data = graded_data(40, 2000, 2, seed=1)
    return data.loc[:, data.nunique() > 1]


def bootstrap(**options):
    import irtkit as irt

    data = irt.datasets.hads().filter(regex="[13579]$")
    if options.pop("groups", False):
        options["group"] = np.arange(len(data)) % 2
    fit = irt.fit_mml(data, **options)
    return timed(lambda: irt.sum_score_fit(fit, bootstrap=200, seed=1, progress=False), 1)[0]


def long_test(function):
    """Return the processor's seconds, on all threads together."""
    import irtkit as irt

    start = time.process_time()
    if function == "dif":
        irt.dif(partial_credit_data(1000, 150, 3, seed=1), np.arange(1000) % 2)
    else:
        irt.locate_misfit(irt.fit_mml(graded_data(1000, 150, 5, seed=1)), seed=1, progress=False)
    return time.process_time() - start


def warm_up():
    for model in ("pcm", "grm"):
        example = "--example verbal_aggression --items S1WantCurse-S1DoShout --group gender"
        command(f"{example} --model {model} --bootstrap 19")
    return bootstrap(population="smooth")


# Each job, with the ratio that is aimed for.
JOBS = {
    "PROMIS anxiety, with DIF by age": (partial(command, PROMIS), 8),
    "The same with --model grm": (partial(command, f"{PROMIS} --model grm"), 8),
    "Six items, 1,400 people, six groups": (
        partial(command, "data.csv --group site", six_groups),
        8,
    ),
    "SPADI": (partial(command, f"{FILES / 'SPADI.csv'} --items P1-D8 --group over60"), 3),
    "AAQ-II": (partial(command, f"{FILES / 'aaq2.csv'} --items aaq1-aaq7 --group sex"), 3),
    "HADS": (partial(command, "--example hads"), 2.5),
    "The README's command": (
        partial(command, "--example verbal_aggression --group gender --out report.html"),
        2.5,
    ),
    "200 replicates of S-X², groups": (partial(bootstrap, groups=True), 5),
    "The same, a floor": (partial(bootstrap, population="inflated"), 5),
    "The same, a smooth population": (partial(bootstrap, population="smooth"), 5),
    "dif by CML, 1,000 × 150": (partial(long_test, "dif"), 10),
    "locate_misfit, graded, 1,000 × 150": (partial(long_test, "locate_misfit"), 8),
    "A report on 40 × 2,000": (
        partial(command, "data.csv --out report.html --bootstrap 19", few_people),
        np.nan,
    ),
}
# The release asks for 28 GB here.
_NOT_FOR_THE_RELEASE = "A report on 40 × 2,000"
_MAX_SECONDS = 900


def measure(source, job, folder):
    """Return the seconds and the peak megabytes of a job, with the package in `source`."""
    environment = os.environ | {"PYTHONPATH": str(source)}
    run = [sys.executable, __file__, job]
    try:
        output = subprocess.check_output(run, cwd=folder, env=environment, timeout=_MAX_SECONDS)
    except subprocess.SubprocessError as error:
        print(error, file=sys.stderr)
        return np.nan, np.nan
    return tuple(map(float, output.split()[-2:]))


def rows():
    archive = subprocess.check_output(["git", "archive", RELEASE, "irtkit"], cwd=ROOT)
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        release = Path(folder, "release")
        files.extractall(release, filter="data")
        for source in (release, ROOT):
            measure(source, "warm up", folder)
        table = []
        for job, (_, target) in JOBS.items():
            then = (
                (np.nan, np.nan) if job == _NOT_FOR_THE_RELEASE else measure(release, job, folder)
            )
            now = measure(ROOT, job, folder)
            row = {"Job": job, "Seconds": now[0], "MB": now[1], f"{RELEASE}, s": then[0]}
            table.append(row | {"Ratio": then[0] / now[0], "Target": float(target)})
            print(table[-1], file=sys.stderr, flush=True)
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seconds = warm_up() if sys.argv[1] == "warm up" else JOBS[sys.argv[1]][0]()
    print(seconds, peak_megabytes())
