"""M2 and C2 against mirt, and against the textbook form on the table of all patterns."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from scipy.linalg import block_diag, null_space
from scipy.stats import chi2, ncx2
from slow_groups import simulated_groups
from slow_rasch import numerical_gradient
from support import assert_close, reference

import irtkit as irt


def pattern_probabilities(values, models, patterns):
    """Return each pattern's probability, from parameter `values` by (item, parameter).

    Two factors are uncorrelated unless `values` has their correlation.
    """
    items = {name: {"model": model} for name, model in models.items()} | {"(population)": {}}
    for (name, parameter), value in values.items():
        items[name][parameter] = value
    population = items.pop("(population)")
    slopes = sorted({key for item in items.values() for key in item if "slope_" in key})
    if not slopes:
        mean, sd = population.get("mean", 0), np.sqrt(population.get("variance", 1))
        return np.exp(slow.logliks(list(items.values()), mean, sd, patterns))
    r = next(iter(population.values()), 0)
    nodes = slow.NODES[::4]
    theta = np.linalg.cholesky([[1, r], [r, 1]]) @ np.array(list(product(nodes, nodes))).T
    total = np.outer(slow.MASS[::4], slow.MASS[::4]).ravel() / slow.MASS[::4].sum() ** 2
    for item, x in zip(items.values(), patterns.T, strict=True):
        total = total * slow.probabilities(item, [item.get(key, 0) for key in slopes] @ theta)[x]
    return total.sum(axis=1)


def margins(x, max_scores, centre):
    """Return each row's contribution to each margin, with NaN where a response is missing."""
    singles = [
        (x[:, i] == h) + 0 * x[:, i]
        for i, max_score in enumerate(max_scores)
        for h in range(1, max_score + 1)
    ]
    return np.column_stack(singles + [a * b for a, b in combinations((x - centre).T, 2)]).astype(
        float
    )


def textbook(table, models, data, group=None, free=(), common_slope=False):
    """Return the statistic, df, SRMSR and each group's people per margin.

    `table` has the parameters, and the items in `free` differ between the groups.
    """
    max_scores = data.max().astype(int)
    patterns = np.array(list(product(*(range(max_score + 1) for max_score in max_scores))))
    group = np.zeros(len(data)) if group is None else group
    table = table if "group" in table else table.assign(group=0)
    owner = table["item"].mask(common_slope & (table["parameter"] == "slope"), "all")
    version = table["group"].astype(str).where(table["item"].isin([*free, "(population)"]), "")
    place = table.groupby([owner, "parameter", version]).ngroup().to_numpy()
    estimates = table.set_index(["item", "parameter"])["estimate"]
    residuals, covariances, jacobians, correlations, sizes = [], [], [], [], []
    for g in np.unique(group):

        def p(step, g=g):
            values = (estimates + step[place])[table["group"].to_numpy() == g]
            return pattern_probabilities(values, models, patterns)

        zero = np.zeros(place.max() + 1)
        fitted = p(zero)
        responses = data[group == g].astype(float)
        centre = responses.mean().fillna(0).to_numpy()
        x = margins(responses.to_numpy(), max_scores, centre)
        design = margins(patterns, max_scores, centre)
        seen = ~np.isnan(x).all(axis=0)
        x, t = x[:, seen], design[:, seen]
        shares = ~np.isnan(x) / (~np.isnan(x)).sum(axis=0)
        residuals.append(np.nanmean(x, axis=0) - fitted @ t)
        covariances.append(np.cov(t.T, aweights=fitted, ddof=0) * (shares.T @ shares))
        jacobians.append(numerical_gradient(p, zero) @ t)
        moments = np.cov(patterns.T, aweights=fitted)
        implied = moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))
        correlations += list(
            (responses.corr().to_numpy() - implied)[np.triu_indices(len(max_scores), 1)]
        )
        sizes.append((~np.isnan(x)).sum(axis=0).mean())
    complement = null_space(np.hstack(jacobians), 1e-7)
    e = np.concatenate(residuals) @ complement
    statistic = e @ np.linalg.solve(complement.T @ block_diag(*covariances) @ complement, e)
    return statistic, len(e), np.sqrt(np.nanmean(np.square(correlations))), sizes


