"""Booklets: blocks of items that people were given, or not given, together."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import ScoreGroups, score_groups
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.parallel import split

# The correlation between having answered two items of a block, which ordinary gaps lower.
_TOGETHER = 0.6
_FEWEST_PEOPLE, _MOST_BOOKLETS, _MOST_ITEMS = 30, 40, 500
_NEARLY_ALL = 0.9


@dataclass(frozen=True, eq=False)
class Booklets:
    """A rule that tells a row's booklet from the items that it answers."""

    items: Ints
    # [block, one of `items`]: 1 for its own, and -1 for those given in their place.
    signs: Floats
    kinds: Flags  # [booklet, block]

    @classmethod
    def of(cls, responses: Responses) -> "Booklets | None":
        """None if there are only ordinary gaps, or no few booklets hold nearly everybody."""
        if "booklets" not in responses.memo:
            complete = responses.categories.min(initial=0) >= 0
            responses.memo["booklets"] = None if complete else cls._found(score_groups(responses))
        return responses.memo["booklets"]

    @classmethod
    def _found(cls, groups: ScoreGroups) -> "Booklets | None":
        people = np.bincount(groups.booklet, groups.people * (groups.highest > 0))
        takers = np.array([people @ column for column in groups.booklets.T])
        varies = np.flatnonzero(np.minimum(takers, people.sum() - takers) >= _FEWEST_PEOPLE)
        items = np.sort(varies[np.argsort(-takers[varies], kind="stable")[:_MOST_ITEMS]])
        if len(items) < 2:
            return None
        answered, share = groups.booklets[:, items], takers[items] / people.sum()
        both = np.zeros((len(items),) * 2)
        for chunk in split(len(people), 4096):
            both += (answered[chunk].T * people[chunk]) @ answered[chunk]
        sd = np.sqrt(share * (1 - share))
        signs = _blocks((both / people.sum() - np.outer(share, share)) / np.outer(sd, sd))
        if not len(signs):
            return None
        kinds, kind = np.unique(_has_block(answered, signs), axis=0, return_inverse=True)
        sizes = np.bincount(kind.ravel(), people)
        large = np.argsort(-sizes, kind="stable")[:_MOST_BOOKLETS]
        large = np.sort(large[sizes[large] >= _FEWEST_PEOPLE])[::-1]
        if len(large) < 2 or sizes[large].sum() < _NEARLY_ALL * people.sum():
            return None
        return cls(items, signs, kinds[large])

    def of_rows(self, responses: Responses) -> Ints:
        """Each row's booklet, or the one that it comes nearest to."""
        has = _has_block(responses.categories[self.items].T >= 0, self.signs)
        return ((2.0 * has - 1) @ (2.0 * self.kinds - 1).T).argmax(axis=1)


def booklet_label(group: Hashable, number: int) -> str:
    return f"booklet {number + 1}" if group is None else f"{group}, booklet {number + 1}"


def _blocks(correlations: Floats) -> Floats:
    signs, unplaced = [], np.ones(len(correlations), bool)
    for i, row in enumerate(correlations):
        if unplaced[i] and (members := unplaced & (np.abs(row) > _TOGETHER)).sum() > 1:
            signs.append(np.sign(row) * members)
            unplaced &= ~members
    return np.array(signs)


def _has_block(answered: Flags, signs: Floats) -> Flags:
    """One answer shows that a block was given, whereas a gap shows little."""
    own, others = (answered @ np.maximum(sign * signs, 0).T for sign in (1, -1))
    return own > others
