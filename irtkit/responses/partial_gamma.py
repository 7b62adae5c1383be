"""Goodman and Kruskal's gamma within strata (Davis 1967)."""

from collections.abc import Sequence

import numpy as np

from irtkit.support.arrays import Floats, Ints


def partial_gamma_of(
    x: Ints, y: Ints, strata: Sequence[Ints], people: Floats
) -> tuple[float, float, float]:
    """Gamma, its standard error and its z. Several ways to stratify are pooled.

    z rests on the exact variance of Kendall's S when y is permuted within the strata. The ways are
    taken to be perfectly correlated, which they nearly are.
    """
    net, untied, null_sd = np.zeros(len(x)), np.zeros(len(x)), 0.0
    if not len(x):
        return np.nan, np.nan, np.nan
    by_x, by_y = (np.sign(np.subtract.outer(*[np.arange(own.max() + 1.0)] * 2)) for own in (x, y))
    for stratum in strata:
        table = np.zeros((stratum.max() + 1, len(by_x), len(by_y)))
        np.add.at(table, (stratum, x, y), people)
        net += (by_x @ table @ by_y.T)[stratum, x, y]
        untied += (np.abs(by_x) @ table @ np.abs(by_y))[stratum, x, y]
        n = table.sum(axis=(1, 2))
        (a2, a3), (b2, b3) = (
            _moments(table.sum(axis=axis), sign) for axis, sign in ((2, by_x), (1, by_y))
        )
        pairs = np.maximum(n * (n - 1), 1)
        null_sd += np.sqrt((a2 * b2 / (2 * pairs) + a3 * b3 / (pairs * np.maximum(n - 2, 1))).sum())
    if not ((total := people @ untied) > 0 and null_sd > 0):
        return np.nan, np.nan, np.nan
    gamma = people @ net / total
    se = 2 * np.sqrt(people @ (net - gamma * untied) ** 2) / total
    return float(gamma), float(se), float(people @ net / 2 / null_sd)


def _moments(margin: Floats, sign: Floats) -> tuple[Floats, Floats]:
    """Daniels's sums of the products of signs, over pairs and over triples of people."""
    squares = (margin * (margin @ np.abs(sign))).sum(axis=1)
    return squares, (margin * (margin @ sign) ** 2).sum(axis=1) - squares
