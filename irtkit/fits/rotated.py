"""An exploratory model on rotated factors, with the covariance of its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.fits.forms import Covariance
from irtkit.fits.record import FitRecord, Uncertainty
from irtkit.models.record import ModelRecord
from irtkit.models.rotation import Criterion, Rotation, rotate_group
from irtkit.support.arrays import Floats, Numbers


def rotate(fit: FitRecord, rotation: Rotation) -> FitRecord:
    """An exploratory fit, rotated or not, under this rotation."""
    if isinstance(fit.uncertainty, Rotated):
        rotated = replace(fit.uncertainty, rotation=rotation)
    else:
        known = SharedCovariance(fit.uncertainty, vars(fit).get("covariance"))
        rotated = Rotated(fit.model, known, rotation)
    facts = {**fit.facts, "Rotation": rotated.describe()}
    return replace(fit, model=rotated.model(), uncertainty=rotated, facts=facts, exploratory=True)


@dataclass(frozen=True, eq=False)
class Rotated:
    """The first group's slopes choose the rotation, which then applies to all groups."""

    unrotated: ModelRecord
    stored: "SharedCovariance"
    rotation: Rotation

    @cached_property
    def _slopes(self) -> Floats:
        return np.array([item.slopes for item in self.unrotated.groups[0].bank.items])

    @cached_property
    def _criterion(self) -> Criterion:
        return Criterion(self.rotation, *self._slopes.shape)

    @cached_property
    def _t(self) -> Floats:
        return self._criterion.solve(self._slopes)

    def model(self) -> ModelRecord:
        """The model on the rotated factors."""
        model, oblique = self.unrotated, self._criterion.oblique
        groups = tuple(
            rotate_group(g, self._t, k == 0, oblique) for k, g in enumerate(model.groups)
        )
        return replace(model, groups=groups)

    def describe(self) -> str:
        _ = self._t
        return self.rotation.method + ("" if self._criterion.converged else ", NOT converged")

    def covariance(self) -> Covariance:
        """By the delta method, with the rotation itself as a function of the slopes."""
        before, groups, m = self.stored.value, self.unrotated.groups, len(self._t)
        layout = groups[0].bank.layout
        moments = [group.population.moments() for group in groups if group.population]
        values = np.concatenate([*(group.bank.vector for group in groups), *moments])
        slopes = np.concatenate([layout.slopes + g * layout.size for g in range(len(groups))])
        first_moment = len(groups) * layout.size
        t_rates = np.zeros((len(values), m, m))
        t_rates[layout.slopes.ravel()] = self._criterion.derivative(
            self._slopes, self._t
        ).T.reshape(-1, m, m)

        def turned(v: Numbers, t: Numbers) -> Numbers:
            v[slopes] = v[slopes] @ np.linalg.inv(t).T
            for own in v[first_moment:].reshape(len(groups), -1):
                lower = np.zeros_like(t)
                lower[np.tril_indices(m)] = own[m:]
                covariance = t.T @ (lower + np.tril(lower, -1).T) @ t
                own[:] = np.concatenate([own[:m] @ t, covariance[np.tril_indices(m)]])
            return v

        jacobian, moved = np.eye(len(values)), np.r_[slopes.ravel(), first_moment : len(values)]
        for j in moved:
            step = 1e-20j * (np.arange(len(values)) == j)
            jacobian[:, j] = turned(values + step, self._t + 1e-20j * t_rates[j]).imag / 1e-20
        # The rotation mixes all slopes, so if one has no error then none has.
        unknown = dict(before.unknown)
        if reasons := [unknown[j] for j in moved if j in unknown]:
            unknown |= dict.fromkeys(moved.tolist(), reasons[0])
        correlated = np.r_[[False] * m, np.not_equal(*np.tril_indices(m)) & self._criterion.oblique]
        estimated = (*correlated.tolist(), *before.estimated_moments[len(correlated) :])
        return Covariance(jacobian @ before.matrix @ jacobian.T, unknown, before.notes, estimated)


class SharedCovariance:
    """The unrotated covariance, computed once for all rotations of a fit."""

    def __init__(self, uncertainty: Uncertainty, known: Covariance | None) -> None:
        self._uncertainty, self._known = uncertainty, known

    @property
    def value(self) -> Covariance:
        self._known = self._known or self._uncertainty.covariance()
        assert self._known is not None
        return self._known
