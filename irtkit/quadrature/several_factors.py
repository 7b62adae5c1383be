"""Quadrature over several factors: a product rule, placed at each pattern's posterior mode."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from irtkit.kernels.adaptive import expect, posteriors, score_deviations
from irtkit.models.layout import Layout
from irtkit.quadrature import derivatives
from irtkit.quadrature.curves import Curves, to_cubics
from irtkit.quadrature.rule import Expectation, Quadrature, distance
from irtkit.support.arrays import Categories, Floats, Sparse
from irtkit.support.errors import InputError
from irtkit.support.parallel import map_chunks, split

_LADDERS = {True: (3, 4, 5, 7, 9, 11, 15, 21, 31), False: (9, 13, 18, 25, 35, 49, 69, 97)}
_TOLERANCE = 0.04  # in log-likelihood between two rungs; the higher is several times nearer
_INFORMATION_POINTS = 1100
# In item probabilities for one pass over the data. A hundred million take about half a second.
_AUTOMATIC_COST, _MOST_COST, _SECONDS_PER_COST = 3e8, 4e9, 5e-9
_MOST_POINTS = 200_000
_COST_PER_CHUNK, _SCORES_PER_CHUNK = 400_000, 2_000_000
_MOVE_WHILE_CLIMBING, _MOVE_AT_MAXIMUM = 0.3, 0.01


@cache
def product_rule(n_factors: int, n_points: int, adaptive: bool) -> tuple[Floats, Floats]:
    """Nodes [factor, point], and their log weights over the normal density there."""
    if adaptive:
        x, w = np.polynomial.hermite_e.hermegauss(n_points)
    else:
        x = np.linspace(-1, 1, n_points) * min(6.0, math.sqrt(n_points))
        w = np.exp(-(x**2) / 2)
    index = np.indices((n_points,) * n_factors).reshape(n_factors, -1)
    weights = (w / w.sum())[index].prod(axis=0)
    # The corners hold next to no weight. An extreme pattern's posterior has one long tail, though,
    # so the adaptive rule must reach further than a normal would need.
    kept = np.linalg.norm(x[index], axis=0) <= (10 if adaptive else 5.5 + math.sqrt(n_factors))
    nodes = np.ascontiguousarray(x[index[:, kept]])
    return nodes, np.log(weights[kept] / weights[kept].sum()) + (nodes**2).sum(axis=0) / 2


def refuse_too_costly(n_factors: int, n_points: int, n_responses: int) -> None:
    """Refuse a rule that would take hours, or fill the memory."""
    points = n_points**n_factors
    if points > _MOST_POINTS or points * n_responses > _MOST_COST:
        seconds = points * n_responses * _SECONDS_PER_COST
        raise InputError(
            f"{n_factors} factors with {n_points} points each need {points:,} points per person: "
            f"about {seconds:,.0f} s for each pass over the data, of which a fit takes dozens. Use "
            "fewer factors or points, a sample of the people, or a bifactor model, which needs "
            "two dimensions however many factors it has."
        )


def points_for(n_factors: int, most: int) -> int:
    """The finest adaptive rule with at most `most` points, or the coarsest."""
    return max([3, *(n for n in _LADDERS[True] if n**n_factors <= most)])


def posterior_moments(
    curves: Curves, responses: Categories, n_points: int
) -> tuple[Floats, Floats]:
    """Each person's posterior mean and covariance."""
    n_factors = curves.direction.shape[1]
    centre, precision = curves.modes(responses, np.zeros((len(responses), n_factors)))
    root, rule = _roots(precision), product_rule(n_factors, n_points, True)
    posterior = posteriors(responses, centre, root, *rule, curves.direction, curves.cubics)
    first = posterior @ rule[0].T
    second = (posterior[:, None] * rule[0]) @ rule[0].T - first[:, :, None] * first[:, None]
    return centre + (root @ first[:, :, None])[:, :, 0], root @ second @ root.transpose(0, 2, 1)


def _roots(precision: Floats) -> Floats:
    return np.linalg.cholesky(np.linalg.inv(precision))


@dataclass(frozen=True, eq=False)
class Placement:
    """Where each pattern's points lie, and the parameters that put them there."""

    phi: Floats
    centre: Floats
    root: Floats

    @cached_property
    def log_volume(self) -> Floats:
        return np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)


