import pytest
from support import assert_close

import irtkit as irt


def test_tables_and_the_way_back(neuroticism, tmp_path):
    fit = irt.fit_mml(neuroticism)
    items, pairs = irt.sum_score_fit(fit), irt.local_dependence(fit)
    tables = irt.irtfit_tables(pairs, items)
    assert list(tables) == ["_fit", "_freq", "_ld"]
    assert_close(tables["_fit"]["Prob_X2"], items.table["p_X2"], 0)
    assert_close(tables["_ld"]["res_corr"], pairs.table["residual_corr"], 0)
    tables["_freq"].to_csv(tmp_path / "run_freq.csv", index=False)
    back, keys = irt.read_frequencies(tmp_path / "run_freq.csv"), ["item", "score", "category"]
    counts = [
        frequencies.query("n > 0").sort_values(keys)[["observed", "expected"]]
        for frequencies in (back, items.frequencies)
    ]
    assert_close(*counts, 1e-9)
    irt.plot.category_fit(back, items=neuroticism.columns[0]).draw()
    with pytest.raises(irt.InputError, match="one of each at most"):
        irt.irtfit_tables(items, items)
