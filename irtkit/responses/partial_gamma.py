"""Partial gamma: Goodman and Kruskal's rank correlation within strata (Davis 1967).

    gamma = (C − D) / (C + D)

C and D count the concordant and the discordant pairs of people who are in the same stratum. With a
total score as the stratum, it measures DIF or local dependence in a Rasch model.
"""

from collections.abc import Sequence

import numpy as np

from irtkit.support.arrays import Floats, Ints


def partial_gamma_of(
    x: Ints, y: Ints, strata: Sequence[Ints], people: Floats
) -> tuple[float, float, float]:
    """Return the partial gamma of x and y, its standard error and its z; NaN if undefined.

    x and y hold each row's category, counted from 0, and `people` its frequency. Each array in
    `strata` is one way to stratify the rows, and the pairs of all the ways are pooled.

    The standard error is Goodman and Kruskal's. z is Kendall's S = C − D over its exact SD when y
    is permuted within the strata. The ways are taken to be perfectly correlated, which they nearly
    are, so their SDs add up.
    """
    if not len(x):
        return np.nan, np.nan, np.nan
    x_signs = _sign_matrix(x)
    y_signs = _sign_matrix(y)
    # For a person in each row: the concordant less the discordant partners, and both together.
    net = np.zeros(len(x))
    untied = np.zeros(len(x))
    null_sd = 0.0
    for stratum in strata:
        table = np.zeros((stratum.max() + 1, len(x_signs), len(y_signs)))  # [stratum, x, y]
        np.add.at(table, (stratum, x, y), people)
        net += (x_signs @ table @ y_signs.T)[stratum, x, y]
        untied += (np.abs(x_signs) @ table @ np.abs(y_signs))[stratum, x, y]

        n = table.sum(axis=(1, 2))
        x_pairs, x_triples = _sign_sums(table.sum(axis=2), x_signs)
        y_pairs, y_triples = _sign_sums(table.sum(axis=1), y_signs)
        n_pairs = np.maximum(n * (n - 1), 1)
        n_triples = n_pairs * np.maximum(n - 2, 1)
        variances = x_pairs * y_pairs / (2 * n_pairs) + x_triples * y_triples / n_triples
        null_sd += np.sqrt(variances.sum())
    # Sums over people count each pair twice.
    total_untied = people @ untied
    if not (total_untied > 0 and null_sd > 0):
        return np.nan, np.nan, np.nan
    gamma = people @ net / total_untied
    se = 2 * np.sqrt(people @ (net - gamma * untied) ** 2) / total_untied
    z = people @ net / 2 / null_sd
    return float(gamma), float(se), float(z)


def _sign_matrix(x: Ints) -> Floats:
    """Return sign(a − b) for all the categories a and b up to the highest in x."""
    categories = np.arange(x.max() + 1.0)
    return np.sign(np.subtract.outer(categories, categories))


def _sign_sums(margin: Floats, signs: Floats) -> tuple[Floats, Floats]:
    """Return Daniels's two sums for each stratum, from the counts `margin` [stratum, category].

    With s_ij the sign of the difference between the people i and j, they are Σ s_ij² over ordered
    pairs, and Σ s_ij s_ik over ordered triples of different people.
    """
    over_pairs = (margin * (margin @ np.abs(signs))).sum(axis=1)
    over_triples = (margin * (margin @ signs) ** 2).sum(axis=1) - over_pairs
    return over_pairs, over_triples
