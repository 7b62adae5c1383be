"""What a quadrature gives, and the derivatives in φ that follow from its expected counts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from irtkit._arrays import Floats, Ints
from irtkit.models.family import weighted_products
from irtkit.models.layout import Batch, Layout

# The items at some points, and the people expected by [item, category, point].
Table = tuple[list[Batch], Floats]


@dataclass(frozen=True, eq=False)
class Expectation:
    """An E-step. Its tables come a part at a time, since adaptive ones are large."""

    loglik: float
    pattern_logliks: Floats
    tables: Callable[[], Iterable[Table]]


class Quadrature(Protocol):
    """A rule for the integral over a standard normal population."""

    @property
    def description(self) -> str:
        """The rule, for the summary."""

    def expect(self, phi: Floats) -> Expectation | None:
        """The E-step, or None if the parameters are impossible."""

    def score_moments(self, phi: Floats) -> tuple[Floats, Floats]:
        """Over the patterns: Σ weight Cov(s | pattern), and Σ weight² E(s) E(s)'."""

    def after_step(self, phi: Floats) -> "Quadrature":
        """A better rule if the parameters have outgrown this one, else itself."""

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "Quadrature":
        """A better rule if this one proves too coarse at the estimates, else itself."""

    def error(self, phi: Floats, expectation: Expectation) -> float:
        """How far the log-likelihood is from its limit."""


def _own(batch: Batch, counts: Floats) -> Floats:
    return counts[batch.items, : batch.family.top + 1]


def expected_loglik(tables: Iterable[Table]) -> float:
    """EM's Q: Σ counts log P."""
    return float(sum((_own(b, counts) * b.log_p).sum() for bs, counts in tables for b in bs))


def gradient(layout: Layout, tables: Iterable[Table]) -> Floats:
    """Of Q, and so of the log-likelihood where the counts were taken."""
    total = np.zeros(layout.size)
    for batches, counts in tables:
        for batch in batches:
            total[batch.index] += np.einsum("ikjq,ikq->ij", batch.scores, _own(batch, counts))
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


def complete_information(layout: Layout, tables: Iterable[Table], *, observed: bool) -> Any:
    """Minus the Hessian of Q, or its expectation, as a sparse block-diagonal matrix."""
    from scipy.sparse import csr_array

    blocks_of = _observed_blocks if observed else _fisher_blocks
    values: Any = 0.0
    for batches, counts in tables:
        values = values + np.concatenate([blocks_of(b, _own(b, counts)).ravel() for b in batches])
    indices: list[Ints] = [index for _, _, index in layout.groups]
    rows = np.concatenate([index.repeat(index.shape[1], axis=1).ravel() for index in indices])
    columns = np.concatenate([np.tile(index, index.shape[1]).ravel() for index in indices])
    return csr_array((values, (rows, columns)), shape=(layout.size, layout.size))


def score_table(layout: Layout, batches: list[Batch]) -> Floats:
    """d log P / dφ as [parameter, category, point], for the item that has the parameter."""
    table = np.zeros((layout.size, layout.top.max() + 1, len(batches[0].theta)))
    for batch in batches:
        table[batch.index, : batch.family.top + 1] = batch.scores.transpose(0, 2, 1, 3)
    return table
