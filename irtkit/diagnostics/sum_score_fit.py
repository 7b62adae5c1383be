"""S-X² and S-G²: observed against expected responses at each sum score."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.statistics import Statistics, chi_square_scale
from irtkit.diagnostics.shared.cautions import df_cautions, source_notes
from irtkit.diagnostics.shared.chi_square import (
    chi_square_columns,
    estimated_parameters,
    pearson_and_ratio,
)
from irtkit.diagnostics.shared.diagnostic import Statistic, always
from irtkit.diagnostics.shared.findings import category_plots, item_test
from irtkit.diagnostics.shared.frequencies import frequency_table
from irtkit.diagnostics.shared.results import (
    ResultRecord,
    TableTest,
    notes_of,
    shown,
    with_bootstrap,
)
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.fits.tables import with_all_items
from irtkit.kernels.collapse import collapse_levels
from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.kernels.sum_scores import count_by_level, rest_score_table
from irtkit.models.model import Model
from irtkit.models.tables import stack
from irtkit.quadrature.population_grid import GridSpec
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose, non_negative
from irtkit.support.limits import SCORE_CELLS
from irtkit.support.parallel import Seed
from irtkit.support.replicates import Executor

# In simulation, tests with fewer df rejected 8% to 53% of items that fit.
_LEAST_DF = 0.75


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
        if the test leaves it out, and the `scale`. With groups, `group` comes first.
        """
        return self._frequencies().astype({"n": np.int64, "observed": np.int64})

    def summary(self) -> Summary:
        """The table in readable form."""
        title = f"Item fit by {self.scale} score (S-X2 and S-G2)"
        table = shown(self, ["n", "X2", "G2", "df", "rmsea"], ["p_X2", "p_G2", "p_X2_holm"])
        return Summary(title, self._facts(), {"A small p signals misfit": table}, notes_of(self))


@one_blas_thread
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

    Uses the people who answered every item, and counts the others. With groups, each has its own
    sum scores, over the items that it saw, and an item's statistics and df are added up.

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
    resolved = resolve(source, data, keywords, groups=True).without_empty_items()
    usual = "total" if resolved.model.estimator in ("cml", "jml") else "subtotal"
    scale = choose("scale", usual if scale is None else scale, ("subtotal", "total"))
    sums, frequencies, notes = _over_groups(resolved, scale, minimum, grid)
    n, n_cells, x2, g2, mean, short = sums
    df = np.round(mean - _taken_up(resolved, estimated_parameters(resolved, estimated)), 10)
    columns = chi_square_columns(x2, g2, df, n, _LEAST_DF)
    reasons = ["too few people or scores for a test", f"a whole category expects under {minimum:g}"]
    table = pd.DataFrame(
        {"n": n.astype(np.int64), "n_cells": n_cells.astype(np.int64)}
        | columns
        | {"note": np.select([df < _LEAST_DF, short > 0], reasons, "")},
        item_index(resolved.responses.names),
    )
    result = SumScoreFit(
        with_all_items(table, resolved.item_notes),
        scale,
        partial(_joined, frequencies),
        _record=ResultRecord(
            notes=(*source_notes(resolved, columns["p_X2"]), *notes),
            cautions=df_cautions(resolved, estimated),
            source=resolved,
            statistics=Statistics(partial(_statistics, scale, minimum, grid), ["X2", "G2"], ["X2"]),
        ),
    )
    return with_bootstrap(result, plan)


def _over_groups(
    source: Source, scale: str, minimum: float, grid: GridSpec | None
) -> tuple[Floats, dict[Hashable, Callable[[], pd.DataFrame]], list[str]]:
    """As `_OneGroup`, added up."""
    n_items = len(source.responses.names)
    sums, frequencies, notes = np.zeros((6, n_items)), {}, []
    for label, _, own in source.by_group():
        # A group's sum is that of the items which it saw.
        seen = np.flatnonzero(own.responses.answered_by_anyone()).tolist()
        if seen:
            part = _OneGroup.of(
                own if len(seen) == n_items else own.take(seen), scale, minimum, grid
            )
            sums[:, seen] += part.sums
            frequencies[label] = part.frequencies
            notes += [note if label is None else f"Group {label}: {note}" for note in part.notes]
    return sums, frequencies, notes


def _taken_up(source: Source, parameters: Ints) -> Floats:
    """The df that each item's parameters cost: each the share of its data that is tested."""
    if source.responses.categories.min() >= 0:
        return parameters.astype(float)
    counts, vectors = [], []
    for _, _, own in source.by_group():
        responses = own.responses
        answered = responses.category_counts(responses.freq).sum(axis=1)
        complete = responses.categories[answered > 0].min(axis=0, initial=0) >= 0
        counts.append([(answered > 0) * responses.freq[complete].sum(), answered])
        vectors.append(np.where(answered[own.items.layout.item_of] > 0, own.items.vector, np.nan))
    tested, answered = np.swapaxes(counts, 0, 1)
    n_groups, differs = (
        (answered > 0).sum(axis=0),
        np.fmax.reduce(vectors) > np.fmin.reduce(vectors),
    )
    separate = np.minimum(np.bincount(source.items.layout.item_of, differs) * n_groups, parameters)
    each = (tested / np.maximum(answered, 1)).sum(axis=0) / n_groups
    return separate * each + (parameters - separate) * tested.sum(axis=0) / answered.sum(axis=0)


