"""Quadrature for bifactor and two-tier models, on evenly spaced points (Cai 2010).

In a two-tier model an item may load on any of the general factors, but on at most one specific
factor. The items of one specific factor form a block. Given the general factors g, the blocks are
independent, so a pattern's likelihood is

    Σ_g prior(g) Π_blocks Σ_s prior(s) P(the block's responses | g, s).

This needs only one dimension more than there are general factors, however many specific factors
there are. With one general factor it is a bifactor model (Gibbons and Hedeker 1992).

Any model of two or three factors can be treated as a single block, with its last factor as the
specific one. `several_factors` does that when the slopes are too steep for adaptive points.

An axis "point" runs over all pairs of a general point and a specific point, with the latter
changing fastest.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.models.layout import Batch, Layout
from irtkit.quadrature import derivatives
from irtkit.quadrature.rule import Expectation, Quadrature, loglik_distance
from irtkit.responses.patterns import distinct_rows
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Sparse
from irtkit.support.parallel import map_chunks, split

_REACH = 6.0  # the half-width of an automatic axis, in population SDs
_TOLERANCE = 0.002  # the error allowed in the log-likelihood, in two dimensions
MOST_POINTS = 161  # on one axis
_MAX_POINTS_IN_ALL = 300_000
_MAX_GENERAL_FACTORS = 2
# Sizes of arrays: the usual one for a chunk of patterns, and that for the largest work arrays.
_CELLS_PER_CHUNK = 2**17
_CELLS_AT_ONCE = 2**22
# In patterns × points for one pass over the data, of which a hundred million take about a second.
AFFORDABLE_COST = 4e7


def bifactor_columns(loads: Flags) -> Ints | None:
    """Return each item's general and specific factor as [item, 2], or None if not bifactor.

    loads[item, factor] flags the slopes that are not zero. It is a bifactor pattern if exactly one
    factor has all the items, and no item loads on more than one other.
    """
    general = np.flatnonzero(loads.all(axis=0))
    if loads.shape[1] < 2 or len(general) != 1 or loads.sum(axis=1).max() > 2:
        return None
    return _item_factors(loads, np.delete(np.arange(loads.shape[1]), general))


def two_tier_columns(loads: Flags, uncorrelated: Flags) -> Ints | None:
    """Return each item's general factors and then its specific one, as [item, dimension].

    loads[item, factor] flags the slopes that are not zero. Only a factor that is `uncorrelated`
    with all the others can be specific. Unless the pattern is bifactor, the result is None if it
    would save no dimension, or would leave no general factor or more than two.
    """
    if uncorrelated.all():
        columns = bifactor_columns(loads)
        if columns is not None:
            return columns
    # Starting with the factors that have the fewest items, take each that shares no item with
    # those already taken.
    specific = []
    taken = np.zeros(len(loads), bool)
    for f in np.argsort(loads.sum(axis=0), kind="stable").tolist():
        if uncorrelated[f] and not (taken & loads[:, f]).any():
            specific.append(f)
            taken |= loads[:, f]
    n_general = loads.shape[1] - len(specific)
    is_two_tier = len(specific) > 1 and 0 < n_general <= _MAX_GENERAL_FACTORS
    return _item_factors(loads, np.sort(specific)) if is_two_tier else None


def _item_factors(loads: Flags, specific: Ints) -> Ints:
    """Return the general factors and then each item's `specific` one, as [item, dimension]."""
    general = np.delete(np.arange(loads.shape[1]), specific)
    # An item with no specific factor joins any block, where its slope is zero.
    item_specific = specific[loads[:, specific].argmax(axis=1)]
    return np.column_stack([np.tile(general, (len(loads), 1)), item_specific])


