"""The cause "wording": the reverse-worded items form a cluster.

The fit knows them from `reverse=`, or the search from having found them backwards. That cut is
tested in advance, and so is found more easily than an unknown cluster.
"""

from dataclasses import dataclass

from irtkit.diagnostics.locate.cause import SearchState
from irtkit.diagnostics.locate.kinds.cluster import Cluster
from irtkit.diagnostics.locate.scale import Scale
from irtkit.diagnostics.locate.screening.structure import ItemGroup


@dataclass(frozen=True, kw_only=True)
class Wording(Cluster):
    kind = "wording"
    heading = "Reversed wording"

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        scales = filter(cls.can_test, state.screened_scales())
        return (
            ["wording effects"] if any(scale.answers.is_reversed.any() for scale in scales) else []
        )

    @classmethod
    def is_of_this_kind(cls, group: ItemGroup, scale: Scale) -> bool:
        return scale.structure.is_the_reversed_group(group.cut.items)

    def phrase(self) -> str:
        return f"an effect of reversed wording ({self.short_label()})"

    def what_they_are(self) -> str:
        return f"The reversed items {super().what_they_are()}"


KIND = Wording
