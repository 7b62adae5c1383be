"""The regression of the score tests' sums T on the scores S, and the variance that it leaves.

Both come from simulation. People are independent, so the covariance of a sum is the sum of the
people's covariances. Each person is simulated twice, and half the outer product of the difference
estimates theirs. The difference is free of the person's mean, which for a pair depends on their
total score.

The covariances of all parameters with all pairs would take memory that grows with the cube of the
items. So they are computed for a block of pairs at a time, used, and dropped. The products of T
and S take most of the time, and are in single precision: its error of about 1e-7 is far below that
of the simulation, which is about 0.01.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from irtkit.diagnostics.locate.sums import Battery, ResidualSums
from irtkit.support.arrays import Floats
from irtkit.support.parallel import map_chunks, split
from irtkit.support.progress import advance, progress_bar

_SIMULATED_PEOPLE_PER_PARAMETER = 20
_MIN_SIMULATED_PEOPLE = 4000
_MAX_SIMULATED_PEOPLE = 20_000
# Matrix products are slow on fewer people than this.
_MIN_PEOPLE_PER_BATCH = 500
_PAIRS_PER_BLOCK = 500
# The ridge on each variance in V is a constant plus a share of the variance of T. The constant
# keeps a few people in a rare cell from making a finding. The share silences a term that the
# estimated parameters absorb almost entirely.
_RIDGE_CONSTANT = 1.0
_RIDGE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Variances:
    """Var(T) and V = Var(U), as [0 or 1, item, column, column] and as [0 or 1, pair]."""

    of_items: Floats
    of_pairs: Floats

    def of(self, battery: Battery) -> tuple[Floats, Floats]:
        """Return V, and the inverse W of V plus its ridge, both as [test, term, term]."""
        _, n_items, _, block_size = self.of_items.shape
        if battery.items.shape[1] == 2:
            total, v = self.of_pairs[:, battery.columns - n_items * block_size, None]
        else:
            terms = battery.columns % block_size
            total, v = self.of_items[:, battery.items[:, None], terms[:, :, None], terms[:, None]]
        ridge = _RIDGE_CONSTANT + _RIDGE_SHARE * np.einsum("tkk->tk", total)
        return v, np.linalg.inv(v + ridge[:, :, None] * np.eye(v.shape[1]))

    @property
    def plain(self) -> Floats:
        """By item: the variance of the sum of its plain residuals."""
        return self.of_items[0, :, 0, 0]


@progress_bar("Simulating the tests' variances", "batches")
def regress_out_scores(
    sums: ResidualSums, rows: Floats, seed: int, weights: Floats | None = None
) -> Variances:
    """Turn T into U, in place, in rows that hold the columns and then the scores.

    `weights` are any sampling weights of the people.
    """
    n_items, block_size = sums.n_items, sums.block_size
    var_items = np.zeros((n_items, block_size, block_size))
    cov_items = np.zeros((sums.n_scores, sums.n_item_columns))
    var_scores = np.zeros((sums.n_scores, sums.n_scores))
    kept_for_pairs = []
    n_simulated = 0
    for columns, scores, factors in _simulated_differences(sums, seed, weights):
        by_item = columns.reshape(len(columns), n_items, block_size).transpose(1, 2, 0)
        var_items += by_item @ by_item.transpose(0, 2, 1)
        var_scores += scores.T @ scores
        scores = scores.astype(np.float32)
        cov_items += scores.T @ columns.astype(np.float32)
        n_simulated += len(scores)
        advance()
        if sums.has_pairs:
            factors = np.ascontiguousarray(factors.transpose(3, 0, 1, 2), np.float32)
            kept_for_pairs.append((scores, factors))
    scale = sums.observed.shape[1] / (2 * n_simulated)

    # With scores that are uncorrelated and of variance 1, a covariance is a regression weight.
    to_uncorrelated = _inverse_root(scale * var_scores)
    item_rows, pair_rows, score_rows = np.hsplit(rows, [sums.n_item_columns, sums.n_columns])
    score_rows = score_rows @ to_uncorrelated
    cov_items = scale * to_uncorrelated.T @ cov_items
    item_rows -= score_rows @ cov_items
    by_item = cov_items.reshape(-1, n_items, block_size).transpose(1, 2, 0)
    of_items = np.array([scale * var_items, scale * var_items - by_item @ by_item.swapaxes(1, 2)])

    of_pairs = np.empty((2, pair_rows.shape[1]))
    blocks = _blocks_of_pairs(n_items if sums.has_pairs else 0)

    def of_block(block: slice) -> tuple[Floats, Floats]:
        squares, products = _moments_of_pairs(blocks[block.start], kept_for_pairs)
        return scale * squares, scale * products @ to_uncorrelated

    stop = 0
    for var_pairs, cov_pairs in map_chunks(of_block, split(len(blocks), 1)):
        pairs = slice(stop, stop + len(var_pairs))
        stop = pairs.stop
        advance()
        pair_rows[:, pairs] -= score_rows @ cov_pairs.T
        of_pairs[:, pairs] = var_pairs, var_pairs - (cov_pairs**2).sum(axis=1)
    return Variances(of_items, of_pairs)


def _inverse_root(variance: Floats) -> Floats:
    """Return R, for which R R′ is a generalised inverse of the scores' variance.

    The scores are standardised first, so that only directions in which the model is not identified
    are dropped.
    """
    scale = 1 / np.sqrt(variance.diagonal() + 1e-6)[:, None]
    values, vectors = np.linalg.eigh(variance * scale * scale.T)
    kept = values > 1e-8 * values.max(initial=0)
    return scale * vectors[:, kept] / np.sqrt(values[kept])


def _simulated_differences(
    sums: ResidualSums, seed: int, weights: Floats | None
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield batches of people's differences between two draws, in the items' columns and scores.

    The third array holds both draws' factors of the pairs' terms, as [draw, factor, person, item].
    """
    n_people = sums.observed.shape[1]
    wanted = max(_MIN_SIMULATED_PEOPLE, _SIMULATED_PEOPLE_PER_PARAMETER * sums.n_scores)
    wanted = min(wanted, _MAX_SIMULATED_PEOPLE)
    weights = weights if weights is not None and np.ptp(weights) else None
    every = max(n_people // _MAX_SIMULATED_PEOPLE, 1) if weights is None else 1
    # Each draw advances this stream of random numbers.
    stream = np.random.default_rng([seed, 1]).integers(2**64, size=1, dtype=np.uint64)
    waiting: list[tuple[Floats, Floats, Floats]] = []
    n_simulated = n_yielded = 0
    while n_simulated < wanted:
        first_draw = sums.by_person(sums.draw(stream)[0], every)
        second_draw = sums.by_person(sums.draw(stream)[0], every)
        for first, second in zip(first_draw, second_draw, strict=True):
            columns, scores = first[0] - second[0], first[1] - second[1]
            factors = np.array([first[2], second[2]])
            if weights is not None:
                root = np.sqrt(weights[n_simulated % n_people :][: len(scores), None])
                columns, scores, factors = columns * root, scores * root, factors * np.sqrt(root)
            waiting.append((columns, scores, factors))
            n_simulated += len(scores)
            if n_simulated - n_yielded >= _MIN_PEOPLE_PER_BATCH or n_simulated >= wanted:
                columns, scores, factors = (
                    np.concatenate(each, axis=-2) for each in zip(*waiting, strict=True)
                )
                yield columns, scores, factors
                waiting, n_yielded = [], n_simulated


def _blocks_of_pairs(n_items: int) -> list[range]:
    """Divide the pairs by their first items, into blocks that are worth a matrix product."""
    blocks, start, n_pairs = [], 0, 0
    for first in range(n_items - 1):
        n_pairs += n_items - first - 1
        if n_pairs >= _PAIRS_PER_BLOCK or first == n_items - 2:
            blocks.append(range(start, first + 1))
            start, n_pairs = first + 1, 0
    return blocks


def _moments_of_pairs(
    first_items: range, batches: list[tuple[Floats, Floats]]
) -> tuple[Floats, Floats]:
    """Return the sums of squares of a block's pairs, and their products with the scores.

    A batch has the scores' differences, and the factors as [item, draw, factor, person].
    """
    n_items, n_scores = len(batches[0][1]), batches[0][0].shape[1]
    bounds = np.cumsum([0, *(n_items - first - 1 for first in first_items)])
    squares, products = np.zeros(bounds[-1]), np.zeros((bounds[-1], n_scores))
    signs = np.array([1, -1], np.float32)[:, None, None]
    for scores, factors in batches:
        terms = np.empty((bounds[-1], len(scores)), np.float32)
        for first, (start, stop) in zip(first_items, pairwise(bounds), strict=True):
            signed = factors[first] * signs
            np.einsum("dfp,idfp->ip", signed, factors[first + 1 :], out=terms[start:stop])
        squares += np.einsum("ip,ip->i", terms, terms)
        products += terms @ scores
    return squares, products
