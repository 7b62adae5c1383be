"""How often each method of DIF flags clean items and shifted ones, on simulated data.

It takes about an hour of one core. With --keep, an interrupted run goes on.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import designs
import numpy as np
import pandas as pd
from harness import markdown

import irtkit as irt

BATCH = 10
RASCH = {"cml": {"method": "cml"}, "mh": {"method": "mh"}}
ALONG = {"logistic": {"method": "logistic"}, "score": {"method": "score", "model": "gpcm"}}
SLOPES = RASCH | {"mml": {"model": "gpcm", "population": "auto"}} | ALONG
SHIFTED = partial(designs.groups, shift=0.6)
# The simulation, how many of the first items are shifted, and the methods.
DESIGNS = {
    "Rasch items": (partial(SHIFTED, rasch=True), 0, RASCH),
    "Rasch items, 5 shifted": (partial(SHIFTED, rasch=True), 5, RASCH),
    "Slopes differ": (SHIFTED, 0, SLOPES),
    "Slopes differ, a floor in group b": (partial(SHIFTED, floor=True), 0, SLOPES),
    "The 4 flattest shifted": (SHIFTED, 4, SLOPES),
    "The 5 steepest shifted": (designs.steep_items_shifted, 5, SLOPES),
    "Age": (designs.ages, 0, ALONG),
    "Age, the 4 flattest shifted": (designs.ages, 4, ALONG),
    "Age, Rasch items, 5 shifted": (
        partial(designs.ages, rasch=True),
        5,
        ALONG | {"score": {"method": "score", "model": "pcm"}},
    ),
}


def run_batch(folder: Path, design: str, first: int) -> pd.DataFrame:
    path = folder / f"{list(DESIGNS).index(design)}-{first}.csv"
    if path.exists():
        return pd.read_csv(path)
    os.environ["IRTKIT_THREADS"] = "1"
    (simulate, n_shifted, methods), rows = DESIGNS[design], []
    for seed in range(first, first + BATCH):
        data = simulate(seed, n_shifted=n_shifted)
        for method, options in methods.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", irt.IrtkitWarning)
                p = irt.dif(data, "group", purify=True, **options).table["p_value"].to_numpy()
            flagged = 100 * (p <= 0.05)
            shifted = flagged[:n_shifted].mean() if n_shifted else np.nan
            rows.append(
                (
                    design,
                    method,
                    flagged[n_shifted:].mean(),
                    shifted,
                    100 * bool(caught),
                    np.isnan(p).sum(),
                )
            )
    table = pd.DataFrame(
        rows, columns=["Design", "method", "clean", "shifted", "warned", "untested"]
    )
    table.to_csv(path, index=False)
    return table


def cells(counts: pd.DataFrame) -> str:
    means = counts.groupby(["Design", "method"], sort=False).mean()
    text = [
        f"{clean:.1f}"
        + f" / {shifted:.0f}" * (not np.isnan(shifted))
        + f" (warns {warned:.0f})" * (warned >= 5)
        for clean, shifted, warned, _ in means.itertuples(index=False)
    ]
    table = pd.Series(text, means.index).unstack(sort=False).fillna("")
    return markdown(table.reset_index().to_dict("records"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--keep", type=Path, help="a folder for the finished batches")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch, ProcessPoolExecutor(options.workers) as pool:
        (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
        batches = [
            pool.submit(run_batch, folder, design, first)
            for first in range(0, options.data_sets, BATCH)
            for design in DESIGNS
        ]
        counts = pd.concat(batch.result() for batch in batches)
    print(cells(counts), f"Untested items: {counts['untested'].sum()}", sep="\n\n")
