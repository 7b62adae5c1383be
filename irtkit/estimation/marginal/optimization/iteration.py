"""Running an optimizer under the stopping rules, and refining the quadrature when needed.

An optimizer only proposes points. It hands each accepted one to `Iteration.report`, which records
it and decides whether to stop: at convergence, at a limit, because a slope is going to infinity, or
because the estimates have outgrown the quadrature. In the last case the optimizer starts again on a
finer one. The package's docstring explains x, φ and the gain.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from irtkit.estimation.marginal.optimization.objective import Objective, Point
from irtkit.estimation.marginal.optimization.optimizers import OPTIMIZERS
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.estimation.marginal.optimization.warm_start import WarmStart
from irtkit.quadrature.rule import Quadrature
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import EstimationError
from irtkit.support.progress import advance

# The number of steps that limited-memory BFGS remembers.
_MAX_SECANT_PAIRS = 30
# An optimizer that can rise no further has converged if its gain is below this.
_MAX_GAIN_WHEN_STALLED = 1e-3
# Slopes, in logits per population SD. Real items stay below the first, and a slope beyond the
# second is taken to be going to infinity.
STEEP_SLOPE = 10.0
_RUNAWAY_SLOPE = 20.0
_MAX_ITERATIONS = {"em": 5000}
_DEFAULT_MAX_ITERATIONS = 1000
_MAX_QUADRATURE_CHANGES = 300
# After a step in which no parameter moves further than this, the quadrature is not checked.
_MAX_UNCHECKED_STEP = 0.02


class Iteration:
    """An optimization in progress, and afterwards its outcome.

    `point` is the last accepted point, and `steps` holds the rows of `Fit.history`.
    `logits_per_unit` converts each item's slope from the units of its link. `status` ends as:

    - "converged";
    - "limit": the iterations, evaluations or changes of quadrature were used up;
    - "stalled": the optimizer could rise no further, though no rule of convergence held;
    - "runaway": a slope is going to infinity;
    - "not run": the optimizer was "none".

    While an optimizer runs, the status is "stalled", which stands if it returns of its own accord.
    """

    def __init__(
        self,
        objective: Objective,
        start: Floats,
        stopping: Stopping,
        logits_per_unit: Floats,
        warm_start: WarmStart | None = None,
    ) -> None:
        self.objective = objective
        self._stopping = stopping
        self._logits_per_unit = logits_per_unit
        self.secant_pairs = deque[tuple[Floats, Floats]](maxlen=_MAX_SECANT_PAIRS)
        self.m_steps = stopping.max_m_steps
        self.evaluations = 0
        self.point = self._evaluate_or_raise(start)
        self.warm_start = warm_start.suited_to(objective, self.point) if warm_start else None
        self.newton_step = (
            self.warm_start.newton_step(objective, self.point) if self.warm_start else None
        )
        self.steps = [("start", self.point.expectation.loglik, np.nan)]
        self.status = "not run"
        self._gain = np.inf
        self._next_quadrature: Quadrature = objective.quadrature
        self._max_iterations = _DEFAULT_MAX_ITERATIONS

    def run(self, optimizer: str) -> "Iteration":
        """Run the optimizer, again after each change of quadrature, and return this iteration."""
        default_limit = _MAX_ITERATIONS.get(optimizer, _DEFAULT_MAX_ITERATIONS)
        self._max_iterations = self._stopping.max_iterations or default_limit
        for n_changes in range(_MAX_QUADRATURE_CHANGES + 1):
            if len(self.point.x) == 0:
                self.status = "converged"
            elif optimizer != "none":
                self.status = "stalled"
                OPTIMIZERS[optimizer](self)
            nearly_there = not self._user_rules() and self._gain < _MAX_GAIN_WHEN_STALLED
            if self.status == "stalled" and nearly_there:
                self.status = "converged"  # as near as rounding allows
            quadrature = self.objective.quadrature
            if self.status in ("converged", "not run"):
                self._next_quadrature = quadrature.at_maximum(
                    self.point.phi, self.point.expectation
                )
            if self._next_quadrature is quadrature:
                break
            if n_changes == _MAX_QUADRATURE_CHANGES or (
                self.status != "not run" and self._limit_reached
            ):
                self.status = "limit"
                break
            self.objective = replace(self.objective, quadrature=self._next_quadrature)
            self.point = self._evaluate_or_raise(self.point.x)
            # The history shows the last step's log-likelihood under the new quadrature.
            kind, _, change = self.steps[-1]
            self.steps[-1] = (kind, self.point.expectation.loglik, change)
        if self.status == "converged" and self._on_a_plateau():
            self.status = "runaway"
        within_bounds = self.objective.priors.within_bounds(self.point.x)
        if within_bounds is not self.point.x:
            self.point = self._evaluate_or_raise(within_bounds)
        return self

    @property
    def _runaway_slope(self) -> float:
        """The slope that counts as infinite: higher under a prior, which holds it in the end."""
        has_prior = any(
            prior.parameter.startswith("slope") for prior in self.objective.priors.components
        )
        return _RUNAWAY_SLOPE * (3 if has_prior else 1)

    @property
    def _limit_reached(self) -> bool:
        max_evaluations = self._stopping.max_evaluations or np.inf
        return len(self.steps) > self._max_iterations or self.evaluations >= max_evaluations

    def move_to(self, x: Floats) -> None:
        """Replace the point by x, the maximum on another scale, and adapt the quadrature to it."""
        quadrature = self.objective.quadrature.after_step(self.objective.free.mapping.standard(x))
        self.objective = replace(self.objective, quadrature=quadrature)
        self.point = self._evaluate_or_raise(x)

    def at(self, x: Floats) -> Point | None:
        """Evaluate the objective and count the evaluation. Return None if x is impossible."""
        self.evaluations += 1
        return self.objective.at(x)

    def is_still_converged(self, gain: float) -> bool:
        """Return whether the point meets the default rule, given its gain on a new quadrature."""
        self._gain = gain
        if not self._user_rules() and gain < self.objective.quadrature.stopping_tolerance:
            self.status = "converged"
        return self.status == "converged"

    def report(self, kind: str, point: Point, gain: float) -> bool:
        """Record a step of this kind to `point`, and return whether the optimizer must stop."""
        advance()
        before = self.point
        self.point = point
        self._gain = gain
        change = np.abs(point.x - before.x).max()
        rise = abs(point.value - before.value)
        self.steps.append((kind, point.expectation.loglik, change))
        measures = {
            "abs_function": rise,
            "rel_function": rise / abs(before.value),
            "abs_gradient": np.abs(point.gradient).max(),
            "rel_gradient": gain / abs(point.value),
            "abs_parameter": change,
        }
        rules = self._user_rules()
        if rules:
            converged = any(measures[rule] <= bound for rule, bound in rules.items())
        else:
            converged = gain < self.objective.quadrature.stopping_tolerance
        if converged:
            self.status = "converged"
        elif len(self.steep_items(self._runaway_slope)):
            self.status = "runaway"
        elif self._limit_reached:
            self.status = "limit"
        elif change > _MAX_UNCHECKED_STEP:
            self._next_quadrature = self.objective.quadrature.after_step(point.phi)
        return self.status != "stalled" or self._next_quadrature is not self.objective.quadrature

    def steep_items(self, bound: float) -> Ints:
        """Return the items with an estimated slope above `bound`, in logits per population SD.

        An item whose own slope is fixed counts only if a population's SD is free and so many items
        are steep that the SD must be the cause.
        """
        free = self.objective.free
        layout = free.mapping.layout
        by_group = [layout.step_slopes(phi) for phi in self.point.phi.reshape(-1, layout.size)]
        slopes = np.abs(by_group).max(axis=(0, 2)) * self._logits_per_unit
        steep = np.flatnonzero(slopes > bound)
        if len(steep) == 0:
            return steep
        if free.of_kind("sd") and len(steep) > len(slopes) / (2 * layout.n_factors):
            return steep
        with_free_slope = free.items_of(free.of_kind("slope"))
        return np.intersect1d(steep, with_free_slope).astype(np.int64)

    def _on_a_plateau(self) -> bool:
        """Return whether a steep slope stopped only because the likelihood levels off.

        The sign of that is a standard error as large as the estimate, or no standard error at all.
        If no steep item has a free slope, the populations' SDs are checked instead.
        """
        free = self.objective.free
        steep = set(self.steep_items(STEEP_SLOPE).tolist())
        if not steep:
            return False
        # These are positions in x.
        slopes = [j for j in free.of_kind("slope") if steep.intersection(free.items_of([j]))]
        # A steep item's slope on another factor may well be near zero.
        sizes = np.abs(self.point.x[slopes])
        large_slopes = np.compress(sizes >= sizes.max(initial=0) / 3, slopes).tolist()
        suspects = large_slopes or free.of_kind("sd")
        information, _ = self.objective.information(self.point)
        variance = np.linalg.pinv(information).diagonal()[suspects]
        well_determined = (variance > 0) & (variance < self.point.x[suspects] ** 2)
        return not well_determined.all()

    def _user_rules(self) -> dict[str, float]:
        """Return the bound of each convergence rule that the user set, leaving out the limits."""
        return {
            name: bound
            for name, bound in vars(self._stopping).items()
            if bound is not None and not name.startswith("max_")
        }

    def _evaluate_or_raise(self, x: Floats) -> Point:
        point = self.at(x)
        if point is None:
            raise EstimationError(
                "The likelihood cannot be computed at the start values. Check that start=, fixed= "
                "and priors= agree with each other."
            )
        return point
