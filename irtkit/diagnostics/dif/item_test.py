"""What the five methods of DIF have in common.

Each is a `Method`, which tests one item against a set of anchors and returns an `ItemTest`. This
file also has the loop over the items, a cache of fits, and helpers for the curves that are plotted.
A set of items, such as the anchors, is an array with a flag for each item.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank
from irtkit.responses.encoded import Responses
from irtkit.responses.sampling import Sampling
from irtkit.support.arrays import Flags, Floats
from irtkit.support.p_values import chi_square_p
from irtkit.support.progress import advance, progress_bar

T = TypeVar("T")
_MAX_CACHED_FITS = 5
GROUP_IN_ONE_CLUSTER = (
    "no test: one cluster of the sample holds a whole group, so the variation between clusters is "
    "unknown"
)


@dataclass(frozen=True, eq=False)
class ItemTest:
    """The test of one item. For an item that could not be tested, only `note` is filled in.

    `curves`, `observed` and `component_p_values` are functions, so that they cost nothing where
    they are not needed, as in purification and the bootstrap.
    """

    statistic: float = np.nan
    df: float = np.nan
    # Arrays with a value for each focal group, under names such as "effect" and "se". An effect is
    # positive if the group scores below the reference.
    effects: dict[str, Floats] = field(default_factory=dict)
    # Returns a table with the columns `group` (its number), `theta` or `score`, and the item's
    # `mean` category there.
    curves: Callable[[], pd.DataFrame] = pd.DataFrame
    # Where `curves` are those of a model, returns the observed means in the same layout, with
    # their `n`. The result keeps this function, so it must be picklable.
    observed: Callable[[], pd.DataFrame] = pd.DataFrame
    # Returns the p-values for uniform and for non-uniform DIF, if the method has them.
    component_p_values: Callable[[], tuple[float, float]] | None = None
    note: str = ""
    # For Mantel-Haenszel: the share of the people outside the largest group who have no match.
    unmatched_share: float = 0.0
    # For logistic regression: the gain in McFadden's pseudo R² from the terms for DIF.
    r2_change: float = np.nan
    # The p-value, if the statistic is not a chi-square on `df`.
    tail_probability: float | None = None

    @property
    def p_value(self) -> float:
        if self.tail_probability is not None:
            return self.tail_probability
        return float(chi_square_p(self.statistic, self.df))


class Method(Protocol):
    """A test of DIF that is bound to one set of responses."""

    def __call__(self, item: int, anchors: Flags) -> ItemTest:
        """Test the item against the anchors, which never include the item itself."""

    def for_replicate(self, responses: Responses) -> "Method | None":
        """Return the same method on simulated responses, or None if they cannot be fitted."""


def run_item_tests(method: Method, anchors: Flags, items: Flags | None = None) -> list[ItemTest]:
    """Test each item against the anchors other than itself.

    If `items` is given only those are tested, and the others get a blank test.
    """
    anchors_by_item = anchors & ~np.eye(len(anchors), dtype=bool)
    tests = []
    with progress_bar("Testing for DIF", "items", len(anchors)):
        for i, other_anchors in enumerate(anchors_by_item):
            if other_anchors.any() and (items is None or items[i]):
                tests.append(method(i, other_anchors))
            else:
                tests.append(ItemTest(note="the only anchor"))
            advance()
    return tests


def design_by_group(responses: Responses) -> Sampling | None:
    """Return the design for comparing the groups, or None for a simple random sample."""
    if not responses.has_design:
        return None
    assert responses.grouping is not None
    return responses.sampling_units.for_classes(responses.grouping.of_row, responses.scaled_weights)


def p_values_of(tests: list[ItemTest]) -> Floats:
    return np.array([test.p_value for test in tests])


def with_item(anchors: Flags, item: int) -> Flags:
    """Return the set of the anchors and this item."""
    return anchors | (np.arange(len(anchors)) == item)


class FitCache(Generic[T]):
    """A cache of the few most recently used fits.

    The tests of different items need some of the same fits. Above all, the fit in which all the
    anchors are shared serves every item's test.
    """

    def __init__(self) -> None:
        self._fits: dict[Hashable, T] = {}  # from the least to the most recently used

    def find(self, key: Hashable) -> T | None:
        """Return the fit stored under `key`, if there is one. That counts as a use."""
        return self.get(key, lambda: self._fits[key]) if key in self._fits else None

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the fit stored under `key`, calling `compute` if there is none."""
        fit = self._fits.pop(key) if key in self._fits else compute()
        self._fits[key] = fit
        if len(self._fits) > _MAX_CACHED_FITS:
            oldest = next(iter(self._fits))
            del self._fits[oldest]
        return fit


def curves_table(theta: Floats, means: Floats) -> pd.DataFrame:
    """Lay out expected scores [group, point] as `ItemTest.curves` does, leaving out any NaN."""
    group = np.arange(len(means)).repeat(len(theta))
    table = pd.DataFrame(
        {"group": group, "theta": np.tile(theta, len(means)), "mean": means.ravel()}
    )
    return table.dropna()


def expected_total_curves(banks: Sequence[Bank | None], theta: Floats) -> pd.DataFrame:
    """Return each group's expected total on its bank of items, as a `curves_table`.

    A group whose bank is None gets no curve.
    """
    means = [expected_scores(bank, theta).sum(axis=0) if bank else theta * np.nan for bank in banks]
    return curves_table(theta, np.array(means))


def expected_scores(bank: Bank, theta: Floats) -> Floats:
    """Return each item's expected category, Σ k P(k | θ), as [item, point]."""
    return np.arange(bank.max_score.max() + 1.0) @ np.exp(bank.log_probabilities(theta))


def answered_by_group(responses: Responses) -> Flags:
    """Return whether anybody in each group answered each item, as [group, item]."""
    return np.array([in_group.answered_by_anyone() for _, in_group in responses.by_group()])
