"""Classical item statistics, which need no IRT model: the ITEMSTAT table of SAS PROC IRT.

For k items with scores X_i and the sum score T,

    item_total = corr(X_i, T)
    item_rest  = corr(X_i, T − X_i)
    alpha      = k / (k − 1) × (1 − Σ Var(X_i) / Var(T))        (Cronbach 1951)

The table also has each item's mean in groups of people with rising sum scores. Of n people, the one
with a given rank is in group floor(rank × groups / (n + 1)).
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.ranks import MAX_RANK_GROUPS, TIES, rank_groups
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import Coding, CodingRules
from irtkit.responses.names import ItemSpec, item_index
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose, warn, whole_number


@one_blas_thread
@with_shared_keywords
def item_statistics(
    data: Data,
    *,
    groups: int = 4,
    ties: str = "mean",
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
    weights: ByRow = None,
) -> pd.DataFrame:
    """Item means, item-total correlations and Cronbach's alpha, as PROC IRT's ITEMSTAT.

    Uses the people who answered every item, and warns with the number of the others. An item's
    score is its code where the codes are rising numbers, mirrored if the item is reversed, and
    otherwise its category counted from 0.

    Parameters
    ----------
    data : DataFrame, array, or an object with ``to_pandas()``
    groups : int
        The number of groups by the rank of the sum score.
    ties : {"mean", "low", "high", "dense"}
        The rank of equal sum scores.
    {items, levels, missing, reverse, freq, weights}
        Ranks and counts ignore them.

    Returns
    -------
    DataFrame
        By item: `n`, `mean`, `sd`, `item_total`, `item_rest` (without the item itself), `alpha`
        (of all items), `alpha_without`; `mean_G1`... and `n_G1`... for the groups from the lowest
        scores up; and `note`.

    References
    ----------
    Cronbach (1951), Psychometrika 16, 297-334; the PROC IRT statement.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.item_statistics(irt.datasets.lsat6(), groups=2)["mean"].round(3).tolist()
    [0.924, 0.709, 0.553, 0.763, 0.87]
    """
    groups = whole_number("groups", groups, 2, MAX_RANK_GROUPS)
    ties = choose("ties", ties, TIES)
    keywords = Keywords(items, levels, missing, reverse, freq, weights)
    everyone = read_columns(data, keywords)
    table = everyone.complete_cases(
        "item_statistics", "Use items= to choose items that were answered together."
    )
    if table is not everyone:
        warn(table.notes[-1])
    responses, _ = encode(table, keywords, rules=CodingRules(keep_unused=True))
    n = responses.n
    k = len(responses.names)
    if n < 2 or k < 2:
        raise InputError("item_statistics needs at least two people and two items.")

    codings_and_categories = zip(responses.codings, responses.categories, strict=True)
    scores = np.array(  # [item, row]
        [_category_scores(coding)[categories] for coding, categories in codings_and_categories]
    )
    total = scores.sum(axis=0)
    # The rows' shares sum to 1, so a product with them is a mean.
    share = responses.weighted / responses.weighted.sum()
    mean = scores @ share
    centred = scores - mean[:, None]
    centred_total = total - total @ share
    variance = centred**2 @ share
    total_variance = centred_total**2 @ share
    total_covariance = centred @ (centred_total * share)
    # The rest score is the total without the item. Rounding can take its variance below zero.
    rest_variance = total_variance - 2 * total_covariance + variance
    rest_covariance = total_covariance - variance
    columns: dict[str, Any] = {
        "n": n,
        "mean": mean,
        "sd": np.sqrt(variance * n / (n - 1)),
        "item_total": _ratio_or_nan(total_covariance, np.sqrt(variance * total_variance)),
        "item_rest": _ratio_or_nan(rest_covariance, np.sqrt(np.abs(variance * rest_variance))),
        "alpha": _alpha(k, variance.sum(), np.full(k, total_variance)),
        "alpha_without": _alpha(k - 1, variance.sum() - variance, rest_variance),
    }

    group_of_row = rank_groups(total.round(9), responses.freq, groups, ties)
    in_group = group_of_row == np.arange(groups)[:, None]  # [group, row]
    for g, group_shares in enumerate(in_group * share, 1):
        group_total = group_shares.sum()
        columns[f"mean_G{g}"] = scores @ group_shares / (group_total if group_total else np.nan)
    group_sizes = in_group @ responses.freq
    columns |= {f"n_G{g}": int(size) for g, size in enumerate(group_sizes, 1)}

    # An item's note is the first of these that applies.
    reasons = {
        "the item does not vary": variance < 1e-14,
        "the other items' sum does not vary": rest_variance < 1e-12,
        "tied scores leave a score group empty": np.full(k, not group_sizes.all()),
    }
    default_note = "" if k > 2 else "no alpha without this item, since only one item would be left"
    columns["note"] = np.select(list(reasons.values()), list(reasons), default_note)
    return pd.DataFrame(columns, item_index(responses.names))


def _category_scores(coding: Coding) -> Floats:
    """Return the score of each of an item's categories.

    If the user's codes are rising numbers, they are the scores, mirrored within their range for a
    reversed item. Otherwise the scores are 0, 1, 2 and so on.
    """
    original = coding.original_order
    numeric = all(isinstance(code, int | float) for code in original)
    if not (numeric and all(low < high for low, high in pairwise(original))):
        return np.arange(len(original), dtype=float)
    codes = np.array(coding.codes, float)
    return codes[0] + codes[-1] - codes if coding.reverse else codes


def _ratio_or_nan(numerator: Floats | float, divisor: Floats) -> Floats:
    """Return numerator / divisor, or NaN where the divisor is zero but for rounding."""
    return numerator / np.where(divisor > 1e-7, divisor, np.nan)


def _alpha(k: int, sum_of_variances: Floats | float, total_variance: Floats) -> Floats:
    """Return Cronbach's alpha of k items; NaN for a single item, or a total that does not vary."""
    factor = k / (k - 1) if k > 1 else np.nan
    return factor * (1 - _ratio_or_nan(sum_of_variances, total_variance))
