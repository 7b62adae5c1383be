"""ML, MAP and EAP scores on several factors.

The work is done in standardised coordinates ξ, in which the population is standard normal, and
`phi` is the item parameter vector in those coordinates. Then θ = means + root @ ξ.

MAP is found by Newton's method. EAP uses adaptive quadrature, or for a bifactor or two-tier model a
rule that takes one specific factor at a time. ML is the limit of MAP under ever flatter priors: it
is ±inf on a factor along which it keeps moving, and NaN on one that the responses do not determine.
"""

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.quadrature.curves import Curves
from irtkit.quadrature.several_factors import (
    points_per_dimension,
    posterior_moments,
    refuse_too_costly,
)
from irtkit.quadrature.two_tier import TwoTier, two_tier_columns
from irtkit.support.arrays import Categories, Floats
from irtkit.support.parallel import map_chunks, split

_PEOPLE_PER_CHUNK = 256
_MAX_EAP_POINTS = 4000  # per person, over all factors
# The table of the items' curves: the width of its cells, and its reach in population SDs.
_LOGITS_PER_CELL = 0.08
_POSTERIOR_REACH = 10.0
_ML_REACH = 24.0
# The precisions of two nearly flat priors. An ML estimate is infinite if it moves by more than
# _MAX_FINITE_SHIFT population SDs from the first to the second.
_FLAT_PRECISION = 1e-6
_FLATTER_PRECISION = 1e-8
_MAX_FINITE_SHIFT = 0.05
# With a standard error of more population SDs than this, the responses do not determine a factor.
_MAX_SE = 1000


def score_factors(bank: Bank, population: Population, patterns: Categories, method: str) -> Floats:
    """Return theta and its standard error as [2, person, factor], from patterns [item, person]."""
    layout = bank.layout
    phi = bank.standardised(population)
    root = population.root
    n_factors = len(root)
    responses = np.ascontiguousarray(patterns.T)

    if method == "eap":
        uncorrelated = (population.covariance != 0).sum(axis=0) == 1
        columns = two_tier_columns(phi[layout.slope_positions] != 0, uncorrelated)
        if columns is not None:
            ones = np.ones(len(responses))
            rule = TwoTier.plan(layout, columns, responses, (ones, ones), phi, None).finer(phi)
            mean, variance = rule.posterior_moments(phi, root)
            return np.array([population.means + mean, np.sqrt(variance)])
        # The limit on cost is set for a fit, which makes dozens of passes. Scoring makes one.
        n_responses = int((responses >= 0).sum())
        refuse_too_costly(
            n_factors, points_per_dimension(n_factors, _MAX_EAP_POINTS), n_responses // 30
        )
    reach = _ML_REACH if method == "ml" else _POSTERIOR_REACH
    curves = Curves.of(layout, phi, reach, _LOGITS_PER_CELL)

    def score_chunk(chunk: slice) -> Floats:
        rows = responses[chunk]
        # How far an ML estimate moves between the two flat priors, in population SDs.
        shift = np.zeros((len(rows), n_factors))
        if method == "eap":
            xi, covariance = posterior_moments(
                curves, rows, points_per_dimension(n_factors, _MAX_EAP_POINTS)
            )
        else:
            prior_precision = 1.0
            xi, _ = curves.modes(rows, np.zeros((len(rows), n_factors)))
            if method == "ml":
                prior_precision = _FLATTER_PRECISION
                under_flat_prior, _ = curves.modes(rows, xi, _FLAT_PRECISION)
                xi, _ = curves.modes(rows, under_flat_prior, _FLATTER_PRECISION)
                shift = (xi - under_flat_prior) @ root.T / population.sds
            covariance = np.linalg.inv(curves.information(rows, xi, prior_precision))
        theta = population.means + xi @ root.T
        # The variances of theta are the diagonal of root @ covariance @ root'.
        se = np.sqrt(np.einsum("fg,pgh,fh->pf", root, covariance, root))
        infinite = np.abs(shift) > _MAX_FINITE_SHIFT
        undetermined = se > _MAX_SE * population.sds
        theta = np.where(undetermined, np.nan, theta)
        theta = np.where(infinite, np.copysign(np.inf, shift), theta)
        return np.array([theta, np.where(infinite | undetermined, np.nan, se)])

    chunks = split(len(responses), _PEOPLE_PER_CHUNK)
    return np.concatenate(list(map_chunks(score_chunk, chunks)), axis=1)
