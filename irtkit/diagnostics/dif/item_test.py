"""What each method gives for one item."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

import numpy as np
import pandas as pd

from irtkit.support.arrays import Flags, Floats

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ItemTest:
    """The test, and each other group's effect: positive if it scores below the reference."""

    statistic: float = np.nan
    df: float = np.nan
    # By name, such as effect and se.
    effects: dict[str, Floats] = field(default_factory=dict)
    # `group` (its number), `theta` or `score`, and the item's `mean` category there.
    curves: pd.DataFrame = field(default_factory=pd.DataFrame)
    note: str = ""
    # Where people are matched: the share, outside the largest group, that found no match.
    unmatched: float = 0.0


# From an item and the anchors, which never include it, to its test.
Method = Callable[[int, Flags], ItemTest]


def remembering(fit: Callable[[Flags], T]) -> Callable[[Flags], T]:
    """The fit in which all anchors are shared serves every item's test."""
    by_bytes = lru_cache(maxsize=3)(lambda key: fit(np.frombuffer(key, bool)))
    return lambda shared: by_bytes(shared.tobytes())


def curves_along(theta: Floats, means: Floats) -> pd.DataFrame:
    """`ItemTest.curves` from the expected scores [group, point]."""
    group = np.arange(len(means)).repeat(len(theta))
    table = pd.DataFrame(
        {"group": group, "theta": np.tile(theta, len(means)), "mean": means.ravel()}
    )
    return table.dropna()
