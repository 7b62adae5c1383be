"""People with the same score on the same items, whom a Rasch model cannot tell apart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import distinct_rows
from irtkit.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class ScoreGroups:
    """The groups, sorted by booklet (the set of items answered) and then by score."""

    booklets: Flags  # [booklet, item]
    booklet: Ints  # by group, as are the next three
    score: Ints
    highest: Ints
    people: Floats
    of_row: Ints

    @property
    def informative(self) -> Flags:
        """Groups with people whose score leaves their responses open."""
        several_items = self.booklets.sum(axis=1)[self.booklet] > 1
        return self.measurable & several_items

    @property
    def measurable(self) -> Flags:
        """Groups with people whose score is neither the lowest nor the highest possible."""
        return (self.score > 0) & (self.score < self.highest) & (self.people > 0)

    def by_booklet(self, groups: Ints) -> tuple[Flags, Ints]:
        """The booklets of these sorted groups, and the bounds of each one's run among them."""
        used, starts = np.unique(self.booklet[groups], return_index=True)
        return self.booklets[used], np.append(starts, len(groups))


def score_groups(responses: Responses) -> ScoreGroups:
    """Group the rows by the items that they answer and their total score."""
    categories, max_score = responses.categories, responses.max_score
    if categories.min(initial=0) >= 0:
        booklets, booklet = (
            np.ones((1, len(max_score)), bool),
            np.zeros(categories.shape[1], np.int64),
        )
    else:
        booklet, rows = distinct_rows(np.packbits(answered := categories >= 0, axis=0).T)
        booklets, categories = np.ascontiguousarray(answered[:, rows].T), categories * answered
    scores = categories.sum(axis=0, dtype=np.int16 if max_score.sum() < 2**15 else np.int32)
    width = int(max_score.sum()) + 1
    of_row, keys = pd.factorize(booklet * width + scores, sort=True)
    booklet, score = np.divmod(keys, width)
    people = np.bincount(of_row, responses.freq).astype(float)
    highest = np.einsum("bi,i->b", booklets, max_score)  # @ would first copy the flags as integers
    return ScoreGroups(booklets, booklet, score, highest[booklet], people, of_row)
