"""Derivatives by the item parameters φ, computed from the E-step's expected counts.

With r_ikq people expected in category k of item i at the point q, the EM algorithm's expected
complete-data log-likelihood is

    Q(φ) = Σ r_ikq log P_ik(ξ_q; φ).

At the φ for which the counts were computed, the gradient of Q is that of the marginal
log-likelihood. Each item has its own parameters, so the Hessian of Q has one block per item.

Items come in batches of one family (see `models.layout`). A family gives derivatives by its linear
predictors z, and the chain rule turns them into those by the slopes and offsets.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from irtkit.models.family import weighted_products
from irtkit.models.layout import Batch, Layout
from irtkit.support.arrays import Floats, Ints, Sparse

# The items evaluated at some points, and the expected counts there as [item, category, point].
Table = tuple[list[Batch], Floats]


def _batch_counts(batch: Batch, counts: Floats) -> Floats:
    """Return the part of counts[item, category, point] for a batch's items and categories."""
    return counts[batch.items, : batch.family.max_score + 1]


def expected_loglik(tables: Iterable[Table]) -> float:
    """Return Q = Σ counts × log P."""
    total = 0.0
    for batches, counts in tables:
        for batch in batches:
            total += (_batch_counts(batch, counts) * batch.log_p).sum()
    return float(total)


def gradient(layout: Layout, tables: Iterable[Table]) -> Floats:
    """Return the gradient of Q by φ."""
    total = np.zeros(layout.size)
    for batches, counts in tables:
        for batch in batches:
            by_z = batch.family.gradient(batch.z, batch.log_p, _batch_counts(batch, counts))
            by_slope = batch.family.slope_map.T @ (by_z @ np.atleast_2d(batch.theta).T)
            by_offset = by_z.sum(axis=2)
            total[batch.index] += np.hstack([by_slope.reshape(len(by_z), -1), by_offset])
    return total


def _fisher_blocks(batch: Batch, counts: Floats) -> Floats:
    """Return the expected information Σ_q n_q Σ_k P_k s_k s_k', as [item, parameter, parameter].

    Here n_q is the item's count at point q, summed over the categories, and s_k is d log P_k / dφ.
    """
    expected = counts.sum(axis=1, keepdims=True) * np.exp(batch.log_p)
    scaled = (batch.scores * np.sqrt(expected)[:, :, None]).transpose(0, 2, 1, 3)
    scaled = scaled.reshape(*scaled.shape[:2], -1)
    return scaled @ scaled.transpose(0, 2, 1)


def _observed_blocks(batch: Batch, counts: Floats) -> Floats:
    """Return minus the Hessian of Q, as [item, parameter, parameter].

    By the predictors z it is Σ_k counts_k (s_k s_k' − P_k'' / P_k), where s_k is d log P_k / dz.
    """
    curvature = batch.family.curvature(batch.z, batch.log_p, counts)
    by_z = weighted_products(batch.z_scores, counts) - curvature
    # The chain rule, on one side and then on the other: design' by_z design, summed over points.
    one_side = np.einsum("iabq,ajq->ibjq", by_z, batch.design)
    return np.einsum("ibjq,blq->ijl", one_side, batch.design)


def complete_information(layout: Layout, tables: Iterable[Table], *, observed: bool) -> Sparse:
    """Return the complete-data information, as a sparse block-diagonal matrix.

    That is minus the Hessian of Q if `observed` is true, and otherwise its expectation.
    """
    blocks_of = _observed_blocks if observed else _fisher_blocks
    values: Any = 0.0
    for batches, counts in tables:
        blocks = [blocks_of(batch, _batch_counts(batch, counts)).ravel() for batch in batches]
        values = values + np.concatenate(blocks)
    return _block_diagonal(layout, values)


def population_fisher(layout: Layout, phi: Floats, people: Floats) -> Sparse:
    """Return the M-step's information for several factors, had the people been exactly normal.

    people[item] is the weight of those who answered each item. An item depends on ξ only along the
    direction of its slopes, so an integral in that one dimension is enough.
    """
    n_factors = layout.n_factors
    one_factor_phi, all_directions = layout.along_directions(phi)
    points = np.linspace(-4.5, 4.5, 31)
    density = np.exp(-(points**2) / 2)
    mass = density / density.sum()
    blocks = []
    for batch in layout.one_factor[0].batches(one_factor_phi, points):
        # The information of each item as a one-factor item: by its one slope, and its offsets.
        along = _fisher_blocks(batch, (people[batch.items, None] * mass)[:, None])
        direction = all_directions[batch.items]
        multiples = batch.family.slope_map[:, 0]
        n_offsets = len(multiples)
        # The derivatives of those parameters by the actual slopes and offsets.
        jacobian = np.zeros((len(direction), n_offsets + n_factors, n_offsets + 1))
        jacobian[:, :n_factors, 0] = direction
        jacobian[:, n_factors:, 1:] = np.eye(n_offsets)
        block = jacobian @ along @ jacobian.transpose(0, 2, 1)
        # At right angles to the direction, ξ has unit variance wherever it lies along it. So a
        # slope that way has the information of a shift of the offsets by their multiples.
        across = np.eye(n_factors) - direction[:, :, None] * direction[:, None]
        shift_information = along[:, 1:, 1:] @ multiples @ multiples
        block[:, :n_factors, :n_factors] += shift_information[:, None, None] * across
        blocks.append(block.ravel())
    return _block_diagonal(layout, np.concatenate(blocks))


def _block_diagonal(layout: Layout, values: Floats) -> Sparse:
    """Return the sparse matrix whose items' blocks are the flattened `values`, batch by batch."""
    from scipy.sparse import csr_array

    indices: list[Ints] = [index for _, _, index in layout.by_family]
    rows = np.concatenate([index.repeat(index.shape[1], axis=1).ravel() for index in indices])
    columns = np.concatenate([np.tile(index, index.shape[1]).ravel() for index in indices])
    return csr_array((values, (rows, columns)), shape=(layout.size, layout.size))


def score_table(layout: Layout, batches: list[Batch]) -> Floats:
    """Return d log P / dφ as [parameter, category, point], for the item that has the parameter."""
    table = np.zeros((layout.size, layout.max_score.max() + 1, batches[0].theta.shape[-1]))
    for batch in batches:
        table[batch.index, : batch.family.max_score + 1] = batch.scores.transpose(0, 2, 1, 3)
    return table


def scores_by_item(layout: Layout, batches: list[Batch], n_points: int) -> Floats:
    """Return `score_table` rearranged as [item, parameter within the item, category, point].

    If `n_points` exceeds the number that the batches have, the further points get zeros.
    """
    scores = score_table(layout, batches)
    max_parameters = np.diff(layout.bounds).max()
    table = np.zeros((len(layout.max_score), max_parameters, scores.shape[1], n_points))
    table[layout.item_of, layout.place_in_item, :, : scores.shape[2]] = scores
    return table
