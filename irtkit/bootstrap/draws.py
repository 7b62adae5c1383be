"""Data like the observed ones: the same people, groups and missing responses."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from irtkit.kernels.given_score import draw_responses
from irtkit.kernels.jit import bound
from irtkit.kernels.pseudocounts import draw_people
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.simulation import draw_from
from irtkit.support.arrays import Categories, Flags, Floats, Seeds
from irtkit.support.limits import DRAWS

# From streams of random numbers, which it advances, to responses [stream, item, person].
Draw = Callable[[Seeds], Categories]


def one_row_each(responses: Responses) -> Responses:
    """A row per person, sorted so that neither the rows' order nor `freq` changes the draws."""
    DRAWS.check(responses.n * len(responses.names))
    groups, grouping = score_groups(responses), responses.grouping
    rank = np.argsort(np.lexsort(groups.booklets.T))
    keys = [groups.score[groups.of_row], rank[groups.booklet][groups.of_row]]
    order = np.lexsort(keys + ([grouping.of_row] if grouping else []))
    people = responses.freq * (groups.highest[groups.of_row] > 0)
    rows = order.repeat(people[order].astype(np.int64))
    return Responses(
        np.ascontiguousarray(responses.categories[:, rows]),
        responses.names,
        responses.codings,
        pd.RangeIndex(len(rows)),
        np.ones(len(rows)),
        grouping=grouping and replace(grouping, of_row=grouping.of_row[rows]),
    )


def drawing(model: ModelRecord, like: Responses) -> Draw:
    """From each group's population; a Rasch model that has none keeps everybody's total score."""
    groups = model.groups
    if groups[0].population is None:
        return _given_totals(groups[0].bank, like)
    draws = [
        _from_population(group.bank, group.population, np.ascontiguousarray(own.categories.T >= 0))
        for group, (_, own) in zip(groups, like.by_group(), strict=True)
        if group.population
    ]
    return draws[0] if len(draws) == 1 else partial(_side_by_side, draws)


def running_sums(bank: Bank, population: Population) -> tuple[Floats, Floats]:
    """The tables of `draw_person`. A grid that integrates these items is as good as a continuum."""
    log_p, log_mass = PopulationGrid.of(bank, population, None).log_table(bank)
    cumulative = np.exp(log_p).cumsum(axis=1)
    cumulative[np.arange(cumulative.shape[1]) >= bank.max_score[:, None]] = np.inf
    return np.exp(log_mass).cumsum(), np.ascontiguousarray(cumulative.transpose(2, 0, 1))


def _from_population(bank: Bank, population: Population, answered: Flags) -> Draw:
    if bank.layout.n_factors == 1:
        return bound(draw_people, answered, *running_sums(bank, population))
    return partial(_several_factors, bank, population, answered)


def _several_factors(
    bank: Bank, population: Population, answered: Flags, streams: Seeds
) -> Categories:
    drawn = np.empty((len(streams), *answered.T.shape), np.int8)
    for k, own in enumerate(drawn):
        rng = np.random.default_rng(int(streams[k]))
        streams[k] = rng.integers(2**64, dtype=np.uint64)
        own[:] = np.where(answered.T, draw_from(bank, population, len(answered), rng), -1)
    return drawn


def _given_totals(bank: Bank, like: Responses) -> Draw:
    groups = score_groups(like)
    booklet = groups.booklet[groups.of_row]
    starts = np.flatnonzero(np.diff(booklet, prepend=-1))
    runs = groups.booklets[booklet[starts]], np.append(starts, len(booklet))
    return bound(
        draw_responses, bank.rasch_eta(), bank.max_score, *runs, groups.score[groups.of_row]
    )


def _side_by_side(draws: list[Draw], streams: Seeds) -> Categories:
    return np.dstack([draw(streams) for draw in draws])
