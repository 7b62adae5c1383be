"""irtkit against each installed peer: the same data, the same answer, and a process for each."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import pandas as pd
import peers
from harness import graded_data, in_new_process, partial_credit_data, peak_megabytes, r_version
from scipy.special import expit, logsumexp, softmax

import irtkit as irt

PYTHON_PEERS = "mirt", "theta-irt", "fast-mlsirm"
R_PEERS = "OpenMx", "R's mirt", "TAM", "psychotools", "psych"


def largest_difference(ours: object, theirs: object, _: pd.DataFrame) -> float:
    return float(np.abs(np.subtract(ours, theirs)).max())


def true_loglik(data: pd.DataFrame, slopes: np.ndarray, thresholds: np.ndarray) -> float:
    """One yardstick for all: each program's own quadrature has its own error."""
    nodes = np.linspace(-8, 8, 161)
    total = np.tile(np.log(softmax(-(nodes**2) / 2)), (len(data), 1))
    for x, a, b in zip(data.to_numpy().T, np.ravel(slopes), thresholds, strict=True):
        at_least = expit(a * (nodes - np.r_[-np.inf, b, np.inf][:, None]))
        total += np.log(np.maximum(-np.diff(at_least, axis=0), 1e-300))[x]
    return float(logsumexp(total, axis=1).sum())


def lead_in_loglik(ours: tuple, theirs: tuple, data: pd.DataFrame) -> float:
    return true_loglik(data, *ours) - true_loglik(data, *theirs)


@dataclass(frozen=True)
class Job:
    name: str
    data: Callable[[], pd.DataFrame]
    ours: Callable[..., peers.Outcome]
    theirs: dict[str, Callable[..., peers.Outcome]]
    arguments: tuple = ()
    target: object = ""
    compare: Callable[..., float] = largest_difference
    # The range of `compare` that counts as the same answer.
    agreeing: tuple[float, float] = (0, 0.01)


def anxiety() -> pd.DataFrame:
    return irt.datasets.hads().iloc[:, 0::2]


def with_covariates() -> pd.DataFrame:
    """Simulated Rasch responses to 50 items, and 20 covariates that explain a third of theta."""
    rng, n = np.random.default_rng(1), 100_000
    x = rng.normal(size=(n, 20))
    theta = x @ np.linspace(-0.25, 0.25, 20) + rng.normal(size=n)
    right = theta[:, None] + rng.logistic(size=(n, 50)) > rng.normal(0, 0.8, 50)
    return pd.DataFrame(right.astype(int)).add_prefix("q").join(pd.DataFrame(x).add_prefix("x"))


