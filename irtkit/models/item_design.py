"""The part of an LLTM that goes beyond its items: the effects of the items' features.

Threshold k of an item with the features q is

    intercept + q·η + step_k          in the rating scale form, and for binary items
    intercept + q·η_k + step_k        in the partial credit form

with step_1 = 0. A feature that is text becomes an indicator for each value but the first.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, listing

INTERCEPT = "intercept"


@dataclass(frozen=True)
class Feature:
    """A column of the design. `values` are those of a text column, with the reference first."""

    name: Hashable
    values: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: Hashable, column: pd.Series) -> "Feature":
        if column.dtype.kind in "biuf":
            return cls(name)
        present = column.dropna()
        if isinstance(column.dtype, pd.CategoricalDtype):
            values = list(map(str, present.cat.remove_unused_categories().cat.categories))
        elif pd.to_numeric(present, errors="coerce").notna().all():
            return cls(name)
        else:
            values = sorted(set(map(str, present)))
        if len(values) < 2:
            raise InputError(f"design: {name!r} is the same for all the items. Leave it out.")
        return cls(name, tuple(values))

    @property
    def n_columns(self) -> int:
        return max(len(self.values) - 1, 1)

    def columns(self, design: pd.DataFrame) -> dict[str, Floats]:
        """Return this feature's columns of numbers, by the names of their terms."""
        if self.name not in design:
            raise InputError(f"design has no column {self.name!r}. Add it.")
        column = design[self.name]
        columns: dict[str, Floats]
        if self.values:
            text = column.astype(str).to_numpy(object)
            is_valid = np.isin(text, self.values)
            columns = {f"{self.name}[{value}]": 1.0 * (text == value) for value in self.values[1:]}
        else:
            numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
            is_valid, columns = np.isfinite(numbers), {str(self.name): numbers}
        if not is_valid.all():
            wanted = f"one of {listing(self.values)}" if self.values else "a number"
            raise InputError(
                f"design: {self.name!r} must be {wanted}, and for {design.index[~is_valid][0]} it "
                f"is {column[~is_valid].tolist()[0]!r}. Correct that."
            )
        return columns


def design_columns(
    features: Sequence[Feature],
    design: pd.DataFrame,
    max_scores: Ints,
    model: str,
    all_max_scores: Sequence[int],
) -> dict[str, Floats]:
    """Return each term's column, with a value for every threshold of the items in `design`.

    Items share their steps if they have as many categories. `all_max_scores` are the highest
    categories that occur in the model.
    """
    item = np.arange(len(design)).repeat(max_scores)
    step = np.concatenate([np.arange(1, m + 1) for m in max_scores])
    by_item = [pair for feature in features for pair in feature.columns(design).items()]
    terms: list[tuple[str, Floats]] = [(INTERCEPT, np.ones(len(item)))]
    if model == "pcm" and max(all_max_scores) > 1:
        for k in range(1, max(all_max_scores) + 1):
            terms += [(f"{name}_step{k}", values[item] * (step == k)) for name, values in by_item]
    else:
        terms += [(name, values[item]) for name, values in by_item]
    polytomous = sorted({m for m in all_max_scores if m > 1})
    for m in polytomous:
        suffix = f"_of_{m}" if len(polytomous) > 1 else ""
        has_m_steps = max_scores[item] == m
        terms += [(f"step{k}{suffix}", 1.0 * (step == k) * has_m_steps) for k in range(2, m + 1)]
    columns = dict(terms)
    if len(columns) < len(terms):
        raise InputError(
            "design has a column called intercept or step2, or two of the same name. irtkit adds "
            "the intercept and the step parameters itself: leave such a column out, or rename it."
        )
    return columns


@dataclass(frozen=True)
class ItemDesign:
    """What is needed to predict the difficulty of a new item."""

    model: str
    features: tuple[Feature, ...]
    # The highest categories that occur, the commonest first.
    max_scores: tuple[int, ...]
    # In the order of `design_columns`. After conditional ML the intercept centres the thresholds.
    estimates: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...]
    # The SD of the items' residuals, or 0 if the model has none.
    item_sd: float
    # Limits lie this many standard errors from an estimate.
    critical_value: float
    # Whether the model has no residuals, although the test of its design rejects.
    is_rejected: bool
