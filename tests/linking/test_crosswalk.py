"""Equating against plink, and against sums counted one pattern at a time."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import lognorm, norm
from support import assert_close, reference

import irtkit as irt


@pytest.fixture(scope="module")
def fit():
    return irt.fit_mml(irt.datasets.verbal_aggression().iloc[:, :7])


def test_true_scores_are_plinks(kolen_brennan):
    x, y = kolen_brennan
    table, theirs = irt.crosswalk(irt.link(x, y).model, y), reference("true_score_equating")
    assert_close(table["equivalent"], theirs["y"], 1e-3)
    assert_close(table["theta"][7:36], theirs["theta"][7:36], 1e-3)
    assert table["theta"][:7].isna().all()
    assert table["note"][3] == "below guessing, so interpolated"


def test_models_that_were_not_linked_get_a_warning(kolen_brennan):
    with pytest.warns(irt.DataWarning, match="different scales"):
        irt.crosswalk(*kolen_brennan)


@pytest.mark.parametrize("method", ["true-score", "observed-score"])
@pytest.mark.parametrize("model", ["grm", "4pl"])
def test_a_form_equals_itself(method, model):
    data = irt.datasets.verbal_aggression().iloc[:, :24]
    own = irt.fit_mml(
        data.clip(upper=1) if model == "4pl" else data, model, priors={"slope": lognorm(0.5)}
    )
    table = irt.crosswalk(own, own, method=method)
    assert_close(table["equivalent"], table.index, 1e-6)


def test_observed_scores_have_the_same_percentile_rank(fit):
    names, theta = list(fit.items.index), np.linspace(-7, 7, 141)
    p = fit.model.probabilities(theta)

    def shares(items):
        found = np.zeros(2 * len(items) + 1)
        for pattern in product(range(3), repeat=len(items)):
            likelihood = p[list(zip(items, pattern, strict=True))].prod(axis=1)
            found[sum(pattern)] += likelihood @ norm.pdf(theta) / 10
        return found

    def rank(x, own):
        whole = round(x)
        return own[:whole].sum() + (x - whole + 0.5) * own[whole]

    table = irt.crosswalk(
        fit, fit, items=names[:3], target_items=names[3:], method="observed-score"
    )
    ours, theirs = shares(names[:3]), shares(names[3:])
    assert_close(
        [rank(y, theirs) for y in table["equivalent"]], [rank(x, ours) for x in table.index], 1e-6
    )
    assert table["theta"].equals(irt.score_table(fit, items=names[:3])["theta"])


def test_a_falling_item_is_refused():
    data = irt.datasets.lsat7()
    with pytest.warns(irt.DataWarning):
        own = irt.fit_mml(data.assign(item2=1 - data["item2"]))
    with pytest.raises(irt.InputError, match="item2 do not"):
        irt.crosswalk(own, own)