BINARY, GRADED = partial(graded_data, 100_000, 50, 2, 1), partial(graded_data, 10_000, 30, 5, 1)
RASCH, HADS = partial(partial_credit_data, 20_000, 50, 2, 1), irt.datasets.hads
MML = {"compare": lead_in_loglik, "agreeing": (-0.01, 1)}
MIRT, CML = {"mirt": peers.mirt_mml}, {"psychotools": peers.psychotools_cml}
OPENMX, R_MIRT = {"OpenMx": peers.openmx_mml}, {"R's mirt": peers.r_mirt_mml}
MARTIN_LOF, PSYCH = {"psychotools": peers.psychotools_martin_lof}, {"psych": peers.psych_polychoric}
JOBS = [
    Job(
        "2PL, 100,000 × 50",
        BINARY,
        peers.irtkit_mml,
        {"theta-irt": peers.theta_mml, **MIRT, **OPENMX, **R_MIRT, "TAM": peers.tam_mml},
        (False,),
        30,
        **MML,
    ),
    Job("The same with errors", BINARY, peers.irtkit_mml, MIRT | OPENMX, (True,), 15, **MML),
    Job("Graded, 10,000 × 30 × 5", GRADED, peers.irtkit_mml, OPENMX | R_MIRT, (False,), 20, **MML),
    Job("The same with errors", GRADED, peers.irtkit_mml, MIRT | OPENMX, (True,), 20, **MML),
    Job(
        "Latent regression, 100,000 × 50, 20 covariates",
        with_covariates,
        peers.irtkit_regression,
        {"TAM": peers.tam_regression},
    ),
    Job(
        "Two factors, HADS",
        HADS,
        peers.irtkit_two_factors,
        {"mirt": peers.mirt_two_factors},
        (),
        10,
        agreeing=(0, 1),
    ),
    Job(
        "CML with errors, 5,000 × 30 × 4",
        partial(partial_credit_data, 5000, 30, 4, 1),
        peers.irtkit_cml,
        CML,
        (),
        100,
    ),
    Job(
        "CML with errors, 20,000 × 50 × 2",
        RASCH,
        peers.irtkit_cml,
        {"fast-mlsirm": peers.fast_mlsirm_cml, **CML},
        (),
        50,
    ),
    Job("JML with errors, 20,000 × 50 × 2", RASCH, peers.irtkit_jml, {"TAM": peers.tam_jml}),
    Job(
        "Martin-Löf, HADS, 1,000 replicates",
        HADS,
        peers.irtkit_martin_lof,
        MARTIN_LOF,
        ("auto",),
        500,
    ),
    Job("Its fits alone, with two GLMs", HADS, peers.irtkit_martin_lof, MARTIN_LOF, ("auto", 0)),
    Job("Its bootstrap, without GLMs", HADS, peers.irtkit_martin_lof, MARTIN_LOF, ("newton",)),
    Job(
        "S-X², 10,000 × 30 × 5",
        GRADED,
        peers.irtkit_sum_score_fit,
        {"mirt": peers.mirt_sum_score_fit},
        (),
        2,
    ),
    Job(
        "WLE, 10,000 × 30 × 5",
        GRADED,
        peers.irtkit_wle,
        {"mirt": peers.mirt_wle},
        (),
        20,
        agreeing=(0, 0.05),
    ),
    Job(
        "Polychoric matrix, 10,000 × 30 × 5",
        GRADED,
        peers.irtkit_polychoric,
        PSYCH,
        (),
        100,
        agreeing=(0, 0.001),
    ),
    Job(
        "Local dependence, which includes it",
        GRADED,
        peers.irtkit_pairs,
        PSYCH,
        (),
        50,
        agreeing=(0, 0.001),
    ),
    Job(
        "Stone's bootstrap of 100, 1,000 × 12 × 3",
        partial(partial_credit_data, 1000, 12, 3, 1),
        peers.irtkit_pseudocount_bootstrap,
        {},
        (),
        "0.4 s",
    ),
    Job("CML by the GLM engine, HADS anxiety", anxiety, peers.irtkit_cml, CML, ("glm",)),
    Job("The same by Newton's method", anxiety, peers.irtkit_cml, CML, ("newton",)),
    Job("2PL with errors, LSAT 7", irt.datasets.lsat7, peers.irtkit_mml, MIRT, (True,), **MML),
]


@cache
def installed(package: str) -> str | None:
    try:
        return r_version(package.split()[-1]) if package in R_PEERS else version(package)
    except PackageNotFoundError:
        return None


def versions() -> str:
    names = ("numpy", "numba", "pandas", *PYTHON_PEERS, *R_PEERS)
    return ", ".join(f"{name} {installed(name) or 'not installed'}" for name in names)


def measure(run: Callable[..., peers.Outcome], job: Job) -> tuple[float, object, float]:
    warnings.simplefilter("ignore")
    seconds, answer = run(job.data(), *job.arguments)
    return seconds, answer, max(peers.r_megabytes, default=peak_megabytes())


def rows() -> list[dict[str, object]]:
    table = []
    for job in JOBS:
        seconds, ours, megabytes = in_new_process(measure, job.ours, job)
        own = {"Job": job.name, "irtkit, s": seconds, "MB": megabytes, "Target": job.target}
        available = {name: run for name, run in job.theirs.items() if installed(name)}
        table += [] if available else [own]
        for name, run in available.items():
            peer_seconds, theirs, peer_megabytes = in_new_process(measure, run, job)
            row = own | {"Peer": name, "Peer, s": peer_seconds, "Peer, MB": peer_megabytes}
            row["Ratio"] = peer_seconds / seconds
            if ours is not None:
                gap, (low, high) = job.compare(ours, theirs, job.data()), job.agreeing
                row["Answers differ by"] = f"{gap:.1g}" + " (NOT THE SAME)" * (
                    not low <= gap <= high
                )
            table.append(row)
    return table
