"""From responses to a repaired model's items, back to the user's columns and codes."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank, Item
from irtkit.models.loglinear import draw_cells
from irtkit.responses.derive import class_labels, parts_of
from irtkit.responses.encoded import decode
from irtkit.responses.keywords import Code
from irtkit.responses.levels import Coding
from irtkit.responses.origin import Origin
from irtkit.support.arrays import Categories, Ints


def in_own_columns(
    bank: Bank,
    categories: Categories,
    index: pd.Index,
    rng: np.random.Generator,
    covariates: Mapping[Hashable, Sequence[Code]] | None = None,
) -> pd.DataFrame:
    """Sums are spread over their parts at random. Any covariates come last: those given, and
    otherwise the class whose copies a row has, or one that is drawn."""
    if not any(item.coding.origin for item in bank.items):
        return decode(categories, bank.codings, index)
    labels = class_labels(bank.codings.values())
    classes = {
        column: np.array([[*own, None].index(code) for code in given])
        if (given := (covariates or {}).get(column)) is not None
        else _classes(bank, categories, column, own, rng)
        for column, own in labels.items()
    }
    parts = parts_of(bank.codings)
    columns = {part.name: np.full(len(index), -1, np.int8) for part in parts}
    for item, x in zip(bank.items, categories, strict=True):
        origin, rows = item.coding.origin, x >= 0
        if origin is None:
            columns[item.name] = x
            continue
        for where in origin.where:
            rows &= classes[where.column] == [*labels[where.column]].index(where.label)
        for part, own in zip(origin.parts, _spread(item, origin, x[rows], rng), strict=True):
            columns[part.name][rows] = own
    codings = {
        part.name: Coding(tuple(map(part.code_in_the_data, range(len(part.codes)))), part.reverse)
        for part in parts
    }
    table = decode(np.array(list(columns.values())), codings, index)
    for column, own in classes.items():
        table[column] = (
            pd.Series([*labels[column], None], dtype=object).take(own).infer_objects().array
        )
    return table


def _classes(
    bank: Bank,
    categories: Categories,
    column: Hashable,
    shares: Mapping[Hashable, float],
    rng: np.random.Generator,
) -> Ints:
    has = np.zeros((len(shares), categories.shape[1]), bool)
    for item, x in zip(bank.items, categories, strict=True):
        for where in item.coding.origin.where if item.coding.origin else ():
            if where.column == column:
                has[[*shares].index(where.label)] |= x >= 0
    p = np.array([*shares.values()])
    return np.where(
        has.sum(axis=0) == 1, has.argmax(axis=0), rng.choice(len(p), has.shape[1], p=p / p.sum())
    )


def _spread(item: Item, origin: Origin, x: Categories, rng: np.random.Generator) -> Iterator[Ints]:
    """Each part's categories."""
    if item.within:
        yield from origin.patterns[:, draw_cells(item, x, rng)]
        return
    left, tops = origin.sums(item.coding.codes)[x], np.array(origin.shape) - 1
    for j in range(len(tops) - 1):
        later = np.arange(tops[j:].sum() + 1)[:, None] - np.arange(tops[j] + 1)
        # A sum that nobody had is spread evenly.
        people = (np.array(origin.counts[j]) if origin.counts else 0) + 1e-9 * (
            (later >= 0) & (later <= tops[j + 1 :].sum())
        )
        cumulative = people.cumsum(axis=1)[left]
        own = (rng.random(len(left))[:, None] * cumulative[:, -1:] >= cumulative[:, :-1]).sum(
            axis=1
        )
        left = left - own
        yield own
    yield left
