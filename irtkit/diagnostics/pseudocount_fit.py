"""Stone's (2000) X²* and G²*: item fit along theta, without estimating anybody's theta.

Each response is spread over a grid of theta in proportion to its person's posterior. A cell is one
category of an item at one point of the grid, and its pseudocount O is the sum of what it receives.
Its expected count E is the item's total pseudocount at that point, times the category's probability
there. Over the cells that lie within `theta_bound` and expect at least `min_expected`,

    X² = Σ (O − E)² / E        G² = 2 Σ O log(O / E).

One person adds to many cells, so these raw statistics are not chi-square. Data sets are therefore
simulated from the model, without refitting. With the mean m and the variance v of their statistics,

    rescaled statistic = raw × 2m / v        df = 2m² / v − the item's estimated parameters.

These "replications" are apart from the optional bootstrap, which goes by the raw statistics.
`_of_stack` computes those for many bootstrap replicates at once. `DIAGNOSTIC`, at the end, tells a
report when to run this test and how to present it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from irtkit.bootstrap.draws import cumulative_probabilities
from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.cautions import df_cautions, normal_caution, source_notes
from irtkit.diagnostics.shared.chi_square import estimated_parameters, rmsea, x2_and_g2
from irtkit.diagnostics.shared.diagnostic import Statistic
from irtkit.diagnostics.shared.findings import category_plots, item_test
from irtkit.diagnostics.shared.frequencies import frequency_table, joined_frequencies
from irtkit.diagnostics.shared.results import (
    ResultRecord,
    TableTest,
    notes_of,
    summary_table,
    with_bootstrap,
)
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, resolve
from irtkit.fits.tables import with_all_items
from irtkit.kernels.pseudocounts import pseudocounts, replicate_pseudocounts
from irtkit.models.model import Model
from irtkit.models.population import Population, pooled_mean_and_sd
from irtkit.models.record import Group
from irtkit.models.shape import Shape
from irtkit.quadrature.population_grid import GridSpec, PopulationGrid
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats, Ints, Seeds
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, non_negative, whole_number
from irtkit.support.limits import DRAWS
from irtkit.support.p_values import chi_square_p, holm_p
from irtkit.support.parallel import Seed, map_chunks, split
from irtkit.support.replicates import Executor, run_replicates

_RESPONSES_PER_CHUNK = 500_000
_MAX_REPLICATIONS_PER_CHUNK = 25


@dataclass(frozen=True, repr=False, eq=False)
class PseudocountFit(TableTest):
    """The result of `pseudocount_fit`.

    Attributes
    ----------
    table : DataFrame
        By item: `n`; `n_cells` in the sums and `n_cut` below `min_expected`; `X2_raw`, the
        rescaled `X2`, `df_X2`, `p_X2`, `df_X2_unadjusted`, `p_X2_unadjusted` and `p_X2_holm`; the
        same for G2; `rmsea` and `note`.
    replications : int
    history, n_failed, seed
        Of a bootstrap; see docs/bootstrap.md, also for the columns that it adds.
    """

    table: pd.DataFrame
    replications: int
    _frequencies: Callable[[], pd.DataFrame]

    @cached_property
    def frequencies(self) -> pd.DataFrame:
        """By `item`, `category` (with its `code`) and `theta`: the pseudocount `n` there, the
        pseudo-`observed` and `expected` counts, and whether the cell is `used` in the sums. If a
        model's groups differ in any item, `group` comes first.
        """
        return self._frequencies()

    def summary(self) -> Summary:
        """The rescaled statistics in readable form."""
        if self.replications:
            statistics = ["X2", "df_X2", "G2", "df_G2", "rmsea"]
            p_values = ["p_X2", "p_X2_unadjusted", "p_G2", "p_X2_holm"]
        else:
            statistics = ["X2_raw", "G2_raw"]
            p_values = []
        facts = {"Replications": f"{self.replications:,} (seed {self.seed})", **self._facts()}
        tables = {"A small p signals misfit": summary_table(self, ["n", *statistics], p_values)}
        return Summary("Item fit along theta (Stone's X2* and G2*)", facts, tables, notes_of(self))


@one_blas_thread
@without_regression
@with_shared_keywords
def pseudocount_fit(
    source: Fit | Model,
    data: Data | None = None,
    *,
    replications: int = 100,
    min_expected: float = 0.02,
    theta_bound: float = 2.02,
    grid: GridSpec = (-5, 5, 0.5),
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
) -> PseudocountFit:
    """Test each item against its curves, with every person spread over theta by their posterior.

    Uses every available response. If a model's groups differ in any item, each has its own points
    of theta, and an item's statistics are added up over them.

    Parameters
    ----------
    source : Fit or Model
    data : optional
        Responses to test instead of those that were fitted.
    replications : int
        Data sets to simulate, with the same responses missing, to rescale the statistics. With 0
        there are only the raw statistics.
    min_expected : float
        Cells that expect less are left out of the sums.
    theta_bound : float
        The sums run over the points within this many population SDs of the mean.
    grid : (lowest, highest, step)
        The points of theta, in population SDs.
    estimated : bool
        Whether the item parameters were estimated from these data, and so come off the df.
    {bootstrap, seed, refit, executor, progress}
    {group, items, levels, missing, reverse, freq}

    Returns
    -------
    PseudocountFit

    References
    ----------
    Stone (2000), Journal of Educational Measurement 37, 58-75, as in the IRTFIT manual (2007).

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_mml(irt.datasets.verbal_aggression().iloc[:, :24])
    >>> irt.pseudocount_fit(fit, seed=1).table.shape[0]
    24
    """
    plan = Bootstrap.of(bootstrap, seed, refit, executor, progress)
    replications = whole_number("replications", replications, 0)
    if replications == 1:
        raise InputError(
            "The test cannot estimate a variance from one replication. Use replications=100, or 0 "
            "for none."
        )
    min_expected = non_negative("min_expected", min_expected)
    theta_bound = non_negative("theta_bound", theta_bound)
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    resolved.model.refuse_several_factors()
    bank = resolved.items
    responses = resolved.responses
    n_items = len(bank.items)
    n = ((responses.categories >= 0) @ responses.freq).astype(np.int64)

    # Add up over the groups if they differ in any item. Otherwise there is a single part.
    raw = np.zeros((2, n_items))  # X² and G²
    simulated = np.zeros((replications, 2, n_items))
    n_cells = np.zeros(n_items, np.int64)
    n_cells_within_bound = np.zeros(n_items, np.int64)
    frequencies = {}
    for number, (label, _, part) in enumerate(resolved.by_parameters()):
        if not part.responses.n:
            continue
        cells = _Cells.of(part, grid, theta_bound, min_expected)
        observed = cells.observed(part.responses)
        expected, used = cells.expected(observed)
        raw += cells.statistics(observed)
        simulated += _simulate(part, cells, replications, replace(plan, seed=plan.seed + number))
        n_cells += used.sum(axis=(1, 2))
        was_given = part.responses.answered_by_anyone()
        n_cells_within_bound += was_given * (bank.max_score + 1) * cells.within_bound.sum()
        on_scale = np.s_[:, :, : len(cells.theta)]  # without the points for a floor and a ceiling
        frequencies[label] = partial(
            frequency_table,
            bank,
            "theta",
            cells.theta,
            observed[on_scale],
            expected[on_scale],
            used=used[on_scale],
        )

    n_parameters = estimated_parameters(resolved, estimated)
    columns: dict[str, Any] = {"n": n, "n_cells": n_cells, "n_cut": n_cells_within_bound - n_cells}
    for k, name in enumerate(("X2", "G2")):
        columns |= _rescaled_columns(name, raw[k], simulated[:, k], n_parameters)
    columns["rmsea"] = rmsea(columns["X2"], columns["df_X2"], n)
    # An item's note is the first of these that holds for it.
    conditions = {
        "raw statistics only": np.full(n_items, replications == 0),
        "too few people": np.isnan(columns["X2"]),
        "adjusted df not positive": np.isnan(columns["p_X2"] + columns["p_G2"]),
    }
    columns["note"] = np.select(list(conditions.values()), list(conditions), "")
    table = with_all_items(pd.DataFrame(columns, item_index(bank.names)), resolved.item_notes)

    notes = source_notes("pseudocount_fit", resolved, columns["p_X2"])
    cautions = df_cautions(resolved, estimated) + normal_caution(resolved)
    if estimated and replications:
        cautions.append(
            "The replications are not refitted, so with estimated parameters these p-values are "
            "rough and mostly too large, especially the unadjusted ones. Add bootstrap=1000."
        )
    options = (grid, theta_bound, min_expected)
    has_population = resolved.model.groups[0].population is not None
    result = PseudocountFit(
        table,
        replications,
        partial(joined_frequencies, frequencies),
        seed=plan.seed,
        _record=ResultRecord(
            notes=notes,
            cautions=cautions,
            source=resolved,
            statistics=Statistics(
                partial(_bootstrap_statistics, *options),
                names=["X2", "G2"],
                leading=["X2"],
                of_stack=partial(_of_stack, *options) if has_population else None,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _bootstrap_statistics(
    grid: GridSpec | None, theta_bound: float, min_expected: float, source: Source
) -> Floats:
    """Return the cube roots of the raw X² and G², which are roughly normal, as [2, item]."""
    raw = np.zeros((2, len(source.items.items)))
    for _, _, part in source.by_parameters():
        cells = _Cells.of(part, grid, theta_bound, min_expected)
        raw += cells.statistics(cells.observed(part.responses))
    return np.cbrt(raw)


def _of_stack(
    grid: GridSpec | None, theta_bound: float, min_expected: float, stack: Stack
) -> Floats:
    """Return `_bootstrap_statistics` for each data set in a stack, as [data set, 2, item]."""
    points = stack.design.grid(grid)
    _, observed = stack.expect(points)
    log_p = stack.items(points.theta).log_p
    # Treat the items of all the data sets as one long list of items.
    flat_shape = (-1, *observed.shape[2:])
    cells = _Cells(
        theta=points.theta,
        log_p=log_p.reshape(flat_shape),
        log_mass=points.log_mass[None],
        within_bound=_within_bound(points, theta_bound),
        min_expected=min_expected,
    )
    raw = cells.statistics(observed.reshape(flat_shape))
    return np.cbrt(raw).reshape(2, len(stack), -1).swapaxes(0, 1)


@dataclass(frozen=True, eq=False)
class _Cells:
    """The cells [item, category, point] of one set of item parameters, and which of them count.

    If the population has people at a floor or a ceiling, two more points follow those of `theta`.
    """

    theta: Floats
    log_p: Floats  # [item, category, point]
    log_mass: Floats  # [group, point]: the log of the share of the group's population at the point
    within_bound: Flags  # by point
    min_expected: float

    @classmethod
    def of(
        cls, source: Source, grid: GridSpec | None, theta_bound: float, min_expected: float
    ) -> "_Cells":
        """Lay out the cells for a source whose groups, if it has any, share all their items."""
        if source.model.has_groups:
            points = _pooled_grid(source, grid)
        else:
            points = source.grid(grid, "pseudocount_fit")
        within_bound = _within_bound(points, theta_bound)
        if not within_bound.any():
            raise InputError(
                "No point of the grid lies within theta_bound. Raise theta_bound, or change grid=."
            )
        log_p, log_mass = points.log_table(source.bank)
        n_points = len(log_mass)
        # At a floor or a ceiling every response is certain, so there is nothing to test.
        within_bound = np.pad(within_bound, (0, n_points - len(within_bound)))
        if source.model.has_groups:
            by_group = [_log_mass_of_group(group, points) for group in source.model.groups]
        else:
            by_group = [log_mass]
        log_masses = np.array(by_group)[:, :n_points].copy()
        return cls(points.theta, log_p, log_masses, within_bound, min_expected)

    def observed(self, responses: Responses) -> Floats:
        """Return the pseudocounts. Each person's posterior uses their own group's population."""

        def of_chunk(group_responses: Responses, log_mass: Floats, rows: slice) -> Floats:
            by_person = np.ascontiguousarray(group_responses.categories[:, rows].T)
            return pseudocounts(by_person, group_responses.freq[rows], self.log_p, log_mass)

        rows_per_chunk = _RESPONSES_PER_CHUNK // len(self.log_p)
        total: Floats = np.zeros(self.log_p.shape)
        for (_, group_responses), log_mass in zip(responses.by_group(), self.log_mass, strict=True):
            chunks = split(len(group_responses.freq), rows_per_chunk)
            for counts in map_chunks(partial(of_chunk, group_responses, log_mass), chunks):
                total = total + counts
        return total

    def expected(self, observed: Floats) -> tuple[Floats, Flags]:
        """Return the expected counts for these pseudocounts, and which cells enter the sums."""
        expected = observed.sum(axis=1, keepdims=True) * np.exp(self.log_p)
        used = self.within_bound & (expected >= self.min_expected) & (expected > 0)
        return expected, used

    def statistics(self, observed: Floats) -> Floats:
        """Return the raw X² and G² of these pseudocounts, as [2, item]."""
        expected, used = self.expected(observed)
        n_items = len(observed)
        # `x2_and_g2` skips the cells whose expected count is 0.
        expected_if_used = (expected * used).reshape(n_items, -1)
        return np.array(x2_and_g2(observed.reshape(n_items, -1), expected_if_used))


def _within_bound(points: PopulationGrid, theta_bound: float) -> Flags:
    """Flag the points within `theta_bound` population SDs of the mean, allowing for rounding."""
    return np.abs(points.standard) <= theta_bound + 1e-9


def _pooled_grid(source: Source, grid: GridSpec | None) -> PopulationGrid:
    """Return one grid for all the groups, placed by the mean and SD of their people together."""
    populations = [group.population for group in source.model.groups if group.population]
    sizes = np.array([responses.n for _, responses in source.responses.by_group()])
    shares = sizes / source.responses.n
    mean, sd = pooled_mean_and_sd(populations, shares)
    floor_and_ceiling = shares @ [population.shape.off_scale for population in populations]
    everybody = replace(Population.of(mean, sd**2), shape=Shape((), *floor_and_ceiling.tolist()))
    return PopulationGrid.of(source.bank, everybody, grid)


def _log_mass_of_group(group: Group, points: PopulationGrid) -> Floats:
    """Return the log of the group's share at each point, and then at the floor and the ceiling."""
    assert group.population is not None
    density = np.exp(group.population.log_density(points.theta))
    floor_and_ceiling = group.population.shape.off_scale
    mass = density * (1 - floor_and_ceiling.sum()) / density.sum()
    return np.log(np.append(mass, floor_and_ceiling) + 1e-300)


