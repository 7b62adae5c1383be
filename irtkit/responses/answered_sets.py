"""The people with gaps, by the set of items that they answered."""

from dataclasses import dataclass

import numpy as np

from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import counted

# In multiplications: a few seconds.
_AFFORDABLE = 1e10


@dataclass(frozen=True, eq=False)
class AnsweredSets:
    """Set b has the rows[bounds[b] : bounds[b + 1]]. The commonest sets come first."""

    sets: Flags  # [set, item]
    bounds: Ints
    rows: Ints
    people: Floats  # by set
    # A scaled sum s is entered at int(s + half). One that falls halfway goes towards the end where
    # most answers lie, so that reversing every item mirrors the tables.
    half: float
    # The people with gaps who are in no set.
    single_answers: float
    unaffordable: float

    @classmethod
    def of(cls, responses: Responses, n_points: float) -> "AnsweredSets":
        """As many as a recursion over the sums on `n_points` can afford. One answer has no sum."""
        groups, max_score = score_groups(responses), responses.max_score
        people, sizes = np.bincount(groups.booklet, groups.people), groups.booklets.sum(axis=1)
        # Neither the order of the rows nor the place of an item may decide among equally rare sets.
        shuffled = (
            groups.booklets @ np.random.default_rng(0).integers(2**40, size=len(max_score)) % 65521
        )
        order = np.lexsort([*groups.booklets.T, shuffled, -people])
        order = order[((sizes > 1) & (sizes < len(max_score)) & (people > 0))[order]]
        cost = n_points * (sizes[order] * (max_score.mean() + 1)) ** 2 * np.log2(sizes[order]) / 2
        chosen = order[cost.cumsum() <= _AFFORDABLE]
        place = np.full(len(people), len(chosen))
        place[chosen] = np.arange(len(chosen))
        of_row = place[groups.booklet[groups.of_row]]
        bounds = np.append(0, np.bincount(of_row, minlength=len(chosen) + 1).cumsum())[:-1]
        left_out = (
            people[sizes == 1].sum() * (len(max_score) > 1),
            people[order[len(chosen) :]].sum(),
        )
        rows = np.argsort(of_row, kind="stable")
        counts = responses.category_counts(responses.freq)
        upper = (counts * (2 * np.arange(counts.shape[1]) - max_score[:, None])).sum() > 0
        half = 0.5 + (1e-9 if upper else -1e-9)
        return cls(
            groups.booklets[chosen], bounds, rows, people[chosen], half, *map(float, left_out)
        )

    @property
    def notes(self) -> list[str]:
        reasons = {
            "who answered only one item": self.single_answers,
            "with rare sets of answered items, which would take too long; pseudocount_fit takes "
            "everybody": self.unaffordable,
        }
        return [
            f"Left out: {counted(n, 'person', 'people')} {why}." for why, n in reasons.items() if n
        ]
