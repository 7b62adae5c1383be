"""Yen's Q1 and the McKinley-Mills G², over groups of estimated scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from irtkit._arrays import Floats
from irtkit._display import Summarised, Summary
from irtkit._errors import InputError, counted, whole_number
from irtkit.diagnostics.item_tests import (
    chi_square_columns,
    estimated_parameters,
    pearson_and_ratio,
    source_notes,
)
from irtkit.diagnostics.ranks import rank_groups
from irtkit.estimation.fit import Fit, with_all_items
from irtkit.estimation.source import Source, resolve
from irtkit.models.model import Model
from irtkit.responses.names import ItemSpec, item_index
from irtkit.scoring.methods import score_rows, scoring_method


@dataclass(frozen=True, repr=False, eq=False)
class GroupedFit(Summarised):
    """The result of `grouped_fit`.

    Attributes
    ----------
    table : DataFrame
        By item: `n`, `n_groups`, `X2` (Yen's Q1), `G2`, `df`, `p_X2`, `p_G2`, their Holm
        adjustments `p_X2_holm` and `p_G2_holm`, `rmsea` and `note`.
    """

    table: pd.DataFrame
    _notes: Sequence[str]

    def summary(self) -> Summary:
        """The table in readable form."""
        title = "Item fit by groups of estimated scores (Q1 and G2)"
        return Summary(
            title,
            tables={"A small p signals misfit": self.table.drop(columns="p_G2_holm")},
            notes=self._notes,
        )


def grouped_fit(
    source: Fit | Model,
    data: Any = None,
    *,
    groups: int = 10,
    method: str | None = None,
    estimated: bool = True,
    items: ItemSpec = None,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
) -> GroupedFit:
    """PROC IRT's item fit, for any number of categories. It rejects too often on short tests.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        Responses to test instead of those that were fitted.
    groups : int
        The people who answered an item form this many groups of about equal size, or fewer
        where many have the same score.
    method : str, optional
        As in `score`.
    estimated : bool
        Whether the item parameters were estimated from these data, and so come off the df.
    items, levels, missing, reverse, freq : optional
        How to read `data`; see docs/responses.md.

    Returns
    -------
    GroupedFit

    References
    ----------
    Yen (1981) and McKinley and Mills (1985), Applied Psychological Measurement 5 and 9.

    Examples
    --------
    >>> import irtkit as irt
    >>> verbal = irt.datasets.verbal_aggression().iloc[:, :24]
    >>> float(irt.grouped_fit(irt.fit_mml(verbal)).table["df"].iloc[0])  # 10 × 2 − 3
    17.0
    """
    groups = whole_number("groups", groups, 2)
    resolved = resolve(
        source, data, items=items, levels=levels, missing=missing, reverse=reverse, freq=freq
    ).without_empty_items()
    resolved.model._refuse_several_factors()
    theta = score_rows(resolved, scoring_method(resolved.model, method)).theta
    if not np.isfinite(theta).any():
        raise InputError("Nobody has a finite score. Use method='wle', or add responses.")
    observed, expected = _counts(resolved, theta, groups)
    n, n_groups = observed.sum(axis=(1, 2)), (observed.sum(axis=2) > 0).sum(axis=1)
    df = n_groups * resolved.bank.top - estimated_parameters(resolved, estimated)
    statistics = pearson_and_ratio(observed.reshape(len(n), -1), expected.reshape(len(n), -1))
    table = pd.DataFrame(
        {"n": n.astype(np.int64), "n_groups": n_groups}
        | chi_square_columns(*statistics, df.astype(float), n),
        index=item_index(resolved.bank.names),
    )
    sparse = ((expected > 0) & (expected < 1)).any(axis=(1, 2))
    reasons = ["too few different scores for a test", "some cells expect under 1"]
    table["note"] = np.select([df <= 0, sparse], reasons, "")
    notes = [
        "These statistics treat estimated scores as true, which inflates them on short tests and "
        "in large samples. Prefer sum_score_fit.",
        *source_notes(resolved),
    ]
    if infinite := resolved.responses.freq[np.isinf(theta)].sum():
        notes.append(f"Left out: {counted(infinite, 'person', 'people')} with no finite score.")
    return GroupedFit(with_all_items(table, resolved.item_notes), tuple(notes))


def _counts(source: Source, theta: Floats, n_groups: int) -> tuple[Floats, Floats]:
    """Observed and expected people by [item, group, category]."""
    responses, finite = source.responses, np.isfinite(theta)
    # Scores that are equal but for rounding must not fall into different groups.
    points, point = np.unique(theta[finite].round(6), return_inverse=True)
    shape = (len(responses.names), n_groups, responses.top.max() + 1)
    observed, expected = np.zeros(shape), np.zeros(shape)
    for i, row in enumerate(responses.categories[:, finite]):
        people = responses.freq[finite] * (row >= 0)
        at_point = np.bincount(point, people, len(points)).astype(float)
        group = rank_groups(points, at_point, n_groups)
        p = np.exp(source.bank.take([i]).log_probabilities(points)[0])
        for k, chance in enumerate(p):
            observed[i, :, k] = np.bincount(group[point], people * (row == k), n_groups)
            expected[i, :, k] = np.bincount(group, at_point * chance, n_groups)
    return observed, expected
