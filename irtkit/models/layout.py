"""All the items' parameters as one vector, and the probabilities and information that follow.

Each item contributes its slopes and then its offsets: the intercepts and the logits of any
asymptotes (see `family`). Two 2PL items thus give the vector (a1, d1, a2, d2). A `Layout` knows
these positions but holds no values, so an optimiser can use one layout for every vector that it
tries. Items of the same family are evaluated together, as a `Batch`.

With one factor, theta is a vector of points. With several, an item has a slope for each factor, and
theta is [factor, point].
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.family import Family
from irtkit.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Batch:
    """The items of one family, evaluated at some points of theta."""

    family: Family
    items: Ints  # their positions among all the items
    index: Ints  # [item, parameter]: positions in the parameter vector
    theta: Floats
    slopes: Floats  # [item, slope]
    z: Floats  # the linear predictors, as [item, predictor, point]
    log_p: Floats  # [item, category, point]

    @cached_property
    def design(self) -> Floats:
        """The derivatives dz / d(parameter), as [predictor, parameter, point], for any item."""
        slope_map = self.family.slope_map
        by_slope = slope_map[:, :, None] * self.theta
        by_offset = np.eye(len(slope_map))[:, :, None] * np.ones(self.theta.shape[-1])
        return np.concatenate([by_slope, by_offset], axis=1)

    @cached_property
    def z_scores(self) -> Floats:
        """The derivatives d log P / dz, as [item, category, predictor, point]."""
        return self.family.scores(self.z, self.log_p)

    @cached_property
    def scores(self) -> Floats:
        """The derivatives d log P / d(parameter), as [item, category, parameter, point]."""
        by_slope = (self.family.slope_map.T @ self.z_scores) * self.theta
        return np.concatenate([by_slope, self.z_scores], axis=2)

    def theta_scores(self) -> Floats:
        """Return d log P / dθ as [item, category, point], for one factor."""
        return self.family.theta_scores(self.z, self.log_p, self.slopes @ self.family.slope_map.T)

    def warm_excess(self) -> Floats:
        """Return `Family.wle_correction` as [item, point]. It is 0 for most logit items."""
        return self.family.wle_correction(self.z, self.log_p, self.slopes @ self.family.slope_map.T)

    def information(self) -> Floats:
        """Return the information Σ_k P_k (d log P_k / dθ)² as [item, point], for one factor."""
        return (np.exp(self.log_p) * self.theta_scores() ** 2).sum(axis=1)


class Layout:
    """The positions of the items' parameters in the vector.

    Item i has the parameters vector[bounds[i] : bounds[i + 1]], and `size` is the length of the
    vector. `score_groups` has an entry for each distinct family: the family, the positions of its
    items, and the positions of their parameters as [item, parameter].
    """

    def __init__(self, families: Sequence[Family], n_factors: int = 1) -> None:
        self.families = tuple(families)
        self.n_factors = n_factors
        self.max_score = np.array([family.max_score for family in families], np.int64)
        items_by_family: dict[Family, list[int]] = {}
        for item, family in enumerate(families):
            items_by_family.setdefault(family, []).append(item)
        # An item has its slopes, and an offset for each predictor.
        widths = {
            family: len(family.slope_map) + self.n_slopes(family) for family in items_by_family
        }
        self.bounds = np.cumsum([0, *(widths[family] for family in families)])
        self.by_family = [
            (family, np.array(items), self.bounds[items][:, None] + np.arange(widths[family]))
            for family, items in items_by_family.items()
        ]
        self.size = int(self.bounds[-1])

    def n_slopes(self, family: Family) -> int:
        """Return the number of slopes that an item of this family has, over all factors."""
        return self.n_factors * len(family.slope_names)

    def split(self, vector: Floats) -> Iterator[tuple[Family, Ints, Floats, Floats]]:
        """Yield each family with its items, their slopes [item, slope] and their offsets."""
        for family, items, index in self.by_family:
            n_slopes = self.n_slopes(family)
            yield family, items, vector[index[:, :n_slopes]], vector[index[:, n_slopes:]]

    def batches(self, vector: Floats, theta: Floats) -> list[Batch]:
        """Evaluate the items at the points `theta`, and return a `Batch` for each family."""
        batches = []
        for (family, items, slopes, offsets), (_, _, index) in zip(
            self.split(vector), self.by_family, strict=True
        ):
            if self.n_factors == 1:
                z = (slopes @ family.slope_map.T)[:, :, None] * theta + offsets[:, :, None]
            else:
                z = family.slope_map * (slopes @ theta)[:, None] + offsets[:, :, None]
            with np.errstate(invalid="ignore"):
                log_p = family.log_probabilities(z)
            batches.append(Batch(family, items, index, theta, slopes, z, log_p))
        return batches

    def log_probabilities(self, batches: Sequence[Batch]) -> Floats:
        """Return log P as [item, category, point]; -inf above an item's highest category."""
        n_points = batches[0].theta.shape[-1]
        table = np.full((len(self.max_score), self.max_score.max() + 1, n_points), -np.inf)
        for batch in batches:
            table[batch.items, : batch.family.max_score + 1] = batch.log_p
        return table

    def information(self, batches: Sequence[Batch]) -> Floats:
        """Return the Fisher information as [item, point]."""
        table = np.empty((len(self.max_score), batches[0].theta.shape[-1]))
        for batch in batches:
            table[batch.items] = batch.information()
        return table

    def warm_excess(self, batches: Sequence[Batch]) -> Floats:
        """Return `Family.wle_correction` for all the items in their order, as [item, point]."""
        order = np.argsort(np.concatenate([batch.items for batch in batches]))
        return np.concatenate([batch.warm_excess() for batch in batches])[order]

    def step_slopes(self, vector: Floats) -> Floats:
        """Return the slope at each threshold as [item, threshold], 0 where an item has none.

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
        """Each parameter's position among those of its item."""
        return np.arange(self.size) - self.bounds[self.item_of]

    @cached_property
    def slope_positions(self) -> Ints:
        """The positions of the slopes, as [item, factor]; a nominal item has several rows."""
        positions = [
            index[:, : self.n_slopes(family)].ravel() for family, _, index in self.by_family
        ]
        return np.sort(np.concatenate(positions)).reshape(-1, self.n_factors)

    @cached_property
    def shift(self) -> tuple[Ints, Ints, Floats]:
        """How the offsets change when the origin of theta moves: (offset, slope, multiple).

        The three arrays have an entry for each predictor that depends on theta. `offset` and
        `slope` are the positions in the vector of its offset and of its slope on the first factor.
        Adding 1 to factor f has the same effect as adding multiple × vector[slope + f] to
        vector[offset].
        """
        parts = []
        for family, _, index in self.by_family:
            predictor, slope = np.nonzero(family.slope_map)
            multiple = np.tile(family.slope_map[predictor, slope], len(index))
            offset = index[:, self.n_slopes(family) + predictor]
            parts.append((offset.ravel(), index[:, slope].ravel(), multiple))
        offsets, slopes, multiples = map(np.concatenate, zip(*parts, strict=True))
        return offsets, slopes, multiples

    def rescale(self, vector: Floats, mean: Floats, root: Floats) -> Floats:
        """Return the parameters of the same items as functions of ξ, where θ = mean + root @ ξ.

        Since a'θ + d = (a' root) ξ + (d + a' mean), the slopes are multiplied by `root`, and the
        intercepts take in the mean.
        """
        offset, slope, multiple = self.shift
        slope_times_mean = vector[slope[:, None] + np.arange(self.n_factors)] @ np.atleast_1d(mean)
        rescaled = vector + np.bincount(offset, multiple * slope_times_mean, self.size)
        rescaled[self.slope_positions] = vector[self.slope_positions] @ np.atleast_2d(root)
        return rescaled

    def keeping_factors(self, factors: Ints) -> tuple["Layout", Ints]:
        """Return the layout in which item i keeps only its slopes on the factors `factors[i]`.

        The second result gives the position in this layout of each parameter of the new one.
        """
        positions = [
            np.r_[start + kept, start + self.n_factors : stop]  # the kept slopes, and the offsets
            for kept, start, stop in zip(factors, self.bounds[:-1], self.bounds[1:], strict=True)
        ]
        return Layout(self.families, factors.shape[1]), np.concatenate(positions)

    @cached_property
    def one_factor(self) -> tuple["Layout", Ints]:
        """The layout with only each item's first slope, and its parameters' positions here."""
        return self.keeping_factors(np.zeros((len(self.max_score), 1), np.int64))

    def along_directions(self, vector: Floats) -> tuple[Floats, Floats]:
        """Write each item of several factors as an item of one, along its own direction.

        a'θ = |a| (direction'θ), where direction = a / |a|. Return the parameter vector for the
        layout `one_factor`, with the slopes |a|, and the directions as [item, factor].
        """
        layout, positions = self.one_factor
        # The lower limit keeps a flat item's direction defined.
        length = np.maximum(
            np.linalg.norm(vector[self.slope_positions], axis=1, keepdims=True), 0.1
        )
        one_factor_vector = vector[positions]
        one_factor_vector[layout.slope_positions] = length
        return one_factor_vector, vector[self.slope_positions] / length
