"""Rotations of exploratory factors, and their derivatives for standard errors.

A is the matrix of slopes, with p items in rows and m factors in columns. A rotation is an m × m
matrix T with columns of length 1: the new factors are T'θ, and the new slopes A T'⁻¹. It is
orthogonal if T'T = I, and otherwise oblique. T minimises a criterion of the Crawford-Ferguson or
the direct oblimin family, by statsmodels' gradient projection. docs/methods.md lists the weights.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from irtkit.models.population import Population
from irtkit.models.record import Group
from irtkit.support.arrays import Floats
from irtkit.support.errors import (
    ConvergenceWarning,
    EstimationError,
    choose,
    non_negative,
    warn,
    whole_number,
)

# The orthomax weight γ for p items and m factors. Crawford and Ferguson's κ is γ / p.
_ORTHOMAX_WEIGHTS: dict[str, Callable[[int, int], float]] = {
    "quartimax": lambda p, m: 0,
    "biquartimax": lambda p, m: 0.5,
    "varimax": lambda p, m: 1,
    "equamax": lambda p, m: m / 2,
    "parsimax": lambda p, m: p * (m - 1) / (p + m - 2),
}
# The weight τ of direct oblimin.
_OBLIMIN_WEIGHTS = {"quartimin": 0.0, "biquartimin": 0.5, "covarimin": 1.0}
METHODS = (
    "none",
    *_ORTHOMAX_WEIGHTS,
    *(f"ob{name}" for name in _ORTHOMAX_WEIGHTS),
    *_OBLIMIN_WEIGHTS,
)
# Factors whose correlation matrix has an eigenvalue this small have merged.
_MIN_EIGENVALUE = 1e-3
_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class Rotation:
    """A rotation with its options. Wherever one is taken, its name alone will do.

    Parameters
    ----------
    method : str
        Orthogonal: "varimax", "quartimax", "biquartimax", "equamax" or "parsimax". Oblique: those
        names after "ob", as in "obvarimax", or "quartimin", "biquartimin" or "covarimin". "none"
        gives the principal axes of the slopes.
    normalize : bool
        Kaiser's normalisation, which gives every item the same weight.
    starts : int
        The best of this many starts is kept. They are the same in every call.
    tolerance : float
        For the size of the criterion's projected gradient (PROC IRT's RCONVERGE).
    max_iterations : int
        For each start (RITER).

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_mml(irt.datasets.verbal_aggression().iloc[:, :12], factors=2)
    >>> fit.rotate(irt.Rotation("quartimin", normalize=False)).loglik == fit.loglik
    True
    """

    method: str = "varimax"
    _: KW_ONLY
    normalize: bool = True
    starts: int = 10
    tolerance: float = 1e-6
    max_iterations: int = 500

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", choose("rotation", self.method, METHODS))
        whole_number("starts", self.starts, 1)
        whole_number("max_iterations", self.max_iterations, 1)
        non_negative("tolerance", self.tolerance)


def as_rotation(rotation: "Rotation | str | None") -> Rotation:
    """Return a user's `rotation` argument as a Rotation; None means the method "none"."""
    if isinstance(rotation, Rotation):
        return rotation
    return Rotation("none" if rotation is None else rotation)


