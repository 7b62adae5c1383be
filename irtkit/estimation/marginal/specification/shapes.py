"""The free parameters of a population's shape.

The spline's are its third differences, which carry a penalty, in a basis of sines. That leaves a
normal unpenalised, and lets a tail that no item measures go on as it began. The linear and
quadratic parts are no parameters: they are solved for a mean of 0 and an SD of 1. The shares on
the scale, at the floor and at the ceiling stand as 1 : a² : b², so that a share of zero is an
ordinary maximum and no boundary.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from irtkit.models.shape import CENTRES, FINE, NORMAL, Shape, splines
from irtkit.support.arrays import Flags, Floats

POPULATIONS = ("normal", "smooth", "inflated", "smooth-inflated", "auto")
PARTS = ("smooth", "floor", "ceiling")
# Of the sum of the squared third differences, on the scale of −2 log-likelihood. Ten times this
# cut a long tail short, which made the slopes 5% too small.
PENALTY = 0.03
# The iteration cannot tell a smaller share from zero.
SMALLEST_SHARE = 1e-6

N_SMOOTH = len(CENTRES) - 3
_ORDERS = np.arange(1, N_SMOOTH + 1)
_SINES = np.sqrt(2 / (N_SMOOTH + 1)) * np.sin(np.pi * np.outer(_ORDERS, _ORDERS) / (N_SMOOTH + 1))
# From the coefficients to the values. A quarter keeps those within the optimizers' longest step.
_UNIT = 4.0
_TO_VALUES = _SINES @ np.diff(np.eye(len(CENTRES)), 3, axis=0) / _UNIT
VALUE_PENALTY = PENALTY * _UNIT**2
_TILTS = CENTRES[:, None] ** [1, 2]
_SPLINES, _POWERS = splines(FINE), FINE[:, None] ** [1, 2]


def _bends() -> Floats:
    """Coefficients with those values, and to first order no change in the moments."""
    mass = NORMAL.density(FINE)
    pulls = ((_POWERS - [0, 1]).T * mass) @ _SPLINES
    plain = np.linalg.pinv(_TO_VALUES)
    return plain - _TILTS @ np.linalg.solve(pulls @ _TILTS, pulls @ plain)


_BENDS = _bends()


@dataclass(frozen=True, eq=False)
class _Spline:
    """Standardised coefficients, with what their derivatives need."""

    coefficients: Floats
    mass: Floats  # on the fine grid

    @cached_property
    def _centred(self) -> Floats:
        return _SPLINES - self.mass @ _SPLINES

    @cached_property
    def _to_tilts(self) -> tuple[Floats, Floats]:
        """How the moments change with the coefficients, and the tilts that undo such a change."""
        pulls = (_POWERS.T * self.mass) @ self._centred
        return pulls, _TILTS @ np.linalg.inv(pulls @ _TILTS)

    @cached_property
    def jacobian(self) -> Floats:
        pulls, undo = self._to_tilts
        return _BENDS - undo @ (pulls @ _BENDS)

    def bend(self, gradient: Floats) -> Floats:
        """Σ_k gradient_k d² coefficient_k, which comes from holding the moments."""
        moved = self._centred @ self.jacobian
        weights = self.mass * ((_POWERS - [0, 1]) @ (gradient @ self._to_tilts[1]))
        return -(moved.T * weights) @ moved


@lru_cache(maxsize=128)
def _standardised(values: tuple[float, ...]) -> _Spline | None:
    """By Newton's method on the two tilts, or None if they run off."""
    coefficients, tilted = _BENDS @ values, _SPLINES @ _TILTS
    for _ in range(60):
        log_mass = _SPLINES @ coefficients - _POWERS[:, 1] / 2
        mass = np.exp(log_mass - log_mass.max())
        mass /= mass.sum()
        moments = mass @ _POWERS
        if np.abs(excess := moments - [0, 1]).max() < 1e-11:
            return _Spline(coefficients, mass)
        pulls = ((_POWERS - moments).T * mass) @ tilted
        if not abs(np.linalg.det(pulls)) > 1e-12:
            break
        step = np.linalg.solve(pulls, excess)
        coefficients = coefficients - _TILTS @ step / max(1, 2 * np.abs(step).max())
    return None


