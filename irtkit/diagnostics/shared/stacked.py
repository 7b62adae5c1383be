"""Tables, scores and residuals that several tests need from a stack of bootstrap replicates.

A `Stack` holds many data sets, which are the first axis ("set") of the arrays here. Results are
cached on the stack, so that tests which share replicates compute each only once.

A person's score is the maximum of their likelihood or posterior, interpolated on a grid of theta.
It is held as a *position*: a fractional index into that grid, from which `ScoringGrid.at` gives
theta. All the sets use one grid, which is chosen for the fitted items.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from irtkit.bootstrap.stack import Stack, StackDesign
from irtkit.diagnostics.shared.given_total import conditional_tables
from irtkit.fits.source import Source
from irtkit.kernels.modes import interpolate_at_modes, locate_modes
from irtkit.kernels.polychoric import pair_tables
from irtkit.kernels.sum_scores import rest_score_tables
from irtkit.models.layout import Batch
from irtkit.models.population import Population
from irtkit.models.shape import stack_with_off_scale
from irtkit.quadrature.population_grid import GridSpec
from irtkit.scoring.grids import ScoringGrid, likelihood_grid, posterior_grid
from irtkit.scoring.methods import WITHOUT_PRIOR
from irtkit.support.arrays import Categories, Flags, Floats, Ints

P = ParamSpec("P")
T = TypeVar("T")

# For speed, a stack's grid has steps this many times as long as the grid of `score`. Its scores
# are therefore less exact; docs/bootstrap.md says by how much, and what that does to the tests.
_GRID_STEP_RATIO = 3
# Without a prior the grid also reaches this much further at each end, in its units of asinh θ. A
# replicate with an empty category has scores far beyond those of the fit.
_GRID_EXTENSION = 1.2


def _cached_on_stack(
    function: Callable[Concatenate[Stack, P], T],
) -> Callable[Concatenate[Stack, P], T]:
    """Cache a function's result in its stack's memo, by its positional arguments."""

    @wraps(function)
    def cached(stack: Stack, /, *args: P.args, **keywords: P.kwargs) -> T:
        key = function, args
        if key not in stack.memo:
            stack.memo[key] = function(stack, *args, **keywords)
        return stack.memo[key]

    return cached


@_cached_on_stack
def stack_pair_counts(stack: Stack) -> Floats:
    """Count people by [set, pair of items, category of the first, category of the second]."""
    n_sets, n_items, n_rows = stack.categories.shape
    first, second = np.triu_indices(n_items, 1)
    n_categories = int(stack.design.bank.max_score.max()) + 1
    if stack.freq is not None:
        return np.array(
            [
                pair_tables(categories, people, first, second, n_categories)
                for categories, people in zip(stack.categories, stack.freq, strict=True)
            ]
        )
    # With shared frequencies one call will do, which takes all the sets' items as one long test.
    offsets = n_items * np.arange(n_sets)[:, None]
    tables = pair_tables(
        stack.categories.reshape(-1, n_rows),
        np.array(stack.people[0], float),
        (first + offsets).ravel(),
        (second + offsets).ravel(),
        n_categories,
    )
    return tables.reshape(n_sets, -1, n_categories, n_categories)


@_cached_on_stack
def stack_conditional_tables(stack: Stack) -> tuple[Floats, Floats, Floats]:
    """Return the `conditional_tables` of Rasch items, for sets that share their total scores."""
    design = stack.design
    return conditional_tables(
        stack.eta(), stack.categories, design.responses, design.score_groups, every_total=False
    )


@_cached_on_stack
def stack_counts_by_total(stack: Stack) -> Floats:
    """Count people by [set × item, category, total score]. No response may be missing."""
    categories, max_scores = stack.categories, stack.design.bank.max_score
    n_tables = len(categories) * len(max_scores)
    n_categories, n_totals = max_scores.max() + 1, max_scores.sum() + 1
    # Each response's flat index in the result, as [set, item, row].
    table = np.arange(n_tables).reshape(len(categories), -1, 1)
    cells = (table * n_categories + categories) * n_totals
    cells += categories.sum(axis=1, keepdims=True)
    people = np.broadcast_to(stack.people[:, None], categories.shape).ravel()
    counts = np.bincount(cells.ravel(), people, int(n_tables * n_categories * n_totals))
    return counts.reshape(n_tables, n_categories, n_totals).astype(float)


def stack_rest_score_probabilities(stack: Stack, grid: GridSpec | None) -> Floats:
    """Return the joint probability of a response and a rest score, the sum of the other items.

    It is integrated over the population, and has the axes [set, item, category, rest score].
    """
    points, max_scores = stack.design.grid(grid), stack.design.bank.max_score
    p = np.ascontiguousarray(stack.items(points.theta).p)
    if stack.shapes:
        p, mass = stack_with_off_scale(p, max_scores), stack.shapes[0].mass(points.standard)
    else:
        mass = np.tile(points.mass, (len(stack), 1))
    tables = np.empty((*p.shape[:3], max_scores.sum() + 1))
    rest_score_tables(p, max_scores, mass, tables)
    return tables


def can_score_in_stacks(source: Source, method: str) -> bool:
    """Return whether a stack can score people by this method.

    It finds only maxima, which rules out EAP, and has a prior only if the model has a population.
    """
    return method in WITHOUT_PRIOR or (method == "map" and bool(source.model.groups[0].population))


def stack_scores(
    stack: Stack, responses: Categories, method: str
) -> tuple[ScoringGrid, Floats, Floats]:
    """Score responses[set, person, item] by "ml", "wle" or "map", under each set's parameters.

    Return the grid, the scores as positions [set, person] on it, and the test information at each
    score, which is computed only for WLE. One set of responses may stand for all the sets.
    """
    is_map, is_wle = method == "map", method == "wle"
    grid = _scoring_grid(stack.design, with_prior=is_map)
    items = stack.items(grid.theta)
    key = stack_scores, is_wle, is_map
    if key not in stack.memo:
        # Warm's weight needs each item's information I, and J − I'; see `locate_modes`.
        tables = np.zeros((2, *items.log_p.shape[:2], 1, grid.n_points))
        if is_wle:
            tables[0, :, :, 0] = items.by_item(Batch.information)
            tables[1, :, :, 0] = items.by_item(Batch.warm_excess) * grid.widths
        stack.memo[key] = tables
    item_information, item_excess = stack.memo[key]
    log_prior = -(grid.theta**2) / 2 if is_map else np.zeros(grid.n_points)
    position, test_information = locate_modes(
        np.ascontiguousarray(responses),
        np.ascontiguousarray(items.log_p),
        log_prior,
        item_information,
        item_excess,
        is_wle,
    )
    return grid, position, test_information


@_cached_on_stack
def stack_probabilities_at_scores(stack: Stack, method: str) -> tuple[Floats, Floats, Ints]:
    """Return the people's scores, the response probabilities there, and each row's score's index.

    The scores are positions [set, score], and are NaN for a row without responses. The
    probabilities are [set, score, item, category].
    """
    design = stack.design
    responses = stack.categories.swapaxes(1, 2)  # [set, row, item]
    if design.conditional:
        # A Rasch score depends only on the items answered and their total, which all the sets
        # share. So one row of the first set stands for each such group.
        score_of_row = design.score_groups.of_row
        _, first_rows = np.unique(score_of_row, return_index=True)
        responses = responses[:1, first_rows]
    else:
        score_of_row = np.arange(responses.shape[1])
    grid, position, _ = stack_scores(stack, responses, method)

    log_p = stack.items(grid.theta).log_p.clip(-500)  # −inf cannot be interpolated
    by_point = np.ascontiguousarray(log_p.reshape(len(stack), -1, grid.n_points).swapaxes(1, 2))
    p = np.exp(interpolate_at_modes(by_point, position)).reshape(*position.shape, *log_p.shape[1:3])
    answered_any = responses[0].max(axis=1) >= 0
    return np.where(answered_any, position, np.nan), p, score_of_row


@_cached_on_stack
def stack_residuals(stack: Stack, method: str) -> tuple[Floats, Floats, Flags]:
    """Return the residuals x − E(x | θ) at each row's score, and the variances Var(x | θ).

    Both are [set, row, item]. The third result flags the scores [set, row] that are finite. A
    residual means nothing where the score is not, or where the response is missing.
    """
    position, p, score_of_row = stack_probabilities_at_scores(stack, method)
    finite = np.isfinite(position)
    # Σ P, Σ k P and Σ k² P over the categories k. Interpolated probabilities need not sum to 1.
    n_categories = p.shape[3]
    powers = np.arange(n_categories) ** np.arange(3.0)[:, None]
    total, first_moment, second_moment = powers @ p.reshape(-1, n_categories).T
    mean = (first_moment / total).reshape(p.shape[:3])
    variance = np.maximum((second_moment / total).reshape(mean.shape) - mean**2, 1e-12)
    if stack.design.conditional:
        mean = mean.take(score_of_row, axis=1)
        variance = variance.take(score_of_row, axis=1)
        finite = finite.take(score_of_row, axis=1)
    return stack.categories.swapaxes(1, 2) - mean, variance, finite


def _scoring_grid(design: StackDesign, with_prior: bool) -> ScoringGrid:
    """Return the grid on which all stacks of a design are scored: a coarse copy of the fit's."""
    key = ScoringGrid, with_prior
    if key not in design.memo:
        if with_prior:
            fine = posterior_grid(design.bank, Population(), None)
        else:
            fine = likelihood_grid(design.bank)
        step = fine.step * _GRID_STEP_RATIO
        n_added = 0 if with_prior else int(_GRID_EXTENSION / step)  # at each end
        n_points = math.ceil(fine.n_points / _GRID_STEP_RATIO) + 1 + 2 * n_added
        first = fine.first - n_added * step
        design.memo[key] = replace(fine, first=first, step=step, n_points=n_points)
    return design.memo[key]
