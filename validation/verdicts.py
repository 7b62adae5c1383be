"""The calibration study on the designs of `designs.py`: populations, booklets and planted causes.

It takes about two hours of one core. With --keep, an interrupted run goes on.
"""

import argparse
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import designs
import numpy as np
import pandas as pd
from calibration import p_values, percentages
from harness import markdown

import irtkit as irt
from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics import registry
from irtkit.diagnostics.shared.diagnostic import Context
from irtkit.fits.source import Source
from irtkit.support.faces import unwrap

# A bootstrap's level does not depend on its replicates, so few serve.
REPLICATES, SEARCH_REPLICATES, BATCH = 19, 99, 20
SHAPES = ("normal", "skewed", "bimodal", "floor")
FITTING = {shape: partial(designs.population, shape=shape) for shape in SHAPES} | {
    "booklets": designs.targeted_booklets,
    "symptoms": designs.symptoms,
}
FLAT, PAIR = ("item", "i1", None), ("pair", "i1", "i2")
PLANTED = {
    "flat_item": (designs.flat_item, [FLAT]),
    "dependent_pair": (designs.dependent_pair, [PAIR]),
    "copied_answers": (designs.copied_answers, [PAIR]),
    "rare_items": (designs.rare_items, [FLAT]),
    "two causes": (designs.several_causes, [FLAT, ("pair", "i2", "i3")]),
    "three causes": (
        partial(designs.several_causes, dif=True),
        [FLAT, ("pair", "i2", "i3"), ("dif", "i4", "group")],
    ),
}
OF_BOTH = ("model_fit", "sum_score_fit", "pseudocount_fit", "local_dependence")
TESTS = {"MML": (*OF_BOTH, "population_fit"), "CML": (*OF_BOTH, "conditional_fit", "residual_fit")}
# What was counted, of which kind, out of how many, and how often it happened.
Row = tuple[str, str, float, float]


def causes(fit: irt.Fit, group: pd.Series | None, seed: int) -> list[tuple]:
    found = irt.locate_misfit(
        fit, group=group, bootstrap=SEARCH_REPLICATES, seed=seed, progress=False
    )
    return list(found.table[["kind", "item", "other"]].itertuples(index=False, name=None))


def on_fitting_data(design: str, estimator: str, seed: int) -> Iterator[Row]:
    data = FITTING[design](seed, **({"rasch": estimator == "CML"} if design in SHAPES else {}))
    if estimator == "CML":
        fit = irt.fit_cml(data, engine="newton")
    else:
        fit = irt.fit_mml(data, "gpcm" if design in SHAPES else "pcm", population="auto")
    context = Context(Source.of(unwrap(fit)), Bootstrap.of(REPLICATES, seed, None, None, False))
    options = {name: {} for name in TESTS[estimator]}
    options["pseudocount_fit"] = {"replications": 0}
    results, refused = registry.run_tests(context, options)
    if refused or not fit.converged:
        raise irt.InputError(refused)
    for label, kind, p in (row for result in results.items() for row in p_values(*result)):
        if n := np.isfinite(p).sum():
            yield label, kind, n, (np.asarray(p) <= 0.05).sum()
    yield "Any cause is named", "share", 1, bool(causes(fit, None, seed))
    if estimator == "MML":
        yield "The normal is kept", "share", 1, "Population" not in unwrap(fit).facts
    if estimator == "MML" and design in SHAPES:
        slopes, truth = fit.parameters().query("parameter == 'slope'"), designs.true_slopes(10)
        yield "Slopes over their true values", "share", 10, (slopes["estimate"] / truth).sum()
        covered = (slopes["lower"] < truth) & (truth < slopes["upper"])
        yield "Their intervals cover", "share", 10, covered.sum()


def on_planted_data(design: str, estimator: str, seed: int) -> Iterator[Row]:
    simulate, planted = PLANTED[design]
    data = simulate(seed)
    group = data.pop("group") if "group" in data else None
    fit = irt.fit_cml(data, engine="newton") if estimator == "CML" else irt.fit_mml(data, "pcm")
    found = causes(fit, group, seed)
    named, guilty = ({name for cause in own for name in cause[1:]} for own in (found, planted))
    yield "Exactly the planted causes", "share", 1, set(found) == set(planted)
    yield "The planted causes come first", "share", 1, set(found[: len(planted)]) == set(planted)
    yield "An innocent item is named", "share", 1, bool(named - guilty - {None, "group"})


def run_batch(folder: Path, design: str, estimator: str, first: int) -> pd.DataFrame:
    path = folder / f"{design}-{estimator}-{first}.csv"
    if path.exists():
        return pd.read_csv(path)
    os.environ["IRTKIT_THREADS"] = "1"
    warnings.simplefilter("ignore", irt.IrtkitWarning)
    study, rows = on_fitting_data if design in FITTING else on_planted_data, []
    for seed in range(first, first + BATCH):
        try:
            rows += [*study(design, estimator, seed), ("Data sets", "left out", 1, 0)]
        except irt.InputError:  # no finite or no converged estimates
            rows.append(("Data sets", "left out", 1, 1))
    table = pd.DataFrame(rows, columns=["test", "p", "n", "rejected"]).astype({"rejected": float})
    table = table.groupby(["test", "p"], sort=False).sum().reset_index()
    table = table.assign(design=design, estimator=estimator)
    table.to_csv(path, index=False)
    return table


def shares(counts: pd.DataFrame) -> str:
    sums = counts.groupby(["estimator", "test", "design"], sort=False)[["rejected", "n"]].sum()
    rates = (100 * sums["rejected"] / sums["n"]).map("{:.1f}".format)
    return markdown(
        [
            {"Fit": fit, "Percentage": test, **own.droplevel([0, 1]).to_dict()}
            for (fit, test), own in rates.groupby(level=[0, 1], sort=False)
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--keep", type=Path, help="a folder for the finished batches")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch, ProcessPoolExecutor(options.workers) as pool:
        (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
        batches = [
            pool.submit(run_batch, folder, design, estimator, first)
            for first in range(0, options.data_sets, BATCH)
            for estimator in TESTS
            for design in [*FITTING, *PLANTED]
        ]
        counts = pd.concat(batch.result() for batch in batches)
    fitting, share = counts["design"].isin(FITTING), counts["p"] == "share"
    print(
        "Level",
        percentages(counts[fitting & ~share], 1),
        shares(counts[fitting & share]),
        sep="\n\n",
    )
    print("\nCauses", shares(counts[~fitting]), sep="\n\n")
