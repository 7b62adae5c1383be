"""Observed and expected responses at each sum score, by group and booklet."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from irtkit.bootstrap.stack import Stack
from irtkit.diagnostics.shared.members import Members
from irtkit.diagnostics.shared.stacked import given_totals_in, rest_scores_in, totals_in
from irtkit.fits.source import Source
from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.kernels.pooled_scores import pool_given_totals, pool_over_population
from irtkit.kernels.sum_scores import count_by_level, rest_score_table
from irtkit.quadrature.population_grid import GridSpec
from irtkit.responses.answered_sets import AnsweredSets
from irtkit.responses.booklets import Booklets
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, counted
from irtkit.support.limits import SCORE_CELLS
from irtkit.support.parallel import map_chunks, split

_SETS_PER_CHUNK, _MOST_CHUNKS = 32, 16


@dataclass(frozen=True, eq=False)
class ScoreTables:
    """People by [item, category, score]."""

    observed: Floats
    expected: Floats
    # Without those whose score determines the response, who have nothing to test.
    tested_observed: Floats
    tested_expected: Floats
    squares: Floats  # Σ P² over those who are tested
    notes: list[str]


def by_booklet(
    source: Source, booklets: Booklets | None
) -> Iterator[tuple[int, Hashable, list[int], Source]]:
    """Each group's booklets: the group's number, a label, the items that were seen, and those."""
    labels = source.model.labels
    for label, _, group in source.by_group():
        parts: dict[Hashable, Source] = {label: group}
        if booklets and len(used := np.unique(number := booklets.of_rows(group.responses))) > 1:
            parts = {
                booklets.label(label, b): replace(
                    group, responses=group.responses.rows(number == b)
                )
                for b in used.tolist()
            }
        for name, own in parts.items():
            if seen := np.flatnonzero(own.responses.answered_by_anyone()).tolist():
                whole = len(seen) == len(own.responses.names)
                yield labels.index(label), name, seen, own if whole else own.take(seen)


def score_tables(source: Source, scale: str, grid: GridSpec | None) -> ScoreTables:
    """For one group. `scale` is "total" or "subtotal"."""
    responses = source.responses
    complete = responses.categories.min(axis=0) >= 0
    observed = counts_by_total(responses if complete.all() else responses.rows(complete))
    observed = observed if scale == "total" else shifted(observed, -1)
    p = np.zeros(observed.shape)
    if len(scores := np.flatnonzero(observed.any(axis=(0, 1)))):
        p[:, :, scores] = _probabilities(source, scale, scores, grid)
    tables = _five_tables(observed, p)
    notes = [] if complete.all() else _add_incomplete(source, scale, grid, tables)
    if ((tables[0] > 0) & (tables[1] == 0)).any():
        notes.append("Some responses are all but impossible under the model, and were left out.")
    return ScoreTables(tables[0], tables[1], tables[2], tables[3], tables[4], notes)


def _five_tables(observed: Floats, p: Floats) -> Floats:
    expected = observed.sum(axis=1, keepdims=True) * p
    tested = ((p > 0).sum(axis=1, keepdims=True) > 1) & (p > 0)
    return np.array(
        [observed, expected, observed * tested, expected * tested, expected * tested * p]
    )


def tables_in(stack: Stack, scale: str, grid: GridSpec | None) -> ScoreTables:
    """As `score_tables` for complete data, with the data sets' items one after another."""
    if stack.design.conditional:
        _, observed, products = given_totals_in(stack)
        observed, joint = observed.swapaxes(1, 2), products.sum(axis=3).swapaxes(1, 2)
    else:
        observed, joint = totals_in(stack), rest_scores_in(stack, grid)
        joint = joint.reshape(observed.shape)
        observed, joint = (
            (observed, shifted(joint, 1)) if scale == "total" else (shifted(observed, -1), joint)
        )
    tables = _five_tables(observed, joint / np.maximum(joint.sum(axis=1, keepdims=True), 1e-300))
    return ScoreTables(tables[0], tables[1], tables[2], tables[3], tables[4], [])


