"""Rotations of exploratory factors.

A rotation is a matrix T with unit columns: the new factors are T'θ, and the new slopes A T'⁻¹.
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
_ORTHOMAX: dict[str, Callable[[int, int], float]] = {
    "quartimax": lambda p, m: 0,
    "biquartimax": lambda p, m: 0.5,
    "varimax": lambda p, m: 1,
    "equamax": lambda p, m: m / 2,
    "parsimax": lambda p, m: p * (m - 1) / (p + m - 2),
}
_OBLIMIN = {"quartimin": 0.0, "biquartimin": 0.5, "covarimin": 1.0}
METHODS = ("none", *_ORTHOMAX, *(f"ob{name}" for name in _ORTHOMAX), *_OBLIMIN)
# Factors whose correlation matrix has an eigenvalue this small have merged.
_DEGENERATE = 1e-3
_STEP = 1e-6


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
    """The argument as a Rotation; None is no rotation."""
    return (
        rotation
        if isinstance(rotation, Rotation)
        else Rotation("none" if rotation is None else rotation)
    )


class Criterion:
    """What a rotation minimises, for slopes of a given shape."""

    def __init__(self, rotation: Rotation, p: int, m: int) -> None:
        self.rotation, name = rotation, rotation.method
        self.converged = True  # until a `solve` does not
        self.oblique = name in _OBLIMIN or name.startswith("ob")
        self._family = "oblimin" if name in _OBLIMIN else "CF"
        orthomax = _ORTHOMAX.get(name.removeprefix("ob"), lambda p, m: 0)
        self._weight = _OBLIMIN[name] if name in _OBLIMIN else orthomax(p, m) / p

    def solve(self, slopes: Floats) -> Floats:
        """T, with the factors in order of their squared slopes and turned towards their items."""
        axes = np.linalg.svd(slopes, full_matrices=False)[2].T
        t = axes if self.rotation.method == "none" else self._best_of_starts(slopes, axes)
        rotated = slopes @ np.linalg.inv(t).T
        return (t * np.copysign(1, rotated.sum(axis=0)))[:, np.argsort(-(rotated**2).sum(axis=0))]

    def derivative(self, slopes: Floats, t: Floats) -> Floats:
        """dT / d(slopes) as [m × m, p × m], from the conditions that hold at the solution."""

        def differences(f: Callable[[Floats], Floats], at: Floats) -> Floats:
            steps = _STEP * np.eye(at.size).reshape(-1, *at.shape)
            return np.array([f(at + e) - f(at - e) for e in steps]).T / (2 * _STEP)

        by_t = differences(lambda other: self._conditions(slopes, other), t)
        return -np.linalg.solve(by_t, differences(lambda other: self._conditions(other, t), slopes))

    def _weighted(self, slopes: Floats) -> Floats:
        if not self.rotation.normalize:
            return slopes / np.sqrt((slopes**2).sum(axis=1).mean())
        return slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-12)

    def _value_and_gradient(self, rotated: Floats) -> tuple[float, Floats]:
        squares = rotated**2
        in_row = squares.sum(axis=1, keepdims=True) - squares
        if self._family == "CF":
            cost = (1 - self._weight) * in_row + self._weight * (squares.sum(axis=0) - squares)
        else:
            cost = in_row - self._weight * in_row.mean(axis=0)
        return float((squares * cost).sum() / 4), rotated * cost

    def _conditions(self, slopes: Floats, t: Floats) -> Floats:
        """m × m numbers that are zero at a solution (Jennrich 1973; Archer and Jennrich 1973)."""
        inverse, products, unit = np.linalg.inv(t), t.T @ t, np.eye(len(t))
        if self.rotation.method == "none":
            balance = (slopes @ t).T @ (slopes @ t)
        else:
            rotated = self._weighted(slopes) @ inverse.T
            balance = rotated.T @ self._value_and_gradient(rotated)[1]
            if self.oblique:
                return np.where(unit, products - 1, balance @ inverse @ inverse.T).ravel()
            balance = balance - balance.T
        return (np.tril(products - unit) + np.triu(balance, 1)).ravel()

    def _best_of_starts(self, slopes: Floats, axes: Floats) -> Floats:
        from statsmodels.multivariate.factor_rotation import rotate_factors

        rotation, weighted, rng = self.rotation, self._weighted(slopes), np.random.default_rng(0)
        axes = axes * np.copysign(1, (weighted @ axes).sum(axis=0))
        turns = [np.linalg.qr(rng.normal(size=axes.shape))[0] for _ in range(rotation.starts - 1)]
        kind, found = "oblique" if self.oblique else "orthogonal", []
        for start in [axes, *(axes @ turn for turn in turns)]:
            options = {"T": start, "max_tries": rotation.max_iterations, "tol": rotation.tolerance}
            try:
                with np.errstate(all="ignore"):
                    rotated, t = rotate_factors(
                        weighted, self._family, self._weight, kind, **options
                    )
            except np.linalg.LinAlgError:
                continue
            if np.isfinite(t).all() and np.linalg.eigvalsh(t.T @ t)[0] > _DEGENERATE:
                left = np.abs(self._conditions(slopes, t)).max()
                found.append(
                    (
                        left > 100 * max(rotation.tolerance, 1e-7),
                        self._value_and_gradient(rotated)[0],
                        t,
                    )
                )
        unfinished, _, t = min(found, key=lambda run: run[:2], default=(True, 0, axes))
        # Only oblimin with a positive weight can fall for ever, as its factors merge.
        if not found or (unfinished and self._family == "oblimin" and self._weight > 0):
            raise EstimationError(
                f"The {rotation.method} rotation degenerates: its criterion keeps falling as the "
                "factors merge. Use another, such as 'quartimin', or fewer factors."
            )
        self.converged = not unfinished
        if unfinished:
            warn(
                f"The {rotation.method} rotation did not converge. Raise max_iterations in "
                "irtkit.Rotation, or use another.",
                ConvergenceWarning,
            )
        return t


def rotate_group(group: Group, t: Floats, standard: bool, oblique: bool) -> Group:
    """The group on the rotated factors. A `standard` population keeps its exact zeros and ones."""
    bank, normal, m = group.bank, group.population, len(t)
    assert normal is not None
    vector = bank.layout.rescale(bank.vector, np.zeros(m), np.linalg.inv(t).T)
    covariance = t.T @ normal.covariance @ t
    if standard:
        covariance = np.where(np.eye(m), 1.0, covariance if oblique else 0.0)
    population = Population.of(np.array(normal.means) @ t, covariance)
    return replace(group, bank=bank.with_vector(vector), population=population)