@dataclass(frozen=True)
class DensityFamily:
    """Which parts of one group's shape are estimated. The values hold them in this order."""

    smooth: bool = False
    floor: bool = False
    ceiling: bool = False

    @classmethod
    def of(cls, shape: Shape) -> "DensityFamily":
        return cls(bool(shape.spline), shape.floor > 0, shape.ceiling > 0)

    @cached_property
    def names(self) -> list[str]:
        """The part that each value belongs to."""
        return ["smooth"] * self._n_smooth + ["floor"] * self.floor + ["ceiling"] * self.ceiling

    @property
    def description(self) -> str:
        ends = " and ".join(end for end in PARTS[1:] if getattr(self, end))
        return ("smooth" if self.smooth else "normal") + (f", with a {ends}" if ends else "")

    @property
    def penalties(self) -> Floats:
        return np.array([VALUE_PENALTY * (name == "smooth") for name in self.names])

    @property
    def _n_smooth(self) -> int:
        return N_SMOOTH * self.smooth

    @property
    def _ends(self) -> Flags:
        return np.array([self.floor, self.ceiling])

    def shape(self, values: Floats) -> Shape | None:
        """None if no spline with these values has a mean of 0 and an SD of 1."""
        roots, shares = values[self._n_smooth :], np.zeros(2)
        shares[self._ends] = roots**2 / (1 + roots @ roots)
        if not self.smooth:
            return Shape((), *shares.tolist())
        spline = _standardised(tuple(values[:N_SMOOTH].tolist()))
        return Shape(tuple(spline.coefficients.tolist()), *shares.tolist()) if spline else None

    def values(self, shape: Shape, least_share: float) -> Floats:
        """The inverse of `shape`, for a start. An iteration could never leave a share of zero."""
        bends = _TO_VALUES @ (shape.spline or np.zeros(len(CENTRES)))
        shares = np.maximum(shape.off_scale, least_share)[self._ends]
        return np.append(bends[: self._n_smooth], np.sqrt(shares / (1 - shares.sum())))

    def mirrored(self, values: Floats) -> Floats:
        """For −θ. The floor and the ceiling go by the responses, and so stay."""
        return values * np.append((-1.0) ** np.arange(1, self._n_smooth + 1), [1] * sum(self._ends))

    def share_rates(self, values: Floats) -> Floats:
        """d(the estimated shares) / d(their values)."""
        roots = values[self._n_smooth :]
        total = 1 + roots @ roots
        return 2 * (np.diag(roots) - np.outer(roots**2, roots) / total) / total

    def rates(self, values: Floats, standard: Floats, mass: Floats) -> Floats:
        """d log(mass) / d(values) as [point, value], with the floor and the ceiling last."""
        rates, roots = np.zeros((len(standard) + 2, len(values))), values[self._n_smooth :]
        if self.smooth:
            rates[:-2, :N_SMOOTH] = _centred_splines(standard, mass) @ _spline(values).jacobian
        rates[:, self._n_smooth :] = -2 * roots / (1 + roots @ roots)
        points = np.flatnonzero(self._ends) - 2
        rates[points, self._n_smooth + np.arange(len(roots))] += 2 / roots
        return rates

    def complete_information(
        self, values: Floats, standard: Floats, mass: Floats, people: Floats
    ) -> Floats:
        """Minus the Hessian of Σ people × log(mass)."""
        information, roots = np.zeros((len(values),) * 2), values[self._n_smooth :]
        if self.smooth:
            spline, centred, mass = _spline(values), _centred_splines(standard, mass), mass[:-2]
            moved = centred @ spline.jacobian
            variance = (moved.T * mass) @ moved / mass.sum()
            information[:N_SMOOTH, :N_SMOOTH] = people[:-2].sum() * variance - spline.bend(
                people[:-2] @ centred
            )
        total = 1 + roots @ roots
        of_all = 2 * np.eye(len(roots)) / total - 4 * np.outer(roots, roots) / total**2
        own = np.diag(2 * people[-2:][self._ends] / roots**2)
        information[self._n_smooth :, self._n_smooth :] = people.sum() * of_all + own
        return information


def _spline(values: Floats) -> _Spline:
    spline = _standardised(tuple(values[:N_SMOOTH].tolist()))
    assert spline is not None
    return spline


def _centred_splines(standard: Floats, mass: Floats) -> Floats:
    table, mass = _splines_at(standard[0], standard[-1], len(standard)), mass[: len(standard)]
    return table - mass @ table / mass.sum()


@lru_cache(maxsize=32)
def _splines_at(first: float, last: float, n_points: int) -> Floats:
    return splines(np.linspace(first, last, n_points))
