"""An exploratory fit on rotated factors, with the covariance of its rotated parameters.

`models.rotation` finds the rotation matrix T. With the unrotated slopes A, means μ and factor
covariance Σ, the rotated model has the slopes A T'⁻¹, the means T'μ and the covariance T'ΣT.
Intercepts and asymptotes do not change, and neither does any response probability.

A rotated fit keeps the unrotated solution, so that another rotation starts from that.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.fits.forms import Covariance
from irtkit.fits.record import FitRecord, Uncertainty
from irtkit.models.record import ModelRecord
from irtkit.models.rotation import Criterion, Rotation, rotate_group
from irtkit.support.arrays import Floats, Numbers

_COMPLEX_STEP = 1e-20


def rotate(fit: FitRecord, rotation: Rotation) -> FitRecord:
    """Return an exploratory fit under this rotation, which replaces any earlier one."""
    if isinstance(fit.uncertainty, RotatedSolution):
        rotated = replace(fit.uncertainty, rotation=rotation)
    else:
        # `vars` finds the cached covariance if there is one, and does not compute it otherwise.
        covariance = UnrotatedCovariance(fit.uncertainty, vars(fit).get("covariance"))
        rotated = RotatedSolution(fit.model, covariance, rotation)
    facts = {**fit.facts, "Rotation": rotated.describe()}
    return replace(fit, model=rotated.model(), uncertainty=rotated, facts=facts, exploratory=True)


@dataclass(frozen=True, eq=False)
class RotatedSolution:
    """An unrotated model and a rotation. It serves as the `Uncertainty` of the rotated fit.

    The first group's slopes determine the rotation matrix, which then applies to all groups.
    """

    unrotated: ModelRecord
    unrotated_covariance: "UnrotatedCovariance"
    rotation: Rotation

    @cached_property
    def _slopes(self) -> Floats:
        """The first group's unrotated slopes A, as [item, factor]."""
        return np.array([item.slopes for item in self.unrotated.groups[0].bank.items])

    @cached_property
    def _criterion(self) -> Criterion:
        return Criterion(self.rotation, *self._slopes.shape)

    @cached_property
    def _rotation_matrix(self) -> Floats:
        return self._criterion.solve(self._slopes)

    def model(self) -> ModelRecord:
        """Return the model on the rotated factors."""
        oblique = self._criterion.oblique
        groups = tuple(
            rotate_group(group, self._rotation_matrix, g == 0, oblique)
            for g, group in enumerate(self.unrotated.groups)
        )
        return replace(self.unrotated, groups=groups)

    def describe(self) -> str:
        """Return the rotation's name for the summary, with a remark if it did not converge."""
        _ = self._rotation_matrix  # Solving for it sets `converged`.
        return self.rotation.method + ("" if self._criterion.converged else ", NOT converged")

    def covariance(self) -> Covariance:
        """Return the covariance of the rotated parameters, by the delta method.

        T is itself a function of the estimated slopes, and the Jacobian allows for that. Each of
        its columns is a complex-step derivative, f'(x) = Im f(x + ih) / h for a tiny h, which has
        no subtraction and so loses no digits.
        """
        before = self.unrotated_covariance.value
        groups = self.unrotated.groups
        m = len(self._rotation_matrix)
        layout = groups[0].bank.layout

        # All the parameters in the order of a `Covariance`, and the places of those that rotate.
        moments = [group.population.moments() for group in groups if group.population]
        values = np.concatenate([*(group.bank.vector for group in groups), *moments])
        slope_rows = np.concatenate(
            [layout.slope_positions + g * layout.size for g in range(len(groups))]
        )
        first_moment = len(groups) * layout.size
        rotated_rows = np.r_[slope_rows.ravel(), first_moment : len(values)]

        # dT / d(parameter) as [parameter, m, m], which is zero except for the first group's slopes.
        t_derivatives = np.zeros((len(values), m, m))
        by_slope = self._criterion.derivative(self._slopes, self._rotation_matrix)
        t_derivatives[layout.slope_positions.ravel()] = by_slope.T.reshape(-1, m, m)

        def rotate_in_place(vector: Numbers, t: Numbers) -> Numbers:
            vector[slope_rows] = vector[slope_rows] @ np.linalg.inv(t).T
            for group_moments in vector[first_moment:].reshape(len(groups), -1):
                lower = np.zeros_like(t)
                lower[np.tril_indices(m)] = group_moments[m:]
                covariance = t.T @ (lower + np.tril(lower, -1).T) @ t
                means = group_moments[:m] @ t
                group_moments[:] = np.concatenate([means, covariance[np.tril_indices(m)]])
            return vector

        jacobian = np.eye(len(values))
        step = 1j * _COMPLEX_STEP
        for j in rotated_rows:
            stepped_values = values + step * (np.arange(len(values)) == j)
            stepped_t = self._rotation_matrix + step * t_derivatives[j]
            jacobian[:, j] = rotate_in_place(stepped_values, stepped_t).imag / _COMPLEX_STEP

        # The rotation mixes all slopes, so if one has no standard error then none has.
        unknown = dict(before.unknown)
        reasons = [unknown[j] for j in rotated_rows if j in unknown]
        if reasons:
            unknown |= dict.fromkeys(rotated_rows.tolist(), reasons[0])

        # The first group keeps means of 0 and variances of 1. Its correlations count as estimated
        # after an oblique rotation.
        off_diagonal = np.not_equal(*np.tril_indices(m))
        first_group = np.r_[[False] * m, off_diagonal & self._criterion.oblique]
        estimated = (*first_group.tolist(), *before.estimated_moments[len(first_group) :])
        return Covariance(jacobian @ before.matrix @ jacobian.T, unknown, before.notes, estimated)


class UnrotatedCovariance:
    """The covariance before rotation, computed on first use and shared by a fit's rotations."""

    def __init__(self, uncertainty: Uncertainty, covariance: Covariance | None) -> None:
        self._uncertainty = uncertainty
        self._covariance = covariance

    @property
    def value(self) -> Covariance:
        if self._covariance is None:
            self._covariance = self._uncertainty.covariance()
        return self._covariance
