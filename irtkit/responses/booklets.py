"""Booklets: blocks of items that people were given, or not given, together.

The data do not say who had which booklet, so it is inferred from the gaps. Items whose "was
answered" indicators correlate strongly form a block, and each common combination of blocks is a
booklet. The copies of a split item look just like that, and are treated alike, but messages call
them by their classes.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from irtkit.responses.encoded import Responses
from irtkit.responses.origin import CovariateClass
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.parallel import split

# The correlation between having answered two items of a block, which ordinary gaps lower.
_LEAST_CORRELATION = 0.6
_FEWEST_PEOPLE = 30
_MOST_BOOKLETS = 40
_MOST_ITEMS = 500
# The share of the people whom the booklets must hold.
_LEAST_COVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class Booklets:
    """A rule that tells a row's booklet from the items that it answers."""

    # The items that many people answered, and many did not.
    items: Ints
    # [block, one of `items`]: 1 for its own, and -1 for those given in their place.
    signs: Floats
    has_block: Flags  # [booklet, block]
    # For each of `items`, the classes of people whose copy it is, if it is split.
    classes: tuple[tuple[CovariateClass, ...], ...]

    @classmethod
    def of(cls, responses: Responses) -> "Booklets | None":
        """Return None if there are only ordinary gaps, or no few booklets hold nearly everybody."""
        if "booklets" not in responses.memo:
            complete = responses.categories.min(initial=0) >= 0
            responses.memo["booklets"] = None if complete else cls._inferred(responses)
        return responses.memo["booklets"]

    @classmethod
    def _inferred(cls, responses: Responses) -> "Booklets | None":
        # Here `groups.booklets` are all the distinct sets of answered items, stray gaps included.
        groups = score_groups(responses)
        people = np.bincount(groups.booklet, groups.people * (groups.highest > 0))
        takers = np.array([people @ column for column in groups.booklets.T])
        varies = np.flatnonzero(np.minimum(takers, people.sum() - takers) >= _FEWEST_PEOPLE)
        items = np.sort(varies[np.argsort(-takers[varies], kind="stable")[:_MOST_ITEMS]])
        if len(items) < 2:
            return None
        answered, share = groups.booklets[:, items], takers[items] / people.sum()
        answered_both = np.zeros((len(items), len(items)))
        for chunk in split(len(people), 4096):
            answered_both += (answered[chunk].T * people[chunk]) @ answered[chunk]
        sd = np.sqrt(share * (1 - share))
        signs = _blocks((answered_both / people.sum() - np.outer(share, share)) / np.outer(sd, sd))
        if not len(signs):
            return None
        has_block, booklet = np.unique(_has_block(answered, signs), axis=0, return_inverse=True)
        sizes = np.bincount(booklet.ravel(), people)
        large = np.argsort(-sizes, kind="stable")[:_MOST_BOOKLETS]
        large = np.sort(large[sizes[large] >= _FEWEST_PEOPLE])[::-1]
        if len(large) < 2 or sizes[large].sum() < _LEAST_COVERAGE * people.sum():
            return None
        origins = [responses.codings[i].origin for i in items]
        classes = tuple(origin.where if origin else () for origin in origins)
        return cls(items, signs, has_block[large], classes)

    def of_rows(self, responses: Responses) -> Ints:
        """Return each row's booklet, or the one that it comes nearest to."""
        has_block = _has_block(responses.categories[self.items].T >= 0, self.signs)
        return ((2.0 * has_block - 1) @ (2.0 * self.has_block - 1).T).argmax(axis=1)

    @property
    def split_by(self) -> list[Hashable]:
        """The covariates, if the "booklets" are merely the classes of split items, or else []."""
        in_blocks = [self.classes[k] for k in np.flatnonzero(self.signs.any(axis=0))]
        if not all(in_blocks):
            return []
        return list(dict.fromkeys(where.column for classes in in_blocks for where in classes))

    def label(self, group: Hashable, number: int) -> str:
        """Name a booklet within a group, as "booklet 2", or as "sex=f" for split items."""
        name = f"booklet {number + 1}"
        if self.split_by:
            was_given = (2.0 * self.has_block[number] - 1) @ self.signs > 0
            classes = (where for k in np.flatnonzero(was_given) for where in self.classes[k])
            words = dict.fromkeys(f"{where.column}={where.label}" for where in classes)
            name = ", ".join(words) or f"class {number + 1}"
        return name if group is None else f"{group}, {name}"


def _blocks(correlations: Floats) -> Floats:
    """Return `Booklets.signs`: each unplaced item in turn gathers those that it correlates with."""
    signs, unplaced = [], np.ones(len(correlations), bool)
    for i, row in enumerate(correlations):
        members = unplaced & (np.abs(row) > _LEAST_CORRELATION)
        if unplaced[i] and members.sum() > 1:
            signs.append(np.sign(row) * members)
            unplaced &= ~members
    return np.array(signs)


def _has_block(answered: Flags, signs: Floats) -> Flags:
    """Return [row, block]. One answer shows that a block was given, whereas a gap shows little."""
    in_block = answered @ np.maximum(signs, 0).T
    in_its_place = answered @ np.maximum(-signs, 0).T
    return in_block > in_its_place
