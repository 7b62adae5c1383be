"""DIF by conditional likelihood ratios: an item becomes a separate item in each group."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irtkit.diagnostics.dif.item_test import ItemTest, curves_along, remembering
from irtkit.estimation.conditional.maximum import ConditionalMaximum
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.models.partial_credit import PartialCredit
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Ints

_POINTS = 81


@dataclass(frozen=True, eq=False)
class ConditionalDif:
    """`eta` is that of the fit without DIF. Items that are no anchors stay split throughout."""

    responses: Responses
    design: RaschDesign
    eta: Floats

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        shared = anchors | (np.arange(len(anchors)) == item)
        null, split = self._maximum(shared), self._maximum(anchors)
        if (df := split.n_parameters - null.n_parameters) <= 0:
            return ItemTest(note="no two groups both determine this item")
        origin, group = self._copies(anchors)
        steps = split.likelihood.design.item
        own = np.array([(origin == item) & (group == g) for g in range(group.max() + 1)])[:, steps]
        difficulty = own / self.design.top[item]
        effect, se = split.contrasts(difficulty[1:] - difficulty[0])
        thresholds = split.thresholds
        # The curves keep the scale of the fit without DIF, on which the anchors have this mean.
        before = -np.diff(self.eta[anchors].clip(-1e300), axis=1)
        shift = (
            before[self.design.above_zero[anchors, 1:]].mean()
            - thresholds[anchors[origin[steps]]].mean()
        )
        centre = -self.eta[item, self.design.top[item]] / self.design.top[item]
        theta = centre + np.linspace(-4, 4, _POINTS)
        means = np.array([_expected_score(thresholds[row] + shift, theta) for row in own])
        unseen = split.likelihood.counts[origin == item].sum(axis=1) == 0
        # Without an anchor, a group's curve could lie anywhere.
        means[unseen | ~self._seen[:, anchors].any(axis=1)] = np.nan
        return ItemTest(
            max(2 * (split.loglik - null.loglik), 0.0),
            df,
            {"effect": effect, "se": se},
            curves_along(theta, means),
            "a group leaves a threshold undetermined" if np.isnan(effect).any() else "",
        )

    @cached_property
    def _seen(self) -> Flags:
        """[group, item]"""
        return np.array([own.answered_by_anyone() for _, own in self.responses.by_group()])

    def _copies(self, shared: Flags) -> tuple[Ints, Ints]:
        """Each column's item, and the group that it belongs to; -1 for all."""
        n_groups = len(self.responses.group_labels)
        origin = np.arange(len(shared)).repeat(np.where(shared, 1, n_groups))
        return origin, np.concatenate([[-1] if one else range(n_groups) for one in shared])

    @cached_property
    def _maximum(self) -> Callable[[Flags], ConditionalMaximum]:
        return remembering(self._maximise)

    def _maximise(self, shared: Flags) -> ConditionalMaximum:
        (origin, group), design, responses = self._copies(shared), self.design, self.responses
        assert responses.grouping is not None
        copies = responses.take(origin.tolist())
        applies = (group[:, None] < 0) | (group[:, None] == responses.grouping.of_row)
        copies = replace(copies, categories=np.where(applies, copies.categories, np.int8(-1)))
        tie = np.where(group > 0, len(shared) + np.arange(len(origin)), design.tie[origin])
        own = RaschDesign(design.model, design.top[origin], tie, design.block[origin])
        start = self.eta[origin][own.above_zero]
        return ConditionalMaximum.of(copies, own, start)


def _expected_score(thresholds: Floats, theta: Floats) -> Floats:
    z = np.cumsum(theta - thresholds[:, None], axis=0)[None]
    p = np.exp(PartialCredit(len(thresholds)).log_probabilities(z)[0])
    return np.arange(len(p), dtype=float) @ p
