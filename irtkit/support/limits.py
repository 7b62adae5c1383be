"""The sizes beyond which a job is refused at once, because memory would run out.

docs/limits.md lists them, with those that stand beside the code they belong to.
"""

from dataclasses import dataclass

from irtkit.support.errors import InputError


@dataclass(frozen=True)
class Limit:
    most: int
    what: str
    remedy: str

    def check(self, n: float) -> None:
        if n > self.most:
            raise InputError(
                f"irtkit takes at most {self.most:,} {self.what}, and this has {n:,.0f}. "
                + self.remedy
            )


_FEWER = "Take some of the items with items=."
ITEMS = Limit(10_000, "items", f"People belong in rows and items in columns. {_FEWER}")
THRESHOLDS = Limit(6000, "thresholds in a conditional or joint fit", "Use fit_mml.")
ERRORS = Limit(10_000, "parameters for standard errors", "The estimates are in .items.")
CATEGORIES_IN_PAIRS = Limit(6000, "items × categories for statistics of pairs", _FEWER)
SCORE_CELLS = Limit(10**8, "cells in a table of items by sum scores", _FEWER)
DRAWS = Limit(10**9, "values in one simulated table", "Use fewer people, or check freq=.")
REPLICATES = Limit(10**7, "replicates", "A thousand are enough for most purposes.")
