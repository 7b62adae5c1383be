"""Choosing anchors that agree with each other.

Dropping the worst anchor again and again fails when many items are shifted the same way, since the
clean ones then look as bad. So the search starts from the majority that agrees best.
"""

from collections.abc import Callable

import numpy as np

from irtkit.diagnostics.dif.item_test import ItemTest, Method, each_item, p_values_of
from irtkit.diagnostics.shared.anchor_set import AnchorSet
from irtkit.diagnostics.shared.findings import LEVEL
from irtkit.support.arrays import Flags, Floats
from irtkit.support.p_values import holm_p

_FEWEST_ANCHORS = 2
# An item outside that majority rejoins it above this p.
_REJOINS = 0.01
# From the tests against all candidates: [item, class] how much harder an item is, and the
# precision.
Shifts = Callable[[list[ItemTest]], tuple[Floats, Floats]]


def purified(method: Method, candidates: Flags, shifts: Shifts) -> tuple[Flags, list[ItemTest]]:
    """The anchors, and the tests against them."""
    anchors, tests = candidates, each_item(method, candidates)
    p = p_values_of(tests)
    if (testable := candidates & ~np.isnan(p)).sum() > _FEWEST_ANCHORS and (
        candidates & (holm_p(p) <= LEVEL)
    ).any():
        core = AnchorSet.of(*shifts(tests), testable).members
        outside = p_values_of(each_item(method, core, candidates & ~core))
        if ((wider := core | (outside > _REJOINS)) != anchors).any():
            anchors, tests = wider, each_item(method, wider)
    # From here on the anchors only get fewer, so it ends.
    while True:
        p = p_values_of(tests)
        # An item with gross DIF can keep the others from being tested, so it goes before them.
        flagged = anchors & (holm_p(p) <= LEVEL)
        unfit = np.flatnonzero(flagged if flagged.any() else anchors & np.isnan(p))
        # A p-value can round to zero, and then the statistic decides.
        worst = sorted(unfit, key=lambda i: (p[i], -tests[i].statistic))
        # The lesser half of the flagged may only mirror the others.
        worst = worst[: -(-len(worst) // 2)] if flagged.any() else worst
        worst = worst[: max(anchors.sum() - _FEWEST_ANCHORS, 0)]
        if not worst or np.isnan(p).all():
            return anchors, tests
        anchors = anchors & ~np.isin(np.arange(len(anchors)), worst)
        tests = each_item(method, anchors)


def shifts_from_effects(tests: list[ItemTest], n_classes: int) -> tuple[Floats, Floats]:
    """For a method without a model. An odds ratio that is not finite tells nothing here."""
    absent = np.full(n_classes - 1, np.nan)
    effect, se = (
        np.array([t.effects.get(name, absent) for t in tests]) for name in ("effect", "se")
    )
    known, first = np.isfinite(effect + se), ((0, 0), (1, 0))
    return np.pad(np.where(known, effect, 0), first), np.pad(
        np.where(known, se**-2, 0), first, constant_values=1e6
    )
