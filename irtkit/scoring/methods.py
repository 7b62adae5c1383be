"""The methods that estimate theta from a person's responses.

With the likelihood L(θ), the population's density g(θ) and the test information I(θ):

    "ml"        the maximum of L                                se = 1 / √I
    "wle"       Warm's (1989) weighted likelihood estimate      se = 1 / √I
    "map"       the maximum of L g                              se = 1 / √(I + 1 / variance)
    "eap"       the posterior mean (Bock and Mislevy 1982)      se = the posterior SD
    "eap_sum"   the posterior mean given only the sum score     se = that posterior's SD

For one factor they are computed from tables on a grid (see `grids`). `several_factors` does the
rest. `patterns` are responses as [item, person], in categories from 0 and with -1 for missing.
"""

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
# In a longer test, equal response patterns are too rare to be worth looking for.
_MAX_ITEMS_TO_MERGE_ROWS = 300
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
        """Return the scores with the columns that `score` promises."""
        values = np.column_stack([self.theta, self.se])
        table = pd.DataFrame(values, index, model.named("theta") + model.named("se"))
        return table.assign(note=self.note)


def scoring_method(model: ModelRecord, method: str | None) -> str:
    """Check the user's `method`, or for None return the default after this model's estimator."""
    default = _DEFAULT_METHOD.get(model.estimator, "map")
    return choose("method", default if method is None else method, METHODS)


def score_rows(source: Source, method: str) -> Scores:
    """Score every row under its own group's items and population. The source caches the result."""
    if method not in source.memo:
        scores = _score_all_groups(source, method)
        row_notes = source.responses.row_notes
        if row_notes is not None:
            separator = np.where((scores.note != "") & (row_notes != ""), "; ", "").astype(object)
            scores = replace(scores, note=scores.note + separator + row_notes)
        source.memo[method] = scores
    return source.memo[method]


def _score_all_groups(source: Source, method: str) -> Scores:
    """Score each group separately, and return the scores in the order of the data's rows."""
    group_rows, group_scores = [], []
    for _, rows, group_source in source.by_group():
        group_rows.append(rows)
        group_scores.append(_score_one_group(group_source, method))
    if source.responses.grouping is None:
        return group_scores[0]
    joined = Scores(
        np.concatenate([scores.theta for scores in group_scores]),
        np.concatenate([scores.se for scores in group_scores]),
        np.concatenate([scores.note for scores in group_scores]),
    )
    row_numbers = np.arange(len(source.responses.index))
    return joined.take(np.argsort(np.concatenate([row_numbers[rows] for rows in group_rows])))


def _score_one_group(source: Source, method: str) -> Scores:
    """Score the rows of a source without groups. Rows that must share a score are scored once."""
    bank = source.items
    categories = source.responses.categories
    several_factors = bank.layout.n_factors > 1
    if several_factors and method not in ("map", "eap", "ml"):
        raise InputError(f"method={method!r} is for one factor. Use 'map', 'eap' or 'ml'.")
    needs_population = several_factors or method not in WITHOUT_PRIOR
    population = source.population(f"method={method!r}") if needs_population else None
    if method == "eap_sum":
        warn_of_mixed_signs(bank)

    if bank.is_rasch or method == "eap_sum":
        # The score depends only on which items were answered, and on their sum.
        groups = score_groups(source.responses)
        patterns = pattern_with_sum(groups.booklets[groups.booklet].T, bank.max_score, groups.score)
        pattern_of_row = groups.of_row
    elif len(categories) > _MAX_ITEMS_TO_MERGE_ROWS:
        patterns = categories
        pattern_of_row = np.arange(categories.shape[1])
    else:
        pattern_of_row, example_rows = distinct_rows(categories.T.view(np.uint8))
        all_distinct = len(example_rows) == len(pattern_of_row)
        patterns = categories if all_distinct else categories[:, example_rows]
    scores = score_patterns(bank, population, patterns, method).take(pattern_of_row)

    if method == "ml" and source.fit and source.fit.person_errors:
        # Joint ML can give errors that allow for the estimation of the items.
        joint_se = source.fit.person_errors()
        return replace(scores, se=np.where(np.isnan(joint_se), scores.se, joint_se))
    return scores


