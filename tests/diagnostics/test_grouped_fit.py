"""PROC IRT's item fit against its formulas."""

import numpy as np
import pandas as pd
import slow_irt as slow
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import assert_close

import irtkit as irt


def test_grouped_fit_matches_the_formulas():
    data, model = slow.simulated(["2pl", "3pl", "grm", "gpcm"] * 3, 700, 1, missing=0.1)
    fit = irt.fit_mml(data, model)
    ours = irt.grouped_fit(fit).table
    theta = irt.score(fit)["theta"]
    for name, item in zip(data, slow.items_of(fit)[0], strict=True):
        scores = theta[data[name].notna()]
        group = np.floor(scores.rank() * 10 / (len(scores) + 1))
        observed = pd.crosstab(group, data[name]).to_numpy()
        expected = (
            pd.DataFrame(slow.probabilities(item, scores.to_numpy()).T)
            .groupby(group.to_numpy())
            .sum()
        )
        x2, g2 = (
            stats.power_divergence(observed, expected, axis=None, lambda_=k)[0] for k in (1, 0)
        )
        df = 10 * (observed.shape[1] - 1) - (len(item) - 2)
        rmsea = np.sqrt(max(x2 - df, 0) / df / (len(scores) - 1))
        row = ours.loc[name, ["n", "X2", "G2", "df", "p_X2", "rmsea"]]
        assert_close(row, [len(scores), x2, g2, df, stats.chi2.sf(x2, df), rmsea], 1e-3)
    assert_close(ours["p_X2_holm"], multipletests(ours["p_X2"], method="holm")[1], 1e-12)
    assert "inflates them on short tests" in str(irt.grouped_fit(fit))
