"""Stone's X²* and G²*: pseudo-observed against expected responses along theta."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from irtkit.bootstrap.draws import running_sums
from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.diagnostics.shared.cautions import df_cautions, normal_caution, source_notes
from irtkit.diagnostics.shared.chi_square import estimated_parameters, pearson_and_ratio, rmsea
from irtkit.diagnostics.shared.diagnostic import Statistic
from irtkit.diagnostics.shared.findings import category_plots, item_test
from irtkit.diagnostics.shared.frequencies import frequency_table, joined_frequencies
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
from irtkit.kernels.pseudocounts import pseudocounts, replicate_pseudocounts
from irtkit.models.model import Model
from irtkit.models.population import Population, pooled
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
        statistics = ["X2", "df_X2", "G2", "df_G2", "rmsea"]
        p_values = ["p_X2", "p_X2_unadjusted", "p_G2", "p_X2_holm"]
        if not self.replications:
            statistics, p_values = ["X2_raw", "G2_raw"], []
        facts = {"Replications": f"{self.replications:,} (seed {self.seed})", **self._facts()}
        tables = {"A small p signals misfit": shown(self, ["n", *statistics], p_values)}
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
        raise InputError("One replication has no variance. Use replications=100, or 0 for none.")
    minimum, bound = (
        non_negative("min_expected", min_expected),
        non_negative("theta_bound", theta_bound),
    )
    keywords = Keywords(items, levels, missing, reverse, freq, group=group)
    resolved = resolve(source, data, keywords).for_testing()
    resolved.model.refuse_several_factors()
    bank, responses = resolved.items, resolved.responses
    n = ((responses.categories >= 0) @ responses.freq).astype(np.int64)
    raw, null = np.zeros((2, len(n))), np.zeros((replications, 2, len(n)))
    n_cells, n_possible = np.zeros((2, len(n)), np.int64)
    frequencies = {}
    for number, (label, _, part) in enumerate(resolved.by_parameters()):
        sums = _Sums.of(part, grid, bound, minimum)
        observed = sums.counts(part.responses)
        expected, used = sums.expected(observed)
        raw += sums.statistics(observed)
        null += _replicate(part, sums, replications, replace(plan, seed=plan.seed + number))
        n_cells += used.sum(axis=(1, 2))
        n_possible += (bank.max_score + 1) * sums.inside.sum()
        on_scale = np.s_[:, :, : len(sums.theta)]
        tables = sums.theta, observed[on_scale], expected[on_scale]
        frequencies[label] = partial(frequency_table, bank, "theta", *tables, used=used[on_scale])

    columns: dict[str, Any] = {"n": n, "n_cells": n_cells, "n_cut": n_possible - n_cells}
    for k, name in enumerate(("X2", "G2")):
        columns |= _rescaled(name, raw[k], null[:, k], estimated_parameters(resolved, estimated))
    columns["rmsea"] = rmsea(columns["X2"], columns["df_X2"], n)
    columns["note"] = np.select(
        [
            np.full(len(n), not replications),
            np.isnan(columns["X2"]),
            np.isnan(columns["p_X2"] + columns["p_G2"]),
        ],
        [
            "raw statistics only",
            "too few people",
            "adjusted df not positive",
        ],
        "",
    )
    table = with_all_items(pd.DataFrame(columns, item_index(bank.names)), resolved.item_notes)
    rough = (
        "The replications are not refitted, so with estimated parameters these p-values are rough "
        "and mostly too large, the unadjusted ones by far. Add bootstrap=1000."
    )
    result = PseudocountFit(
        table,
        replications,
        partial(joined_frequencies, frequencies),
        seed=plan.seed,
        _record=ResultRecord(
            notes=source_notes("pseudocount_fit", resolved, columns["p_X2"]),
            cautions=df_cautions(resolved, estimated)
            + normal_caution(resolved)
            + ([rough] if estimated and replications else []),
            source=resolved,
            statistics=Statistics(
                partial(_statistics, grid, bound, minimum),
                ["X2", "G2"],
                ["X2"],
                of_stack=partial(_of_stack, grid, bound, minimum)
                if resolved.model.groups[0].population
                else None,
            ),
        ),
    )
    return with_bootstrap(result, plan)


def _statistics(grid: GridSpec | None, bound: float, minimum: float, source: Source) -> Floats:
    total = np.zeros((2, len(source.items.items)))
    for _, _, part in source.by_parameters():
        sums = _Sums.of(part, grid, bound, minimum)
        total += sums.statistics(sums.counts(part.responses))
    return np.cbrt(total)


def _of_stack(grid: GridSpec | None, bound: float, minimum: float, stack: Stack) -> Floats:
    observed = stack.expect(points := stack.design.grid(grid))[1]
    by_item = -1, *observed.shape[2:]
    log_p, inside = stack.items(points.theta).log_p, np.abs(points.standard) <= bound + 1e-9
    sums = _Sums(points.theta, log_p.reshape(by_item), points.log_mass[None], inside, minimum)
    return (
        np.cbrt(sums.statistics(observed.reshape(by_item)))
        .reshape(2, len(stack), -1)
        .swapaxes(0, 1)
    )


@dataclass(frozen=True, eq=False)
class _Sums:
    """The items on the grid, and the cells that count."""

    theta: Floats
    log_p: Floats
    log_mass: Floats  # [group, point]
    inside: Flags
    minimum: float

    @classmethod
    def of(cls, source: Source, grid: GridSpec | None, bound: float, minimum: float) -> "_Sums":
        points = (
            _pooled_grid(source, grid)
            if source.model.has_groups
            else source.grid(grid, "pseudocount_fit")
        )
        if not (inside := np.abs(points.standard) <= bound + 1e-9).any():
            raise InputError(
                "No point of the grid lies within theta_bound. Raise it, or change grid=."
            )
        log_p, log_mass = points.log_table(source.bank)
        # Off the scale every response is certain, so there is nothing to test.
        inside = np.pad(inside, (0, len(log_mass) - len(inside)))
        rows = (
            [_log_mass(group, points) for group in source.model.groups]
            if source.model.has_groups
            else [log_mass]
        )
        return cls(points.theta, log_p, np.array(rows)[:, : len(inside)].copy(), inside, minimum)

    def counts(self, responses: Responses) -> Floats:
        def count(own: Responses, log_mass: Floats, chunk: slice) -> Floats:
            by_person = np.ascontiguousarray(own.categories[:, chunk].T)
            return pseudocounts(by_person, own.freq[chunk], self.log_p, log_mass)

        total: Floats = np.zeros(self.log_p.shape)
        for (_, own), log_mass in zip(responses.by_group(), self.log_mass, strict=True):
            chunks = split(len(own.freq), _RESPONSES_PER_CHUNK // len(self.log_p))
            total = sum(map_chunks(partial(count, own, log_mass), chunks), total)
        return total

    def expected(self, observed: Floats) -> tuple[Floats, Flags]:
        expected = observed.sum(axis=1, keepdims=True) * np.exp(self.log_p)
        return expected, self.inside & (expected >= self.minimum) & (expected > 0)

    def statistics(self, observed: Floats) -> Floats:
        """X² and G² by item."""
        expected, used = self.expected(observed)
        rows = len(observed), -1
        return np.array(pearson_and_ratio(observed.reshape(rows), (expected * used).reshape(rows)))


def _pooled_grid(source: Source, grid: GridSpec | None) -> PopulationGrid:
    """In the SDs of all the groups' people together."""
    each = [group.population for group in source.model.groups if group.population]
    sizes = np.array([own.n for _, own in source.responses.by_group()]) / source.responses.n
    mean, sd = pooled(each, sizes)
    shares = (sizes @ [own.shape.off_scale for own in each]).tolist()
    everybody = replace(Population.of(mean, sd**2), shape=Shape((), *shares))
    return PopulationGrid.of(source.bank, everybody, grid)


