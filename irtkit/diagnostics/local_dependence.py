"""Local dependence: whether two items are associated beyond what theta explains.

The main test compares each pair's observed two-way table O with the table E that the model expects
(Chen and Thissen 1997). For the n people who answered both items,

    E_ab = n ∫ P(first item = a | θ) P(second item = b | θ) f(θ) dθ

where f is the population's density. A Rasch fit by conditional or joint ML has no population, so E
is then the table that is expected given each person's total score. Rows and columns are merged
until every cell expects `min_expected` people, or the table is 2 × 2. Then

    X² = Σ (O − E)² / E        G² = 2 Σ O log(O / E)        df = (rows − 1)(columns − 1)

If the item parameters were not estimated from these data, df = rows × columns − 1.

Two measures give the size and direction of the dependence. The residual correlation is the
polychoric correlation of O minus that of E, before any merging. Q3 (Yen 1984) is the correlation of
the two items' residuals x − E(x | θ), at each person's estimated theta.

Pair j consists of the items first[j] and second[j], in the order of `np.triu_indices`. Tables are
[pair, category of the first item, category of the second], padded with zeros to one size. A
log-linear Rasch model holds a set of dependent items as one item, their sum. `Members` takes such
sets apart, so that the pairs are always those of the user's items.

The bootstrap gets the statistics of one replicate from `_statistics`, or of many at once from
`_of_stack`. `DIAGNOSTIC` is the test's entry in the registry, which tells a report how to run it
and how to word its finding.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics, chi_square_scale
from irtkit.diagnostics.shared.cautions import df_cautions, source_notes
from irtkit.diagnostics.shared.chi_square import chi_square_columns, x2_and_g2
from irtkit.diagnostics.shared.diagnostic import (
    Context,
    Diagnostic,
    Page,
    Plot,
    Statistic,
    View,
    always,
    usual_page,
)
from irtkit.diagnostics.shared.findings import ALPHA, trusted_column
from irtkit.diagnostics.shared.members import Members
from irtkit.diagnostics.shared.pairs import all_pairs, count_pairs, table_correlations
from irtkit.diagnostics.shared.q3 import residual_correlations, stack_correlations
from irtkit.diagnostics.shared.results import (
    ResultRecord,
    TableTest,
    extended_if_polytomous,
    notes_of,
    summary_table,
    usable_replicates,
    with_bootstrap,
)
from irtkit.diagnostics.shared.stacked import (
    can_score_in_stacks,
    stack_pair_counts,
    stack_residuals,
)
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.kernels.collapse import collapse_tables
from irtkit.models.bank import Bank
from irtkit.models.model import Model
from irtkit.quadrature.given_totals import pair_counts
from irtkit.quadrature.population_grid import GridSpec
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.scoring.methods import score_rows, scoring_method
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, format_p
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted, listing, non_negative
from irtkit.support.limits import ITEMS_IN_BOOTSTRAPPED_PAIRS
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

# What a summary shows at most.
_MAX_ITEMS_IN_TRIANGLES = 12
_MAX_PAIRS_SHOWN = 15


@dataclass(frozen=True, repr=False, eq=False)
class LocalDependence(TableTest):
    """The result of `local_dependence`.

    Attributes
    ----------
    table : DataFrame
        By pair: `item1`, `item2`, `n`, `X2`, `G2`, `df`, `p_X2`, `p_G2`, their Holm adjustments
        `p_X2_holm` and `p_G2_holm`, `rmsea`, the polychoric `observed_corr`, `expected_corr` and
        `residual_corr` (observed minus expected), `Q3` and `note`.
    critical_ranges, history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md, also for the columns that it adds.
    """

    table: pd.DataFrame
    _frequencies: Callable[[], pd.DataFrame]

    @cached_property
    def frequencies(self) -> pd.DataFrame:
        """By `item1`, `item2`, `code1` and `code2`: `observed` and `expected`, before merging."""
        return self._frequencies()

    def triangle(self, column: str = "residual_corr") -> pd.DataFrame:
        """One column of `table` as a lower triangle of items by items, as IRTFIT prints it."""
        square = pair_matrix(self.table, column)
        return square.where(np.tri(len(square), k=-1, dtype=bool)).iloc[1:, :-1]

    def summary(self) -> Summary:
        """The pairs that stand out, and for a short test the triangular tables."""
        columns = summary_table(
            self,
            ["n", "X2", "df", "rmsea", "residual_corr", "Q3", "p_familywise_Q3"],
            ["p_X2", "p_X2_holm"],
        )
        worst = self.table.sort_values(["rmsea", "X2"], ascending=False).head(_MAX_PAIRS_SHOWN)
        labels = [f"{a}, {b}" for a, b in zip(worst["item1"], worst["item2"], strict=True)]
        worst_rows = columns.loc[worst.index].set_axis(pd.Index(labels, name="pair"))
        tables = {"The pairs that fit worst": worst_rows}
        residuals = self.triangle()
        n_items = len(residuals) + 1  # A triangle has no row for the first item.
        if n_items <= _MAX_ITEMS_IN_TRIANGLES:
            tables["Chi-square tests"] = _chi_square_triangle(self)
            tables["Observed less expected polychoric correlations (not Q3)"] = _as_text(
                residuals, "{:z.2f}".format
            )
        return Summary("Local dependence", self._facts(), tables, notes_of(self))


def _chi_square_triangle(result: LocalDependence) -> pd.DataFrame:
    """Return the tests as one triangle of text, with three lines for each item: X², df and p."""
    p_column = "p_X2" if result.history.empty else "p_bootstrap"
    x2 = _as_text(result.triangle("X2"), "{:.2f}".format)
    df = _as_text(result.triangle("df"), "{:.0f}".format)
    p = _as_text(result.triangle(p_column), lambda p: format_p(p, usable_replicates(result)))
    interleaved = np.arange(3 * len(x2)).reshape(3, -1).T.ravel()
    labels = [label for name in x2.index for label in (f"{name} X2", "  df", "  p")]
    return pd.concat([x2, df, p]).iloc[interleaved].set_axis(labels)


def _as_text(triangle: pd.DataFrame, format_number: Callable[[float], str]) -> pd.DataFrame:
    return triangle.map(lambda value: "" if np.isnan(value) else format_number(value))


def pair_matrix(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return one column of a table of pairs as a symmetric matrix, with NaN on its diagonal."""
    numeric = list(table.drop(columns=["item1", "item2"]).select_dtypes("number"))
    if column not in numeric:
        raise InputError(f"{column!r} is not one of the columns {listing(numeric, 20)}.")
    positions, names = pd.factorize(table[["item1", "item2"]].to_numpy(object).ravel())
    first, second = positions.reshape(-1, 2).T
    matrix = np.full((len(names), len(names)), np.nan)
    matrix[first, second] = matrix[second, first] = table[column].to_numpy(float, na_value=np.nan)
    return pd.DataFrame(matrix, item_index(names), item_index(names).rename(None))


