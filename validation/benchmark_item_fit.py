"""Times the three IRTFIT tests against the Python package mirt and R's psych, in one run.

Needs the `benchmark` extra, and Rscript with psych.
"""

import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from harness import graded_data, machine, run_r, timed

import irtkit as irt

PEER_POLYCHORIC = """
seconds <- system.time(r <- psych::polychoric(x, correct = 0, progress = FALSE))[["elapsed"]]
cat(seconds, r$rho[lower.tri(r$rho)])
"""


def against_peers() -> pd.DataFrame:
    import mirt

    data = graded_data(10_000, 30, 5, seed=1)
    fit = irt.fit_mml(data)
    peer_fit = mirt.fit_mirt(data.to_numpy(), "GRM", n_quadpts=61, accelerate="squarem")
    # The two merge sparse cells differently, so their statistics do not compare.
    ours, _ = timed(lambda: irt.sum_score_fit(fit, data), 21)
    peer, _ = timed(lambda: mirt.itemfit(peer_fit, data.to_numpy(), ["S_X2"]), 21)
    own, _ = timed(lambda: irt.sum_score_fit(fit), 21)
    rows = [
        ("S-X2 of a Fit", "mirt", own, peer),
        ("S-X2, reading the data again", "mirt", ours, peer),
    ]

    ours, pairs = timed(lambda: irt.local_dependence(fit, data), 21)
    peer, *correlations = run_r(PEER_POLYCHORIC, x=data)
    np.testing.assert_allclose(pairs.table["observed_corr"], correlations, atol=0.001, rtol=0)
    rows.append(("Local dependence, all pairs", "psych::polychoric", ours, peer))
    table = pd.DataFrame(
        rows, columns=["simulated 10,000 x 30 x 5", "peer", "irtkit (s)", "peer (s)"]
    )
    return table.assign(ratio=table["peer (s)"] / table["irtkit (s)"])


def long_test() -> None:
    """In a process of its own, so that the peak memory is irtkit's."""
    data = graded_data(10_000, 100, 5, seed=1)
    fit, tests = irt.fit_mml(data), (irt.sum_score_fit, irt.pseudocount_fit, irt.local_dependence)
    for test in tests:
        test(fit, data.head(100))
    start = time.perf_counter()
    for test in tests:
        test(fit)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    seconds = time.perf_counter() - start
    print(f"All three, simulated 10,000 x 100 x 5: {seconds:.1f} s, peak {megabytes:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:] == ["long"]:
        long_test()
    else:
        subprocess.run([sys.executable, __file__, "long"], check=True)
        print(
            machine(),
            against_peers().to_string(index=False, float_format="{:.4f}".format),
            sep="\n",
        )
