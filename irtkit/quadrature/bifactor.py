"""A bifactor model's integral in two dimensions (Gibbons and Hedeker 1992).

Given the general factor, the blocks of items are independent, each with its one specific factor.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.models.layout import Batch, Layout
from irtkit.quadrature import derivatives
from irtkit.quadrature.rule import Expectation, Quadrature, distance
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Sparse
from irtkit.support.parallel import map_chunks, split

_REACH, _TOLERANCE, MOST_POINTS = 6.0, 0.002, 161
_CELLS_PER_CHUNK = 2**17


def bifactor_columns(loads: Flags) -> Ints | None:
    """Each item's general and specific factor, if loads[item, factor] is a bifactor pattern."""
    general = np.flatnonzero(loads.all(axis=0))
    if loads.shape[1] < 2 or len(general) != 1 or loads.sum(axis=1).max() > 2:
        return None
    # An item with no specific factor joins any block, where its slope is zero.
    others = np.delete(np.arange(loads.shape[1]), general)
    return np.column_stack([general.repeat(len(loads)), others[loads[:, others].argmax(axis=1)]])


@dataclass(frozen=True, eq=False)
class Bifactor(Quadrature):
    """Evenly spaced points for the general factor, times others that all specific factors share."""

    layout: Layout
    columns: Ints  # from `bifactor_columns`
    responses: Categories  # [pattern, item]
    weight: Floats
    squared_weight: Floats
    sizes: tuple[int, int]
    automatic: bool

    @classmethod
    def plan(
        cls, layout: Layout, columns: Ints, responses: Categories, weights: tuple[Floats, Floats],
        phi: Floats, points: int | None,
    ) -> "Bifactor":  # fmt: skip
        """The user's number of points, or enough for these parameters."""
        sizes = (points or 2, points or 2)
        return cls(layout, columns, responses, *weights, sizes, points is None).after_step(phi)

    @property
    def description(self) -> str:
        return f"bifactor, {self.sizes[0]} x {self.sizes[1]} points"

    @property
    def information_cost(self) -> float:
        return self.responses.size * math.prod(self.sizes)

    def expect(self, phi: Floats) -> Expectation | None:
        batches, log_p = self.items(phi)
        if np.isnan(log_p).any():
            return None
        logliks, counts = self.sums(log_p)
        pair, places = self._two_factors
        gradient = np.zeros(self.layout.size)
        gradient[places] = derivatives.gradient(pair, [(batches, counts)])
        return Expectation(float((self.weight * logliks).sum()), logliks, gradient)

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        return derivatives.population_fisher(self.layout, phi, self.weight @ (self.responses >= 0))

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        (pair, places), (batches, log_p) = self._two_factors, self.items(phi)
        tables = [(batches, self.sums(log_p)[1])]
        information = derivatives.complete_information(pair, tables, observed=True).toarray()
        # A last category of zeros serves the missing responses.
        scores = np.pad(derivatives.score_table(pair, batches), ((0, 0), (0, 1), (0, 0)))
        meat = np.zeros_like(information)
        for chunk in self._chunks(4):
            missing, means = self._score_moments(log_p, scores, chunk)
            information -= missing
            meat += (means * self.squared_weight[chunk]) @ means.T
        full = np.zeros((2, self.layout.size, self.layout.size))
        full[:, places[:, None], places] = information, meat
        return full[0], full[1]

    def posterior_moments(self, phi: Floats) -> tuple[Floats, Floats]:
        """Each pattern's posterior mean and variance of each factor."""
        log_p, powers = self.items(phi)[1], np.array([[1], [2]])
        moments = np.zeros((2, len(self.weight), self.layout.n_factors))
        moments[1] = 1  # a factor with no items keeps its prior
        for chunk in self._chunks():
            _, general, specifics = self._posterior(log_p, chunk)
            moments[:, chunk, self.columns[0, 0]] = self._axes[0] ** powers @ general.T
            for block, given in zip(self._blocks, specifics, strict=True):
                marginal = np.einsum("pg,pgs->sp", general, given)
                moments[:, chunk, self.columns[block[0], 1]] = self._axes[1] ** powers @ marginal
        return moments[0], moments[1] - moments[0] ** 2

    def after_step(self, phi: Floats) -> "Bifactor":
        if not self.automatic:
            return self
        single, direction = self.layout.along_directions(phi)
        one = self.layout.one_factor[0]
        peak = one.information(one.batches(single, np.linspace(-4, 4, 17))).max(axis=1)
        precision, slopes = 1 + peak @ direction**2, np.abs(phi[self.layout.slopes]).max(axis=0)
        # As `Grid.after_step`, with every item at its most informative.
        needed = (
            2 * _REACH * np.maximum(np.sqrt(precision) / 1.4, np.maximum(slopes / 1.5, 1.5)) + 1
        )
        return self._with_sizes(needed[self.columns[0, 0]], needed[self.columns[:, 1]].max())

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "Bifactor":
        coarse = self.automatic and self.error(phi, expectation) > _TOLERANCE
        return self._with_sizes(1.2 * self.sizes[0], 1.2 * self.sizes[1]) if coarse else self

    def error(self, phi: Floats, expectation: Expectation) -> float:
        finer = replace(self, automatic=True).after_step(phi)
        finer = replace(finer, sizes=(finer.sizes[0] + 7, finer.sizes[1] + 7))
        logliks = finer.sums(finer.items(phi)[1])[0]
        return distance(self.weight, logliks, expectation.pattern_logliks)

    def _with_sizes(self, *needed: float) -> "Bifactor":
        general, specific = (
            max(size, min(4 * math.ceil(n / 4), MOST_POINTS))
            for size, n in zip(self.sizes, needed, strict=True)
        )
        return (
            self if (general, specific) == self.sizes else replace(self, sizes=(general, specific))
        )

    @cached_property
    def _two_factors(self) -> tuple[Layout, Ints]:
        return self.layout.keeping_factors(self.columns)

    @cached_property
    def _blocks(self) -> list[Ints]:
        return [np.flatnonzero(self.columns[:, 1] == f) for f in np.unique(self.columns[:, 1])]

    @cached_property
    def _axes(self) -> list[Floats]:
        reach = [_REACH if self.automatic else min(_REACH, math.sqrt(n)) for n in self.sizes]
        return [np.linspace(-r, r, n) for r, n in zip(reach, self.sizes, strict=True)]

    def _chunks(self, times_smaller: int = 1) -> list[slice]:
        return split(len(self.weight), _CELLS_PER_CHUNK // (times_smaller * math.prod(self.sizes)))

    def items(self, phi: Floats) -> tuple[list[Batch], Floats]:
        pair, places = self._two_factors
        batches = pair.batches(
            phi[places], np.reshape(np.meshgrid(*self._axes, indexing="ij"), (2, -1))
        )
        log_p = pair.log_probabilities(batches)
        return batches, np.where(log_p == -np.inf, 0, log_p)

    def _chosen(self, chunk: slice, block: Ints, width: int) -> Floats:
        """1 for each response, as [pattern, (item, category)]."""
        given = self.responses[chunk, block, None] == np.arange(width)
        return given.reshape(len(given), -1).astype(float)

    def _posterior(self, log_p: Floats, chunk: slice) -> tuple[Floats, Floats, list[Floats]]:
        """The log-likelihoods, P(general), and each block's P(specific | general)."""
        total, log_mass = (-(x**2) / 2 - np.logaddexp.reduce(-(x**2) / 2) for x in self._axes)
        specifics = []
        for block in self._blocks:
            logs = self._chosen(chunk, block, log_p.shape[1]) @ log_p[block].reshape(
                -1, log_p.shape[2]
            )
            log_sum, given = _normalised(logs.reshape(-1, *self.sizes) + log_mass)
            total = total + log_sum
            specifics.append(given)
        return *_normalised(total), specifics

    def sums(self, log_p: Floats) -> tuple[Floats, Floats]:
        def count(chunk: slice) -> tuple[Floats, Floats]:
            logliks, general, specifics = self._posterior(log_p, chunk)
            counts, people = np.empty_like(log_p), general * self.weight[chunk, None]
            for block, given in zip(self._blocks, specifics, strict=True):
                joint = (given * people[:, :, None]).reshape(len(given), -1)
                chosen = self._chosen(chunk, block, log_p.shape[1])
                counts[block] = (chosen.T @ joint).reshape(len(block), *log_p.shape[1:])
            return logliks, counts

        logliks, counts = [], np.zeros_like(log_p)
        for part in map_chunks(count, self._chunks()):
            logliks.append(part[0])
            counts += part[1]
        return np.concatenate(logliks), counts

    def _score_moments(self, log_p: Floats, scores: Floats, chunk: slice) -> tuple[Floats, Floats]:
        """Σ weight Cov(s), within the blocks given the general factor and then over it; and E s."""
        item_of, (_, general, specifics) = (
            self._two_factors[0].item_of,
            self._posterior(log_p, chunk),
        )
        people, spread = general * self.weight[chunk, None], np.zeros((len(scores),) * 2)
        given_general = np.empty((len(scores), *general.shape))
        for block, given in zip(self._blocks, specifics, strict=True):
            own = np.flatnonzero(np.isin(item_of, block))
            s = scores[own[:, None], self.responses[chunk, item_of[own]].T].reshape(
                -1, *given.shape
            )
            given_general[own] = np.einsum("jpgs,pgs->jpg", s, given)
            s = (s - given_general[own, :, :, None]) * np.sqrt(given * people[:, :, None])
            spread[np.ix_(own, own)] = (flat := s.reshape(len(own), -1)) @ flat.T
        means = np.einsum("jpg,pg->jp", given_general, general)
        flat = ((given_general - means[:, :, None]) * np.sqrt(people)).reshape(len(scores), -1)
        return spread + flat @ flat.T, means


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """The log of the sum along the last axis, and the shares."""
    largest = logs.max(axis=-1, keepdims=True)
    shares = np.exp(np.maximum(logs - largest, -200))
    total = shares.sum(axis=-1, keepdims=True)
    return (largest + np.log(total))[..., 0], shares / total
