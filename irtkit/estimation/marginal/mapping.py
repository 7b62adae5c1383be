"""From the free parameters x to the items' parameters for a standard normal population.

    x  →  ψ    linear: fixed values, ties and rating scales; the population's mean and SD come last
    ψ  →  the natural parameters: intercept = −slope × threshold, for items held as thresholds
       →  φ    intercept + slope × mean, and slope × SD

The last two steps only add products of two parameters, so all derivatives are exact and sparse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irtkit._arrays import Flags, Floats, Ints
from irtkit.models.layout import Layout


@dataclass(frozen=True, eq=False)
class Products:
    """y = keep × v, plus multiple × v[left] × v[right] at each `target`."""

    keep: Floats
    n_inputs: int
    target: Ints
    left: Ints
    right: Ints
    multiple: Floats

    def __call__(self, v: Floats) -> Floats:
        terms = self.multiple * v[self.left] * v[self.right]
        return self.keep * v[: len(self.keep)] + np.bincount(self.target, terms, len(self.keep))

    def _entries(self, v: Floats) -> tuple[Floats, Ints, Ints]:
        own = np.arange(len(self.keep))
        values = [self.keep, self.multiple * v[self.right], self.multiple * v[self.left]]
        rows, columns = [own, self.target, self.target], [own, self.left, self.right]
        return np.concatenate(values), np.concatenate(rows), np.concatenate(columns)

    def pull_back(self, v: Floats, gradient: Floats) -> Floats:
        """The gradient in v, from that in y."""
        values, rows, columns = self._entries(v)
        return np.bincount(columns, values * gradient[rows], self.n_inputs).astype(float)

    def jacobian(self, v: Floats) -> Any:
        from scipy.sparse import csr_array

        values, rows, columns = self._entries(v)
        return csr_array((values, (rows, columns)), shape=(len(self.keep), self.n_inputs))

    def bend(self, gradient: Floats) -> Any:
        """Σ_k gradient_k d²y_k / dv dv'."""
        from scipy.sparse import csr_array

        values = self.multiple * gradient[self.target]
        half = csr_array((values, (self.left, self.right)), shape=(self.n_inputs,) * 2)
        return half + half.T


@dataclass(frozen=True, eq=False)
class Mapping:
    """ψ = constant + linear @ x, and the steps after it."""

    layout: Layout
    constant: Floats
    linear: Any
    as_thresholds: Flags  # by item

    @cached_property
    def _to_natural(self) -> Products:
        size = self.layout.size + 2
        keep, terms = np.ones(size), []
        for i in np.flatnonzero(self.as_thresholds):
            family, slope = self.layout.families[i], self.layout.bounds[i]
            keep[slope + 1 : slope + 1 + family.top] = 0
            sums = np.linalg.inv(family.steps)
            terms += [
                (slope + 1 + k, slope, slope + 1 + c, -sums[k, c]) for k, c in np.argwhere(sums)
            ]
        return _products(keep, size, list(zip(*terms, strict=True)) or [[]] * 4)

    @cached_property
    def _to_standard(self) -> Products:
        size, slopes = self.layout.size, self.layout.slopes
        keep = np.ones(size)
        keep[slopes] = 0
        offset, slope, multiple = self.layout.shift
        columns = (
            np.concatenate([offset, slopes]),
            np.concatenate([slope, slopes]),
            np.repeat([size, size + 1], [len(offset), len(slopes)]),
            np.concatenate([multiple, np.ones(len(slopes))]),
        )
        return _products(keep, size + 2, columns)

    def psi(self, x: Floats) -> Floats:
        return self.constant + self.linear @ x

    def natural(self, x: Floats) -> Floats:
        """The layout's vector, then the population's mean and SD."""
        return self._to_natural(self.psi(x))

    def standard(self, x: Floats) -> Floats:
        """φ."""
        return self._to_standard(self.natural(x))

    def pull_back(self, x: Floats, gradient: Floats) -> Floats:
        """The gradient in x, from that in φ."""
        by_natural = self._to_standard.pull_back(self.natural(x), gradient)
        return self._to_natural.pull_back(self.psi(x), by_natural) @ self.linear

    def natural_jacobian(self, x: Floats) -> Any:
        if not self.as_thresholds.any():
            return self.linear
        return self._to_natural.jacobian(self.psi(x)) @ self.linear

    def jacobian(self, x: Floats) -> Any:
        """dφ / dx, sparse."""
        return self._to_standard.jacobian(self.natural(x)) @ self.natural_jacobian(x)

    def bend(self, x: Floats, gradient: Floats) -> Any:
        """Σ_k gradient_k d²φ_k / dx dx', sparse."""
        inner = self.natural_jacobian(x)
        by_natural = self._to_standard.pull_back(self.natural(x), gradient)
        first = self.linear.T @ self._to_natural.bend(by_natural) @ self.linear
        return first + inner.T @ self._to_standard.bend(gradient) @ inner

    def nearest(self, natural: Floats) -> Floats:
        """The x whose ψ is closest to that of these natural parameters."""
        from scipy.sparse.linalg import spsolve

        psi = natural.copy()
        for i in np.flatnonzero(self.as_thresholds):
            family, slope = self.layout.families[i], self.layout.bounds[i]
            own = slice(slope + 1, slope + 1 + family.top)
            psi[own] = -family.steps @ natural[own] / (natural[slope] or 1.0)
        if self.linear.shape[1] == 0:
            return np.empty(0)
        normal = (self.linear.T @ self.linear).tocsc()
        return np.atleast_1d(spsolve(normal, (psi - self.constant) @ self.linear))


def _products(keep: Floats, n_inputs: int, columns: Sequence[Any]) -> Products:
    target, left, right = (np.array(column, np.int64) for column in columns[:3])
    return Products(keep, n_inputs, target, left, right, np.array(columns[3], float))