class _SamplingDesign(NamedTuple):
    """What is needed to simulate one group's responses, with the same ones missing."""

    booklets: Flags  # [booklet, item]: each distinct set of answered items
    sizes: Ints  # the people with each
    # The tables that theta and the responses are drawn from; see `kernels/pseudocounts.py`.
    cumulative_mass: Floats
    cumulative_p: Floats


def _sampling_design(source: Source) -> _SamplingDesign:
    """Return the design of a source with one group. People without responses are left out."""
    groups = score_groups(source.responses)
    # Sorted, so that the order of the rows does not change the draws.
    order = np.lexsort(groups.booklets.T)
    booklets = groups.booklets[order]
    sizes = np.bincount(groups.booklet, groups.people)[order]
    sizes = (sizes * booklets.any(axis=1)).astype(np.int64)
    cumulative_mass, cumulative_p = cumulative_probabilities(
        source.bank, source.population("pseudocount_fit")
    )
    return _SamplingDesign(booklets, sizes, cumulative_mass, cumulative_p)


def _simulate(source: Source, cells: _Cells, replications: int, plan: Bootstrap) -> Floats:
    """Return the raw statistics of data simulated from the model, as [replication, 2, item]."""
    n_items = len(source.bank.items)
    n_responses = source.responses.n * n_items
    if replications:
        DRAWS.check(n_responses)
    # By the group's position in the model, since new data may have nobody in some of its groups.
    designs = {
        source.model.labels.index(label): _sampling_design(group_source)
        for label, _, group_source in source.by_group()
    }
    chunks = run_replicates(
        partial(_simulate_chunk, cells, designs),
        replications,
        seed=plan.seed,
        chunk_size=min(_RESPONSES_PER_CHUNK // n_responses, _MAX_REPLICATIONS_PER_CHUNK),
        label="Pseudocounts",
        progress=plan.progress,
        executor=plan.executor,
    )
    # The empty array gives the result its shape when there are no replications.
    return np.concatenate([np.empty((0, 2, n_items)), *chunks])


def _simulate_chunk(cells: _Cells, designs: dict[int, _SamplingDesign], seeds: Seeds) -> Floats:
    """Simulate a data set from each seed, and return its raw statistics as [seed, 2, item]."""
    counts = np.zeros((len(seeds), *cells.log_p.shape))
    for g, design in designs.items():
        # Each group needs random numbers of its own, so its number goes into the seeds' high bits.
        group_seeds = seeds ^ np.uint64(g << 48)
        counts += replicate_pseudocounts(group_seeds, *design, cells.log_p, cells.log_mass[g])
    statistics = [cells.statistics(observed) for observed in counts]
    return np.reshape(statistics, (-1, 2, len(cells.log_p)))


def _rescaled_columns(
    name: str, raw: Floats, simulated: Floats, n_parameters: Ints
) -> dict[str, Any]:
    """Return the table's columns for X2 or G2, given its values simulated[replication, item].

    A chi-square variable with 2m² / v degrees of freedom, times v / 2m, has the mean m and the
    variance v of the simulated values. The raw statistic is divided by that factor.
    """
    if len(simulated):
        mean = simulated.mean(axis=0)
        variance = simulated.var(axis=0, ddof=1)
    else:
        mean = variance = np.full(len(raw), np.nan)
    variance = np.where((variance > 0) & (mean > 0), variance, np.nan)
    statistic = raw * 2 * mean / variance
    unadjusted_df = 2 * mean**2 / variance
    df = unadjusted_df - n_parameters
    p_value = chi_square_p(statistic, df)
    return {
        f"{name}_raw": raw,
        name: statistic,
        f"df_{name}": df,
        f"p_{name}": p_value,
        f"df_{name}_unadjusted": unadjusted_df,
        f"p_{name}_unadjusted": chi_square_p(statistic, unadjusted_df),
        f"p_{name}_holm": holm_p(p_value),
    }


DIAGNOSTIC = item_test(
    pseudocount_fit,
    "Item fit along theta",
    "p_X2_holm",
    statistics=[Statistic("X²*", "", "p_X2"), Statistic("G²*", "_G2", "p_G2")],
    applies=lambda context: (
        context.has_one_set_of_items and context.source.model.groups[0].population is not None
    ),
    plots=category_plots,
    frequencies="Frequencies along theta",
    flags={
        "min_expected": "theta_min_expected",
        "grid": "theta_grid",
        "theta_bound": "theta_bound",
        "replications": "replications",
        "estimated": "estimated",
    },
    described=lambda _: "pseudocounts along theta (Stone 2000)",
)
