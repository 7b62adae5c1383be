"""Yen's Q3: the correlations of the items' residuals at the estimated scores."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from irtkit.bootstrap.stack import Stack
from irtkit.diagnostics.shared.members import Members
from irtkit.fits.source import Source
from irtkit.models.bank import Bank
from irtkit.quadrature.curves import to_cubics
from irtkit.support.arrays import Flags, Floats
from irtkit.support.parallel import split

_CELLS_PER_CHUNK = 2**18
_LOGITS_PER_KNOT = 0.08


def residual_correlations(source: Source, theta: Floats) -> Floats:
    """Q3 as [item, item], over the people with a finite theta who answered both."""
    return pairwise_correlations(
        _residuals(source, theta.reshape(len(theta), -1)),
        len((Members.of(source) or source).responses.names),
    )


def pairwise_correlations(runs: Iterable[tuple[Floats, Flags, Floats]], n_items: int) -> Floats:
    """From runs of rows: values and which are given, both [row, item], and people [row, 1].

    Values and people may have a first axis for data sets.
    """
    n = sums = squares = products = np.zeros((n_items, n_items))
    for residual, answered, people in runs:
        # With nothing missing, every pair has the same people, and one column stands for all.
        partners = people if answered.all() else answered * people
        by_item = (residual if answered.all() else residual * answered).swapaxes(-1, -2)
        n = n + answered.T.astype(float) @ partners
        sums, squares = sums + by_item @ partners, squares + by_item**2 @ partners
        products = products + by_item @ (by_item.swapaxes(-1, -2) * people)
    n = np.where(n > 2, n, np.nan)
    spread = squares - sums**2 / n
    spread = np.where(spread > 1e-12, spread, np.nan)
    return (products - sums * sums.swapaxes(-1, -2) / n) / np.sqrt(spread * spread.swapaxes(-1, -2))


def correlations_in(stack: Stack, values: Floats, finite: Flags) -> Floats:
    """Of values [set, row, item], over the rows whose score is finite."""
    answered = stack.categories[0].T >= 0
    return pairwise_correlations(
        [(values, answered, (stack.people * finite)[..., None])], answered.shape[1]
    )


def _residuals(source: Source, theta: Floats) -> Iterator[tuple[Floats, Flags, Floats]]:
    """Runs of rows: their residuals and which are answered, both [row, item], and their people."""
    if members := Members.of(source):
        finite = np.isfinite(theta[:, 0])
        given, means = (
            members.responses.categories.T[finite],
            members.expected_scores(np.where(finite, theta[:, 0], 0)),
        )
        yield given - means[finite], given >= 0, source.responses.freq[finite, None]
        return
    for _, in_group, own in source.by_group():
        responses, scores = own.responses, theta[in_group]
        if not len(rows := np.flatnonzero(np.isfinite(scores).all(axis=1))):
            continue
        expected_score = _expected_scores(own.items, scores[rows])
        for chunk in split(len(rows), _CELLS_PER_CHUNK // len(responses.names)):
            x = responses.categories[:, rows[chunk]].T
            yield x - expected_score(scores[rows[chunk]]), x >= 0, responses.freq[rows[chunk], None]


def _expected_scores(bank: Bank, theta: Floats) -> Callable[[Floats], Floats]:
    """From theta [person, factor] to E(score) [person, item]."""
    from scipy.interpolate import PPoly

    def exact(points: Floats) -> Floats:
        p = np.exp(bank.log_probabilities(points.T))
        return (np.arange(p.shape[1], dtype=float) @ p).T

    if theta.shape[1] > 1:
        return exact
    # With one factor, piecewise cubics stand in for a curve per person and item.
    low, high = theta.min() - 0.1, theta.max() + 0.1
    steepest = max(float(np.abs(bank.layout.step_slopes(bank.vector)).max()), 1.0)
    knots = np.linspace(low, high, min(int((high - low) * steepest / _LOGITS_PER_KNOT) + 8, 4001))
    if len(theta) <= len(knots):
        return exact
    step = knots[1] - knots[0]
    cubics = to_cubics(exact(np.r_[low - step, knots, high + step]).T) / step ** np.arange(4)
    curves = PPoly.construct_fast(np.ascontiguousarray(cubics.T[::-1]), knots)
    return lambda points: curves(points[:, 0])
