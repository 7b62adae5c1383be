"""Turning responses to a model's items back into the user's columns and codes, for simulation.

In a repaired model an item need not be a column of the data. It may be recoded; it may be the sum
of several columns, its "parts" (a testlet, or a dependent set of a log-linear model); or it may be
a copy that only one class of a covariate takes (a split item). `responses/derive.py` makes such
items from the columns, and this file goes the other way.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank, Item
from irtkit.models.loglinear import draw_cells
from irtkit.responses.derive import class_shares, parts_of
from irtkit.responses.encoded import decode
from irtkit.responses.keywords import Code
from irtkit.responses.levels import Coding
from irtkit.responses.origin import Origin
from irtkit.support.arrays import Categories, Ints


def as_user_columns(
    bank: Bank,
    categories: Categories,
    index: pd.Index,
    rng: np.random.Generator,
    covariates: Mapping[Hashable, Sequence[Code]] | None = None,
) -> pd.DataFrame:
    """Return the `categories` [item, row] as a table in the user's columns and codes.

    A summed item is divided among its parts at random. The covariates of split items become the
    last columns. Their values come from `covariates`, or else from `_draw_classes`.
    """
    if not any(item.coding.origin for item in bank.items):
        return decode(categories, bank.codings, index)

    # For each covariate, the number of each row's class. One past the last means a missing value.
    shares_by_covariate = class_shares(bank.codings.values())
    row_classes = {}
    for covariate, shares in shares_by_covariate.items():
        values = (covariates or {}).get(covariate)
        if values is None:
            row_classes[covariate] = _draw_classes(bank, categories, covariate, shares, rng)
        else:
            labels = [*shares, None]
            row_classes[covariate] = np.array([labels.index(value) for value in values])

    parts = parts_of(bank.codings)
    columns = {part.name: np.full(len(index), -1, np.int8) for part in parts}
    for item, x in zip(bank.items, categories, strict=True):
        origin = item.coding.origin
        if origin is None:
            columns[item.name] = x
            continue
        rows = x >= 0
        for where in origin.where:
            class_number = list(shares_by_covariate[where.column]).index(where.label)
            rows &= row_classes[where.column] == class_number
        drawn = _draw_parts(item, origin, x[rows], rng)
        for part, part_categories in zip(origin.parts, drawn, strict=True):
            columns[part.name][rows] = part_categories

    codings = {}
    for part in parts:
        codes = tuple(part.code_in_the_data(category) for category in range(len(part.codes)))
        codings[part.name] = Coding(codes, part.reverse)
    table = decode(np.array(list(columns.values())), codings, index)
    for covariate, class_numbers in row_classes.items():
        label_by_number = pd.Series([*shares_by_covariate[covariate], None], dtype=object)
        table[covariate] = label_by_number.take(class_numbers).infer_objects().array
    return table


def _draw_classes(
    bank: Bank,
    categories: Categories,
    covariate: Hashable,
    shares: Mapping[Hashable, float],
    rng: np.random.Generator,
) -> Ints:
    """Return the number of each row's class on a covariate.

    A row that answers the split items of exactly one class is in that class. For any other row the
    class is drawn with the probabilities `shares`.
    """
    answered = np.zeros((len(shares), categories.shape[1]), bool)  # [class, row]
    for item, x in zip(bank.items, categories, strict=True):
        if not item.coding.origin:
            continue
        for where in item.coding.origin.where:
            if where.column == covariate:
                answered[list(shares).index(where.label)] |= x >= 0
    p = np.array(list(shares.values()))
    drawn = rng.choice(len(p), answered.shape[1], p=p / p.sum())
    return np.where(answered.sum(axis=0) == 1, answered.argmax(axis=0), drawn)


def _draw_parts(
    item: Item, origin: Origin, x: Categories, rng: np.random.Generator
) -> Iterator[Ints]:
    """Yield the categories of each part of an item in turn, drawn given the item's categories x.

    A dependent set draws whole patterns from its log-linear model. A testlet draws one part after
    another, given what remains of the sum, with the frequencies seen in the fitted data.
    """
    if item.pattern_log_weights:
        yield from origin.patterns[:, draw_cells(item, x, rng)]
        return
    remaining = origin.sums(item.coding.codes)[x]
    max_scores = np.array(origin.shape) - 1
    for j in range(len(max_scores) - 1):
        # These tables are [sum of part j and the later parts, category of part j].
        later_sum = np.arange(max_scores[j:].sum() + 1)[:, None] - np.arange(max_scores[j] + 1)
        possible = (later_sum >= 0) & (later_sum <= max_scores[j + 1 :].sum())
        observed = np.array(origin.counts[j]) if origin.counts else 0
        # The small addition spreads a sum that nobody had evenly over the possible categories.
        frequencies = observed + 1e-9 * possible
        cumulative = frequencies.cumsum(axis=1)[remaining]
        uniform = rng.random(len(remaining))[:, None] * cumulative[:, -1:]
        drawn = (uniform >= cumulative[:, :-1]).sum(axis=1)
        remaining = remaining - drawn
        yield drawn
    yield remaining
