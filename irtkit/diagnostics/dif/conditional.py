"""DIF in Rasch items by conditional likelihood ratios (Kelderman 1989): method="cml".

To let an item differ between the groups, it is split into one copy for each group, which only that
group has answered. The statistic is twice the gain in conditional log-likelihood from splitting the
tested item. Other items that are not anchors are split in both fits. The effect is the mean
threshold of a group's copy minus that of the reference's copy.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.item_test import (
    GROUP_IN_ONE_CLUSTER,
    FitCache,
    ItemTest,
    answered_by_group,
    design_by_group,
    expected_total_curves,
    with_item,
)
from irtkit.diagnostics.dif.merging import CategoryMerges
from irtkit.diagnostics.dif.observed import means_along_theta
from irtkit.estimation.conditional.maximum import ConditionalMaximum
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.fits.design_based import rao_scott
from irtkit.models.bank import Bank
from irtkit.models.record import Group
from irtkit.responses.encoded import Responses
from irtkit.responses.sampling import Sampling
from irtkit.support.arrays import Flags, Floats, Ints

_CURVE_POINTS = 81


@dataclass(frozen=True, eq=False)
class ConditionalDif:
    """The conditional likelihood ratio test of one item at a time; see `Method`."""

    responses: Responses
    design: RaschDesign
    # The category parameters [item, category] of the fit without DIF, from which each fit starts.
    eta: Floats
    cache: FitCache[ConditionalMaximum] = field(default_factory=FitCache)

    def for_replicate(self, responses: Responses) -> "ConditionalDif":
        return ConditionalDif(responses, self.design, self.eta)

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        sampling = self._sampling
        if sampling and not sampling.df:
            return ItemTest(note=GROUP_IN_ONE_CLUSTER)
        null = self._fit(with_item(anchors, item))
        split = self._fit(anchors)
        df = split.n_parameters - null.n_parameters
        if df <= 0:
            return ItemTest(note="this item cannot be estimated in any two groups")

        item_of_copy, group_of_copy = self._copies(anchors)
        is_tested = item_of_copy == item
        copy_of_threshold = split.likelihood.design.item
        # [group, threshold of the split fit]: which thresholds are the group's for the tested item.
        tested_copies = [is_tested & (group_of_copy == g) for g in range(group_of_copy.max() + 1)]
        in_group = np.array(tested_copies)[:, copy_of_threshold]
        max_score = self.design.max_score[item]
        mean_weights = in_group / max_score
        effect, se = split.contrasts(mean_weights[1:] - mean_weights[0], sampling)
        statistic, p_value = max(2 * (split.loglik - null.loglik), 0.0), None
        if sampling:
            statistic, p_value = rao_scott(
                statistic, df, null.row_scores, split.row_scores, sampling
            )

        # The curves keep the scale of the fit without DIF: the anchors keep their mean threshold.
        thresholds = split.thresholds
        null_thresholds = -np.diff(self.eta[anchors].clip(-1e300), axis=1)
        anchors_before = null_thresholds[self.design.above_zero[anchors, 1:]].mean()
        anchors_after = thresholds[anchors[item_of_copy[copy_of_threshold]]].mean()
        shift = anchors_before - anchors_after
        location = -self.eta[item, max_score] / max_score
        theta = location + np.linspace(-4, 4, _CURVE_POINTS)
        no_responses = split.likelihood.counts[is_tested].sum(axis=1) == 0
        # Without an anchor, a group's curve could lie anywhere.
        no_anchor = ~self._answered[:, anchors].any(axis=1)
        groups = [
            None if hidden else self._group_model(item, anchors, thresholds[selected] + shift)
            for selected, hidden in zip(in_group, no_responses | no_anchor, strict=True)
        ]
        name = self.responses.names[item]
        return ItemTest(
            statistic=statistic,
            tail_probability=p_value,
            df=df,
            effects={"effect": effect, "se": se},
            curves=partial(_curves, groups, theta),
            observed=partial(means_along_theta, self.responses, name, groups, CategoryMerges({})),
            note="a threshold cannot be estimated in a group" if np.isnan(effect).any() else "",
        )

    def _group_model(self, item: int, anchors: Flags, thresholds: Floats) -> Group:
        """Return one group's items: the tested item with these thresholds, and then the anchors."""
        items = self._bank.items
        tested = replace(items[item], intercepts=tuple((-thresholds.cumsum()).tolist()))
        return Group(None, Bank((tested, *compress(items, anchors))), None)

    @cached_property
    def _bank(self) -> Bank:
        """The items of the fit without DIF."""
        return self.design.bank(self.responses, self.eta[self.design.above_zero])

    @cached_property
    def _sampling(self) -> Sampling | None:
        return design_by_group(self.responses)

    @cached_property
    def _answered(self) -> Flags:
        return answered_by_group(self.responses)

    def _copies(self, shared: Flags) -> tuple[Ints, Ints]:
        """Return the item and the group of each copy, when all but the `shared` items are split.

        A shared item has a single copy, whose group is -1.
        """
        n_groups = len(self.responses.group_labels)
        item_of_copy = np.arange(len(shared)).repeat(np.where(shared, 1, n_groups))
        groups_by_item = [[-1] if is_shared else range(n_groups) for is_shared in shared]
        return item_of_copy, np.concatenate(groups_by_item)

    def _fit(self, shared: Flags) -> ConditionalMaximum:
        """Return the result of `_maximise`, from the cache if it is there."""
        return self.cache.get(shared.tobytes(), partial(self._maximise, shared))

    def _maximise(self, shared: Flags) -> ConditionalMaximum:
        """Maximise the conditional likelihood with all but the `shared` items split by group."""
        design = self.design
        grouping = self.responses.grouping
        assert grouping is not None
        item_of_copy, group_of_copy = self._copies(shared)
        copies = self.responses.take(item_of_copy.tolist())
        # [copy, row]. To the people of other groups, a group's copy is missing.
        applies = (group_of_copy[:, None] < 0) | (group_of_copy[:, None] == grouping.of_row)
        copies = replace(copies, categories=np.where(applies, copies.categories, np.int8(-1)))
        # The reference's copy keeps the item's ties. A focal group's copy is tied to nothing.
        untied = len(shared) + np.arange(len(item_of_copy))
        tie = np.where(group_of_copy > 0, untied, design.tie[item_of_copy])
        split_design = RaschDesign(
            design.model, design.max_score[item_of_copy], tie, design.block[item_of_copy]
        )
        start = self.eta[item_of_copy][split_design.above_zero]
        return ConditionalMaximum.of(copies, split_design, start)


def _curves(groups: list[Group | None], theta: Floats) -> pd.DataFrame:
    """Return each group's expected score on the tested item, which is the first in its bank."""
    banks = [group.bank.take([0]) if group else None for group in groups]
    return expected_total_curves(banks, theta)
