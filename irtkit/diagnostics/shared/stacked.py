"""What several tests need of a stack of data sets. Each is worked out once."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from irtkit.bootstrap.stack import Design, Stack
from irtkit.diagnostics.shared.given_total import conditional_tables
from irtkit.fits.source import Source
from irtkit.kernels.modes import locate_modes, values_at
from irtkit.kernels.polychoric import pair_tables
from irtkit.kernels.sum_scores import rest_score_tables
from irtkit.models.layout import Batch
from irtkit.models.population import Population
from irtkit.quadrature.population_grid import GridSpec
from irtkit.scoring.grids import ScoringGrid, likelihood_grid, posterior_grid
from irtkit.scoring.methods import WITHOUT_PRIOR
from irtkit.support.arrays import Categories, Flags, Floats, Ints

P = ParamSpec("P")
T = TypeVar("T")

# Scores then have four digits in place of seven, and an empty category's are still within reach.
_COARSER, _FARTHER = 3, 1.2


def _once(function: Callable[Concatenate[Stack, P], T]) -> Callable[Concatenate[Stack, P], T]:
    @wraps(function)
    def remembered(stack: Stack, /, *args: P.args, **keywords: P.kwargs) -> T:
        if (key := (function, args)) not in stack.memo:
            stack.memo[key] = function(stack, *args, **keywords)
        return stack.memo[key]

    return remembered


@_once
def pairs_in(stack: Stack) -> Floats:
    """People by [set, pair, category of the first item, category of the second]."""
    n_sets, n_items, n_rows = stack.categories.shape
    (first, second), width = np.triu_indices(n_items, 1), int(stack.design.bank.max_score.max()) + 1
    if stack.freq is not None:
        each = zip(stack.categories, stack.freq, strict=True)
        return np.array([pair_tables(x, people, first, second, width) for x, people in each])
    offsets, people = n_items * np.arange(n_sets)[:, None], np.array(stack.people[0], float)
    pairs = (first + offsets).ravel(), (second + offsets).ravel()
    tables = pair_tables(stack.categories.reshape(-1, n_rows), people, *pairs, width)
    return tables.reshape(n_sets, -1, width, width)


@_once
def given_totals_in(stack: Stack) -> tuple[Floats, Floats, Floats]:
    design = stack.design
    return conditional_tables(stack.eta(), stack.categories, design.responses, design.groups)


@_once
def totals_in(stack: Stack) -> Floats:
    """Of complete data: people by [(set, item), category, total score]."""
    x, max_score = stack.categories, stack.design.bank.max_score
    shape = len(x) * len(max_score), max_score.max() + 1, max_score.sum() + 1
    cells = (np.arange(shape[0]).reshape(len(x), -1, 1) * shape[1] + x) * shape[2]
    cells += x.sum(axis=1, keepdims=True)
    people = np.broadcast_to(stack.people[:, None], x.shape).ravel()
    return np.bincount(cells.ravel(), people, int(np.prod(shape))).reshape(shape).astype(float)


def rest_scores_in(stack: Stack, grid: GridSpec | None) -> Floats:
    """The chance of a category with a sum of the other items, as [set, item, category, sum]."""
    points, max_score = stack.design.grid(grid), stack.design.bank.max_score
    p = np.ascontiguousarray(stack.items(points.theta).p)
    rest_score_tables(
        p, max_score, points.mass, tables := np.empty((*p.shape[:3], max_score.sum() + 1))
    )
    return tables


def scores_in_stacks(source: Source, method: str) -> bool:
    """A stack has only the modes, and a prior only from its own population."""
    return method in WITHOUT_PRIOR or (method == "map" and bool(source.model.groups[0].population))


def modes(stack: Stack, responses: Categories, method: str) -> tuple[ScoringGrid, Floats, Floats]:
    """For responses [set, person, item]: a grid, the positions on it, and for WLE the
    information."""
    grid, warm = _grid(stack.design, method == "map"), method == "wle"
    items = stack.items(grid.theta)
    if (key := (modes, warm, method == "map")) not in stack.memo:
        tables = np.zeros((2, *items.log_p.shape[:2], 1, grid.n_points))
        if warm:
            tables[0, :, :, 0] = items.by_item(Batch.information)
            tables[1, :, :, 0] = items.by_item(Batch.warm_excess) * grid.widths
        stack.memo[key] = tables
    log_prior = -(grid.theta**2) / 2 * (method == "map")
    (information, excess), log_p = stack.memo[key], np.ascontiguousarray(items.log_p)
    return grid, *locate_modes(
        np.ascontiguousarray(responses), log_p, log_prior, information, excess, warm
    )


@_once
def curves_at_scores(stack: Stack, method: str) -> tuple[Floats, Floats, Ints]:
    """The scores as positions [set, score] on a grid, P there by [set, score, item, category], and
    each row's score."""
    design, x = stack.design, stack.categories.swapaxes(1, 2)
    if design.conditional:  # one row stands for all with its total
        groups = design.groups
        scored, of_row = x[:1, np.unique(groups.of_row, return_index=True)[1]], groups.of_row
    else:
        scored, of_row = x, np.arange(x.shape[1])
    grid, position, _ = modes(stack, scored, method)
    log_p = stack.items(grid.theta).log_p.clip(-500)
    by_point = np.ascontiguousarray(log_p.reshape(len(x), -1, grid.n_points).swapaxes(1, 2))
    p = np.exp(values_at(by_point, position)).reshape(*position.shape, *log_p.shape[1:3])
    return np.where(scored[0].max(axis=1) >= 0, position, np.nan), p, of_row


@_once
def residuals_in(stack: Stack, method: str) -> tuple[Floats, Floats, Flags]:
    """At each row's score: the residuals and their variances by [set, row, item], and whether the
    score is finite."""
    position, p, of_row = curves_at_scores(stack, method)
    category, finite = np.arange(p.shape[3]), np.isfinite(position)
    total, first, second = category ** np.arange(3.0)[:, None] @ p.reshape(-1, len(category)).T
    mean = (first / total).reshape(p.shape[:3])
    variance = np.maximum((second / total).reshape(mean.shape) - mean**2, 1e-12)
    if stack.design.conditional:
        mean, variance, finite = (own.take(of_row, 1) for own in (mean, variance, finite))
    return stack.categories.swapaxes(1, 2) - mean, variance, finite


def _grid(design: Design, with_prior: bool) -> ScoringGrid:
    if (key := (ScoringGrid, with_prior)) not in design.memo:
        fine = (
            posterior_grid(design.bank, Population(), None)
            if with_prior
            else likelihood_grid(design.bank)
        )
        step = fine.step * _COARSER
        more = 0 if with_prior else int(_FARTHER / step)
        n_points = -(-fine.n_points // _COARSER) + 1 + 2 * more
        design.memo[key] = replace(
            fine, first=fine.first - more * step, step=step, n_points=n_points
        )
    return design.memo[key]
