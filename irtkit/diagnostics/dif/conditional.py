"""DIF by conditional likelihood ratios: an item becomes a separate item in each group."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.item_test import (
    ItemTest,
    Recent,
    group_curves,
    seen_by_group,
    with_item,
)
from irtkit.diagnostics.dif.merging import Merges
from irtkit.diagnostics.dif.observed import means_along_theta
from irtkit.estimation.conditional.maximum import ConditionalMaximum
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.models.bank import Bank
from irtkit.models.record import Group
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Ints

_POINTS = 81


@dataclass(frozen=True, eq=False)
class ConditionalDif:
    """`eta` is that of the fit without DIF. Items that are no anchors stay split throughout."""

    responses: Responses
    design: RaschDesign
    eta: Floats
    recent: Recent[ConditionalMaximum] = field(default_factory=Recent)

    def on(self, responses: Responses) -> "ConditionalDif":
        return ConditionalDif(responses, self.design, self.eta)

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        null, split = self._maximum(with_item(anchors, item)), self._maximum(anchors)
        if (df := split.n_parameters - null.n_parameters) <= 0:
            return ItemTest(note="no two groups both determine this item")
        origin, group = self._copies(anchors)
        steps = split.likelihood.design.item
        own = np.array([(origin == item) & (group == g) for g in range(group.max() + 1)])[:, steps]
        difficulty = own / self.design.max_score[item]
        effect, se = split.contrasts(difficulty[1:] - difficulty[0])
        thresholds = split.thresholds
        # The curves keep the scale of the fit without DIF, on which the anchors have this mean.
        before = -np.diff(self.eta[anchors].clip(-1e300), axis=1)
        shift = (
            before[self.design.above_zero[anchors, 1:]].mean()
            - thresholds[anchors[origin[steps]]].mean()
        )
        centre = -self.eta[item, self.design.max_score[item]] / self.design.max_score[item]
        theta = centre + np.linspace(-4, 4, _POINTS)
        unseen = split.likelihood.counts[origin == item].sum(axis=1) == 0
        # Without an anchor, a group's curve could lie anywhere.
        hidden = unseen | ~self._seen[:, anchors].any(axis=1)
        groups = [
            None if hide else self._group(item, anchors, thresholds[row] + shift)
            for row, hide in zip(own, hidden, strict=True)
        ]
        return ItemTest(
            max(2 * (split.loglik - null.loglik), 0.0),
            df,
            {"effect": effect, "se": se},
            partial(_curves, groups, theta),
            partial(
                means_along_theta, self.responses, self.responses.names[item], groups, Merges({})
            ),
            note="a group leaves a threshold undetermined" if np.isnan(effect).any() else "",
        )

    def _group(self, item: int, anchors: Flags, thresholds: Floats) -> Group:
        """The item as a group has it, and then the anchors."""
        items = self._bank.items
        own = replace(items[item], intercepts=tuple((-thresholds.cumsum()).tolist()))
        return Group(None, Bank((own, *compress(items, anchors))), None)

    @cached_property
    def _bank(self) -> Bank:
        return self.design.bank(self.responses, self.eta[self.design.above_zero])

    @cached_property
    def _seen(self) -> Flags:
        return seen_by_group(self.responses)

    def _copies(self, shared: Flags) -> tuple[Ints, Ints]:
        """Each column's item, and the group that it belongs to; -1 for all."""
        n_groups = len(self.responses.group_labels)
        origin = np.arange(len(shared)).repeat(np.where(shared, 1, n_groups))
        return origin, np.concatenate([[-1] if one else range(n_groups) for one in shared])

    def _maximum(self, shared: Flags) -> ConditionalMaximum:
        return self.recent.get(shared.tobytes(), partial(self._maximise, shared))

    def _maximise(self, shared: Flags) -> ConditionalMaximum:
        (origin, group), design, responses = self._copies(shared), self.design, self.responses
        assert responses.grouping is not None
        copies = responses.take(origin.tolist())
        applies = (group[:, None] < 0) | (group[:, None] == responses.grouping.of_row)
        copies = replace(copies, categories=np.where(applies, copies.categories, np.int8(-1)))
        tie = np.where(group > 0, len(shared) + np.arange(len(origin)), design.tie[origin])
        own = RaschDesign(design.model, design.max_score[origin], tie, design.block[origin])
        start = self.eta[origin][own.above_zero]
        return ConditionalMaximum.of(copies, own, start)


def _curves(groups: list[Group | None], theta: Floats) -> pd.DataFrame:
    return group_curves([group.bank.take([0]) if group else None for group in groups], theta)
