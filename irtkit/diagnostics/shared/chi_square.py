"""What the chi-square tests of items and pairs have in common."""

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.support.arrays import Floats, Ints
from irtkit.support.p_values import chi_square_p, holm_p


def pearson_and_ratio(observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """X² and G² of each row, over its cells that expect anybody."""
    filled = expected > 0
    o, e = np.where(filled, observed, 0), np.where(filled, expected, 1)
    x2 = (filled * (o - e) ** 2 / e).sum(axis=1)
    return x2, 2 * (o * np.log(np.where(o > 0, o, 1) / e)).sum(axis=1)


def rmsea(statistic: Floats, df: Floats, n: Floats | Ints) -> Floats:
    """√(max(X² − df, 0) / (df (n − 1))), which does not grow with the sample."""
    divisor = df * (np.asarray(n, float) - 1)
    return np.sqrt(
        np.maximum(statistic - df, 0) / np.where((df > 0) & (divisor > 0), divisor, np.nan)
    )


def chi_square_columns(
    x2: Floats, g2: Floats, df: Floats, n: Floats | Ints, least_df: float = 0
) -> dict[str, Floats]:
    """The statistics with their p-values, Holm's adjustment and the effect size."""
    usable = np.where(df >= least_df, df, 0)
    p_x2, p_g2 = chi_square_p(x2, usable), chi_square_p(g2, usable)
    return {
        "X2": x2,
        "G2": g2,
        "df": df,
        "p_X2": p_x2,
        "p_G2": p_g2,
        "p_X2_holm": holm_p(p_x2),
        "p_G2_holm": holm_p(p_g2),
        "rmsea": rmsea(x2, usable, n),
    }


def estimated_parameters(source: Source, estimated: bool) -> Ints:
    """The parameters estimated for each item alone. A Model's count as estimated, as in IRTFIT."""
    items, given = source.items.items, source.given
    if not estimated:
        return np.zeros(len(items), np.int64)
    if isinstance(given, FitRecord):
        return np.array([given.own_parameters[item.name] for item in items])
    # An item that differs between the groups has parameters for each.
    versions = zip(*(group.bank.items for group in source.model.groups), strict=True)
    return np.array([own[0].n_own_parameters * len(set(own)) for own in versions])
