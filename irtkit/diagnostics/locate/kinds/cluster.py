"""The cause "cluster": three or more items share more than the trait, but one total will do.

The clusters are the groups of `screening/structure.py` that do not make separate scales. Within a
cluster, and within the rest of the scale, the items measure one thing again, so the search goes on
in each. The repaired fit adds each cluster up into a testlet.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from irtkit.diagnostics.locate.candidate import EffectSize
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.kinds.item_group import GroupOfItems
from irtkit.diagnostics.locate.repair import RepairRequest
from irtkit.diagnostics.locate.scale import Scale
from irtkit.diagnostics.locate.screening.cuts import TRIVIAL_CORRELATION
from irtkit.diagnostics.locate.screening.group_factors import GroupFactors
from irtkit.diagnostics.locate.screening.structure import SUBSCALE_CORRELATION, ItemGroup
from irtkit.support.errors import listing

# In so small a cluster, one dependent pair cannot be told from that of the other two items.
_MAX_ITEMS_WITHOUT_PAIRS = 4


@dataclass(frozen=True, kw_only=True)
class Cluster(GroupOfItems):
    """Its effect is the cluster's mean latent correlation with the other items of its scale."""

    kind = "cluster"
    subject = "pairs"
    heading = "Cluster"

    # Those of its items that share most, if they stand out.
    core: tuple[Hashable, ...]
    # Whether it runs across other clusters, so that no testlet can hold it.
    overlaps: bool

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return ["item clusters"] if any(map(cls.can_test, state.screened_scales())) else []

    @classmethod
    def is_of_this_kind(cls, group: ItemGroup, scale: Scale) -> bool:
        return not scale.structure.is_the_reversed_group(group.cut.items)

    @classmethod
    def find_first(cls, state: SearchState) -> Iterator[Cause]:
        for scale in state.screened_scales():
            structure = scale.structure
            for k, group in enumerate(structure.groups):
                if cls.is_of_this_kind(group, scale) and len(structure.factors.groups) > 1:
                    cause = cls._of(group, structure.factors, k, scale, state)
                    if cause.size.effect <= TRIVIAL_CORRELATION:
                        yield cause
            for cut in structure.overlapping:
                group = ItemGroup(cut.items, cut)
                if not cls.is_of_this_kind(group, scale):
                    continue
                if cut.was_named:
                    factors = GroupFactors.fit(structure.one_factor, [cut.items, ~cut.items])
                    yield cls._of(group, factors, 0, scale, state)
                else:
                    state.leave_untested(
                        ["pairs"],
                        "Further groups of items overlap with the clusters. Such a pattern needs "
                        "several exploratory factors, as in fit_mml(data, factors=3).",
                    )

    @classmethod
    def _of(
        cls, group: ItemGroup, factors: GroupFactors, k: int, scale: Scale, state: SearchState
    ) -> "Cluster":
        """Return the finding for the group that has position k in `factors`."""
        structure, answers = scale.structure, scale.answers
        overlaps = factors is not structure.factors
        weights = np.sum(factors.groups, axis=1) * (np.arange(len(factors.groups)) != k)
        phi = group.cut.rho if overlaps else np.average(np.abs(factors.phi[k]), weights=weights)
        shift = group.items.mean() * math.sqrt(2 * max(1 - phi, 0)) * state.theta_sd
        pairs_within = [pair.items for pair in structure.pairs if group.items[pair.items].all()]
        core = group.core
        if core is None and pairs_within and group.items.sum() <= _MAX_ITEMS_WITHOUT_PAIRS:
            core = pairs_within[0]
        return cls(
            items=answers.names_of(group.items),
            p_value=group.cut.p_value,
            size=EffectSize(float(phi), float(shift), trivial=False),
            correlation_se=float(np.average(factors.phi_se[k], weights=weights)),
            omega_hierarchical=factors.omegas[0],
            added_value=float(factors.added_values[k]),
            alpha=float(factors.alphas[k]),
            is_reversed=structure.is_the_reversed_group(group.cut.items),
            is_at_the_end=structure.is_at_the_end(group.items),
            core=() if core is None else answers.names_of(core),
            overlaps=overlaps,
        )

    def allow_for(self, state: SearchState) -> None:
        scale = state.scale_holding(self.items[0])
        scale.has_clusters |= not self.overlaps
        is_small = len(self.items) <= _MAX_ITEMS_WITHOUT_PAIRS
        scale.dependent_sets.append(self.items if is_small or self.overlaps else self.core)

    def request_repair(self, request: RepairRequest) -> None:
        if not self.overlaps:
            request.summed.append(self.items)

    def what_they_are(self) -> str:
        return listing(self.items, 30)

    def statement(self) -> str:
        core = f", most of all {listing(self.core)}" if self.core else ""
        correlation = self.correlation_words().replace(" is ", " with the other items is ")
        return f"{self.what_they_are()} share something besides the trait{core}. {correlation}"

    def advice(self) -> str:
        if self.overlaps:
            remedy = (
                "They overlap with other clusters of items, so only a model with several factors "
                "can allow for them."
            )
        else:
            remedy = (
                "Add them up into a testlet, as the repaired fit (.fit) does. Otherwise the "
                "reliability is overstated."
            )
        verdict, rival = "One total score is enough", ""
        if self.size.effect < SUBSCALE_CORRELATION:
            verdict = (
                "They are not quite distinct enough to form a scale of their own, so one total "
                "score can be defended"
            )
            rival = "A separate score for them can be defended as well."
        elif self.size.effect - 1.96 * self.correlation_se < SUBSCALE_CORRELATION:
            rival = (
                f"The correlation may be under {SUBSCALE_CORRELATION:.2f}, so a separate score for "
                "them can be defended too."
            )
        sentences = [
            f"{verdict}, and no item need be dropped. {remedy}",
            self.about_the_total(),
            *self.other_readings(),
            rival,
        ]
        return " ".join(filter(None, sentences))

    def phrase(self) -> str:
        return f"a cluster of dependent items ({self.short_label()})"

    def blamed(self) -> list[tuple[Hashable, Hashable]]:
        return [(item, other) for item in self.items for other in self.items if other != item]


KIND = Cluster
