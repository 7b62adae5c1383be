"""Purification: choosing, among candidate anchors, those that show no DIF against each other.

The usual way is to drop the worst anchor again and again. That fails when many items are shifted
in the same direction, because the items without DIF then look just as bad. So there are two stages:

1. If any candidate is flagged, take the bare majority of the candidates whose shifts between the
   groups are most alike (`AnchorSet`), and add back those that pass a test against that majority.
2. Drop the anchors that are still flagged or cannot be tested, and test again, until none is left.
"""

from collections.abc import Callable

import numpy as np

from irtkit.diagnostics.dif.item_test import ItemTest, Method, p_values_of, run_item_tests
from irtkit.diagnostics.shared.anchor_set import AnchorSet
from irtkit.diagnostics.shared.findings import ALPHA
from irtkit.support.arrays import Flags, Floats
from irtkit.support.p_values import holm_p

_MIN_ANCHORS = 2
# A candidate outside the majority rejoins the anchors if its p against the majority exceeds this.
_REJOIN_ALPHA = 0.01
# Takes the tests against all the candidates. Returns how much harder each item is in each class,
# and the precision of that estimate, both as [item, class].
Shifts = Callable[[list[ItemTest]], tuple[Floats, Floats]]


def purify_anchors(
    method: Method, candidates: Flags, shifts: Shifts
) -> tuple[Flags, list[ItemTest]]:
    """Return the purified anchors, and the tests of all the items against them."""
    anchors = candidates
    tests = run_item_tests(method, candidates)
    p = p_values_of(tests)
    testable = candidates & ~np.isnan(p)
    if testable.sum() > _MIN_ANCHORS and (candidates & (holm_p(p) <= ALPHA)).any():
        majority = AnchorSet.of(*shifts(tests), testable).members
        p_outside = p_values_of(run_item_tests(method, majority, candidates & ~majority))
        agreeing = majority | (p_outside > _REJOIN_ALPHA)
        if (agreeing != anchors).any():
            anchors = agreeing
            tests = run_item_tests(method, anchors)
    # Each round removes at least one anchor, so the loop ends.
    while True:
        dropped = _anchors_to_drop(anchors, tests)
        if not dropped:
            return anchors, tests
        anchors = anchors & ~np.isin(np.arange(len(anchors)), dropped)
        tests = run_item_tests(method, anchors)


def _anchors_to_drop(anchors: Flags, tests: list[ItemTest]) -> list[int]:
    """Return the worse half of the flagged anchors or, if none is flagged, the untestable ones."""
    p = p_values_of(tests)
    if np.isnan(p).all():
        return []
    # An item with gross DIF can keep the others from being tested, so it is dropped before them.
    flagged = anchors & (holm_p(p) <= ALPHA)
    suspects = np.flatnonzero(flagged if flagged.any() else anchors & np.isnan(p)).tolist()
    # A p-value can round to zero, and then the statistic decides.
    worst_first = sorted(suspects, key=lambda i: (p[i], -tests[i].statistic))
    if flagged.any():
        # The milder half may be flagged only because the worse half is among its anchors.
        worst_first = worst_first[: (len(worst_first) + 1) // 2]
    return worst_first[: max(anchors.sum() - _MIN_ANCHORS, 0)]


def shifts_from_effects(tests: list[ItemTest], n_classes: int) -> tuple[Floats, Floats]:
    """Return `Shifts` from the tests' effects and standard errors, for a method without a model.

    An effect that is not finite tells nothing here, and gets a precision of zero. The reference's
    column has a shift of zero and a very high precision, since the effects are measured from it.
    """
    absent = np.full(n_classes - 1, np.nan)
    effect = np.array([test.effects.get("effect", absent) for test in tests])
    se = np.array([test.effects.get("se", absent) for test in tests])
    finite = np.isfinite(effect + se)
    one_column_before = ((0, 0), (1, 0))
    shifts = np.pad(np.where(finite, effect, 0), one_column_before)
    precisions = np.pad(np.where(finite, se**-2, 0), one_column_before, constant_values=1e6)
    return shifts, precisions