def _statistics(scale: str, minimum: float, grid: GridSpec | None, source: Source) -> Floats:
    sums = _over_groups(source, scale, minimum, grid)[0]
    return chi_square_scale(sums[2:4], sums[4])


def _joined(tables: Mapping[Hashable, Callable[[], pd.DataFrame]]) -> pd.DataFrame:
    if None in tables:
        return tables[None]()
    return (
        stack([table() for table in tables.values()], list(tables))
        .reset_index("group")
        .reset_index(drop=True)
    )


@dataclass(frozen=True, eq=False)
class _OneGroup:
    """What a group adds to each item's n, cells, X², G², mean of X², and cells that stay short."""

    sums: Floats
    frequencies: Callable[[], pd.DataFrame]
    notes: list[str]

    @classmethod
    def of(cls, source: Source, scale: str, minimum: float, grid: GridSpec | None) -> "_OneGroup":
        responses = source.responses.complete_cases(
            "a test by sum score", "Use pseudocount_fit, which takes every available response."
        )
        if len(responses.names) < 2:
            raise InputError("A test by sum score needs at least two items. Use pseudocount_fit.")
        observed = counts_by_total(responses)
        observed = observed if scale == "total" else _shifted(observed, -1)
        scores = np.flatnonzero(observed.any(axis=(0, 1)))
        observed, p = observed[:, :, scores], _probabilities(source, scale, scores, grid)
        people = observed.sum(axis=1, keepdims=True)
        # A level that determines the response has nothing to test.
        expected = np.where((p > 0).sum(axis=1, keepdims=True) > 1, people * p, 0.0)
        cells = collapse_levels(np.ascontiguousarray(expected).reshape(-1, len(scores)), minimum)
        cells, notes = cells.reshape(p.shape), list(responses.notes)
        if ((observed > 0) & (p == 0)).any():
            notes.append(
                "Some responses are all but impossible under the model, and were left out."
            )
        table = partial(frequency_table, source.items, "score", scores, observed, people * p)
        sums = _sums(observed, expected, p, cells, minimum)
        return cls(sums, partial(table, cell=cells, scale=scale), notes)


def counts_by_total(responses: Responses) -> Floats:
    """People by [item, category, total score], from complete responses."""
    categories, top = responses.categories, responses.top
    SCORE_CELLS.check(len(top) * (top.max() + 1) * (top.sum() + 1))
    totals = categories.sum(axis=0, dtype=np.int32).astype(np.int64)
    return count_by_level(categories, responses.freq, totals, top.max() + 1, top.sum() + 1)


def _shifted(table: Floats, direction: int) -> Floats:
    """[item, category, score] from subtotals to totals (1), or back (-1)."""
    return np.stack([np.roll(table[:, k], direction * k, axis=1) for k in range(table.shape[1])], 1)


def _probabilities(source: Source, scale: str, scores: Ints, grid: GridSpec | None) -> Floats:
    """P(category | score) as [item, category, score]; 0 at a score that cannot occur."""
    bank = source.items
    if scale == "total" and bank.is_rasch:
        steps, _ = score_steps(bank.rasch_eta(), bank.top, np.arange(len(bank.items)))
        return category_probabilities(steps, scores).transpose(0, 2, 1)
    points = source.grid(grid, "scale='subtotal'")
    parts = (rest_score_table(p, bank.top, mass) for p, mass in points.tables(bank))
    joint = sum(parts, next(parts))
    joint = (_shifted(joint, 1) if scale == "total" else joint)[:, :, scores]
    return joint / np.maximum(joint.sum(axis=1, keepdims=True), 1e-300)


def _sums(observed: Floats, expected: Floats, p: Floats, cells: Ints, minimum: float) -> Floats:
    used, width = cells >= 0, max(int(cells.max()) + 1, 1)
    first_of_row = width * np.arange(cells.shape[0] * cells.shape[1]).reshape(*cells.shape[:2], 1)
    label = (first_of_row + cells)[used]
    o, e, ep = (
        np.bincount(label, values[used], first_of_row.size * width).reshape(len(cells), -1)
        for values in (observed, expected, expected * p)
    )
    filled = e > 0
    # Each cell adds its exact mean of X², which is 1 − p where nothing is merged.
    mean = (filled - ep / np.where(filled, e, 1)).sum(axis=1)
    x2, g2 = pearson_and_ratio(o.astype(float), e.astype(float))
    short = (filled & (e < minimum)).sum(axis=1)
    return np.array([observed.sum(axis=(1, 2)), filled.sum(axis=1), x2, g2, mean, short])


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
)
