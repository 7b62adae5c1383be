"""Local dependence: each pair of items against the table that the model expects."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics, chi_square_scale
from irtkit.diagnostics.shared.cautions import df_cautions, source_notes
from irtkit.diagnostics.shared.chi_square import chi_square_columns, pearson_and_ratio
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
from irtkit.diagnostics.shared.findings import LEVEL, trusted_column
from irtkit.diagnostics.shared.members import Members
from irtkit.diagnostics.shared.pairs import all_pairs, count_pairs, table_correlations
from irtkit.diagnostics.shared.q3 import correlations_in, residual_correlations
from irtkit.diagnostics.shared.results import (
    ResultRecord,
    TableTest,
    notes_of,
    shown,
    with_bootstrap,
)
from irtkit.diagnostics.shared.stacked import pairs_in, residuals_in, scores_in_stacks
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
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

_MOST_ITEMS_IN_A_TRIANGLE = 12
_PAIRS_SHOWN = 15
_TOO_LARGE = "These p-values are too large, by far for binary items. Add bootstrap=1000."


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
        columns = shown(
            self,
            ["n", "X2", "df", "rmsea", "residual_corr", "Q3", "p_familywise_Q3"],
            ["p_X2", "p_X2_holm"],
        )
        ranked = self.table.sort_values(["rmsea", "X2"], ascending=False).head(_PAIRS_SHOWN)
        pairs = [f"{a}, {b}" for a, b in zip(ranked["item1"], ranked["item2"], strict=True)]
        tables = {
            "The pairs that fit worst": columns.loc[ranked.index].set_axis(
                pd.Index(pairs, name="pair")
            )
        }
        if len(residual := self.triangle()) < _MOST_ITEMS_IN_A_TRIANGLE:
            formats: dict[str, Any] = {
                "X2": "{:.2f}".format,
                "df": "{:.0f}".format,
                "p_X2" if self.history.empty else "p_bootstrap": format_p,
            }
            parts = [_as_text(self.triangle(c), f) for c, f in formats.items()]
            order = np.arange(3 * len(residual)).reshape(3, -1).T.ravel()
            labels = [label for name in residual.index for label in (f"{name} X2", "  df", "  p")]
            tables["Chi-square tests"] = pd.concat(parts).iloc[order].set_axis(labels)
            tables["Observed less expected polychoric correlations (not Q3)"] = _as_text(
                residual, "{:z.2f}".format
            )
        return Summary("Local dependence", self._facts(), tables, notes_of(self))


def _as_text(triangle: pd.DataFrame, write: Callable[[float], str]) -> pd.DataFrame:
    return triangle.map(lambda value: "" if np.isnan(value) else write(value))


def pair_matrix(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """A column of a table by pair, as a symmetric matrix with an empty diagonal."""
    numeric = list(table.drop(columns=["item1", "item2"]).select_dtypes("number"))
    if column not in numeric:
        raise InputError(f"{column!r} is not one of the columns {listing(numeric, 20)}.")
    position, names = pd.factorize(table[["item1", "item2"]].to_numpy(object).ravel())
    first, second = position.reshape(-1, 2).T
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
    minimum = non_negative("min_expected", min_expected)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    shown_items = Members.of(resolved) or resolved
    bank = shown_items.items
    if len(bank.items) < 2:
        raise InputError("local_dependence needs at least two items with responses.")
    first, second = all_pairs(shown_items.responses)
    observed, expected = _pair_tables(resolved, grid, first, second)
    n = observed.sum(axis=(1, 2))
    cells, sizes, (x2, g2) = _chi_squares(bank, observed, expected, minimum)
    x2, g2 = _unless_modelled(resolved, np.array([x2, g2]), first, second)
    df = np.where(n > 0, (sizes - 1).prod(axis=1) if estimated else sizes.prod(axis=1) - 1, np.nan)
    seen, due = np.split(table_correlations(np.concatenate([observed, expected])), 2)
    method = scoring_method(resolved.model, method)
    q3 = residual_correlations(resolved, score_rows(resolved, method).theta)[first, second]
    reasons = {
        "nobody answered both": n == 0,
        "the model allows for their dependence": np.isnan(x2),
        "an item does not vary among those who answered both": np.isnan(seen),
        f"a cell of the 2 x 2 table expects under {minimum:g}": (
            (cells[:, 1] > 0) & (cells[:, 1] < minimum)
        ).any(axis=1),
        "observed_corr is at its boundary": np.abs(seen) == 1,
        "too few finite scores for Q3": np.isnan(q3),
    }
    columns = {"n": n.astype(np.int64)} | chi_square_columns(x2, g2, df, n)
    columns |= {"observed_corr": seen, "expected_corr": due, "residual_corr": seen - due, "Q3": q3}
    table = pd.DataFrame(columns | {"note": np.select(list(reasons.values()), list(reasons), "")})
    notes = [
        *source_notes("local_dependence", resolved, columns["p_X2"], "pairs"),
        "The excess correlation (residual_corr) is the observed polychoric correlation less the "
        "expected one, and 0 if the model fits. Yen's Q3 correlates the residuals, and is then "
        "negative on average, so compare the pairs with each other. High values of either suggest "
        "shared content.",
    ]
    if grid is not None and resolved.model.groups[0].population is None:
        notes.append("grid= has no effect: these tables go by the totals, and need no population.")
    statistics = partial(_statistics, grid, minimum, method, first, second)
    result = LocalDependence(
        _with_all_pairs(table, shown_items.item_notes),
        partial(_frequencies, bank, first, second, observed, expected),
        _record=ResultRecord(
            notes=notes,
            cautions=df_cautions(resolved, estimated) + ([_TOO_LARGE] if estimated else []),
            source=resolved,
            item_notes=shown_items.item_notes,
            statistics=Statistics(
                statistics,
                ["X2", "G2", "Q3"],
                ["X2"],
                {"Q3": np.positive},
                ["Q3"],
                np.column_stack([first, second]),
                partial(_of_stack, grid, minimum, method)
                if scores_in_stacks(resolved, method)
                else None,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _chi_squares(
    bank: Bank, observed: Floats, expected: Floats, minimum: float
) -> tuple[Floats, Ints, Floats]:
    """The merged cells [pair, observed or expected, cell], their rows and columns, X² and G²."""
    merged = np.stack([observed, expected], 1)
    sizes = 1 + bank.max_score[np.column_stack(np.triu_indices(len(bank.items), 1))]
    sizes = np.tile(sizes, (len(merged) // len(sizes), 1))  # for the data sets of a stack
    collapse_tables(merged, sizes, minimum)
    cells = merged.reshape(len(sizes), 2, -1)
    statistics = pearson_and_ratio(cells[:, 0], cells[:, 1])
    return cells, sizes, np.where(observed.any(axis=(1, 2)), statistics, np.nan)


def _statistics(
    grid: GridSpec | None, minimum: float, method: str, first: Ints, second: Ints, source: Source
) -> Floats:
    observed, expected = _pair_tables(source, grid, first, second)
    _, sizes, statistics = _chi_squares(
        (Members.of(source) or source).items, observed, expected, minimum
    )
    q3 = residual_correlations(source, score_rows(source, method).theta)[first, second]
    values = np.vstack([chi_square_scale(statistics, (sizes - 1.0).prod(axis=1)), q3])
    return _unless_modelled(source, values, first, second)


def _of_stack(grid: GridSpec | None, minimum: float, method: str, stack: Stack) -> Floats:
    design, observed = stack.design, pairs_in(stack)
    (first, second), width = np.triu_indices(len(design.bank.items), 1), observed.shape[-1]
    if design.conditional:
        expected = pair_counts(design.bank, design.responses, stack.vectors)[:, first, second]
    else:
        points = design.grid(grid)
        p = stack.items(points.theta).p
        rows = p.reshape(len(p), -1, p.shape[3])
        shares = ((rows * points.mass) @ rows.swapaxes(1, 2)).reshape(*p.shape[:3], -1, width)
        expected = (
            observed.sum(axis=(2, 3), keepdims=True) * shares.swapaxes(2, 3)[:, first, second]
        )
    tables = observed.reshape(-1, width, width), expected.reshape(-1, width, width)
    _, sizes, statistics = _chi_squares(design.bank, *tables, minimum)
    scaled = chi_square_scale(statistics, (sizes - 1.0).prod(axis=1)).reshape(2, len(stack), -1)
    residuals, _, finite = residuals_in(stack, method)
    return np.stack([*scaled, correlations_in(stack, residuals, finite)[:, first, second]], axis=1)


def _unless_modelled(source: Source, values: Floats, first: Ints, second: Ints) -> Floats:
    members = Members.of(source)
    return np.where(members.modelled()[first, second], np.nan, values) if members else values


def _pair_tables(source: Source, grid: GridSpec | None, first: Ints, second: Ints) -> Floats:
    """The observed and the expected tables, as [2, pair, a, b]."""
    if members := Members.of(source):
        observed = count_pairs(members.responses, source.responses.freq, first, second)
        return np.array([observed, members.pair_counts()[first, second]])
    if source.model.groups[0].population is None:
        observed = count_pairs(source.responses, source.responses.freq, first, second)
        return np.array([observed, pair_counts(source.bank, source.responses)[first, second]])
    n_items, width = len(source.items.items), int(source.items.max_score.max()) + 1
    tables = np.zeros((2, len(first), width, width))
    for _, _, own in source.by_group():
        shares = np.zeros((n_items * width,) * 2)
        points = own.grid(grid, "local_dependence")
        for p, mass in points.tables(own.items):
            rows = p.reshape(-1, len(mass))
            shares += (rows * mass) @ rows.T
        observed = count_pairs(own.responses, own.responses.freq, first, second)
        shares = shares.reshape(n_items, width, n_items, width)[first, :, second]
        tables += [observed, observed.sum(axis=(1, 2), keepdims=True) * shares]
    return tables


def _with_all_pairs(table: pd.DataFrame, notes: Mapping[Hashable, str]) -> pd.DataFrame:
    """Name the pairs, and give a row to those with an item that was set aside."""
    names, reasons = item_index(notes), np.array(list(notes.values()), object)
    first, second = np.triu_indices(len(names), 1)
    aside = np.where(reasons[first] != "", reasons[first], reasons[second])
    if aside.any():
        table = table.astype({"n": "Int64"}).set_axis(np.flatnonzero(aside == ""))
        table = table.reindex(range(len(aside)))
        table["note"] = table["note"].where(aside == "", aside)
    return pd.concat([pd.DataFrame({"item1": names[first], "item2": names[second]}), table], axis=1)


def _frequencies(
    bank: Bank, first: Ints, second: Ints, observed: Floats, expected: Floats
) -> pd.DataFrame:
    category, max_score = np.arange(observed.shape[1]), bank.max_score[:, None, None]
    where = pair, a, b = np.nonzero(
        (category[:, None] <= max_score[first]) & (category <= max_score[second])
    )
    names = item_index(bank.names)
    columns = {"item1": names[first[pair]], "item2": names[second[pair]]}
    columns |= {"code1": bank.codes_of(first[pair], a), "code2": bank.codes_of(second[pair], b)}
    counts = {"observed": observed[where].astype(np.int64), "expected": expected[where]}
    return pd.DataFrame(columns | counts)


def dependent_pairs(table: pd.DataFrame, column: str, level: float = LEVEL) -> pd.DataFrame:
    """By X², whose adjusted p is in `column`, or by Q3; the worst first."""
    p = table[[name for name in (column, "p_familywise_Q3") if name in table]].min(axis=1)
    return table[p <= level].sort_values("rmsea", ascending=False)


def _finding(result: LocalDependence, context: Context) -> list[str]:
    table = result.table
    if not (column := trusted_column(table, context, "p_X2_holm")):
        return ["No p-value that can be trusted, so read the table: Local dependence."]
    if (rows := dependent_pairs(table, column)).empty:
        return []
    sizes = ["" if np.isnan(r) else f" ({r:+.2f})" for r in rows["residual_corr"]]
    pairs = [
        f"{a} with {b}{size}"
        for a, b, size in zip(rows["item1"], rows["item2"], sizes, strict=True)
    ]
    return [
        f"Theta does not explain the association of {counted(len(rows), 'pair')} of items. With "
        f"the excess correlation, the worst first: {listing(pairs, 6)}."
    ]


def _page(result: LocalDependence, view: View) -> Page:
    page = usual_page(result, view)
    if view.workbook or not view.full:
        return page
    columns = ["item1", "item2", "n", "X2", "df", "residual_corr", "Q3"]
    pairs = view.limited("All pairs", shown(result, columns, ["p_X2", "p_X2_holm"]))
    return Page(replace(page.summary, tables={**page.summary.tables, **pairs}))


DIAGNOSTIC = Diagnostic(
    function=local_dependence,
    title="Local dependence",
    subject="pairs",
    statistics=[Statistic("Pairs' X²", "", "p_X2"), Statistic("Q3", "_Q3", None)],
    applies=always,
    finding=_finding,
    plots=lambda _, view: (
        [Plot("Yen's Q3 of each pair of items", "heatmap", options={"column": "Q3"})]
        * view.few_items
    ),
    page=_page,
    shares_replicates=always,
    checks_origin=True,
    frequencies="Frequencies of pairs",
    flags={name: name for name in ("min_expected", "grid", "estimated", "method")},
    described=lambda _: (
        "local dependence with X² for pairs of items (Chen and Thissen 1997) and Q3 (Yen 1984)"
    ),
)
