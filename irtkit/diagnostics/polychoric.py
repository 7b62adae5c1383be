"""Polychoric correlations, and their eigenvalues as a first look at the number of factors.

A polychoric correlation takes two items to be bivariate normal variables that were cut into
categories. The two-step estimate (Olsson 1979) gets the cut points from the margins of the pair's
table, and then maximises the table's likelihood over the correlation. `kernels/polychoric.py` does
that. This file assembles the matrix, and simulates the eigenvalues that chance would give.
"""

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.pairs import all_pairs, count_pairs, table_correlations
from irtkit.kernels.polychoric import pair_tables
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import CodingRules
from irtkit.responses.names import ItemSpec, item_index
from irtkit.support.arrays import Flags, Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, listing, warn

# The size of the simulation in parallel analysis.
_N_SIMULATED_DATA_SETS = 40
_MAX_SIMULATED_PEOPLE = 5000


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
    responses, _ = encode(table, keywords, rules=CodingRules(keep_unused=True))
    names = responses.names
    if len(names) < 2:
        raise InputError("polychoric needs at least two items.")
    first, second = all_pairs(responses)
    correlations = table_correlations(count_pairs(responses, responses.weighted, first, second))

    def warn_of_pairs(affected: Flags, problem: str) -> None:
        if affected.any():
            positions = zip(first[affected], second[affected], strict=True)
            pairs = [f"{names[a]} with {names[b]}" for a, b in positions]
            warn(f"The correlations of {listing(pairs, 6)} {problem}.")

    warn_of_pairs(
        np.isnan(correlations),
        "are NaN, because an item does not vary among those who answered both",
    )
    warn_of_pairs(
        np.abs(correlations) == 1,
        "are ±1, because of empty cells: the two items never rank two people in opposite order",
    )
    matrix = np.eye(len(names))
    matrix[first, second] = matrix[second, first] = correlations
    result = pd.DataFrame(matrix, item_index(names), item_index(names).rename(None))
    # The sample size and each item's category counts go with the matrix, for parallel analysis.
    counts = responses.category_counts(responses.freq).tolist()
    result.attrs |= {"n": responses.n, "counts": dict(zip(map(str, names), counts, strict=True))}
    return result


def parallel_analysis(matrix: pd.DataFrame, seed: int) -> Floats | None:
    """Return the 95th percentile of each eigenvalue, largest first, if the items are independent.

    This is parallel analysis (Horn 1965). The simulated items have the same shares of each category
    and of missing responses as the real ones. `polychoric` stores those in the matrix's `attrs`,
    and for a matrix without them the result is None.
    """
    counts_by_name = getattr(matrix, "attrs", {}).get("counts", {})
    rng = np.random.default_rng(seed)
    names = [str(name) for name in matrix.index]
    if not counts_by_name or any(name not in counts_by_name for name in names):
        return None
    counts = np.array([counts_by_name[name] for name in names])
    n_items, n_categories = counts.shape
    n = matrix.attrs["n"]
    # Chance correlations shrink as 1 / √n, so a large sample need not be drawn in full. Those of a
    # smaller one are scaled down.
    n_simulated = min(n, _MAX_SIMULATED_PEOPLE)
    shrinkage = np.sqrt(n_simulated / n)
    first, second = np.triu_indices(n_items, 1)
    cumulative_shares = counts.cumsum(axis=1) / n

    simulated_eigenvalues = []
    for _ in range(_N_SIMULATED_DATA_SETS):
        uniform = rng.random((n_items, n_simulated, 1))
        categories = (uniform >= cumulative_shares[:, None]).sum(axis=2, dtype=np.int8)
        # An item's shares add up to the share who answered it. A draw above that is missing.
        categories[categories == n_categories] = -1
        tables = pair_tables(categories, np.ones(n_simulated), first, second, n_categories)
        correlations = np.eye(n_items)  # eigvalsh reads only the lower triangle
        correlations[second, first] = np.nan_to_num(table_correlations(tables)) * shrinkage
        simulated_eigenvalues.append(np.linalg.eigvalsh(correlations)[::-1])
    return np.quantile(simulated_eigenvalues, 0.95, axis=0)


def as_correlation_matrix(matrix: object) -> pd.DataFrame:
    """Return a user's argument as a DataFrame. Refuse it unless numeric, square and symmetric."""
    if isinstance(matrix, pd.DataFrame | np.ndarray):
        table = pd.DataFrame(matrix)
        numbers = table.select_dtypes("number").to_numpy(float)
        n_items = len(table)
        is_square = n_items > 1 and numbers.shape == table.shape == (n_items, n_items)
        if is_square and np.allclose(numbers, numbers.T, equal_nan=True):
            return table
    raise InputError("This takes a correlation matrix. Pass polychoric(data), not the data.")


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
    table = as_correlation_matrix(matrix)
    n_missing = table.isna().sum()
    if n_missing.any():
        worst_items = n_missing.index[n_missing == n_missing.max()]
        raise InputError(
            f"The correlations of {listing(worst_items)} include NaN. Leave "
            "such items out with items=."
        )
    values = pd.Series(
        np.linalg.eigvalsh(table.to_numpy(float))[::-1],
        pd.RangeIndex(1, len(table) + 1, name="factor"),
    )
    proportion = values / values.sum()
    return pd.DataFrame(
        {
            "eigenvalue": values,
            "difference": values.diff(-1),
            "proportion": proportion,
            "cumulative": proportion.cumsum(),
        }
    )
