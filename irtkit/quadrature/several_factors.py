"""Quadrature over several factors: a product rule, placed at each pattern's posterior mode."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from irtkit.kernels.adaptive import Rule, expect, posteriors, score_deviations
from irtkit.models.layout import Layout
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.quadrature import derivatives
from irtkit.quadrature.curves import Curves, to_cubics
from irtkit.quadrature.rule import Expectation, Quadrature, distance
from irtkit.quadrature.two_tier import AFFORDABLE, TwoTier
from irtkit.support.arrays import Categories, Floats, Ints, Sparse
from irtkit.support.errors import InputError
from irtkit.support.parallel import map_chunks, split

_LADDERS = {True: (3, 4, 5, 7, 9, 11, 15, 21, 31), False: (9, 13, 18, 25, 35, 49, 69, 97)}
_TOLERANCE = 0.04  # in log-likelihood between two rungs; the higher is several times nearer
_CHECKED = 0.02  # the same at the end, against a finer rule
# Beyond this slope a posterior has an edge, which Gauss-Hermite points close in on only slowly.
_STEEP = {2: 4.0, 3: 6.0}
_INFORMATION_POINTS, _INFORMATION_COST, _FEWEST_PATTERNS = 1100, 1e10, 200
# In item probabilities for one pass over the data. A hundred million take about half a second.
_AUTOMATIC_COST, _MOST_COST, _SECONDS_PER_COST = 3e8, 4e9, 5e-9
_MOST_POINTS, _MANY_POINTS = 200_000, 1000
_COST_PER_CHUNK, _COST_PER_CELL, _SCORES_PER_CHUNK = 400_000, 6, 4_000_000
_MOVE_WHILE_CLIMBING, _MOVE_AT_MAXIMUM = 0.3, 0.01
# The estimates and the points can chase each other for ever.
_MOST_REPLACINGS = 8


@cache
def product_rule(n_factors: int, n_points: int, hermite: bool) -> tuple[Floats, Floats]:
    """Nodes [factor, point], and their log weights over the normal density there."""
    if hermite:
        x, w = np.polynomial.hermite_e.hermegauss(n_points)
    else:
        x = np.linspace(-1, 1, n_points) * min(6.0, math.sqrt(n_points))
        w = np.exp(-(x**2) / 2)
    index = np.indices((n_points,) * n_factors).reshape(n_factors, -1)
    weights = (w / w.sum())[index].prod(axis=0)
    # The corners hold next to no weight. An extreme pattern's posterior has one long tail, though,
    # so the adaptive rule must reach further than a normal would need.
    kept = np.linalg.norm(x[index], axis=0) <= (10 if hermite else 5.5 + math.sqrt(n_factors))
    nodes = np.ascontiguousarray(x[index[:, kept]])
    return nodes, np.log(weights[kept] / weights[kept].sum()) + (nodes**2).sum(axis=0) / 2


@cache
def node_tree(n_factors: int, n_points: int, hermite: bool) -> Rule:
    """`product_rule` as the kernels take it."""
    nodes, log_weights = product_rule(n_factors, n_points, hermite)
    changes = np.logical_or.accumulate(np.diff(nodes, prepend=np.inf) != 0)
    levels, parents = np.append(0, changes.sum(axis=1).cumsum()), [np.full(changes[0].sum(), -1)]
    for f in range(1, n_factors):
        parents.append((levels[f - 1] + changes[f - 1].cumsum() - 1)[changes[f]])
    tree = np.hstack([nodes[:, own] for own in changes])
    return np.ascontiguousarray(tree), log_weights, levels, np.concatenate(parents)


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
    posterior = posteriors(
        responses, centre, root, node_tree(n_factors, n_points, True), curves.for_kernels
    )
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
    kind: str  # the user's `quadrature`
    n_points: int
    automatic: bool
    placement: Placement
    known_error: float = math.inf
    replacings: int = 0

    @classmethod
    def plan(
        cls, layout: Layout, responses: Categories, weights: tuple[Floats, Floats], kind: str,
        phi: Floats, points: int | None,
    ) -> "SeveralFactors":  # fmt: skip
        """The user's number of points, or the first rung."""
        n, m, adaptive = len(responses), layout.n_factors, kind in ("auto", "adaptive")
        # With two factors a first rung costs more in overhead than it saves in points.
        n_points = points or max(_LADDERS[adaptive][0], 5 if m == 2 else 0)
        refuse_too_costly(m, n_points, int((responses >= 0).sum()))
        standard = Placement(phi, np.zeros((n, m)), np.tile(np.eye(m), (n, 1, 1)))
        rule = cls(layout, responses, *weights, kind, n_points, points is None, standard)
        return rule.placed(phi)

    @property
    def adaptive(self) -> bool:
        return self.kind in ("auto", "adaptive")

    @property
    def description(self) -> str:
        kind = "adaptive" if self.adaptive else self.kind.replace("gauss-h", "Gauss-H")
        return f"{kind}, {self.n_points} points in each of {self.layout.n_factors} dimensions"

    @property
    def precision(self) -> float:
        return 0.1 if self.next_rung else 1e-5

    @property
    def information_cost(self) -> float:
        return len(self.responses) * len(self.rule[1]) * len(self.layout.max_score)

    def expect(self, phi: Floats) -> Expectation | None:
        curves = self.curves(phi)
        if np.isnan(curves.cubics).any():
            return None
        logliks, counts, by_direction = self.sums(curves)
        gradient = np.empty(self.layout.size)
        gradient[self.layout.one_factor[1]] = derivatives.gradient(
            curves.layout, [(curves.batches, counts)]
        )
        gradient[self.layout.slopes] = by_direction / (curves.lengths[:, None] * curves.cell)
        return Expectation(float((self.weight * logliks).sum()), logliks, gradient)

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        return derivatives.population_fisher(self.layout, phi, self.weight @ (self.responses >= 0))

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        n, coarse = (
            len(self.weight),
            replace(self, n_points=min(9, points_for(self.layout.n_factors, _INFORMATION_POINTS))),
        )
        cost = n * len(self.rule[1]) * self.layout.size**2
        share = max(
            len(coarse.rule[1]) / len(self.rule[1]) / 2,
            _INFORMATION_COST / cost,
            _FEWEST_PATTERNS / n,
        )
        if (
            not (self.adaptive and self.automatic and self.n_points > coarse.n_points)
            or share > 1 / 3
        ):
            return self.on_own_points(phi)
        # A coarse rule for everybody, and what this one adds to that for a sample.
        every = int(1 / share)
        whole, fine, rough = (
            coarse.on_own_points(phi),
            *(own.sample(every).on_own_points(phi) for own in (self, coarse)),
        )
        return whole[0] + fine[0] - rough[0], whole[1]

    def _sampled_rows(self, every: int) -> Ints:
        return np.random.default_rng(0).permutation(len(self.weight))[::every]

    def sample(self, every: int) -> "SeveralFactors":
        rows, where = self._sampled_rows(every), self.placement
        scale = self.weight.sum() / self.weight[rows].sum()
        return replace(
            self,
            responses=self.responses[rows],
            weight=scale * self.weight[rows],
            squared_weight=scale * self.squared_weight[rows],
            placement=Placement(where.phi, where.centre[rows], where.root[rows]),
        )

    def on_own_points(self, phi: Floats) -> tuple[Floats, Floats]:
        layout, curves = self.layout, self.curves(phi)
        missing, meat, bends = self._score_moments(curves)
        # Among the offsets, the curvature follows from the expected counts as with one factor.
        tables, places = [(curves.batches, self.sums(curves)[1])], layout.one_factor[1]
        complete = np.zeros_like(missing)
        single = derivatives.complete_information(curves.layout, tables, observed=True)
        complete[np.ix_(places, places)] = single.toarray()
        rows, columns = np.arange(layout.size)[:, None], layout.slopes[layout.item_of]
        by_slope = -bends / (curves.lengths[layout.item_of, None] * curves.cell)
        complete[rows, columns] = complete[columns, rows] = by_slope
        return complete - missing, meat

    def after_step(self, phi: Floats) -> Quadrature:
        if grid := self._even_grid(phi, only_if_steep=True):
            return grid
        return self.placed(phi) if self._moved(phi) > _MOVE_WHILE_CLIMBING else self

    def at_maximum(self, phi: Floats, expectation: Expectation) -> Quadrature:
        if grid := self._even_grid(phi, only_if_steep=True):
            return grid
        if not (n_points := self.next_rung):
            if self._moved(phi) > _MOVE_AT_MAXIMUM and self.replacings < _MOST_REPLACINGS:
                return replace(self.placed(phi), replacings=self.replacings + 1)
            if not self.automatic or (error := self.error(phi, expectation)) < _CHECKED:
                return self
            doubted = replace(self, known_error=max(error, _TOLERANCE))
            if not (n_points := doubted.next_rung):
                return self._even_grid(phi, only_if_steep=False) or self
        finer = replace(self, n_points=n_points).placed(phi)
        # Coarse rules can agree by chance, so no rung counts as more than 20 times better.
        before = self.known_error / 20 if self.known_error < math.inf else _TOLERANCE
        return replace(finer, known_error=max(finer.distance(phi, expectation), before))

    def error(self, phi: Floats, expectation: Expectation) -> float:
        if (key := phi.tobytes()) not in self._errors:
            self._errors[key] = self._error(phi, expectation)
        return self._errors[key]

    @cached_property
    def _errors(self) -> dict[bytes, float]:
        return {}

    def _error(self, phi: Floats, expectation: Expectation) -> float:
        m, steepest = self.layout.n_factors, self._steepest(phi)
        if m in _STEEP and (steepest > _STEEP[2] or not self.adaptive):
            grid = self._as_grid(phi)
            if grid.cost(grid.needed(phi)) < 10 * AFFORDABLE:
                return distance(
                    self.weight, grid.finer(phi).logliks(phi), expectation.pattern_logliks
                )
        # Adaptive points judge the others too.
        n_points = (
            self.n_points + max(2, self.n_points // 3)
            if self.adaptive
            else points_for(m, 10 * _INFORMATION_POINTS)
        )
        n_points = next(
            n for n in range(n_points, 0, -1) if n**m <= 6 * _MOST_POINTS or n == self.n_points + 1
        )
        finer = replace(self, kind="adaptive", n_points=n_points)
        every = math.ceil(len(finer.rule[1]) * (self.responses >= 0).sum() / (3 * _AUTOMATIC_COST))
        rows = self._sampled_rows(every)
        sample = finer.sample(every).placed(phi)
        error = distance(
            sample.weight,
            sample.sums(sample.curves(phi), False)[0],
            expectation.pattern_logliks[rows],
        )
        # With steep slopes the finer rule has itself gone only part of the way.
        return error * (2 if steepest > _STEEP[2] else 1)

    def _steepest(self, phi: Floats) -> float:
        one = self.layout.one_factor[0]
        lengths = np.linalg.norm(phi[self.layout.slopes], axis=1)
        return float(
            (
                lengths
                * [LOGITS_PER_UNIT[getattr(family, "link", "logit")] for family in one.families]
            ).max()
        )

    def _as_grid(self, phi: Floats) -> TwoTier:
        columns = np.tile(np.arange(self.layout.n_factors), (len(self.layout.max_score), 1))
        return replace(
            TwoTier.plan(
                self.layout, columns, self.responses, (self.weight, self.squared_weight), phi, None
            ),
            whole=True,
        )

    def _even_grid(self, phi: Floats, only_if_steep: bool) -> TwoTier | None:
        """If the user left the choice open, and it is affordable."""
        bound = _STEEP.get(self.layout.n_factors)
        if not (bound and self.automatic and self.kind in ("auto", "fixed")) or (
            only_if_steep and self._steepest(phi) < bound
        ):
            return None
        grid = self._as_grid(phi)
        return grid if grid.cost(grid.needed(phi)) < AFFORDABLE else None

    @property
    def rule(self) -> tuple[Floats, Floats]:
        return product_rule(self.layout.n_factors, self.n_points, self.kind != "fixed")

    @cached_property
    def next_rung(self) -> int | None:
        if not self.automatic or self.known_error < _TOLERANCE:
            return None
        most = min(_MOST_POINTS, _AUTOMATIC_COST / max(1, (self.responses >= 0).sum()))
        ladder = [n for n in _LADDERS[self.adaptive] if n**self.layout.n_factors <= most]
        # Four points are worth a pass only where seven are out of reach.
        return next((n for n in ladder if n > self.n_points and not (n == 4 and 7 in ladder)), None)

    def curves(self, phi: Floats) -> Curves:
        # The cubics' error is of fourth order, and adds up over the responses.
        logits = min(0.15, 1.3 * (self.weight.sum() * len(self.layout.max_score)) ** -0.25)
        return Curves.of(self.layout, phi, 8.0, logits)

    def distance(self, phi: Floats, expectation: Expectation) -> float:
        own = self.sums(self.curves(phi), False)[0]
        return distance(self.weight, own, expectation.pattern_logliks)

    def _moved(self, phi: Floats) -> float:
        return float(np.abs(phi - self.placement.phi).max()) if self.adaptive else 0.0

    def placed(self, phi: Floats) -> "SeveralFactors":
        if not self.adaptive:
            return self
        curves, start = self.curves(phi), self.placement.centre
        chunks = split(len(start), _COST_PER_CHUNK // (10 * len(self.layout.max_score)))
        parts = list(map_chunks(lambda c: curves.modes(self.responses[c], start[c]), chunks))
        centre, precision = (np.concatenate(part) for part in zip(*parts, strict=True))
        return replace(self, placement=Placement(phi, centre, _roots(precision)))

    def _arguments(self, curves: Curves, chunk: slice) -> tuple[Any, ...]:
        own = self.responses, self.weight, self.placement.centre, self.placement.root
        return (*(values[chunk] for values in own), self._tree, curves.for_kernels)

    @property
    def _tree(self) -> Rule:
        return node_tree(self.layout.n_factors, self.n_points, self.kind != "fixed")

    def sums(self, curves: Curves, with_gradient: bool = True) -> tuple[Floats, Floats, Floats]:
        """The patterns' log-likelihoods, the counts at the knots, and the gradient by direction."""
        # Each chunk has its own table of counts, so they must not be too many.
        n, cost = len(self.weight), len(self.rule[1]) * len(self.layout.max_score)
        size = max(_COST_PER_CHUNK, _COST_PER_CELL * curves.cubics.size) // cost
        chunks = split(n, max(size, -(-n // 16)))
        log_sums, by_cubic, by_direction = (
            [],
            np.zeros(curves.cubics.shape),
            np.zeros(curves.direction.shape),
        )

        def of(chunk: slice) -> tuple[Floats, Floats, Floats]:
            arguments: Any = *self._arguments(curves, chunk), with_gradient
            return expect(*arguments)

        for part in map_chunks(of, chunks):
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
        multiples = np.zeros((len(layout.max_score), width))
        for batch in curves.batches:
            _, n_categories, n_offsets, _ = batch.z_scores.shape
            scores[batch.items, :n_categories, :n_offsets] = batch.z_scores
            multiples[batch.items, :n_offsets] = batch.family.slope_map[:, 0]
        # A score varies only down to the level of its item, or of its slope's factor.
        depth = curves.for_kernels[2][layout.item_of]
        depth[layout.slopes] = np.maximum(depth[layout.slopes], np.arange(layout.n_factors))
        rows, levels = np.argsort(np.argsort(-depth, kind="stable")), self._tree[2]
        tables: Any = to_cubics(scores), multiples, layout.bounds, rows
        missing, meat = np.zeros((2, layout.size, layout.size))
        bends = np.zeros((layout.size, layout.n_factors))
        chunks = split(len(self.weight), _SCORES_PER_CHUNK // (layout.size * levels[-1]))
        # A rule this large is not good to seven digits.
        precision: type[np.floating] = (
            np.float32 if len(self.rule[1]) >= _MANY_POINTS else np.float64
        )

        def of(chunk: slice) -> tuple[Floats, Floats, Floats]:
            columns = (chunk.stop - chunk.start) * levels
            steps, products = np.zeros((layout.size, columns[-1]), precision), np.zeros_like(meat)
            arguments: Any = *self._arguments(curves, chunk), *tables, steps
            means, bend = score_deviations(*arguments)
            for f in range(layout.n_factors):
                own = steps[: (n := (depth >= f).sum()), columns[f] : columns[f + 1]]
                products[:n, :n] += own @ own.T
            return products, means, bend

        for chunk, (products, means, bend) in zip(chunks, map_chunks(of, chunks), strict=True):
            missing += products
            meat += (means.T * self.squared_weight[chunk]) @ means
            bends += bend
        return missing[np.ix_(rows, rows)], meat, bends
