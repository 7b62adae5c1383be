"""The majority of items whose shifts between classes of people are most alike."""

from dataclasses import dataclass

import numpy as np

from irtkit.support.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class AnchorSet:
    """By least trimmed squares: just over half of the items, however much each tells."""

    members: Flags
    gaps: Floats  # [item, class], from the majority's shift
    distances: Floats  # by item, as chi-squares

    @classmethod
    def of(cls, shifts: Floats, precisions: Floats, among: Flags) -> "AnchorSet":
        """From [item, class]."""
        w, found = precisions + 1e-9, []
        for centre in shifts[among]:
            for _ in range(3):
                # Each item keeps its own difficulty, so only differences between classes count.
                gaps = shifts - centre
                gaps -= (w * gaps).sum(axis=1, keepdims=True) / w.sum(axis=1, keepdims=True)
                distances = (w * gaps**2).sum(axis=1)
                nearest = np.argsort(np.where(among, distances, np.inf), kind="stable")[
                    : among.sum() // 2 + 1
                ]
                centre = centre + (w * gaps)[nearest].sum(axis=0) / w[nearest].sum(axis=0)
            found.append(cls(np.isin(np.arange(len(among)), nearest), gaps, distances * among))
        return min(found, key=lambda own: own.distances[own.members].sum())
