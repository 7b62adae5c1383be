"""The members of a dependent set or a testlet, each as it would be without the others."""

from dataclasses import replace

import numpy as np

from irtkit.models.bank import Bank, Item
from irtkit.models.loglinear import given_sum
from irtkit.responses.levels import Coding
from irtkit.responses.origin import Origin
from irtkit.support.arrays import Floats, Ints


def single_items(item: Item, theta: Floats, mass: Floats) -> list[Item]:
    """Generalised partial credit items, as near as can be to the members' own curves."""
    if (origin := item.coding.origin) is None or len(origin.parts) == 1:
        return [item]
    people, members = _cells(item, theta)[1] * mass, []
    for part, categories in zip(origin.parts, origin.patterns, strict=True):
        name, coding = part.name, Coding(part.codes, part.reverse)
        if part.recode or origin.where:
            # A member of a split set has its own curves in each class, so it is split too.
            column = origin.where[0].column if origin.where else None
            member = Origin(part.name, (replace(part, split=column),), origin.where)
            name, coding = member.item_name, Coding(part.codes, origin=member)
        counts = (categories == np.arange(len(part.codes))[:, None]) @ people
        members.append(_nearest(Item(name, "gpcm", coding), theta, counts))
    return members


def covariances_with_sum(item: Item, theta: Floats) -> Floats:
    """Of each member with the item itself, given theta: [member, point]."""
    patterns, p = _cells(item, theta)
    total = patterns.sum(axis=0)
    return (patterns * total) @ p - (patterns @ p) * (total @ p)


def _cells(item: Item, theta: Floats) -> tuple[Ints, Floats]:
    """The members' categories [member, cell], and P[cell, point]."""
    p = np.exp(Bank((item,)).log_probabilities(theta)[0])
    if (origin := item.coding.origin) is None or len(origin.parts) == 1:
        return np.arange(len(p))[None], p
    shares = given_sum(item) if item.within else _testlet_shares(origin, item.coding)
    return origin.patterns, shares.T @ p


def _testlet_shares(origin: Origin, coding: Coding) -> Floats:
    """P[the testlet's category, cell], as among those who were fitted."""
    patterns = origin.patterns
    rests, shares = patterns[::-1].cumsum(axis=0)[::-1], np.ones(patterns.shape[1])
    for table, rest, own in zip(map(np.array, origin.counts), rests, patterns, strict=False):
        shares *= table[rest, own] / np.maximum(table.sum(axis=1), 1e-300)[rest]
    return shares * (rests[0] == origin.sums(coding.codes)[:, None])


def _nearest(item: Item, theta: Floats, counts: Floats) -> Item:
    from scipy.optimize import minimize

    item = replace(item, slopes=(1.0,), intercepts=(0.0,) * item.max_score)
    layout = Bank((item,)).layout

    def loss(vector: Floats) -> tuple[float, Floats]:
        [batch] = layout.batches(vector, theta)
        return -float((counts * batch.log_p[0]).sum()), -np.einsum(
            "kq,kjq->j", counts, batch.scores[0]
        )

    return item.with_vector(minimize(loss, item.vector(), jac=True, options={"gtol": 1e-9}).x)
