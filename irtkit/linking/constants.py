"""The line from one scale to the other, and how it moves with the anchors' parameters.

Each method is least squares on some features of the anchors, item by item or added up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.linking.anchors import Side, slopes_of
from irtkit.models.bank import Bank
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import EstimationError, InputError

METHODS = ("stocking-lord", "haebara", "mean-mean", "mean-sigma")
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Line:
    slope: float
    intercept: float
    # How the new anchors' vector, on the base's scale, changes with the two: [parameter, 2].
    moves: Floats
    # How the two change with that vector, and with the base's: each [2, parameter].
    rates: tuple[Floats, Floats]
    covariances: tuple[Floats, Floats]  # of those vectors

    @cached_property
    def covariance(self) -> Floats:
        pairs = zip(self.rates, self.covariances, strict=True)
        return np.sum([rate @ own @ rate.T for rate, own in pairs], axis=0)


@dataclass(frozen=True, eq=False)
class Criterion:
    new: Side
    base: Side
    method: str
    theta: Floats
    shift_only: bool

    def line(self, used: Flags) -> Line:
        from scipy.optimize import least_squares

        new, base, start = self.new.bank, self.base.bank, self._start(used)
        wanted, free = self._features(base, base.vector), slice(self.shift_only, 2)

        def together(by_item: Floats) -> Floats:
            return by_item[used].ravel() if self.method == "haebara" else by_item[used].sum(axis=0)

        def constants(x: Floats) -> tuple[float, float]:
            return 1.0 if self.shift_only else float(np.exp(x[0])), float(x[-1])

        def gaps(x: Floats) -> Floats:
            return together(self._features(new, self._vector(*constants(x))) - wanted)

        found = least_squares(gaps, start[free], "3-point", xtol=1e-13, ftol=1e-15, gtol=1e-14)
        if not (found.success and np.abs(found.x - start[free]).max() < 10):
            raise EstimationError(
                "The anchors' curves cannot be matched. Check anchors= and grid=."
            )
        slope, intercept = constants(found.x)
        # From the log of the slope to the slope.
        by_gaps = np.zeros((2, len(found.fun)))
        by_gaps[free] = -np.linalg.pinv(found.jac) * np.array([[slope], [1]])[free]
        by_item = np.zeros((2, *wanted.shape))
        by_item[:, used] = by_gaps.reshape(2, -1, wanted.shape[1])
        vector = self._vector(slope, intercept)
        moves = [
            (self._vector(slope + a, intercept + b) - self._vector(slope - a, intercept - b))
            for a, b in _STEP * np.eye(2)
        ]
        return Line(
            slope,
            intercept,
            np.column_stack(moves) / (2 * _STEP),
            (self._rates(new, vector, by_item), -self._rates(base, base.vector, by_item)),
            (self._moved_covariance(slope, intercept), _or_zeros(self.base)),
        )

    def _vector(self, slope: float, intercept: float, vector: Floats | None = None) -> Floats:
        bank = self.new.bank
        vector = bank.vector.clip(-1e6, 1e6) if vector is None else vector
        return bank.layout.rescale(vector, np.array(-intercept / slope), np.array(1 / slope))

    def _moved_covariance(self, slope: float, intercept: float) -> Floats:
        matrix = _or_zeros(self.new)
        for _ in range(2 * bool(matrix.any())):
            matrix = np.array([self._vector(slope, intercept, row) for row in matrix]).T
        return matrix

    def _features(self, bank: Bank, vector: Floats) -> Floats:
        """[item, feature]."""
        if self.method in ("stocking-lord", "haebara"):
            p = np.exp(bank.layout.log_probabilities(bank.layout.batches(vector, self.theta)))
            return (
                p.reshape(len(p), -1)
                if self.method == "haebara"
                else np.arange(p.shape[1], dtype=float) @ p
            )
        bank = bank.with_vector(vector)
        thresholds = np.nan_to_num(bank.thresholds())
        spread = slopes_of(bank) if self.method == "mean-mean" else (thresholds**2).sum(axis=1)
        return np.column_stack([spread, thresholds.sum(axis=1)])[:, self.shift_only :]

    def _rates(self, bank: Bank, vector: Floats, by_item: Floats) -> Floats:
        """An item's features depend on its own parameters alone, so all items are nudged at
        once."""
        layout, rates = bank.layout, np.zeros((2, len(vector)))
        for place in range(layout.place_in_item.max() + 1):
            own = layout.place_in_item == place
            up, down = (self._features(bank, vector + step * own) for step in (_STEP, -_STEP))
            rates[:, own] = (by_item * (up - down)).sum(axis=2)[:, layout.item_of[own]]
        return rates / (2 * _STEP)

    def _start(self, used: Flags) -> Floats:
        """The log of the slope, and the intercept, by the moments."""
        new, base = (
            side.bank.take(np.flatnonzero(used).tolist()) for side in (self.new, self.base)
        )
        ours, theirs = new.thresholds(), base.thresholds()
        slope = np.abs(slopes_of(new)).sum() / np.abs(slopes_of(base)).sum()
        if self.shift_only:
            slope = 1.0
        elif self.method == "mean-sigma":
            if min(np.nanstd(ours), np.nanstd(theirs)) < 1e-8:
                raise InputError("The anchors' thresholds are all the same. Use another method=.")
            slope = np.nanstd(theirs) / np.nanstd(ours)
        # A flat item's thresholds may lie anywhere, and the curves do not mind that.
        middle: Callable[[Floats], float] = np.nanmean if "mean" in self.method else np.nanmedian
        return np.array([np.log(slope), middle(theirs - slope * ours)])


def _or_zeros(side: Side) -> Floats:
    return np.zeros((side.bank.layout.size,) * 2) if side.covariance is None else side.covariance
