"""The search for the subset of items with the highest marginal reliability.

With the subset's test information I at each point of theta, the people's mass at that point, and
the prior precision 1 / variance, the reliability is

    R(I) = Σ mass × I / (I + precision)

The search has three stages. It adds the best item until the form is long enough. It exchanges
single items while that helps. Then it tries every subset that an upper bound cannot rule out.

The bound is a tangent plane. R is concave in I, so at any I₀, R(I) ≤ R(I₀) + ∇R(I₀)'(I − I₀). The
right side is linear in I and so a sum over the items, which makes it easy to list the subsets whose
bound exceeds the best reliability known. Usually few are left to try.
"""

from dataclasses import dataclass

import numpy as np

from irtkit.support.arrays import Floats, Ints

# With more candidate subsets than this, the third stage is given up.
_MAX_CANDIDATES = 20_000
_FRANK_WOLFE_STEPS = 30
# A smaller gain in reliability is taken to be rounding error.
_MIN_GAIN = 1e-13


@dataclass(frozen=True, eq=False)
class ItemPool:
    """The items to choose from. A form is a list of their positions, which begins with `keep`."""

    information: Floats  # [item, point]
    mass: Floats  # [point], adding up to 1
    precision: float
    set_of_item: Ints  # Items that depend on each other share a set, of which a form takes one.
    keep: list[int]  # the items that every form must have

    def reliability(self, test_information: Floats) -> Floats:
        """Return R for the test information [..., point]."""
        return (test_information / (test_information + self.precision)) @ self.mass

    def test_information(self, form: list[int]) -> Floats:
        """Return the sum of these items' information at each point."""
        return self.information[form].sum(axis=0)

    def best_form(self, start: list[int], length: int) -> tuple[list[int], bool]:
        """Return the best form found of this length, and whether it is proven to be the best.

        The search starts by adding items to the form `start`.
        """
        form = list(start)
        while len(form) < length:
            item, _ = self._best_addition(form)
            form.append(item)
        form = self._improve_by_exchanges(form)
        candidates = self._candidates(form)
        if candidates is None:
            return form, False
        if candidates.size:
            added = sum(self.information[items] for items in candidates.T)
            reliabilities = self.reliability(self.test_information(self.keep) + added)
            if reliabilities.max() > self.reliability(self.test_information(form)) + _MIN_GAIN:
                form = [*self.keep, *candidates[reliabilities.argmax()].tolist()]
        return form, True

    def _best_addition(self, form: list[int]) -> tuple[int, float]:
        """Return the best item to add from a set that the form lacks, and the R that it gives."""
        reliabilities = self.reliability(self.test_information(form) + self.information)
        reliabilities[np.isin(self.set_of_item, self.set_of_item[form])] = -np.inf
        return int(reliabilities.argmax()), float(reliabilities.max())

    def _improve_by_exchanges(self, form: list[int]) -> list[int]:
        """Replace one item of `form` at a time, in place, until no replacement raises R."""
        best = float(self.reliability(self.test_information(form)))
        improved = True
        while improved:
            improved = False
            for place in range(len(self.keep), len(form)):
                item, reliability = self._best_addition(form[:place] + form[place + 1 :])
                if reliability > best + _MIN_GAIN:
                    form[place] = item
                    best = reliability
                    improved = True
        return form

    def _candidates(self, form: list[int]) -> Ints | None:
        """Return the subsets whose bound exceeds the form's R, or None if there are too many.

        The result is [subset, place], and omits the items in `keep`.
        """
        available = np.flatnonzero(~np.isin(self.set_of_item, self.set_of_item[self.keep]))
        item_information = self.information[available]
        n_to_choose = len(form) - len(self.keep)
        kept_information = self.test_information(self.keep)
        form_information = self.test_information(form)

        # The bound is tightest at the I₀ that is best if fractions of items may be taken. The
        # Frank-Wolfe method approaches it, by stepping towards the subset with the highest tangent.
        tangent_point = form_information
        for step in range(_FRANK_WOLFE_STEPS + 1):
            gradient = self.mass * self.precision / (tangent_point + self.precision) ** 2
            gains = item_information @ gradient  # what each item adds to the bound
            order = np.argsort(-gains, kind="stable")
            if step < _FRANK_WOLFE_STEPS:
                target = kept_information + item_information[order[:n_to_choose]].sum(axis=0)
                tangent_point = tangent_point + (target - tangent_point) / (step + 3)
        needed = (
            self.reliability(form_information)
            - self.reliability(tangent_point)
            + gradient @ (tangent_point - kept_information)
            + _MIN_GAIN
        )
        return self._subsets_exceeding(needed, available[order], gains[order], n_to_choose)

    def _subsets_exceeding(
        self, needed: Floats, items: Ints, gains: Floats, size: int
    ) -> Ints | None:
        """Return the subsets of `size` items whose gains add up to more than `needed`.

        `items` and their `gains` are sorted from the largest gain down. The subsets grow by one
        item at a time, in that order, and each takes only items with which it can still get there.
        The result is None if there are too many at any stage.
        """
        cumulative_gains = np.append(0, gains.cumsum())
        subsets = np.empty((1, 0), np.int64)  # [subset, place], as positions in `items`
        totals = np.zeros(1)  # each subset's gains so far
        for n_left in range(size, 0, -1):
            # best_case[j] is the most that n_left items from j onwards can add. It falls with j, so
            # the items that can come next in a subset are a run of n_next, from first_next on.
            best_case = cumulative_gains[n_left:] - cumulative_gains[:-n_left]
            first_next = subsets[:, -1] + 1 if subsets.shape[1] else np.zeros(1, np.int64)
            n_next = (np.searchsorted(-best_case, totals - needed) - first_next).clip(0)
            if n_next.sum() > _MAX_CANDIDATES:
                return None
            # List every pair of a subset, the parent, and an item that can come next in it.
            parent = np.repeat(np.arange(len(n_next)), n_next)
            added = (first_next - n_next.cumsum() + n_next)[parent] + np.arange(len(parent))
            parent_sets = self.set_of_item[items[subsets[parent]]]
            from_new_set = (parent_sets != self.set_of_item[items[added], None]).all(axis=1)
            subsets = np.column_stack([subsets[parent], added])[from_new_set]
            totals = (totals[parent] + gains[added])[from_new_set]
        return items[subsets]
