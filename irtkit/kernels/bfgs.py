"""The BFGS quasi-Newton method, which maximises a stack of functions side by side.

It serves refits, which start near their maximum and know the curvature there roughly: a bootstrap
replicate starts from the original estimates and their covariance matrix. Each function of the
stack, called a set since it is usually the log-likelihood of one data set, is maximised
independently of the others. With g its gradient and V the current approximation to the inverse of
minus its Hessian:

1. Stop if g' V g is below the tolerance. That is twice the rise which a quadratic function would
   still allow. The rule looks at the function and not at the parameters, so it also ends at a
   finite supremum that is only approached as some parameters go to infinity.
2. Try the step V g, shortened so that no parameter moves by more than `max_step`, and halve it
   until the function rises enough (Armijo's condition).
3. Update V from the step s and the fall y in the gradient, unless s' y ≤ 0:

       V ← V + a s' + s a',    a = [(1 + y' V y / s' y) s / 2 − V y] / s' y.

V is stored as its start value, which all sets share, and the vectors a and s of every update. That
spares a matrix for each set. The loop is in Python, so that it can call any function, and the
arithmetic between two evaluations is compiled, since it would otherwise cost more than the
likelihood of a short test.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irtkit.kernels.jit import inner, kernel
from irtkit.support.arrays import Flags, Floats, Ints

# From parameters [row, parameter], and the number of the set that each row belongs to, to the
# functions' values [row] and gradients [row, parameter]. An impossible point has NaN or -inf.
StackObjective = Callable[[Floats, Ints], tuple[Floats, Floats]]

# A step s is accepted if the function rises by this share of s' g, less a rounding error
# relative to the function's size.
_MIN_SHARE_OF_PREDICTED_RISE = 1e-4
_RELATIVE_ROUNDING = 1e-13
# The line search fails once it has halved a step to less than this fraction.
_MIN_STEP_FRACTION = 1e-9
_INITIAL_ROOM_FOR_UPDATES = 16


class _State(NamedTuple):
    """The progress of all sets. Each array has a first axis for the set."""

    x: Floats  # the last accepted point
    value: Floats  # at x
    gradient: Floats  # at x
    direction: Floats  # V g at x
    step: Floats  # from x to the point being tried
    step_fraction: Floats  # 1, 1/2, 1/4, ... in the current line search
    n_updates: Ints
    row_of_updates: Ints  # the set's place in the array of updates
    converged: Flags


def bfgs(
    objective: StackObjective,
    start: Floats,
    covariance: Floats,
    tolerance: float,
    max_evaluations: int,
    max_step: float = 2.0,
) -> tuple[Floats, Floats]:
    """Return each set's maximising parameters [set, parameter] and its maximum [set].

    `start` is [set, parameter], and `objective` is called with only the sets that are unfinished.
    `covariance` is the start value of V. It may be singular: every step lies in the span of its
    columns, which is how callers impose linear constraints.

    Both results are NaN for a set that fails: its start is impossible, its line search finds no
    rise, or it has not converged within `max_evaluations`.
    """
    trial = np.array(start, float, order="C")
    covariance = np.ascontiguousarray(covariance, float)
    n_sets, n_parameters = trial.shape
    state = _State(
        x=trial.copy(),
        value=np.zeros(n_sets),
        gradient=np.zeros(trial.shape),
        direction=np.zeros(trial.shape),
        step=np.zeros(trial.shape),
        step_fraction=np.ones(n_sets),
        n_updates=np.zeros(n_sets, np.int64),
        row_of_updates=np.arange(n_sets),
        converged=np.zeros(n_sets, bool),
    )
    updates = np.empty((n_sets, _INITIAL_ROOM_FOR_UPDATES, 2, n_parameters))  # a and s
    unfinished = np.arange(n_sets)
    for evaluation in range(max_evaluations):
        if len(unfinished) == 0:
            break
        if evaluation == updates.shape[1]:
            # An evaluation adds at most one update. Double the room, for the unfinished sets only.
            updates = updates[state.row_of_updates[unfinished]]
            updates = np.concatenate([updates, np.empty_like(updates)], axis=1)
            state.row_of_updates[unfinished] = np.arange(len(unfinished))
        values, gradients = objective(trial, unfinished)
        unfinished, trial = _advance(
            state,
            covariance,
            updates,
            unfinished,
            np.ascontiguousarray(values, float),
            np.ascontiguousarray(gradients, float),
            evaluation == 0,
            tolerance,
            max_step,
        )
    failed = ~state.converged
    state.x[failed] = np.nan
    state.value[failed] = np.nan
    return state.x, state.value


@kernel
def _advance(
    state: _State,
    covariance: Floats,
    updates: Floats,
    sets: Ints,
    values: Floats,
    gradients: Floats,
    at_start: bool,
    tolerance: float,
    max_step: float,
) -> tuple[Ints, Floats]:
    """Accept or reject the points just evaluated; return the unfinished sets and their next points.

    `values` and `gradients` have a row for each of `sets`. `state` and `updates` change in place.
    The steps stand in one function and index whole arrays by the set b, because taking a view of a
    row or passing `state` on costs Numba about as much as the arithmetic.
    """
    n_parameters = len(covariance)
    unfinished = np.empty(len(sets), np.int64)
    trial = np.empty((len(sets), n_parameters))
    n_unfinished = 0
    new_gradient = np.empty(n_parameters)
    new_direction = np.empty(n_parameters)
    for row in range(len(sets)):
        b = sets[row]
        predicted_rise = _dot_of_rows(state.step, state.gradient, b)
        if at_start or _rises_enough(state.value[b], values[row], predicted_rise):
            for k in range(n_parameters):
                new_gradient[k] = gradients[row, k]

            # The new direction by the old V.
            place, n_updates = state.row_of_updates[b], state.n_updates[b]
            _multiply(covariance, new_gradient, new_direction)
            for j in range(n_updates):
                _add_update_product(updates, place, j, new_gradient, new_direction)

            # Update V, and the new direction with it. V y is the old direction less the new one.
            # At the start the step is zero, so that V stays as it is.
            s_y = 0.0
            y_v_y = 0.0
            for k in range(n_parameters):
                y = state.gradient[b, k] - new_gradient[k]
                s_y += state.step[b, k] * y
                y_v_y += y * (state.direction[b, k] - new_direction[k])
            if s_y > 0:
                for k in range(n_parameters):
                    s = state.step[b, k]
                    v_y = state.direction[b, k] - new_direction[k]
                    updates[place, n_updates, 0, k] = ((1 + y_v_y / s_y) / 2 * s - v_y) / s_y
                    updates[place, n_updates, 1, k] = s
                _add_update_product(updates, place, n_updates, new_gradient, new_direction)
                state.n_updates[b] += 1

            # Move to the new point.
            for k in range(n_parameters):
                state.x[b, k] += state.step[b, k]
                state.gradient[b, k] = new_gradient[k]
                state.direction[b, k] = new_direction[k]
            state.value[b] = values[row]
            state.step_fraction[b] = 1.0
        else:
            state.step_fraction[b] /= 2

        gain = _dot_of_rows(state.gradient, state.direction, b)  # g' V g
        # Under our fastmath flags the compiler may take `math.isfinite` of a sum to be always true.
        is_finite = abs(state.value[b]) < np.inf and abs(gain) < np.inf
        if not is_finite or state.step_fraction[b] < _MIN_STEP_FRACTION:
            continue  # This set has failed.
        if gain < tolerance:
            state.converged[b] = True
            continue

        length = state.step_fraction[b] * _shortening(state.direction, b, max_step)
        for k in range(n_parameters):
            state.step[b, k] = length * state.direction[b, k]
            trial[n_unfinished, k] = state.x[b, k] + state.step[b, k]
        unfinished[n_unfinished] = b
        n_unfinished += 1
    return unfinished[:n_unfinished], trial[:n_unfinished]


@inner
def _rises_enough(value: float, new_value: float, predicted_rise: float) -> bool:
    """Test Armijo's condition, which a new value of NaN or -inf fails."""
    required_rise = _MIN_SHARE_OF_PREDICTED_RISE * predicted_rise
    return new_value >= value + required_rise - _RELATIVE_ROUNDING * abs(value)


@inner
def _shortening(direction: Floats, b: int, max_step: float) -> float:
    """Return the factor, at most 1, that brings every element of direction[b] within `max_step`."""
    largest = max_step
    for k in range(direction.shape[1]):
        if abs(direction[b, k]) > largest:
            largest = abs(direction[b, k])
    return max_step / largest


@inner
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for i in range(len(vector)):
        total = 0.0
        for k in range(len(vector)):
            total += matrix[i, k] * vector[k]
        product[i] = total


@inner
def _add_update_product(updates: Floats, row: int, j: int, vector: Floats, product: Floats) -> None:
    """Add (a s' + s a') @ vector to `product`, where updates[row, j] holds a and then s."""
    a_vector = 0.0
    s_vector = 0.0
    for k in range(len(vector)):
        a_vector += updates[row, j, 0, k] * vector[k]
        s_vector += updates[row, j, 1, k] * vector[k]
    for k in range(len(vector)):
        product[k] += updates[row, j, 0, k] * s_vector + updates[row, j, 1, k] * a_vector


@inner
def _dot_of_rows(left: Floats, right: Floats, b: int) -> float:
    total = 0.0
    for k in range(left.shape[1]):
        total += left[b, k] * right[b, k]
    return total
