"""How often the Rasch tests reject simulated data that fit, at the 5% level."""

import warnings

import numpy as np
import pandas as pd
from harness import partial_credit_data

import irtkit as irt

DATA_SETS = 1000
DESIGNS = [(300, 6, 2), (300, 8, 4), (3000, 8, 4), (1000, 20, 2), (200, 20, 5), (1000, 20, 5)]


def rejections(n: int, n_items: int, n_categories: int, seed: int) -> dict[str, float]:
    data = partial_credit_data(n, n_items, n_categories, seed)
    try:
        cml = irt.sum_score_fit(irt.fit_cml(data, engine="newton")).table
        jml = irt.sum_score_fit(irt.fit_jml(data)).table
    except irt.EstimationError:
        return {}
    halves = [data.columns[0::2], data.columns[1::2]]
    options = {"bootstrap": 99, "seed": seed, "engine": "newton", "progress": False}
    test, macro = (
        irt.martin_lof(data, halves, resample_scores=r, **options) for r in (False, True)
    )
    p = {
        "S-X2": cml["p_X2"].dropna(),
        "S-G2": cml["p_G2"].dropna(),
        "S-X2 after JML": jml["p_X2"].dropna(),
        "M-L bootstrap": test.p_bootstrap,
        "M-L resampled": macro.p_bootstrap,
        "M-L asymptotic": test.p_value,
    }
    return {name: 100 * np.mean(np.asarray(value) <= 0.05) for name, value in p.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", irt.DataWarning)
    rows = {}
    for design in DESIGNS:
        runs = pd.DataFrame([rejections(*design, seed) for seed in range(DATA_SETS)]).dropna()
        rows[" x ".join(map(str, design))] = {"data sets": len(runs), **runs.mean().round(1)}
    print(pd.DataFrame.from_dict(rows, "index").to_string())
