"""The free parameters of a population's shape: how a density of one factor departs from the normal.

`models.shape` defines the shapes. This file maps a vector of unconstrained parameters, called
`values` below, to a `Shape`, and gives the derivatives that estimation needs. A shape has up to
three parts.

The smooth part has the log density −ξ²/2 + Σ c_k B_k(ξ), where ξ is theta in SDs about the mean and
the B_k are cubic B-splines (after Woods and Thissen 2006). Its values are the third differences of
the coefficients c, in a basis of sines, and their sum of squares is penalised. That leaves a normal
unpenalised, and lets a tail that no item measures go on as it began. Third differences do not
determine the linear and quadratic trends in c. These two are not parameters: they are solved for,
to give ξ a mean of 0 and an SD of 1.

The floor and the ceiling are shares of people who give the lowest or the highest response to every
item (Wall, Park and Moustaki 2015). With their values a and b, the shares on the scale, at the
floor and at the ceiling are in the ratio 1 : a² : b². A share of zero is then an ordinary maximum,
and not a boundary.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from irtkit.kernels.density import standardising_trends
from irtkit.models.shape import CENTRES, INTEGRATION_GRID, NORMAL, Shape, StackedShapes, splines
from irtkit.support.arrays import Flags, Floats

# The choices for the argument `population`, and the parts that a shape can have.
POPULATIONS = ("normal", "smooth", "inflated", "smooth-inflated", "auto")
PARTS = ("smooth", "floor", "ceiling")
# This times the sum of the squared third differences is added to −2 log-likelihood. Ten times as
# much cut a long tail short, which made the slopes 5% too small.
PENALTY = 0.03
# The iteration cannot tell a smaller share from zero.
SMALLEST_SHARE = 1e-6

# The number of values in the smooth part.
N_SMOOTH = len(CENTRES) - 3
_ORDERS = np.arange(1, N_SMOOTH + 1)
# An orthonormal basis, so that the values' sum of squares is proportional to the differences'.
_SINES = np.sqrt(2 / (N_SMOOTH + 1)) * np.sin(np.pi * np.outer(_ORDERS, _ORDERS) / (N_SMOOTH + 1))
# The values are divided by this, which keeps them within the optimizers' longest step.
_VALUE_UNIT = 4.0
# values = _TO_VALUES @ coefficients
_TO_VALUES = _SINES @ np.diff(np.eye(len(CENTRES)), 3, axis=0) / _VALUE_UNIT
# The same penalty, as a weight on the sum of the squared values.
VALUE_PENALTY = PENALTY * _VALUE_UNIT**2
# The linear and the quadratic trend in the coefficients, as [spline, trend].
_TRENDS = CENTRES[:, None] ** [1, 2]
# On the fine grid: the B-splines as [point, spline], and ξ and ξ² as [point, power]. The means of
# those two powers are "the moments" below, and must be 0 and 1.
_SPLINES = splines(INTEGRATION_GRID)
_POWERS = INTEGRATION_GRID[:, None] ** [1, 2]
# Also on that grid: the two trends' curves, and the products [point, (power, spline)].
_TREND_CURVES = _SPLINES @ _TRENDS
_POWERS_BY_SPLINES = (_POWERS[:, :, None] * _SPLINES[:, None]).reshape(len(_POWERS), -1)


def _values_to_coefficients() -> Floats:
    """Return a matrix [spline, value] that gives coefficients with the given values.

    Their trends are chosen so that, to first order, the moments stay those of the normal.
    """
    density = NORMAL.density(INTEGRATION_GRID)
    moment_jacobian = ((_POWERS - [0, 1]).T * density) @ _SPLINES
    inverse = np.linalg.pinv(_TO_VALUES)
    trends = np.linalg.solve(moment_jacobian @ _TRENDS, moment_jacobian @ inverse)
    return inverse - _TRENDS @ trends


_FROM_VALUES = _values_to_coefficients()


@dataclass(frozen=True, eq=False)
class _Spline:
    """Coefficients that give a mean of 0 and an SD of 1, with their derivatives in the values.

    The trends move with the values so as to hold the moments, so these are implicit derivatives.
    The arrays may have a first axis for several splines, except in `weighted_hessian`.
    """

    coefficients: Floats
    # The probability of each point of the fine grid.
    mass: Floats

    @cached_property
    def _moment_jacobian(self) -> Floats:
        """d(moments) / d(coefficients), as [moment, spline]: the covariances of the two."""
        products = (self.mass @ _POWERS_BY_SPLINES).reshape(*self.mass.shape[:-1], 2, -1)
        return products - (self.mass @ _POWERS)[..., None] * (self.mass @ _SPLINES)[..., None, :]

    @cached_property
    def _trend_per_moment(self) -> Floats:
        """The trend in the coefficients that raises each moment by one, as [spline, moment]."""
        return _TRENDS @ np.linalg.inv(self._moment_jacobian @ _TRENDS)

    @cached_property
    def jacobian(self) -> Floats:
        """d(coefficients) / d(values): the direct change, minus the trend that undoes its drift."""
        return _FROM_VALUES - self._trend_per_moment @ (self._moment_jacobian @ _FROM_VALUES)

    def weighted_hessian(self, gradient: Floats) -> Floats:
        """Return Σ_k gradient_k d² coefficient_k / d(values)², which holding the moments causes."""
        log_mass_jacobian = (_SPLINES - self.mass @ _SPLINES) @ self.jacobian
        weights = self.mass * ((_POWERS - [0, 1]) @ (gradient @ self._trend_per_moment))
        return -(log_mass_jacobian.T * weights) @ log_mass_jacobian


def _spline(values: Floats) -> _Spline:
    """Return the spline with the smooth part of these values, or of each row of them.

    Its density has a mean of 0 and an SD of 1. Where no such spline is found, it is NaN.
    """
    smooth_values = values[..., :N_SMOOTH]
    return _standardised(smooth_values.tobytes(), smooth_values.shape)


@lru_cache(maxsize=16)
def _standardised(values: bytes, shape: tuple[int, ...]) -> _Spline:
    """Compute `_spline`, which each E-step asks for twice."""
    direct = np.frombuffer(values).reshape(-1, N_SMOOTH) @ _FROM_VALUES.T
    without_trends = direct @ _SPLINES.T - _POWERS[:, 1] / 2
    mass = np.empty(without_trends.shape)
    trends = standardising_trends(without_trends, INTEGRATION_GRID, _TREND_CURVES, mass)
    coefficients = direct + trends @ _TRENDS.T
    return _Spline(coefficients.reshape(*shape[:-1], -1), mass.reshape(*shape[:-1], -1))


@dataclass(frozen=True)
class DensityFamily:
    """Which parts of one group's shape are estimated. With none, the population is normal.

    The values are those of the smooth part, the floor and the ceiling, in this order, for the parts
    that are there. Where a method takes `standard`, that is an even grid of points ξ. `mass` and
    `people` then run over those points, followed by the floor and the ceiling.
    """

    smooth: bool = False
    floor: bool = False
    ceiling: bool = False

    @classmethod
    def of(cls, shape: Shape) -> "DensityFamily":
        """Return the smallest family that contains this shape."""
        return cls(bool(shape.spline), shape.floor > 0, shape.ceiling > 0)

    @cached_property
    def names(self) -> list[str]:
        """For each value, the name of the part that it belongs to."""
        names = ["smooth"] * self._n_smooth
        if self.floor:
            names.append("floor")
        if self.ceiling:
            names.append("ceiling")
        return names

    @property
    def description(self) -> str:
        """The family in words, such as "smooth, with a floor"."""
        density = "smooth" if self.smooth else "normal"
        ends = " and ".join(end for end in PARTS[1:] if getattr(self, end))
        return f"{density}, with a {ends}" if ends else density

    @cached_property
    def penalties(self) -> Floats:
        """The weight of the penalty on each squared value."""
        return np.array([VALUE_PENALTY if name == "smooth" else 0.0 for name in self.names])

    @property
    def _n_smooth(self) -> int:
        return N_SMOOTH if self.smooth else 0

    @property
    def _ends(self) -> Flags:
        """Whether there is a floor, and whether there is a ceiling."""
        return np.array([self.floor, self.ceiling])

    def shape(self, values: Floats) -> Shape | None:
        """Return the shape with these values, or None if its spline cannot be standardised."""
        shapes = self.shapes(values)
        if np.isnan(shapes.spline).any():
            return None
        return Shape(tuple(shapes.spline.tolist()), *shapes.off_scale.tolist())

    def shapes(self, values: Floats) -> StackedShapes:
        """Return the shape for each row of values. It is NaN where `shape` gives None."""
        squares = values[..., self._n_smooth :] ** 2
        shares = np.zeros((*values.shape[:-1], 2))
        shares[..., self._ends] = squares / (1 + squares.sum(axis=-1, keepdims=True))
        return StackedShapes(
            _spline(values).coefficients if self.smooth else shares[..., :0], shares
        )

    def values(self, shape: Shape, least_share: float) -> Floats:
        """Return the values of a shape, as start values. This is the inverse of `shape`.

        Shares are raised to `least_share`, since an iteration could never leave a share of zero.
        """
        smooth_values = _TO_VALUES @ (shape.spline or np.zeros(len(CENTRES)))
        shares = np.maximum(shape.off_scale, least_share)[self._ends]
        return np.append(smooth_values[: self._n_smooth], np.sqrt(shares / (1 - shares.sum())))

    def mirrored(self, values: Floats) -> Floats:
        """Return the values of the same population with theta reversed.

        Every other smooth value changes its sign. The floor and the ceiling are defined by the
        responses, and so stay.
        """
        smooth_signs = (-1.0) ** np.arange(1, self._n_smooth + 1)
        return values * np.append(smooth_signs, [1] * sum(self._ends))

    def share_jacobian(self, values: Floats) -> Floats:
        """Return d(the estimated shares at the floor and the ceiling) / d(their values)."""
        end_values = values[self._n_smooth :]
        total = 1 + end_values @ end_values
        return 2 * (np.diag(end_values) - np.outer(end_values**2, end_values) / total) / total

    def log_mass_jacobian(self, values: Floats, standard: Floats, mass: Floats) -> Floats:
        """Return d log(mass) / d(values) as [point, value], with the floor and the ceiling last.

        `values` and `mass` may have a first axis for several shapes, which the result then has too.
        """
        jacobian = np.zeros((*values.shape[:-1], len(standard) + 2, values.shape[-1]))
        if self.smooth:
            centred = _centred_splines(standard, mass)
            jacobian[..., :-2, :N_SMOOTH] = centred @ _spline(values).jacobian
        # Every mass is divided by 1 + a² + b². The floor's also has the factor a², and the
        # ceiling's b².
        end_values = values[..., self._n_smooth :]
        if end_values.size:
            total = 1 + (end_values**2).sum(axis=-1, keepdims=True)
            jacobian[..., self._n_smooth :] = (-2 * end_values / total)[..., None, :]
            end_rows = np.flatnonzero(self._ends) - 2
            jacobian[..., end_rows, self._n_smooth + np.arange(len(end_rows))] += 2 / end_values
        return jacobian

    def complete_information(
        self, values: Floats, standard: Floats, mass: Floats, people: Floats
    ) -> Floats:
        """Return the complete-data information: minus the Hessian of Σ people × log(mass).

        `people` is the expected number of people at each point, from the E step.
        """
        information = np.zeros((len(values), len(values)))
        if self.smooth:
            spline = _spline(values)
            centred = _centred_splines(standard, mass)
            mass_on_scale, people_on_scale = mass[:-2], people[:-2]
            scores = centred @ spline.jacobian
            covariance = (scores.T * mass_on_scale) @ scores / mass_on_scale.sum()
            curvature = spline.weighted_hessian(people_on_scale @ centred)
            information[:N_SMOOTH, :N_SMOOTH] = people_on_scale.sum() * covariance - curvature
        # Everybody contributes −log(1 + a² + b²), and those at an end also log a² or log b².
        end_values = values[self._n_smooth :]
        total = 1 + end_values @ end_values
        per_person = (
            2 * np.eye(len(end_values)) / total - 4 * np.outer(end_values, end_values) / total**2
        )
        from_ends = np.diag(2 * people[-2:][self._ends] / end_values**2)
        information[self._n_smooth :, self._n_smooth :] = people.sum() * per_person + from_ends
        return information


def _centred_splines(standard: Floats, mass: Floats) -> Floats:
    """Return the B-splines on an even grid as [point, spline], minus their means under `mass`."""
    table = splines(standard)
    mass_on_scale = mass[..., None, : len(standard)]
    return table - mass_on_scale @ table / mass_on_scale.sum(axis=-1, keepdims=True)
