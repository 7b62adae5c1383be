"""People with missing responses, grouped by the set of items that they answered.

Tests that rest on the sum score need its distribution for each such set, and each distribution
costs a recursion over the set's items. So the commonest sets are taken, as many as a fixed budget
allows, and the people who are left out are counted for a note.
"""

from dataclasses import dataclass

import numpy as np

from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import counted

# The budget for all the recursions, in multiplications. It amounts to a few seconds.
_MAX_MULTIPLICATIONS = 1e10


@dataclass(frozen=True, eq=False)
class AnsweredSets:
    """The incomplete sets of answered items, commonest first, with the data rows of each.

    Set b has the rows `rows[bounds[b] : bounds[b + 1]]`. Complete rows are in no set.
    """

    sets: Flags  # [set, item]
    bounds: Ints
    rows: Ints
    people: Floats  # by set
    # A sum that is scaled up to the whole test, s, is rounded to int(s + half). This is a hair off
    # 0.5: a sum that falls halfway goes towards the end where most answers lie, so that reversing
    # every item mirrors the tables.
    rounding_offset: float
    # The numbers of people with missing responses who are in no set, by reason.
    n_single_answer: float
    n_over_budget: float

    @classmethod
    def of(cls, responses: Responses, n_points: float) -> "AnsweredSets":
        """Return as many sets as the budget allows, for recursions at `n_points` values of theta.

        Sets of one item are left out, since their sum is no more than that one response.
        """
        groups = score_groups(responses)
        max_scores = responses.max_score
        n_items = len(max_scores)
        all_sets = groups.booklets
        people = np.bincount(groups.booklet, groups.people)
        sizes = all_sets.sum(axis=1)

        # Neither the order of the rows nor the place of an item may decide among equally rare sets,
        # so a hash of the set does.
        hashes = all_sets @ np.random.default_rng(0).integers(2**40, size=n_items) % 65521
        order = np.lexsort([*all_sets.T, hashes, -people])
        eligible = (sizes > 1) & (sizes < n_items) & (people > 0)
        order = order[eligible[order]]
        cost = n_points * (sizes[order] * (max_scores.mean() + 1)) ** 2 * np.log2(sizes[order]) / 2
        chosen = order[cost.cumsum() <= _MAX_MULTIPLICATIONS]

        # Sort the rows by their set's rank. Rows in no chosen set come last.
        rank = np.full(len(people), len(chosen))
        rank[chosen] = np.arange(len(chosen))
        rank_of_row = rank[groups.booklet[groups.of_row]]
        bounds = np.append(0, np.bincount(rank_of_row, minlength=len(chosen) + 1).cumsum())[:-1]
        rows = np.argsort(rank_of_row, kind="stable")

        counts = responses.category_counts(responses.freq)
        above_middle = 2 * np.arange(counts.shape[1]) - max_scores[:, None]
        mostly_high = (counts * above_middle).sum() > 0
        half = 0.5 + (1e-9 if mostly_high else -1e-9)

        n_single_answer = float(people[sizes == 1].sum()) if n_items > 1 else 0.0
        n_over_budget = float(people[order[len(chosen) :]].sum())
        return cls(
            all_sets[chosen], bounds, rows, people[chosen], half, n_single_answer, n_over_budget
        )

    @property
    def notes(self) -> list[str]:
        """Notes for the user on the people who were left out."""
        reasons = {
            "who answered only one item": self.n_single_answer,
            "with rare patterns of missing responses, which would take too long to include "
            "(pseudocount_fit includes everybody)": self.n_over_budget,
        }
        return [
            f"Left out: {counted(n, 'person', 'people')} {why}." for why, n in reasons.items() if n
        ]
