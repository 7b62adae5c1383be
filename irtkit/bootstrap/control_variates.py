"""Control variates for statistics that use estimated scores, after marginal ML.

The null mean of Q3, Q1, infit and the like depends on the item parameters. The observed statistic
belongs to the observed estimates, but each replicate's statistic belongs to that replicate's own.
The replicates therefore spread more widely than the observed value can, and p would be too large.

So each statistic is regressed, over the data sets, on *auxiliary statistics* that predict its mean:

- the estimated item parameters, and the sum of the slopes;
- on a short test, the *implied statistic*: the same statistic computed from the frequencies of
  response patterns that the data set's estimates expect.

A replicate's value is then replaced by the prediction for the observed data plus its own
studentised residual. The observed value does not change.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.bootstrap.stack import Stack
from irtkit.bootstrap.statistics import Statistics
from irtkit.fits.source import Source
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Floats, Ints

# Implied statistics are used up to this many possible patterns. With so few, a statistic jumps when
# two patterns change places on the scale, which no regression on the parameters can follow.
_MAX_PATTERNS = 2000
# A statistic is regressed on all item parameters if there are at most this many, with about this
# many replicates for each. Otherwise it is regressed on those of its own items.
_MAX_REGRESSORS = 40
_REPLICATES_PER_REGRESSOR = 4
# With fewer data sets than this for each regressor, a statistic is not adjusted.
_MIN_DATA_SETS_PER_REGRESSOR = 3
# A relative singular value, or a share of a residual's variance, below this counts as zero.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True, eq=False)
class AuxiliaryStatistics:
    """Computes a test's auxiliary statistics from a refitted data set, as one flat vector.

    The vector holds each group's item parameters for a standard normal population, and then any
    implied statistics in the order [statistic, column].
    """

    statistics: Statistics
    # From `_all_patterns`; None if there are to be no implied statistics.
    patterns: Responses | None

    @classmethod
    def of(cls, statistics: Statistics, source: Source) -> "AuxiliaryStatistics":
        one_factor = len(source.model.factors) == 1
        return cls(statistics, _all_patterns(source.responses) if one_factor else None)

    def compute(self, source: Source) -> Floats:
        """Return the auxiliary statistics of one data set."""
        parts = [
            group.bank.standardised(group.population)
            for group in source.model.groups
            if group.population
        ]
        if self.patterns is not None:
            parts.append(self.statistics.compute(_expected_data(source, self.patterns)).ravel())
        return np.concatenate(parts)

    @property
    def of_stack(self) -> Callable[[Stack], Floats] | None:
        """The same for a stack; None if implied statistics are needed and the test takes none."""
        if self.patterns is None or self.statistics.of_stack:
            return self._compute_for_stack
        return None

    @property
    def stacks_any_population(self) -> bool:
        """False, since `of_stack` assumes one normal population."""
        return False

    def _compute_for_stack(self, stack: Stack) -> Floats:
        if self.patterns is None or self.statistics.of_stack is None:
            return stack.vectors
        implied = self.statistics.of_stack(_expected_stack(stack, self.patterns))
        return np.hstack([stack.vectors, implied.reshape(len(stack), -1)])


def _all_patterns(responses: Responses) -> Responses | None:
    """List every possible response pattern in each booklet of each group; None if too many.

    A booklet is a set of answered items. Each pattern's `freq` is the number of all the people in
    its group and booklet, so that multiplying by its probability gives its expected frequency.
    """
    tables, group_of_pattern = [], []
    freq: list[float] = []
    for g, (_, group) in enumerate(responses.by_group()):
        by_score = score_groups(group)
        booklet_sizes = np.bincount(by_score.booklet, by_score.people)
        for answered, n_people in zip(by_score.booklets, booklet_sizes, strict=True):
            n_categories = np.where(answered, responses.max_score + 1, 1)
            # Logs are compared, because the number of patterns can overflow.
            if np.log(n_categories).sum() > np.log(_MAX_PATTERNS - len(freq) + 0.5):
                return None
            n_patterns = n_categories.prod()
            table = np.full((len(n_categories), n_patterns), -1, np.int8)
            table[answered] = np.indices(n_categories[answered]).reshape(answered.sum(), -1)
            tables.append(table)
            freq += [n_people] * n_patterns
            group_of_pattern += [g] * n_patterns
    grouping = responses.grouping
    return replace(
        responses,
        categories=np.hstack(tables),
        index=pd.RangeIndex(len(freq)),
        freq=np.array(freq),
        grouping=replace(grouping, of_row=np.array(group_of_pattern)) if grouping else None,
    )


def _expected_data(source: Source, patterns: Responses) -> Source:
    """Return the source with the patterns as its data, each as often as its model expects.

    The result is kept with the source, since all the tests of a replicate need the same.
    """
    if AuxiliaryStatistics not in source.memo:
        probabilities = np.zeros(len(patterns.freq))
        for _, rows, group in replace(source, responses=patterns).by_group():
            categories = group.responses.categories
            items = np.arange(len(categories))[:, None]
            for p, mass in group.grid(None, "A bootstrap").tables(group.items):
                # A missing response is -1, which picks this added category of probability 1.
                p = np.concatenate([p, np.ones_like(p[:, :1])], axis=1)
                probabilities[rows] += p[items, categories].prod(axis=0) @ mass
        expected = replace(patterns, freq=patterns.freq * probabilities)
        source.memo[AuxiliaryStatistics] = replace(source, responses=expected)
    return source.memo[AuxiliaryStatistics]


def _expected_stack(stack: Stack, patterns: Responses) -> Stack:
    """Do as `_expected_data` does, for each data set of a stack."""
    if AuxiliaryStatistics not in stack.memo:
        design = stack.design.memo.setdefault(
            AuxiliaryStatistics, replace(stack.design, responses=patterns)
        )
        categories = np.tile(patterns.categories, (len(stack), 1, 1))
        pattern_stack = Stack(design, categories, stack.vectors)
        logliks, _ = pattern_stack.expect(design.grid(None))
        expected_freq = patterns.freq * np.exp(logliks)
        stack.memo[AuxiliaryStatistics] = replace(pattern_stack, freq=expected_freq)
    return stack.memo[AuxiliaryStatistics]


@dataclass(frozen=True, eq=False)
class _Regression:
    """The fitted regression of the value in one row and column of a test's statistics."""

    row: int
    column: int
    regressors: Ints  # columns of `ControlVariates._deviations`
    coefficients: Floats
    prediction_for_observed: float
    # This brings a later replicate's prediction error to the variance of the observed residual.
    residual_scale: float


