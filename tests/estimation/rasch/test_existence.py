"""Data with no finite estimates are refused, and no others."""

import numpy as np
import pandas as pd
import pytest
import slow_rasch as slow
from scipy.optimize import linprog
from support import assert_close, rasch_data

import irtkit as irt

both = pytest.mark.parametrize("estimator", [irt.fit_cml, irt.fit_jml])


def booklets():
    data = rasch_data(0, 400, [1] * 6).astype(float)
    data.iloc[:200, :3] = data.iloc[200:, 3:] = np.nan
    return data


@both
def test_disconnected_design(estimator):
    with pytest.raises(irt.EstimationError, match="disconnected.*sets {q1, q2, q3}, {q4, q5, q6}"):
        estimator(booklets())


@both
def test_equal_items_link_booklets(estimator):
    thresholds = estimator(booklets(), equal=[["q3", "q4"]]).items["threshold1"]
    assert thresholds["q3"] == pytest.approx(thresholds["q4"])


@both
def test_one_set_of_items_always_beats_another(estimator):
    rows = [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [1, 1, 1, 1, 0], [1, 1, 1, 0, 1]]
    with pytest.raises(irt.EstimationError, match="no finite estimate for d, e:"):
        estimator(pd.DataFrame(rows * 20, columns=list("abcde")))


@both
def test_guttman_scale(estimator):
    with pytest.raises(irt.EstimationError, match="There is no finite estimate.* a"):
        estimator(pd.DataFrame(np.tri(5, 4, -1, int).repeat(10, axis=0), columns=list("abcd")))


@both
@pytest.mark.parametrize("end", [0, 2])
def test_category_of_extreme_people_only(estimator, end, tmp_path):
    data = rasch_data(1, 300, [2] * 4)
    data["q3"] = data["q3"].replace(end, 1)
    data.loc[0] = end
    with pytest.warns(irt.DataWarning, match=f"Only people.*{end} of q3.*neighbouring"):
        fit = estimator(data)
    without = estimator(data.drop(index=0).assign(q3=data["q3"] - (end == 0)))
    assert_close(fit.loglik, without.loglik, 1e-6)
    fit.model.save(tmp_path / "model.json")
    for source in (fit, irt.load(tmp_path / "model.json")):
        theta = irt.score(source, data, method="wle")["theta"]
        assert theta[0] == (theta.max() if end else theta.min())
    assert np.isfinite(irt.sum_score_fit(fit).table["X2"]).all()


def test_spadi_pain_matches_erm(real_files):
    with pytest.warns(irt.DataWarning, match="0 of P1"):
        fit = irt.fit_cml(pd.read_csv(real_files / "SPADI.csv"), items="P1-P5")
    assert_close(fit.loglik, -907.4807, 0.001)


@pytest.mark.parametrize("estimator", [irt.fit_cml, irt.fit_mml])
def test_constant_items_are_set_aside_as_advised(lsat7, estimator):
    data = lsat7.assign(**{f"easy{k}": 1 for k in range(15)}, void=np.nan)
    with pytest.raises(irt.EstimationError, match="drop_constant=True"):
        estimator(data)
    with pytest.warns(irt.DataWarning, match="set aside.*easy0"):
        fit = estimator(data, drop_constant=True)
    assert_close(fit.loglik, estimator(lsat7).loglik, 1e-6)
    assert list(fit.items.index) == list(data)
    assert (fit.items["note"] != "").sum() == 16
    assert list(irt.sum_score_fit(fit, bootstrap=19, seed=1).table.index)[:5] == list(lsat7)
    with pytest.warns(irt.DataWarning, match="set aside"):
        assert_close(irt.refit(fit.model, data).loglik, fit.loglik, 1e-6)


def test_constant_and_empty_items(lsat7):
    with pytest.raises(irt.EstimationError, match="'easy' gave 1, nobody answered 'void'.*items="):
        irt.fit_cml(lsat7.assign(easy=1, void=np.nan))


def test_empty_item_on_a_rating_scale(verbal):
    with pytest.raises(irt.EstimationError, match="nobody answered 'void'"):
        irt.fit_cml(verbal.assign(void=np.nan), "rsm")


def test_only_extreme_people():
    with pytest.raises(irt.EstimationError, match="cannot be compared"):
        irt.fit_cml([[0, 0, 0], [1, 1, 1]])


def has_finite_estimate(data, tops):
    """Whether the counts lie inside the hull of those possible, by linear programming."""
    patterns, _ = slow.all_patterns([np.zeros(top + 1) for top in tops])
    patterns = patterns[np.isin(patterns.sum(axis=1), data.sum(axis=1))]

    def statistics(x):
        categories = [x[:, i] == h for i, top in enumerate(tops) for h in range(1, top + 1)]
        return np.array(categories + [x.sum(axis=1) == r for r in range(sum(tops) + 1)], float)

    a = statistics(patterns)
    if np.linalg.matrix_rank(a) < sum(tops) - 1 + len(set(data.sum(axis=1))):
        return False
    # The largest amount that every cell of a table with these margins can hold.
    a = np.column_stack([a, a.sum(axis=1)])
    return -linprog(-np.eye(a.shape[1])[-1], A_eq=a, b_eq=statistics(data).sum(axis=1)).fun > 1e-8


def without_extreme_ends(data):
    """The codes within the range of those whose total leaves them a choice."""
    while True:
        totals = data.sum(axis=1)
        telling = data[(totals > 0) & (totals < data.max().sum())]
        trimmed = data.clip(telling.min(), telling.max(), axis=1) - telling.min()
        if trimmed.equals(data) or not trimmed.max().min() > 0:
            return trimmed
        data = trimmed


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_refusals_match_a_linear_program():
    verdicts, constant = [], 0
    for seed in range(400):
        data = rasch_data(seed, 4 + seed % 6, [1, 2, 2, 1]).rank(method="dense").astype(int) - 1
        if data.max().min() == 0:
            continue
        try:
            fitted = irt.fit_cml(data, engine="newton").converged
        except irt.EstimationError:
            fitted = False
        if not (data := without_extreme_ends(data)).max().min() > 0:
            assert not fitted, seed
            constant += 1
            continue
        assert fitted == has_finite_estimate(data.to_numpy(), list(data.max())), seed
        verdicts.append(fitted)
    assert min(sum(verdicts), constant) > 50
    assert verdicts.count(False) > 10, "too few data sets that only the program can refuse"
