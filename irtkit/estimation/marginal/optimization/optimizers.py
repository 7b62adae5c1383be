"""Ways to climb the objective. Each runs until `run.report` says stop, or it can go no higher."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np

from irtkit.estimation.marginal.optimization.objective import Objective, Point, Solver
from irtkit.quadrature import derivatives
from irtkit.quadrature.derivatives import Table
from irtkit.support.arrays import Floats

_LONGEST_STEP = 2.0
# The expanded EM step is worked out afresh once a parameter has moved this far.
_STALE = 0.25
_EM_CYCLES_BEFORE_NEWTON, _MOST_PARAMETERS_FOR_NEWTON = 80, 1000
# EM's own estimate of the gain falls short by the share of information that is missing.
_EM_OPTIMISM = 100


class Run(Protocol):
    """The caller's side of an optimizer."""

    objective: Objective
    point: Point
    m_steps: int
    # Steps with the fall in the gradient along each. They outlast a change of quadrature.
    pairs: deque[tuple[Floats, Floats]]

    def at(self, x: Floats) -> Point | None:
        """Evaluate the objective."""

    def already_there(self, gain: float) -> bool:
        """Whether a new quadrature leaves the last point converged, given its g' H⁻¹ g."""

    def report(self, step: str, point: Point, gain: float) -> bool:
        """Accept a point with its g' H⁻¹ g, and learn whether to stop."""


def _accepts(point: Point, step: Floats, trial: Point | None) -> bool:
    lowest = point.value + 1e-4 * float(step @ point.gradient) - 1e-14 * abs(point.value)
    return trial is not None and trial.value >= lowest


def _limited(step: Floats) -> Floats:
    return step * (_LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP))


def _search(run: Run, point: Point, step: Floats, extend: bool = True) -> Point | None:
    """Shorten a step until it rises, or lengthen it while the slope has barely changed."""
    step = _limited(step)
    for halvings in range(30):
        if (trial := run.at(point.x + step)) is None or not _accepts(point, step, trial):
            step = step / 2
            continue
        while extend and not halvings and step @ trial.gradient > 0.9 * step @ point.gradient > 0:
            step = 4 * step
            further = run.at(point.x + step) if np.abs(step).max() < _LONGEST_STEP else None
            if further is None or further.value <= trial.value:
                break
            trial = further
        return trial
    return None


def accelerated_em(run: Run) -> None:
    """Parameter-expanded EM with quasi-Newton acceleration (Jamshidian and Jennrich 1997)."""
    point = anchor = run.point
    em_step, pairs = run.objective.expanded_em(point), run.pairs
    step = _two_loops(point.gradient, pairs, em_step)
    if pairs and run.already_there(float(step @ point.gradient)):
        return None
    few = len(point.x) <= _MOST_PARAMETERS_FOR_NEWTON
    for cycle in range(10**9):
        if (few and cycle == _EM_CYCLES_BEFORE_NEWTON) or not (new := _search(run, point, step)):
            return newton(run) if few else None
        moved, fall = new.x - point.x, point.gradient - new.gradient
        if np.abs(new.x - anchor.x).max() > _STALE:
            anchor, em_step = new, run.objective.expanded_em(new)
        # The first long steps say little about the curvature near the maximum.
        if moved @ fall > 0 and (anchor is not new or cycle > 3):
            pairs.append((moved, fall))
        point, step = new, _two_loops(new.gradient, pairs, em_step)
        if run.report("accelerated em", point, float(step @ point.gradient)):
            return None
    return None


def _two_loops(gradient: Floats, pairs: deque[tuple[Floats, Floats]], solve: Solver) -> Floats:
    """The limited-memory BFGS step, with `solve` as the first inverse Hessian."""
    shares = []
    for moved, fall in reversed(pairs):
        shares.append(moved @ gradient / (moved @ fall))
        gradient = gradient - shares[-1] * fall
    step = solve(gradient)
    for (moved, fall), share in zip(pairs, reversed(shares), strict=True):
        step = step + (share - fall @ step / (moved @ fall)) * moved
    return step


def em(run: Run) -> None:
    """Bock and Aitkin's (1981) EM."""
    point = run.point
    while (new := _em_cycle(run, point)) is not None:
        if np.array_equal(new.x, point.x):
            return
        point = new
        if run.report("em", point, _em_gain(run.objective.expanded_em(point), point)):
            return