class Criterion:
    """The function that a rotation minimises, for p items and m factors, and its minimiser."""

    def __init__(self, rotation: Rotation, p: int, m: int) -> None:
        self.rotation = rotation
        self.converged = True  # until a `solve` does not
        method = rotation.method
        self.oblique = method in _OBLIMIN_WEIGHTS or method.startswith("ob")
        # The family has statsmodels' name for it: "CF" is Crawford-Ferguson.
        if method in _OBLIMIN_WEIGHTS:
            self._family = "oblimin"
            self._weight = _OBLIMIN_WEIGHTS[method]
        else:
            gamma = 0 if method == "none" else _ORTHOMAX_WEIGHTS[method.removeprefix("ob")](p, m)
            self._family = "CF"
            self._weight = gamma / p

    def solve(self, slopes: Floats) -> Floats:
        """Return the rotation matrix T for the `slopes` [item, factor].

        The rotated factors come in decreasing order of their sums of squared slopes, and each has
        the sign that makes its slopes add up to a positive number.
        """
        principal_axes = np.linalg.svd(slopes, full_matrices=False)[2].T
        if self.rotation.method == "none":
            t = principal_axes
        else:
            t = self._best_of_starts(slopes, principal_axes)
        rotated = slopes @ np.linalg.inv(t).T
        signs = np.copysign(1, rotated.sum(axis=0))
        order = np.argsort(-(rotated**2).sum(axis=0))
        return (t * signs)[:, order]

    def derivative(self, slopes: Floats, t: Floats) -> Floats:
        """Return dT / dA at the solution `t`, as [m × m, p × m] with both matrices flattened.

        The conditions c(A, T) = 0 hold at every solution, so by the implicit function theorem dT /
        dA = −(∂c / ∂T)⁻¹ ∂c / ∂A. The two Jacobians come from central differences.
        """

        def jacobian(f: Callable[[Floats], Floats], at: Floats) -> Floats:
            steps = _DIFFERENCE_STEP * np.eye(at.size).reshape(-1, *at.shape)
            differences = np.array([f(at + step) - f(at - step) for step in steps])
            return differences.T / (2 * _DIFFERENCE_STEP)

        by_t = jacobian(lambda moved_t: self._conditions(slopes, moved_t), t)
        by_slopes = jacobian(lambda moved_slopes: self._conditions(moved_slopes, t), slopes)
        return -np.linalg.solve(by_t, by_slopes)

    def _normalised(self, slopes: Floats) -> Floats:
        """Return the slopes with each row scaled to length 1, which is Kaiser's normalisation.

        Without `normalize`, all rows are divided by one number, for a mean squared length of 1.
        """
        if not self.rotation.normalize:
            return slopes / np.sqrt((slopes**2).sum(axis=1).mean())
        return slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-12)

    def _value_and_gradient(self, rotated: Floats) -> tuple[float, Floats]:
        """Return the criterion Σ L² C / 4 and its gradient L C, for the rotated slopes L.

        Products are elementwise. Let R and K be the sums of the other squared slopes in an
        element's row and in its column. Then C is (1 − κ) R + κ K for Crawford-Ferguson, and R less
        τ times the column's mean of R for oblimin.
        """
        squares = rotated**2
        rest_of_row = squares.sum(axis=1, keepdims=True) - squares
        if self._family == "CF":
            rest_of_column = squares.sum(axis=0) - squares
            cost = (1 - self._weight) * rest_of_row + self._weight * rest_of_column
        else:
            cost = rest_of_row - self._weight * rest_of_row.mean(axis=0)
        return float((squares * cost).sum() / 4), rotated * cost

    def _conditions(self, slopes: Floats, t: Floats) -> Floats:
        """Return m × m numbers that are zero at a solution.

        With L the rotated slopes and G the criterion's gradient, the conditions are

            oblique (Jennrich 1973)                 T'T has a unit diagonal; L'G (T'T)⁻¹ is diagonal
            orthogonal (Archer and Jennrich 1973)   T'T = I; L'G is symmetric
            principal axes                          T'T = I; L'L is diagonal
        """
        inverse = np.linalg.inv(t)
        correlations = t.T @ t
        identity = np.eye(len(t))
        # The elements of `stationarity` off its diagonal are zero at a solution.
        if self.rotation.method == "none":
            stationarity = (slopes @ t).T @ (slopes @ t)
        else:
            rotated = self._normalised(slopes) @ inverse.T
            _, gradient = self._value_and_gradient(rotated)
            product = rotated.T @ gradient
            if self.oblique:
                stationarity = product @ inverse @ inverse.T
                return np.where(identity, correlations - 1, stationarity).ravel()
            stationarity = product - product.T
        return (np.tril(correlations - identity) + np.triu(stationarity, 1)).ravel()

    def _best_of_starts(self, slopes: Floats, axes: Floats) -> Floats:
        """Return the best T from several starts: the principal `axes`, and random turns of them.

        A run that converged beats one that did not, and then the lower criterion wins. Runs in
        which factors merge are discarded. This sets `converged`.
        """
        from statsmodels.multivariate.factor_rotation import rotate_factors

        rotation = self.rotation
        normalised = self._normalised(slopes)
        rng = np.random.default_rng(0)
        axes = axes * np.copysign(1, (normalised @ axes).sum(axis=0))
        turns = [np.linalg.qr(rng.normal(size=axes.shape))[0] for _ in range(rotation.starts - 1)]
        kind = "oblique" if self.oblique else "orthogonal"
        runs = []
        for start in [axes, *(axes @ turn for turn in turns)]:
            options = {"T": start, "max_tries": rotation.max_iterations, "tol": rotation.tolerance}
            try:
                with np.errstate(all="ignore"):
                    rotated, t = rotate_factors(
                        normalised, self._family, self._weight, kind, **options
                    )
            except np.linalg.LinAlgError:
                continue
            if np.isfinite(t).all() and np.linalg.eigvalsh(t.T @ t)[0] > _MIN_EIGENVALUE:
                violation = np.abs(self._conditions(slopes, t)).max()
                unconverged = violation > 100 * max(rotation.tolerance, 1e-7)
                value, _ = self._value_and_gradient(rotated)
                runs.append((unconverged, value, t))
        unconverged, _, t = min(runs, key=lambda run: run[:2], default=(True, 0, axes))
        # Only oblimin with a positive weight can fall for ever, as its factors merge.
        if not runs or (unconverged and self._family == "oblimin" and self._weight > 0):
            raise EstimationError(
                f"The {rotation.method} rotation degenerates: its criterion keeps falling as the "
                "factors merge. Use another, such as 'quartimin', or fewer factors."
            )
        self.converged = not unconverged
        if unconverged:
            warn(
                f"The {rotation.method} rotation did not converge. Raise max_iterations in "
                "irtkit.Rotation, or use another.",
                ConvergenceWarning,
            )
        return t


def rotate_group(group: Group, t: Floats, standard: bool, oblique: bool) -> Group:
    """Return the group with its items and its population on the rotated factors T'θ.

    `standard` says that the population was standard normal. Its variances then stay exactly 1 and,
    unless the rotation is `oblique`, its covariances exactly 0, free of rounding error.
    """
    bank = group.bank
    unrotated = group.population
    m = len(t)
    assert unrotated is not None
    vector = bank.layout.rescale(bank.vector, np.zeros(m), np.linalg.inv(t).T)
    covariance = t.T @ unrotated.covariance @ t
    if standard:
        covariance = np.where(np.eye(m), 1.0, covariance if oblique else 0.0)
    population = Population.of(np.array(unrotated.means) @ t, covariance)
    return replace(group, bank=bank.with_vector(vector), population=population)
