"""How time and memory change with the people and the items. Data are simulated."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from harness import graded_data, in_new_process, partial_credit_data, peak_megabytes, timed

import irtkit as irt


def traced(job: Callable[[], object]) -> tuple[float, float]:
    """The seconds, and the most megabytes that the job itself holds at once."""
    seconds = timed(job, 3)[0]
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return seconds, peak


def growth_rows() -> list[dict[str, object]]:
    sizes = {"20,000 × 20": (20_000, 20), "People × 10": (200_000, 20), "Items × 10": (20_000, 200)}
    table: dict[str, dict[str, object]] = {}
    for label, size in sizes.items():
        data = partial_credit_data(*size, 2, 1)
        fit = irt.fit_mml(data)
        jobs = {
            "2PL": partial(irt.fit_mml, data),
            "2PL with errors": lambda data=data: irt.fit_mml(data).parameters(),
            "CML": partial(irt.fit_cml, data),
            "JML": partial(irt.fit_jml, data),
            "Scores": partial(irt.score, fit),
            "S-X²": partial(irt.sum_score_fit, fit),
        }
        for name, job in jobs.items():
            table.setdefault(name, {"Job": name})[label] = "{:.3f} s, {:.0f} MB".format(
                *traced(job)
            )
    return list(table.values())


def binary_responses(n: int, n_items: int, share: float) -> pd.DataFrame:
    """2PL responses, a column at a time so that making them sets no peak of memory."""
    rng = np.random.default_rng(1)
    theta, table = rng.normal(size=n), np.empty((n_items, n), np.int8 if share == 1 else np.float32)
    for row in table:
        right = theta + rng.logistic(size=n) / rng.uniform(0.8, 2.2) > rng.normal(0, 0.8)
        row[:] = right if share == 1 else np.where(rng.random(n) < share, right, np.nan)
    return pd.DataFrame(table.T, copy=False)


def everything(data: pd.DataFrame) -> None:
    fit = irt.fit_mml(data)
    fit.parameters(), irt.score(fit), irt.sum_score_fit(fit)


def fit_and_score(data: pd.DataFrame) -> None:
    irt.score(irt.fit_mml(data))


def fit_with_errors(data: pd.DataFrame) -> None:
    irt.fit_mml(data).parameters()


def irtfit(data: pd.DataFrame) -> None:
    fit = irt.fit_mml(data)
    irt.sum_score_fit(fit), irt.pseudocount_fit(fit, progress=False), irt.local_dependence(fit)


def conditional(data: pd.DataFrame) -> None:
    irt.fit_cml(data, engine="newton").parameters()


def measure(
    job: Callable[[pd.DataFrame], None], make: Callable[[], pd.DataFrame]
) -> dict[str, float]:
    warnings.simplefilter("ignore", irt.DataWarning)
    job(irt.datasets.lsat7())
    data = make()
    if job is conditional:  # data with many gaps have kernels of their own
        job(binary_responses(3000, 50, 0.9))
    before, start = peak_megabytes(), time.perf_counter()
    job(data)
    return {
        "Seconds": time.perf_counter() - start,
        "MB beyond the input": peak_megabytes() - before,
    }


def large_rows() -> list[dict[str, object]]:
    bank = partial(binary_responses, 20_000, 2000)
    jobs = {
        "2PL with errors, scores and S-X², 1,000,000 × 100": (
            everything,
            partial(binary_responses, 10**6, 100, 1),
        ),
        "2PL and scores, 20,000 people who answer 50 of 50": (
            fit_and_score,
            partial(binary_responses, 20_000, 50, 1),
        ),
        "One pass over a table of 20,000 × 2,000, as `count()`": (
            pd.DataFrame.count,
            partial(bank, 0.025),
        ),
        "2PL and scores, 50 of 2,000": (fit_and_score, partial(bank, 0.025)),
        "2PL and scores, 500 of 2,000": (fit_and_score, partial(bank, 0.25)),
        "2PL with errors, 50 of 2,000": (fit_with_errors, partial(bank, 0.025)),
        "Graded and IRTFIT's three tests, 10,000 × 100 × 5": (
            irtfit,
            partial(graded_data, 10_000, 100, 5, 1),
        ),
        "CML with errors, 3,000 × 500 × 2": (
            conditional,
            partial(partial_credit_data, 3000, 500, 2, 1),
        ),
        "CML with errors, 3,000 × 500 × 5": (
            conditional,
            partial(partial_credit_data, 3000, 500, 5, 1),
        ),
        "CML with errors, 20,000 × 50, a tenth missing": (
            conditional,
            partial(binary_responses, 20_000, 50, 0.9),
        ),
    }
    return [{"Job": name, **in_new_process(measure, *job)} for name, job in jobs.items()]