def assert_same(result, expected):
    statistic, df, srmsr, sizes = expected
    assert result.df == df
    assert_close(result.statistic, statistic, 1e-4)
    assert_close([result.p_value, result.srmsr], [chi2.sf(statistic, df), srmsr], 1e-5)
    scale = df * (sum(sizes) - 1) / len(sizes)
    assert_close(result.rmsea, np.sqrt(max(statistic - df, 0) / scale), 1e-6)
    for limit, share in ((result.rmsea_lower, 0.95), (result.rmsea_upper, 0.05)):
        if limit:
            assert_close(ncx2.cdf(result.statistic, df, limit**2 * scale), share, 1e-8)
        else:
            assert chi2.cdf(statistic, df) < share


@pytest.mark.parametrize("row", list(reference("model_fit").itertuples()), ids=lambda r: r.case)
def test_mirt(row, request):
    name, model = row.case.split("_")
    result = irt.model_fit(irt.fit_mml(request.getfixturevalue(name), model))
    assert (result.df, result.name) == (row.df, "C2" if model == "grm" else "M2")
    assert_close(result.statistic / row.M2, 1, 1e-4)
    assert_close([result.rmsea, result.srmsr], [row.RMSEA, row.SRMSR], 1e-5)


@pytest.mark.parametrize(
    ("models", "missing"),
    [
        (["2pl"] * 5, 0.2),
        (["rasch"] * 5, 0),
        (["1pl"] * 5, 0),
        (["3pl", "2pl", "2pl", "2pl", "2pl"], 0),
        (["grm", "2pl", "gpcm", "nominal", "grm"], 0),
        (["grm", "2pl", "gpcm", "grm"], 0.2),
    ],
)
def test_enumeration(models, missing):
    data, models = slow.simulated(models, 600, 1, missing)
    fit = irt.fit_mml(data, models)
    expected = textbook(
        fit.parameters("intercept"), models, data, common_slope="1pl" in models.values()
    )
    assert_same(irt.model_fit(fit), expected)


def test_the_interval_under_misfit(lsat7):
    fit = irt.fit_mml(lsat7, "rasch")
    result = irt.model_fit(fit)
    assert 0 < result.rmsea_lower < result.rmsea < result.rmsea_upper
    assert_same(result, textbook(fit.parameters("intercept"), dict.fromkeys(lsat7, "rasch"), lsat7))


def test_booklets_and_frequencies():
    data, models = slow.simulated(["2pl"] * 6, 600, 2)
    data = data.astype(float)
    data.iloc[:300, 0] = data.iloc[300:, 5] = data.iloc[0] = np.nan
    fit = irt.fit_mml(data.value_counts(dropna=False).reset_index(), freq="count")
    result = irt.model_fit(fit)
    assert (result.df, result.n) == (6 + 14 - 12, 599)
    assert_same(result, textbook(fit.parameters("intercept"), models, data))


@pytest.mark.parametrize(
    ("sizes", "missing", "free"), [([300, 200], 0, []), ([300, 200, 250], 0.1, ["q1"])]
)
def test_groups(sizes, missing, free):
    models = {"q1": "2pl", "q2": "grm", "q3": "2pl", "q4": "gpcm"}
    data, group = simulated_groups(models.values(), sizes, 3, {("q2", "b"): 0.8}, missing)
    data["q3"] = data["q3"].mask(group == "c")
    fit = irt.fit_mml(data, models, group=group, free=free or None)
    assert_same(
        irt.model_fit(fit), textbook(fit.parameters("intercept"), models, data, group, free)
    )


@pytest.mark.parametrize("factors", [2, {"A": "q1-q4", "B": "q5-q8"}])
def test_two_factors(factors):
    rng = np.random.default_rng(5)
    theta = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 2000).repeat(4, axis=1)
    simulated = 1.4 * theta + np.linspace(-1, 1, 8) > rng.logistic(size=theta.shape)
    data = pd.DataFrame(simulated.astype(int), columns=[f"q{i}" for i in range(1, 9)])
    fit = irt.fit_mml(data, factors=factors)
    expected = textbook(fit.parameters(), dict.fromkeys(data, "2pl"), data)
    assert_same(irt.model_fit(fit), expected)


def test_fixed_parameters_take_no_df(lsat7):
    known = irt.fit_mml(lsat7).model
    assert irt.model_fit(irt.fit_mml(lsat7, fixed=known, mean=0, sd=1)).df == 15


def test_refusals(lsat7):
    with pytest.raises(ValueError, match="nothing is left"):
        irt.model_fit(irt.fit_mml(lsat7.iloc[:, :3]))
    with pytest.raises(ValueError, match="takes a Fit"):
        irt.model_fit(irt.fit_mml(lsat7).model)
