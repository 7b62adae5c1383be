"""The `group` of `dif`: groups, or a number for each person."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.ranks import MOST_NUMBERS, thirds
from irtkit.responses.encoded import Responses
from irtkit.responses.rows import Grouping
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError

PER_SD = "per SD"


def has_many_numbers(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and values.nunique() > MOST_NUMBERS


@dataclass(frozen=True, eq=False)
class GroupVariable:
    """The responses keep a group for each value. Fits and plots take a numeric one in thirds."""

    name: Hashable
    # Of the classes, with the reference first.
    labels: tuple[Hashable, ...]
    # By group of the responses: its class; its place in the order; and, if it is numeric, its value
    # in SDs about the mean.
    classes: Ints
    ranks: Ints
    numbers: Floats | None = None

    @classmethod
    def of_groups(cls, name: Hashable, given: Responses, responses: Responses) -> "GroupVariable":
        """`given` has the groups in their own order, and `responses` the reference first."""
        labels = responses.group_labels
        ranks = np.array([given.group_labels.index(label) for label in labels])
        return cls(name, labels, np.arange(len(labels)), ranks)

    @classmethod
    def of_numbers(cls, name: Hashable, responses: Responses, numeric: bool) -> "GroupVariable":
        """Unless `numeric`, the groups are ordered, and their ranks serve as numbers."""
        assert responses.grouping is not None
        labels, ranks = responses.group_labels, np.arange(len(responses.group_labels))
        values = np.array(labels if numeric else ranks, float)
        if not np.isfinite(values).all():
            raise InputError(f"{name} is infinite in some rows. Correct or drop them.")
        people = np.bincount(
            responses.grouping.of_row, responses.freq * (responses.categories.max(axis=0) >= 0)
        ).astype(float)
        used, classes = np.unique(thirds(people), return_inverse=True)
        if len(used) < 2:
            raise InputError(f"Nearly everybody has the same {name}. Use another column.")
        shown = [f"{label:g}" if numeric else str(label) for label in labels]
        ends = (ranks[classes == k][[0, -1]] for k in range(len(used)))
        names = tuple(shown[a] if a == b else f"{shown[a]} to {shown[b]}" for a, b in ends)
        values -= np.average(values, weights=people)
        return cls(
            name, names, classes, ranks, values / np.sqrt(np.average(values**2, weights=people))
        )

    @property
    def focal(self) -> tuple[Hashable, ...]:
        """What each effect belongs to."""
        return self.labels[1:] if self.numbers is None else (PER_SD,)

    def in_classes(self, responses: Responses) -> Responses:
        assert responses.grouping is not None
        if self.numbers is None:
            return responses
        return replace(
            responses, grouping=Grouping(self.labels, self.classes[responses.grouping.of_row])
        )

    @property
    def contrasts(self) -> Floats:
        """[group of the responses, effect]"""
        return np.eye(len(self.labels))[:, 1:] if self.numbers is None else self.numbers[:, None]
