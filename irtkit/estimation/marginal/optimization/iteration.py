"""Running an optimizer under the stopping rules, with finer quadrature when it is needed."""

from collections import deque
from dataclasses import replace

import numpy as np

from irtkit.estimation.marginal.optimization.objective import Objective, Point
from irtkit.estimation.marginal.optimization.optimizers import OPTIMIZERS
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.quadrature.rule import Quadrature
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import EstimationError

_MEMORY = 30
_GAIN_WHEN_STALLED = 1e-3
# In logits per population SD. Real items stay below 10.
STEEP_SLOPE, _RUNAWAY_SLOPE = 10.0, 20.0
_MAX_ITERATIONS = {"em": 5000}
_DEFAULT_MAX_ITERATIONS = 1000
_MOST_CHANGES = 300  # of the quadrature


class Iteration:
    """An optimization in progress, and afterwards its outcome.

    `status` ends as "converged", "limit", "stalled", "runaway" or "not run".
    """

    def __init__(
        self, objective: Objective, start: Floats, stopping: Stopping, units: Floats
    ) -> None:
        self.objective, self._stopping, self._units = objective, stopping, units
        self.pairs = deque[tuple[Floats, Floats]](maxlen=_MEMORY)
        self.m_steps, self.evaluations = stopping.max_m_steps, 0
        self.point = self._required(start)
        self.steps = [("start", self.point.expectation.loglik, np.nan)]
        self.status, self._gain = "not run", np.inf
        self._finer: Quadrature = objective.quadrature
        self._max_iterations = _DEFAULT_MAX_ITERATIONS

    def run(self, optimizer: str) -> "Iteration":
        """Go on until the rules, the limits or the quadrature's own check end it."""
        limit = _MAX_ITERATIONS.get(optimizer, _DEFAULT_MAX_ITERATIONS)
        self._max_iterations = self._stopping.max_iterations or limit
        for change in range(_MOST_CHANGES + 1):
            if len(self.point.x) == 0:
                self.status = "converged"
            elif optimizer != "none":
                self.status = "stalled"
                OPTIMIZERS[optimizer](self)
            if self.status == "stalled" and not self._rules() and self._gain < _GAIN_WHEN_STALLED:
                self.status = "converged"  # as near as rounding allows
            quadrature = self.objective.quadrature
            if self.status in ("converged", "not run"):
                self._finer = quadrature.at_maximum(self.point.phi, self.point.expectation)
            if self._finer is quadrature:
                break
            if change == _MOST_CHANGES or (self.status != "not run" and self._spent):
                self.status = "limit"
                break
            self.objective = replace(self.objective, quadrature=self._finer)
            self.point = self._required(self.point.x)
            self.steps[-1] = (self.steps[-1][0], self.point.expectation.loglik, self.steps[-1][2])
        if self.status == "converged" and self._on_a_plateau():
            self.status = "runaway"
        if (inside := self.objective.priors.within_bounds(self.point.x)) is not self.point.x:
            self.point = self._required(inside)
        return self

    @property
    def _runaway_slope(self) -> float:
        """A prior holds a slope in the end, if far out."""
        held = any(own.parameter.startswith("slope") for own in self.objective.priors.each)
        return _RUNAWAY_SLOPE * (3 if held else 1)

    @property
    def _spent(self) -> bool:
        return len(self.steps) > self._max_iterations or self.evaluations >= (
            self._stopping.max_evaluations or np.inf
        )

    def move_to(self, x: Floats) -> None:
        """Go to a mirror image of the maximum."""
        quadrature = self.objective.quadrature.after_step(self.objective.free.mapping.standard(x))
        self.objective = replace(self.objective, quadrature=quadrature)
        self.point = self._required(x)

    def at(self, x: Floats) -> Point | None:
        self.evaluations += 1
        return self.objective.at(x)

    def already_there(self, gain: float) -> bool:
        self._gain = gain
        if not self._rules() and gain < self.objective.quadrature.precision:
            self.status = "converged"
        return self.status == "converged"

    def report(self, step: str, point: Point, gain: float) -> bool:
        before, self.point, self._gain = self.point, point, gain
        change, rise = np.abs(point.x - before.x).max(), abs(point.value - before.value)
        self.steps.append((step, point.expectation.loglik, change))
        measures = {
            "abs_function": rise,
            "rel_function": rise / abs(before.value),
            "abs_gradient": np.abs(point.gradient).max(),
            "rel_gradient": gain / abs(point.value),
            "abs_parameter": change,
        }
        rules = self._rules()
        if any(measures[rule] <= bound for rule, bound in rules.items()) or (
            not rules and gain < self.objective.quadrature.precision
        ):
            self.status = "converged"
        elif len(self.steep_items(self._runaway_slope)):
            self.status = "runaway"
        elif self._spent:
            self.status = "limit"
        elif change > 0.02:
            self._finer = self.objective.quadrature.after_step(point.phi)
        return self.status != "stalled" or self._finer is not self.objective.quadrature

    def steep_items(self, bound: float) -> Ints:
        """The items whose slope, in logits per population SD, was free to pass `bound`."""
        free = self.objective.free
        layout = free.mapping.layout
        by_group = [layout.step_slopes(phi) for phi in self.point.phi.reshape(-1, layout.size)]
        slopes = np.abs(by_group).max(axis=(0, 2)) * self._units
        steep = np.flatnonzero(slopes > bound)
        if len(steep) == 0 or (
            free.of_kind("sd") and len(steep) > len(slopes) / (2 * layout.n_factors)
        ):
            return steep
        return np.intersect1d(steep, free.items_of(free.of_kind("slope"))).astype(np.int64)

    def _on_a_plateau(self) -> bool:
        """Whether a steep slope stopped only because the likelihood levels off towards infinity."""
        free, steep = self.objective.free, {*self.steep_items(STEEP_SLOPE).tolist()}
        if not steep:
            return False
        slopes = [j for j in free.of_kind("slope") if steep & {*free.items_of([j])}]
        # A steep item's slope on another factor may well be near zero.
        sizes = np.abs(self.point.x[slopes])
        slopes = np.compress(sizes >= sizes.max(initial=0) / 3, slopes).tolist()
        slopes = slopes or free.of_kind("sd")
        variance = np.linalg.pinv(self.objective.information(self.point)[0]).diagonal()[slopes]
        return not ((variance > 0) & (variance < self.point.x[slopes] ** 2)).all()

    def _rules(self) -> dict[str, float]:
        given = vars(self._stopping).items()
        return {name: v for name, v in given if v is not None and not name.startswith("max_")}

    def _required(self, x: Floats) -> Point:
        if (point := self.at(x)) is None:
            raise EstimationError(
                "The likelihood cannot be computed at the start values. Check that start=, fixed= "
                "and priors= agree with each other."
            )
        return point
