"""The conditional likelihood of a log-linear Rasch model.

Each item of the responses is a split item's copy, a plain item or a dependent set's sum, and has
cells: its categories or its patterns. A cell's log weight is a sum of coefficients. The likelihood
is that of partial credit items, times that of the patterns given their sums.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.shared.newton import Terms
from irtkit.estimation.shared.quasi_newton import ascend
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import Coding, trimmed
from irtkit.responses.origin import Origin, named_copy
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import EstimationError, listing

# A sum between others that nobody has lies so far below them, since a Rasch item must have it.
_NO_WEIGHT = 25.0
_ALIASED = 1e-9
_TOLERANCE, _RIDGE = 1e-7, 0.01


@dataclass(frozen=True, eq=False)
class Cells:
    """Of all the items, one after another."""

    item: Ints
    sums: Ints
    allowed: Flags
    features: Floats  # [cell, coefficient]
    names: list[str]  # of the coefficients

    @classmethod
    def of(cls, responses: Responses) -> "Cells":
        """For items with a category for every sum. A cell gets no weight if one of its margins
        holds nobody who tells anything about it."""
        margins: dict[tuple[str, tuple[int, ...]], list[int]] = {}
        item, sums = list[int](), list[int]()
        for i, (name, coding) in enumerate(responses.coding_by_name.items()):
            origin = coding.origin
            patterns = (
                origin.patterns if origin and origin.pairs else np.arange(len(coding.codes))[None]
            )
            for term, axes in _terms(name, origin):
                for cell, levels in enumerate(patterns[list(axes)].T.tolist(), len(item)):
                    margins.setdefault((term, tuple(levels)), []).append(cell)
            item += [i] * patterns.shape[1]
            sums += patterns.sum(axis=0).tolist()
        member = np.zeros((len(item), len(margins)), bool)
        for column, own in zip(member.T, margins.values(), strict=True):
            column[own] = True
        above_zero = [all(levels) for _, levels in margins]
        names = [
            f"{term} {'_'.join(map(str, levels))}" for term, levels in compress(margins, above_zero)
        ]
        cells = cls(
            np.array(item),
            np.array(sums),
            np.ones(len(item), bool),
            member[:, above_zero].astype(float),
            names,
        )
        place = cells.places(responses)
        while True:
            if (empty := np.bincount(cells.item, cells.allowed) == 0).any():
                raise EstimationError(
                    "There is no finite estimate: nobody who gave a response to "
                    f"{listing(compress(responses.names, empty))} has a score that leaves it open. "
                    "Leave out such items, or merge the classes of a split."
                )
            seen = cells.telling(responses, place) @ member > 0
            if ((allowed := cells.allowed & ~member[:, ~seen].any(axis=1)) == cells.allowed).all():
                return cells
            cells = replace(cells, allowed=allowed)

    def places(self, responses: Responses, lowest: Ints | None = None) -> Ints:
        """[item, row]: each response's cell, or -1. `lowest` is the sum of each category 0."""
        first = np.searchsorted(self.item, np.arange(len(responses.names)))
        rows = [
            np.where(
                x < 0,
                -1,
                start
                + (responses.cells[name] if name in responses.cells else x.astype(np.int64) + low),
            )
            for name, x, start, low in zip(
                responses.names,
                responses.categories,
                first,
                0 * first if lowest is None else lowest,
                strict=True,
            )
        ]
        return np.array(rows)

    @cached_property
    def ends(self) -> tuple[Ints, Ints]:
        """By item: the lowest and the highest sum that has any weight."""
        first = np.flatnonzero(np.diff(self.item, prepend=-1))
        return np.minimum.reduceat(
            np.where(self.allowed, self.sums, 10**6), first
        ), np.maximum.reduceat(self.sums * self.allowed, first)

    @cached_property
    def slot(self) -> Ints:
        """Each allowed cell's place among the categories of all the items."""
        low, high = self.ends
        return (np.cumsum(high - low + 1) - (high + 1))[self.item[self.allowed]] + self.sums[
            self.allowed
        ]

    def telling(self, responses: Responses, place: Ints) -> Floats:
        """By cell, the people whose total leaves their pattern open."""
        (low, high), answered = self.ends, place >= 0
        x = self.sums[place].clip(low[:, None], high[:, None])
        total = (x * answered).sum(axis=0)
        open_sums = (
            (total > low @ answered) & (total < high @ answered) & (answered.sum(axis=0) > 1)
        )
        shared = np.zeros(len(self.item), bool)
        shared[self.allowed] = np.bincount(self.slot)[self.slot] > 1
        counts = answered & (open_sums | shared[place])
        return np.bincount(
            place[counts], np.broadcast_to(responses.freq, place.shape)[counts], len(self.item)
        ).astype(float)

    def trimmed(self, codings: Mapping[Hashable, Coding]) -> dict[Hashable, Coding]:
        """Without the sums at either end that have no weight."""
        each = zip(codings.items(), *self.ends, strict=True)
        return {name: trimmed(name, coding, low, high) for (name, coding), low, high in each}


