"""What each method gives for one item."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats
from irtkit.support.p_values import chi_square_p

T = TypeVar("T")
_REMEMBERED = 4


@dataclass(frozen=True, eq=False)
class ItemTest:
    """The test, and each other group's effect: positive if it scores below the reference."""

    statistic: float = np.nan
    df: float = np.nan
    # By name, such as effect and se.
    effects: dict[str, Floats] = field(default_factory=dict)
    # The next three wait until they are needed. This has `group` (its number), `theta` or `score`,
    # and the item's `mean` category there.
    curves: Callable[[], pd.DataFrame] = pd.DataFrame
    # The same with `n`, of the responses, if `curves` are expected ones. It can be pickled.
    observed: Callable[[], pd.DataFrame] = pd.DataFrame
    # p_uniform and p_nonuniform.
    parts: Callable[[], tuple[float, float]] | None = None
    note: str = ""
    # Where people are matched: the share, outside the largest group, that found no match.
    unmatched: float = 0.0
    r2_change: float = np.nan
    # Of a statistic that is no chi-square.
    tail: float | None = None

    @property
    def p_value(self) -> float:
        return float(chi_square_p(self.statistic, self.df)) if self.tail is None else self.tail


class Method(Protocol):
    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        """The anchors never include the item."""

    def on(self, responses: Responses) -> "Method | None":
        """For a replicate; None if it cannot be fitted."""


def each_item(method: Method, anchors: Flags, items: Flags | None = None) -> list[ItemTest]:
    """The tests of all items against the other anchors, or with blanks for all but `items`."""
    others = anchors & ~np.eye(len(anchors), dtype=bool)
    return [
        method(i, own)
        if own.any() and (items is None or items[i])
        else ItemTest(note="the only anchor")
        for i, own in enumerate(others)
    ]


def p_values_of(tests: list[ItemTest]) -> Floats:
    return np.array([test.p_value for test in tests])


def with_item(anchors: Flags, item: int) -> Flags:
    return anchors | (np.arange(len(anchors)) == item)


class Recent(Generic[T]):
    """The last few fits. The one in which all anchors are shared serves every item's test."""

    def __init__(self) -> None:
        self._fits: dict[Hashable, T] = {}

    def get(self, key: Hashable, fit: Callable[[], T]) -> T:
        self._fits[key] = found = self._fits.pop(key) if key in self._fits else fit()
        if len(self._fits) > _REMEMBERED:
            del self._fits[next(iter(self._fits))]
        return found


def curves_along(theta: Floats, means: Floats) -> pd.DataFrame:
    """`ItemTest.curves` from the expected scores [group, point]."""
    group = np.arange(len(means)).repeat(len(theta))
    table = pd.DataFrame(
        {"group": group, "theta": np.tile(theta, len(means)), "mean": means.ravel()}
    )
    return table.dropna()


def group_curves(banks: Sequence[Bank | None], theta: Floats) -> pd.DataFrame:
    """The same from each group's items, if it has any: their expected sum."""
    means = [expected_scores(bank, theta).sum(axis=0) if bank else theta * np.nan for bank in banks]
    return curves_along(theta, np.array(means))


def expected_scores(bank: Bank, theta: Floats) -> Floats:
    """As [item, point]."""
    return np.arange(bank.max_score.max() + 1.0) @ np.exp(bank.log_probabilities(theta))


def seen_by_group(responses: Responses) -> Flags:
    """[group, item]"""
    return np.array([own.answered_by_anyone() for _, own in responses.by_group()])
