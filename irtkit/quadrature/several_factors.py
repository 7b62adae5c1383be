"""Quadrature over several factors, by a product of one rule in each dimension.

By default the rule is adaptive. Each response pattern has the points ξ = centre + root @ node,
where the nodes are Gauss-Hermite's, the centre is its posterior mode, and root @ root' is the
inverse of the precision there. With w a node's weight and n the standard normal density, its
marginal likelihood is approximated by

    det(root) Σ w [n(ξ) / n(node)] P(responses | ξ).

The kinds "fixed" and "gauss-hermite" leave the nodes where they are, the same for everybody.

The cost grows as (points per dimension)^factors. So an automatic rule starts with few points, and
each time the optimizer reaches a maximum it moves to the next number in `_POINT_COUNTS`, until the
log-likelihood settles or more would cost too much. With two or three factors and steep slopes it
changes to the even grid of `two_tier`.

The items are tabulated by `curves`, and the loops are in `kernels.adaptive`.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import cast

import numpy as np

from irtkit.kernels.adaptive import ItemTables, NodeTree, expect, posteriors, score_deviations
from irtkit.models.layout import Layout
from irtkit.models.links import LOGITS_PER_UNIT
from irtkit.quadrature import derivatives
from irtkit.quadrature.curves import Curves, to_cubics
from irtkit.quadrature.rule import Expectation, Quadrature, loglik_distance
from irtkit.quadrature.two_tier import AFFORDABLE_COST, TwoTier
from irtkit.support.arrays import Categories, Floats, Ints, Sparse
from irtkit.support.errors import InputError
from irtkit.support.parallel import map_chunks, split

# The numbers of points per dimension that an automatic rule goes through, by whether it adapts.
_POINT_COUNTS = {True: (3, 4, 5, 7, 9, 11, 15, 21, 31), False: (9, 13, 18, 25, 35, 49, 69, 97)}
# The difference in log-likelihood allowed between two successive rules. The finer of the two is
# several times nearer than that to the exact value.
_TOLERANCE = 0.04
_FINAL_TOLERANCE = 0.02  # the same for the check at the end, against a still finer rule
# By the number of factors. Beyond this slope a posterior has an edge, which Gauss-Hermite points
# close in on only slowly.
_STEEP_SLOPE = {2: 4.0, 3: 6.0}

# A cost is the number of item probabilities in one pass over the data. A hundred million take about
# half a second.
_SECONDS_PER_COST = 5e-9
_MAX_AUTOMATIC_COST = 3e8  # an automatic rule adds no points beyond this
_MAX_COST = 4e9  # a rule beyond this is refused
_MAX_POINTS = 200_000  # per pattern

# For the information of a large fit, everybody gets a coarse rule and only a sample the final one.
_COARSE_POINTS = 1100  # the most points that the coarse rule aims at
_INFORMATION_COST = 1e10  # patterns × points × parameters² that the sample can always afford
_MIN_SAMPLED_PATTERNS = 200
_SINGLE_PRECISION_POINTS = 1000  # from this many points on, Cov(s) is summed in single precision

# The sizes of the chunks of patterns that go to the threads.
_COST_PER_CHUNK = 400_000
_COST_PER_CELL = 6  # the cost that a chunk should have for each cell of its table of counts
_SCORES_PER_CHUNK = 4_000_000

# The points stay put while no parameter moves by more than this.
_MAX_MOVE_AFTER_STEP = 0.3
_MAX_MOVE_AT_MAXIMUM = 0.01
# Without a limit, the estimates and the points could chase each other for ever.
_MAX_RECENTRINGS = 8


@cache
def product_rule(n_factors: int, n_points: int, hermite: bool) -> tuple[Floats, Floats]:
    """Return the nodes [factor, point] of a product rule, and their log weights.

    Each dimension has `n_points`, Gauss-Hermite or evenly spaced. The weights are for a standard
    normal, and are divided by exp(−|node|² / 2), so the integrand must include that density. The
    last factor changes fastest.
    """
    if hermite:
        x, w = np.polynomial.hermite_e.hermegauss(n_points)
    else:
        x = np.linspace(-1, 1, n_points) * min(6.0, math.sqrt(n_points))
        w = np.exp(-(x**2) / 2)
    index = np.indices((n_points,) * n_factors).reshape(n_factors, -1)
    weights = (w / w.sum())[index].prod(axis=0)
    # The corners hold next to no weight. An extreme pattern's posterior has one long tail, though,
    # so the adaptive rule must reach further than a normal would need.
    radius = 10 if hermite else 5.5 + math.sqrt(n_factors)
    kept = np.linalg.norm(x[index], axis=0) <= radius
    nodes = np.ascontiguousarray(x[index[:, kept]])
    return nodes, np.log(weights[kept] / weights[kept].sum()) + (nodes**2).sum(axis=0) / 2


@cache
def node_tree(n_factors: int, n_points: int, hermite: bool) -> NodeTree:
    """Return `product_rule` as the tree that `kernels.adaptive` describes."""
    nodes, log_weights = product_rule(n_factors, n_points, hermite)
    # is_new[f, q]: point q differs from the one before it in one of the coordinates 0 to f, and so
    # begins a new node on level f.
    is_new = np.logical_or.accumulate(np.diff(nodes, prepend=np.inf) != 0)
    level_bounds = np.append(0, is_new.sum(axis=1).cumsum())
    parents = [np.full(is_new[0].sum(), -1)]
    for f in range(1, n_factors):
        node_above = level_bounds[f - 1] + is_new[f - 1].cumsum() - 1
        parents.append(node_above[is_new[f]])
    tree_nodes = np.hstack([nodes[:, on_level] for on_level in is_new])
    return np.ascontiguousarray(tree_nodes), log_weights, level_bounds, np.concatenate(parents)


def refuse_too_costly(n_factors: int, n_points: int, n_responses: int) -> None:
    """Refuse a rule that would take hours, or fill the memory."""
    points = n_points**n_factors
    if points > _MAX_POINTS or points * n_responses > _MAX_COST:
        seconds = points * n_responses * _SECONDS_PER_COST
        raise InputError(
            f"{n_factors} factors with {n_points} points each need {points:,} points per person: "
            f"about {seconds:,.0f} s for each pass over the data, of which a fit takes dozens. Use "
            "fewer factors or points, a sample of the people, or a bifactor model, which needs "
            "two dimensions however many factors it has."
        )


def points_per_dimension(n_factors: int, most: int) -> int:
    """Return the points per dimension of the finest adaptive rule with at most `most` in all.

    If even the coarsest rule has more, its 3 points are returned.
    """
    return max([3, *(n for n in _POINT_COUNTS[True] if n**n_factors <= most)])


def posterior_moments(
    curves: Curves, responses: Categories, n_points: int
) -> tuple[Floats, Floats]:
    """Return each person's posterior mean and covariance of ξ, by adaptive quadrature.

    `responses` is [person, item]. The results are [person, factor] and [person, factor, factor].
    """
    n_factors = curves.direction.shape[1]
    centre, precision = curves.modes(responses, np.zeros((len(responses), n_factors)))
    root = _covariance_roots(precision)
    nodes, _ = product_rule(n_factors, n_points, True)
    tree = node_tree(n_factors, n_points, True)
    posterior = posteriors(responses, centre, root, tree, curves.for_kernels)
    # The moments of the nodes, and then those of ξ = centre + root @ node.
    node_mean = posterior @ nodes.T
    second_moments = (posterior[:, None] * nodes) @ nodes.T
    node_covariance = second_moments - node_mean[:, :, None] * node_mean[:, None]
    mean = centre + (root @ node_mean[:, :, None])[:, :, 0]
    return mean, root @ node_covariance @ root.transpose(0, 2, 1)


def _covariance_roots(precision: Floats) -> Floats:
    """Return the lower triangular Cholesky factor of the inverse of each precision matrix."""
    return np.linalg.cholesky(np.linalg.inv(precision))


@dataclass(frozen=True, eq=False)
class Placement:
    """Where each pattern's points lie, and the parameters that put them there."""

    phi: Floats
    centre: Floats  # [pattern, factor]
    root: Floats  # [pattern, factor, factor], lower triangular

    @cached_property
    def log_volume(self) -> Floats:
        """Each pattern's log det(root), the Jacobian of the move from the nodes to ξ."""
        return np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)


