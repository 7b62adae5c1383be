"""Yen's (1984) Q3: the correlations between the items' residuals at the estimated thetas.

A residual is x − E(x | theta), at the person's own estimate of theta. A pair's correlation is taken
over the people who answered both items and have a finite estimate. `local_dependence` reports Q3,
and `residual_pca` uses the same code to correlate its residuals.
"""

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
# The spacing of the knots between which expected scores are interpolated, for a slope of 1.
_LOGITS_PER_KNOT = 0.08
_MAX_KNOTS = 4001


def residual_correlations(source: Source, theta: Floats) -> Floats:
    """Return Q3 as [item, item], from the estimates `theta` as [row] or [row, factor]."""
    # A log-linear model is tested on the user's original items, which `Members` holds.
    tested = Members.of(source) or source
    chunks = _residual_chunks(source, theta.reshape(len(theta), -1))
    return pairwise_correlations(chunks, len(tested.responses.names))


def pairwise_correlations(chunks: Iterable[tuple[Floats, Flags, Floats]], n_items: int) -> Floats:
    """Return Pearson's correlations as [item, item], each over the people who answered both items.

    Each chunk of rows is the values [row, item], whether each was answered [row, item], and the
    people [row, 1]. The values and the people may have a first axis for data sets, which the result
    then has too. A correlation is NaN with two people or fewer, or if an item does not vary.
    """
    # Entry [i, j] sums over the people who answered both i and j: 1, x_i, x_i² and x_i x_j.
    n = sums = squares = products = np.zeros((n_items, n_items))
    for values, answered, people in chunks:
        if answered.all():
            # Every pair has the same people, so one column stands for all the items j.
            weights = people
            by_item = values.swapaxes(-1, -2)
        else:
            weights = answered * people
            by_item = (values * answered).swapaxes(-1, -2)
        n = n + answered.T.astype(float) @ weights
        sums = sums + by_item @ weights
        squares = squares + by_item**2 @ weights
        products = products + by_item @ (by_item.swapaxes(-1, -2) * people)
    n = np.where(n > 2, n, np.nan)
    centred_squares = squares - sums**2 / n
    centred_squares = np.where(centred_squares > 1e-12, centred_squares, np.nan)
    centred_products = products - sums * sums.swapaxes(-1, -2) / n
    return centred_products / np.sqrt(centred_squares * centred_squares.swapaxes(-1, -2))


def stack_correlations(stack: Stack, values: Floats, finite: Flags) -> Floats:
    """Return the correlations [data set, item, item] of the values [data set, row, item].

    Only the rows flagged in `finite`, whose estimate of theta is finite, count.
    """
    answered = stack.categories[0].T >= 0  # the same in every data set
    people = (stack.people * finite)[..., None]
    return pairwise_correlations([(values, answered, people)], answered.shape[1])


def _residual_chunks(source: Source, theta: Floats) -> Iterator[tuple[Floats, Flags, Floats]]:
    """Yield the residuals of rows with a finite theta, as chunks for `pairwise_correlations`."""
    members = Members.of(source)
    if members:
        finite = np.isfinite(theta[:, 0])
        x = members.responses.categories.T[finite]
        expected = members.expected_scores(np.where(finite, theta[:, 0], 0))
        yield x - expected[finite], x >= 0, source.responses.freq[finite, None]
        return
    for _, in_group, group in source.by_group():
        responses = group.responses
        group_theta = theta[in_group]
        finite_rows = np.flatnonzero(np.isfinite(group_theta).all(axis=1))
        if not len(finite_rows):
            continue
        expected_scores = _expected_score_function(group.items, group_theta[finite_rows])
        for chunk in split(len(finite_rows), _CELLS_PER_CHUNK // len(responses.names)):
            rows = finite_rows[chunk]
            x = responses.categories[:, rows].T
            yield x - expected_scores(group_theta[rows]), x >= 0, responses.freq[rows, None]


def _expected_score_function(bank: Bank, theta: Floats) -> Callable[[Floats], Floats]:
    """Return a function from thetas [person, factor] to the expected scores [person, item].

    `theta` holds all the values at which it will be called. With one factor and more people than
    knots, it interpolates by piecewise cubics, which is cheaper than evaluating every item for
    every person.
    """
    from scipy.interpolate import PPoly

    def exact(points: Floats) -> Floats:
        p = np.exp(bank.log_probabilities(points.T))
        return (np.arange(p.shape[1], dtype=float) @ p).T

    if theta.shape[1] > 1:
        return exact
    low, high = theta.min() - 0.1, theta.max() + 0.1
    steepest = max(float(np.abs(bank.layout.step_slopes(bank.vector)).max()), 1.0)
    n_knots = min(int((high - low) * steepest / _LOGITS_PER_KNOT) + 8, _MAX_KNOTS)
    if len(theta) <= n_knots:
        return exact
    knots = np.linspace(low, high, n_knots)
    step = knots[1] - knots[0]
    # Each cubic passes through four knots, so one more is needed at either end.
    at_knots = exact(np.r_[low - step, knots, high + step]).T
    # The coefficients are [item, interval, power], and are rescaled from steps to units of theta.
    # PPoly takes those axes in reverse, with the highest power first.
    cubics = to_cubics(at_knots) / step ** np.arange(4)
    curves = PPoly.construct_fast(np.ascontiguousarray(cubics.T[::-1]), knots)
    return lambda points: curves(points[:, 0])
