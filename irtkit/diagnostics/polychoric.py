"""Polychoric correlations and their eigenvalues."""

from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats, Ints
from irtkit._blas import one_blas_thread
from irtkit._errors import InputError, listing, warn
from irtkit._limits import CATEGORIES_IN_PAIRS
from irtkit._parallel import map_chunks, split
from irtkit.kernels.polychoric import correlations, pair_tables
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.levels import Rules
from irtkit.responses.names import ItemSpec, item_index

_RESPONSES_PER_CHUNK = 1_000_000
_PAIRS_PER_CHUNK = 128


@one_blas_thread
def polychoric(
    data: Any,
    *,
    items: ItemSpec = None,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
    weights: Any = None,
) -> pd.DataFrame:
    """The matrix of polychoric correlations, which for binary items are tetrachoric.

    Each is the two-step ML estimate from the people who answered both items, with no correction
    for empty cells. A warning names the pairs that are ±1, or NaN because an item does not vary.

    Parameters
    ----------
    data : DataFrame, array, or an object with ``to_pandas()``
    items, levels, missing, reverse, freq, weights : optional
        How to read the data; see docs/responses.md.

    Returns
    -------
    DataFrame
        Items by items. Pass it to `eigenvalues`, `plot.heatmap` or `plot.scree`.

    References
    ----------
    Olsson (1979), Psychometrika 44, 443-460.

    Examples
    --------
    >>> import irtkit as irt
    >>> round(float(irt.polychoric(irt.datasets.lsat6()).loc["item1", "item2"]), 2)
    0.17
    """
    table = read_columns(data, items=items, missing=missing, freq=freq, weights=weights)
    responses, _ = encode(table, levels=levels, reverse=reverse, rules=Rules(keep_unused=True))
    names = responses.names
    if len(names) < 2:
        raise InputError("polychoric needs at least two items.")
    first, second = all_pairs(responses)
    r = table_correlations(count_pairs(responses, responses.weighted, first, second))
    for odd, problem in (
        (np.isnan(r), "are NaN, because an item does not vary among those who answered both"),
        (np.abs(r) == 1, "are ±1, because empty cells leave no two people in opposite order"),
    ):
        if odd.any():
            pairs = [
                f"{names[a]} with {names[b]}" for a, b in zip(first[odd], second[odd], strict=True)
            ]
            warn(f"The correlations of {listing(pairs, 6)} {problem}.")
    matrix = np.eye(len(names))
    matrix[first, second] = matrix[second, first] = r
    return pd.DataFrame(matrix, item_index(names), item_index(names).rename(None))


def all_pairs(responses: Responses) -> tuple[Ints, Ints]:
    CATEGORIES_IN_PAIRS.check(len(responses.names) * max(responses.top.max() + 1, 2))
    first, second = np.triu_indices(len(responses.names), 1)
    return first, second


def count_pairs(responses: Responses, people: Floats, first: Ints, second: Ints) -> Floats:
    """People by [pair, category of the first item, category of the second]."""
    width, categories = max(int(responses.top.max()) + 1, 2), responses.categories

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


def _rising(tables: Floats) -> Any:
    """Whether no filled cell lies below and to the left of another, so that ρ = 1 fits exactly."""
    filled = tables > 0
    below_left = filled[:, :0:-1, :-1].cumsum(axis=1)[:, ::-1].cumsum(axis=2) > 0
    return ~(filled[:, :-1, 1:] & below_left).any(axis=(1, 2))


def correlation_matrix(matrix: Any) -> pd.DataFrame:
    """An argument that must be a square, symmetric table of correlations."""
    table = (
        pd.DataFrame(matrix) if isinstance(matrix, pd.DataFrame | np.ndarray) else pd.DataFrame()
    )
    numeric = table.select_dtypes("number").to_numpy(float)
    square = numeric.shape == (len(table), len(table)) == table.shape and len(table) > 1
    if not (square and np.allclose(numeric, numeric.T, equal_nan=True)):
        raise InputError("This takes a correlation matrix. Pass polychoric(data), not the data.")
    return table


@one_blas_thread
def eigenvalues(matrix: pd.DataFrame) -> pd.DataFrame:
    """The eigenvalues of a correlation matrix, from the largest down.

    Correlations that were estimated pair by pair can give a few small negative ones.

    Parameters
    ----------
    matrix : DataFrame
        From `polychoric`.

    Returns
    -------
    DataFrame
        By `factor`, from 1: `eigenvalue`, its `difference` from the next, and its `proportion`
        and the `cumulative` proportion of the variance.

    References
    ----------
    SAS/STAT User's Guide, the PROC IRT statement.

    Examples
    --------
    >>> import irtkit as irt
    >>> table = irt.eigenvalues(irt.polychoric(irt.datasets.lsat7()))
    >>> round(float(table["eigenvalue"].sum()), 6)
    5.0
    """
    table = correlation_matrix(matrix)
    if (gaps := table.isna().sum()).any():
        raise InputError(
            f"The correlations of {listing(gaps.index[gaps == gaps.max()])} include NaN. Leave "
            "such items out with items=."
        )
    values = pd.Series(
        np.linalg.eigvalsh(table.to_numpy(float))[::-1],
        pd.RangeIndex(1, len(table) + 1, name="factor"),
    )
    share = values / values.sum()
    columns = {"eigenvalue": values, "difference": values.diff(-1), "proportion": share}
    return pd.DataFrame(columns | {"cumulative": share.cumsum()})
