"""Design-based errors and df for each coefficient, which hold even if few clusters carry it.

The usual sandwich is too small for such a coefficient, since those clusters pull it towards
themselves. With H_g the leverage of cluster g, its influence on the coefficients is multiplied by
(I − H_g)^(−1/2) (Bell and McCaffrey 2002). The df are Satterthwaite's, from the mean and the
variance that the estimated variance would have if the rows were independent (Pustejovsky and Tipton
2018). A coefficient with enough df keeps the usual error, which is that of R's survey.

Everything is in the whitened coefficients of `design.py`, whose information is nearly spherical.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from irtkit.fits.design_based import MIN_CLUSTERS
from irtkit.responses.sampling import Sampling
from irtkit.support.arrays import Floats
from irtkit.support.errors import listing, warn

# A cluster with this leverage alone determines some combination of the coefficients.
_WHOLE_LEVERAGE = 1 - 1e-6
# A coefficient has no error if such combinations hold this share of its variance.
_NEGLIGIBLE_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Corrections:
    """By coefficient: the factor on its usual standard error, and its df. NaN if it has neither."""

    factors: Floats
    df: Floats

    @classmethod
    def none(cls, n_coefficients: int, df: float = np.inf) -> "Corrections":
        return cls(np.ones(n_coefficients), np.full(n_coefficients, df))


def corrections_for_few_clusters(
    influence: Floats, x: Floats, weight: Floats, whitener: Floats, of_rows: Sampling
) -> Corrections:
    """Return the corrections for the user's coefficients, which are `whitener` @ the whitened.

    `influence` is [unit, whitened coefficient]: what each unit adds to the estimates. `x` is the
    whitened design matrix, whose rows have the weights `weight` and the design `of_rows`.
    """
    k = x.shape[1]
    result = Corrections.none(k, of_rows.df)
    if of_rows.unit_freq.max() > 1:  # Frequencies come with many people.
        return result
    shares = x * (weight / weight.sum())[:, None]
    leverages = np.stack([of_rows.unit_totals(shares * x[:, [j]]) for j in range(k)], axis=1)
    # [unit, direction] and [unit, coefficient, direction].
    h, directions = np.linalg.eigh(leverages)
    h = h.clip(0, 1)
    is_alone = h > _WHOLE_LEVERAGE
    inflation = np.where(is_alone, 0, 1 / np.sqrt(np.maximum(1 - h, 1e-12)))
    influence_by_direction = np.einsum("gk,gkd->gd", influence, directions)

    for j, contrast in enumerate(whitener):
        along = contrast @ directions
        variance_if_independent = contrast @ contrast
        if (along**2 * is_alone).sum() > _NEGLIGIBLE_SHARE * variance_if_independent:
            result.factors[j] = result.df[j] = np.nan
            continue
        adjusted = along * inflation
        own_variances = (adjusted**2 * h).sum(axis=1)
        shared = np.einsum("gkd,gd->gk", directions, adjusted * h)
        mean, df = _mean_and_df(own_variances, shared, of_rows)
        if df < MIN_CLUSTERS:
            totals = np.c_[(adjusted * influence_by_direction).sum(axis=1), influence @ contrast]
            corrected, usual = (of_rows.centred(totals) ** 2).sum(axis=0)
            # Centring within the strata adds a small bias of its own, which `mean` takes out.
            result.factors[j] = np.sqrt(corrected * variance_if_independent / mean / usual)
            result.df[j] = min(df, of_rows.df)
    return result


def cautions_on_few_clusters(names: Sequence[str], corrections: Corrections) -> list[str]:
    """Warn of coefficients without an error. Return that, and a note on those with few df."""
    notes = []
    alone = list(compress(names, np.isnan(corrections.df)))
    if alone:
        notes.append(
            f"There is no standard error or p-value for {listing(alone)}: the estimate depends on "
            "one cluster or person alone, so its sampling variance cannot be estimated. Merge that "
            "category with another, or treat the estimate as descriptive only."
        )
        warn(notes[0])
    few = list(compress(names, corrections.df < MIN_CLUSTERS))
    if few:
        notes.append(
            f"Few clusters or people contribute to the estimate of {listing(few)}, so the standard "
            "errors have Bell and McCaffrey's correction, and the column df has each coefficient's "
            "own degrees of freedom."
        )
    return notes


def _mean_and_df(own_variances: Floats, shared: Floats, sampling: Sampling) -> tuple[float, float]:
    """Return the mean and the df of the design's variance of totals that have the covariance Ω.

    Here Ω = diag(own_variances) − shared @ shared'. That variance is a quadratic form e' C e, so
    its mean is tr(C Ω), and its df are tr(C Ω)² / tr(C Ω C Ω). No matrix of all units is formed.
    """
    d, n = own_variances, sampling.units_in_stratum
    f = n / (n - 1)
    b = sampling.centred(shared)
    b_squares = (b**2).sum(axis=1)
    mean = d.sum() - b_squares.sum()
    stratum_sums = np.bincount(sampling.stratum_of_unit, d)[sampling.stratum_of_unit]
    of_diagonal = f**2 @ (d**2 * (1 - 2 / n) + d * stratum_sums / n**2)
    half_variance = of_diagonal - 2 * (f * d) @ b_squares + ((b.T @ b) ** 2).sum()
    return float(mean), float(mean**2 / max(half_variance, 1e-300))