@dataclass(frozen=True, eq=False)
class SeveralFactors(Quadrature):
    """The product rule with `n_points` in each dimension."""

    layout: Layout
    responses: Categories  # [pattern, item]
    weight: Floats
    squared_weight: Floats
    kind: str  # the user's `quadrature`
    n_points: int
    automatic: bool  # whether the rule may add points, because the user gave no number
    placement: Placement
    known_error: float = math.inf  # as judged from the coarser rule before this one
    n_recentrings: int = 0  # how often the points were only moved at a maximum

    @classmethod
    def plan(
        cls,
        layout: Layout,
        responses: Categories,
        weights: tuple[Floats, Floats],
        kind: str,
        phi: Floats,
        points: int | None,
    ) -> "SeveralFactors":
        """Return a rule with the user's number of points, or the first automatic one.

        `weights` are the patterns' `weight` and `squared_weight`.
        """
        n_patterns, n_factors = len(responses), layout.n_factors
        adaptive = kind in ("auto", "adaptive")
        first_n_points = _POINT_COUNTS[adaptive][0]
        if n_factors == 2:
            # A coarser first rule would cost more in overhead than it saves in points.
            first_n_points = max(first_n_points, 5)
        n_points = points or first_n_points
        refuse_too_costly(n_factors, n_points, int((responses >= 0).sum()))
        centre = np.zeros((n_patterns, n_factors))
        root = np.tile(np.eye(n_factors), (n_patterns, 1, 1))
        placement = Placement(phi, centre, root)
        rule = cls(layout, responses, *weights, kind, n_points, points is None, placement)
        return rule.recentred(phi)

    @property
    def adaptive(self) -> bool:
        return self.kind in ("auto", "adaptive")

    @property
    def description(self) -> str:
        kind = "adaptive" if self.adaptive else self.kind.replace("gauss-h", "Gauss-H")
        return f"{kind}, {self.n_points} points in each of {self.layout.n_factors} dimensions"

    @property
    def stopping_tolerance(self) -> float:
        # A rough maximum will do on a rule that is about to be replaced.
        return 0.1 if self.next_n_points else 1e-5

    @property
    def information_cost(self) -> float:
        return len(self.responses) * self.n_nodes * len(self.layout.max_score)

    @property
    def n_nodes(self) -> int:
        """The number of points that each pattern has, over all dimensions."""
        _, log_weights = product_rule(self.layout.n_factors, self.n_points, self.kind != "fixed")
        return len(log_weights)

    def expect(self, phi: Floats) -> Expectation | None:
        curves = self.curves(phi)
        if np.isnan(curves.cubics).any():
            return None
        logliks, counts, direction_gradient = self._e_step(curves)
        # The offsets' gradient is that of the one-factor items. The slopes' follows from the
        # directions', since slopes = direction × slope length × cell width.
        gradient = np.empty(self.layout.size)
        places = self.layout.one_factor[1]
        gradient[places] = derivatives.gradient(curves.layout, [(curves.batches, counts)])
        slope_per_direction = curves.slope_lengths[:, None] * curves.cell_width
        gradient[self.layout.slope_positions] = direction_gradient / slope_per_direction
        return Expectation(float((self.weight * logliks).sum()), logliks, gradient)

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        return derivatives.population_fisher(self.layout, phi, self.weight @ (self.responses >= 0))

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        """Return the observed information and the meat.

        In a large fit, they come from a coarse rule for everybody. The information is then
        corrected by the difference between this rule and the coarse one in a sample of patterns.
        """
        n_patterns = len(self.weight)
        coarse = replace(
            self, n_points=min(9, points_per_dimension(self.layout.n_factors, _COARSE_POINTS))
        )
        cost = n_patterns * self.n_nodes * self.layout.size**2
        sampled_share = max(
            coarse.n_nodes / self.n_nodes / 2,
            _INFORMATION_COST / cost,
            _MIN_SAMPLED_PATTERNS / n_patterns,
        )
        may_sample = self.adaptive and self.automatic and self.n_points > coarse.n_points
        if not may_sample or sampled_share > 1 / 3:
            return self.full_information(phi)
        every = int(1 / sampled_share)
        information, meat = coarse.full_information(phi)
        fine_in_sample, _ = self.sample(every).full_information(phi)
        coarse_in_sample, _ = coarse.sample(every).full_information(phi)
        return information + fine_in_sample - coarse_in_sample, meat

    def _sampled_rows(self, every: int) -> Ints:
        """Return one in `every` patterns, chosen at random but the same each time."""
        return np.random.default_rng(0).permutation(len(self.weight))[::every]

    def sample(self, every: int) -> "SeveralFactors":
        """Return this rule for one in `every` patterns, weighted up to stand for them all."""
        rows = self._sampled_rows(every)
        placement = self.placement
        scale = self.weight.sum() / self.weight[rows].sum()
        return replace(
            self,
            responses=self.responses[rows],
            weight=scale * self.weight[rows],
            squared_weight=scale * self.squared_weight[rows],
            placement=Placement(placement.phi, placement.centre[rows], placement.root[rows]),
        )

    def full_information(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return the observed information and the meat, from all this rule's patterns and nodes."""
        layout = self.layout
        curves = self.curves(phi)
        missing, meat, second_derivatives = self._score_moments(curves)
        # Among the offsets, the complete-data information follows from the expected counts as with
        # one factor.
        counts = self._e_step(curves)[1]
        tables = [(curves.batches, counts)]
        one_factor = derivatives.complete_information(curves.layout, tables, observed=True)
        places = layout.one_factor[1]
        complete = np.zeros_like(missing)
        complete[np.ix_(places, places)] = one_factor.toarray()
        # Between each parameter and the slopes of its item, it comes from the kernel.
        rows, columns = np.arange(layout.size)[:, None], layout.slope_positions[layout.item_of]
        slope_per_direction = curves.slope_lengths[layout.item_of, None] * curves.cell_width
        with_slopes = -second_derivatives / slope_per_direction
        complete[rows, columns] = complete[columns, rows] = with_slopes
        return complete - missing, meat

    def after_step(self, phi: Floats) -> Quadrature:
        grid = self._switch_to_even_grid(phi, only_if_steep=True)
        if grid is not None:
            return grid
        return self.recentred(phi) if self._largest_move(phi) > _MAX_MOVE_AFTER_STEP else self

    def at_maximum(self, phi: Floats, expectation: Expectation) -> Quadrature:
        """Return the next finer rule if one is due, or else recentre and check this one."""
        grid = self._switch_to_even_grid(phi, only_if_steep=True)
        if grid is not None:
            return grid
        n_points = self.next_n_points
        if n_points is None:
            has_moved = self._largest_move(phi) > _MAX_MOVE_AT_MAXIMUM
            if has_moved and self.n_recentrings < _MAX_RECENTRINGS:
                return replace(self.recentred(phi), n_recentrings=self.n_recentrings + 1)
            if not self.automatic:
                return self
            error = self.error(phi, expectation)
            if error < _FINAL_TOLERANCE:
                return self
            # The check failed, so go on to more points if they are affordable.
            n_points = replace(self, known_error=max(error, _TOLERANCE)).next_n_points
            if n_points is None:
                grid = self._switch_to_even_grid(phi, only_if_steep=False)
                return self if grid is None else grid
        finer = replace(self, n_points=n_points).recentred(phi)
        # Coarse rules can agree by chance, so none counts as over 20 times better than the last.
        error_floor = self.known_error / 20 if self.known_error < math.inf else _TOLERANCE
        return replace(finer, known_error=max(finer.distance(phi, expectation), error_floor))

    def error(self, phi: Floats, expectation: Expectation) -> float:
        key = phi.tobytes()
        if key not in self._errors:
            self._errors[key] = self._estimate_error(phi, expectation)
        return self._errors[key]

    @cached_property
    def _errors(self) -> dict[bytes, float]:
        """The results of `error` so far, by φ."""
        return {}

    def _estimate_error(self, phi: Floats, expectation: Expectation) -> float:
        """Return the distance of the E-step's log-likelihood from that of a more accurate rule.

        With two or three factors, a fine even grid judges steep or non-adaptive rules if it is
        affordable. Otherwise a finer adaptive rule does, on a sample of the patterns if need be.
        """
        n_factors = self.layout.n_factors
        steep = self._steepest_slope(phi) > _STEEP_SLOPE[2]
        if n_factors in _STEEP_SLOPE and (steep or not self.adaptive):
            grid = self._as_even_grid(phi)
            if grid.cost(grid.needed_sizes(phi)) < 10 * AFFORDABLE_COST:
                logliks = grid.finer(phi).logliks(phi)
                return loglik_distance(self.weight, logliks, expectation.pattern_logliks)
        if self.adaptive:
            n_points = self.n_points + max(2, self.n_points // 3)
        else:
            n_points = points_per_dimension(n_factors, 10 * _COARSE_POINTS)
        # Cut back a rule that is too large, but stop at one point more than this rule has.
        while n_points**n_factors > 6 * _MAX_POINTS and n_points != self.n_points + 1:
            n_points -= 1
        finer = replace(self, kind="adaptive", n_points=n_points)
        cost = finer.n_nodes * (self.responses >= 0).sum()
        every = math.ceil(cost / (3 * _MAX_AUTOMATIC_COST))
        rows = self._sampled_rows(every)
        sample = finer.sample(every).recentred(phi)
        logliks = sample.logliks(phi)
        error = loglik_distance(sample.weight, logliks, expectation.pattern_logliks[rows])
        # With steep slopes the finer rule has itself gone only part of the way.
        return 2 * error if steep else error

    def _steepest_slope(self, phi: Floats) -> float:
        """Return the greatest length of an item's vector of slopes, in logits per SD."""
        families = self.layout.one_factor[0].families
        logits_per_unit = [LOGITS_PER_UNIT[getattr(family, "link", "logit")] for family in families]
        lengths = np.linalg.norm(phi[self.layout.slope_positions], axis=1)
        return float((lengths * logits_per_unit).max())

    def _as_even_grid(self, phi: Floats) -> TwoTier:
        """Return an even grid over all the factors, as a two-tier rule with a single block."""
        columns = np.tile(np.arange(self.layout.n_factors), (len(self.layout.max_score), 1))
        weights = self.weight, self.squared_weight
        grid = TwoTier.plan(self.layout, columns, self.responses, weights, phi, None)
        return replace(grid, is_full_grid=True)

    def _switch_to_even_grid(self, phi: Floats, only_if_steep: bool) -> TwoTier | None:
        """Return an even grid to use in place of this rule, or None to keep this rule.

        It needs two or three factors, a user who left the choice open, and an affordable cost.
        """
        steep_slope = _STEEP_SLOPE.get(self.layout.n_factors)
        choice_is_open = self.automatic and self.kind in ("auto", "fixed")
        if steep_slope is None or not choice_is_open:
            return None
        if only_if_steep and self._steepest_slope(phi) < steep_slope:
            return None
        grid = self._as_even_grid(phi)
        return grid if grid.cost(grid.needed_sizes(phi)) < AFFORDABLE_COST else None

    @cached_property
    def next_n_points(self) -> int | None:
        """The points per dimension of the next rule, or None if none is needed or affordable."""
        if not self.automatic or self.known_error < _TOLERANCE:
            return None
        max_nodes = min(_MAX_POINTS, _MAX_AUTOMATIC_COST / max(1, (self.responses >= 0).sum()))
        choices = [n for n in _POINT_COUNTS[self.adaptive] if n**self.layout.n_factors <= max_nodes]
        # Four points are worth a pass only where seven are out of reach.
        if 7 in choices:
            choices = [n for n in choices if n != 4]
        return next((n for n in choices if n > self.n_points), None)

    def curves(self, phi: Floats) -> Curves:
        """Return the items tabulated at φ, more finely the more responses there are."""
        # The cubics' error is of fourth order, and adds up over the responses.
        logits = min(0.15, 1.3 * (self.weight.sum() * len(self.layout.max_score)) ** -0.25)
        return Curves.of(self.layout, phi, reach=8.0, logits=logits)

    def logliks(self, phi: Floats) -> Floats:
        """Return each pattern's log-likelihood, without computing the gradient."""
        return self._e_step(self.curves(phi), with_gradient=False)[0]

    def distance(self, phi: Floats, expectation: Expectation) -> float:
        """Return how far the log-likelihood on this rule is from that of another rule's E-step."""
        return loglik_distance(self.weight, self.logliks(phi), expectation.pattern_logliks)

    def _largest_move(self, phi: Floats) -> float:
        """Return the largest change in a parameter since adaptive points were placed, or else 0."""
        return float(np.abs(phi - self.placement.phi).max()) if self.adaptive else 0.0

    def recentred(self, phi: Floats) -> "SeveralFactors":
        """Return this rule with its points at the posterior modes under φ, if it is adaptive."""
        if not self.adaptive:
            return self
        curves = self.curves(phi)
        start = self.placement.centre

        def modes(chunk: slice) -> tuple[Floats, Floats]:
            return curves.modes(self.responses[chunk], start[chunk])

        chunks = split(len(start), _COST_PER_CHUNK // (10 * len(self.layout.max_score)))
        centres, precisions = zip(*map_chunks(modes, chunks), strict=True)
        root = _covariance_roots(np.concatenate(precisions))
        return replace(self, placement=Placement(phi, np.concatenate(centres), root))

    def _kernel_arguments(
        self, curves: Curves, chunk: slice
    ) -> tuple[Categories, Floats, Floats, Floats, NodeTree, ItemTables]:
        """Return the arguments that the kernels begin with, for a chunk of patterns."""
        return (
            self.responses[chunk],
            self.weight[chunk],
            self.placement.centre[chunk],
            self.placement.root[chunk],
            self._tree,
            curves.for_kernels,
        )

    @property
    def _tree(self) -> NodeTree:
        return node_tree(self.layout.n_factors, self.n_points, self.kind != "fixed")

    def _e_step(self, curves: Curves, with_gradient: bool = True) -> tuple[Floats, Floats, Floats]:
        """Return the patterns' log-likelihoods, the expected counts and the directions' gradient.

        The counts are [item, category, knot] and the gradient is [item, factor]. Both are zero
        unless `with_gradient` is true.
        """
        n_patterns = len(self.weight)
        cost_per_pattern = self.n_nodes * len(self.layout.max_score)
        # Each chunk has its own table of counts, so there must not be too many chunks.
        chunk_size = max(_COST_PER_CHUNK, _COST_PER_CELL * curves.cubics.size) // cost_per_pattern
        chunks = split(n_patterns, max(chunk_size, math.ceil(n_patterns / 16)))

        def run_kernel(chunk: slice) -> tuple[Floats, Floats, Floats]:
            return expect(*self._kernel_arguments(curves, chunk), with_gradient)

        log_sums = []
        cubic_gradient = np.zeros(curves.cubics.shape)
        direction_gradient = np.zeros(curves.direction.shape)
        for chunk_log_sums, by_cubic, by_direction in map_chunks(run_kernel, chunks):
            log_sums.append(chunk_log_sums)
            cubic_gradient += by_cubic
            direction_gradient += by_direction
        logliks = np.concatenate(log_sums) + self.placement.log_volume
        return logliks, curves.counts(cubic_gradient), direction_gradient

    def _offset_scores(self, curves: Curves) -> tuple[Floats, Floats]:
        """Return the `score_cubics` and the `multiples` that `score_deviations` takes."""
        n_items, max_categories, n_cells, _ = curves.cubics.shape
        max_offsets = max(len(batch.family.slope_map) for batch in curves.batches)
        scores = np.zeros((n_items, max_categories, max_offsets, n_cells + 3))
        multiples = np.zeros((n_items, max_offsets))
        for batch in curves.batches:
            _, n_categories, n_offsets, _ = batch.z_scores.shape
            scores[batch.items, :n_categories, :n_offsets] = batch.z_scores
            multiples[batch.items, :n_offsets] = batch.family.slope_map[:, 0]
        return to_cubics(scores), multiples

    def _score_moments(self, curves: Curves) -> tuple[Floats, Floats, Floats]:
        """Return the missing information, the meat, and the kernel's second derivatives.

        The last are [parameter, factor]; see `kernels.adaptive.score_deviations`.
        """
        layout = self.layout
        score_cubics, multiples = self._offset_scores(curves)
        _, _, last_factor = curves.for_kernels
        _, _, level_bounds, _ = self._tree
        # A parameter's score varies only down to the tree level of its item's last factor, or for a
        # slope that of its factor if that is deeper. The deepest parameters get the first rows,
        # so that each level's product needs only the leading rows.
        depth = last_factor[layout.item_of]
        depth[layout.slope_positions] = np.maximum(
            depth[layout.slope_positions], np.arange(layout.n_factors)
        )
        rows = np.argsort(np.argsort(-depth, kind="stable"))
        # A rule this large is itself not good to the seven digits of single precision.
        dtype: type[np.floating] = (
            np.float32 if self.n_nodes >= _SINGLE_PRECISION_POINTS else np.float64
        )

        def chunk_terms(chunk: slice) -> tuple[Floats, Floats, Floats]:
            column_bounds = (chunk.stop - chunk.start) * level_bounds
            deviations = cast(Floats, np.zeros((layout.size, column_bounds[-1]), dtype))
            arguments = self._kernel_arguments(curves, chunk)
            means, second_derivatives = score_deviations(
                *arguments, score_cubics, multiples, layout.bounds, rows, deviations
            )
            products = np.zeros((layout.size, layout.size))
            for level in range(layout.n_factors):
                n_rows = (depth >= level).sum()
                part = deviations[:n_rows, column_bounds[level] : column_bounds[level + 1]]
                products[:n_rows, :n_rows] += part @ part.T
            return products, means, second_derivatives

        missing, meat = np.zeros((2, layout.size, layout.size))
        second_derivatives = np.zeros((layout.size, layout.n_factors))
        chunks = split(len(self.weight), _SCORES_PER_CHUNK // (layout.size * level_bounds[-1]))
        for chunk, terms in zip(chunks, map_chunks(chunk_terms, chunks), strict=True):
            products, means, chunk_second_derivatives = terms
            missing += products
            meat += (means.T * self.squared_weight[chunk]) @ means
            second_derivatives += chunk_second_derivatives
        return missing[np.ix_(rows, rows)], meat, second_derivatives
