"""The derivatives in φ, the items' parameters for a standard population, from expected counts."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from irtkit.models.family import weighted_products
from irtkit.models.layout import Batch, Layout
from irtkit.support.arrays import Floats, Ints, Sparse

# The items at some points, and the people expected by [item, category, point].
Table = tuple[list[Batch], Floats]


def _own(batch: Batch, counts: Floats) -> Floats:
    return counts[batch.items, : batch.family.max_score + 1]


def expected_loglik(tables: Iterable[Table]) -> float:
    """EM's Q: Σ counts log P."""
    return float(sum((_own(b, counts) * b.log_p).sum() for bs, counts in tables for b in bs))


def gradient(layout: Layout, tables: Iterable[Table]) -> Floats:
    """Of Q, and so of the log-likelihood where the counts were taken."""
    total = np.zeros(layout.size)
    for batches, counts in tables:
        for batch in batches:
            by_z = batch.family.gradient(batch.z, batch.log_p, _own(batch, counts))
            by_slope = batch.family.slope_map.T @ (by_z @ np.atleast_2d(batch.theta).T)
            total[batch.index] += np.hstack([by_slope.reshape(len(by_z), -1), by_z.sum(axis=2)])
    return total


def _fisher_blocks(batch: Batch, counts: Floats) -> Floats:
    expected = counts.sum(axis=1, keepdims=True) * np.exp(batch.log_p)
    scaled = (batch.scores * np.sqrt(expected)[:, :, None]).transpose(0, 2, 1, 3)
    scaled = scaled.reshape(*scaled.shape[:2], -1)
    return scaled @ scaled.transpose(0, 2, 1)


def _observed_blocks(batch: Batch, counts: Floats) -> Floats:
    curvature = batch.family.curvature(batch.z, batch.log_p, counts)
    by_z = weighted_products(batch.z_scores, counts) - curvature
    return np.einsum("ibjq,blq->ijl", np.einsum("iabq,ajq->ibjq", by_z, batch.design), batch.design)


def complete_information(layout: Layout, tables: Iterable[Table], *, observed: bool) -> Sparse:
    """Minus the Hessian of Q, or its expectation, as a sparse block-diagonal matrix."""
    blocks_of = _observed_blocks if observed else _fisher_blocks
    values: Any = 0.0
    for batches, counts in tables:
        values = values + np.concatenate([blocks_of(b, _own(b, counts)).ravel() for b in batches])
    return _block_diagonal(layout, values)


def population_fisher(layout: Layout, phi: Floats, people: Floats) -> Sparse:
    """The M-step's information for several factors, had the people been exactly normal."""
    single, direction = layout.along_directions(phi)
    x = np.linspace(-4.5, 4.5, 31)
    mass, blocks = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum(), []
    for batch in layout.one_factor[0].batches(single, x):
        along = _fisher_blocks(batch, (people[batch.items, None] * mass)[:, None])
        own, multiples = direction[batch.items], batch.family.slope_map[:, 0]
        spread = np.zeros((len(own), len(multiples) + layout.n_factors, len(multiples) + 1))
        spread[:, : layout.n_factors, 0], spread[:, layout.n_factors :, 1:] = (
            own,
            np.eye(len(multiples)),
        )
        block = spread @ along @ spread.transpose(0, 2, 1)
        # Across its direction, theta has unit variance wherever it lies along it.
        across = np.eye(layout.n_factors) - own[:, :, None] * own[:, None]
        level = along[:, 1:, 1:] @ multiples @ multiples
        block[:, : layout.n_factors, : layout.n_factors] += level[:, None, None] * across
        blocks.append(block.ravel())
    return _block_diagonal(layout, np.concatenate(blocks))


def _block_diagonal(layout: Layout, values: Floats) -> Sparse:
    from scipy.sparse import csr_array

    indices: list[Ints] = [index for _, _, index in layout.groups]
    rows = np.concatenate([index.repeat(index.shape[1], axis=1).ravel() for index in indices])
    columns = np.concatenate([np.tile(index, index.shape[1]).ravel() for index in indices])
    return csr_array((values, (rows, columns)), shape=(layout.size, layout.size))


def score_table(layout: Layout, batches: list[Batch]) -> Floats:
    """d log P / dφ as [parameter, category, point], for the item that has the parameter."""
    table = np.zeros((layout.size, layout.max_score.max() + 1, batches[0].theta.shape[-1]))
    for batch in batches:
        table[batch.index, : batch.family.max_score + 1] = batch.scores.transpose(0, 2, 1, 3)
    return table


def scores_by_item(layout: Layout, batches: list[Batch], n_points: int) -> Floats:
    """The same as [item, its parameter, category, point], with zeros at any further points."""
    scores = score_table(layout, batches)
    table = np.zeros(
        (len(layout.max_score), np.diff(layout.bounds).max(), scores.shape[1], n_points)
    )
    table[layout.item_of, layout.place_in_item, :, : scores.shape[2]] = scores
    return table
