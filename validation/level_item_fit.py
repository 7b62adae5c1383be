"""How often the IRTFIT tests reject at the 5% level, on simulated data with estimated parameters.

Binary items follow the 2PL and the others the graded model.
"""

import warnings

import pandas as pd
from harness import graded_data

import irtkit as irt

TESTS_PER_DESIGN = 4000  # data sets × items
DESIGNS = [(n, k, m) for m in (2, 5) for k in (5, 10, 40) for n in (300, 3000)]


def p_values(data: pd.DataFrame, seed: int) -> dict[str, pd.Series]:
    fit = irt.fit_mml(data)
    if not fit.converged:
        return {}
    subtotal, stone = (
        irt.sum_score_fit(fit).table,
        irt.pseudocount_fit(fit, seed=seed, progress=False).table,
    )
    return {
        "S-X2": subtotal["p_X2"],
        "S-G2": subtotal["p_G2"],
        "S-X2 total": irt.sum_score_fit(fit, scale="total").table["p_X2"],
        "X2*": stone["p_X2"],
        "G2*": stone["p_G2"],
        "X2* unadjusted": stone["p_X2_unadjusted"],
        "LD X2": irt.local_dependence(fit).table["p_X2"],
        "Q1": irt.grouped_fit(fit).table["p_X2"],
    }


def level(n: int, n_items: int, n_categories: int) -> dict[str, float]:
    seeds = range(TESTS_PER_DESIGN // n_items)
    runs = [
        p for seed in seeds if (p := p_values(graded_data(n, n_items, n_categories, seed), seed))
    ]
    pooled = {name: pd.concat(run[name] for run in runs) for name in runs[0]}
    rates = {name: 100 * (p.dropna() <= 0.05).mean() for name, p in pooled.items()}
    return {"fits": len(runs), **rates, "X2* no df": 100 * pooled["X2*"].isna().mean()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", irt.IrtkitWarning)
    levels = {" x ".join(map(str, design)): level(*design) for design in DESIGNS}
    print(pd.DataFrame(levels).T.round(1).to_string())
