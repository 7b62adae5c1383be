"""S-X² and S-G²: item fit by observed against expected responses at each sum score.

The test is that of Orlando and Thissen (2000), extended to several categories as in the IRTFIT
manual (2007). Of the N_t people with the sum score t, E_t = N_t p_t are expected to choose a
category whose probability given that score is p_t. Within each category, neighbouring scores are
merged into cells that expect at least `min_expected` people. Over an item's cells,

    X² = Σ (O − E)² / E        G² = 2 Σ O log(O / E)
    df = Σ (1 − Σ_t E_t p_t / Σ_t E_t) − the item's estimated parameters

The sum in df is the exact mean of X² for known parameters. It equals the usual count where nothing
is merged. With missing responses a parameter may cost less than one df; see `_df_correction`.
Groups and booklets add their statistics and df. The tables come from `shared/by_score.py`.

A log-linear Rasch model holds each set of dependent items as one item, their sum. The test goes by
the items that the user gave, which are called its members; see `shared/members.py`.

`_of_stack` computes the statistics for many bootstrap replicates at once. `DIAGNOSTIC`, at the end,
tells a report when to run this test and how to present it.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics, chi_square_scale
from irtkit.diagnostics.shared.by_score import (
    ScoreTables,
    by_booklet,
    member_tables,
    score_tables,
    stack_score_tables,
)
from irtkit.diagnostics.shared.cautions import df_cautions, normal_caution, source_notes
from irtkit.diagnostics.shared.chi_square import (
    chi_square_columns,
    estimated_parameters,
    x2_and_g2,
)
from irtkit.diagnostics.shared.diagnostic import Statistic, always
from irtkit.diagnostics.shared.findings import category_plots, item_test
from irtkit.diagnostics.shared.frequencies import frequency_table, joined_frequencies
from irtkit.diagnostics.shared.members import Members
from irtkit.diagnostics.shared.results import (
    ResultRecord,
    TableTest,
    has_polytomous_items,
    notes_of,
    summary_table,
    with_bootstrap,
)
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, covariate_of, resolve
from irtkit.fits.tables import with_all_items
from irtkit.kernels.collapse import collapse_scores
from irtkit.models.bank import warn_of_mixed_signs
from irtkit.models.model import Model
from irtkit.quadrature.population_grid import GridSpec
from irtkit.responses.booklets import Booklets
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, group_in_words
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose, non_negative
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

# In simulation, tests with fewer df rejected 8% to 53% of items that fit.
_MIN_DF = 0.75
_MAX_CELLS_PER_STACK = 2**18
# The positions of an item's sums over its cells, in the result of `_sums_over_cells`.
_N_SUMS = 6
_N_PEOPLE, _N_CELLS, _X2, _G2, _MEAN_OF_X2, _N_SPARSE_CELLS = range(_N_SUMS)


@dataclass(frozen=True, repr=False, eq=False)
class SumScoreFit(TableTest):
    """The result of `sum_score_fit`.

    Attributes
    ----------
    table : DataFrame
        By item: `n`, `n_cells`, `X2`, `G2`, `df`, `p_X2`, `p_G2`, their Holm adjustments
        `p_X2_holm` and `p_G2_holm`, `rmsea` and `note`.
    scale : str
        The sum score that was used.
    history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md, also for the columns that it adds.
    """

    table: pd.DataFrame
    scale: str
    _frequencies: Callable[[], pd.DataFrame]

    @cached_property
    def frequencies(self) -> pd.DataFrame:
        """By `item`, `category` (with its `code`) and `score`: the `n` people at that score, the
        `observed` and `expected` counts, the `cell` that the level was merged into, which is -1
        if the test leaves it out, and the `scale`. With groups or booklets, `group` comes first.
        """
        return self._frequencies().astype({"n": np.int64, "observed": np.int64})

    def summary(self) -> Summary:
        """The table in readable form."""
        title = f"Item fit by {self.scale} score (S-X2 and S-G2)"
        table = summary_table(self, ["n", "X2", "G2", "df", "rmsea"], ["p_X2", "p_G2", "p_X2_holm"])
        return Summary(title, self._facts(), {"A small p signals misfit": table}, notes_of(self))


@one_blas_thread
@without_regression
@with_shared_keywords
def sum_score_fit(
    source: Fit | Model,
    data: Data | None = None,
    *,
    scale: str | None = None,
    min_expected: float = 5,
    grid: GridSpec | None = None,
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
) -> SumScoreFit:
    """Test each item's responses against those expected at each sum score.

    A person with gaps counts with their sum on the items that they answered. Each group, and each
    booklet, has its own sum scores, and an item's statistics and df are added up over them.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        Responses to test instead of those that were fitted.
    scale : {"subtotal", "total"}, optional
        The sum of the other items, which is the default; or of all, which is the default after
        `fit_cml` and `fit_jml`, because given the total a Rasch model needs no population.
    min_expected : float
        Score levels are merged, within each category, until a cell expects this many people.
    grid : (lowest, highest, step), optional
        The points of the integral, in population SDs; IRTFIT's are (-5, 5, 0.1). By default they
        are as fine as the test needs.
    estimated : bool
        Whether the item parameters were estimated from these data, and so come off the df.
    {bootstrap, seed, refit, executor, progress}
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    SumScoreFit

    References
    ----------
    Orlando and Thissen (2000), Applied Psychological Measurement 24, 50-64, as extended in the
    IRTFIT manual (2007). The degrees of freedom are irtkit's own; see docs/methods.md.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_mml(irt.datasets.lsat7())
    >>> irt.sum_score_fit(fit, scale="total", min_expected=0).table["X2"].round(2).tolist()
    [4.75, 14.45, 1.27, 5.24, 0.94]
    """
    plan = Bootstrap.of(bootstrap, seed, refit, executor, progress)
    min_expected = non_negative("min_expected", min_expected)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    if scale is None:
        scale = "total" if resolved.model.estimator in ("cml", "jml") else "subtotal"
    scale = choose("scale", scale, ("subtotal", "total"))
    booklets = Booklets.of(resolved.responses)
    sums_by_group, frequencies, table_notes = _sums_by_group(
        resolved, booklets, scale, min_expected, grid
    )
    n, n_cells, x2, g2, mean_of_x2, n_sparse_cells = sums_by_group.sum(axis=0)
    if not n.any():
        raise InputError(
            "A test by sum score needs people who answered at least two items. Use pseudocount_fit."
        )

    members = Members.of(resolved)
    tested_items = members or resolved
    if not members:
        n_parameters = estimated_parameters(resolved, estimated)
        df = mean_of_x2 - _df_correction(resolved, n_parameters, sums_by_group[:, _N_PEOPLE])
    elif estimated:
        df = mean_of_x2 - _member_parameters(members)
    else:
        df = mean_of_x2
    df = np.round(df, 10)  # so that a whole number is not off by a rounding error

    test_columns = chi_square_columns(x2, g2, df, n, _MIN_DF)
    reasons = [
        "too few people or scores for a test",
        f"a whole category has an expected count under {min_expected:g}",
    ]
    columns = {
        "n": n.astype(np.int64),
        "n_cells": n_cells.astype(np.int64),
        **test_columns,
        "note": np.select([df < _MIN_DF, n_sparse_cells > 0], reasons, ""),
    }
    table = pd.DataFrame(columns, item_index(tested_items.responses.names))

    notes = (
        *source_notes("sum_score_fit", resolved, test_columns["p_X2"]),
        *warn_of_mixed_signs(resolved.items),
        *table_notes,
    )
    cautions = df_cautions(resolved, estimated)
    # Only for Rasch items, given the total, are the expected counts free of the population.
    if scale == "subtotal" or not resolved.items.is_rasch:
        cautions = cautions + normal_caution(resolved)
    is_complete = resolved.responses.categories.min() >= 0
    has_population = resolved.model.groups[0].population is not None
    can_stack = is_complete and (has_population or scale == "total")
    result = SumScoreFit(
        with_all_items(table, tested_items.item_notes),
        scale,
        partial(joined_frequencies, frequencies),
        _record=ResultRecord(
            notes=notes,
            cautions=cautions,
            source=resolved,
            item_notes=tested_items.item_notes,
            statistics=Statistics(
                partial(_bootstrap_statistics, booklets, scale, min_expected, grid),
                names=["X2", "G2"],
                leading=["X2"],
                of_stack=partial(_of_stack, scale, min_expected, grid) if can_stack else None,
                stacks_any_population=True,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _sums_by_group(
    source: Source,
    booklets: Booklets | None,
    scale: str,
    min_expected: float,
    grid: GridSpec | None,
) -> tuple[Floats, dict[Hashable, Callable[[], pd.DataFrame]], list[str]]:
    """Return `_sums_over_cells` as [group, sum, item], added up over each group's booklets.

    Also return, by the label of each booklet, a function that makes its table of frequencies when
    it is wanted; and the notes on the tables.
    """
    members = Members.of(source)
    names = (members or source).responses.names
    sums = np.zeros((len(source.model.groups), _N_SUMS, len(names)))
    frequencies: dict[Hashable, Callable[[], pd.DataFrame]] = {}
    notes = []
    covariate = None if booklets else covariate_of(source.calibration)
    for group_number, label, booklet_items, booklet in by_booklet(source, booklets):
        prefix = "" if label is None else f"In {group_in_words(covariate, label)}: "
        if len(booklet_items) < 2:
            notes.append(f"{prefix}Left out, since only one item was answered.")
            continue
        # `always`, because a booklet may hold none of the dependent sets.
        booklet_members = Members.of(booklet, always=True) if members else None
        if booklet_members:
            tables = member_tables(booklet_members, scale)
            positions = [names.index(name) for name in booklet_members.responses.names]
            bank = booklet_members.items
        else:
            tables = score_tables(booklet, scale, grid)
            positions = booklet_items
            bank = booklet.items
        cells = _merge_scores(tables, min_expected)
        sums[group_number][:, positions] += _sums_over_cells(tables, cells, min_expected)
        scores = np.arange(cells.shape[2])
        frequencies[label] = partial(
            frequency_table,
            bank,
            "score",
            scores,
            tables.observed,
            tables.expected,
            cell=cells,
            scale=scale,
        )
        notes += [prefix + note for note in tables.notes]
    return sums, frequencies, notes


def _merge_scores(tables: ScoreTables, min_expected: float) -> Ints:
    """Return the cell that each score is merged into, as [item, category, score].

    The cells of each category are numbered from 0. A score that is not tested gets -1.
    """
    expected = tables.tested_expected
    row_per_category = expected.reshape(-1, expected.shape[2])
    return collapse_scores(row_per_category, min_expected).reshape(expected.shape)


def _sums_over_cells(tables: ScoreTables, cells: Ints, min_expected: float) -> Floats:
    """Return six sums for each item, as [sum, item], given the `cells` of `_merge_scores`.

    They are the people in the item's table, its cells, X², G², the mean of X² for known parameters,
    and the cells that expect under `min_expected` even after merging.
    """
    n_items, n_categories, _ = cells.shape
    max_cells = max(int(cells.max()) + 1, 1)  # of one category
    used = cells >= 0
    # Number the cells of all the items and categories in one sequence, for np.bincount.
    offsets = max_cells * np.arange(n_items * n_categories).reshape(n_items, n_categories, 1)
    cell_numbers = (offsets + cells)[used]

    def sum_by_cell(table: Floats) -> Floats:
        """Add a table [item, category, score] up to [item, cell of any category]."""
        totals = np.bincount(cell_numbers, table[used], offsets.size * max_cells)
        # If no score is tested, np.bincount returns integers.
        return totals.astype(float, copy=False).reshape(n_items, -1)

    observed = sum_by_cell(tables.tested_observed)
    expected = sum_by_cell(tables.tested_expected)
    expected_times_p = sum_by_cell(tables.squares)
    exists = expected > 0
    # Each cell adds its exact mean of X², which is 1 − p where nothing is merged.
    mean_of_x2 = (exists - expected_times_p / np.where(exists, expected, 1)).sum(axis=1)
    x2, g2 = x2_and_g2(observed, expected)
    n_people = tables.observed.sum(axis=(1, 2))
    n_sparse_cells = (exists & (expected < min_expected)).sum(axis=1)
    return np.array([n_people, exists.sum(axis=1), x2, g2, mean_of_x2, n_sparse_cells])


def _df_correction(source: Source, n_parameters: Ints, n_tested: Floats) -> Floats:
    """Return the df that each item loses for its estimated parameters.

    With complete data a parameter costs one df. Otherwise some responses may help to estimate it
    without entering the test, and it costs only the share of its responses that do enter. That
    share is taken within one group for a parameter of that group alone, and else over all the
    groups. `n_tested` is [group, item].
    """
    if source.responses.categories.min() >= 0:
        return n_parameters.astype(float)
    n_answered = np.array(  # [group, item]
        [
            responses.category_counts(responses.freq).sum(axis=1)
            for _, responses in source.responses.by_group()
        ]
    )
    n_groups = (n_answered > 0).sum(axis=0)

    # Find the parameters that differ between the groups that answered their item.
    item_of_parameter = source.items.layout.item_of
    vectors = [group.bank.vector for group in source.model.groups]
    values = np.where(n_answered[:, item_of_parameter] > 0, vectors, np.nan)
    differs = np.fmax.reduce(values) > np.fmin.reduce(values)
    n_separate = np.minimum(np.bincount(item_of_parameter, differs) * n_groups, n_parameters)
    n_shared = n_parameters - n_separate

    mean_share_within_groups = (n_tested / np.maximum(n_answered, 1)).sum(axis=0) / n_groups
    cost_of_shared = n_shared * n_tested.sum(axis=0) / n_answered.sum(axis=0)
    return n_separate * mean_share_within_groups + cost_of_shared


def _member_parameters(members: Members) -> Floats:
    """Return the number of thresholds of each member of a log-linear model.

    That is one fewer than its used categories, times its number of classes if it is split for DIF.
    """
    # A dependent set has a copy for each class that any of its members is split by. A member has
    # thresholds of its own only for the classes of the covariate that it is itself split by.
    versions_in_sets = set()
    copies_of_item: Counter[Hashable] = Counter()
    for name, coding in members.source.responses.coding_by_name.items():
        origin = coding.origin
        copies_of_item[origin.name if origin else name] += 1
        if origin and origin.pairs:
            for part in origin.parts:
                classes = tuple(where for where in origin.where if where.column == part.split)
                versions_in_sets.add((part.name, classes))
    copies_in_sets = Counter(name for name, _ in versions_in_sets)

    responses = members.responses
    n_copies = [copies_in_sets[name] or copies_of_item[name] for name in responses.names]
    n_thresholds = (responses.category_counts(responses.freq) > 0).sum(axis=1) - 1
    return n_thresholds * np.array(n_copies, float)


def _roughly_normal(sums: Floats) -> Floats:
    """Return X² and G² as [2, item] on a roughly normal scale, from `_sums_over_cells`."""
    return chi_square_scale(sums[_X2 : _G2 + 1], sums[_MEAN_OF_X2])


def _bootstrap_statistics(
    booklets: Booklets | None,
    scale: str,
    min_expected: float,
    grid: GridSpec | None,
    source: Source,
) -> Floats:
    """Return the X² and G² of one data set as [2, item], on a roughly normal scale."""
    sums_by_group, _, _ = _sums_by_group(source, booklets, scale, min_expected, grid)
    return _roughly_normal(sums_by_group.sum(axis=0))


def _of_stack(scale: str, min_expected: float, grid: GridSpec | None, stack: Stack) -> Floats:
    """Return `_bootstrap_statistics` for a stack of complete data sets, as [data set, 2, item]."""
    max_scores = stack.design.bank.max_score
    cells_per_data_set = len(max_scores) * (max_scores.max() + 1) * max_scores.sum()
    statistics = []
    for part in stack.parts(_MAX_CELLS_PER_STACK // cells_per_data_set):
        sums = np.zeros((_N_SUMS, len(part) * len(max_scores)))
        for group in part.by_group():
            # These tables hold the items of all the part's data sets, one after another.
            tables = stack_score_tables(group, scale, grid)
            sums += _sums_over_cells(tables, _merge_scores(tables, min_expected), min_expected)
        statistics.append(_roughly_normal(sums).reshape(2, len(part), -1))
    return np.concatenate(statistics, axis=1).swapaxes(0, 1)


DIAGNOSTIC = item_test(
    sum_score_fit,
    "Item fit by sum score",
    "p_X2_holm",
    statistics=[Statistic("S-X²", "", "p_X2"), Statistic("S-G²", "_G2", "p_G2")],
    applies=always,
    plots=category_plots,
    checks_origin=True,
    frequencies="Frequencies by sum score",
    flags={
        "scale": "sum_score",
        "min_expected": "min_expected",
        "grid": "grid",
        "estimated": "estimated",
    },
    described=lambda result: (
        "the generalised S-X² (Orlando and Thissen 2000; Kang and Chen 2008)"
        if has_polytomous_items(result)
        else "S-X² (Orlando and Thissen 2000)"
    ),
)
