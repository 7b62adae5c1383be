"""Item fit in groups of people with similar estimated theta: Yen's Q1 and the McKinley-Mills G².

The people who answered an item are ranked by their estimated theta, and divided into score groups
of about equal size. In each score group and category, O is the number of people, and E is the sum
of the group's probabilities of that category, each at the person's own estimate. Over those cells,

    X² = Σ (O − E)² / E        G² = 2 Σ O log(O / E)
    df = score groups × (categories − 1) − parameters estimated for the item

where only the score groups that hold anybody count. X² is the Q1 of Yen (1981), and G² is from
McKinley and Mills (1985). Both treat the estimates of theta as true, and so reject too often on
short tests. Score groups have nothing to do with the groups of a multiple-group model.

The bootstrap gets the statistics of one replicate from `_statistics`, or of many at once from
`_of_stack`. `DIAGNOSTIC` is the test's entry in the registry, which tells a report how to run it,
though only on request, and how to word its finding.
"""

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
    x2_and_g2,
)
from irtkit.diagnostics.shared.diagnostic import Statistic, never
from irtkit.diagnostics.shared.findings import item_test
from irtkit.diagnostics.shared.ranks import MAX_RANK_GROUPS, groups_of_ranks
from irtkit.diagnostics.shared.results import (
    ResultRecord,
    TableTest,
    extended_if_polytomous,
    notes_of,
    summary_table,
    with_bootstrap,
)
from irtkit.diagnostics.shared.stacked import can_score_in_stacks, stack_probabilities_at_scores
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

# Scores are rounded to this many decimals before they are ranked, so that those which are equal but
# for rounding error fall into the same score group.
_SCORE_DECIMALS = 6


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
        table = summary_table(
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
    groups = whole_number("groups", groups, 2, MAX_RANK_GROUPS)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    resolved.model.refuse_several_factors()
    method = scoring_method(resolved.model, method)
    theta = score_rows(resolved, method).theta
    if not np.isfinite(theta).any():
        raise InputError("Nobody has a finite score. Use method='wle', or add responses.")

    observed, expected = _counts(resolved, theta, groups)
    n_items = len(observed)
    n = observed.sum(axis=(1, 2))
    n_groups = (observed.sum(axis=2) > 0).sum(axis=1)
    df = n_groups * resolved.items.max_score - estimated_parameters(resolved, estimated)
    x2, g2 = x2_and_g2(observed.reshape(n_items, -1), expected.reshape(n_items, -1))
    columns = {"n": n.astype(np.int64), "n_groups": n_groups}
    table = pd.DataFrame(
        columns | chi_square_columns(x2, g2, df.astype(float), n),
        index=item_index(resolved.items.names),
    )
    sparse = ((expected > 0) & (expected < 1)).any(axis=(1, 2))
    reasons = ["too few different scores for a test", "some expected counts are under 1"]
    table["note"] = np.select([df <= 0, sparse], reasons, "")

    caution = (
        "These statistics treat estimated scores as true, which inflates them on short tests and "
        "in large samples. Prefer sum_score_fit, or add bootstrap=1000."
    )
    notes = list(source_notes("grouped_fit", resolved))
    n_infinite = resolved.responses.freq[np.isinf(theta)].sum()
    if n_infinite:
        notes.append(f"Left out: {counted(n_infinite, 'person', 'people')} with no finite score.")
    of_stack = partial(_of_stack, method, groups) if can_score_in_stacks(resolved, method) else None
    result = GroupedFit(
        with_all_items(table, resolved.item_notes),
        _record=ResultRecord(
            notes=notes,
            cautions=[caution],
            source=resolved,
            statistics=Statistics(
                partial(_statistics, method, groups),
                names=["X2", "G2"],
                leading=["X2"],
                use_estimated_scores=["X2", "G2"],
                of_stack=of_stack,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _statistics(method: str, n_groups: int, source: Source) -> Floats:
    """Return X² and G² of one replicate on a normal scale, as [statistic, item]."""
    theta = score_rows(source, method).theta
    return _normalised_statistics(_counts(source, theta, n_groups), source.items.max_score)


def _of_stack(method: str, n_groups: int, stack: Stack) -> Floats:
    """Return `_statistics` for every data set of a stack, as [data set, statistic, item]."""
    # The scores come as positions on a grid of theta, which rank the people as theta does. Rows
    # may share an entry of `scores` and of the probabilities `p`.
    scores, p, entry_of_row = stack_probabilities_at_scores(stack, method)
    row_scores = scores.take(entry_of_row, axis=1).round(_SCORE_DECIMALS)
    people = stack.people * np.isfinite(row_scores)
    order = row_scores.argsort(axis=1)
    tables = count_by_rank(stack.categories, people, row_scores, order, p, entry_of_row, n_groups)
    # The items of all data sets stand one after another, as if they were one long test.
    tables = tables.reshape(2, -1, *tables.shape[3:])
    max_scores = np.tile(stack.design.bank.max_score, len(stack))
    return _normalised_statistics(tables, max_scores).reshape(2, len(stack), -1).swapaxes(0, 1)


def _normalised_statistics(tables: Floats, max_scores: Ints) -> Floats:
    """Return X² and G² on Wilson and Hilferty's cube-root scale, as [statistic, item].

    `tables` is as `_counts` returns it. The scale uses the df without the deduction for parameters,
    and makes items and replicates with different numbers of cells comparable.
    """
    observed, expected = tables
    n_items = len(observed)
    x2, g2 = x2_and_g2(observed.reshape(n_items, -1), expected.reshape(n_items, -1))
    n_groups = observed.any(axis=2).sum(axis=1)
    return chi_square_scale(np.array([x2, g2]), n_groups * max_scores.astype(float))


def _counts(source: Source, theta: Floats, n_groups: int) -> Floats:
    """Return the observed and the expected people, as [2, item, score group, category].

    If the model's groups differ in their items, their score groups stand one after another.
    """
    tables = [
        _counts_with_shared_items(group_source, theta[rows], n_groups)
        for _, rows, group_source in source.by_parameters()
    ]
    return np.concatenate(tables, axis=2)


def _counts_with_shared_items(source: Source, theta: Floats, n_groups: int) -> Floats:
    """Return `_counts` for people who all have the same item parameters."""
    max_scores = source.bank.max_score
    tables = np.zeros((2, len(max_scores), max_scores.max() + 1, n_groups))
    # The items come in chunks. `counts` and `p` are [item, category, distinct score in order].
    for items, counts, p in counts_at_scores(source, theta.round(_SCORE_DECIMALS)):
        n_items, n_categories, _ = counts.shape
        people = counts.sum(axis=1, keepdims=True)
        group_of_score = groups_of_ranks(people, n_groups)
        # Each entry's index in a flattened table [item, category, score group].
        first_cell = n_groups * np.arange(n_items * n_categories).reshape(n_items, -1, 1)
        cell = group_of_score + first_cell
        for table, values in zip(tables, (counts, people * p), strict=True):
            sums = np.bincount(cell.ravel(), values.ravel(), n_items * n_categories * n_groups)
            table[items, :n_categories] = sums.reshape(n_items, n_categories, n_groups)
    return tables.transpose(0, 1, 3, 2)


DIAGNOSTIC = item_test(
    grouped_fit,
    "Item fit by groups of scores",
    trusted=None,  # The asymptotic p-values are too small to make a finding.
    statistics=[Statistic("Q1", "", "p_X2")],
    applies=never,
    flags={"estimated": "estimated", "method": "method"},
    described=lambda result: f"Q1 (Yen 1981){extended_if_polytomous(result)}",
)
