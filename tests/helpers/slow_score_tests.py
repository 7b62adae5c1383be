"""Neyman's C(α) for the tests of `locate_misfit`, slowly and with no code from irtkit.

Every response pattern is listed, so means and covariances are exact. The scores of the model's
parameters are numerical derivatives of each pattern's log probability. Items are generalised
partial credit items, given as a slope and the intercepts of the categories above 0.

A *cell* is a set of people whose responses have the same distribution: those of one class who
answered the same items and, for conditional ML, have the same total.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import norm

NODES = np.linspace(-7, 7, 141)
NODE_WEIGHTS = softmax(-(NODES**2) / 2)


@dataclass
class Cell:
    class_number: int
    patterns: np.ndarray  # [pattern, item], with -1 for an unanswered item
    counts: np.ndarray  # the people who gave each pattern
    probabilities: np.ndarray = None
    scores: np.ndarray = None  # [pattern, parameter]
    terms: dict = None  # by name, a value for each pattern


def cells_of(data, classes, max_scores, given_total):
    rows = defaultdict(list)
    for row, k in zip(np.nan_to_num(data, nan=-1).astype(int), classes, strict=True):
        total = row[row >= 0].sum() if given_total else None
        rows[k, tuple(row >= 0), total].append(row)
    cells = []
    for (k, answered, total), seen in rows.items():
        ranges = [range(m + 1) if a else [-1] for m, a in zip(max_scores, answered, strict=True)]
        patterns = np.array(list(product(*ranges)))
        if given_total:
            patterns = patterns[patterns.clip(0).sum(axis=1) == total]
        counts = np.array([(pattern == seen).all(axis=1).sum() for pattern in patterns])
        cells.append(Cell(k, patterns, counts))
    return cells


def item_probabilities(slope, intercepts, theta):
    """[category, theta]"""
    logits = np.outer(np.arange(len(intercepts) + 1), slope * theta) + np.r_[0, intercepts][:, None]
    return softmax(logits, axis=0)


def derivatives(function, x):
    steps = 1e-5 * np.eye(len(x))
    return np.column_stack([(function(x + h) - function(x - h)) / 2e-5 for h in steps])


def item_terms(x, p, z):
    """By name, [pattern, point], from the responses x, p[category, point] and z by point."""
    answered = (x >= 0)[:, None]
    residual = answered * (x[:, None] - np.arange(len(p)) @ p)
    u = 2 * norm.cdf(z) - 1
    terms = {
        "plain": residual,
        "slope": residual * z,
        "quadratic": residual * 1.1 * (3 * u**2 - 1),
        "cubic": residual * 1.3 * (5 * u**3 - 3 * u),
    }
    for k in range(1, len(p)):
        terms[f"share{k}"] = answered * ((x == k)[:, None] - p[k])
        terms[f"trend{k}"] = terms[f"share{k}"] * z
    return terms


def conditional_cells(data, classes, intercepts):
    max_scores = [len(item) for item in intercepts]
    cells = cells_of(data, classes, max_scores, given_total=True)

    # A person's trait level is their posterior mode under N(0, 3²), to one decimal.
    grid, modes = np.linspace(-8, 8, 161), []
    for cell in cells:
        log_posterior = norm.logpdf(grid, 0, 3)
        for item, x in zip(intercepts, cell.patterns[0], strict=True):
            if x >= 0:
                log_posterior += np.log(item_probabilities(1, item, grid)[x])
        modes.append(grid[log_posterior.argmax()])
    by_person = np.repeat(modes, [cell.counts.sum() for cell in cells])

    for cell, mode in zip(cells, modes, strict=True):

        def log_probabilities(parameters, patterns=cell.patterns):
            items = np.split(parameters, np.cumsum(max_scores)[:-1])
            weights = sum(np.r_[0, item][patterns[:, i].clip(0)] for i, item in enumerate(items))
            return weights - logsumexp(weights)

        estimates = np.concatenate(intercepts)
        cell.probabilities = np.exp(log_probabilities(estimates))
        cell.scores = derivatives(log_probabilities, estimates)
        z = np.array([(mode - by_person.mean()) / by_person.std()])
        cell.terms = {}
        for i, x in enumerate(cell.patterns.T):
            p = np.array([[cell.probabilities[x == k].sum()] for k in range(max_scores[i] + 1)])
            cell.terms |= {(i, name): term[:, 0] for name, term in item_terms(x, p, z).items()}
        for i, j in combinations(range(len(intercepts)), 2):
            cell.terms[i, j] = cell.terms[i, "plain"] * cell.terms[j, "plain"]
    return cells


def marginal_cells(data, classes, slopes, intercepts, means, sds, free_slopes):
    """Each class has a normal population. Parameters that only set the scale are left free, which
    does not change the space that the scores span."""
    n_items, max_scores = len(slopes), [len(item) for item in intercepts]
    cells = cells_of(data, classes, max_scores, given_total=False)
    shares = np.bincount(classes) / len(classes)
    overall_mean = shares @ means
    overall_sd = np.sqrt(shares @ (np.square(sds) + (means - overall_mean) ** 2))
    estimates = np.concatenate([slopes, means, sds, *intercepts])

    def joint(parameters, cell):
        """P(pattern, node)"""
        bounds = np.cumsum([n_items, len(means), len(sds), *max_scores[:-1]])
        a, mean, sd, *items = np.split(parameters, bounds)
        theta = mean[cell.class_number] + sd[cell.class_number] * NODES
        table = np.tile(NODE_WEIGHTS, (len(cell.patterns), 1))
        for i, x in enumerate(cell.patterns.T):
            if x[0] >= 0:
                table *= item_probabilities(a[i], items[i], theta)[x]
        return table

    for cell in cells:
        table = joint(estimates, cell)
        cell.probabilities = table.sum(axis=1)
        scores = derivatives(lambda x, cell=cell: np.log(joint(x, cell).sum(axis=1)), estimates)
        cell.scores = scores if free_slopes else scores[:, n_items:]
        posterior = table / cell.probabilities[:, None]
        theta = means[cell.class_number] + sds[cell.class_number] * NODES
        z = (theta - overall_mean) / overall_sd
        deviation = z - (posterior @ z)[:, None]
        variance = (posterior * deviation**2).sum(axis=1)

        cell.terms, residuals, with_z = {}, [], []
        for i, x in enumerate(cell.patterns.T):
            terms = item_terms(x, item_probabilities(slopes[i], intercepts[i], theta), z)
            cell.terms |= {(i, name): (posterior * t).sum(axis=1) for name, t in terms.items()}
            residuals.append(terms["plain"])
            with_z.append((posterior * terms["plain"] * deviation).sum(axis=1))
        for i, j in combinations(range(n_items), 2):
            # The posterior mean of the product, exactly and with each residual linear in z.
            cell.terms[i, j, "exact"] = (posterior * residuals[i] * residuals[j]).sum(axis=1)
            product_of_means = cell.terms[i, "plain"] * cell.terms[j, "plain"]
            cell.terms[i, j] = product_of_means + with_z[i] * with_z[j] / variance
    return cells


@dataclass
class ScoreTest:
    sums: np.ndarray  # T
    statistic: float
    df: float
    estimates: np.ndarray


def c_alpha(cells, names, by_class=False):
    """The test on the sums of these terms; `by_class`, of their differences between the classes."""
    sizes = np.bincount([c.class_number for c in cells], [c.counts.sum() for c in cells])
    observed = expected = covariance = 0
    for cell in cells:
        terms = [cell.terms[name] for name in names]
        if by_class:
            contrasts = (np.arange(len(sizes)) == cell.class_number) - sizes / sizes.sum()
            terms = [term * contrast for term in terms for contrast in contrasts[1:]]
        values = np.column_stack([*terms, cell.scores])
        mean = cell.probabilities @ values
        observed = observed + cell.counts @ values
        expected = expected + cell.counts.sum() * mean
        centred = values - mean
        covariance = covariance + cell.counts.sum() * (centred.T * cell.probabilities) @ centred

    k = len(terms)
    regression = covariance[:k, k:] @ np.linalg.pinv(covariance[k:, k:], 1e-9, hermitian=True)
    adjusted = observed[:k] - regression @ observed[k:]
    u = adjusted - expected[:k]
    v = covariance[:k, :k] - regression @ covariance[k:, :k]
    weights = np.linalg.inv(v + np.diag(1 + 0.02 * covariance.diagonal()[:k]))
    return ScoreTest(observed[:k], u @ weights @ u, np.trace(weights @ v), weights @ u)
