"""How often 95% limits from marginal ML cover the true values, on simulated data.

The true values come from a fit to 200,000 simulated people, and the data are drawn from them.
"""

import warnings

import numpy as np
import pandas as pd
from harness import graded_data

import irtkit as irt

DATA_SETS = 1000
PEOPLE = 1000
# Items, categories and the arguments of fit_mml.
DESIGNS = {
    "rasch": (10, 2, {"model": "rasch"}),
    "1pl": (10, 2, {"model": "1pl"}),
    "2pl": (10, 2, {}),
    "2pl, probit": (10, 2, {"link": "probit"}),
    "2pl, 30% missing": (15, 2, {}),
    "2pl, weights": (10, 2, {}),
    "3pl": (20, 2, {"model": "3pl"}),
    "4pl": (20, 2, {"model": "4pl"}),
    **{name: (8, 4, {"model": name}) for name in ("grm", "pcm", "gpcm", "rsm", "grsm", "nominal")},
}


def true_model(n_items: int, n_categories: int, options: dict[str, str]) -> irt.Fit:
    limits = {"3pl": {"guessing": 0.2}, "4pl": {"guessing": 0.2, "ceiling": 0.9}}
    data = graded_data(200_000, n_items, n_categories, seed=1)
    if fixed := limits.get(options.get("model", "")):
        plain = irt.fit_mml(data).items
        fixed |= {"slope": plain["slope"], "threshold": plain["threshold1"]}
        options = options | {"fixed": fixed, "mean": 0, "sd": 1}
    return irt.fit_mml(data, **options)


def coverage(name: str, n_items: int, n_categories: int, options: dict[str, str]) -> pd.Series:
    truth, rng = true_model(n_items, n_categories, options), np.random.default_rng(1)
    form = "intercept" if name == "nominal" else "threshold"
    true_values, tables = truth.parameters(form), []
    for _ in range(DATA_SETS):
        data = irt.simulate(truth, PEOPLE, seed=rng)
        data = data.mask(rng.random(data.shape) < 0.3) if "missing" in name else data
        weights = rng.gamma(2, size=PEOPLE) if "weights" in name else None
        fit = irt.fit_mml(data, weights=weights, **options)
        if fit.converged and len(table := fit.parameters(form)) == len(true_values):
            tables.append(true_values["estimate"].between(table["lower"], table["upper"]))
    kind = true_values["parameter"].str.rstrip("0123456789").replace("intercept", "threshold")
    covered = 100 * pd.concat(tables, axis=1).mean(axis=1)
    return pd.concat([pd.Series({"fits": len(tables)}), covered.groupby(kind).mean()])


if __name__ == "__main__":
    warnings.simplefilter("ignore", irt.IrtkitWarning)
    rows = {name: coverage(name, *design) for name, design in DESIGNS.items()}
    print(pd.DataFrame(rows).T.round(1).to_string(na_rep=""))
