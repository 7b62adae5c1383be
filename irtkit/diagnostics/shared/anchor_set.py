"""Choose anchors for DIF: the majority of items whose shifts between classes are most alike.

The data show only how the items shift relative to each other, since a shift common to all of them
is a difference in the classes' trait levels. If many items have DIF in the same direction, the
average shift is a poor baseline, and clean items seem to have DIF. So the baseline is taken from
the majority that agrees best. `dif` starts its purification from these items, and `locate_misfit`
checks its strongest DIF against them.
"""

from dataclasses import dataclass

import numpy as np

from irtkit.support.arrays import Flags, Floats

_STEPS_FROM_EACH_START = 3


@dataclass(frozen=True, eq=False)
class AnchorSet:
    """Just over half of the items, chosen by least trimmed squares.

    Each item counts once towards the majority, however precise its estimates are.
    """

    # By item: whether it is an anchor.
    members: Flags
    # [item, class]: the item's shift minus the anchors' common shift, centred within the item.
    gaps: Floats
    # By item: the sum over the classes of precision × gap², which is on the scale of a chi-square.
    # It is 0 for an item that was not a candidate.
    distances: Floats

    @classmethod
    def of(cls, shifts: Floats, precisions: Floats, among: Flags) -> "AnchorSet":
        """Find the anchors among the candidate items `among`.

        `shifts` are the items' estimated shifts and `precisions` their inverse variances, both as
        [item, class]. Each candidate's shifts serve once as a first guess at the common shift. A
        step takes the majority nearest to the guess, and moves the guess to their weighted mean.
        The result is the majority with the smallest total distance.
        """
        weights = precisions + 1e-9
        n_anchors = among.sum() // 2 + 1
        solutions = []
        for common_shift in shifts[among]:
            for _ in range(_STEPS_FROM_EACH_START):
                # Each item keeps its own difficulty, so only differences between classes count.
                gaps = shifts - common_shift
                total_gap = (weights * gaps).sum(axis=1, keepdims=True)
                gaps -= total_gap / weights.sum(axis=1, keepdims=True)
                distances = (weights * gaps**2).sum(axis=1)
                ranking = np.argsort(np.where(among, distances, np.inf), kind="stable")
                nearest = ranking[:n_anchors]
                mean_gap = (weights * gaps)[nearest].sum(axis=0) / weights[nearest].sum(axis=0)
                common_shift = common_shift + mean_gap
            members = np.isin(np.arange(len(among)), nearest)
            solutions.append(cls(members, gaps, distances * among))
        return min(solutions, key=lambda anchors: anchors.distances[anchors.members].sum())
