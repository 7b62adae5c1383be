"""Classical item statistics."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.ranks import MOST_GROUPS, TIES, rank_groups
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import Coding, Rules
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
    groups, ties = whole_number("groups", groups, 2, MOST_GROUPS), choose("ties", ties, TIES)
    keywords = Keywords(items, levels, missing, reverse, freq, weights)
    everyone = read_columns(data, keywords)
    table = everyone.complete_cases("item_statistics", "Pass items= that were answered together.")
    if table is not everyone:
        warn(table.notes[-1])
    responses, _ = encode(table, keywords, rules=Rules(keep_unused=True))
    n, k = responses.n, len(responses.names)
    if n < 2 or k < 2:
        raise InputError("item_statistics needs at least two people and two items.")
    scores = np.array(
        [_scores(c)[x] for c, x in zip(responses.codings, responses.categories, strict=True)]
    )
    share, total = responses.weighted / responses.weighted.sum(), scores.sum(axis=0)
    mean = scores @ share
    centred, centred_total = scores - mean[:, None], total - total @ share
    variance, with_total = centred**2 @ share, centred @ (centred_total * share)
    total_variance = centred_total**2 @ share
    rest_variance = total_variance - 2 * with_total + variance
    columns: dict[str, Any] = {
        "n": n,
        "mean": mean,
        "sd": np.sqrt(variance * n / (n - 1)),
        "item_total": _ratio(with_total, np.sqrt(variance * total_variance)),
        "item_rest": _ratio(with_total - variance, np.sqrt(np.abs(variance * rest_variance))),
        "alpha": _alpha(k, variance.sum(), np.full(k, total_variance)),
        "alpha_without": _alpha(k - 1, variance.sum() - variance, rest_variance),
    }
    member = rank_groups(total.round(9), responses.freq, groups, ties) == np.arange(groups)[:, None]
    for g, rows in enumerate(member * share, 1):
        columns[f"mean_G{g}"] = scores @ rows / (rows.sum() or np.nan)
    sizes = member @ responses.freq
    columns |= {f"n_G{g}": int(size) for g, size in enumerate(sizes, 1)}
    reasons = [
        "the item does not vary",
        "the other items' sum does not vary",
        "ties leave a group empty",
    ]
    conditions = [variance < 1e-14, rest_variance < 1e-12, np.full(k, not sizes.all())]
    columns["note"] = np.select(conditions, reasons, "" if k > 2 else "one item has no alpha")
    return pd.DataFrame(columns, item_index(responses.names))


def _scores(coding: Coding) -> Floats:
    order = coding.original_order
    numeric = all(isinstance(code, int | float) for code in order)
    if not (numeric and all(low < high for low, high in pairwise(order))):
        return np.arange(len(order), dtype=float)
    codes = np.array(coding.codes, float)
    return codes[0] + codes[-1] - codes if coding.reverse else codes


def _ratio(numerator: Floats | float, divisor: Floats) -> Floats:
    return numerator / np.where(divisor > 1e-7, divisor, np.nan)


def _alpha(k: int, item_variances: Floats | float, total_variance: Floats) -> Floats:
    return (k / (k - 1) if k > 1 else np.nan) * (1 - _ratio(item_variances, total_variance))
