"""The same jobs for irtkit and for its peers. Each gives its seconds and its answer."""

import numpy as np
import pandas as pd
from harness import run_r, timed

import irtkit as irt

Outcome = tuple[float, object]
MIRT_OPTIONS = {"n_quadpts": 61, "accelerate": "squarem"}
PEER_REPLICATES = 10


def irtkit_mml(data: pd.DataFrame, errors: bool) -> Outcome:
    def job() -> irt.Fit:
        fit = irt.fit_mml(data)
        if errors:
            fit.parameters()
        return fit

    seconds, fit = timed(job, 15)
    return seconds, (fit.items["slope"].to_numpy(), fit.items.filter(like="threshold").to_numpy())


def _mirt_fit(data: pd.DataFrame, errors: bool) -> object:
    import mirt

    model = "2PL" if data.max().max() == 1 else "GRM"
    return mirt.fit_mirt(data.to_numpy(), model, compute_standard_errors=errors, **MIRT_OPTIONS)


def mirt_mml(data: pd.DataFrame, errors: bool) -> Outcome:
    seconds, fit = timed(lambda: _mirt_fit(data, errors), 3)
    found = fit.model.parameters
    return seconds, (found["discrimination"], found.get("thresholds", found.get("difficulty")))


def theta_mml(data: pd.DataFrame, errors: bool) -> Outcome:
    import theta

    seconds, fit = timed(lambda: theta.fit(data.to_numpy(), "2PL", n_points=61), 3)
    return seconds, (np.asarray(fit.a), np.asarray(fit.b))


_OPENMX = """
k <- max(x) + 1
answers <- as.data.frame(lapply(as.data.frame(x), mxFactor, levels = 0:(k - 1)))
start <- rbind(1, apply(x, 2, function(own) qlogis(colMeans(outer(own, 1:(k - 1), ">=")))))
dimnames(start) <- list(c("f", paste0("c", 1:(k - 1))), colnames(x))
em <- mxComputeEM("expectation", "scores", mxComputeNewtonRaphson())
errors <- list(mxComputeOnce("fitfunction", "information", "meat"), mxComputeStandardError())
fit <- mxRun(silent = TRUE, mxModel(
  "m", mxMatrix(name = "item", values = start, free = TRUE), mxData(answers, "raw"),
  mxExpectationBA81(rep(list(rpf::rpf.grm(outcomes = k)), ncol(x)), qpoints = 61, qwidth = 6),
  mxFitFunctionML(), mxComputeSequence(c(list(em), if (%s) errors))
))
found <- t(fit$item$values)
"""


def _from_intercepts(outcome: Outcome, data: pd.DataFrame) -> Outcome:
    """From R's matrix [item, slope and intercepts]."""
    found = np.reshape(outcome[1], (-1, data.shape[1]))
    return outcome[0], (found[0], -(found[1:] / found[0]).T)


def openmx_mml(data: pd.DataFrame, errors: bool) -> Outcome:
    """On every core, and with its cheapest errors: those from the scores' products."""
    threads = 'mxOption(key = "Number of Threads", value = parallel::detectCores())'
    job = threads + _OPENMX % str(errors).upper()
    return _from_intercepts(_in_r("OpenMx", job, "found", x=data), data)


def r_mirt_mml(data: pd.DataFrame, errors: bool) -> Outcome:
    job = f"fit <- mirt(x, 1, SE = {str(errors).upper()}, verbose = FALSE)"
    found = "coef(fit, simplify = TRUE)$items[, 1:(max(x) + 1)]"
    return _from_intercepts(_in_r("mirt", job, found, x=data), data)


def tam_mml(data: pd.DataFrame, errors: bool) -> Outcome:
    job = "fit <- tam.mml.2pl(x, verbose = FALSE, control = list(nodes = seq(-6, 6, len = 61)))"
    return _from_intercepts(_in_r("TAM", job, "fit$B[, 2, 1], -fit$xsi$xsi", x=data), data)


def irtkit_regression(data: pd.DataFrame) -> Outcome:
    items, covariates = data.filter(like="q"), data.filter(like="x")
    fit, formula = irt.fit_cml(items), "~ " + " + ".join(covariates)
    seconds, found = timed(lambda: irt.latent_regression(fit, data, formula), 3)
    return seconds, found.table.loc[covariates.columns, "estimate"].to_numpy()


def tam_regression(data: pd.DataFrame) -> Outcome:
    """With the same fixed items. It is spared the standard errors."""
    items = data.filter(like="q")
    fixed = irt.fit_cml(items).items.filter(like="threshold").reset_index(drop=True)
    job = """fit <- tam.mml(x, Y = y, xsi.fixed = cbind(seq_len(ncol(x)), b), verbose = FALSE,
      control = list(nodes = seq(-6, 6, len = 41)))"""
    return _in_r("TAM", job, "fit$beta[-1]", x=items, y=data.filter(like="x"), b=fixed)


def irtkit_two_factors(data: pd.DataFrame) -> Outcome:
    seconds, fit = timed(lambda: irt.fit_mml(data, factors=2), 15)
    return seconds, fit.loglik


def mirt_two_factors(data: pd.DataFrame) -> Outcome:
    import mirt

    seconds, fit = timed(
        lambda: mirt.fit_mirt(data.to_numpy(), "GRM", 2, compute_standard_errors=False), 3
    )
    return seconds, fit.log_likelihood


def irtkit_cml(data: pd.DataFrame, engine: str = "auto") -> Outcome:
    seconds, _ = timed(lambda: irt.fit_cml(data, engine=engine).parameters(), 31)
    return seconds, irt.fit_cml(data, engine=engine).loglik


