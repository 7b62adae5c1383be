"""The optimizers of marginal ML: accelerated EM, plain EM, Newton's method, and two of SciPy's.

Each takes a `Run`, and hands it every point that it accepts. It returns when `run.report` says to
stop, or when it can rise no further. The package's docstring explains x and the gain.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any, Protocol

import numpy as np

from irtkit.estimation.marginal.optimization.objective import Objective, Point, Solver
from irtkit.quadrature import derivatives
from irtkit.quadrature.derivatives import Table
from irtkit.support.arrays import Floats

# The most that a parameter may move in one step.
_MAX_STEP = 2.0
# The expanded EM step is worked out afresh once a parameter has moved this far.
_MAX_MOVE_BEFORE_REFRESH = 0.25
# A warm start's step is kept for this many cycles, however far the parameters move.
_CYCLES_OF_A_WARM_START = 25
_EM_CYCLES_BEFORE_NEWTON = 80
_MAX_PARAMETERS_FOR_NEWTON = 1000
# EM's own estimate of the gain falls short by the share of information that is missing, so it is
# multiplied by this.
_EM_GAIN_SAFETY_FACTOR = 100


class Run(Protocol):
    """What an optimizer needs from its caller, which is an `Iteration`."""

    objective: Objective
    point: Point  # the last accepted one
    m_steps: int  # the scoring steps in each M-step of plain EM
    # Recent steps s, each with the fall y in the gradient. They outlast a change of quadrature.
    secant_pairs: deque[tuple[Floats, Floats]]
    # From a gradient to Newton's step at a nearby maximum, if one is known; see `warm_start.py`.
    newton_step: Solver | None

    def at(self, x: Floats) -> Point | None:
        """Evaluate the objective, or return None if x is impossible."""

    def is_still_converged(self, gain: float) -> bool:
        """Return whether the last point has converged, given its gain on a new quadrature."""

    def report(self, kind: str, point: Point, gain: float) -> bool:
        """Accept a point that a step of this kind reached, and return whether to stop."""


def _rises_enough(point: Point, step: Floats, trial: Point) -> bool:
    """Test Armijo's condition for the step from `point` to `trial`, allowing for rounding."""
    lowest = point.value + 1e-4 * float(step @ point.gradient) - 1e-14 * abs(point.value)
    return trial.value >= lowest


def _shortened(step: Floats) -> Floats:
    """Return the step, scaled down if a parameter would move by more than `_MAX_STEP`."""
    return step * (_MAX_STEP / max(np.abs(step).max(), _MAX_STEP))


def _line_search(run: Run, point: Point, step: Floats, extend: bool = True) -> Point | None:
    """Return a higher point along `step`, halving it until the objective rises enough; or None.

    With `extend`, a step that needed no halving may be lengthened.
    """
    step = _shortened(step)
    for halvings in range(30):
        trial = run.at(point.x + step)
        if trial is not None and _rises_enough(point, step, trial):
            if extend and halvings == 0:
                return _extended(run, point, step, trial)
            return trial
        step = step / 2
    return None


def _extended(run: Run, point: Point, step: Floats, trial: Point) -> Point:
    """Quadruple the step to `trial` while the derivative along it keeps 90% of its first value."""
    while step @ trial.gradient > 0.9 * step @ point.gradient > 0:
        step = 4 * step
        further = run.at(point.x + step) if np.abs(step).max() < _MAX_STEP else None
        if further is None or further.value <= trial.value:
            break
        trial = further
    return trial


