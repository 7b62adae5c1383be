"""The linking constants A and B of base θ = A × new θ + B, and their covariance.

A is the link's slope and B its intercept. Each method (Kolen and Brennan 2014, chapter 6) takes
some features of the anchors, and chooses A and B by least squares, so that the features of the
rescaled new anchors match those of the base's:

    "stocking-lord"     the expected score at each point of theta, summed over the anchors
    "haebara"           each anchor's probability of each category at each point
    "mean-mean"         the sum of the slopes, and the sum of the thresholds
    "mean-sigma"        the sum of the squared thresholds, and the sum of the thresholds

The last two have as many features as constants, so they match exactly and give the textbook
formulas. Between Rasch models A is 1, and those two methods match only the sum of the thresholds.

The covariance is by the delta method. With the residuals r and their Jacobian J by the constants,
a small change dr moves the least squares solution by about −J⁺ dr, where J⁺ is the pseudo-inverse.
"""

from dataclasses import dataclass

import numpy as np

from irtkit.linking.anchors import Anchors, rescaled_vector, slopes_of
from irtkit.linking.carried_errors import rescaled_errors
from irtkit.models.bank import Bank
from irtkit.models.link_errors import Root
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import EstimationError, InputError

METHODS = ("stocking-lord", "haebara", "mean-mean", "mean-sigma")
_DIFFERENCE_STEP = 1e-6  # of the central differences


@dataclass(frozen=True, eq=False)
class LinkingConstants:
    """The slope and the intercept of a link, with their errors."""

    slope: float
    intercept: float
    errors: Root


@dataclass(frozen=True, eq=False)
class LinkingProblem:
    """The anchors of both calibrations, in the same order, and the method that is to match them."""

    new: Anchors
    base: Anchors
    method: str
    theta: Floats  # the points at which curves are matched, on the base's scale
    shift_only: bool  # whether the slope is fixed at 1

    def solve(self, used: Flags) -> LinkingConstants:
        """Estimate the constants from the anchors that `used` flags."""
        from scipy.optimize import least_squares

        new, base = self.new.bank, self.base.bank
        # The unknowns x are the log of the slope and the intercept, or the intercept alone.
        free = slice(1 if self.shift_only else 0, 2)
        start = self._start(used)[free]
        base_features = self._features(base, base.vector)

        def constants(x: Floats) -> tuple[float, float]:
            slope = 1.0 if self.shift_only else float(np.exp(x[0]))
            return slope, float(x[-1])

        def residuals(x: Floats) -> Floats:
            new_features = self._features(new, self._new_vector(*constants(x)))
            by_item = (new_features - base_features)[used]
            return by_item.ravel() if self.method == "haebara" else by_item.sum(axis=0)

        result = least_squares(residuals, start, "3-point", xtol=1e-13, ftol=1e-15, gtol=1e-14)
        if not (result.success and np.abs(result.x - start).max() < 10):
            raise EstimationError(
                "The anchors' characteristic curves cannot be matched between the two models. "
                "Check anchors= and grid=."
            )
        slope, intercept = constants(result.x)

        # The derivatives of the constants by the residuals are −J⁺. Multiplying the first row by
        # the slope turns the derivative of its log into that of the slope itself.
        by_residuals = np.zeros((2, len(result.fun)))
        by_residuals[free] = -np.linalg.pinv(result.jac) * np.array([[slope], [1]])[free]
        # The same as [constant, item, feature]. If features are summed, all items get the same row.
        by_features = np.zeros((2, *base_features.shape))
        by_features[:, used] = by_residuals.reshape(2, -1, base_features.shape[1])
        by_new = self._by_parameters(new, self._new_vector(slope, intercept), by_features)
        by_base = -self._by_parameters(base, base.vector, by_features)
        new_errors = rescaled_errors(new, self.new.errors, slope, intercept)
        errors = new_errors.times(by_new) + self.base.errors.times(by_base)
        return LinkingConstants(slope, intercept, errors)

    def _new_vector(self, slope: float, intercept: float) -> Floats:
        """Return the new anchors' parameter vector on the base's scale."""
        bank = self.new.bank
        # The clip keeps the logit of an asymptote of 0 or 1 finite.
        return rescaled_vector(bank, bank.vector.clip(-1e6, 1e6), slope, intercept)

    def _features(self, bank: Bank, vector: Floats) -> Floats:
        """Return what the method matches, as [item, feature], for the parameters `vector`."""
        if self.method in ("stocking-lord", "haebara"):
            p = np.exp(bank.layout.log_probabilities(bank.layout.batches(vector, self.theta)))
            if self.method == "haebara":
                return p.reshape(len(p), -1)
            return np.arange(p.shape[1], dtype=float) @ p
        bank = bank.with_vector(vector)
        thresholds = np.nan_to_num(bank.thresholds())
        for_slope = slopes_of(bank) if self.method == "mean-mean" else (thresholds**2).sum(axis=1)
        features = np.column_stack([for_slope, thresholds.sum(axis=1)])
        return features[:, 1:] if self.shift_only else features

    def _by_parameters(self, bank: Bank, vector: Floats, by_features: Floats) -> Floats:
        """Turn the constants' derivatives by the features into those by `vector`: [2, parameter].

        An item's features depend on its own parameters alone. So one central difference serves for
        the first parameter of every item, one for the second, and so on.
        """
        layout = bank.layout
        differences = np.zeros((2, len(vector)))
        for place in range(layout.place_in_item.max() + 1):
            stepped = layout.place_in_item == place
            up = self._features(bank, vector + _DIFFERENCE_STEP * stepped)
            down = self._features(bank, vector - _DIFFERENCE_STEP * stepped)
            by_item = (by_features * (up - down)).sum(axis=2)
            differences[:, stepped] = by_item[:, layout.item_of[stepped]]
        return differences / (2 * _DIFFERENCE_STEP)

    def _start(self, used: Flags) -> Floats:
        """Return start values for the log of the slope and for the intercept, from the moments."""
        positions = np.flatnonzero(used).tolist()
        new = self.new.bank.take(positions)
        base = self.base.bank.take(positions)
        new_thresholds = new.thresholds()
        base_thresholds = base.thresholds()
        slope = np.abs(slopes_of(new)).sum() / np.abs(slopes_of(base)).sum()
        if self.shift_only:
            slope = 1.0
        elif self.method == "mean-sigma":
            if min(np.nanstd(new_thresholds), np.nanstd(base_thresholds)) < 1e-8:
                raise InputError("The anchors' thresholds are all the same. Use another method=.")
            slope = np.nanstd(base_thresholds) / np.nanstd(new_thresholds)
        shifts = base_thresholds - slope * new_thresholds
        # A flat item's thresholds may lie anywhere, which hardly affects its curves. So the methods
        # that match curves start from the median.
        intercept = np.nanmean(shifts) if "mean" in self.method else np.nanmedian(shifts)
        return np.array([np.log(slope), intercept])
