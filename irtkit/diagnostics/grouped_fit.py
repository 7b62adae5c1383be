"""Yen's Q1 and the McKinley-Mills G², over groups of estimated scores."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics, chi_square_scale
from irtkit.diagnostics.shared.at_scores import counts_at_scores
from irtkit.diagnostics.shared.cautions import source_notes
from irtkit.diagnostics.shared.chi_square import (
    chi_square_columns,
    estimated_parameters,
    pearson_and_ratio,
)
from irtkit.diagnostics.shared.diagnostic import Statistic, never
from irtkit.diagnostics.shared.findings import item_test
from irtkit.diagnostics.shared.ranks import MOST_GROUPS, groups_of_ranks
from irtkit.diagnostics.shared.results import (
    ResultRecord,
    TableTest,
    notes_of,
    shown,
    with_bootstrap,
)
from irtkit.diagnostics.shared.stacked import curves_at_scores, scores_in_stacks
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.fits.tables import with_all_items
from irtkit.kernels.ranks import count_by_rank
from irtkit.models.model import Model
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.scoring.methods import score_rows, scoring_method
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted, whole_number
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

# In digits. Scores that are equal but for rounding must not fall into different groups.
_TIED = 6


@dataclass(frozen=True, repr=False, eq=False)
class GroupedFit(TableTest):
    """The result of `grouped_fit`.

    Attributes
    ----------
    table : DataFrame
        By item: `n`, `n_groups`, `X2` (Yen's Q1), `G2`, `df`, `p_X2`, `p_G2`, their Holm
        adjustments `p_X2_holm` and `p_G2_holm`, `rmsea` and `note`.
    history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md, also for the columns that it adds.
    """

    table: pd.DataFrame

    def summary(self) -> Summary:
        """The table in readable form."""
        title = "Item fit by groups of estimated scores (Q1 and G2)"
        table = shown(
            self, ["n", "n_groups", "X2", "G2", "df", "rmsea"], ["p_X2", "p_G2", "p_X2_holm"]
        )
        return Summary(title, self._facts(), {"A small p signals misfit": table}, notes_of(self))


@one_blas_thread
@without_regression
@with_shared_keywords
def grouped_fit(
    source: Fit | Model,
    data: Data | None = None,
    *,
    groups: int = 10,
    method: str | None = None,
    estimated: bool = True,
    bootstrap: int = 0,
    seed: Seed = None,
    refit: bool | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    group: ByRow = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> GroupedFit:
    """PROC IRT's item fit, for any number of categories. It rejects too often on short tests.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        Responses to test instead of those that were fitted.
    groups : int
        The people who answered an item form this many groups of about equal size, or fewer
        where many have the same score. If a model's groups differ in any item, each forms its own.
    method : str, optional
        As in `score`.
    estimated : bool
        Whether the item parameters were estimated from these data, and so come off the df.
    {bootstrap, seed, refit, executor, progress}
    {group, items, levels, missing, reverse, freq}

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
    plan = Bootstrap.of(bootstrap, seed, refit, executor, progress)
    groups = whole_number("groups", groups, 2, MOST_GROUPS)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    resolved.model.refuse_several_factors()
    method = scoring_method(resolved.model, method)
    theta = score_rows(resolved, method).theta
    if not np.isfinite(theta).any():
        raise InputError("Nobody has a finite score. Use method='wle', or add responses.")
    observed, expected = _counts(resolved, theta, groups)
    n, n_groups = observed.sum(axis=(1, 2)), (observed.sum(axis=2) > 0).sum(axis=1)
    df = n_groups * resolved.items.max_score - estimated_parameters(resolved, estimated)
    statistics = pearson_and_ratio(observed.reshape(len(n), -1), expected.reshape(len(n), -1))
    table = pd.DataFrame(
        {"n": n.astype(np.int64), "n_groups": n_groups}
        | chi_square_columns(*statistics, df.astype(float), n),
        index=item_index(resolved.items.names),
    )
    sparse = ((expected > 0) & (expected < 1)).any(axis=(1, 2))
    reasons = ["too few different scores for a test", "some cells expect under 1"]
    table["note"] = np.select([df <= 0, sparse], reasons, "")
    caution = (
        "These statistics treat estimated scores as true, which inflates them on short tests and "
        "in large samples. Prefer sum_score_fit, or add bootstrap=1000."
    )
    notes = list(source_notes("grouped_fit", resolved))
    if infinite := resolved.responses.freq[np.isinf(theta)].sum():
        notes.append(f"Left out: {counted(infinite, 'person', 'people')} with no finite score.")
    result = GroupedFit(
        with_all_items(table, resolved.item_notes),
        _record=ResultRecord(
            notes=notes,
            cautions=[caution],
            source=resolved,
            statistics=Statistics(
                partial(_statistics, method, groups),
                ["X2", "G2"],
                ["X2"],
                at_scores=["X2", "G2"],
                of_stack=partial(_of_stack, method, groups)
                if scores_in_stacks(resolved, method)
                else None,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _statistics(method: str, n_groups: int, source: Source) -> Floats:
    return _scaled(
        _counts(source, score_rows(source, method).theta, n_groups), source.items.max_score
    )


def _of_stack(method: str, n_groups: int, stack: Stack) -> Floats:
    position, p, of_row = curves_at_scores(stack, method)
    position, max_score = position.take(of_row, 1).round(_TIED), stack.design.bank.max_score
    people = stack.people * np.isfinite(position)
    tables = count_by_rank(
        stack.categories, people, position, position.argsort(axis=1), p, of_row, n_groups
    )
    both = _scaled(tables.reshape(2, -1, *tables.shape[3:]), np.tile(max_score, len(stack)))
    return both.reshape(2, len(stack), -1).swapaxes(0, 1)


def _scaled(tables: Floats, max_score: Ints) -> Floats:
    observed, expected = tables
    rows, filled = (len(observed), -1), observed.any(axis=2).sum(axis=1)
    statistics = np.array(pearson_and_ratio(observed.reshape(rows), expected.reshape(rows)))
    return chi_square_scale(statistics, filled * max_score.astype(float))


def _counts(source: Source, theta: Floats, n_groups: int) -> Floats:
    """Return the observed and the expected people, as [2, item, score group, category].

    If the model's groups differ in their items, their score groups stand one after another.
    """
    tables = [_counts_of(part, theta[rows], n_groups) for _, rows, part in source.by_parameters()]
    return np.concatenate(tables, axis=2)


def _counts_of(source: Source, theta: Floats, n_groups: int) -> Floats:
    """Return `_counts` for people who share all their items."""
    max_score = source.bank.max_score
    tables = np.zeros((2, len(max_score), max_score.max() + 1, n_groups))
    for items, counts, p in counts_at_scores(source, theta.round(_TIED)):
        people, (n, width, _) = counts.sum(axis=1, keepdims=True), counts.shape
        cell = groups_of_ranks(people, n_groups) + n_groups * np.arange(n * width).reshape(n, -1, 1)
        for table, values in zip(tables, (counts, people * p), strict=True):
            sums = np.bincount(cell.ravel(), values.ravel(), n * width * n_groups)
            table[items, :width] = sums.reshape(n, width, n_groups)
    return tables.transpose(0, 1, 3, 2)


DIAGNOSTIC = item_test(
    grouped_fit,
    "Item fit by groups of scores",
    None,
    statistics=[Statistic("Q1", "", "p_X2")],
    applies=never,
    flags={"estimated": "estimated", "method": "method"},
    described=lambda _: "item fit with Q1 (Yen 1981)",
)
