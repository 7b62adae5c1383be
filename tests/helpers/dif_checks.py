"""Checks of a DIF result against the slow fits to several groups."""

import numpy as np
import pytest
from scipy.stats import chi2, norm
from slow_groups import Conditional, Marginal
from support import assert_close

# In a short test one shifted item makes the others point the opposite way.
FEW_ANCHORS = pytest.mark.filterwarnings("ignore:The flagged items point both ways")
SHIFTS = {("q2", "b"): 0.8}


def effects_of(result, item):
    return result.effects[result.effects["item"] == item].set_index("group")


def assert_ratio(result, item, null, apart, tolerance):
    row, statistic = result.table.loc[item], 2 * (apart.loglik - null.loglik)
    assert row["df"] == apart.n_parameters - null.n_parameters
    assert_close(row["statistic"], statistic, tolerance)
    assert_close(row["p_value"], chi2.sf(row["statistic"], row["df"]), 1e-12)


def assert_conditional(result, data, group, item, free=(), **options):
    null = Conditional(data, group, [name for name in free if name != item], **options)
    apart = Conditional(data, group, [*free, item], **options)
    assert_ratio(result, item, null, apart, 1e-5)
    for g, row in effects_of(result, item).dropna(subset="effect").iterrows():
        contrast = apart.difficulty(g, item) - apart.difficulty(result.reference, item)
        assert_close(row[["effect", "se"]], apart.estimate(contrast), 1e-3)
    return apart


def assert_marginal(result, data, group, model, item, free=()):
    null = Marginal(data, group, model, [name for name in free if name != item])
    apart = Marginal(data, group, model, [*free, item])
    assert_ratio(result, item, null, apart, 1e-3)
    z = np.linspace(-7, 7, 2801)
    for g, row in effects_of(result, item).dropna(subset="effect").iterrows():
        mean, sd = apart.population(g)
        own, theirs = (apart.expected_score(h, item, mean + sd * z) for h in (g, result.reference))
        expected = np.average([theirs - own, abs(theirs - own)], axis=1, weights=norm.pdf(z))
        assert_close(row[["effect", "effect_unsigned"]], expected, 1e-4)
    return apart
