"""The two-way tables of pairs of items, and their polychoric correlations.

A polychoric correlation is that of two normal variables which, when cut at thresholds, give the
table. It is estimated in two steps: the thresholds from the table's own margins, and then the
correlation by maximum likelihood. Empty cells get no correction.
"""

import numpy as np

from irtkit.kernels.polychoric import pair_tables, polychoric_correlations
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.limits import CATEGORIES_IN_PAIRS
from irtkit.support.parallel import map_chunks, split

_RESPONSES_PER_CHUNK = 1_000_000
_PAIRS_PER_CHUNK = 128


def all_pairs(responses: Responses) -> tuple[Ints, Ints]:
    """Return the first and the second item of every pair, after checking the tables' size limit."""
    CATEGORIES_IN_PAIRS.check(len(responses.names) * max(responses.max_score.max() + 1, 2))
    first, second = np.triu_indices(len(responses.names), 1)
    return first, second


def count_pairs(responses: Responses, people: Floats, first: Ints, second: Ints) -> Floats:
    """Count the people by [pair, category of the first item, category of the second].

    `people` holds the weight of each row. A row counts for a pair only if it answers both items.
    """
    categories = responses.categories
    n_categories = max(int(responses.max_score.max()) + 1, 2)

    def count(chunk: slice) -> Floats:
        return pair_tables(
            categories, people, first[chunk].copy(), second[chunk].copy(), n_categories
        )

    chunks = split(len(first), _RESPONSES_PER_CHUNK // len(people))
    return np.concatenate(list(map_chunks(count, chunks)))


def table_correlations(tables: Floats) -> Floats:
    """Return the polychoric correlation of each table in [pair, row, column].

    It is NaN for a table with fewer than two rows or two columns that hold anybody.
    """
    from scipy.special import ndtri

    # Move empty rows and columns to the end, where `sizes` leaves them out.
    for axis, other_axis in ((1, 2), (2, 1)):
        is_empty = tables.sum(axis=other_axis, keepdims=True) == 0
        order = np.argsort(is_empty, axis=axis, kind="stable")
        tables = np.take_along_axis(tables, order, axis)
    n_rows = (tables.sum(axis=2) > 0).sum(axis=1)
    n_columns = (tables.sum(axis=1) > 0).sum(axis=1)
    sizes = np.column_stack([n_rows, n_columns])

    # Settle the tables whose correlation is undefined, 1 or -1. The others get 0 for now.
    undefined = sizes.min(axis=1) < 2
    perfectly_positive = _has_no_discordant_cells(tables)
    perfectly_negative = _has_no_discordant_cells(tables[:, ::-1])
    r = np.select([undefined, perfectly_positive, perfectly_negative], [np.nan, 1, -1], 0)
    unsettled = np.flatnonzero(r == 0)

    def thresholds(margins: Floats) -> Floats:
        return ndtri(np.minimum(margins.cumsum(axis=1), 1 - 1e-16))

    def estimate(chunk: slice) -> Floats:
        counts = tables[unsettled[chunk]]
        shares = np.ascontiguousarray(counts / counts.sum(axis=(1, 2), keepdims=True))
        row_thresholds = thresholds(shares.sum(axis=2))
        column_thresholds = thresholds(shares.sum(axis=1))
        return polychoric_correlations(
            shares, row_thresholds, column_thresholds, sizes[unsettled[chunk]]
        )

    if len(unsettled):
        chunks = split(len(unsettled), _PAIRS_PER_CHUNK)
        r[unsettled] = np.concatenate(list(map_chunks(estimate, chunks)))
    return r


def _has_no_discordant_cells(tables: Floats) -> Flags:
    """Return for each table whether no filled cell lies below and to the left of another.

    A correlation of 1 fits such a table exactly.
    """
    filled = tables > 0
    # Count the filled cells from the bottom row upwards, and then from the left. Entry [a, b] then
    # covers the rows after a and the columns before b + 1.
    filled_below = filled[:, :0:-1, :-1].cumsum(axis=1)[:, ::-1]
    any_below_left = filled_below.cumsum(axis=2) > 0
    discordant = filled[:, :-1, 1:] & any_below_left
    return np.logical_not(discordant.any(axis=(1, 2)))
