"""Log-linear Rasch items (Kelderman 1984; Kreiner and Christensen 2007).

Given theta, a connected set of dependent items has P(pattern) ∝ exp(theta × sum + weight). So to
everything that concerns theta it is one partial credit item, its sum; and given that sum, the
pattern is free of theta. This file goes back from the sums to the user's items.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from irtkit.models.bank import Bank, Item
from irtkit.responses.keywords import Code
from irtkit.responses.origin import named_copy
from irtkit.support.arrays import Categories, Floats, Ints


@dataclass(frozen=True, eq=False)
class Term:
    """An item's main effects or a pair's interaction, as some of the cells of a bank's items."""

    name: Hashable
    codes: tuple[tuple[Code, ...], ...]  # along each axis
    cells: Ints  # places in `cell_weights`
    label: str = ""


def cell_weights(bank: Bank) -> Floats:
    """The log weights of each set's patterns, and of each other item's categories."""
    return np.concatenate([item.within or (0.0, *item.intercepts) for item in bank.items])


def terms_of(bank: Bank) -> list[Term]:
    """The items' first, and then the pairs'. An item's are where its partners are at their
    lowest."""
    finite, first = np.isfinite(cell_weights(bank)), 0
    found: dict[Hashable, Term] = {}
    for item in bank.items:
        origin, cells = (
            item.coding.origin,
            first + np.arange(len(item.within) or item.max_score + 1),
        )
        first += len(cells)
        if not (origin and item.within):
            found[item.name] = Term(item.name, (item.coding.codes,), cells, item.label)
            continue
        for axes in [*((a,) for a in range(len(origin.parts))), *origin.pairs]:
            parts = [origin.parts[a] for a in axes]
            where = [own for own in origin.where if own.column == parts[0].split]
            name = (
                ":".join(str(part.name) for part in parts)
                if parts[1:]
                else named_copy(parts[0].name, where)
                if where
                else parts[0].name
            )
            partners = (
                {b for pair in origin.pairs if axes[0] in pair for b in pair} - {*axes}
                if len(axes) == 1
                else set()
            )
            table = cells.reshape(origin.shape)[
                tuple(slice(1 if a in partners else None) for a in range(len(origin.parts)))
            ]
            slices = np.moveaxis(table, axes, range(-len(axes), 0)).reshape(
                -1, *(origin.shape[a] for a in axes)
            )
            # Any place on the other axes serves, so take the one with the fewest empty cells.
            best = slices[finite[slices].reshape(len(slices), -1).sum(axis=1).argmax()]
            if name not in found or finite[best].sum() > finite[found[name].cells].sum():
                found[name] = Term(name, tuple(part.codes for part in parts), best)
    return sorted(found.values(), key=lambda term: term.cells.ndim)


def contrasts_of(term: Term, form: str) -> tuple[list[str], Floats]:
    """The names of its parameters, and their coefficients on its flattened cells."""
    rises = [np.eye(n)[1:] - np.eye(n)[0] for n in term.cells.shape]
    if len(rises) == 2:
        return [f"lambda{a + 1}_{b + 1}" for a, b in np.ndindex(*map(len, rises))], np.kron(*rises)
    steps, thresholds = range(1, len(term.cells)), -np.diff(np.eye(len(term.cells)), axis=0)
    if form != "location":
        return [f"{form}{k}" for k in steps], rises[0] if form == "intercept" else thresholds
    location = thresholds.mean(axis=0, keepdims=True)
    rows = np.vstack([location, location - thresholds]) if len(steps) > 1 else location
    return ["location", *(f"category{k}" for k in steps)][: len(rows)], rows


def applied(contrasts: Floats, weights: Floats) -> Floats:
    """A contrast with a cell of weight zero is ±inf, or NaN if such cells pull both ways."""
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(contrasts) > 1e-12, contrasts * weights, 0).sum(axis=1)


def given_sum(item: Item) -> Floats:
    """P(pattern | the set's category), as [category, cell]."""
    origin = item.coding.origin
    assert origin is not None
    own = origin.sums(item.coding.codes)[:, None] == origin.patterns.sum(axis=0)
    log = np.where(own, np.clip(item.within, -1e6, None), -np.inf)
    p = np.exp(log - log.max(axis=1, keepdims=True))
    return p / p.sum(axis=1, keepdims=True)


def draw_cells(item: Item, categories: Categories, rng: np.random.Generator) -> Ints:
    """Each row's pattern given the set's category, or -1."""
    cells, levels = np.full(len(categories), -1), rng.random(len(categories))
    for k, p in enumerate(given_sum(item)):
        own = categories == k
        cells[own] = np.searchsorted(p.cumsum(), levels[own] * p.sum(), "right").clip(
            max=np.flatnonzero(p)[-1]
        )
    return cells
