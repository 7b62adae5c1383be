"""The scoring methods, for coded responses [item, person]."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from irtkit.fits.source import Source
from irtkit.kernels.modes import locate_modes
from irtkit.kernels.posterior import posterior_moments, posterior_quantiles
from irtkit.kernels.sum_scores import score_distribution
from irtkit.models.bank import Bank, warn_of_mixed_signs
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.models.shape import Shape
from irtkit.responses.patterns import distinct_rows
from irtkit.responses.score_groups import score_groups
from irtkit.scoring.grids import likelihood_grid, posterior_grid
from irtkit.scoring.several_factors import score_factors
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Texts
from irtkit.support.errors import InputError, choose
from irtkit.support.parallel import map_chunks, split

METHODS = ("map", "eap", "ml", "wle", "eap_sum")
WITHOUT_PRIOR = ("ml", "wle")
_TOO_LONG_TO_REPEAT = 300  # items, beyond which equal rows are not worth looking for
_DEFAULT_METHOD = {"cml": "wle", "jml": "ml"}
_PEOPLE_PER_CHUNK = 1024
_NOTES = np.array(
    ["", "no responses", "lowest possible score", "highest possible score", "no finite estimate"],
    object,
)


@dataclass(frozen=True, eq=False)
class Scores:
    """Theta, its standard error and a note, for each row. Several factors add a second axis."""

    theta: Floats
    se: Floats
    note: Texts

    def take(self, rows: Ints) -> "Scores":
        return Scores(self.theta[rows], self.se[rows], self.note[rows])

    def table(self, index: pd.Index, model: ModelRecord) -> pd.DataFrame:
        values = np.column_stack([self.theta, self.se])
        table = pd.DataFrame(values, index, model.named("theta") + model.named("se"))
        return table.assign(note=self.note)


def scoring_method(model: ModelRecord, method: str | None) -> str:
    """The method asked for, or the default after this model's estimator."""
    default = _DEFAULT_METHOD.get(model.estimator, "map")
    return choose("method", default if method is None else method, METHODS)


def score_rows(source: Source, method: str) -> Scores:
    """Score every row, under its own group's items and population."""
    if method not in source.memo:
        scores = _score_groups(source, method)
        if (extra := source.responses.row_notes) is not None:
            between = np.where((scores.note != "") & (extra != ""), "; ", "").astype(object)
            scores = replace(scores, note=scores.note + between + extra)
        source.memo[method] = scores
    return source.memo[method]


def _score_groups(source: Source, method: str) -> Scores:
    parts = [(rows, _score_group(own, method)) for _, rows, own in source.by_group()]
    if source.responses.grouping is None:
        return parts[0][1]
    everyone = np.arange(len(source.responses.index))
    back = np.argsort(np.concatenate([everyone[rows] for rows, _ in parts]))
    columns = zip(*((scores.theta, scores.se, scores.note) for _, scores in parts), strict=True)
    return Scores(*map(np.concatenate, columns)).take(back)


def _score_group(source: Source, method: str) -> Scores:
    """Once for each set of rows that must share a score."""
    bank, categories = source.items, source.responses.categories
    several = bank.layout.n_factors > 1
    if several and method not in ("map", "eap", "ml"):
        raise InputError(f"method={method!r} is for one factor. Use 'map', 'eap' or 'ml'.")
    needed = several or method not in WITHOUT_PRIOR
    population = source.population(f"method={method!r}") if needed else None
    if method == "eap_sum":
        warn_of_mixed_signs(bank)
    if bank.is_rasch or method == "eap_sum":
        groups = score_groups(source.responses)
        patterns = pattern_with_sum(groups.booklets[groups.booklet].T, bank.max_score, groups.score)
        group_of_row = groups.of_row
    elif len(categories) > _TOO_LONG_TO_REPEAT:
        group_of_row, patterns = np.arange(categories.shape[1]), categories
    else:
        group_of_row, examples = distinct_rows(categories.T.view(np.uint8))
        patterns = categories if len(examples) == len(group_of_row) else categories[:, examples]
    scores = score_patterns(bank, population, patterns, method).take(group_of_row)
    if method == "ml" and source.fit and source.fit.person_errors:
        joint = source.fit.person_errors()
        return Scores(scores.theta, np.where(np.isnan(joint), scores.se, joint), scores.note)
    return scores


def pattern_with_sum(answered: Flags, max_score: Ints, sums: Ints) -> Categories:
    """Where only the sum matters any pattern serves: fill the answered items from the first."""
    patterns, left = np.empty((len(max_score), len(sums)), np.int8), sums.copy()
    for row, given, highest in zip(patterns, answered, max_score, strict=True):
        row[:] = np.where(given, np.minimum(left, highest), -1)
        left -= np.maximum(row, 0)
    return patterns


