"""The record of how a model's item is made from the user's columns.

Most items are simply one column, and have no `Origin`. A repaired item has one: it is a recoded
column, the sum of several columns (a testlet or a dependent set), or a copy of either that only one
class of people answers (an item that is split for DIF). The columns behind an item are its *parts*.

`repairs.py` makes these records from the user's arguments, and `derive.py` uses them to compute the
items' responses. A saved model stores them under the names of their fields.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from irtkit.responses.keywords import Code
from irtkit.responses.names import DerivedName
from irtkit.support.arrays import Ints


@dataclass(frozen=True)
class Part:
    """One of the user's columns, as it enters an item."""

    name: Hashable
    # The codes after `recode`, from the lowest category to the highest.
    codes: tuple[Code, ...]
    reverse: bool = False
    # Pairs of a code in the data and the code that replaces it.
    recode: tuple[tuple[Code, Code], ...] = ()
    # The covariate by which this column's own parameters differ.
    split: Hashable = None

    def code_in_the_data(self, category: int) -> Code:
        """Return a code that the user's data could hold for this category, before recoding."""
        code = self.codes[category]
        new_codes = dict(self.recode)
        if new_codes.get(code, code) == code:
            return code
        # This code itself is recoded to something else, so take one that is recoded to it.
        return next((old for old, new in new_codes.items() if new == code), code)


@dataclass(frozen=True)
class CovariateClass:
    """The class of people whose covariate `column` has the value `label`."""

    column: Hashable
    label: Hashable
    # The class's proportion of the people in the fit who have a value of the covariate.
    share: float


@dataclass(frozen=True)
class Origin:
    """An item's score is the sum of its parts' categories, for people in all classes of `where`."""

    # The name that all copies of a split item have in common.
    name: Hashable
    parts: tuple[Part, ...]
    where: tuple[CovariateClass, ...] = ()
    # For a dependent set: the positions in `parts` of each pair of columns that interact.
    pairs: tuple[tuple[int, int], ...] = ()
    # For a testlet: counts[j][s][k] people gave category k to part j, and had the sum s on part j
    # and the later parts. Simulation uses these to spread a sum over the parts again.
    counts: tuple[tuple[tuple[float, ...], ...], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of categories of each part."""
        return tuple(len(part.codes) for part in self.parts)

    @property
    def all_codes(self) -> tuple[Code, ...]:
        """The item's code for each possible sum: a single column's own codes, or else 0, 1, 2..."""
        if len(self.parts) == 1:
            return self.parts[0].codes
        highest_sum = sum(self.shape) - len(self.parts)
        return tuple(range(highest_sum + 1))

    def sums(self, codes: Sequence[Code]) -> Ints:
        """Return the sum of the parts' categories that each of these codes stands for."""
        all_codes = self.all_codes
        return np.array([all_codes.index(code) for code in codes], np.int64)

    @property
    def patterns(self) -> Ints:
        """Every combination of the parts' categories, as [part, pattern]."""
        return np.indices(self.shape).reshape(len(self.parts), -1)

    @property
    def item_name(self) -> Hashable:
        """The item's name in the model, such as "q1 (sex=f)".

        A column that is only recoded keeps its name. Any other item gets a `DerivedName`, so that
        the names of its parts select it too.
        """
        part_names = [part.name for part in self.parts]
        if not self.where and part_names == [self.name]:
            return self.name
        members = tuple(dict.fromkeys([self.name, *part_names]))
        return DerivedName(named_copy(self.name, self.where), members)


def named_copy(name: Hashable, where: Iterable[CovariateClass]) -> str:
    """Return the name of an item's copy for these classes, such as "q1 (sex=f)"."""
    classes = ", ".join(f"{condition.column}={condition.label}" for condition in where)
    return f"{name} ({classes})" if classes else str(name)