def accelerated_em(run: Run) -> None:
    """Run parameter-expanded EM with quasi-Newton acceleration (Jamshidian and Jennrich 1997).

    The EM step serves as the first inverse Hessian of limited-memory BFGS. If that is slow or gets
    stuck, Newton's method takes over, unless there are too many parameters for it. A warm start's
    step takes the place of EM's for the first cycles.
    """
    point = run.point
    pairs = run.secant_pairs
    em_step = run.newton_step or run.objective.expanded_em(point)
    refreshed_at = point
    step = _limited_memory_step(point.gradient, pairs, em_step)
    # There are pairs already if this is a restart on a new quadrature.
    if pairs and run.is_still_converged(float(step @ point.gradient)):
        return
    newton_is_affordable = len(point.x) <= _MAX_PARAMETERS_FOR_NEWTON
    for cycle in count():
        if newton_is_affordable and cycle == _EM_CYCLES_BEFORE_NEWTON:
            break
        new_point = _line_search(run, point, step)
        if new_point is None:
            break
        s = new_point.x - point.x
        y = point.gradient - new_point.gradient
        has_moved = np.abs(new_point.x - refreshed_at.x).max() > _MAX_MOVE_BEFORE_REFRESH
        if has_moved and (run.newton_step is None or cycle >= _CYCLES_OF_A_WARM_START):
            em_step = run.objective.expanded_em(new_point)
            refreshed_at = new_point
        # The first long steps say little about the curvature near the maximum.
        is_early_long_step = refreshed_at is new_point and cycle <= 3
        if s @ y > 0 and not is_early_long_step:
            pairs.append((s, y))
        point = new_point
        step = _limited_memory_step(point.gradient, pairs, em_step)
        if run.report("accelerated em", point, float(step @ point.gradient)):
            return
    if newton_is_affordable:
        newton(run)


def _limited_memory_step(
    gradient: Floats, pairs: deque[tuple[Floats, Floats]], solve: Solver
) -> Floats:
    """Return the step of limited-memory BFGS, by the two-loop recursion.

    `solve` multiplies by the first inverse Hessian, which the pairs (s, y) then update. Unlike in
    `kernels.bfgs`, that first matrix may change between steps and old pairs may be dropped, since
    the updates are applied afresh each time.
    """
    alphas = []
    for s, y in reversed(pairs):
        alpha = s @ gradient / (s @ y)
        gradient = gradient - alpha * y
        alphas.append(alpha)
    step = solve(gradient)
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        beta = y @ step / (s @ y)
        step = step + (alpha - beta) * s
    return step


def em(run: Run) -> None:
    """Run plain EM (Bock and Aitkin 1981)."""
    point = run.point
    while True:
        new_point = _em_cycle(run, point)
        if new_point is None or np.array_equal(new_point.x, point.x):
            return
        point = new_point
        if run.report("em", point, _em_gain(run.objective.expanded_em(point), point)):
            return


def _em_cycle(run: Run, point: Point) -> Point | None:
    """Return the point after one M-step and the next E-step, or None if there is none."""
    from scipy.sparse.linalg import splu

    if point.expectation.tables is not None and not run.objective.free.density_families:
        return run.at(_m_step(run.objective, point, run.m_steps))
    # Without tables of counts for all of x, the M-step is one scoring step on the likelihood.
    step = splu(run.objective.fisher(point)).solve(point.gradient)
    return _line_search(run, point, step, extend=False)


def _em_gain(em_step: Solver, point: Point) -> float:
    """Return a cautious estimate of the gain, from the EM step in place of Newton's."""
    return float(_EM_GAIN_SAFETY_FACTOR * point.gradient @ em_step(point.gradient))


def _m_step(objective: Objective, point: Point, n_steps: int) -> Floats:
    """Return x after up to `n_steps` steps of Fisher scoring on EM's function Q.

    Q(x) is Σ (expected count) × log P(category | θ, x) plus the log prior, with the counts held at
    those of the E-step at `point`. A step is halved until Q does not fall.
    """
    from scipy.sparse.linalg import splu

    mapping = objective.free.mapping
    priors = objective.priors

    def tables(x: Floats) -> Iterator[Table]:
        for batches, counts in point.expectation.all_tables():
            yield mapping.layout.batches(mapping.standard(x), batches[0].theta), counts

    def q(x: Floats) -> float:
        return derivatives.expected_loglik(tables(x)) + priors.terms(x)[0]

    x = point.x
    value = q(x)
    for _ in range(n_steps):
        gradient = mapping.pull_back(x, derivatives.gradient(mapping.layout, tables(x)))
        gradient = gradient + priors.terms(x)[1]
        about_phi = derivatives.complete_information(mapping.layout, tables(x), observed=False)
        information = objective.fisher_in_x(about_phi, mapping.jacobian(x), x, gradient)
        step = _shortened(splu(information).solve(gradient))
        for _ in range(60):
            new_value = q(x + step)
            if new_value >= value - 1e-14 * abs(value):
                break
            step /= 2
        else:
            return x
        x = x + step
        value = new_value
    return x


