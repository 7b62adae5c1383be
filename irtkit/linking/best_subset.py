"""The items that make a weighted mean of I / (I + precision) largest, where I is their information.

That mean is concave in I, so it lies below each tangent. A subset can beat the best one known only
if its tangent does, and tangents add up item by item: few subsets are left to try.
"""

from dataclasses import dataclass

import numpy as np

from irtkit.support.arrays import Floats, Ints

_MOST_CANDIDATES, _ROUNDS_FOR_A_TANGENT, _GAIN = 20_000, 30, 1e-13


@dataclass(frozen=True, eq=False)
class Pool:
    information: Floats  # [item, point]
    mass: Floats
    precision: float
    sets: Ints  # of each item; at most one of a set is taken
    keep: list[int]

    def value(self, total: Floats) -> Floats:
        return (total / (total + self.precision)) @ self.mass

    def best(self, start: list[int], length: int) -> tuple[list[int], bool]:
        """From a shorter form that begins with `keep`; and whether no subset can be better."""
        chosen = list(start)
        while len(chosen) < length:
            chosen.append(self._addition(chosen)[0])
        chosen = self._exchanged(chosen)
        if (rivals := self._rivals(chosen)) is None:
            return chosen, False
        if len(rivals) and rivals.size:
            kept = self.information[self.keep].sum(axis=0)
            values = self.value(kept + sum(self.information[own] for own in rivals.T))
            if values.max() > self.value(self.information[chosen].sum(axis=0)) + _GAIN:
                chosen = [*self.keep, *rivals[values.argmax()].tolist()]
        return chosen, True

    def _addition(self, chosen: list[int]) -> tuple[int, float]:
        values = self.value(self.information[chosen].sum(axis=0) + self.information)
        values[np.isin(self.sets, self.sets[chosen])] = -np.inf
        return int(values.argmax()), float(values.max())

    def _exchanged(self, chosen: list[int]) -> list[int]:
        value, improved = self.value(self.information[chosen].sum(axis=0)), True
        while improved:
            improved = False
            for place in range(len(self.keep), len(chosen)):
                item, gained = self._addition(chosen[:place] + chosen[place + 1 :])
                if gained > value + _GAIN:
                    chosen[place], value, improved = item, np.array(gained), True
        return chosen

    def _rivals(self, chosen: list[int]) -> Ints | None:
        """Without `keep`, as [subset, place]. None if there are too many."""
        free, n = (
            np.flatnonzero(~np.isin(self.sets, self.sets[self.keep])),
            len(chosen) - len(self.keep),
        )
        kept, own = self.information[self.keep].sum(axis=0), self.information[free]
        best = point = self.information[chosen].sum(axis=0)
        # Frank and Wolfe's steps lead to the lowest tangent.
        for step in range(_ROUNDS_FOR_A_TANGENT + 1):
            rates = self.mass * self.precision / (point + self.precision) ** 2
            order = np.argsort(-(gains := own @ rates), kind="stable")
            if step < _ROUNDS_FOR_A_TANGENT:
                point = point + (kept + own[order[:n]].sum(axis=0) - point) / (step + 3)
        needed = self.value(best) - self.value(point) + rates @ (point - kept) + _GAIN
        free, gains = free[order], gains[order]
        sums, subsets, reached = (
            np.append(0, gains.cumsum()),
            np.empty((1, 0), np.int64),
            np.zeros(1),
        )
        for left in range(n, 0, -1):
            # Falling: the most that the items from each one on can add.
            most = sums[left:] - sums[:-left]
            first = subsets[:, -1] + 1 if subsets.shape[1] else np.zeros(1, np.int64)
            counts = (np.searchsorted(-most, reached - needed) - first).clip(0)
            if counts.sum() > _MOST_CANDIDATES:
                return None
            parent = np.repeat(np.arange(len(counts)), counts)
            item = (first - counts.cumsum() + counts)[parent] + np.arange(len(parent))
            apart = (self.sets[free[subsets[parent]]] != self.sets[free[item], None]).all(axis=1)
            subsets = np.column_stack([subsets[parent], item])[apart]
            reached = (reached[parent] + gains[item])[apart]
        return free[subsets]
