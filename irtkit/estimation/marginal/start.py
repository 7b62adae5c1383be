"""Start values, from the items' margins or from an earlier model."""

from collections.abc import Mapping

import numpy as np

from irtkit._arrays import Floats
from irtkit._errors import InputError, listing, warn
from irtkit.estimation.marginal.constraints import POPULATION, FreeParameters
from irtkit.models.bank import Bank, Item, Population
from irtkit.models.links import LOGITS_PER_UNIT


def start_values(
    bank: Bank,
    free: FreeParameters,
    counts: Floats,
    earlier: Mapping[int, Item],
    earlier_population: Population | None,
) -> Floats:
    """The first x. `counts` is [item, category]."""
    layout, mapping = bank.layout, free.mapping
    phi = np.empty(layout.size)
    for family, items, index in layout.groups:
        phi[index] = np.hstack(family.start(counts[items, : family.top + 1]))
    mean, sd = _population(bank, free, phi)
    if earlier_population:
        mean = free.fixed.get((POPULATION, "mean"), earlier_population.mean)
        sd = free.fixed.get((POPULATION, "sd"), earlier_population.sd)
    natural = layout.rescale(phi, -mean / sd, 1 / sd)
    before = earlier_population or Population()
    unusable = []
    for i, item in earlier.items():
        own = slice(layout.bounds[i], layout.bounds[i + 1])
        ratio = before.sd / sd
        values = _carry_over(item, bank.items[i], before.mean - mean * ratio, ratio)
        natural[own][: len(values)] = values[: own.stop - own.start]
        unusable += [] if len(values) else [item.name]
    if unusable:
        warn(
            f"start has other categories for {listing(unusable)}, which begin from default values."
        )
    x = mapping.nearest(np.r_[natural, mean, sd])
    return _in_order(bank, free, x)


def _carry_over(old: Item, new: Item, mean: float, sd: float) -> Floats:
    """An earlier item's parameters for θ' where θ = mean + sd θ', in the new item's family."""
    if old.top != new.top:
        return np.empty(0)
    single = Bank((old,))
    vector = single.layout.rescale(single.vector, mean, sd)
    if old.family == new.family:
        return vector
    # Across families, keep the thresholds and the mean slope.
    slope = single.layout.step_slopes(vector).mean() or 1.0
    thresholds = np.sort(np.nan_to_num(single.with_vector(vector).thresholds()[0]) * slope) / slope
    slope *= LOGITS_PER_UNIT[old.link] / LOGITS_PER_UNIT[new.link]
    slopes = slope * np.arange(1, len(new.family.slope_names) + 1)
    return np.r_[slopes, np.linalg.solve(new.family.steps, -slope * thresholds)]


def _population(bank: Bank, free: FreeParameters, phi: Floats) -> tuple[float, float]:
    """The mean and SD that bring the fixed parameters closest to the guess φ."""
    layout, mapping = bank.layout, free.mapping
    held = np.diff(mapping.linear.indptr)[: layout.size] == 0
    natural = mapping.natural(mapping.nearest(np.r_[phi, 0, 1]))
    slopes = layout.slopes[held[layout.slopes] & (natural[layout.slopes] != 0)]
    sd = np.abs(phi[slopes]).sum() / np.abs(natural[slopes]).sum() if len(slopes) else 1.0
    offset, slope, multiple = (part[held[layout.shift[0]]] for part in layout.shift)
    rise = multiple * natural[slope]
    mean = rise @ (phi[offset] - natural[offset]) / (rise @ rise) if rise.any() else 0.0
    return (
        free.fixed.get((POPULATION, "mean"), float(mean)),
        free.fixed.get((POPULATION, "sd"), float(sd)),
    )


def _in_order(bank: Bank, free: FreeParameters, x: Floats) -> Floats:
    """Move free intercepts of graded items out of the way of fixed ones."""
    mapping, bounds = free.mapping, bank.layout.bounds
    graded = [i for i, item in enumerate(bank.items) if item.model == "grm" and item.top > 1]
    above = np.array([k for i in graded for k in range(bounds[i] + 1, bounds[i + 1] - 1)], np.int64)
    for _ in range(200):
        natural = mapping.natural(x)
        wrong = above[natural[above] <= natural[above + 1]]
        if len(wrong) == 0:
            return x
        push = np.bincount(wrong, minlength=len(natural)) - np.bincount(
            wrong + 1, minlength=len(natural)
        )
        x = x + 0.2 * np.sign(push @ mapping.natural_jacobian(x))
    names = [bank.items[i].name for i in np.unique(bank.layout.item_of[wrong])]
    raise InputError(
        f"The thresholds of the graded items {listing(names)} must rise, and their intercepts "
        "fall. Change fixed= or equal= so that they can."
    )
