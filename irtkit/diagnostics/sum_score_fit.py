"""S-X² and S-G²: observed against expected responses at each sum score."""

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
    tables_in,
)
from irtkit.diagnostics.shared.cautions import df_cautions, normal_caution, source_notes
from irtkit.diagnostics.shared.chi_square import (
    chi_square_columns,
    estimated_parameters,
    pearson_and_ratio,
)
from irtkit.diagnostics.shared.diagnostic import Statistic, always
from irtkit.diagnostics.shared.findings import category_plots, item_test
from irtkit.diagnostics.shared.frequencies import frequency_table, joined_frequencies
from irtkit.diagnostics.shared.members import Members
from irtkit.diagnostics.shared.results import (
    ResultRecord,
    TableTest,
    notes_of,
    shown,
    with_bootstrap,
)
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.fits.tables import with_all_items
from irtkit.kernels.collapse import collapse_levels
from irtkit.models.bank import warn_of_mixed_signs
from irtkit.models.model import Model
from irtkit.quadrature.population_grid import GridSpec
from irtkit.responses.booklets import Booklets
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose, non_negative
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

# In simulation, tests with fewer df rejected 8% to 53% of items that fit.
_LEAST_DF = 0.75
_CELLS_PER_STACK = 2**18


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
        table = shown(self, ["n", "X2", "G2", "df", "rmsea"], ["p_X2", "p_G2", "p_X2_holm"])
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
    minimum = non_negative("min_expected", min_expected)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    usual = "total" if resolved.model.estimator in ("cml", "jml") else "subtotal"
    scale = choose("scale", usual if scale is None else scale, ("subtotal", "total"))
    options = Booklets.of(resolved.responses), scale, minimum, grid
    sums, frequencies, notes = _over_groups(resolved, *options)
    n, n_cells, x2, g2, mean, short = sums.sum(axis=0)
    if not n.any():
        raise InputError(
            "A test by sum score needs people who answered at least two items. Use pseudocount_fit."
        )
    members = Members.of(resolved)
    shown_items = members or resolved
    if members:
        df = mean - estimated * _member_parameters(members)
    else:
        df = mean - _df_correction(resolved, estimated_parameters(resolved, estimated), sums[:, 0])
    df = np.round(df, 10)
    on_population = scale == "subtotal" or not resolved.items.is_rasch
    columns = chi_square_columns(x2, g2, df, n, _LEAST_DF)
    reasons = ["too few people or scores for a test", f"a whole category expects under {minimum:g}"]
    table = pd.DataFrame(
        {"n": n.astype(np.int64), "n_cells": n_cells.astype(np.int64)}
        | columns
        | {"note": np.select([df < _LEAST_DF, short > 0], reasons, "")},
        item_index(shown_items.responses.names),
    )
    stackable = resolved.responses.categories.min() >= 0 and bool(
        resolved.model.groups[0].population or scale == "total"
    )
    result = SumScoreFit(
        with_all_items(table, shown_items.item_notes),
        scale,
        partial(joined_frequencies, frequencies),
        _record=ResultRecord(
            notes=(
                *source_notes("sum_score_fit", resolved, columns["p_X2"]),
                *warn_of_mixed_signs(resolved.items),
                *notes,
            ),
            cautions=df_cautions(resolved, estimated) + normal_caution(resolved) * on_population,
            source=resolved,
            item_notes=shown_items.item_notes,
            statistics=Statistics(
                partial(_statistics, *options),
                ["X2", "G2"],
                ["X2"],
                of_stack=partial(_of_stack, scale, minimum, grid) if stackable else None,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _over_groups(
    source: Source, booklets: Booklets | None, scale: str, minimum: float, grid: GridSpec | None
) -> tuple[Floats, dict[Hashable, Callable[[], pd.DataFrame]], list[str]]:
    """`_sums` by [group, kind, item], with each booklet's frequencies, and notes."""
    members = Members.of(source)
    names = (members or source).responses.names
    sums = np.zeros((len(source.model.groups), 6, len(names)))
    frequencies: dict[Hashable, Callable[[], pd.DataFrame]] = {}
    notes = []
    for g, label, seen, own in by_booklet(source, booklets):
        where = "" if label is None else f"Group {label}: "
        if len(seen) < 2:
            notes.append(f"{where}Left out, since only one item was answered.")
            continue
        # A booklet may hold none of the dependent sets.
        shown_items = Members.of(own, always=True) if members else None
        tables = (
            member_tables(shown_items, scale) if shown_items else score_tables(own, scale, grid)
        )
        seen = [*map(names.index, shown_items.responses.names)] if shown_items else seen
        expected = tables.tested_expected
        cells = collapse_levels(expected.reshape(-1, expected.shape[2]), minimum).reshape(
            expected.shape
        )
        sums[g][:, seen] += _sums(tables, cells, minimum)
        counts = np.arange(expected.shape[-1]), tables.observed, tables.expected
        frequencies[label] = partial(
            frequency_table, (shown_items or own).items, "score", *counts, cell=cells, scale=scale
        )
        notes += [where + note for note in tables.notes]
    return sums, frequencies, notes


def _df_correction(source: Source, parameters: Ints, tested: Floats) -> Floats:
    """The df that each item's parameters cost: each the share of its data that is `tested`."""
    if source.responses.categories.min() >= 0:
        return parameters.astype(float)
    parts = [own for _, own in source.responses.by_group()]
    answered = np.array([own.category_counts(own.freq).sum(axis=1) for own in parts])
    item_of = source.items.layout.item_of
    vectors = np.where(
        answered[:, item_of] > 0, [g.bank.vector for g in source.model.groups], np.nan
    )
    n_groups, differs = (
        (answered > 0).sum(axis=0),
        np.fmax.reduce(vectors) > np.fmin.reduce(vectors),
    )
    separate = np.minimum(np.bincount(item_of, differs) * n_groups, parameters)
    each = (tested / np.maximum(answered, 1)).sum(axis=0) / n_groups
    return separate * each + (parameters - separate) * tested.sum(axis=0) / answered.sum(axis=0)


def _member_parameters(members: Members) -> Floats:
    """Each item's thresholds, in each class if it is split."""
    copies = {
        (part.name, *(own for own in origin.where if own.column == part.split))
        for origin in (c.origin for c in members.source.responses.codings)
        if origin and origin.pairs
        for part in origin.parts
    }
    each = Counter(name for name, *_ in copies)
    plain = Counter(
        c.origin.name if c.origin else name
        for name, c in members.source.responses.coding_by_name.items()
    )
    own = members.responses
    used = (own.category_counts(own.freq) > 0).sum(axis=1) - 1
    return used * np.array([each.get(name) or plain[name] for name in own.names], float)


def _statistics(
    booklets: Booklets | None, scale: str, minimum: float, grid: GridSpec | None, source: Source
) -> Floats:
    sums = _over_groups(source, booklets, scale, minimum, grid)[0].sum(axis=0)
    return chi_square_scale(sums[2:4], sums[4])


def _of_stack(scale: str, minimum: float, grid: GridSpec | None, stack: Stack) -> Floats:
    max_score, found = stack.design.bank.max_score, []
    for own in stack.parts(
        _CELLS_PER_STACK // (len(max_score) * (max_score.max() + 1) * max_score.sum())
    ):
        expected = (tables := tables_in(own, scale, grid)).tested_expected
        cells = collapse_levels(expected.reshape(-1, expected.shape[2]), minimum)
        sums = _sums(tables, cells.reshape(expected.shape), minimum)
        found.append(chi_square_scale(sums[2:4], sums[4]).reshape(2, len(own), -1))
    return np.concatenate(found, axis=1).swapaxes(0, 1)


def _sums(tables: ScoreTables, cells: Ints, minimum: float) -> Floats:
    """Each item's n, cells, X², G², mean of X², and cells that stay short."""
    used, width = cells >= 0, max(int(cells.max()) + 1, 1)
    first_of_row = width * np.arange(cells.shape[0] * cells.shape[1]).reshape(*cells.shape[:2], 1)
    label = (first_of_row + cells)[used]
    o, e, ep = (
        np.bincount(label, values[used], first_of_row.size * width).reshape(len(cells), -1)
        for values in (tables.tested_observed, tables.tested_expected, tables.squares)
    )
    filled = e > 0
    # Each cell adds its exact mean of X², which is 1 − p where nothing is merged.
    mean = (filled - ep / np.where(filled, e, 1)).sum(axis=1)
    x2, g2 = pearson_and_ratio(o.astype(float), e.astype(float))
    short = (filled & (e < minimum)).sum(axis=1)
    return np.array([tables.observed.sum(axis=(1, 2)), filled.sum(axis=1), x2, g2, mean, short])


DIAGNOSTIC = item_test(
    sum_score_fit,
    "Item fit by sum score",
    "p_X2_holm",
    statistics=[Statistic("S-X²", "", "p_X2"), Statistic("S-G²", "_G2", "p_G2")],
    applies=always,
    plots=category_plots,
    checks_origin=True,
    frequencies="Frequencies by sum score",
    flags={"scale": "sum_score", **{name: name for name in ("min_expected", "grid", "estimated")}},
    described=lambda _: "item fit with S-X² (Orlando and Thissen 2000)",
)
