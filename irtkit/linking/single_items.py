"""The members of a dependent set or a testlet, each approximated as an item on its own.

A model holds such a set as one item, the sum of its members. A short form takes at most one member,
and so needs that member's own curves. These follow from the sum's curves, because a "cell", which
is one pattern of the members' responses, has P(cell | θ) = P(cell | sum) P(sum | θ). Adding up
cells gives each member's category probabilities, and a generalised partial credit item is fitted to
those.
"""

from dataclasses import replace

import numpy as np

from irtkit.models.bank import Bank, Item
from irtkit.models.loglinear import pattern_probabilities_given_sum
from irtkit.responses.levels import Coding
from irtkit.responses.origin import Origin
from irtkit.support.arrays import Floats, Ints


def single_items(item: Item, theta: Floats, mass: Floats) -> list[Item]:
    """Return the generalised partial credit item nearest to each member of a set.

    The curves are matched for people with this `mass` at the points `theta`. An item that is no set
    comes back as it is.
    """
    origin = item.coding.origin
    if origin is None or len(origin.parts) == 1:
        return [item]
    _, cell_probabilities = _cell_probabilities(item, theta)
    cell_counts = cell_probabilities * mass
    members = []
    for part, categories in zip(origin.parts, origin.patterns, strict=True):
        name = part.name
        coding = Coding(part.codes, part.reverse)
        if part.recode or origin.where:
            # A member of a split set has its own curves in each class, so it is split too.
            column = origin.where[0].column if origin.where else None
            member = Origin(part.name, (replace(part, split=column),), origin.where)
            name = member.item_name
            coding = Coding(part.codes, origin=member)
        in_category = categories == np.arange(len(part.codes))[:, None]  # [category, cell]
        members.append(_fit_to_counts(Item(name, "gpcm", coding), theta, in_category @ cell_counts))
    return members


def covariances_with_sum(item: Item, theta: Floats) -> Floats:
    """Return Cov(member, sum of the set | θ) as [member, point]; for a plain item, its variance."""
    patterns, p = _cell_probabilities(item, theta)
    total = patterns.sum(axis=0)
    return (patterns * total) @ p - (patterns @ p) * (total @ p)


def _cell_probabilities(item: Item, theta: Floats) -> tuple[Ints, Floats]:
    """Return the members' categories as [member, cell], and P(cell | θ) as [cell, point].

    An item that is no set is its own only member, and its cells are its categories.
    """
    p = np.exp(Bank((item,)).log_probabilities(theta)[0])
    origin = item.coding.origin
    if origin is None or len(origin.parts) == 1:
        return np.arange(len(p))[None], p
    cell_given_sum = (
        pattern_probabilities_given_sum(item)
        if item.pattern_log_weights
        else _testlet_cells(origin, item.coding)
    )
    return origin.patterns, cell_given_sum.T @ p


def _testlet_cells(origin: Origin, coding: Coding) -> Floats:
    """Return P(cell | sum) for a testlet, as [category of the testlet, cell].

    A testlet has no model for its patterns, so this comes from the counts of the fitted people. It
    is the product over the members of P(the member's category | the sum of it and the later ones).
    """
    patterns = origin.patterns
    remaining_sums = patterns[::-1].cumsum(axis=0)[::-1]  # [member, cell]
    probabilities = np.ones(patterns.shape[1])
    for counts, remaining, categories in zip(
        map(np.array, origin.counts), remaining_sums, patterns, strict=False
    ):
        with_that_sum = np.maximum(counts.sum(axis=1), 1e-300)[remaining]
        probabilities *= counts[remaining, categories] / with_that_sum
    has_sum = remaining_sums[0] == origin.sums(coding.codes)[:, None]
    return probabilities * has_sum


def _fit_to_counts(item: Item, theta: Floats, counts: Floats) -> Item:
    """Return the item with the parameters that maximise Σ counts[category, point] × log P."""
    from scipy.optimize import minimize

    item = replace(item, slopes=(1.0,), intercepts=(0.0,) * item.max_score)
    layout = Bank((item,)).layout

    def loss_and_gradient(vector: Floats) -> tuple[float, Floats]:
        [batch] = layout.batches(vector, theta)
        loglik = float((counts * batch.log_p[0]).sum())
        gradient = np.einsum("kq,kjq->j", counts, batch.scores[0])
        return -loglik, -gradient

    result = minimize(loss_and_gradient, item.vector(), jac=True, options={"gtol": 1e-9})
    return item.with_vector(result.x)
