"""Times conditional ML and the Martin-Löf bootstrap against R's psychotools, in one run.

Needs Rscript with psychotools, and the HADS data.
"""

import numpy as np
import pandas as pd
from harness import machine, partial_credit_data, run_r, timed

import irtkit as irt

PEER_REPLICATES = 10

PEER_CML = """
library(psychotools)
seconds <- system.time({fit <- pcmodel(x); v <- vcov(fit)})[["elapsed"]]
cat(seconds, logLik(fit))
"""
# The peer is spared the simulation and the standard errors.
PEER_MARTIN_LOF = """
library(psychotools)
n_log_n <- function(n) sum(n[n > 0] * log(n[n > 0]))
statistic <- function(x) {
  loglik <- function(part) as.numeric(logLik(pcmodel(part, hessian = FALSE, nullcats = "ignore")))
  a <- x[, c(TRUE, FALSE)]; d <- x[, c(FALSE, TRUE)]
  2 * (n_log_n(table(rowSums(a), rowSums(d))) - n_log_n(table(rowSums(x))) +
       loglik(a) + loglik(d) - loglik(x))
}
replicate <- split(seq_len(nrow(simulated)), (seq_len(nrow(simulated)) - 1) %/% nrow(hads))
seconds <- system.time(for (rows in replicate) statistic(simulated[rows, ]))[["elapsed"]]
cat(seconds, statistic(hads))
"""


def cml() -> list[tuple[str, float, float]]:
    data = partial_credit_data(5000, 30, 4, seed=1)
    ours, _ = timed(lambda: irt.fit_cml(data).parameters())
    peer, loglik = run_r(PEER_CML, x=data)
    np.testing.assert_allclose(irt.fit_cml(data).loglik, loglik, atol=0.01, rtol=0)
    return [("CML with standard errors, simulated 5,000 x 30 x 4", ours, peer)]


def martin_lof() -> list[tuple[str, float, float]]:
    hads = irt.datasets.hads()
    scales, fit = [hads.columns[0::2], hads.columns[1::2]], irt.fit_cml(hads)
    simulated = pd.concat(irt.simulate(fit, seed=k) for k in range(PEER_REPLICATES))
    peer, statistic = run_r(PEER_MARTIN_LOF, hads=hads, simulated=simulated)
    rows = []
    for engine in ("auto", "newton"):
        ours, test = timed(lambda e=engine: irt.martin_lof(hads, scales, seed=1, engine=e))
        np.testing.assert_allclose(test.statistic, statistic, atol=0.01, rtol=0)
        job = f"Martin-Löf, HADS, 1,000 replicates, engine={engine!r}"
        rows.append((job, ours, peer * 1000 / PEER_REPLICATES))
    return rows


if __name__ == "__main__":
    table = pd.DataFrame(cml() + martin_lof(), columns=["job", "irtkit (s)", "psychotools (s)"])
    table["ratio"] = (table["psychotools (s)"] / table["irtkit (s)"]).round().astype(int)
    print(machine(), table.to_string(index=False, float_format="{:.3f}".format), sep="\n")
