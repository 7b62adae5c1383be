"""Observed and expected responses at each sum score: the tables behind S-X² and S-G².

The N_t people with sum score t are expected to choose category k of an item N_t P(k | t) times
(Orlando and Thissen 2000). The argument `scale` says which sum is meant: "total" is the sum of all
the items, and "subtotal" is the sum of the other items, also called the rest score.

For Rasch items, P(k | total) does not depend on theta and needs no population. In every other case
the joint probability of the category and the rest score is integrated over the population, and
divided by its sum over the categories.

A booklet is a set of items that some of the people were given. Each group and each booklet gets its
own tables.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from irtkit.bootstrap.stack import Stack
from irtkit.diagnostics.shared.members import Members
from irtkit.diagnostics.shared.stacked import (
    stack_conditional_tables,
    stack_counts_by_total,
    stack_rest_score_probabilities,
)
from irtkit.fits.source import Source
from irtkit.kernels.given_score import category_probabilities, score_steps
from irtkit.kernels.pooled_scores import pool_given_totals, pool_over_population
from irtkit.kernels.sum_scores import count_by_class, rest_score_table
from irtkit.quadrature.population_grid import GridSpec
from irtkit.responses.answered_sets import AnsweredSets
from irtkit.responses.booklets import Booklets
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, counted
from irtkit.support.limits import SCORE_CELLS
from irtkit.support.parallel import map_chunks, split

# The sets of answered items are shared among threads. Each chunk of sets fills its own tables.
_MIN_SETS_PER_CHUNK = 32
_MAX_CHUNKS = 16


@dataclass(frozen=True, eq=False)
class ScoreTables:
    """The observed and expected numbers of people, each as [item, category, score]."""

    observed: Floats
    expected: Floats
    # The same without the people whose score determines the response, who have nothing to test,
    # and without responses that have probability 0.
    tested_observed: Floats
    tested_expected: Floats
    # Σ P(category | score)² over the tested people. A cell adds 1 − squares / expected to the mean
    # of X², from which the degrees of freedom follow.
    squares: Floats
    notes: list[str]


def by_booklet(
    source: Source, booklets: Booklets | None
) -> Iterator[tuple[int, Hashable, list[int], Source]]:
    """Yield each booklet of each group, or the whole group if it has only one booklet.

    Each comes as the group's number, a label, the positions of the items that any of its people
    answered, and the source for those people and items.
    """
    group_labels = source.model.labels
    for group_label, _, group in source.by_group():
        for label, part in _split_by_booklet(group, group_label, booklets).items():
            answered = np.flatnonzero(part.responses.answered_by_anyone()).tolist()
            if not answered:
                continue
            has_all_items = len(answered) == len(part.responses.names)
            answered_part = part if has_all_items else part.take(answered)
            yield group_labels.index(group_label), label, answered, answered_part


def _split_by_booklet(
    group: Source, group_label: Hashable, booklets: Booklets | None
) -> dict[Hashable, Source]:
    """Return a source for the rows of each of the group's booklets, by label."""
    if not booklets:
        return {group_label: group}
    booklet_of_row = booklets.of_rows(group.responses)
    used = np.unique(booklet_of_row).tolist()
    if len(used) <= 1:
        return {group_label: group}
    parts: dict[Hashable, Source] = {}
    for booklet in used:
        responses = group.responses.rows(booklet_of_row == booklet)
        parts[booklets.label(group_label, booklet)] = replace(group, responses=responses)
    return parts


def score_tables(source: Source, scale: str, grid: GridSpec | None) -> ScoreTables:
    """Return the tables of one group or booklet, including the people with missing responses."""
    responses = source.responses
    complete = responses.categories.min(axis=0) >= 0
    observed = counts_by_total(responses if complete.all() else responses.rows(complete))
    if scale != "total":
        observed = shift_by_category(observed, -1)
    p = np.zeros(observed.shape)
    scores = np.flatnonzero(observed.any(axis=(0, 1)))
    if len(scores):
        p[:, :, scores] = _probabilities_given_score(source, scale, scores, grid)
    tables = _five_tables(observed, p)
    notes = [] if complete.all() else _add_incomplete_rows(source, scale, grid, tables)
    observed, expected, *_ = tables
    if ((observed > 0) & (expected == 0)).any():
        notes.append("Some responses are all but impossible under the model, and were left out.")
    return _as_score_tables(tables, notes)


def _five_tables(observed: Floats, p: Floats, negligible_p: float = 0) -> Floats:
    """Return the five arrays of `ScoreTables` along a first axis, in the order of its fields.

    `observed` and p = P(category | score) are [item, category, score]. A cell is tested if its
    category and at least one other have a probability above `negligible_p` at that score.
    """
    expected = observed.sum(axis=1, keepdims=True) * p
    possible = p > negligible_p
    tested = (possible.sum(axis=1, keepdims=True) > 1) & possible
    return np.array(
        [observed, expected, observed * tested, expected * tested, expected * tested * p]
    )


def _as_score_tables(tables: Floats, notes: list[str]) -> ScoreTables:
    observed, expected, tested_observed, tested_expected, squares = tables
    return ScoreTables(observed, expected, tested_observed, tested_expected, squares, notes)