def pattern_with_sum(answered: Flags, max_score: Ints, sums: Ints) -> Categories:
    """Return a pattern with each of the `sums`, on the items that answered[item, pattern] flags.

    Where only the sum matters, any such pattern serves. These fill the items up from the first.
    """
    patterns = np.empty((len(max_score), len(sums)), np.int8)
    remaining = sums.copy()
    for row, is_answered, highest in zip(patterns, answered, max_score, strict=True):
        row[:] = np.where(is_answered, np.minimum(remaining, highest), -1)
        remaining -= np.maximum(row, 0)
    return patterns


def score_patterns(
    bank: Bank, population: Population | None, patterns: Categories, method: str
) -> Scores:
    """Score each pattern. One with no responses gets NaN.

    With one factor, `population` must be None for "ml" and "wle", or else it acts as a prior.
    """
    if population and bank.layout.n_factors > 1:
        theta, se = score_factors(bank, population, patterns, method)
    elif population and method == "eap_sum":
        theta, se = _eap_by_sum(bank, population, patterns)
    elif population and method == "eap":
        theta, se = _eap(bank, population, patterns)
    else:
        theta, se = _modes(bank, population, patterns, wle=method == "wle")

    largest_response = patterns.max(axis=0)
    empty = largest_response < 0
    all_lowest = largest_response == 0
    # As an unsigned number, the -1 of a missing response is above every category.
    all_highest = (patterns.view(np.uint8) >= bank.max_score.astype(np.uint8)[:, None]).all(axis=0)
    not_finite = ~np.isfinite(theta.reshape(len(theta), -1)).all(axis=1)
    note = _NOTES[np.select([empty, all_lowest, all_highest, not_finite], [1, 2, 3, 4])]
    if population:
        extreme_rows = (all_lowest, all_highest & ~empty)
        for share, rows in zip(population.shape.off_scale, extreme_rows, strict=True):
            if share:
                note[rows] += ", so perhaps off the scale"
    theta[empty] = se[empty] = np.nan
    return Scores(theta, se, note)


def _by_chunk(patterns: Categories, work: Callable[[Categories, slice], Any]) -> list[Any]:
    """Return work(responses [person, item], chunk) for each chunk of people, run on the threads."""

    def run(chunk: slice) -> Any:
        return work(np.ascontiguousarray(patterns[:, chunk].T), chunk)

    return list(map_chunks(run, split(patterns.shape[1], _PEOPLE_PER_CHUNK)))


def _modes(
    bank: Bank, population: Population | None, patterns: Categories, wle: bool
) -> tuple[Floats, Floats]:
    """Return theta and its standard error: by MAP with a population, and else by ML or WLE."""
    if population:
        grid = posterior_grid(bank, population, None)
        log_prior = population.log_density(grid.theta)
        prior_precision = population.sd**-2
    else:
        grid = likelihood_grid(bank)
        log_prior = np.zeros(grid.n_points)
        prior_precision = 0.0
    batches = bank.layout.batches(bank.vector, grid.theta)
    log_p = bank.layout.log_probabilities(batches)
    item_information = bank.layout.information(batches)
    if wle:
        correction = bank.layout.warm_excess(batches) * grid.widths
    else:
        correction = np.zeros_like(item_information)

    # The kernel takes a stack of data sets, here just one, and tables with an axis for categories.
    tables = log_p[None], log_prior, item_information[None, :, None], correction[None, :, None]
    chunks = _by_chunk(patterns, lambda responses, _: locate_modes(responses[None], *tables, wle))
    position, information = np.concatenate(chunks, axis=2)[:, 0]
    with np.errstate(divide="ignore"):
        return grid.at(position), (information + prior_precision) ** -0.5


def _eap(bank: Bank, population: Population, patterns: Categories) -> tuple[Floats, Floats]:
    """Return the mean and the SD of each pattern's posterior."""
    grid = posterior_grid(bank, population)
    tables = bank.log_probabilities(grid.theta), grid.log_mass(population), grid.theta
    chunks = _by_chunk(patterns, lambda responses, _: posterior_moments(responses, *tables))
    mean, sd = np.hstack(chunks)
    return mean, sd


