"""How a model's item is made from the user's columns, if it is not simply one of them."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from irtkit.responses.keywords import Code
from irtkit.responses.names import DerivedName
from irtkit.support.arrays import Ints


@dataclass(frozen=True)
class Part:
    """A column. Its `codes` are those after `recode`, from the lowest category to the highest."""

    name: Hashable
    codes: tuple[Code, ...]
    reverse: bool = False
    recode: tuple[tuple[Code, Code], ...] = ()
    # The covariate by which this column's own parameters differ.
    split: Hashable = None

    def code_in_the_data(self, category: int) -> Code:
        """One that stands for this category."""
        code, new = self.codes[category], dict(self.recode)
        return (
            code if new.get(code, code) == code else next((k for k in new if new[k] == code), code)
        )


@dataclass(frozen=True)
class Where:
    """A class of people, and its share of those who were fitted."""

    column: Hashable
    label: Hashable
    share: float


@dataclass(frozen=True)
class Origin:
    """The item is the sum of its parts' categories, among the people of some classes."""

    name: Hashable  # of all its copies
    parts: tuple[Part, ...]
    where: tuple[Where, ...] = ()
    # Of a dependent set: which parts depend on each other.
    pairs: tuple[tuple[int, int], ...] = ()
    # Of a testlet: people by [part, the sum of it and the later parts, its category].
    counts: tuple[tuple[tuple[float, ...], ...], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(part.codes) for part in self.parts)

    @property
    def all_codes(self) -> tuple[Code, ...]:
        """The item's code for each sum."""
        return (
            self.parts[0].codes
            if len(self.parts) == 1
            else tuple(range(sum(self.shape) - len(self.parts) + 1))
        )

    def sums(self, codes: Sequence[Code]) -> Ints:
        """The sum that each of the item's codes stands for."""
        return np.array([*map(self.all_codes.index, codes)], np.int64)

    @property
    def patterns(self) -> Ints:
        """The parts' categories, as [part, cell]."""
        return np.indices(self.shape).reshape(len(self.parts), -1)

    @property
    def item_name(self) -> Hashable:
        members = [self.name, *(part.name for part in self.parts)]
        if not self.where and members[1:] == members[:1]:
            return self.name
        return DerivedName(named_copy(self.name, self.where), tuple(dict.fromkeys(members)))


def named_copy(name: Hashable, where: Iterable[Where]) -> str:
    classes = ", ".join(f"{own.column}={own.label}" for own in where)
    return f"{name} ({classes})" if classes else str(name)