def newton(run: Run) -> None:
    """Run Newton-Raphson on the observed information, with a ridge where a step would overshoot.

    The information is scaled by the diagonal of the complete-data information, so that one ridge
    suits all parameters. The ridge grows until a step is accepted, and shrinks again after it.
    """
    point = run.point
    ridge = 0.0
    for n_steps in count():
        scale = 1 / np.sqrt(run.objective.fisher(point).diagonal())
        information, _ = run.objective.information(point)
        eigenvalues, eigenvectors = np.linalg.eigh(information * np.outer(scale, scale))
        # With absolute values, the step goes uphill even along a direction that curves upwards.
        eigenvalues = np.abs(eigenvalues) + 1e-9
        rotated_gradient = (scale * point.gradient) @ eigenvectors
        # A point is reported only here, because its gain needs its information.
        if n_steps > 0 and run.report("newton", point, rotated_gradient**2 @ (1 / eigenvalues)):
            return
        ridge /= 10
        while True:
            step = scale * (eigenvectors @ (rotated_gradient / (eigenvalues + ridge)))
            trial = run.at(point.x + step) if np.abs(step).max() <= _MAX_STEP else None
            if trial is not None and _rises_enough(point, step, trial):
                point = trial
                break
            ridge = max(4 * ridge, 1e-7)
            if ridge > 1e8:
                return


def _with_scipy(method: str, kind: str, run: Run) -> None:
    """Run SciPy's minimiser `method`, restarting it for as long as it makes progress.

    `kind` is the name of its steps in the history.
    """
    while True:
        before = run.point
        must_stop = _scipy_round(method, kind, run)
        if must_stop or run.point is before:
            return


def _scipy_round(method: str, kind: str, run: Run) -> bool:
    """Run the minimiser once from the current point, and return whether `run` said to stop.

    It works on z, where x = start + root @ z and root @ root' is the matrix of the expanded EM
    step. In these coordinates the EM step is the gradient, which spares SciPy a bad scaling. They
    suit only the neighbourhood of the start, so the round ends when x has moved far.
    """
    from scipy.optimize import minimize

    start = run.point
    em_step = run.objective.expanded_em(start)
    eigenvalues, eigenvectors = np.linalg.eigh(em_step(np.eye(len(start.x))))
    root = eigenvectors * np.sqrt(np.abs(eigenvalues))
    must_stop = False
    # The points of the current line search, so that the accepted one needs no second E-step.
    evaluated: dict[bytes, Point] = {}

    def loss_and_gradient(z: Floats) -> tuple[float, Floats]:
        point = run.at(start.x + root @ z)
        if point is None:  # A large loss turns the line search back from impossible parameters.
            return 1e3 * (1 + abs(start.value)), np.zeros(len(z))
        evaluated[z.tobytes()] = point
        return start.value - point.value, -point.gradient @ root

    def accept(intermediate_result: Any) -> None:  # SciPy goes by the name of this argument.
        nonlocal must_stop
        point = evaluated[intermediate_result.x.tobytes()]
        evaluated.clear()
        must_stop = run.report(kind, point, _em_gain(em_step, point))
        if must_stop or np.abs(point.x - start.x).max() > _MAX_STEP:
            raise StopIteration

    # SciPy's own stopping rules are switched off.
    options = {"gtol": 0, "maxiter": 10**9}
    origin = np.zeros(len(start.x))
    minimize(loss_and_gradient, origin, method=method, jac=True, callback=accept, options=options)
    return must_stop


OPTIMIZERS: dict[str, Callable[[Run], None]] = {
    "accelerated-em": accelerated_em,
    "em": em,
    "quasi-newton": partial(_with_scipy, "BFGS", "quasi-newton"),
    "newton": newton,
    "conjugate-gradient": partial(_with_scipy, "CG", "conjugate gradient"),
}
