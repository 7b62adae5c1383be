"""The statistics, p-values and effect size that the chi-square tests of items and pairs share."""

from collections.abc import Sequence

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.models.bank import Item
from irtkit.support.arrays import Floats, Ints
from irtkit.support.p_values import chi_square_p, holm_p


def x2_and_g2(observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Return Pearson's X² and the likelihood ratio G² for each row of counts [row, cell].

    X² = Σ (O − E)² / E and G² = 2 Σ O log(O / E), over the cells with E > 0.
    """
    used = expected > 0
    # The other cells get O = 0 and E = 1, which avoids a division by zero.
    observed = np.where(used, observed, 0)
    expected = np.where(used, expected, 1)
    x2 = (used * (observed - expected) ** 2 / expected).sum(axis=1)
    log_ratio = np.log(np.where(observed > 0, observed, 1) / expected)
    g2 = 2 * (observed * log_ratio).sum(axis=1)
    return x2, g2


def rmsea(statistic: Floats, df: Floats, n: Floats | Ints) -> Floats:
    """Return √(max(X² − df, 0) / (df (n − 1))), an effect size that does not grow with the sample.

    It is NaN unless df > 0 and n > 1.
    """
    divisor = df * (np.asarray(n, float) - 1)
    divisor = np.where((df > 0) & (divisor > 0), divisor, np.nan)
    return np.sqrt(np.maximum(statistic - df, 0) / divisor)


def chi_square_columns(
    x2: Floats, g2: Floats, df: Floats, n: Floats | Ints, least_df: float = 0
) -> dict[str, Floats]:
    """Return the columns of a result's table: X², G², df, their p-values and the RMSEA.

    The p-values are also given with Holm's (1979) adjustment for the number of rows. A row with
    fewer df than `least_df` gets no p-value and no RMSEA.
    """
    usable_df = np.where(df >= least_df, df, 0)
    p_x2 = chi_square_p(x2, usable_df)
    p_g2 = chi_square_p(g2, usable_df)
    return {
        "X2": x2,
        "G2": g2,
        "df": df,
        "p_X2": p_x2,
        "p_G2": p_g2,
        "p_X2_holm": holm_p(p_x2),
        "p_G2_holm": holm_p(p_g2),
        "rmsea": rmsea(x2, usable_df, n),
    }


def estimated_parameters(source: Source, estimated: bool) -> Ints:
    """Count the parameters that were estimated for each item alone, to subtract from its df.

    The counts are 0 unless `estimated`. A Model does not say which of its parameters were
    estimated, so all that belong to one item count, as in IRTFIT.
    """
    items = source.items.items
    if not estimated:
        return np.zeros(len(items), np.int64)
    if not source.model.has_groups:
        counts = [item.n_unshared_parameters for item in items]
    else:
        parts = [part for _, _, part in source.by_group() if part.responses.n]
        versions_by_item = zip(*(part.items.items for part in parts), strict=True)
        counts = [_parameters_in_all_versions(versions) for versions in versions_by_item]
    if not isinstance(source.calibration, FitRecord):
        return np.array(counts)
    in_the_fit = np.array([source.calibration.n_unshared_parameters[item.name] for item in items])
    # New data may lack some of the fit's groups, whose parameters then cost nothing.
    return in_the_fit if source.fit else np.minimum(in_the_fit, counts)


def _parameters_in_all_versions(versions: Sequence[Item]) -> int:
    """Count an item's parameters over its versions by group. One that they share counts once."""
    in_each = versions[0].n_unshared_parameters
    values_by_parameter = zip(*(item.vector() for item in versions), strict=True)
    further_values = sum(len(set(values)) - 1 for values in values_by_parameter)
    # A rating scale item's one location moves all of its intercepts.
    return min(in_each + further_values, in_each * len(set(versions)))