@dataclass(frozen=True, eq=False)
class SeveralFactors(Quadrature):
    """`n_points` in each dimension. An automatic rule adds more until the likelihood settles."""

    layout: Layout
    responses: Categories  # [pattern, item]
    weight: Floats
    squared_weight: Floats
    adaptive: bool
    n_points: int
    automatic: bool
    placement: Placement
    known_error: float = math.inf

    @classmethod
    def plan(
        cls, layout: Layout, responses: Categories, weights: tuple[Floats, Floats], adaptive: bool,
        phi: Floats, points: int | None,
    ) -> "SeveralFactors":  # fmt: skip
        """The user's number of points, or the first rung."""
        n, m = len(responses), layout.n_factors
        # With two factors a first rung costs more in overhead than it saves in points.
        n_points = points or max(_LADDERS[adaptive][0], 5 if m == 2 else 0)
        refuse_too_costly(m, n_points, int((responses >= 0).sum()))
        standard = Placement(phi, np.zeros((n, m)), np.tile(np.eye(m), (n, 1, 1)))
        rule = cls(layout, responses, *weights, adaptive, n_points, points is None, standard)
        return rule.placed(phi)

    @property
    def description(self) -> str:
        kind = "adaptive" if self.adaptive else "fixed"
        return f"{kind}, {self.n_points} points in each of {self.layout.n_factors} dimensions"

    @property
    def precision(self) -> float:
        return 0.1 if self._next_rung else 1e-5

    @property
    def information_cost(self) -> float:
        return len(self.responses) * len(self._rule[1]) * len(self.layout.top)

    def expect(self, phi: Floats) -> Expectation | None:
        curves = self._curves(phi)
        if np.isnan(curves.cubics).any():
            return None
        logliks, counts, by_direction = self._sums(curves)
        gradient = np.empty(self.layout.size)
        gradient[self.layout.one_factor[1]] = derivatives.gradient(
            curves.layout, [(curves.batches, counts)]
        )
        gradient[self.layout.slopes] = by_direction / (curves.lengths[:, None] * curves.cell)
        return Expectation(float((self.weight * logliks).sum()), logliks, gradient)

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        return derivatives.population_fisher(self.layout, phi, self.weight @ (self.responses >= 0))

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        n_points = min(9, points_for(self.layout.n_factors, _INFORMATION_POINTS))
        if self.adaptive and self.automatic and self.n_points > n_points:
            # Errors need three digits, which takes far fewer points than the likelihood's eight.
            return replace(self, n_points=n_points).information(phi, expectation)
        layout, curves = self.layout, self._curves(phi)
        missing, meat, bends = self._score_moments(curves)
        # Among the offsets, the curvature follows from the expected counts as with one factor.
        tables, places = [(curves.batches, self._sums(curves)[1])], layout.one_factor[1]
        complete = np.zeros_like(missing)
        single = derivatives.complete_information(curves.layout, tables, observed=True)
        complete[np.ix_(places, places)] = single.toarray()
        rows, columns = np.arange(layout.size)[:, None], layout.slopes[layout.item_of]
        by_slope = -bends / (curves.lengths[layout.item_of, None] * curves.cell)
        complete[rows, columns] = complete[columns, rows] = by_slope
        return complete - missing, meat

    def after_step(self, phi: Floats) -> "SeveralFactors":
        return self.placed(phi) if self._moved(phi) > _MOVE_WHILE_CLIMBING else self

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "SeveralFactors":
        if not (n_points := self._next_rung):
            return self.placed(phi) if self._moved(phi) > _MOVE_AT_MAXIMUM else self
        finer = replace(self, n_points=n_points).placed(phi)
        # Coarse rules can agree by chance, so no rung counts as more than 20 times better.
        before = self.known_error / 20 if self.known_error < math.inf else _TOLERANCE
        return replace(finer, known_error=max(finer.distance(phi, expectation), before))

    def error(self, phi: Floats, expectation: Expectation) -> float:
        if self.automatic:
            return self.known_error
        finer = replace(self, n_points=self.n_points + 2)
        affordable = finer.n_points**self.layout.n_factors <= _MOST_POINTS
        return finer.distance(phi, expectation) if affordable else math.inf

    @property
    def _rule(self) -> tuple[Floats, Floats]:
        return product_rule(self.layout.n_factors, self.n_points, self.adaptive)

    @cached_property
    def _next_rung(self) -> int | None:
        if not self.automatic or self.known_error < _TOLERANCE:
            return None
        most = min(_MOST_POINTS, _AUTOMATIC_COST / max(1, (self.responses >= 0).sum()))
        ladder = [n for n in _LADDERS[self.adaptive] if n**self.layout.n_factors <= most]
        # Four points are worth a pass only where seven are out of reach.
        return next((n for n in ladder if n > self.n_points and not (n == 4 and 7 in ladder)), None)

    def _curves(self, phi: Floats) -> Curves:
        # The cubics' error is of fourth order, and adds up over the responses.
        logits = min(0.15, 1.3 * (self.weight.sum() * len(self.layout.top)) ** -0.25)
        return Curves.of(self.layout, phi, 8.0, logits)

    def distance(self, phi: Floats, expectation: Expectation) -> float:
        own = self._sums(self._curves(phi))[0]
        return distance(self.weight, own, expectation.pattern_logliks)

    def _moved(self, phi: Floats) -> float:
        return float(np.abs(phi - self.placement.phi).max()) if self.adaptive else 0.0

    def placed(self, phi: Floats) -> "SeveralFactors":
        if not self.adaptive:
            return self
        curves, start = self._curves(phi), self.placement.centre
        chunks = split(len(start), _COST_PER_CHUNK // (10 * len(self.layout.top)))
        parts = list(map_chunks(lambda c: curves.modes(self.responses[c], start[c]), chunks))
        centre, precision = (np.concatenate(part) for part in zip(*parts, strict=True))
        return replace(self, placement=Placement(phi, centre, _roots(precision)))

    def _arguments(self, curves: Curves, chunk: slice) -> tuple[Any, ...]:
        own = self.responses, self.weight, self.placement.centre, self.placement.root
        return (*(values[chunk] for values in own), *self._rule, curves.direction, curves.cubics)

    def _sums(self, curves: Curves) -> tuple[Floats, Floats, Floats]:
        """The patterns' log-likelihoods, the counts at the knots, and the gradient by direction."""
        n, size = len(self.weight), _COST_PER_CHUNK // (len(self._rule[1]) * len(self.layout.top))
        # Each chunk has its own table of counts, so they must not be too many.
        chunks = split(n, max(size, -(-n // 32)))
        log_sums, by_cubic, by_direction = (
            [],
            np.zeros(curves.cubics.shape),
            np.zeros(curves.direction.shape),
        )
        for part in map_chunks(lambda c: expect(*self._arguments(curves, c)), chunks):
            log_sums.append(part[0])
            by_cubic += part[1]
            by_direction += part[2]
        return (
            np.concatenate(log_sums) + self.placement.log_volume,
            curves.counts(by_cubic),
            by_direction,
        )

    def _score_moments(self, curves: Curves) -> tuple[Floats, Floats, Floats]:
        layout = self.layout
        width = max(len(batch.family.slope_map) for batch in curves.batches)
        scores = np.zeros((*curves.cubics.shape[:2], width, curves.cubics.shape[2] + 3))
        multiples = np.zeros((len(layout.top), width))
        for batch in curves.batches:
            _, n_categories, n_offsets, _ = batch.z_scores.shape
            scores[batch.items, :n_categories, :n_offsets] = batch.z_scores
            multiples[batch.items, :n_offsets] = batch.family.slope_map[:, 0]
        tables: Any = to_cubics(scores), multiples, layout.bounds
        missing, meat = np.zeros((2, layout.size, layout.size))
        bends = np.zeros((layout.size, layout.n_factors))
        chunks = split(len(self.weight), _SCORES_PER_CHUNK // (layout.size * len(self._rule[1])))
        parts = map_chunks(lambda c: score_deviations(*self._arguments(curves, c), *tables), chunks)
        for chunk, (deviations, means, bend) in zip(chunks, parts, strict=True):
            flat = deviations.reshape(layout.size, -1)
            missing += flat @ flat.T
            meat += (means.T * self.squared_weight[chunk]) @ means
            bends += bend
        return missing, meat, bends
