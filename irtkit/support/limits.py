"""The sizes beyond which a job is refused at once, because memory would run out.

docs/limits.md lists them, with those that stand beside the code they belong to.
"""

from dataclasses import dataclass

from irtkit.support.errors import InputError


@dataclass(frozen=True)
class Limit:
    """The largest allowed size of something, with the words for the error beyond it."""

    most: int
    unit: str
    remedy: str

    def check(self, n: float) -> None:
        """Refuse a job of size n if it exceeds the limit."""
        if n > self.most:
            raise InputError(
                f"irtkit takes at most {self.most:,} {self.unit}, and this has {n:,.0f}. "
                + self.remedy
            )


_USE_FEWER_ITEMS = "Take some of the items with items=."
ITEMS = Limit(10_000, "items", f"People belong in rows and items in columns. {_USE_FEWER_ITEMS}")
THRESHOLDS = Limit(6000, "thresholds in a conditional or joint fit", "Use fit_mml.")
ERRORS = Limit(10_000, "parameters for standard errors", "The estimates are in .items.")
CATEGORIES_IN_PAIRS = Limit(6000, "items × categories for statistics of pairs", _USE_FEWER_ITEMS)
ITEMS_IN_BOOTSTRAPPED_PAIRS = Limit(1000, "items in a bootstrap of all pairs", _USE_FEWER_ITEMS)
SCORE_CELLS = Limit(10**8, "cells in a table of items by sum scores", _USE_FEWER_ITEMS)
DRAWS = Limit(10**9, "values in one simulated table", "Use fewer people, or check freq=.")
CELLS = Limit(10_000, "combinations of the facets' levels", "Leave out a facet, or some levels.")
RATINGS_TABLE = Limit(10**9, "people × combinations of levels", "Fit a sample of the people.")
REPLICATES = Limit(10**7, "replicates", "A thousand are enough for most purposes.")
