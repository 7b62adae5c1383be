"""What samples of different sizes can show, on simulated questionnaires of 12 items.

The first table has the root mean square errors of estimates. The second has the percentage of data
sets in which `locate_misfit` names the one planted cause, whatever else it names.
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cause_designs as designs
import numpy as np
import pandas as pd
from causes import FLAT, PAIR, SLOPES, TWO_SCALES, findings, items
from harness import markdown
from study import study_parser

import irtkit as irt

SIZES = (100, 250, 500, 1000)
N_ITEMS = 12


def shared_pair(seed, *, people):
    """i1 and i2 share a second trait with an SD of 1."""
    return designs.item_cluster(seed, size=2, people=people)


def dif_item(seed, *, people):
    """i1 is half a logit harder in the second of two equal groups."""
    rng = np.random.default_rng(seed)
    level = designs.one_trait(people, N_ITEMS, rng)
    level[1::2, 0] -= 0.5
    return designs.draw(level, 4, rng).assign(group=np.arange(people) % 2)


CAUSES = {
    "Two traits that correlate 0.7": (designs.dimensions, TWO_SCALES),
    "Unequal slopes": (designs.unequal_slopes, (SLOPES,)),
    "An item with a slope of 0.4": (designs.flat_items, (FLAT,)),
    "A dependent pair": (shared_pair, (PAIR,)),
    "DIF of 0.5 logits": (dif_item, (("dif", items(1)),)),
}


def is_named(cause, people, seed):
    simulate, planted = CAUSES[cause]
    data = simulate(seed, people=people)
    fit = irt.fit_cml(data, items=f"i1-i{N_ITEMS}", engine="newton")
    found = irt.locate_misfit(fit, group=data.get("group"), bootstrap=99, seed=seed)
    return set(planted) <= findings(found)


def squared_errors(people, seed):
    locations = designs.spread(N_ITEMS)
    fit = irt.fit_cml(designs.fitting(seed, people=people), engine="newton")
    thresholds = fit.items.filter(like="threshold").to_numpy()
    errors = thresholds - locations[:, None] - np.linspace(-1, 1, 3)
    graded = irt.fit_mml(designs.graded(seed, slopes=(1, 2.5), people=people), "grm")
    return {
        "Partial credit model: an item's location": np.nanmean(errors.mean(axis=1) ** 2),
        "Partial credit model: a threshold": np.nanmean(errors**2),
        "Graded model: a slope": np.mean((graded.items["slope"] - np.linspace(1, 2.5, 12)) ** 2),
    }


def _set_up_worker():
    os.environ["IRTKIT_THREADS"] = "1"
    warnings.simplefilter("ignore", irt.IrtkitWarning)


def main():
    options = study_parser(__doc__, CAUSES, 200).parse_args()
    seeds = range(options.first_seed, options.first_seed + options.data_sets)
    with ProcessPoolExecutor(options.workers, initializer=_set_up_worker) as pool:
        errors = {
            n: pd.DataFrame(pool.map(partial(squared_errors, n), seeds)).mean() for n in SIZES
        }
        table = np.sqrt(pd.DataFrame(errors)).round(2).rename(columns=str)
        print(markdown(table.reset_index(names="Estimate").to_dict("records")), flush=True)
        rows = []
        for cause in options.designs:
            rates = {
                str(n): 100 * np.mean(list(pool.map(partial(is_named, cause, n), seeds)))
                for n in SIZES
            }
            rows.append({"Cause": cause, **rates})
        print(markdown(rows))


if __name__ == "__main__":
    main()