def score_patterns(
    bank: Bank, population: Population | None, patterns: Categories, method: str
) -> Scores:
    """Score each pattern. One with no responses gets no score."""
    if population and bank.layout.n_factors > 1:
        theta, se = score_factors(bank, population, patterns, method)
    elif population and method == "eap_sum":
        theta, se = _eap_by_sum(bank, population, patterns)
    elif population and method == "eap":
        theta, se = _eap(bank, population, patterns)
    else:
        theta, se = _modes(bank, population, patterns, warm=method == "wle")
    empty, lowest = (largest := patterns.max(axis=0)) < 0, largest == 0
    # As an unsigned number, no response is above every category.
    highest = (patterns.view(np.uint8) >= bank.max_score.astype(np.uint8)[:, None]).all(axis=0)
    unbounded = ~np.isfinite(theta.reshape(len(theta), -1)).all(axis=1)
    note = _NOTES[np.select([empty, lowest, highest, unbounded], [1, 2, 3, 4])]
    if population:
        for share, rows in zip(population.shape.off_scale, (lowest, highest & ~empty), strict=True):
            note[rows] += ", so perhaps off the scale" if share else ""
    theta[empty] = se[empty] = np.nan
    return Scores(theta, se, note)


def _by_chunk(patterns: Categories, work: Callable[[Categories, slice], Any]) -> list[Any]:
    def run(chunk: slice) -> Any:
        return work(np.ascontiguousarray(patterns[:, chunk].T), chunk)

    return list(map_chunks(run, split(patterns.shape[1], _PEOPLE_PER_CHUNK)))


def _modes(
    bank: Bank, population: Population | None, patterns: Categories, warm: bool
) -> tuple[Floats, Floats]:
    grid = posterior_grid(bank, population, None) if population else likelihood_grid(bank)
    batches = bank.layout.batches(bank.vector, grid.theta)
    log_p, by_item = bank.layout.log_probabilities(batches), bank.layout.information(batches)
    log_prior = population.log_density(grid.theta) if population else np.zeros(grid.n_points)
    excess = bank.layout.warm_excess(batches) * grid.widths if warm else np.zeros_like(by_item)
    tables = log_p[None], log_prior, by_item[None, :, None], excess[None, :, None]
    position, information = np.concatenate(
        _by_chunk(patterns, lambda x, _: locate_modes(x[None], *tables, warm)), axis=2
    )[:, 0]
    with np.errstate(divide="ignore"):
        return grid.at(position), (information + (population.sd**-2 if population else 0)) ** -0.5


def _eap(bank: Bank, population: Population, patterns: Categories) -> tuple[Floats, Floats]:
    grid = posterior_grid(bank, population)
    tables = bank.log_probabilities(grid.theta), grid.log_mass(population), grid.theta
    mean, sd = np.hstack(_by_chunk(patterns, lambda x, _: posterior_moments(x, *tables)))
    return mean, sd


def _eap_by_sum(bank: Bank, population: Population, patterns: Categories) -> tuple[Floats, Floats]:
    grid = posterior_grid(bank, population)
    p, mass = np.exp(bank.log_probabilities(grid.theta)), np.exp(grid.log_mass(population))
    booklet, examples = distinct_rows(np.packbits(patterns >= 0, axis=0).T)
    sums, powers = (
        np.maximum(patterns, 0).sum(axis=0),
        (grid.theta - population.mean) ** [[0], [1], [2]],
    )
    moments = np.empty((3, len(sums)))
    for k, example in enumerate(examples):
        answered, own = patterns[:, example] >= 0, booklet == k
        joint = score_distribution(p[answered], bank.max_score[answered], mass)
        moments[:, own] = (powers @ joint.T)[:, sums[own]]
    first, second = moments[1:] / np.where(moments[0] > 0, moments[0], np.nan)
    return population.mean + first, np.sqrt(second - first**2)


def draw_thetas(bank: Bank, population: Population, patterns: Categories, levels: Floats) -> Floats:
    """The posterior quantiles at levels[person, draw]. Off the scale they are infinite."""
    # Draws are uniform between points, which at this spacing adds 0.1% to the variance at most.
    grid = posterior_grid(bank, population, per_sd=12)
    log_p, log_mass = bank.log_probabilities(grid.theta), grid.log_mass(population)
    low = high = np.zeros((len(levels), 1))
    if population.shape.inflated:
        low, high = _chances_off_the_scale(bank, population.shape, log_p, log_mass, patterns)
    inner = ((levels - low) / np.maximum(1 - low - high, 1e-300)).clip(0, 1)
    parts = _by_chunk(patterns, lambda x, c: posterior_quantiles(x, log_p, log_mass, inner[c]))
    return np.select(
        [levels < low, levels >= 1 - high], [-np.inf, np.inf], grid.at(np.vstack(parts))
    )


def _chances_off_the_scale(
    bank: Bank, shape: Shape, log_p: Floats, log_mass: Floats, patterns: Categories
) -> Floats:
    """The posterior shares of the floor and of the ceiling, each as a column."""
    answered, chances = patterns >= 0, np.zeros((2, patterns.shape[1], 1))
    for own, share, end in zip(
        chances, shape.off_scale, (0 * bank.max_score, bank.max_score), strict=True
    ):
        rows = (~answered | (patterns == end[:, None])).all(axis=0)
        joint = answered[:, rows].T @ log_p[np.arange(len(end)), end] + log_mass
        on_scale = (1 - shape.off_scale.sum()) * np.exp(joint).sum(axis=1)
        own[rows, 0] = share / np.maximum(share + on_scale, 1e-300)
    chances[:, ~answered.any(axis=0), 0] = shape.off_scale[:, None]
    return chances
