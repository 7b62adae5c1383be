"""Models of several factors: one factor's subscale, and what the items say about each factor.

An item with the slopes a depends on theta only through the number a'θ. So it is an item of one
factor along the direction of a (Reckase 2009), and its information matrix is w(a'θ) a a', where w
is the information about a'θ.
"""

from dataclasses import replace

import numpy as np

from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, listing
from irtkit.support.parallel import split

_CELLS_PER_CHUNK = 2**18


def subscale_of(model: ModelRecord, name: str) -> ModelRecord:
    """Return the one-factor model of the items that load on the named factor alone.

    The items keep their parameters, and each group the factor's mean and variance.
    """
    if not isinstance(name, str) or name not in model.factors:
        raise InputError(f"There is no factor {name!r}, only {listing(map(repr, model.factors))}.")
    if len(model.factors) == 1:
        return model
    factor = model.factors.index(name)
    positions = model.items_only_on(factor)
    if not positions:
        raise InputError(
            f"Every item of {name} loads on another factor too, so it has no subscale. Fit its "
            f"items alone, as with {model.call_to_fit_alone(factor)}."
        )
    groups = []
    for group in model.groups:
        assert group.population is not None
        items = group.bank.take(positions).items
        bank = Bank(tuple(replace(item, slopes=(item.slopes[factor],)) for item in items))
        variance = group.population.covariances[factor][factor]
        population = Population.of(group.population.means[factor], variance)
        placeholders = tuple(item for item in group.placeholders if item in bank.names)
        groups.append(replace(group, bank=bank, population=population, placeholders=placeholders))
    return ModelRecord(tuple(groups), model.estimator, group_column=model.group_column)


def along_own_directions(bank: Bank) -> tuple[Bank, Floats]:
    """Return each item as an item of one factor, and that factor's direction as [item, factor].

    A direction has length 1, and its largest element is positive. An item on one factor thus keeps
    its slope, sign included.
    """
    slopes = np.array([item.slopes for item in bank.items])
    largest = slopes[np.arange(len(slopes)), np.abs(slopes).argmax(axis=1)]
    lengths = np.copysign(np.linalg.norm(slopes, axis=1), largest)
    items = zip(bank.items, lengths.tolist(), strict=True)
    one_factor = Bank(tuple(replace(item, slopes=(length,)) for item, length in items))
    return one_factor, slopes / np.where(lengths == 0, 1, lengths)[:, None]


def item_scores(bank: Bank, theta: Floats) -> tuple[Floats, Floats]:
    """Return log P, and its derivative by a'θ, both as [item, category, point].

    `theta` is [factor, point]. Above an item's highest category they are -inf and 0.
    """
    batches = bank.layout.batches(bank.vector, theta)
    log_p = bank.layout.log_probabilities(batches)
    scores = np.zeros(log_p.shape)
    for batch in batches:
        unit_slopes = np.tile(batch.family.slope_map[:, 0], (len(batch.items), 1))
        by_category = batch.family.theta_scores(batch.z, batch.log_p, unit_slopes)
        scores[batch.items, : by_category.shape[1]] = by_category
    return log_p, scores


def error_variances(bank: Bank, prior_covariance: Floats, theta: Floats) -> Floats:
    """Return the error variance of each factor's score at theta, both as [factor, point].

    It is the diagonal of (I(θ) + Σ⁻¹)⁻¹, with the test information I and the prior covariance Σ:
    the square of the error that `score` gives a MAP estimate at θ.
    """
    slopes = np.array([item.slopes for item in bank.items])
    products = slopes[:, :, None] * slopes[:, None, :]
    prior_precision = np.linalg.inv(prior_covariance)
    variances = np.empty(theta.shape)
    cells_per_point = len(slopes) * (int(bank.max_score.max()) + 1)
    for points in split(theta.shape[1], _CELLS_PER_CHUNK // cells_per_point):
        log_p, scores = item_scores(bank, theta[:, points])
        by_item = (np.exp(log_p) * scores**2).sum(axis=1)
        information = np.tensordot(by_item.T, products, 1)
        variances[:, points] = np.linalg.inv(information + prior_precision).diagonal(0, 1, 2).T
    return variances
