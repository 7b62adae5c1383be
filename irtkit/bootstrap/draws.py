"""Simulating replicates that have the observed people, groups and missing responses.

A model with a population draws each person's theta from it, and then the responses. A Rasch model
without one, from conditional or joint ML, draws each person's responses given their observed total.

The *template* is the observed data with a row for each person, from `one_row_per_person`. A
replicate differs from it only in the categories of the answered items. Each replicate has its own
*stream*: the 64-bit state of a random number generator, so that it does not depend on the other
replicates.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from irtkit.kernels.given_score import cumulative_steps, draw_booklet, draw_responses, score_steps
from irtkit.kernels.jit import picklable_partial
from irtkit.kernels.pseudocounts import draw_people
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.simulation import draw_from_population
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Seeds
from irtkit.support.limits import DRAWS

# A picklable function from streams, which it advances in place, to [stream, item, person].
Draw = Callable[[Seeds], Categories]


def one_row_per_person(responses: Responses) -> Responses:
    """Return the responses with a row for each person who answered anything.

    The rows are sorted by group, then by the set of items answered, and then by total score. So
    the draws depend neither on the order of the user's rows nor on whether they used `freq`.
    """
    DRAWS.check(responses.n * len(responses.names))
    by_score, grouping = score_groups(responses), responses.grouping
    booklet_rank = np.argsort(np.lexsort(by_score.booklets.T))
    # lexsort sorts by its last key first.
    keys = [by_score.score[by_score.of_row], booklet_rank[by_score.booklet][by_score.of_row]]
    if grouping:
        keys.append(grouping.of_row)
    order = np.lexsort(keys)
    answered_any = by_score.highest[by_score.of_row] > 0
    people = responses.freq * answered_any
    rows = order.repeat(people[order].astype(np.int64))
    return Responses(
        np.ascontiguousarray(responses.categories[:, rows]),
        responses.names,
        responses.codings,
        pd.RangeIndex(len(rows)),
        np.ones(len(rows)),
        grouping=replace(grouping, of_row=grouping.of_row[rows]) if grouping else None,
        weights=None if responses.weights is None else responses.weights[rows],
        sampling=responses.sampling.rows(rows) if responses.sampling else None,
        routing=responses.routing,
    )


def replicate_sampler(model: ModelRecord, template: Responses) -> Draw:
    """Return a function that draws replicates under `model`, for rows of `one_row_per_person`."""
    if model.groups[0].population is None:
        return _draw_given_totals(model.groups[0].bank, template)
    draws = []
    for group, (_, responses) in zip(model.groups, template.by_group(), strict=True):
        if group.population:
            answered = np.ascontiguousarray(responses.categories.T >= 0)
            draws.append(_draw_from_population(group.bank, group.population, answered))
    return draws[0] if len(draws) == 1 else partial(_draw_each_group, draws)


def cumulative_probabilities(bank: Bank, population: Population) -> tuple[Floats, Floats]:
    """Return the cumulative probabilities from which the kernel `draw_person` draws.

    They are those of the points of a grid for theta, and those of the responses as [point, item,
    category]. A grid that integrates these items accurately is as good as a continuous theta.
    """
    log_p, log_mass = PopulationGrid.of(bank, population, None).log_table(bank)
    cumulative = np.exp(log_p).cumsum(axis=1)
    # No draw may pass an item's highest category, whatever the rounding of the sums.
    cumulative[np.arange(cumulative.shape[1]) >= bank.max_score[:, None]] = np.inf
    return np.exp(log_mass).cumsum(), np.ascontiguousarray(cumulative.transpose(2, 0, 1))


def _draw_from_population(bank: Bank, population: Population, answered: Flags) -> Draw:
    """Return the `Draw` for one group, in which answered[person, item] says who gets which item."""
    if bank.layout.n_factors == 1:
        return picklable_partial(draw_people, answered, *cumulative_probabilities(bank, population))
    return partial(_draw_with_several_factors, bank, population, answered)


def _draw_with_several_factors(
    bank: Bank, population: Population, answered: Flags, streams: Seeds
) -> Categories:
    """Draw with a NumPy generator for each stream, since the kernels take only one factor."""
    categories = np.empty((len(streams), *answered.T.shape), np.int8)
    for k in range(len(streams)):
        rng = np.random.default_rng(int(streams[k]))
        streams[k] = rng.integers(2**64, dtype=np.uint64)  # so that the next group's draws differ
        categories[k] = np.where(
            answered.T, draw_from_population(bank, population, len(answered), rng), -1
        )
    return categories


def _draw_given_totals(bank: Bank, template: Responses) -> Draw:
    """Return the `Draw` for Rasch items that keeps each row's total score."""
    if template.routing:
        return partial(_draw_along_paths, bank, template)
    by_score = score_groups(template)
    booklet_of_row = by_score.booklet[by_score.of_row]
    # The kernel takes runs of consecutive rows that answered the same items.
    run_starts = np.flatnonzero(np.diff(booklet_of_row, prepend=-1))
    items_of_run = by_score.booklets[booklet_of_row[run_starts]]
    run_bounds = np.append(run_starts, len(booklet_of_row))
    totals = by_score.score[by_score.of_row]
    if len(run_starts) == 1:
        # On a long test the table costs far more than a draw, so it is computed only once.
        items = np.flatnonzero(items_of_run[0])
        steps, _ = score_steps(bank.rasch_eta(), bank.max_score, items)
        return partial(_draw_one_booklet, cumulative_steps(steps), items, len(bank.items), totals)
    return picklable_partial(
        draw_responses, bank.rasch_eta(), bank.max_score, items_of_run, run_bounds, totals
    )


def _draw_one_booklet(
    cumulative: Floats, items: Ints, n_items: int, totals: Ints, streams: Seeds
) -> Categories:
    responses = np.empty((len(streams), n_items, len(totals)), np.int8)
    draw_booklet(cumulative, items, totals, 0, len(totals), streams, responses)
    return responses


def _draw_along_paths(bank: Bank, template: Responses, streams: Seeds) -> Categories:
    """Draw the responses to a multistage test, so that each row keeps its path and its total."""
    assert template.routing is not None
    answered, totals = template.categories >= 0, template.categories.clip(0).sum(axis=0)
    eta, drawn = bank.rasch_eta(), []
    for k in range(len(streams)):
        rng = np.random.default_rng(int(streams[k]))
        streams[k] = rng.integers(2**64, dtype=np.uint64)
        drawn.append(template.routing.draw(eta, bank.max_score, answered, totals, rng))
    return np.array(drawn, np.int8).reshape(len(streams), *answered.shape)


def _draw_each_group(draws: list[Draw], streams: Seeds) -> Categories:
    """Draw the groups one after another, which is the order of the template's rows."""
    return np.dstack([draw(streams) for draw in draws])
