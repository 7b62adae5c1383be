"""Two threads against one. Data are simulated."""

import inspect
import os
import time
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
from harness import graded_data, partial_credit_data, timed

import irtkit as irt
from irtkit.support.blas import one_blas_thread
from irtkit.support.faces import unwrap
from irtkit.support.parallel import map_chunks, split

TURNS = 7
RUN = {"seed": 1, "progress": False}


@numba.njit(nogil=True)
def arithmetic(steps: int) -> float:
    """With no memory and no Python, it shows the most that the second core can give."""
    total = 0.0
    for _ in range(steps):
        total = 0.999 * total + 1
    return total


def jobs() -> dict[str, Callable[[], object]]:
    large, rasch = graded_data(100_000, 50, 2, 1), partial_credit_data(20_000, 20, 4, 1)
    marginal, conditional = irt.fit_mml(large.head(20_000)), irt.fit_cml(rasch)
    estimator, anxiety = unwrap(irt.fit_mml(large)).estimator, irt.datasets.hads().iloc[:, 0::2]
    graded, by_cml = irt.fit_mml(anxiety), irt.fit_cml(anxiety)
    square = np.random.default_rng(1).normal(size=(300, 300))
    halves = [rasch.columns[0::2], rasch.columns[1::2]]

    def history(test: Callable[..., object], *args: object, **options: object) -> object:
        return test(*args, bootstrap=200, **RUN, **options).history

    def short(test: Callable[..., object], fit: irt.Fit) -> Callable[..., object]:
        return lambda n=1000: test(fit, bootstrap=n, **RUN).history

    return {
        "Plain arithmetic, for comparison": lambda: [
            list(map_chunks(lambda _: arithmetic(10**6), split(8, 1))) for _ in range(20)
        ],
        "Matrix products, for comparison": one_blas_thread(
            lambda: list(map_chunks(lambda _: (square @ square @ square)[0, 0], split(100, 1)))
        ),
        "20 E-steps, 100,000 × 50": lambda: [
            estimator.objective.at(estimator.estimates).gradient for _ in range(20)
        ],
        "Martin-Löf, 20,000 × 20 × 4": lambda: history(irt.martin_lof, rasch, halves),
        "Stone's replications, 20,000 × 50": lambda: irt.pseudocount_fit(
            marginal, replications=40, **RUN
        ).table["X2"],
        "S-X² bootstrap after MML, 20,000 × 50": lambda: history(irt.sum_score_fit, marginal),
        "Conditional fit bootstrap, 20,000 × 20 × 4": lambda: history(
            irt.conditional_fit, conditional
        ),
        "HADS anxiety, graded: S-X²": short(irt.sum_score_fit, graded),
        "The same: pairs": short(irt.local_dependence, graded),
        "The same: Stone's test": short(irt.pseudocount_fit, graded),
        "HADS anxiety, CML: conditional fit": short(irt.conditional_fit, by_cml),
        "The same: pairs by CML": short(irt.local_dependence, by_cml),
        "The same: Andersen's test": short(irt.andersen_lr, by_cml),
    }


def serial_seconds(job: Callable[..., object]) -> dict[str, float]:
    """A short test with next to no replicates: the part that a second thread cannot share."""
    if not inspect.signature(job).parameters:
        return {}
    return {"With 2 replicates, s": timed(partial(job, 2))[0]}


def compare(job: Callable[[], object]) -> dict[str, object]:
    """In turns, since the machine's speed drifts. The first turn only warms up."""
    seconds, results = np.empty((TURNS + 1, 2)), {}
    for turn, threads in np.ndindex(seconds.shape):
        os.environ["IRTKIT_THREADS"] = str(threads + 1)
        start = time.perf_counter()
        results[threads] = job()
        seconds[turn, threads] = time.perf_counter() - start
    (one, two), ratios = np.median(seconds[1:], axis=0), np.divide(*seconds[1:].T)
    return {
        "One thread, s": one,
        "Two, s": two,
        "Ratio": np.median(ratios),
        "Its range": f"{ratios.min():.2f} to {ratios.max():.2f}",
        "Identical": "yes" if np.array_equal(results[0], results[1]) else "NO",
    }


def rows() -> list[dict[str, object]]:
    before = os.environ.get("IRTKIT_THREADS", "")
    table = [{"Job": name, **compare(job), **serial_seconds(job)} for name, job in jobs().items()]
    os.environ["IRTKIT_THREADS"] = before
    return table