def psychotools_cml(data: pd.DataFrame, engine: str = "") -> Outcome:
    estimate = "raschmodel" if data.max().max() == 1 else "pcmodel"
    return _in_r("psychotools", f"fit <- {estimate}(x); v <- vcov(fit)", "logLik(fit)", x=data)


def fast_mlsirm_cml(data: pd.DataFrame) -> Outcome:
    from fast_mlsirm import fit_rasch_cml

    seconds, fit = timed(lambda: fit_rasch_cml(data.to_numpy(), max_iter=100, tol=1e-8), 15)
    return seconds, fit["loglik"]


def irtkit_jml(data: pd.DataFrame) -> Outcome:
    seconds, table = timed(lambda: irt.fit_jml(data).parameters(), 31)
    return seconds, table["estimate"].to_numpy()


def tam_jml(data: pd.DataFrame) -> Outcome:
    measurable = data[data.sum(axis=1).between(1, data.shape[1] - 1)]
    job = "fit <- TAM::tam.jml(x, bias = FALSE, verbose = FALSE)"
    return _in_r("TAM", job, "fit$xsi - mean(fit$xsi)", x=measurable)


def irtkit_martin_lof(data: pd.DataFrame, engine: str, bootstrap: int = 1000) -> Outcome:
    scales, options = (
        [data.columns[0::2], data.columns[1::2]],
        {"engine": engine, "bootstrap": bootstrap},
    )
    seconds, test = timed(
        lambda: irt.martin_lof(data, scales, seed=1, progress=False, **options), 15
    )
    return seconds, test.statistic


_MARTIN_LOF = """
n_log_n <- function(n) sum(n[n > 0] * log(n[n > 0]))
loglik <- function(x) psychotools::pcmodel(x, hessian = FALSE, nullcats = "ignore")$loglik
statistic <- function(x) {
  a <- x[, c(TRUE, FALSE)]; d <- x[, c(FALSE, TRUE)]
  2 * (n_log_n(table(rowSums(a), rowSums(d))) - n_log_n(table(rowSums(x))) +
       loglik(a) + loglik(d) - loglik(x))
}
for (rows in split(seq_len(nrow(y)), (seq_len(nrow(y)) - 1) %/% nrow(x))) statistic(y[rows, ])
"""


def psychotools_martin_lof(data: pd.DataFrame, engine: str, bootstrap: int = 1000) -> Outcome:
    """The three fits of ten replicates, scaled up. It is spared the simulation and the errors."""
    fit = irt.fit_cml(data)
    simulated = pd.concat(irt.simulate(fit, seed=k) for k in range(PEER_REPLICATES))
    seconds, answer = _in_r("psychotools", _MARTIN_LOF, "statistic(x)", x=data, y=simulated)
    return seconds * (bootstrap + 1) / PEER_REPLICATES, answer


def irtkit_sum_score_fit(data: pd.DataFrame) -> Outcome:
    fit = irt.fit_mml(data)
    return timed(lambda: irt.sum_score_fit(fit, data), 51)[0], None


def mirt_sum_score_fit(data: pd.DataFrame) -> Outcome:
    import mirt

    fit = _mirt_fit(data, False)
    return timed(lambda: mirt.itemfit(fit, data.to_numpy(), ["S_X2"]), 51)[0], None


def irtkit_wle(data: pd.DataFrame) -> Outcome:
    fit = irt.fit_mml(data)
    seconds, scores = timed(lambda: irt.score(fit, data, method="wle"), 31)
    return seconds, scores["theta"].to_numpy()


def mirt_wle(data: pd.DataFrame) -> Outcome:
    import mirt

    fit = _mirt_fit(data, False)
    seconds, scores = timed(lambda: mirt.fscores(fit, data.to_numpy(), "WLE"), 3)
    return seconds, np.ravel(scores.theta)


def irtkit_polychoric(data: pd.DataFrame) -> Outcome:
    seconds, matrix = timed(lambda: irt.polychoric(data), 31)
    return seconds, matrix.to_numpy().ravel()


def irtkit_pairs(data: pd.DataFrame) -> Outcome:
    fit = irt.fit_mml(data)
    seconds, result = timed(lambda: irt.local_dependence(fit, data), 15)
    matrix = np.eye(data.shape[1])
    first, second = np.triu_indices(len(matrix), 1)
    matrix[first, second] = matrix[second, first] = result.table["observed_corr"]
    return seconds, matrix.ravel()


def psych_polychoric(data: pd.DataFrame) -> Outcome:
    return _in_r("psych", "r <- polychoric(x, correct = 0, progress = FALSE)", "r$rho", x=data)


def irtkit_pseudocount_bootstrap(data: pd.DataFrame) -> Outcome:
    fit = irt.fit_mml(data, "gpcm")
    return timed(lambda: irt.pseudocount_fit(fit, bootstrap=100, seed=1, progress=False))[0], None


r_megabytes = []  # of each run of R by this process

_TIMED = """
suppressMessages(library(%s))
job <- quote({%s})
once <- function() system.time(capture.output(invisible(eval(job, globalenv()))))[["elapsed"]]
seconds <- once()
if (seconds < 10) seconds <- median(c(seconds, once(), once()))
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
cat(seconds, as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE))) / 1024, %s)
"""


def _in_r(package: str, job: str, answer: str, **tables: pd.DataFrame) -> Outcome:
    seconds, megabytes, *values = run_r(_TIMED % (package, job, answer), package, **tables)
    r_megabytes.append(megabytes or np.nan)
    return seconds, np.array(values)
