"""The power of family-wise bootstrap p-values against Holm's adjustment, on simulated data.

Holm's method is applied to the asymptotic p-values, and to those of the same bootstrap. A
procedure's level is the share of data sets, with nothing planted, in which it names anything.
"""

import argparse
import warnings

import designs
import numpy as np
from harness import markdown

import irtkit as irt
from irtkit.support.p_values import holm_p

REPLICATES = 499


def rare_items(seed: int, planted: bool) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    locations = np.r_[0, np.linspace(-1.5, 1.5, 14), np.linspace(4, 4.6, 5)]
    fitting = designs.answer(rng.normal(0, 1.5, 400), np.ones(20), locations, 2, rng)
    fit = irt.fit_cml(designs.rare_items(seed) if planted else fitting)
    table = irt.conditional_fit(fit, bootstrap=REPLICATES, seed=seed, progress=False).table
    return _adjusted(table["p_outfit"], table["p_bootstrap_outfit"], table["p_familywise_outfit"])


def flatter_item(seed: int, planted: bool) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    slopes = np.r_[0.55 if planted else 1, np.ones(9)]
    data = designs.answer(rng.normal(0, 1.2, 400), slopes, designs.spread(10), 3, rng)
    fit = irt.fit_cml(data, engine="newton")
    table = irt.sum_score_fit(fit, bootstrap=REPLICATES, seed=seed, progress=False).table
    return _adjusted(table["p_X2"], table["p_bootstrap"], table["p_familywise"])


def _adjusted(asymptotic, bootstrap, familywise) -> dict[str, np.ndarray]:
    return {
        "Family-wise": familywise.to_numpy(),
        "Holm, bootstrap p": holm_p(bootstrap.to_numpy()),
        "Holm, asymptotic p": holm_p(asymptotic.to_numpy()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    seeds, rows = range(parser.parse_args().data_sets), []
    warnings.simplefilter("ignore", irt.IrtkitWarning)
    for name, study in {
        "Outfit, rare_items": rare_items,
        "S-X², a flatter item": flatter_item,
    }.items():
        for planted in (False, True):
            runs = []
            for seed in seeds:
                try:
                    runs.append(study(seed, planted))
                except irt.InputError:  # nobody endorsed a rare item
                    continue
            found = {k: np.array([run[k] for run in runs]) <= 0.05 for k in runs[0]}
            rates = {
                k: 100 * (v[:, 0] if planted else v.any(axis=1)).mean() for k, v in found.items()
            }
            rows.append(
                {
                    "Test": name,
                    "Percentage": "power" if planted else "level",
                    "Data sets": len(runs),
                    **rates,
                }
            )
    print(markdown(rows))
