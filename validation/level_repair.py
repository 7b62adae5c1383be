"""Whether a repaired fit passes its own tests at their level, on simulated data."""

import argparse
import warnings

import designs
import numpy as np
import pandas as pd
from calibration import p_values
from harness import markdown

import irtkit as irt
from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics import registry
from irtkit.diagnostics.shared.diagnostic import Context
from irtkit.fits.source import Source
from irtkit.support.faces import unwrap

TESTS = (
    "model_fit",
    "andersen_lr",
    "martin_lof",
    "sum_score_fit",
    "conditional_fit",
    "local_dependence",
)
HALVES = {"first": ["i1+i2", "i3", "i4"], "second": ["i5", "i6", "i7", "i8"]}
REPLICATES = 19


def rejections(design: str, seed: int) -> list[tuple[str, str, float]]:
    fit = irt.fit_cml(getattr(designs, design)(seed), dependence=[("i1", "i2")], engine="newton")
    found = irt.locate_misfit(fit, bootstrap=99, seed=seed, progress=False)
    rows = [
        ("The repair is called not enough", "", float("not enough" in str(found.summary().notes)))
    ]
    if design == "dependent_pair":
        plan = Bootstrap.of(REPLICATES, seed, None, None, False)
        results = registry.run_tests(
            Context(Source.of(unwrap(fit)), plan, None, HALVES), {name: {} for name in TESTS}
        )[0]
        for label, kind, p in (row for result in results.items() for row in p_values(*result)):
            rows.append((label, kind, (np.asarray(p)[np.isfinite(p)] <= 0.05).mean()))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=300)
    seeds = range(parser.parse_args().data_sets)
    warnings.simplefilter("ignore", irt.IrtkitWarning)
    for design in ("dependent_pair", "copied_answers"):
        table = pd.DataFrame(
            [row for seed in seeds for row in rejections(design, seed)],
            columns=["Test", "p", "rate"],
        )
        rates = (100 * table.groupby(["Test", "p"], sort=False)["rate"].mean()).map("{:.1f}".format)
        cells = rates.groupby("Test", sort=False).agg(" / ".join)
        print(markdown([{"Test": test, design: cell} for test, cell in cells.items()]), end="\n\n")