def _eap_by_sum(bank: Bank, population: Population, patterns: Categories) -> tuple[Floats, Floats]:
    """Return the mean and the SD of theta given each pattern's sum on the items that it answers.

    The joint distribution of the sum and theta comes from the recursion of Lord and Wingersky
    (1984), once for each booklet, which here is any distinct set of answered items.
    """
    grid = posterior_grid(bank, population)
    p = np.exp(bank.log_probabilities(grid.theta))
    mass = np.exp(grid.log_mass(population))
    booklet_of_pattern, examples = distinct_rows(np.packbits(patterns >= 0, axis=0).T)
    sums = np.maximum(patterns, 0).sum(axis=0)
    # moments[k] is Σ_θ (θ − mean)^k P(sum, θ), for k = 0, 1 and 2.
    powers = (grid.theta - population.mean) ** [[0], [1], [2]]
    moments = np.empty((3, len(sums)))
    for booklet, example in enumerate(examples):
        answered = patterns[:, example] >= 0
        in_booklet = booklet_of_pattern == booklet
        joint = score_distribution(p[answered], bank.max_score[answered], mass)
        moments[:, in_booklet] = (powers @ joint.T)[:, sums[in_booklet]]
    first, second = moments[1:] / np.where(moments[0] > 0, moments[0], np.nan)
    return population.mean + first, np.sqrt(second - first**2)


def draw_thetas(
    bank: Bank, population: Population, patterns: Categories, uniforms: Floats
) -> Floats:
    """Return draws from each person's posterior, as its quantiles at uniforms[person, draw].

    A draw at the population's floor is -inf, and one at its ceiling is inf.
    """
    # Draws are uniform between points, which at this spacing adds 0.1% to the variance at most.
    grid = posterior_grid(bank, population, per_sd=12)
    log_p = bank.log_probabilities(grid.theta)
    log_mass = grid.log_mass(population)
    p_floor = p_ceiling = np.zeros((len(uniforms), 1))
    if population.shape.inflated:
        p_floor, p_ceiling = posterior_off_scale(bank, population.shape, log_p, log_mass, patterns)
    # The uniforms between the floor's share and the ceiling's, stretched to run from 0 to 1.
    on_scale = ((uniforms - p_floor) / np.maximum(1 - p_floor - p_ceiling, 1e-300)).clip(0, 1)
    positions = _by_chunk(
        patterns,
        lambda responses, chunk: posterior_quantiles(responses, log_p, log_mass, on_scale[chunk]),
    )
    theta = grid.at(np.vstack(positions))
    return np.select([uniforms < p_floor, uniforms >= 1 - p_ceiling], [-np.inf, np.inf], theta)


def posterior_off_scale(
    bank: Bank, shape: Shape, log_p: Floats, log_mass: Floats, patterns: Categories
) -> Floats:
    """Return the posterior probabilities of the floor and of the ceiling, as [2, person, 1].

    Only somebody whose every response is the lowest can be at the floor. With the shares π₀ and π₁
    of the floor and the ceiling, Bayes' rule gives π₀ / (π₀ + (1 − π₀ − π₁) ∫ P(x | θ) g(θ) dθ).
    The ceiling is alike. Somebody with no responses keeps the population's shares.
    """
    answered = patterns >= 0
    posteriors = np.zeros((2, patterns.shape[1], 1))
    items = np.arange(len(bank.max_score))
    extreme_patterns = (np.zeros_like(bank.max_score), bank.max_score)
    for posterior, share, extreme in zip(
        posteriors, shape.off_scale, extreme_patterns, strict=True
    ):
        is_extreme = (~answered | (patterns == extreme[:, None])).all(axis=0)
        log_joint = answered[:, is_extreme].T @ log_p[items, extreme] + log_mass
        on_scale = (1 - shape.off_scale.sum()) * np.exp(log_joint).sum(axis=1)
        posterior[is_extreme, 0] = share / np.maximum(share + on_scale, 1e-300)
    posteriors[:, ~answered.any(axis=0), 0] = shape.off_scale[:, None]
    return posteriors
