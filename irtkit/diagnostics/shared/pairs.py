"""The tables of pairs of items, and their polychoric correlations."""

import numpy as np

from irtkit.kernels.polychoric import correlations, pair_tables
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.limits import CATEGORIES_IN_PAIRS
from irtkit.support.parallel import map_chunks, split

_RESPONSES_PER_CHUNK = 1_000_000
_PAIRS_PER_CHUNK = 128


def all_pairs(responses: Responses) -> tuple[Ints, Ints]:
    CATEGORIES_IN_PAIRS.check(len(responses.names) * max(responses.max_score.max() + 1, 2))
    first, second = np.triu_indices(len(responses.names), 1)
    return first, second


def count_pairs(responses: Responses, people: Floats, first: Ints, second: Ints) -> Floats:
    """People by [pair, category of the first item, category of the second]."""
    width, categories = max(int(responses.max_score.max()) + 1, 2), responses.categories

    def count(chunk: slice) -> Floats:
        return pair_tables(categories, people, first[chunk].copy(), second[chunk].copy(), width)

    return np.concatenate(
        list(map_chunks(count, split(len(first), _RESPONSES_PER_CHUNK // len(people))))
    )


def table_correlations(tables: Floats) -> Floats:
    """The polychoric correlation of each table; NaN if it has one row or one column."""
    from scipy.special import ndtri

    # Empty rows and columns move to the end, where the sizes leave them out.
    for axis in (1, 2):
        order = np.argsort(tables.sum(axis=3 - axis, keepdims=True) == 0, axis=axis, kind="stable")
        tables = np.take_along_axis(tables, order, axis)
    sizes = np.column_stack([(tables.sum(axis=axis) > 0).sum(axis=1) for axis in (2, 1)])
    r = np.select(
        [sizes.min(axis=1) < 2, _rising(tables), _rising(tables[:, ::-1])], [np.nan, 1, -1], 0
    )
    inside = np.flatnonzero(r == 0)

    def solve(chunk: slice) -> Floats:
        own = tables[inside[chunk]]
        shares = np.ascontiguousarray(own / own.sum(axis=(1, 2), keepdims=True))
        cuts = [ndtri(np.minimum(shares.sum(axis=a).cumsum(axis=1), 1 - 1e-16)) for a in (2, 1)]
        return correlations(shares, cuts[0], cuts[1], sizes[inside[chunk]])

    r[inside] = np.concatenate([[], *map_chunks(solve, split(len(inside), _PAIRS_PER_CHUNK))])
    return r


def _rising(tables: Floats) -> Flags:
    """Whether no filled cell lies below and to the left of another, so that ρ = 1 fits exactly."""
    filled = tables > 0
    below_left = filled[:, :0:-1, :-1].cumsum(axis=1)[:, ::-1].cumsum(axis=2) > 0
    return np.logical_not((filled[:, :-1, 1:] & below_left).any(axis=(1, 2)))
