"""Joint ML against a likelihood with a parameter for each person."""

import numpy as np
import pandas as pd
import pytest
import slow_rasch as slow
from support import assert_close, rasch_data

import irtkit as irt

# Free item parameters to the thresholds of four items, written out by hand.
DESIGNS = {
    "rasch": ([1] * 4, np.eye(4)),
    "pcm": ([1, 2, 3, 2], np.eye(8)),
    "rsm": ([2] * 4, np.column_stack([np.eye(4).repeat(2, axis=0), [0, 1] * 4])),
}


@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("model", DESIGNS)
def test_matches_a_likelihood_with_a_parameter_per_person(model, missing):
    tops, basis = DESIGNS[model]
    data = rasch_data(7, 70, tops, missing, spread=0.4, sd=0.8)
    joint, winsteps = irt.fit_jml(data, model), irt.fit_jml(data, model, se="model")
    scores = irt.score(joint)
    keep = np.isfinite(scores["theta"])
    x, n, q = data[keep].to_numpy(float), keep.sum(), basis.shape[1]
    item = np.repeat(range(4), tops)
    thresholds = joint.parameters()["estimate"].to_numpy()

    # The likelihood is that of a multinomial logit; `design` maps all parameters to its logits.
    loglik, gradient, information = 0.0, np.zeros(q + n), np.zeros((q + n, q + n))
    for v, theta in enumerate(scores["theta"][keep]):
        for i in np.flatnonzero(~np.isnan(x[v])):
            design = np.zeros((tops[i] + 1, q + n))
            design[1:, :q] = -basis[item == i].cumsum(axis=0)
            design[:, q + v] = range(tops[i] + 1)
            p = slow.probabilities(np.r_[0, -thresholds[item == i].cumsum()], theta)
            loglik += np.log(p[int(x[v, i])])
            gradient += design[int(x[v, i])] - p @ design
            information += design.T @ (np.diag(p) - np.outer(p, p)) @ design
    assert (joint.n, joint.n_parameters) == (n, q - 1 + n)
    assert_close(joint.loglik, loglik, 1e-8)
    assert_close(gradient, 0, 1e-6)

    weights = 1 / np.array(tops)[item] / 4
    assert_close(weights @ thresholds, 0, 1e-12)
    covariance = np.linalg.pinv(information, rcond=1e-10)
    items = np.hstack([basis, np.full((len(basis), n), -1 / n)])
    people = np.hstack([np.tile(-weights @ basis, (n, 1)), np.eye(n)])
    assert_close(joint.cov, items @ covariance @ items.T, 1e-7)
    assert_close(scores["se"][keep] ** 2, np.diag(people @ covariance @ people.T), 1e-7)
    assert_close(winsteps.cov, basis @ np.linalg.solve(information[:q, :q], basis.T), 1e-7)
    assert_close(irt.score(winsteps)["se"][keep] ** -2, np.diag(information)[q:], 1e-6)


def test_extremes_are_set_aside_repeatedly(lsat7):
    data = lsat7.assign(easy=1, void=np.nan)
    # Only people with everything else right solve this, so it is extreme once they are gone.
    data.insert(0, "hard", ((lsat7.sum(axis=1) == 5) & (lsat7.index % 2 == 0)).astype(int))
    with pytest.warns(irt.DataWarning, match="hard, easy, void"):
        fit = irt.fit_jml(data)
    plain = irt.fit_jml(lsat7)
    assert fit.n == plain.n == 680
    assert list(fit.items.index) == list(data.columns)
    assert_close(
        fit.parameters().dropna()[["estimate", "se"]], plain.parameters()[["estimate", "se"]], 1e-9
    )
    for table in (fit.items, irt.residual_fit(fit).items, irt.sum_score_fit(fit).table):
        assert table.loc[["hard", "easy", "void"], "note"].tolist() == [
            "set aside: every response is 0 among people who are not extreme",
            "set aside: every response is 1",
            "set aside: no responses",
        ]
    pd.testing.assert_frame_equal(irt.score(fit), irt.score(plain))
    assert "320 people" in str(fit)


def test_bad_kind_of_error(lsat7):
    with pytest.raises(irt.InputError, match="'joint', 'model'"):
        irt.fit_jml(lsat7, se="robust")
