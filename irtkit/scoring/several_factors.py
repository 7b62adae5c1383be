"""ML, MAP and EAP scores on several factors."""

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.quadrature.curves import Curves
from irtkit.quadrature.several_factors import (
    points_for,
    posterior_moments,
    refuse_too_costly,
)
from irtkit.quadrature.two_tier import TwoTier, two_tier_columns
from irtkit.support.arrays import Categories, Floats
from irtkit.support.parallel import map_chunks, split

_PEOPLE_PER_CHUNK = 256
_EAP_POINTS = 4000
_LOGITS_PER_CELL = 0.08
# ML is the limit of ever flatter priors. An estimate that still moves between these is infinite.
_FLAT, _FLATTER, _STILL_MOVING = 1e-6, 1e-8, 0.05
_ML_REACH = 24.0  # in population SDs


def score_factors(bank: Bank, population: Population, patterns: Categories, method: str) -> Floats:
    """Theta and its standard error, as [2, person, factor], from patterns [item, person]."""
    layout, phi, root = bank.layout, bank.standardised(population), population.root
    responses, m = np.ascontiguousarray(patterns.T), len(root)
    columns = two_tier_columns(
        phi[layout.slopes] != 0, (population.covariance != 0).sum(axis=0) == 1
    )
    if method == "eap" and columns is not None:
        ones = np.ones(len(responses))
        rule = TwoTier.plan(layout, columns, responses, (ones, ones), phi, None).finer(phi)
        mean, variance = rule.posterior_moments(phi, root)
        return np.array([population.means + mean, np.sqrt(variance)])
    if method == "eap":
        refuse_too_costly(m, points_for(m, _EAP_POINTS), int((responses >= 0).sum()) // 30)
    curves = Curves.of(layout, phi, _ML_REACH if method == "ml" else 10.0, _LOGITS_PER_CELL)

    def work(chunk: slice) -> Floats:
        rows, direction = responses[chunk], np.zeros((chunk.stop - chunk.start, m))
        if method == "eap":
            xi, covariance = posterior_moments(curves, rows, points_for(m, _EAP_POINTS))
        else:
            xi, prior = curves.modes(rows, np.zeros((len(rows), m)))[0], 1.0
            if method == "ml":
                before = curves.modes(rows, xi, _FLAT)[0]
                xi, prior = curves.modes(rows, before, _FLATTER)[0], _FLATTER
                direction = (xi - before) @ root.T / population.sds
            covariance = np.linalg.inv(curves.information(rows, xi, prior))
        theta = population.means + xi @ root.T
        se = np.sqrt(np.einsum("fg,pgh,fh->pf", root, covariance, root))
        infinite, open_ = np.abs(direction) > _STILL_MOVING, se > 1000 * population.sds
        theta = np.where(infinite, np.copysign(np.inf, direction), np.where(open_, np.nan, theta))
        return np.array([theta, np.where(infinite | open_, np.nan, se)])

    return np.concatenate(list(map_chunks(work, split(len(responses), _PEOPLE_PER_CHUNK))), axis=1)