def member_tables(members: Members, scale: str) -> ScoreTables:
    """As `score_tables`, for a log-linear model."""
    if scale != "total":
        raise InputError("With dependent items the test goes by the total. Leave out scale=.")
    counts, p, totals, highest = members.by_total()
    expected, most = counts.sum(axis=1, keepdims=True) * p, int(members.responses.max_score.sum())
    tested = ((p > 1e-12).sum(axis=1, keepdims=True) > 1) & (p > 1e-12)
    level = np.eye(most + 1)[(totals * most / np.maximum(highest, 1) + 0.5).astype(np.int64)]
    tables = (
        np.array([counts, expected, counts * tested, expected * tested, expected * tested * p])
        @ level
    )
    return ScoreTables(tables[0], tables[1], tables[2], tables[3], tables[4], [])


def _add_incomplete(source: Source, scale: str, grid: GridSpec | None, tables: Floats) -> list[str]:
    bank, responses = source.items, source.responses
    given_totals = scale == "total" and bank.is_rasch
    points = None if given_totals else source.grid(grid, "scale='subtotal'")
    found = AnsweredSets.of(responses, len(points.log_mass) if points else 1)
    if not len(found.sets):
        return found.notes
    if points is None:
        pool = partial(pool_given_totals, bank.rasch_eta())
    else:
        log_p, log_mass = points.log_table(bank)
        pool = partial(pool_over_population, np.exp(log_p), np.exp(log_mass), scale == "total")
    categories = np.ascontiguousarray(responses.categories)

    def of(chunk: slice) -> Floats:
        own, bounds = np.zeros(tables.shape), found.bounds[chunk.start : chunk.stop + 1]
        pool(
            bank.max_score,
            found.sets[chunk],
            bounds,
            found.rows,
            categories,
            responses.freq,
            found.half,
            own,
        )
        return own

    size = max(_SETS_PER_CHUNK, -(-len(found.sets) // _MOST_CHUNKS))
    for part in map_chunks(of, split(len(found.sets), size)):
        tables += part
    note = (
        f"For {counted(found.people.sum(), 'person', 'people')} with gaps, the test goes by the "
        "sum of the items that they answered, scaled up to all the items."
    )
    return [note, *found.notes]


def counts_by_total(responses: Responses) -> Floats:
    """People by [item, category, total score], from complete responses."""
    categories, max_score = responses.categories, responses.max_score
    SCORE_CELLS.check(len(max_score) * (max_score.max() + 1) * (max_score.sum() + 1))
    totals = categories.sum(axis=0, dtype=np.int32).astype(np.int64)
    return count_by_level(
        categories, responses.freq, totals, max_score.max() + 1, max_score.sum() + 1
    )


def shifted(table: Floats, direction: int) -> Floats:
    """[item, category, score] from subtotals to totals (1), or back (-1)."""
    return np.stack([np.roll(table[:, k], direction * k, axis=1) for k in range(table.shape[1])], 1)


def _probabilities(source: Source, scale: str, scores: Ints, grid: GridSpec | None) -> Floats:
    """P(category | score) as [item, category, score]; 0 at a score that cannot occur."""
    bank = source.items
    if scale == "total" and bank.is_rasch:
        steps, _ = score_steps(bank.rasch_eta(), bank.max_score, np.arange(len(bank.items)))
        return category_probabilities(steps, scores).transpose(0, 2, 1)
    points = source.grid(grid, "scale='subtotal'")
    parts = (rest_score_table(p, bank.max_score, mass, p) for p, mass in points.tables(bank))
    joint = sum(parts, next(parts))
    joint = (shifted(joint, 1) if scale == "total" else joint)[:, :, scores]
    return joint / np.maximum(joint.sum(axis=1, keepdims=True), 1e-300)
