"""The items' parameters as one vector, and the tables over theta that follow from it.

Each item contributes its slopes and then its offsets (see `family`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit._arrays import Floats, Ints
from irtkit.models.family import Family


@dataclass(frozen=True, eq=False)
class Batch:
    """The items of one family at some points of theta."""

    family: Family
    items: Ints
    index: Ints  # [item, parameter], into the vector
    theta: Floats
    lines: Floats  # dz / dθ as [item, predictor]
    z: Floats
    log_p: Floats

    @cached_property
    def design(self) -> Floats:
        """dz / d(parameter), as [predictor, parameter, point]."""
        slope_map = self.family.slope_map
        constant = np.eye(len(slope_map))[:, :, None] * np.ones_like(self.theta)
        return np.concatenate([slope_map[:, :, None] * self.theta, constant], axis=1)

    @cached_property
    def z_scores(self) -> Floats:
        return self.family.scores(self.z, self.log_p)

    @cached_property
    def scores(self) -> Floats:
        """d log P / d(parameter), as [item, category, parameter, point]."""
        by_slope = (self.family.slope_map.T @ self.z_scores) * self.theta
        return np.concatenate([by_slope, self.z_scores], axis=2)

    def information(self) -> Floats:
        """Σ_k P_k (d log P_k / dθ)², as [item, point]."""
        by_theta = np.einsum("ikmq,im->ikq", self.z_scores, self.lines)
        return (np.exp(self.log_p) * by_theta**2).sum(axis=1)


class Layout:
    """Where each item's parameters stand in the vector."""

    def __init__(self, families: Sequence[Family]) -> None:
        self.families = tuple(families)
        self.top = np.array([family.top for family in families], np.int64)
        members: dict[Family, list[int]] = {}
        for k, family in enumerate(families):
            members.setdefault(family, []).append(k)
        widths = {family: sum(family.slope_map.shape) for family in members}
        self.bounds = np.cumsum([0, *(widths[family] for family in families)])
        self.groups = [
            (family, np.array(items), self.bounds[items][:, None] + np.arange(widths[family]))
            for family, items in members.items()
        ]
        self.size = int(self.bounds[-1])

    def split(self, vector: Floats) -> Iterator[tuple[Family, Ints, Floats, Floats]]:
        """Each family with its items, slopes and offsets."""
        for family, items, index in self.groups:
            n_slopes = len(family.slope_names)
            yield family, items, vector[index[:, :n_slopes]], vector[index[:, n_slopes:]]

    def batches(self, vector: Floats, theta: Floats) -> list[Batch]:
        """The items at these points, a family at a time."""
        batches = []
        for (family, items, slopes, offsets), group in zip(
            self.split(vector), self.groups, strict=True
        ):
            lines = slopes @ family.slope_map.T
            z = lines[:, :, None] * theta + offsets[:, :, None]
            with np.errstate(invalid="ignore"):
                log_p = family.log_probabilities(z)
            batches.append(Batch(family, items, group[2], theta, lines, z, log_p))
        return batches

    def log_probabilities(self, batches: Sequence[Batch]) -> Floats:
        """log P as [item, category, point]; -inf above an item's top category."""
        table = np.full((len(self.top), self.top.max() + 1, len(batches[0].theta)), -np.inf)
        for batch in batches:
            table[batch.items, : batch.family.top + 1] = batch.log_p
        return table

    def information(self, batches: Sequence[Batch]) -> Floats:
        """Fisher information as [item, point]."""
        table = np.empty((len(self.top), len(batches[0].theta)))
        for batch in batches:
            table[batch.items] = batch.information()
        return table

    def step_slopes(self, vector: Floats) -> Floats:
        """The slope at each threshold as [item, step], 0 where an item has none."""
        table = np.zeros((len(self.top), self.top.max()))
        for family, items, slopes, _ in self.split(vector):
            table[items, : family.top] = slopes @ (family.steps @ family.slope_map[: family.top]).T
        return table

    @cached_property
    def item_of(self) -> Ints:
        """The item of each parameter."""
        return np.repeat(np.arange(len(self.top)), np.diff(self.bounds))

    @cached_property
    def slopes(self) -> Ints:
        """Where the slopes stand."""
        return np.concatenate([i[:, : len(f.slope_names)].ravel() for f, _, i in self.groups])

    @cached_property
    def shift(self) -> tuple[Ints, Ints, Floats]:
        """Adding 1 to theta adds multiple × vector[slope] to vector[offset]: the three arrays."""
        parts = []
        for family, _, index in self.groups:
            predictor, slope = np.nonzero(family.slope_map)
            multiple = np.tile(family.slope_map[predictor, slope], len(index))
            offset = index[:, len(family.slope_names) + predictor]
            parts.append((offset.ravel(), index[:, slope].ravel(), multiple))
        offsets, slopes, multiples = map(np.concatenate, zip(*parts, strict=True))
        return offsets, slopes, multiples

    def rescale(self, vector: Floats, mean: float, sd: float) -> Floats:
        """The same items as functions of ξ, where θ = mean + sd ξ."""
        offset, slope, multiple = self.shift
        rescaled = vector + np.bincount(offset, mean * multiple * vector[slope], self.size)
        rescaled[self.slopes] *= sd
        return rescaled