@one_blas_thread
@without_regression
@with_shared_keywords
def local_dependence(
    source: Fit | Model,
    data: Data | None = None,
    *,
    min_expected: float = 5,
    grid: GridSpec | None = None,
    estimated: bool = True,
    method: str | None = None,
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
) -> LocalDependence:
    """Test every pair of items for more, or less, association than theta explains.

    Each pair uses the people who answered both items. With groups, the observed and the expected
    tables are added up over the groups. A conditional or joint fit needs no population: its
    tables are those expected given each person's total on the items that they answered.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        Responses to test instead of those that were fitted.
    min_expected : float
        Whole rows and columns are merged until every cell expects this many people.
    grid : (lowest, highest, step), optional
        As in `sum_score_fit`.
    estimated : bool
        Whether the item parameters were estimated from these data. If not, the table's margins
        are tested too, and df is its cells less one.
    method : str, optional
        The scores for Q3, as in `score`.
    {bootstrap, seed, refit, executor, progress}
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    LocalDependence

    References
    ----------
    Chen and Thissen (1997), Journal of Educational and Behavioral Statistics 22, 265-289; Yen
    (1984), Applied Psychological Measurement 8, 125-145; the IRTFIT manual (2007).

    Examples
    --------
    >>> import irtkit as irt
    >>> result = irt.local_dependence(irt.fit_mml(irt.datasets.lsat7()))
    >>> round(float(result.triangle("X2").loc["item4", "item1"]), 2)
    2.58
    """
    plan = Bootstrap.of(bootstrap, seed, refit, executor, progress)
    min_expected = non_negative("min_expected", min_expected)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    tested = Members.of(resolved) or resolved
    bank = tested.items
    if len(bank.items) < 2:
        raise InputError("local_dependence needs at least two items with responses.")
    if plan.n:
        ITEMS_IN_BOOTSTRAPPED_PAIRS.check(len(bank.items))

    first, second = all_pairs(tested.responses)
    observed, expected = _pair_tables(resolved, grid, first, second)
    n = observed.sum(axis=(1, 2))
    merged_cells, shapes, chi_squares = _merge_and_compare(bank, observed, expected, min_expected)
    x2, g2 = _without_modelled_pairs(resolved, chi_squares, first, second)
    df = (shapes - 1).prod(axis=1) if estimated else shapes.prod(axis=1) - 1
    df = np.where(n > 0, df, np.nan)
    correlations = table_correlations(np.concatenate([observed, expected]))
    observed_corr, expected_corr = np.split(correlations, 2)
    method = scoring_method(resolved.model, method)
    q3 = residual_correlations(resolved, score_rows(resolved, method).theta)[first, second]

    # Merging stops at 2 × 2, so only such a table can still have a cell that expects too few.
    merged_expected = merged_cells[:, 1]
    sparse = ((merged_expected > 0) & (merged_expected < min_expected)).any(axis=1)
    # A pair's note is the first of these that applies.
    reasons = {
        "nobody answered both": n == 0,
        "the model allows for their dependence": np.isnan(x2),
        "an item does not vary among those who answered both": np.isnan(observed_corr),
        f"an expected count in the 2 x 2 table is under {min_expected:g}": sparse,
        "observed_corr is at its boundary": np.abs(observed_corr) == 1,
        "too few finite scores for Q3": np.isnan(q3),
    }
    test_columns = chi_square_columns(x2, g2, df, n)
    table = pd.DataFrame(
        {
            "n": n.astype(np.int64),
            **test_columns,
            "observed_corr": observed_corr,
            "expected_corr": expected_corr,
            "residual_corr": observed_corr - expected_corr,
            "Q3": q3,
            "note": np.select(list(reasons.values()), list(reasons), ""),
        }
    )

    notes = [
        *source_notes("local_dependence", resolved, test_columns["p_X2"], "pairs"),
        "The excess correlation (residual_corr) is the observed polychoric correlation minus the "
        "expected one, and is near 0 if the model fits. Yen's Q3 is the correlation of two items' "
        "residuals. It is negative on average even if the model fits, so compare the pairs with "
        "each other. High values of either suggest that two items share content.",
    ]
    if grid is not None and resolved.model.groups[0].population is None:
        notes.append(
            "grid= has no effect: these tables are conditional on the total scores, and need no "
            "distribution of theta."
        )
    cautions = df_cautions(resolved, estimated)
    if estimated:
        cautions.append(
            "These p-values are too large, especially for binary items, so the test can miss "
            "dependence. Add bootstrap=1000."
        )
    of_stack = None
    if can_score_in_stacks(resolved, method):
        of_stack = partial(_of_stack, grid, min_expected, method)
    result = LocalDependence(
        _with_all_pairs(table, tested.item_notes),
        partial(_frequency_table, bank, first, second, observed, expected),
        _record=ResultRecord(
            notes=notes,
            cautions=cautions,
            source=resolved,
            item_notes=tested.item_notes,
            statistics=Statistics(
                partial(_statistics, grid, min_expected, method, first, second),
                names=["X2", "G2", "Q3"],
                leading=["X2"],
                two_sided={"Q3": np.positive},  # Q3 is on its own scale already.
                use_estimated_scores=["Q3"],
                pairs=np.column_stack([first, second]),
                of_stack=of_stack,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _pair_tables(source: Source, grid: GridSpec | None, first: Ints, second: Ints) -> Floats:
    """Return the observed and the expected tables, as [2, pair, category, category]."""
    # Without a population, the tables are those expected given the total scores.
    members = Members.of(source)
    if members:
        observed = count_pairs(members.responses, source.responses.freq, first, second)
        return np.array([observed, members.pair_counts()[first, second]])
    if source.model.groups[0].population is None:
        observed = count_pairs(source.responses, source.responses.freq, first, second)
        return np.array([observed, pair_counts(source.bank, source.responses)[first, second]])

    n_items = len(source.items.items)
    n_categories = int(source.items.max_score.max()) + 1
    tables = np.zeros((2, len(first), n_categories, n_categories))
    for _, _, group_source in source.by_group():
        # One matrix product integrates over theta for all pairs of an item and a category at once.
        joint = np.zeros((n_items * n_categories, n_items * n_categories))
        points = group_source.grid(grid, "local_dependence")
        for p, mass in points.tables(group_source.items):
            curves = p.reshape(-1, len(mass))  # [(item, category), point]
            joint += (curves * mass) @ curves.T
        probabilities = joint.reshape(n_items, n_categories, n_items, -1)[first, :, second]
        responses = group_source.responses
        observed = count_pairs(responses, responses.freq, first, second)
        n = observed.sum(axis=(1, 2), keepdims=True)
        tables += [observed, n * probabilities]
    return tables


def _merge_and_compare(
    bank: Bank, observed: Floats, expected: Floats, min_expected: float
) -> tuple[Floats, Ints, Floats]:
    """Merge the sparse rows and columns of each pair's tables, and compute X² and G².

    The pairs of several data sets may stand one after another. The three results are:

    - the merged cells, as [pair, observed or expected, cell];
    - the numbers of rows and columns that are left, as [pair, 2];
    - X² and G², as [2, pair], with NaN for a pair that nobody answered.
    """
    pairs = np.column_stack(np.triu_indices(len(bank.items), 1))
    n_sets = len(observed) // len(pairs)
    shapes = np.tile(1 + bank.max_score[pairs], (n_sets, 1))
    tables = np.stack([observed, expected], axis=1)
    collapse_tables(tables, shapes, min_expected)  # This changes both arrays.
    cells = tables.reshape(len(shapes), 2, -1)
    chi_squares = x2_and_g2(cells[:, 0], cells[:, 1])
    return cells, shapes, np.where(observed.any(axis=(1, 2)), chi_squares, np.nan)


def _normalised_chi_squares(
    bank: Bank, observed: Floats, expected: Floats, min_expected: float
) -> Floats:
    """Return X² and G² on Wilson and Hilferty's cube-root scale, as [2, pair].

    That scale makes tables comparable even if they were merged to different sizes.
    """
    _, shapes, chi_squares = _merge_and_compare(bank, observed, expected, min_expected)
    return chi_square_scale(chi_squares, (shapes - 1.0).prod(axis=1))


def _statistics(
    grid: GridSpec | None,
    min_expected: float,
    method: str,
    first: Ints,
    second: Ints,
    source: Source,
) -> Floats:
    """Return the normalised X² and G², and Q3, of one replicate, as [statistic, pair]."""
    observed, expected = _pair_tables(source, grid, first, second)
    bank = (Members.of(source) or source).items
    chi_squares = _normalised_chi_squares(bank, observed, expected, min_expected)
    q3 = residual_correlations(source, score_rows(source, method).theta)[first, second]
    return _without_modelled_pairs(source, np.vstack([chi_squares, q3]), first, second)


def _of_stack(grid: GridSpec | None, min_expected: float, method: str, stack: Stack) -> Floats:
    """Return `_statistics` for every data set of a stack, as [data set, statistic, pair]."""
    design = stack.design
    first, second = np.triu_indices(len(design.bank.items), 1)
    observed = stack_pair_counts(stack)  # [data set, pair, category, category]
    if design.conditional:
        expected = pair_counts(design.bank, design.responses, stack.vectors)[:, first, second]
    else:
        # The integral of `_pair_tables`, with a first axis for the data sets.
        points = design.grid(grid)
        p = stack.items(points.theta).p
        n_sets, n_items, n_categories, n_points = p.shape
        curves = p.reshape(n_sets, -1, n_points)
        joint = (curves * points.mass) @ curves.swapaxes(1, 2)
        joint = joint.reshape(n_sets, n_items, n_categories, n_items, n_categories)
        probabilities = joint.swapaxes(2, 3)[:, first, second]
        expected = observed.sum(axis=(2, 3), keepdims=True) * probabilities

    flat_shape = (-1, *observed.shape[2:])  # the pairs of all data sets, one after another
    chi_squares = _normalised_chi_squares(
        design.bank, observed.reshape(flat_shape), expected.reshape(flat_shape), min_expected
    )
    x2, g2 = chi_squares.reshape(2, len(stack), -1)
    residuals, _, finite = stack_residuals(stack, method)
    q3 = stack_correlations(stack, residuals, finite)[:, first, second]
    return np.stack([x2, g2, q3], axis=1)


def _without_modelled_pairs(source: Source, values: Floats, first: Ints, second: Ints) -> Floats:
    """Return `values` [statistic, pair], with NaN for pairs whose interaction is in the model."""
    members = Members.of(source)
    if members is None:
        return values
    return np.where(members.interacting_pairs()[first, second], np.nan, values)


def _with_all_pairs(table: pd.DataFrame, item_notes: Mapping[Hashable, str]) -> pd.DataFrame:
    """Add the items' names to the table, and an empty row for each pair that was not tested.

    `item_notes` has every item: "" for one that was tested, and otherwise why it was set aside.
    """
    names = item_index(item_notes)
    reasons = np.array(list(item_notes.values()), object)
    first, second = np.triu_indices(len(names), 1)
    pair_reasons = np.where(reasons[first] != "", reasons[first], reasons[second])
    tested = pair_reasons == ""
    if not tested.all():
        table = table.astype({"n": "Int64"}).set_axis(np.flatnonzero(tested))
        table = table.reindex(range(len(tested)))
        table["note"] = table["note"].where(tested, pair_reasons)
    pair_names = pd.DataFrame({"item1": names[first], "item2": names[second]})
    return pd.concat([pair_names, table], axis=1)


def _frequency_table(
    bank: Bank, first: Ints, second: Ints, observed: Floats, expected: Floats
) -> pd.DataFrame:
    """Return `LocalDependence.frequencies`, which has a row for each cell of each pair's table."""
    categories = np.arange(observed.shape[1])
    max_scores = bank.max_score[:, None, None]
    # The other cells are padding, beyond an item's highest category.
    exists = (categories[:, None] <= max_scores[first]) & (categories <= max_scores[second])
    pair, row, column = np.nonzero(exists)
    names = item_index(bank.names)
    return pd.DataFrame(
        {
            "item1": names[first[pair]],
            "item2": names[second[pair]],
            "code1": bank.codes_of(first[pair], row),
            "code2": bank.codes_of(second[pair], column),
            "observed": observed[pair, row, column].astype(np.int64),
            "expected": expected[pair, row, column],
        }
    )


def dependent_pairs(table: pd.DataFrame, column: str, alpha: float = ALPHA) -> pd.DataFrame:
    """Return the rows of the pairs that X² or Q3 finds dependent, the largest RMSEA first.

    `column` names the adjusted p-values of X². Q3 has p-values only after a bootstrap.
    """
    p_columns = [name for name in (column, "p_familywise_Q3") if name in table]
    smallest_p = table[p_columns].min(axis=1)
    return table[smallest_p <= alpha].sort_values("rmsea", ascending=False)


def _run_for_report(context: Context, **options: Any) -> LocalDependence:
    """Run the test without its bootstrap, unless the shared one that follows would be refused."""
    if context.plan.n:
        ITEMS_IN_BOOTSTRAPPED_PAIRS.check(len(context.source.responses.names))
    return local_dependence(context.source, **context.running, **options)  # type: ignore[arg-type]


def _finding(result: LocalDependence, context: Context) -> list[str]:
    """Return a report's sentence on the dependent pairs, if there are any."""
    column = trusted_column(result.table, context, "p_X2_holm")
    if not column:
        return [
            "The test of local dependence has no p-value that can be trusted, so judge by its "
            "table."
        ]
    rows = dependent_pairs(result.table, column)
    if rows.empty:
        return []
    pairs = []
    for a, b, correlation in zip(rows["item1"], rows["item2"], rows["residual_corr"], strict=True):
        size = "" if np.isnan(correlation) else f" ({correlation:+.2f})"
        pairs.append(f"{a} with {b}{size}")
    return [
        f"Theta does not explain the association of {counted(len(rows), 'pair')} of items. The "
        "worst come first, with the observed minus the expected correlation in brackets: "
        f"{listing(pairs, 6)}."
    ]


def _plots(result: LocalDependence, view: View) -> Iterator[Plot]:
    if view.few_items:
        yield Plot("Yen's Q3 of each pair of items", "heatmap", options={"column": "Q3"})


def _page(result: LocalDependence, view: View) -> Page:
    """Return the test's section of a report. A full report adds a table of all pairs."""
    page = usual_page(result, view)
    if view.workbook or not view.full:  # A workbook's usual page has all pairs already.
        return page
    columns = ["item1", "item2", "n", "X2", "df", "residual_corr", "Q3"]
    pairs = view.truncated_table("All pairs", summary_table(result, columns, ["p_X2", "p_X2_holm"]))
    return Page(replace(page.summary, tables={**page.summary.tables, **pairs}))


DIAGNOSTIC = Diagnostic(
    function=local_dependence,
    title="Local dependence",
    subject="pairs",
    statistics=[Statistic("Pairs' X²", "", "p_X2"), Statistic("Q3", "_Q3", None)],
    applies=always,
    finding=_finding,
    plots=_plots,
    page=_page,
    call=_run_for_report,
    shares_replicates=always,
    checks_origin=True,
    frequencies="Frequencies of pairs",
    flags={name: name for name in ("min_expected", "grid", "estimated", "method")},
    described=lambda result: (
        "Local dependence was examined with Q3 (Yen 1984), and with the X² for pairs of items "
        f"(Chen and Thissen 1997){extended_if_polytomous(result)}."
    ),
)
