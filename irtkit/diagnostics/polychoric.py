"""Polychoric correlations and their eigenvalues."""

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.pairs import all_pairs, count_pairs, table_correlations
from irtkit.kernels.polychoric import pair_tables
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import Rules
from irtkit.responses.names import ItemSpec, item_index
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing, warn

_SIMULATED_SETS, _MOST_SIMULATED_PEOPLE = 40, 5000


@one_blas_thread
@with_shared_keywords
def polychoric(
    data: Data,
    *,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
    weights: ByRow = None,
) -> pd.DataFrame:
    """The matrix of polychoric correlations, which for binary items are tetrachoric.

    Each is the two-step ML estimate from the people who answered both items, with no correction
    for empty cells. A warning names the pairs that are ±1, or NaN because an item does not vary.

    Parameters
    ----------
    data : DataFrame, array, or an object with ``to_pandas()``
    {items, levels, missing, reverse, freq, weights}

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
    keywords = Keywords(items, levels, missing, reverse, freq, weights)
    table = read_columns(data, keywords)
    responses, _ = encode(table, keywords, rules=Rules(keep_unused=True))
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
    result = pd.DataFrame(matrix, item_index(names), item_index(names).rename(None))
    counts = responses.category_counts(responses.freq).tolist()
    result.attrs |= {"n": responses.n, "counts": dict(zip(map(str, names), counts, strict=True))}
    return result


def eigenvalues_by_chance(matrix: pd.DataFrame, seed: int) -> Floats | None:
    """Parallel analysis (Horn 1965), if the matrix knows its items' margins."""
    known, rng = getattr(matrix, "attrs", {}).get("counts", {}), np.random.default_rng(seed)
    if not known or not known.keys() >= set(map(str, matrix.index)):
        return None
    counts, n = np.array([known[str(name)] for name in matrix.index]), matrix.attrs["n"]
    # Chance correlations shrink with the root of the sample, so a large one need not be drawn.
    size, (first, second) = min(n, _MOST_SIMULATED_PEOPLE), np.triu_indices(len(counts), 1)
    below, values = counts.cumsum(axis=1) / n, []
    for _ in range(_SIMULATED_SETS):
        x = (rng.random((len(counts), size, 1)) >= below[:, None]).sum(axis=2, dtype=np.int8)
        x[x == counts.shape[1]] = -1
        tables = pair_tables(x, np.ones(size), first, second, counts.shape[1])
        chance = np.eye(len(counts))
        chance[second, first] = np.nan_to_num(table_correlations(tables)) * np.sqrt(size / n)
        values.append(np.linalg.eigvalsh(chance)[::-1])
    return np.quantile(values, 0.95, axis=0)


def correlation_matrix(matrix: object) -> pd.DataFrame:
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