def _em_cycle(run: Run, point: Point) -> Point | None:
    from scipy.sparse.linalg import splu

    if point.expectation.tables is not None and not run.objective.free.forms:
        return run.at(_m_step(run.objective, point, run.m_steps))
    # Without tables of counts for all of x, the M-step is one scoring step on the likelihood.
    return _search(
        run, point, splu(run.objective.fisher(point)).solve(point.gradient), extend=False
    )


def _em_gain(em_step: Solver, point: Point) -> float:
    return float(_EM_OPTIMISM * point.gradient @ em_step(point.gradient))


def _m_step(objective: Objective, point: Point, n_steps: int) -> Floats:
    """Fisher scoring on the expected counts."""
    from scipy.sparse.linalg import splu

    mapping, priors = objective.free.mapping, objective.priors

    def tables(x: Floats) -> Iterator[Table]:
        for batches, counts in point.expectation.all_tables():
            yield mapping.layout.batches(mapping.standard(x), batches[0].theta), counts

    def q(x: Floats) -> float:
        return derivatives.expected_loglik(tables(x)) + priors.terms(x)[0]

    x, value = point.x, q(point.x)
    for _ in range(n_steps):
        gradient = mapping.pull_back(x, derivatives.gradient(mapping.layout, tables(x)))
        gradient = gradient + priors.terms(x)[1]
        by_phi = derivatives.complete_information(mapping.layout, tables(x), observed=False)
        step = _limited(
            splu(objective.in_x(by_phi, mapping.jacobian(x), x, gradient)).solve(gradient)
        )
        for _ in range(60):
            if (trial := q(x + step)) >= value - 1e-14 * abs(value):
                break
            step /= 2
        else:
            return x
        x, value = x + step, trial
    return x


def newton(run: Run) -> None:
    """Newton-Raphson on the observed information, with a ridge where that would overshoot."""
    point, ridge, first = run.point, 0.0, True
    while True:
        fisher = run.objective.fisher(point)
        scale = 1 / np.sqrt(fisher.diagonal())
        values, vectors = np.linalg.eigh(
            run.objective.information(point)[0] * np.outer(scale, scale)
        )
        # Along a direction that curves upwards, the step goes on uphill.
        values, along = np.abs(values) + 1e-9, (scale * point.gradient) @ vectors
        if not first and run.report("newton", point, along**2 @ (1 / values)):
            return
        ridge, first = ridge / 10, False
        while True:
            step = scale * (vectors @ (along / (values + ridge)))
            trial = run.at(point.x + step) if np.abs(step).max() <= _LONGEST_STEP else None
            if trial is not None and _accepts(point, step, trial):
                point = trial
                break
            if (ridge := max(4 * ridge, 1e-7)) > 1e8:
                return


def _with_scipy(method: str, name: str, run: Run) -> None:
    """A SciPy minimiser, restarted for as long as it gets anywhere."""
    while True:
        before = run.point
        if _scipy_round(method, name, run) or run.point is before:
            return


def _scipy_round(method: str, name: str, run: Run) -> bool:
    from scipy.optimize import minimize

    start, em_step, stopped = run.point, run.objective.expanded_em(run.point), False
    # In these coordinates the EM step is the gradient, which spares SciPy a bad scaling.
    values, vectors = np.linalg.eigh(em_step(np.eye(len(start.x))))
    root = vectors * np.sqrt(np.abs(values))
    seen: dict[bytes, Point] = {}

    def negative(y: Floats) -> tuple[float, Floats]:
        if (point := run.at(start.x + root @ y)) is None:
            return 1e3 * (1 + abs(start.value)), np.zeros(len(y))
        seen[y.tobytes()] = point
        return start.value - point.value, -point.gradient @ root

    def accept(intermediate_result: Any) -> None:
        nonlocal stopped
        point = seen[intermediate_result.x.tobytes()]
        seen.clear()
        stopped = run.report(name, point, _em_gain(em_step, point))
        if stopped or np.abs(point.x - start.x).max() > _LONGEST_STEP:
            raise StopIteration

    options = {"gtol": 0, "maxiter": 10**9}
    minimize(negative, np.zeros(len(values)), (), method, True, callback=accept, options=options)
    return stopped


OPTIMIZERS: dict[str, Callable[[Run], None]] = {
    "accelerated-em": accelerated_em,
    "em": em,
    "quasi-newton": partial(_with_scipy, "BFGS", "quasi-newton"),
    "newton": newton,
    "conjugate-gradient": partial(_with_scipy, "CG", "conjugate gradient"),
}
