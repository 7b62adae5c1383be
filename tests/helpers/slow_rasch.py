"""Slow, obvious Rasch computations that share no code with irtkit."""

from collections import Counter
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import softmax


def all_patterns(etas):
    """Every pattern with its log weight."""
    patterns = np.array(list(product(*(range(len(eta)) for eta in etas))))
    return patterns, sum(eta[patterns[:, i]] for i, eta in enumerate(etas))


def log_gamma(etas):
    patterns, weight = all_patterns(etas)
    scores = patterns.sum(axis=1)
    return np.array([np.logaddexp.reduce(weight[scores == r]) for r in range(scores.max() + 1)])


def log_gamma_long(etas):
    """For tests too long to enumerate."""
    gamma = np.zeros(1)
    for eta in etas:
        shifted = np.full((len(eta), len(gamma) + len(eta) - 1), -np.inf)
        for h, value in enumerate(eta):
            shifted[h, h : h + len(gamma)] = gamma + value
        gamma = np.logaddexp.reduce(shifted, axis=0)
    return gamma


def given_score(etas, score):
    """The patterns with this score, and their probabilities."""
    patterns, weight = all_patterns(etas)
    keep = patterns.sum(axis=1) == score
    return patterns[keep], softmax(weight[keep])


def conditional_loglik(data, etas, gamma=log_gamma):
    total, known = 0.0, {}
    rows = np.nan_to_num(np.asarray(data, float), nan=-1).astype(int)
    for row, n in Counter(map(tuple, rows)).items():
        items = tuple(i for i, x in enumerate(row) if x >= 0)
        if items:
            if items not in known:
                known[items] = gamma([etas[i] for i in items])
            score = sum(row[i] for i in items)
            total += n * (sum(etas[i][row[i]] for i in items) - known[items][score])
    return total


def conditional_supremum(data, tops):
    """The highest conditional log-likelihood of complete data, by a general optimiser."""
    patterns, _ = all_patterns([np.zeros(top + 1) for top in tops])

    def indicators(x):
        return np.column_stack([x[:, i] == h for i, top in enumerate(tops) for h in range(top + 1)])

    design, scores = indicators(patterns).astype(float), patterns.sum(axis=1)
    counts, people = indicators(data).sum(axis=0), Counter(data.sum(axis=1))
    cells = [(n, design[scores == r]) for r, n in people.items()]

    def negative(eta):
        value, gradient = counts @ eta, counts.astype(float)
        for n, rows in cells:
            weight = rows @ eta
            log_total = np.logaddexp.reduce(weight)
            value -= n * log_total
            gradient -= n * np.exp(weight - log_total) @ rows
        return -value, -gradient

    return -minimize(negative, np.zeros(len(counts)), jac=True, options={"gtol": 1e-9}).fun


def martin_lof(data, tops, scales):
    def n_log_n(rows):
        return sum(n * np.log(n / len(data)) for n in Counter(rows).values())

    subscores = [data[:, scale].sum(axis=1) for scale in scales]
    parts = sum(conditional_supremum(data[:, s], [tops[i] for i in s]) for s in scales)
    cells = n_log_n(zip(*subscores, strict=True)) - n_log_n(data.sum(axis=1))
    return 2 * (cells + parts - conditional_supremum(data, tops))


def probabilities(eta, theta):
    z = np.arange(len(eta)) * theta + eta
    return np.exp(z - np.logaddexp.reduce(z))


def cumulants(etas, theta):
    """The mean, variance and third central moment of the score."""
    total = np.zeros(3)
    for eta in etas:
        x, p = np.arange(len(eta)), probabilities(eta, theta)
        total += [x @ p, (x - x @ p) ** 2 @ p, (x - x @ p) ** 3 @ p]
    return total


def theta_for(etas, score, method):
    """Theta and its standard error."""

    def equation(theta):
        mean, variance, third = cumulants(etas, theta)
        return score - mean + (third / (2 * variance) if method == "wle" else 0)

    theta = brentq(equation, -20, 20, xtol=1e-13)
    return theta, cumulants(etas, theta)[1] ** -0.5


def numerical_hessian(f, x, step=1e-3):
    e, hessian = step * np.eye(len(x)), np.zeros((len(x), len(x)))
    for i, j in combinations_with_replacement(range(len(x)), 2):
        a, b = e[i], e[j]
        hessian[i, j] = hessian[j, i] = f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b)
    return hessian / (4 * step**2)


def numerical_gradient(f, x, step=1e-5):
    return np.array([f(x + e) - f(x - e) for e in step * np.eye(len(x))]) / (2 * step)