def stack_score_tables(stack: Stack, scale: str, grid: GridSpec | None) -> ScoreTables:
    """Return the tables of a stack of complete data sets, such as bootstrap replicates.

    The first axis holds the items of the first data set, then those of the second, and so on.
    Without a population the score is always the total, since the rest score needs one.
    """
    if stack.design.conditional:
        _, counts, products = stack_conditional_tables(stack)
        observed = counts.swapaxes(1, 2)
        # `products` has N P(h | total) P(k | total) for two categories h and k of one item. Summing
        # over k leaves N P(h | total).
        joint = products.sum(axis=3).swapaxes(1, 2)
    else:
        observed = stack_counts_by_total(stack)
        joint = stack_rest_score_probabilities(stack, grid).reshape(observed.shape)
        if scale == "total":
            joint = shift_by_category(joint, 1)
        else:
            observed = shift_by_category(observed, -1)
    return _as_score_tables(_five_tables(observed, _given_score(joint)), [])


def member_tables(members: Members, scale: str) -> ScoreTables:
    """Return the tables of a log-linear Rasch model, for the user's original items.

    The model fits each set of dependent items as their sum, and `members` are the items within
    those sums. People who lack some items are entered at their total scaled up to all the items,
    and rounded.
    """
    if scale != "total":
        raise InputError(
            "With dependent items the test must use the total score. Leave out scale=."
        )
    counts, p, totals, highest_totals = members.by_total()
    by_score_group = _five_tables(counts, p, negligible_p=1e-12)
    max_total = int(members.responses.max_score.sum())
    scaled_totals = (totals * max_total / np.maximum(highest_totals, 1) + 0.5).astype(np.int64)
    has_total = np.eye(max_total + 1)[scaled_totals]  # [score group, scaled total]
    return _as_score_tables(by_score_group @ has_total, [])


def _add_incomplete_rows(
    source: Source, scale: str, grid: GridSpec | None, tables: Floats
) -> list[str]:
    """Add the people with missing responses to the five `tables`, in place, and return notes.

    Their probabilities are given their sum on the items that they answered. They are entered at
    that sum scaled up to all the items.
    """
    bank, responses = source.items, source.responses
    needs_population = scale != "total" or not bank.is_rasch
    # The text is for the error if there is no population, which only Rasch items can lack.
    points = source.grid(grid, "scale='subtotal'") if needs_population else None
    answered = AnsweredSets.of(responses, len(points.log_mass) if points else 1)
    n_sets = len(answered.sets)
    if not n_sets:
        return answered.notes
    if points is None:
        pool = partial(pool_given_totals, bank.rasch_eta())
    else:
        log_p, log_mass = points.log_table(bank)
        pool = partial(pool_over_population, np.exp(log_p), np.exp(log_mass), scale == "total")
    categories = np.ascontiguousarray(responses.categories)

    def tables_of_chunk(chunk: slice) -> Floats:
        chunk_tables = np.zeros(tables.shape)
        pool(
            bank.max_score,
            answered.sets[chunk],
            answered.bounds[chunk.start : chunk.stop + 1],
            answered.rows,
            categories,
            responses.freq,
            answered.rounding_offset,
            chunk_tables,
        )
        return chunk_tables

    sets_per_chunk = max(_MIN_SETS_PER_CHUNK, math.ceil(n_sets / _MAX_CHUNKS))
    for chunk_tables in map_chunks(tables_of_chunk, split(n_sets, sets_per_chunk)):
        tables += chunk_tables
    note = (
        f"For {counted(answered.people.sum(), 'person', 'people')} with missing responses, the "
        "test uses the sum of the items that they answered, scaled up to all the items."
    )
    return [note, *answered.notes]


def counts_by_total(responses: Responses) -> Floats:
    """Count the people by [item, category, total score]. The responses must be complete."""
    categories, max_scores = responses.categories, responses.max_score
    n_categories = max_scores.max() + 1
    n_totals = max_scores.sum() + 1
    SCORE_CELLS.check(len(max_scores) * n_categories * n_totals)
    totals = categories.sum(axis=0, dtype=np.int32).astype(np.int64)
    return count_by_class(categories, responses.freq, totals, n_categories, n_totals)


def shift_by_category(table: Floats, direction: int) -> Floats:
    """Move a table [item, category, score] from rest scores to totals (1), or back (-1).

    In category k the total is the rest score plus k, so that category moves by k places. The cells
    that wrap around the end are scores that cannot go with category k, and hold 0.
    """
    by_category = [np.roll(table[:, k], direction * k, axis=1) for k in range(table.shape[1])]
    return np.stack(by_category, axis=1)


def _probabilities_given_score(
    source: Source, scale: str, scores: Ints, grid: GridSpec | None
) -> Floats:
    """Return P(category | score) as [item, category, score]; 0 at a score that cannot occur."""
    bank = source.items
    if scale == "total" and bank.is_rasch:
        # eta holds the categories' log weights, and `steps` the sum-score recursion over the items.
        steps, _ = score_steps(bank.rasch_eta(), bank.max_score, np.arange(len(bank.items)))
        return category_probabilities(steps, scores).transpose(0, 2, 1)
    # P(category, rest score), added up over chunks of the population's points. p serves twice: for
    # the distribution of the rest score, and for the item's own category.
    points = source.grid(grid, "scale='subtotal'")
    parts = (rest_score_table(p, bank.max_score, mass, p) for p, mass in points.tables(bank))
    joint = sum(parts, start=next(parts))
    if scale == "total":
        joint = shift_by_category(joint, 1)
    return _given_score(joint[:, :, scores])


def _given_score(joint: Floats) -> Floats:
    """Divide a table [item, category, score] by its sums over the categories. Zeros stay zeros."""
    return joint / np.maximum(joint.sum(axis=1, keepdims=True), 1e-300)
