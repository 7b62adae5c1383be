"""Grouping people by the items that they answered and their total score on those items.

In a Rasch model the total is sufficient for theta, so the people of such a group have the same
estimate, and conditional and joint ML can work with groups in place of people. In this file a
"booklet" is any distinct set of answered items, whether by design or by chance.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import distinct_rows
from irtkit.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class ScoreGroups:
    """The score groups, sorted by booklet and then by score."""

    booklets: Flags  # [booklet, item]: whether the booklet has the item
    booklet: Ints  # each group's booklet
    score: Ints  # each group's total score
    highest: Ints  # the highest possible score on each group's booklet
    people: Floats  # the number of people in each group
    of_row: Ints  # the group of each row of the data

    @property
    def informative(self) -> Flags:
        """Whether each group has people whose score does not determine their responses.

        Only these add to the conditional likelihood.
        """
        several_items = self.booklets.sum(axis=1)[self.booklet] > 1
        return self.measurable & several_items

    @property
    def measurable(self) -> Flags:
        """Whether each group has people, and a score between the extremes, so a finite ML theta."""
        return (self.score > 0) & (self.score < self.highest) & (self.people > 0)

    def by_booklet(self, groups: Ints) -> tuple[Flags, Ints]:
        """Return the booklets of these groups as [booklet, item], and where each one's groups lie.

        `groups` must be sorted. Booklet b of the result has `groups[bounds[b] : bounds[b + 1]]`.
        """
        used, starts = np.unique(self.booklet[groups], return_index=True)
        return self.booklets[used], np.append(starts, len(groups))


def score_groups(responses: Responses) -> ScoreGroups:
    """Group the rows by the items that they answer and their total score."""
    categories = responses.categories
    max_scores = responses.max_score
    if categories.min(initial=0) >= 0:
        booklets = np.ones((1, len(max_scores)), bool)
        booklet_of_row = np.zeros(categories.shape[1], np.int64)
    else:
        answered = categories >= 0
        booklet_of_row, example_rows = distinct_rows(np.packbits(answered, axis=0).T)
        booklets = np.ascontiguousarray(answered[:, example_rows].T)
        categories = categories * answered  # a missing response adds 0 to the total
    scores = categories.sum(axis=0, dtype=np.int16 if max_scores.sum() < 2**15 else np.int32)
    # One integer key for each pair of a booklet and a score.
    n_scores = int(max_scores.sum()) + 1
    group_of_row, keys = pd.factorize(booklet_of_row * n_scores + scores, sort=True)
    booklet, score = np.divmod(keys, n_scores)
    people = np.bincount(group_of_row, responses.freq).astype(float)
    highest = np.einsum("bi,i->b", booklets, max_scores)  # @ would first copy the flags as integers
    return ScoreGroups(booklets, booklet, score, highest[booklet], people, group_of_row)
