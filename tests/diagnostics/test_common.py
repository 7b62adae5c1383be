"""What the tests of items and pairs have in common."""

import pickle

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow

import irtkit as irt


def test_booklets_with_no_complete_case():
    data, _ = slow.simulated(["2pl"] * 12, 800, 3)
    data = data.astype(float)
    data.iloc[:400, 0] = data.iloc[400:, 1] = np.nan
    fit = irt.fit_mml(data)
    by_score = irt.sum_score_fit(fit)
    assert by_score.table["n"].tolist() == data.count().tolist()
    assert list(by_score.frequencies["group"].unique()) == ["booklet 1", "booklet 2"]
    assert irt.pseudocount_fit(fit, seed=1).table["p_X2_unadjusted"].notna().all()
    table = irt.local_dependence(fit).table
    assert (table["note"][0], table["n"][0], table["X2"].isna().sum()) == (
        "nobody answered both",
        0,
        1,
    )


@pytest.mark.parametrize("estimator", [irt.fit_cml, irt.fit_jml, irt.fit_mml])
def test_every_estimator_and_freq(verbal, estimator):
    data = verbal.iloc[:, :6]
    fits = estimator(data), estimator(data.value_counts().reset_index(), freq="count")
    for test, options in [
        (irt.sum_score_fit, {"scale": "subtotal"}),
        (irt.pseudocount_fit, {"seed": 1}),
        (irt.local_dependence, {}),
        (irt.grouped_fit, {}),
    ]:
        expanded, grouped = (test(fit, **options) for fit in fits)
        pd.testing.assert_frame_equal(expanded.table, grouped.table, rtol=1e-4, atol=1e-6)
        assert expanded.table["X2"].notna().all()
        assert str(pickle.loads(pickle.dumps(expanded))) == str(expanded)
        assert "<table" in expanded._repr_html_()


def test_bad_options(mixed):
    for test, options, message in [
        (irt.sum_score_fit, {"scale": "rest"}, "'subtotal', 'total'"),
        (irt.sum_score_fit, {"grid": (5, -5, 0.1)}, "grid must be"),
        (irt.local_dependence, {"min_expected": -1}, "0 or more"),
        (irt.pseudocount_fit, {"replications": 1}, "cannot estimate a variance"),
        (irt.pseudocount_fit, {"grid": (1, 5, 1), "theta_bound": 0.5}, "within theta_bound"),
    ]:
        with pytest.raises(irt.InputError, match=message):
            test(mixed[1], **options)
