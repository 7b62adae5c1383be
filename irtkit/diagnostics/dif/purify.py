"""Choosing anchors that agree with each other.

Dropping the worst anchor again and again fails when many items are shifted the same way, since the
clean ones then look as bad. So the search starts from the majority that agrees best.
"""

from collections.abc import Callable

import numpy as np

from irtkit.diagnostics.dif.item_test import ItemTest, Method, each_item, p_values_of
from irtkit.diagnostics.shared.findings import LEVEL
from irtkit.support.arrays import Flags, Floats, Ints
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
        core = agreeing_majority(*shifts(tests), testable)
        outside = p_values_of(each_item(method, core, testable & ~core))
        if ((wider := core | (outside > _REJOINS)) != anchors).any():
            anchors, tests = wider, each_item(method, wider)
    # From here on the anchors only get fewer, so it ends.
    while True:
        p = p_values_of(tests)
        unfit = np.flatnonzero(anchors & ~(holm_p(p) > LEVEL))
        # Those without a test go first. A p-value can round to zero, and then the statistic
        # decides.
        worst = sorted(unfit, key=lambda i: (np.nan_to_num(p[i], nan=-1), -tests[i].statistic))
        # All but half the worst may only mirror those.
        worst = worst[: min(-(-len(worst) // 2), max(anchors.sum() - _FEWEST_ANCHORS, 0))]
        if not worst or np.isnan(p).all():
            return anchors, tests
        anchors = anchors & ~np.isin(np.arange(len(anchors)), worst)
        tests = each_item(method, anchors)


def agreeing_majority(shifts: Floats, precisions: Floats, among: Flags) -> Flags:
    """Least trimmed squares: just over half of the items, whose shifts are most alike."""
    d, w = shifts[among], precisions[among] + 1e-9
    size = len(d) // 2 + 1
    best: tuple[float, Ints] = np.inf, np.arange(size)
    for centre in d:
        for _ in range(3):
            # Each item keeps its own difficulty, so only differences between classes count.
            gaps = d - centre
            gaps -= (w * gaps).sum(axis=1, keepdims=True) / w.sum(axis=1, keepdims=True)
            nearest = np.argsort(distances := (w * gaps**2).sum(axis=1), kind="stable")[:size]
            centre = centre + (w * gaps)[nearest].sum(axis=0) / w[nearest].sum(axis=0)
        best = min(best, (float(distances[nearest].sum()), nearest), key=lambda own: own[0])
    return np.isin(np.arange(len(among)), np.flatnonzero(among)[best[1]])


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
