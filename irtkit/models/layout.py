"""The items' parameters as one vector, and the tables over theta that follow from it.

Each item contributes its slopes and then its offsets (see `family`). With several factors an item
has a slope for each, and theta is [factor, point].
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.family import Family
from irtkit.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Batch:
    """The items of one family at some points of theta."""

    family: Family
    items: Ints
    index: Ints  # [item, parameter], into the vector
    theta: Floats
    slopes: Floats
    z: Floats
    log_p: Floats

    @cached_property
    def design(self) -> Floats:
        """dz / d(parameter), as [predictor, parameter, point]."""
        slope_map = self.family.slope_map
        constant = np.eye(len(slope_map))[:, :, None] * np.ones(self.theta.shape[-1])
        return np.concatenate([slope_map[:, :, None] * self.theta, constant], axis=1)

    @cached_property
    def z_scores(self) -> Floats:
        return self.family.scores(self.z, self.log_p)

    @cached_property
    def scores(self) -> Floats:
        """d log P / d(parameter), as [item, category, parameter, point]."""
        by_slope = (self.family.slope_map.T @ self.z_scores) * self.theta
        return np.concatenate([by_slope, self.z_scores], axis=2)

    def theta_scores(self) -> Floats:
        """d log P / dθ, as [item, category, point], for one factor."""
        return self.family.theta_scores(self.z, self.log_p, self.slopes @ self.family.slope_map.T)

    def warm_excess(self) -> Floats:
        """See `Family.warm_excess`; 0 for most logit items."""
        return self.family.warm_excess(self.z, self.log_p, self.slopes @ self.family.slope_map.T)

    def information(self) -> Floats:
        """Σ_k P_k (d log P_k / dθ)², as [item, point], for one factor."""
        return (np.exp(self.log_p) * self.theta_scores() ** 2).sum(axis=1)


class Layout:
    """Where each item's parameters stand in the vector."""

    def __init__(self, families: Sequence[Family], n_factors: int = 1) -> None:
        self.families, self.n_factors = tuple(families), n_factors
        self.max_score = np.array([family.max_score for family in families], np.int64)
        members: dict[Family, list[int]] = {}
        for k, family in enumerate(families):
            members.setdefault(family, []).append(k)
        widths = {family: len(family.slope_map) + self.n_slopes(family) for family in members}
        self.bounds = np.cumsum([0, *(widths[family] for family in families)])
        self.groups = [
            (family, np.array(items), self.bounds[items][:, None] + np.arange(widths[family]))
            for family, items in members.items()
        ]
        self.size = int(self.bounds[-1])

    def n_slopes(self, family: Family) -> int:
        return self.n_factors * len(family.slope_names)

    def split(self, vector: Floats) -> Iterator[tuple[Family, Ints, Floats, Floats]]:
        """Each family with its items, slopes and offsets."""
        for family, items, index in self.groups:
            n_slopes = self.n_slopes(family)
            yield family, items, vector[index[:, :n_slopes]], vector[index[:, n_slopes:]]

    def batches(self, vector: Floats, theta: Floats) -> list[Batch]:
        """The items at these points, a family at a time."""
        batches = []
        for (family, items, slopes, offsets), group in zip(
            self.split(vector), self.groups, strict=True
        ):
            if self.n_factors == 1:
                z = (slopes @ family.slope_map.T)[:, :, None] * theta + offsets[:, :, None]
            else:
                z = family.slope_map * (slopes @ theta)[:, None] + offsets[:, :, None]
            with np.errstate(invalid="ignore"):
                log_p = family.log_probabilities(z)
            batches.append(Batch(family, items, group[2], theta, slopes, z, log_p))
        return batches

    def log_probabilities(self, batches: Sequence[Batch]) -> Floats:
        """log P as [item, category, point]; -inf above an item's top category."""
        table = np.full(
            (len(self.max_score), self.max_score.max() + 1, batches[0].theta.shape[-1]), -np.inf
        )
        for batch in batches:
            table[batch.items, : batch.family.max_score + 1] = batch.log_p
        return table

    def information(self, batches: Sequence[Batch]) -> Floats:
        """Fisher information as [item, point]."""
        table = np.empty((len(self.max_score), batches[0].theta.shape[-1]))
        for batch in batches:
            table[batch.items] = batch.information()
        return table

    def warm_excess(self, batches: Sequence[Batch]) -> Floats:
        """See `Batch.warm_excess`."""
        order = np.argsort(np.concatenate([batch.items for batch in batches]))
        return np.concatenate([batch.warm_excess() for batch in batches])[order]

    def step_slopes(self, vector: Floats) -> Floats:
        """The slope at each threshold as [item, step], 0 where an item has none.

        With several factors it is the slope in the item's steepest direction.
        """
        table = np.zeros((len(self.max_score), self.max_score.max()))
        for family, items, slopes, _ in self.split(vector):
            if self.n_factors > 1:
                slopes = np.linalg.norm(slopes, axis=1, keepdims=True)
            table[items, : family.max_score] = (
                slopes @ (family.steps @ family.slope_map[: family.max_score]).T
            )
        return table

    @cached_property
    def item_of(self) -> Ints:
        """The item of each parameter."""
        return np.repeat(np.arange(len(self.max_score)), np.diff(self.bounds))

    @property
    def place_in_item(self) -> Ints:
        """Each parameter's number within its item."""
        return np.arange(self.size) - self.bounds[self.item_of]

    @cached_property
    def slopes(self) -> Ints:
        """Where the slopes stand, as [item, factor]; a nominal item has several rows."""
        index = np.concatenate([i[:, : self.n_slopes(f)].ravel() for f, _, i in self.groups])
        return np.sort(index).reshape(-1, self.n_factors)

    @cached_property
    def shift(self) -> tuple[Ints, Ints, Floats]:
        """Adding 1 to factor f adds multiple × vector[slope + f] to vector[offset]."""
        parts = []
        for family, _, index in self.groups:
            predictor, slope = np.nonzero(family.slope_map)
            multiple = np.tile(family.slope_map[predictor, slope], len(index))
            offset = index[:, self.n_slopes(family) + predictor]
            parts.append((offset.ravel(), index[:, slope].ravel(), multiple))
        offsets, slopes, multiples = map(np.concatenate, zip(*parts, strict=True))
        return offsets, slopes, multiples

    def rescale(self, vector: Floats, mean: Floats, root: Floats) -> Floats:
        """The same items as functions of ξ, where θ = mean + root @ ξ."""
        offset, slope, multiple = self.shift
        rise = vector[slope[:, None] + np.arange(self.n_factors)] @ np.atleast_1d(mean)
        rescaled = vector + np.bincount(offset, multiple * rise, self.size)
        rescaled[self.slopes] = vector[self.slopes] @ np.atleast_2d(root)
        return rescaled

    def keeping_factors(self, factors: Ints) -> tuple["Layout", Ints]:
        """The layout in which item i has only the slopes factors[i], and its places in this one."""
        places = [
            np.r_[start + own, start + self.n_factors : stop]
            for own, start, stop in zip(factors, self.bounds[:-1], self.bounds[1:], strict=True)
        ]
        return Layout(self.families, factors.shape[1]), np.concatenate(places)

    @cached_property
    def one_factor(self) -> tuple["Layout", Ints]:
        return self.keeping_factors(np.zeros((len(self.max_score), 1), np.int64))

    def along_directions(self, vector: Floats) -> tuple[Floats, Floats]:
        """Each item as a one-factor item of direction @ θ: its vector, and the directions."""
        layout, places = self.one_factor
        # The floor keeps a flat item's direction defined.
        length = np.maximum(np.linalg.norm(vector[self.slopes], axis=1, keepdims=True), 0.1)
        single = vector[places]
        single[layout.slopes] = length
        return single, vector[self.slopes] / length
