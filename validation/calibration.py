"""The level and the power of every test, asymptotic beside bootstrap, on simulated data.

These designs have normal people; `verdicts.py` goes on to harder ones. It takes about 100 minutes
of one core. With --keep, an interrupted run goes on.
"""

import argparse
import os
import warnings
from collections.abc import Collection
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from harness import graded_data, partial_credit_data, steps

import irtkit as irt
from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics import registry
from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.shared.diagnostic import Context
from irtkit.fits.source import Source
from irtkit.support.faces import unwrap

REPLICATES, BATCH = 99, 20
DESIGNS = {
    "300 × 6 × 2": (300, 6, 2),
    "200 × 15 × 4": (200, 15, 4),
    "2,000 × 6 × 4": (2000, 6, 4),
    "2,000 × 20 × 2": (2000, 20, 2),
    "400 × 7 × 3, gaps": (400, 7, 3),
}
MISSING = 0.1  # of the responses, in a design with gaps
SHORT = 7  # items, with which estimated scores do most harm
ESTIMATORS = ("MML", "CML", "JML")
FAULTS = ("Flat item", "Dip", "Dependent pair", "Two factors", "DIF")
FOR_JML = ("300 × 6 × 2", "2,000 × 6 × 4")  # where its bias is worst
# The tests of the registry that need no run after an estimator; all others are run.
# `verdicts.py` runs locate_misfit.
LEFT_OUT = {
    "MML": {"conditional_fit", "andersen_lr", "martin_lof", "locate_misfit"},
    "CML": {"pseudocount_fit", "population_fit", "locate_misfit"},
    "JML": set(TESTS) - {"sum_score_fit", "residual_fit"},
}


def run_tests(
    data: pd.DataFrame, estimator: str, model: str | None, seed: int, tests: Collection[str] = TESTS
) -> dict[str, object]:
    fit = {
        "MML": lambda: irt.fit_mml(data, model),
        "CML": lambda: irt.fit_cml(data, engine="newton"),
        "JML": lambda: irt.fit_jml(data),
    }[estimator]()
    left_out = LEFT_OUT[estimator] | (set(TESTS) - set(tests))
    if estimator == "CML" and data.shape[1] > SHORT:
        left_out |= {"local_dependence", "grouped_fit", "model_fit"}
    if estimator == "MML" and seed % 5:  # it needs a fit for each item
        left_out.add("dif")
    group = pd.Series(np.arange(len(data)) % 2)
    halves = {"odd": list(data.columns[0::2]), "even": list(data.columns[1::2])}
    plan = Bootstrap.of(REPLICATES, seed, None, None, False)
    chosen = {name: {} for name, test in TESTS.items() if test.statistics and name not in left_out}
    results, refused = registry.run_tests(
        Context(Source.of(unwrap(fit)), plan, group, halves), chosen
    )
    if refused or not fit.converged:
        raise irt.InputError(refused)
    return results | (
        {"dif mh": irt.dif(fit, group, method="mh")}
        if estimator == "CML" and "dif" in tests
        else {}
    )


def p_values(name: str, result: object) -> list[tuple[str, str, np.ndarray]]:
    """(statistic, kind of p, its values by item, pair or person)."""
    test, _, variant = name.partition(" ")
    table, rows = getattr(result, "items", None), []
    table = table if isinstance(table, pd.DataFrame) else getattr(result, "table", result)
    if test == "residual_pca":
        rows.append(("Smith's share", "bootstrap", [result.t_tests["p_bootstrap"]]))
    for statistic in TESTS[test].statistics:
        label, column, suffix = (
            f"{statistic.label} {variant}".strip(),
            statistic.asymptotic,
            statistic.suffix,
        )
        if not isinstance(table, pd.DataFrame):
            rows += [(label, "asymptotic", [result.p_value])] if column else []
            rows.append((label, "bootstrap", [result.p_bootstrap]))
            continue
        if column:
            p = table[column]
            p = (p.abs() < 1.96).astype(float).where(p.notna()) if column.endswith("_z") else p
            rows.append((label, "asymptotic", p))
        if "p_bootstrap" in table:
            rows.append((label, "bootstrap", table[f"p_bootstrap{suffix}"]))
            rows.append((label, "family-wise", [table[f"p_familywise{suffix}"].min()]))
    return rows