@dataclass(frozen=True, eq=False)
class _Block:
    """The items of one specific factor, with that factor's posterior for a chunk of patterns.

    Patterns that have the same responses to these items share a row.
    """

    items: Ints
    responses: Categories  # [row, item]
    row_of_pattern: Ints
    chosen: Floats  # 1 for each response, as [row, (item, category)]
    # P(specific point | general point, responses), as [row, general point, specific point].
    specific_posterior: Floats

    def sum_by_row(self, by_pattern: Floats) -> Floats:
        """Sum an array [pattern, general point] over the patterns of each row."""
        sums = np.zeros(self.specific_posterior.shape[:2])
        np.add.at(sums, self.row_of_pattern, by_pattern)
        return sums


@dataclass(frozen=True, eq=False)
class TwoTier(Quadrature):
    """The rule on an even grid over the general factors and one specific factor at a time."""

    layout: Layout
    columns: Ints  # from `two_tier_columns`
    responses: Categories  # [pattern, item]
    weight: Floats
    squared_weight: Floats
    # The number of points on each general factor, and then the number for any specific factor.
    sizes: tuple[int, ...]
    automatic: bool  # whether the rule may add points, because the user gave no number
    is_full_grid: bool = False  # whether it is a single block that stands in for adaptive points

    @classmethod
    def plan(
        cls,
        layout: Layout,
        columns: Ints,
        responses: Categories,
        weights: tuple[Floats, Floats],
        phi: Floats,
        points: int | None,
    ) -> "TwoTier":
        """Return a rule with the user's number of points, or with enough for these parameters.

        `weights` are the patterns' `weight` and `squared_weight`.
        """
        sizes = (points or 2,) * columns.shape[1]
        return cls(layout, columns, responses, *weights, sizes, points is None).after_step(phi)

    @property
    def description(self) -> str:
        if self.is_full_grid:
            kind = "fixed"
        elif len(self.sizes) == 2:
            kind = "bifactor"
        else:
            kind = "two-tier"
        return f"{kind}, {' x '.join(map(str, self.sizes))} points"

    @property
    def stopping_tolerance(self) -> float:
        return 1e-7 if len(self.sizes) == 2 else 1e-5

    @property
    def information_cost(self) -> float:
        return self.responses.size * math.prod(self.sizes)

    def expect(self, phi: Floats) -> Expectation | None:
        batches, log_p = self._evaluate_items(phi)
        if np.isnan(log_p).any():
            return None
        logliks, counts = self._e_step(log_p)
        reduced, places = self._reduced_layout
        gradient = np.zeros(self.layout.size)
        gradient[places] = derivatives.gradient(reduced, [(batches, counts)])
        return Expectation(float((self.weight * logliks).sum()), logliks, gradient)

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        return derivatives.population_fisher(self.layout, phi, self.weight @ (self.responses >= 0))

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        reduced, places = self._reduced_layout
        batches, log_p = self._evaluate_items(phi)
        tables = [(batches, self._e_step(log_p)[1])]
        information = derivatives.complete_information(reduced, tables, observed=True).toarray()
        # A missing response, -1, indexes this extra last category of zeros.
        scores = np.pad(derivatives.score_table(reduced, batches), ((0, 0), (0, 1), (0, 0)))
        meat = np.zeros_like(information)
        for chunk in self._chunks(times_smaller=4):
            missing, means = self._score_moments(log_p, scores, chunk)
            information -= missing
            meat += (means * self.squared_weight[chunk]) @ means.T
        # The slopes outside the two-tier structure get rows and columns of zeros.
        full = np.zeros((2, self.layout.size, self.layout.size))
        full[:, places[:, None], places] = information, meat
        return full[0], full[1]

    def posterior_moments(self, phi: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Return the posterior means and variances of root @ ξ, each as [pattern, factor].

        `root` is a square root of the population's covariance. It may mix the general factors, but
        only rescales the specific ones.
        """
        log_p = self._evaluate_items(phi)[1]
        general_factors = self.columns[0, :-1]
        points = root[np.ix_(general_factors, general_factors)] @ self._general_points
        moments = np.zeros((2, len(self.weight), self.layout.n_factors))
        moments[1] = root.diagonal() ** 2  # a factor with no items keeps its prior
        for chunk in self._chunks():
            _, general_posterior, blocks = self._posterior(log_p, chunk)
            for moment, power in zip(moments, (1, 2), strict=True):
                moment[chunk, general_factors] = general_posterior @ points.T**power
                for block in blocks:
                    f = self.columns[block.items[0], -1]
                    by_row = block.specific_posterior @ (root[f, f] * self._axes[-1]) ** power
                    by_pattern = by_row[block.row_of_pattern]
                    moment[chunk, f] = (general_posterior * by_pattern).sum(axis=1)
        return moments[0], moments[1] - moments[0] ** 2

    def needed_sizes(self, phi: Floats) -> Floats:
        """Return the number of points that each axis needs, before rounding.

        As in `Grid.after_step`, the spacing follows the posterior's precision and the steepest
        slope, here with every item at its most informative. In three dimensions that is costly, so
        the axes begin with fewer points.
        """
        one_factor_phi, direction = self.layout.along_directions(phi)
        one_factor = self.layout.one_factor[0]
        batches = one_factor.batches(one_factor_phi, np.linspace(-4, 4, 17))
        peak_information = one_factor.information(batches).max(axis=1)
        precision = 1 + peak_information @ direction**2
        steepest = np.abs(phi[self.layout.slope_positions]).max(axis=0)
        points_per_sd = np.maximum(np.sqrt(precision) / 1.4, steepest / 1.5)
        if len(self.sizes) > 2:
            points_per_sd = np.maximum(points_per_sd * 0.6, 1.25)
        else:
            points_per_sd = np.maximum(points_per_sd, 1.5)
        by_factor = 2 * _REACH * points_per_sd + 1
        # The specific factors share an axis, which must suit the most demanding of them.
        return by_factor[self.columns].max(axis=0)

    def cost(self, sizes: Iterable[float]) -> float:
        """Return the cost of one pass with these sizes, in the units of `AFFORDABLE_COST`."""
        *general, specific = sizes
        per_specific_point = self._n_block_rows + 4 * self.layout.size
        return math.prod(general) * (len(self.weight) + specific * per_specific_point)

    def after_step(self, phi: Floats) -> "TwoTier":
        return self._with_sizes(self.needed_sizes(phi)) if self.automatic else self

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "TwoTier":
        tolerance = _TOLERANCE if len(self.sizes) == 2 else 5 * _TOLERANCE
        too_coarse = self.automatic and self.error(phi, expectation) > tolerance
        return self._with_sizes(1.2 * np.array(self.sizes)) if too_coarse else self

    def error(self, phi: Floats, expectation: Expectation) -> float:
        return loglik_distance(
            self.weight, self.finer(phi).logliks(phi), expectation.pattern_logliks
        )

    def finer(self, phi: Floats) -> "TwoTier":
        """Return a rule with more points than φ needs, to judge this rule or another by."""
        sizes = np.maximum(self.sizes, replace(self, automatic=True).after_step(phi).sizes)
        sizes = sizes + np.maximum(7, sizes // 4)
        return replace(self, automatic=True, sizes=tuple(sizes.tolist()))

    def logliks(self, phi: Floats) -> Floats:
        """Return each pattern's log-likelihood, without computing the expected counts."""
        log_p = self._evaluate_items(phi)[1]
        parts = map_chunks(lambda chunk: self._posterior(log_p, chunk)[0], self._chunks())
        return np.concatenate(list(parts))

    def _with_sizes(self, needed: Floats) -> "TwoTier":
        """Return a rule with the `needed` sizes, rounded up to multiples of 4. No axis shrinks.

        In three dimensions the request is first scaled down if it would cost too much.
        """
        if len(needed) > 2:
            excess = max(
                self.cost(needed) / (3 * AFFORDABLE_COST), needed.prod() / _MAX_POINTS_IN_ALL, 1
            )
            needed = np.maximum(needed / excess ** (1 / 3), 12)
        sizes = tuple(
            max(size, min(4 * math.ceil(n / 4), MOST_POINTS))
            for size, n in zip(self.sizes, needed, strict=True)
        )
        return self if sizes == self.sizes else replace(self, sizes=sizes)

    @cached_property
    def _reduced_layout(self) -> tuple[Layout, Ints]:
        """The layout in which each item has only the slopes of `columns`, and its places in φ."""
        return self.layout.keeping_factors(self.columns)

    @cached_property
    def _block_items(self) -> list[Ints]:
        """The items of each block."""
        return [np.flatnonzero(self.columns[:, -1] == f) for f in np.unique(self.columns[:, -1])]

    @cached_property
    def _n_block_rows(self) -> int:
        """The number of distinct responses to a block's items, summed over the blocks."""
        return sum(
            len(distinct_rows(self._block_responses(slice(None), items).view(np.uint8))[1])
            for items in self._block_items
        )

    def _block_responses(self, chunk: slice, items: Ints) -> Categories:
        return np.ascontiguousarray(self.responses[chunk, items])

    @cached_property
    def _axes(self) -> list[Floats]:
        """The points on each axis. As in `Grid.plan`, a user's few points span a shorter range."""
        reach = [_REACH if self.automatic else min(_REACH, math.sqrt(n)) for n in self.sizes]
        return [np.linspace(-r, r, n) for r, n in zip(reach, self.sizes, strict=True)]

    @cached_property
    def _general_points(self) -> Floats:
        """The grid over the general factors as [factor, general point], without its corners."""
        points = np.reshape(np.meshgrid(*self._axes[:-1], indexing="ij"), (len(self.sizes) - 1, -1))
        return points[:, np.linalg.norm(points, axis=0) < _REACH + 0.5]

    def _chunks(self, times_smaller: int = 1) -> list[slice]:
        """Split the patterns into chunks. A pass that needs more memory asks for smaller ones."""
        n_patterns = len(self.weight)
        n_general = self._general_points.shape[1] * times_smaller
        n_points = n_general * self.sizes[-1]
        # Where many patterns share their blocks' rows, a long run of them costs no more than a few.
        rows_are_shared = 4 * self._n_block_rows < n_patterns * len(self._block_items)
        if rows_are_shared and self._n_block_rows * n_points < 4 * _CELLS_AT_ONCE:
            return split(n_patterns, _CELLS_AT_ONCE // (4 * times_smaller * n_general))
        return split(n_patterns, max(_CELLS_PER_CHUNK // n_points, 16 // times_smaller))

    def _evaluate_items(self, phi: Floats) -> tuple[list[Batch], Floats]:
        """Return the items at all points, and log P as [item, category, point].

        A category that does not exist gets 0 and not -inf, so that it can be multiplied by zero.
        """
        reduced, places = self._reduced_layout
        general, specific = self._general_points, self._axes[-1]
        points = np.vstack(
            [general.repeat(len(specific), axis=1), np.tile(specific, general.shape[1])]
        )
        batches = reduced.batches(phi[places], points)
        log_p = reduced.log_probabilities(batches)
        return batches, np.where(log_p == -np.inf, 0, log_p)

    def _posterior(self, log_p: Floats, chunk: slice) -> tuple[Floats, Floats, list[_Block]]:
        """Compute the posteriors of a chunk of patterns.

        Returns the patterns' log-likelihoods, the posterior of the general factors as
        [pattern, general point], and the blocks, which hold those of the specific factors.
        """
        # This starts as the general factors' log prior, and each block adds its log-likelihood.
        log_joint = _log_normal_mass((self._general_points**2).sum(axis=0))
        specific_log_prior = _log_normal_mass(self._axes[-1] ** 2)
        blocks = []
        for items in self._block_items:
            responses = self._block_responses(chunk, items)
            row_of_pattern, examples = distinct_rows(responses.view(np.uint8))
            rows = responses[examples]
            is_chosen = rows[:, :, None] == np.arange(log_p.shape[1])
            chosen = is_chosen.reshape(len(rows), -1).astype(float)
            logliks = chosen @ log_p[items].reshape(-1, log_p.shape[2])
            logliks = logliks.reshape(len(rows), -1, len(specific_log_prior))
            block_loglik, specific_posterior = _normalised(logliks + specific_log_prior)
            log_joint = log_joint + block_loglik[row_of_pattern]
            blocks.append(_Block(items, rows, row_of_pattern, chosen, specific_posterior))
        return *_normalised(log_joint), blocks

    def _e_step(self, log_p: Floats) -> tuple[Floats, Floats]:
        """Return the patterns' log-likelihoods, and the expected counts [item, category, point]."""

        def count(chunk: slice) -> tuple[Floats, Floats]:
            logliks, general_posterior, blocks = self._posterior(log_p, chunk)
            people = general_posterior * self.weight[chunk, None]
            counts = np.empty_like(log_p)
            for block in blocks:
                by_point = block.specific_posterior * block.sum_by_row(people)[:, :, None]
                by_point = by_point.reshape(len(by_point), -1)
                counts[block.items] = (block.chosen.T @ by_point).reshape(-1, *log_p.shape[1:])
            return logliks, counts

        logliks = []
        counts = np.zeros_like(log_p)
        for chunk_logliks, chunk_counts in map_chunks(count, self._chunks()):
            logliks.append(chunk_logliks)
            counts += chunk_counts
        return np.concatenate(logliks), counts

    def _score_moments(self, log_p: Floats, scores: Floats, chunk: slice) -> tuple[Floats, Floats]:
        """Return a chunk's missing information Σ weight Cov(s), and E(s) as [parameter, pattern].

        `scores` is [parameter, category, point]. By the law of total covariance,

            Cov(s) = E Cov(s | general) + Cov E(s | general).

        The first term is zero between blocks, since they are independent given the general factors.
        """
        item_of = self._reduced_layout[0].item_of
        _, general_posterior, blocks = self._posterior(log_p, chunk)
        people = general_posterior * self.weight[chunk, None]
        within = np.zeros((len(scores), len(scores)))
        # E(s | general), as [parameter, pattern, general point].
        conditional_means = np.empty((len(scores), *general_posterior.shape))
        for block in blocks:
            parameters = np.flatnonzero(np.isin(item_of, block.items))
            item_in_block = np.searchsorted(block.items, item_of[parameters])
            row_means = np.empty((len(parameters), *block.specific_posterior.shape[:2]))
            row_people = block.sum_by_row(people)
            rows_at_once = _CELLS_AT_ONCE // (len(parameters) * scores.shape[2])
            for rows in split(len(block.responses), rows_at_once):
                posterior = block.specific_posterior[rows]
                categories = block.responses[rows, item_in_block]
                # The scores as [parameter, row, general point, specific point].
                s = scores[parameters[:, None], categories.T].reshape(-1, *posterior.shape)
                row_means[:, rows] = np.einsum("jpgs,pgs->jpg", s, posterior)
                # Centre and weight them, so that their products are the weighted covariances.
                root_people = np.sqrt(posterior * row_people[rows, :, None])
                s = (s - row_means[:, rows, :, None]) * root_people
                deviations = s.reshape(len(parameters), -1)
                within[np.ix_(parameters, parameters)] += deviations @ deviations.T
            conditional_means[parameters] = row_means[:, block.row_of_pattern]
        means = np.einsum("jpg,pg->jp", conditional_means, general_posterior)
        deviations = (conditional_means - means[:, :, None]) * np.sqrt(people)
        deviations = deviations.reshape(len(scores), -1)
        return within + deviations @ deviations.T, means


def _log_normal_mass(squares: Floats) -> Floats:
    """Return the log shares of a standard normal at points with these squared distances from 0."""
    log_density = -squares / 2
    return log_density - np.logaddexp.reduce(log_density)


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """Return log Σ exp(logs) along the last axis, and exp(logs) scaled to sum to 1 along it."""
    largest = logs.max(axis=-1, keepdims=True)
    shares = np.exp(np.maximum(logs - largest, -200))
    total = shares.sum(axis=-1, keepdims=True)
    return (largest + np.log(total))[..., 0], shares / total