def _log_mass(group: Group, points: PopulationGrid) -> Floats:
    assert group.population is not None
    mass, shares = (
        np.exp(group.population.log_density(points.theta)),
        group.population.shape.off_scale,
    )
    return np.log(np.append(mass * (1 - shares.sum()) / mass.sum(), shares) + 1e-300)


# Sets of answered items, the people with each, and the `running_sums` to draw them from.
_People = tuple[Flags, Ints, Floats, Floats]


def _people(source: Source) -> _People:
    groups = score_groups(source.responses)
    # Sorted, so that the order of the rows does not change the draws.
    order = np.lexsort(groups.booklets.T)
    booklets, sizes = groups.booklets[order], np.bincount(groups.booklet, groups.people)[order]
    sizes = (sizes * booklets.any(axis=1)).astype(np.int64)
    return booklets, sizes, *running_sums(source.bank, source.population("pseudocount_fit"))


def _replicate(source: Source, sums: _Sums, n: int, plan: Bootstrap) -> Floats:
    """The statistics of simulated data, as [replicate, X² or G², item]."""
    size = source.responses.n * len(source.bank.items)
    DRAWS.check(size * bool(n))
    # New data may have nobody in some of the model's groups.
    people = {
        source.model.labels.index(label): _people(group) for label, _, group in source.by_group()
    }
    parts = run_replicates(
        partial(_simulated_statistics, sums, people),
        n,
        seed=plan.seed,
        chunk_size=min(_RESPONSES_PER_CHUNK // size, 25),
        label="Pseudocounts",
        progress=plan.progress,
        executor=plan.executor,
    )
    return np.concatenate([np.empty((0, 2, len(source.bank.items))), *parts])


def _simulated_statistics(sums: _Sums, people: dict[int, _People], seeds: Seeds) -> Floats:
    counts = np.zeros((len(seeds), *sums.log_p.shape))
    for g, own in people.items():
        log_mass = sums.log_mass[g]
        # Each group needs random numbers of its own.
        counts += replicate_pseudocounts(seeds ^ np.uint64(g << 48), *own, sums.log_p, log_mass)
    return np.reshape([sums.statistics(one) for one in counts], (-1, 2, len(sums.log_p)))


def _rescaled(name: str, raw: Floats, null: Floats, estimated: Ints) -> dict[str, Any]:
    """Match a scaled chi-square to the replicates' mean m and variance v."""
    m = v = np.full(len(raw), np.nan)
    if len(null):
        m, v = null.mean(axis=0), null.var(axis=0, ddof=1)
    v = np.where((v > 0) & (m > 0), v, np.nan)
    statistic, df = raw * 2 * m / v, 2 * m**2 / v
    p = chi_square_p(statistic, df - estimated)
    return {
        f"{name}_raw": raw,
        name: statistic,
        f"df_{name}": df - estimated,
        f"p_{name}": p,
        f"df_{name}_unadjusted": df,
        f"p_{name}_unadjusted": chi_square_p(statistic, df),
        f"p_{name}_holm": holm_p(p),
    }


DIAGNOSTIC = item_test(
    pseudocount_fit,
    "Item fit along theta",
    "p_X2_holm",
    statistics=[Statistic("X²*", "", "p_X2"), Statistic("G²*", "_G2", "p_G2")],
    applies=lambda context: context.plain and context.source.model.groups[0].population is not None,
    plots=category_plots,
    frequencies="Frequencies along theta",
    flags={
        "min_expected": "theta_min_expected",
        "grid": "theta_grid",
        **{name: name for name in ("theta_bound", "replications", "estimated")},
    },
    described=lambda _: "item fit with pseudocounts along theta (Stone 2000)",
)
