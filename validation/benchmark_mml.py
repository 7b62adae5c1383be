"""Times marginal ML against the Python packages theta-irt and mirt, in one run.

Install the peers with the `benchmark` extra.
"""

import mirt
import numpy as np
import pandas as pd
import theta
from harness import graded_data, machine, timed
from scipy.special import expit, logsumexp, softmax

import irtkit as irt

PEER_OPTIONS = {"n_quadpts": 61, "accelerate": "squarem"}


def true_loglik(data: pd.DataFrame, slopes: np.ndarray, thresholds: np.ndarray) -> float:
    """One yardstick for all: each program's own quadrature has its own error."""
    nodes = np.linspace(-8, 8, 161)
    total = np.tile(np.log(softmax(-(nodes**2) / 2)), (len(data), 1))
    for x, a, b in zip(data.to_numpy().T, np.ravel(slopes), thresholds, strict=True):
        at_least = expit(a * (nodes - np.r_[-np.inf, b, np.inf][:, None]))
        total += np.log(np.maximum(-np.diff(at_least, axis=0), 1e-300))[x]
    return float(logsumexp(total, axis=1).sum())


def with_irtkit(data: pd.DataFrame, errors: bool) -> tuple[np.ndarray, np.ndarray]:
    fit = irt.fit_mml(data)
    if errors:
        fit.parameters()
    items = fit.items
    return items["slope"].to_numpy(), items.filter(like="threshold").to_numpy()


def with_mirt(data: pd.DataFrame, errors: bool) -> tuple[np.ndarray, np.ndarray]:
    binary = data.max().max() == 1
    model = "2PL" if binary else "GRM"
    fit = mirt.fit_mirt(data.to_numpy(), model, compute_standard_errors=errors, **PEER_OPTIONS)
    parameters = fit.model.parameters
    return parameters["discrimination"], parameters["difficulty" if binary else "thresholds"]


def with_theta(data: pd.DataFrame, errors: bool) -> tuple[np.ndarray, np.ndarray]:
    fit = theta.fit(data.to_numpy(), "2PL", n_points=61)
    return np.asarray(fit.a), np.asarray(fit.b)


JOBS = [
    ("2PL, 100,000 x 50, no errors", (100_000, 50, 2), False, [with_theta, with_mirt]),
    ("Graded, 10,000 x 30 x 5, errors", (10_000, 30, 5), True, [with_mirt]),
]

if __name__ == "__main__":
    rows = []
    for job, shape, errors, peers in JOBS:
        data = graded_data(*shape, seed=1)
        ours, estimates = timed(lambda d=data, e=errors: with_irtkit(d, e))
        best = true_loglik(data, *estimates)
        for peer in peers:
            seconds, estimates = timed(lambda f=peer, d=data, e=errors: f(d, e), repeats=3)
            lead = best - true_loglik(data, *estimates)
            rows.append((job, peer.__name__[5:], ours, seconds, seconds / ours, lead))
    columns = ["simulated job", "peer", "irtkit (s)", "peer (s)", "ratio", "our lead in loglik"]
    table = pd.DataFrame(rows, columns=columns)
    print(machine(), table.to_string(index=False, float_format="{:.3f}".format), sep="\n")