class ControlVariates:
    """The regressions of one test's statistics on their `AuxiliaryStatistics`.

    `rows` are the statistics to adjust, and items[column] are the items behind each column.
    `observed` holds the auxiliary statistics of the observed data.
    """

    def __init__(self, source: Source, rows: list[int], items: Ints, observed: Floats) -> None:
        self.observed = observed
        self._rows = rows
        self._items = items
        layout, n_groups = source.items.layout, len(source.model.groups)
        self._item_of_parameter = np.tile(layout.item_of, n_groups)
        self._is_slope = np.tile(np.isin(np.arange(layout.size), layout.slope_positions), n_groups)
        self._regressions: list[_Regression] = []

    def fit_and_adjust(self, values: Floats, replicate_auxiliaries: list[Floats]) -> Floats:
        """Fit the regressions to values[data set, statistic, column], and return those adjusted.

        Data set 0 is the observed one. The others are replicates, which are NaN if they failed.
        """
        auxiliaries = np.array([self.observed, *replicate_auxiliaries])
        deviations = self._deviations(auxiliaries)
        n_parameters = len(self._item_of_parameter)
        succeeded = ~np.isnan(values).all(axis=(1, 2))
        affordable = min((succeeded.sum() - 1) // _REPLICATES_PER_REGRESSOR + 1, _MAX_REGRESSORS)
        # Fixed and tied parameters cost nothing, so it is the rank that counts.
        parameter_basis, _ = _orthonormal_basis(deviations[succeeded, :n_parameters])
        use_all_parameters = parameter_basis.shape[1] <= affordable

        adjusted = values.copy()
        for row in self._rows:
            for column, items in enumerate(self._items):
                of_these_items = np.isin(self._item_of_parameter, items)
                regressors = np.flatnonzero(use_all_parameters | of_these_items)
                implied_statistic = n_parameters + row * len(self._items) + column
                if implied_statistic < auxiliaries.shape[1]:
                    regressors = np.append(regressors, implied_statistic)
                regressors = np.append(regressors, -1)  # the sum of the slopes
                self._regress(adjusted, row, column, deviations, regressors)
        return adjusted

    def _regress(
        self, values: Floats, row: int, column: int, deviations: Floats, regressors: Ints
    ) -> None:
        """Fit and keep one regression, and adjust values[:, row, column] in place.

        With the residuals e and the leverages h, data set i gets the value

            prediction for the observed data + e_i √(1 − h_0) / √(1 − h_i)

        A data set of high leverage pulls the regression towards itself, and its residual has only
        1 − h of the error variance. The ratio gives all residuals the variance of the observed one.
        """
        known = ~np.isnan(values[:, row, column])
        if not known[0]:
            return
        y = values[known, row, column]
        n = len(y)
        basis, to_basis = _orthonormal_basis(deviations[np.ix_(known, regressors)])
        rank = basis.shape[1]
        if rank > n / _MIN_DATA_SETS_PER_REGRESSOR:
            return
        centred = y - y.mean()
        projections = centred @ basis
        residuals = centred - basis @ projections
        # √(1 − h), where the intercept adds 1 / n to each leverage.
        residual_sds = np.sqrt(np.maximum(1 - 1 / n - (basis**2).sum(axis=1), _NEGLIGIBLE))
        prediction = y[0] - residuals[0]
        values[known, row, column] = prediction + residuals * residual_sds[0] / residual_sds
        # For a replicate outside the fit, the error variance is larger by about 1 + rank / n.
        later_scale = residual_sds[0] / np.sqrt(1 + rank / n)
        self._regressions.append(
            _Regression(row, column, regressors, to_basis @ projections, prediction, later_scale)
        )

    def adjust(self, values: Floats, auxiliaries: Floats) -> Floats:
        """Adjust the values[statistic, column] of a replicate that came after `fit_and_adjust`."""
        adjusted = values.copy()
        [deviations] = self._deviations(auxiliaries[None])
        for regression in self._regressions:
            cell = regression.row, regression.column
            shift = deviations[regression.regressors] @ regression.coefficients
            residual = values[cell] - regression.prediction_for_observed - shift
            adjusted[cell] = (
                regression.prediction_for_observed + regression.residual_scale * residual
            )
        return adjusted

    def _deviations(self, auxiliaries: Floats) -> Floats:
        """Return auxiliaries[data set, statistic] minus the observed ones, with 0 for NaN.

        A last column is added for the steepness of the whole test: the sum of the slopes'
        deviations, each with the sign of its observed slope.
        """
        slopes = np.flatnonzero(self._is_slope)
        deviations = np.nan_to_num(auxiliaries - self.observed)
        steepness = deviations[:, slopes] @ np.sign(self.observed[slopes])
        return np.column_stack([deviations, steepness])


def _orthonormal_basis(x: Floats) -> tuple[Floats, Floats]:
    """Return orthonormal columns Q that span the centred x, and T for which Q = centred x @ T."""
    left, singular_values, right = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    nonzero = singular_values > _NEGLIGIBLE * max(singular_values[0], 1)
    return left[:, nonzero], right[nonzero].T / singular_values[nonzero]
