"""An even grid over the general factors and one specific factor at a time (Cai 2010).

Given the general factors, the blocks of items are independent, each with its one specific factor.
With one general factor that is a bifactor model (Gibbons and Hedeker 1992). Any model of two or
three factors is one block, and takes this grid when its slopes are too steep for adaptive points.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.models.layout import Batch, Layout
from irtkit.quadrature import derivatives
from irtkit.quadrature.rule import Expectation, Quadrature, distance
from irtkit.responses.patterns import distinct_rows
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Sparse
from irtkit.support.parallel import map_chunks, split

_REACH, _TOLERANCE, MOST_POINTS = 6.0, 0.002, 161
_CELLS_PER_CHUNK, _CELLS_AT_ONCE = 2**17, 2**22
# Patterns × points in one pass, of which a hundred million take about a second.
AFFORDABLE = 4e7
_MOST_GENERAL, _MOST_POINTS_IN_ALL = 2, 300_000


def bifactor_columns(loads: Flags) -> Ints | None:
    """Each item's general and specific factor, if loads[item, factor] is a bifactor pattern."""
    general = np.flatnonzero(loads.all(axis=0))
    if loads.shape[1] < 2 or len(general) != 1 or loads.sum(axis=1).max() > 2:
        return None
    return _columns(loads, np.delete(np.arange(loads.shape[1]), general))


def two_tier_columns(loads: Flags, uncorrelated: Flags) -> Ints | None:
    """Each item's general factors and then its specific one, if that saves a dimension. Only a
    factor that is `uncorrelated` with all the others can be specific."""
    if uncorrelated.all() and (columns := bifactor_columns(loads)) is not None:
        return columns
    specific, taken = [], np.zeros(len(loads), bool)
    for f in np.argsort(loads.sum(axis=0), kind="stable").tolist():
        if uncorrelated[f] and not (taken & loads[:, f]).any():
            specific.append(f)
            taken |= loads[:, f]
    saves = len(specific) > 1 and 0 < loads.shape[1] - len(specific) <= _MOST_GENERAL
    return _columns(loads, np.sort(specific)) if saves else None


def _columns(loads: Flags, specific: Ints) -> Ints:
    general = np.delete(np.arange(loads.shape[1]), specific)
    # An item with no specific factor joins any block, where its slope is zero.
    return np.column_stack(
        [np.tile(general, (len(loads), 1)), specific[loads[:, specific].argmax(axis=1)]]
    )


@dataclass(frozen=True, eq=False)
class _Block:
    """Within some patterns. Those that agree on its items share a row."""

    items: Ints
    responses: Categories  # [row, item]
    of_pattern: Ints
    chosen: Floats  # 1 for each response, as [row, (item, category)]
    given: Floats  # P(specific | general), as [row, general point, specific point]

    def summed(self, by_pattern: Floats) -> Floats:
        sums = np.zeros(self.given.shape[:2])
        np.add.at(sums, self.of_pattern, by_pattern)
        return sums