def _terms(name: Hashable, origin: Origin | None) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The names under which an item's copies share coefficients, and their parts."""
    if not (origin and origin.pairs):
        yield str(name), (0,)
        return
    for a, part in enumerate(origin.parts):
        yield named_copy(part.name, (own for own in origin.where if own.column == part.split)), (a,)
    for a, b in origin.pairs:
        yield f"{origin.parts[a].name}:{origin.parts[b].name}", (a, b)


@dataclass(frozen=True, eq=False)
class Summed:
    """The model at some coefficients."""

    weights: Floats  # by allowed cell, against its item's lowest sum
    log_shares: Floats  # the same, of its sum
    intercepts: Floats
    empty: Flags  # by intercept


@dataclass(frozen=True, eq=False)
class LogLinearLikelihood:
    """As a function of the coefficients of `cells`."""

    cells: Cells
    sums: ConditionalLikelihood
    people: Floats  # by allowed cell

    @classmethod
    def of(cls, cells: Cells, responses: Responses) -> "LogLinearLikelihood":
        """For responses with the `trimmed` codings."""
        place = cells.places(responses, cells.ends[0])
        people = np.bincount(
            place.ravel() + 1, np.tile(responses.freq, len(place)), len(cells.item) + 1
        )[1:]
        return cls(
            cells,
            ConditionalLikelihood.of(responses, RaschDesign.untied(responses.max_score)),
            people[cells.allowed].astype(float),
        )

    @cached_property
    def _features(self) -> Floats:
        return self.cells.features[self.cells.allowed]

    @cached_property
    def _zero(self) -> Ints:
        """By slot, the slot of its item's lowest category."""
        widths = self.sums.design.max_score + 1
        return (widths.cumsum() - widths).repeat(widths)

    @cached_property
    def _above(self) -> Flags:
        return self._zero < np.arange(len(self._zero))

    def summed(self, x: Floats) -> Summed:
        slot, weights, n = self.cells.slot, self._features @ x, len(self._zero)
        largest = np.full(n, -np.inf)
        np.maximum.at(largest, slot, weights)
        filled = np.isfinite(largest)
        eta = largest + np.log(np.bincount(slot, np.exp(weights - largest[slot]), n) + ~filled)
        eta[~filled] = (
            np.interp(np.flatnonzero(~filled), np.flatnonzero(filled), eta[filled]) - _NO_WEIGHT
        )
        return Summed(
            weights - eta[self._zero[slot]],
            weights - eta[slot],
            (eta - eta[self._zero])[self._above],
            ~filled[self._above],
        )

    def rates(self, own: Summed) -> tuple[Floats, Floats, Floats]:
        """The derivatives by the coefficients of its `weights`, `log_shares` and `intercepts`."""
        slot, means = self.cells.slot, np.zeros((len(self._zero), self._features.shape[1]))
        np.add.at(means, slot, np.exp(own.log_shares)[:, None] * self._features)
        by_intercept = (means - means[self._zero])[self._above] * ~own.empty[:, None]
        return self._features - means[self._zero[slot]], self._features - means[slot], by_intercept

    def slope(self, x: Floats) -> tuple[float, Floats]:
        own, slot = self.summed(x), self.cells.slot
        loglik, by_intercept = self.sums.slope(own.intercepts)
        pull = self._pull(by_intercept * ~own.empty)
        by_cell = self.people - self._expected(pull)[slot] * np.exp(own.log_shares)
        return loglik + float(self.people @ own.log_shares), by_cell @ self._features

    def _pull(self, by_intercept: Floats) -> Floats:
        """By slot: the people who are there, less those expected."""
        pull = np.zeros(len(self._zero))
        pull[self._above] = by_intercept
        return pull - np.bincount(self._zero, pull, len(pull))

    def _expected(self, pull: Floats) -> Floats:
        return np.bincount(self.cells.slot, self.people, len(pull)) - pull

    def terms(self, x: Floats) -> Terms:
        own = self.summed(x)
        outer, (_, by_share, by_intercept) = self.sums.terms(own.intercepts), self.rates(own)
        expected = self._expected(self._pull(outer.gradient * ~own.empty))[
            self.cells.slot
        ] * np.exp(own.log_shares)
        return Terms(
            outer.loglik + float(self.people @ own.log_shares),
            outer.gradient @ by_intercept + self.people @ by_share,
            by_intercept.T @ outer.information @ by_intercept + (by_share.T * expected) @ by_share,
        )

    def determined(self, x: Floats) -> Ints:
        """As many coefficients as these people determine."""
        from scipy.linalg import qr

        information = self.terms(x).information
        scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-3))
        triangle, order = qr(information * np.outer(scale, scale), mode="r", pivoting=True)
        return np.sort(order[np.abs(triangle.diagonal()) > _ALIASED])

    def warm_covariance(self, x: Floats) -> Floats:
        return np.linalg.inv(self.terms(x).information + _RIDGE * np.eye(len(x)))

    def max_loglik(self, x: Floats, covariance: Floats) -> tuple[Floats, float] | None:
        """For a part of the sample or a replicate, which may leave more cells empty."""
        return ascend(self.slope, x, covariance, _TOLERANCE)