def with_fault(fault: str, seed: int) -> pd.DataFrame:
    """Partial credit data, 500 × 10 × 3, with the fault in the first item or pair."""
    rng, n, n_items = np.random.default_rng([seed, 1]), 500, 10
    theta = np.tile(rng.normal(size=n), (n_items, 1))
    locations = np.r_[0, 0, rng.normal(0, 0.8, n_items - 2)]
    if fault == "Flat item":
        theta[0] *= 0.65
    elif fault == "Dip":
        theta[0] = 1.5 * theta[0] - 2 * theta[0] * np.exp(-(theta[0] ** 2))
    elif fault == "Two factors":
        theta[1::2] = 0.7 * theta[0] + np.sqrt(1 - 0.7**2) * rng.normal(size=n)
    elif fault == "DIF":
        theta[0, 1::2] -= 0.4
    rises = (theta - locations[:, None])[:, :, None] - steps(3)
    z = np.concatenate([np.zeros((n_items, n, 1)), rises.cumsum(axis=2)], axis=2)
    x = (z + rng.gumbel(size=z.shape)).argmax(axis=2)
    if fault == "Dependent pair":
        x[1] = np.where(rng.random(n) < 0.1, x[0], x[1])
    return pd.DataFrame(x.T, columns=[f"q{k}" for k in range(1, n_items + 1)])


def case(design: str, estimator: str, seed: int) -> tuple[pd.DataFrame, str | None]:
    """The data, and the model for a marginal fit."""
    if design in FAULTS:
        return with_fault(design, seed), "gpcm"
    data = (graded_data if estimator == "MML" else partial_credit_data)(*DESIGNS[design], seed)
    if design.endswith("gaps"):
        data = data.mask(np.random.default_rng([seed, 2]).random(data.shape) < MISSING)
    return data, None


def run_batch(
    folder: Path, design: str, estimator: str, first: int, tests: list[str]
) -> pd.DataFrame:
    """How many p-values there were, and how many were 0.05 or less."""
    path = folder / f"{[*DESIGNS, *FAULTS].index(design)}-{estimator}-{first}.csv"
    if path.exists():
        return pd.read_csv(path)
    os.environ["IRTKIT_THREADS"] = "1"
    warnings.simplefilter("ignore", irt.IrtkitWarning)
    rows = []
    for seed in range(first, first + BATCH):
        data, model = case(design, estimator, seed)
        try:
            results = run_tests(data, estimator, model, seed, tests)
        except irt.InputError:  # no finite or no converged estimates
            rows.append((design, estimator, "Data sets", "left out", 1, 1))
            continue
        rows.append((design, estimator, "Data sets", "left out", 1, 0))
        rows.append(
            (
                design,
                estimator,
                "Replicates",
                "left out",
                REPLICATES,
                max((getattr(own, "n_failed", 0) for own in results.values()), default=0),
            )
        )
        for name, kind, p in (row for result in results.items() for row in p_values(*result)):
            p = np.asarray(p, float)[: 1 if design in FAULTS and name != "lz*" else None]
            rows.append((design, estimator, name, kind, np.isfinite(p).sum(), (p <= 0.05).sum()))
    keys = ["design", "estimator", "test", "p"]
    table = pd.DataFrame(rows, columns=[*keys, "n", "rejected"])
    table = table.groupby(keys, sort=False).sum().reset_index()
    table.to_csv(path, index=False)
    return table


def percentages(counts: pd.DataFrame, digits: int) -> str:
    """A Markdown table whose cells are asymptotic / bootstrap / family-wise."""
    sums = counts.groupby(["estimator", "test", "design", "p"], sort=False).sum()
    rates = (100 * sums["rejected"] / sums["n"]).map(f"{{:.{digits}f}}".format).unstack(sort=False)
    cells = (
        rates.reindex(columns=["asymptotic", "bootstrap", "family-wise"])
        .astype(object)
        .fillna("-")
        .agg(" / ".join, axis=1)
    )
    cells = cells.str.replace(r"( / -)+$", "", regex=True).where(
        rates["left out"].isna(), rates["left out"]
    )
    designs = list(counts["design"].unique())
    lines = [["Fit", "Test", *designs], ["---"] * (2 + len(designs))]
    for row in counts[["estimator", "test"]].drop_duplicates().itertuples(index=False):
        lines.append([*row, *(cells.get((*row, design), "") for design in designs)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000, help="for each design's level")
    parser.add_argument("--fits", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    parser.add_argument("--tests", nargs="+", choices=TESTS, default=list(TESTS))
    parser.add_argument(
        "--keep", type=Path, help="a folder for the finished batches of these tests"
    )
    options = parser.parse_args()
    sizes = dict.fromkeys(DESIGNS, options.data_sets) | dict.fromkeys(
        FAULTS, options.data_sets // 10
    )
    with TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
        batches = [
            pool.submit(run_batch, folder, design, estimator, first, options.tests)
            for estimator in options.fits
            for first in range(0, options.data_sets, BATCH)
            for design, size in sizes.items()
            if first < size and (estimator != "JML" or design in FOR_JML)
        ]
        counts = pd.concat(batch.result() for batch in batches)
    planted = counts["design"].isin(FAULTS)
    print("Level", percentages(counts[~planted], 1), sep="\n\n")
    print("\nPower", percentages(counts[planted & (counts["p"] != "family-wise")], 0), sep="\n\n")