@dataclass(frozen=True, eq=False)
class TwoTier(Quadrature):
    """`sizes` are the points of each general factor, and then those that the specific ones
    share."""

    layout: Layout
    columns: Ints  # from `two_tier_columns`
    responses: Categories  # [pattern, item]
    weight: Floats
    squared_weight: Floats
    sizes: tuple[int, ...]
    automatic: bool
    whole: bool = False  # whether it stands in for adaptive points

    @classmethod
    def plan(
        cls, layout: Layout, columns: Ints, responses: Categories, weights: tuple[Floats, Floats],
        phi: Floats, points: int | None,
    ) -> "TwoTier":  # fmt: skip
        """The user's number of points, or enough for these parameters."""
        sizes = (points or 2,) * columns.shape[1]
        return cls(layout, columns, responses, *weights, sizes, points is None).after_step(phi)

    @property
    def description(self) -> str:
        tiers = "bifactor" if len(self.sizes) == 2 else "two-tier"
        return f"{'fixed' if self.whole else tiers}, {' x '.join(map(str, self.sizes))} points"

    @property
    def precision(self) -> float:
        return 1e-7 if len(self.sizes) == 2 else 1e-5

    @property
    def information_cost(self) -> float:
        return self.responses.size * math.prod(self.sizes)

    def expect(self, phi: Floats) -> Expectation | None:
        batches, log_p = self.items(phi)
        if np.isnan(log_p).any():
            return None
        logliks, counts = self.sums(log_p)
        few, places = self._few_factors
        gradient = np.zeros(self.layout.size)
        gradient[places] = derivatives.gradient(few, [(batches, counts)])
        return Expectation(float((self.weight * logliks).sum()), logliks, gradient)

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        return derivatives.population_fisher(self.layout, phi, self.weight @ (self.responses >= 0))

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        (few, places), (batches, log_p) = self._few_factors, self.items(phi)
        tables = [(batches, self.sums(log_p)[1])]
        information = derivatives.complete_information(few, tables, observed=True).toarray()
        # A last category of zeros stands for no response.
        scores = np.pad(derivatives.score_table(few, batches), ((0, 0), (0, 1), (0, 0)))
        meat = np.zeros_like(information)
        for chunk in self._chunks(4):
            missing, means = self._score_moments(log_p, scores, chunk)
            information -= missing
            meat += (means * self.squared_weight[chunk]) @ means.T
        full = np.zeros((2, self.layout.size, self.layout.size))
        full[:, places[:, None], places] = information, meat
        return full[0], full[1]

    def posterior_moments(self, phi: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Each pattern's posterior mean and variance of each element of root @ ξ."""
        log_p, general_factors = self.items(phi)[1], self.columns[0, :-1]
        points = root[np.ix_(general_factors, general_factors)] @ self._general
        moments = np.zeros((2, len(self.weight), self.layout.n_factors))
        moments[1] = root.diagonal() ** 2  # a factor with no items keeps its prior
        for chunk in self._chunks():
            _, general, blocks = self._posterior(log_p, chunk)
            for own, power in zip(moments, (1, 2), strict=True):
                own[chunk, general_factors] = general @ points.T**power
                for block in blocks:
                    f = self.columns[block.items[0], -1]
                    given = block.given @ (root[f, f] * self._axes[-1]) ** power
                    own[chunk, f] = (general * given[block.of_pattern]).sum(axis=1)
        return moments[0], moments[1] - moments[0] ** 2

    def needed(self, phi: Floats) -> Floats:
        """The points along each axis: as `Grid.after_step`, with every item at its most
        informative. In three dimensions that is dear, so they begin with fewer."""
        single, direction = self.layout.along_directions(phi)
        one = self.layout.one_factor[0]
        peak = one.information(one.batches(single, np.linspace(-4, 4, 17))).max(axis=1)
        precision, slopes = 1 + peak @ direction**2, np.abs(phi[self.layout.slopes]).max(axis=0)
        per_sd = np.maximum(np.sqrt(precision) / 1.4, slopes / 1.5) * (0.6 if self.sizes[2:] else 1)
        return (2 * _REACH * np.maximum(per_sd, 1.5 if len(self.sizes) == 2 else 1.25) + 1)[
            self.columns
        ].max(axis=0)

    def cost(self, sizes: Iterable[float]) -> float:
        """Of one pass, in the units of AFFORDABLE."""
        *general, specific = sizes
        return math.prod(general) * (
            len(self.weight) + specific * (self._n_rows + 4 * self.layout.size)
        )

    def after_step(self, phi: Floats) -> "TwoTier":
        return self._with_sizes(self.needed(phi)) if self.automatic else self

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "TwoTier":
        tolerance = _TOLERANCE if len(self.sizes) == 2 else 5 * _TOLERANCE
        coarse = self.automatic and self.error(phi, expectation) > tolerance
        return self._with_sizes(1.2 * np.array(self.sizes)) if coarse else self

    def error(self, phi: Floats, expectation: Expectation) -> float:
        return distance(self.weight, self.finer(phi).logliks(phi), expectation.pattern_logliks)

    def finer(self, phi: Floats) -> "TwoTier":
        """To judge this rule by, or another."""
        sizes = np.maximum(self.sizes, replace(self, automatic=True).after_step(phi).sizes)
        return replace(
            self, automatic=True, sizes=tuple((sizes + np.maximum(7, sizes // 4)).tolist())
        )

    def logliks(self, phi: Floats) -> Floats:
        log_p = self.items(phi)[1]
        return np.concatenate(
            list(map_chunks(lambda chunk: self._posterior(log_p, chunk)[0], self._chunks()))
        )

    def _with_sizes(self, needed: Floats) -> "TwoTier":
        if len(needed) > 2:
            excess = max(
                self.cost(needed) / (3 * AFFORDABLE), needed.prod() / _MOST_POINTS_IN_ALL, 1
            )
            needed = np.maximum(needed / excess ** (1 / 3), 12)
        sizes = tuple(
            max(size, min(4 * math.ceil(n / 4), MOST_POINTS))
            for size, n in zip(self.sizes, needed, strict=True)
        )
        return self if sizes == self.sizes else replace(self, sizes=sizes)

    @cached_property
    def _few_factors(self) -> tuple[Layout, Ints]:
        return self.layout.keeping_factors(self.columns)

    @cached_property
    def _blocks(self) -> list[Ints]:
        return [np.flatnonzero(self.columns[:, -1] == f) for f in np.unique(self.columns[:, -1])]

    @cached_property
    def _n_rows(self) -> int:
        """The blocks' different patterns."""
        return sum(
            len(distinct_rows(self._within(slice(None), block).view(np.uint8))[1])
            for block in self._blocks
        )

    def _within(self, chunk: slice, block: Ints) -> Categories:
        return np.ascontiguousarray(self.responses[chunk, block])

    @cached_property
    def _axes(self) -> list[Floats]:
        reach = [_REACH if self.automatic else min(_REACH, math.sqrt(n)) for n in self.sizes]
        return [np.linspace(-r, r, n) for r, n in zip(reach, self.sizes, strict=True)]

    @cached_property
    def _general(self) -> Floats:
        """[factor, point], without the corners."""
        points = np.reshape(np.meshgrid(*self._axes[:-1], indexing="ij"), (len(self.sizes) - 1, -1))
        return points[:, np.linalg.norm(points, axis=0) < _REACH + 0.5]

    def _chunks(self, times_smaller: int = 1) -> list[slice]:
        n_general = self._general.shape[1] * times_smaller
        # Where many patterns share their blocks' rows, a long run of them costs no more than a few.
        if (
            4 * self._n_rows < len(self.weight) * len(self._blocks)
            and self._n_rows * n_general * self.sizes[-1] < 4 * _CELLS_AT_ONCE
        ):
            return split(len(self.weight), _CELLS_AT_ONCE // (4 * times_smaller * n_general))
        return split(
            len(self.weight),
            max(_CELLS_PER_CHUNK // (n_general * self.sizes[-1]), 16 // times_smaller),
        )

    def items(self, phi: Floats) -> tuple[list[Batch], Floats]:
        few, places = self._few_factors
        general, specific = self._general, self._axes[-1]
        batches = few.batches(
            phi[places],
            np.vstack([general.repeat(len(specific), axis=1), np.tile(specific, general.shape[1])]),
        )
        log_p = few.log_probabilities(batches)
        return batches, np.where(log_p == -np.inf, 0, log_p)

    def _posterior(self, log_p: Floats, chunk: slice) -> tuple[Floats, Floats, list[_Block]]:
        """The log-likelihoods, P(general), and the blocks."""
        total, log_mass = (
            -squares / 2 - np.logaddexp.reduce(-squares / 2)
            for squares in ((self._general**2).sum(axis=0), self._axes[-1] ** 2)
        )
        blocks = []
        for items in self._blocks:
            of_pattern, examples = distinct_rows(
                (rows := self._within(chunk, items)).view(np.uint8)
            )
            chosen = (
                (rows[examples, :, None] == np.arange(log_p.shape[1]))
                .reshape(len(examples), -1)
                .astype(float)
            )
            logs = (chosen @ log_p[items].reshape(-1, log_p.shape[2])).reshape(
                len(examples), -1, len(log_mass)
            )
            log_sum, given = _normalised(logs + log_mass)
            total = total + log_sum[of_pattern]
            blocks.append(_Block(items, rows[examples], of_pattern, chosen, given))
        return *_normalised(total), blocks

    def sums(self, log_p: Floats) -> tuple[Floats, Floats]:
        def count(chunk: slice) -> tuple[Floats, Floats]:
            logliks, general, blocks = self._posterior(log_p, chunk)
            counts, people = np.empty_like(log_p), general * self.weight[chunk, None]
            for block in blocks:
                joint = (block.given * block.summed(people)[:, :, None]).reshape(
                    len(block.given), -1
                )
                counts[block.items] = (block.chosen.T @ joint).reshape(-1, *log_p.shape[1:])
            return logliks, counts

        logliks, counts = [], np.zeros_like(log_p)
        for part in map_chunks(count, self._chunks()):
            logliks.append(part[0])
            counts += part[1]
        return np.concatenate(logliks), counts

    def _score_moments(self, log_p: Floats, scores: Floats, chunk: slice) -> tuple[Floats, Floats]:
        """Σ weight Cov(s), within the blocks given the general factors and then over them; and E
        s."""
        item_of, (_, general, blocks) = self._few_factors[0].item_of, self._posterior(log_p, chunk)
        people, spread = general * self.weight[chunk, None], np.zeros((len(scores),) * 2)
        given_general = np.empty((len(scores), *general.shape))
        for block in blocks:
            own = np.flatnonzero(np.isin(item_of, block.items))
            by_row, mass = np.empty((len(own), *block.given.shape[:2])), block.summed(people)
            for rows in split(len(block.given), _CELLS_AT_ONCE // (len(own) * scores.shape[2])):
                given, x = (
                    block.given[rows],
                    block.responses[rows, np.searchsorted(block.items, item_of[own])],
                )
                s = scores[own[:, None], x.T].reshape(-1, *given.shape)
                by_row[:, rows] = np.einsum("jpgs,pgs->jpg", s, given)
                s = (s - by_row[:, rows, :, None]) * np.sqrt(given * mass[rows, :, None])
                spread[np.ix_(own, own)] += (flat := s.reshape(len(own), -1)) @ flat.T
            given_general[own] = by_row[:, block.of_pattern]
        means = np.einsum("jpg,pg->jp", given_general, general)
        flat = ((given_general - means[:, :, None]) * np.sqrt(people)).reshape(len(scores), -1)
        return spread + flat @ flat.T, means


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """The log of the sum along the last axis, and the shares."""
    largest = logs.max(axis=-1, keepdims=True)
    shares = np.exp(np.maximum(logs - largest, -200))
    total = shares.sum(axis=-1, keepdims=True)
    return (largest + np.log(total))[..., 0], shares / total
