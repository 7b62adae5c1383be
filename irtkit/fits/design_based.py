"""Standard errors and likelihood ratios that hold with weights, clusters and strata.

A weighted or clustered sample is fitted by maximising the weighted sum of the people's
log-likelihoods. The estimates then have the sandwich covariance I⁻¹ V I⁻¹, where I is the observed
information, and V the design's variance of the sum of the people's scores (Binder 1983).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.responses.encoded import Responses
from irtkit.responses.sampling import Sampling
from irtkit.support.arrays import Floats

# A direction with less information than this, in people, does not count as a parameter.
_MIN_INFORMATION = 1e-6
# Sandwich errors get a warning if they have fewer df than this many clusters would give.
MIN_CLUSTERS = 30
RAO_SCOTT_NOTE = "with Rao and Scott's correction"


@dataclass(frozen=True, eq=False)
class RowScores:
    """Each row's part of the gradient at the estimates, with the information about them."""

    scores: Floats  # [row, parameter], with the row's frequency and weight
    information: Floats

    @cached_property
    def root_of_inverse(self) -> Floats:
        """R[parameter, direction], for which R R' inverts the information where there is any."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.information)
        is_determined = eigenvalues > _MIN_INFORMATION
        return eigenvectors[:, is_determined] / np.sqrt(eigenvalues[is_determined])

    @property
    def standardised(self) -> Floats:
        """The scores of parameters whose information is the identity."""
        return self.scores @ self.root_of_inverse

    def covariance(self, sampling: Sampling) -> Floats:
        """Return the sandwich covariance of the estimates."""
        root = self.root_of_inverse
        return root @ sampling.variance_of_total(self.standardised) @ root.T


def rao_scott(
    statistic: float, df: float, smaller: RowScores, larger: RowScores, sampling: Sampling
) -> tuple[float, float]:
    """Return a likelihood ratio statistic divided by its mean design effect, and its p-value.

    Under the smaller model the statistic is Σ λ χ²(1). The design effects λ are the eigenvalues of
    the design's covariance of the larger model's standardised scores, in the directions that the
    smaller model lacks (Rao and Scott 1984). Those directions are found by regressing one model's
    scores on the other's, so the two need not be parametrised alike.
    """
    z = larger.standardised
    shared = np.linalg.lstsq(z, smaller.standardised)[0]
    n_added = max(shared.shape[0] - shared.shape[1], 1)
    added = np.linalg.svd(shared)[0][:, -n_added:]
    covariance = sampling.variance_of_total(z @ added)
    mean_effect = max(float(covariance.trace()) / n_added, 1e-12)
    squares = float((covariance**2).sum()) / mean_effect**2 * df / n_added
    corrected = statistic / mean_effect
    return corrected, float(quadratic_form_p(corrected, df, squares, sampling.df))


def quadratic_form_p(
    statistic: Floats | float, mean: Floats | float, squares: Floats | float, design_df: float
) -> Floats:
    """Return the p-value of Σ λ χ²(1), from estimates of Σ λ and Σ λ².

    By Satterthwaite's approximation that is a multiple of a chi-square on k = (Σ λ)² / Σ λ² df.
    Since Σ λ is estimated on d df, statistic / Σ λ is referred to F(k, k d) (Thomas and Rao 1987).
    """
    from scipy.special import fdtrc

    mean = np.maximum(mean, 1e-12)
    k = np.maximum(mean**2 / np.maximum(squares, 1e-24), 1)
    return np.asarray(fdtrc(k, k * design_df, statistic / mean))


def design_notes(responses: Responses) -> list[str]:
    """Return a fit's notes on what its weights, clusters and strata do to the results."""
    notes = []
    if responses.weights is not None:
        notes.append(
            "The weights were scaled to a mean of 1, and the standard errors are robust (sandwich) "
            "estimates. The weighted likelihood is a pseudo-likelihood, so there is no AIC or BIC."
        )
    sampling = responses.sampling
    if sampling:
        note = f"The standard errors allow for the design of {sampling.in_words()}"
        note += ", and there is no AIC or BIC." if responses.weights is None else "."
        if sampling.df < MIN_CLUSTERS - 1:
            note += (
                f" With only {sampling.df:.0f} df, the standard errors are themselves imprecise."
            )
        notes.append(note)
    return notes
