"""From the replicates' statistics to p-values and critical ranges.

A data set's values are an array [statistic, column], where a column is an item or a pair. They are
compared on two scales:

- z is a value standardised by its mean and SD over the data sets, and is taken absolute if the
  statistic is two-sided. A column's own p-value is (1 + replicates with a z at least as large) /
  (1 + replicates).
- The normal score of z's rank (see `tail_scale.py`) is comparable between columns. Family-wise
  p-values use it, in the step-down method of Westfall and Young (1993).

On both scales a last row is added to the statistics: the largest of the test's leading ones. That
row gives `p_bootstrap` and `p_familywise`.

Only the first replicates are stored. They set the two scales, after which each further replicate
is counted and dropped, so that memory grows by only a few numbers a replicate.
"""

import numpy as np
import pandas as pd

from irtkit.bootstrap.control_variates import ControlVariates
from irtkit.bootstrap.statistics import StatisticNames, Statistics
from irtkit.bootstrap.tail_scale import TIE, TailScale
from irtkit.support.arrays import Floats

# As many replicates are stored as have this many values in all, within the two limits below.
_MAX_STORED_VALUES = 10**7
_MIN_STORED = 200
_MAX_STORED = 2000
_ALPHA = 0.05


class NullDistribution:
    """One test's bootstrap null distribution. `add` all replicates, `close`, and then read it."""

    def __init__(
        self,
        statistics: Statistics | StatisticNames,
        observed: Floats,
        control_variates: ControlVariates | None = None,
    ) -> None:
        self.observed = observed
        self._statistics = statistics
        self._control_variates = control_variates
        names = list(statistics.names)
        self._is_two_sided = np.array([name in statistics.two_sided for name in names])[:, None]
        self._leading_rows = [names.index(name) for name in statistics.leading]

        self._capacity = int(np.clip(_MAX_STORED_VALUES // observed.size, _MIN_STORED, _MAX_STORED))
        self._stored: list[Floats] | None = []  # None once `close` has set the scales
        self._stored_auxiliaries: list[Floats] = []

        # Counts of replicates by [statistic, column]: those that have a value, those whose z
        # reaches the observed one, and those that reach it in the step-down comparison. The last
        # has its columns in the order `_least_extreme_first`.
        shape = len(names) + 1, observed.shape[1]
        self._n_usable = np.zeros(shape)
        self._n_exceeding = np.zeros(shape)
        self._n_exceeding_step_down = np.zeros(shape)
        # Blocks of rows, with a row for each replicate; see `_extremes_by_replicate`.
        self._extremes: list[Floats] = []

    @property
    def width(self) -> int:
        """The length of a replicate's row: its values, and then any auxiliary statistics."""
        if self._control_variates:
            return self.observed.size + self._control_variates.observed.size
        return self.observed.size

    def add(self, replicate: Floats) -> None:
        """Add one replicate's row, which is all NaN if its refit failed."""
        values, auxiliaries = np.split(replicate.ravel(), [self.observed.size])
        values = values.reshape(self.observed.shape)
        if self._stored is not None:
            self._stored.append(values)
            self._stored_auxiliaries.append(auxiliaries)
            if len(self._stored) == self._capacity:
                self.close()
            return
        if self._control_variates:
            values = self._control_variates.adjust(values, auxiliaries)
        self._count(values[None], self._tail_scale.later_scores(self._flat_z(values[None])))

    def add_rows(self, replicates: Floats) -> None:
        """Add several replicates' rows, with the same result as `add` for each."""
        n_in_bulk = 0
        if self._stored is not None:
            # The row that fills the store is left to `add`, which then sets the scales.
            n_in_bulk = min(len(replicates), self._capacity - len(self._stored) - 1)
            values, auxiliaries = np.hsplit(replicates[:n_in_bulk], [self.observed.size])
            self._stored += list(values.reshape(n_in_bulk, *self.observed.shape))
            self._stored_auxiliaries += list(auxiliaries)
        for row in replicates[n_in_bulk:]:
            self.add(row)

    def close(self) -> None:
        """Set the scales from the stored replicates, and count those. Later calls do nothing."""
        if self._stored is None:
            return
        # The observed data help to set the scales, so that all data sets are treated alike.
        values = np.array([self.observed, *self._stored])
        if self._control_variates:
            values = self._control_variates.fit_and_adjust(values, self._stored_auxiliaries)
        self._stored = None
        self._stored_auxiliaries = []

        n = np.maximum((~np.isnan(values)).sum(axis=0), 1)
        self._mean = np.nansum(values, axis=0) / n
        sd = np.sqrt(np.nansum((values - self._mean) ** 2, axis=0) / n)
        self._sd = np.where(sd > TIE, sd, np.nan)  # a constant statistic gets no p-value
        self._observed_z = self._z(self.observed[None])[0]
        self._critical_z = critical_value(self._z(values[1:]), _ALPHA)

        self._tail_scale = TailScale(self._flat_z(values))
        scores = self._tail_scale.stored_scores
        self._observed_scores = self._with_leading_row(scores[:1])[0]
        # Each statistic's columns in order, starting with any that have no value.
        self._least_extreme_first = np.argsort(
            np.nan_to_num(self._observed_scores, nan=-np.inf), axis=1, kind="stable"
        )
        self._count(values[1:], scores[1:])

    def _flat_z(self, values: Floats) -> Floats:
        """Return z as [data set, statistic × column], with NaN where the observed value is NaN."""
        z = np.where(np.isnan(self.observed), np.nan, (values - self._mean) / self._sd)
        return np.where(self._is_two_sided, np.abs(z), z).reshape(len(z), self.observed.size)

    def _with_leading_row(self, flat: Floats) -> Floats:
        """Reshape to [data set, statistic, column], and add the row of the largest leading one."""
        by_statistic = flat.reshape(len(flat), *self.observed.shape)
        largest_leading = np.fmax.reduce(by_statistic[:, self._leading_rows], axis=1)
        return np.concatenate([by_statistic, largest_leading[:, None]], axis=1)

    def _z(self, values: Floats) -> Floats:
        """Return z as [data set, statistic, column], with the added last row."""
        return self._with_leading_row(self._flat_z(values))

    def _count(self, values: Floats, flat_scores: Floats) -> None:
        """Count replicates against the observed data, given their values and normal scores."""
        z = self._z(values)
        self._n_exceeding += (z >= self._observed_z - TIE).sum(axis=0)
        self._n_usable += (~np.isnan(z)).sum(axis=0)

        # Step-down: a column's observed score is compared with the replicate's largest score over
        # that column and all those whose observed scores are less extreme.
        order = self._least_extreme_first
        scores = np.take_along_axis(self._with_leading_row(flat_scores), order[None], axis=2)
        running_max = np.fmax.accumulate(scores, axis=2)
        observed_scores = np.take_along_axis(self._observed_scores, order, axis=1)
        self._n_exceeding_step_down += (running_max >= observed_scores - TIE).sum(axis=0)

        lowest, highest = np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)
        self._extremes.append(np.hstack([running_max[:, :, -1], lowest, highest]))

    def _extremes_by_replicate(self) -> list[Floats]:
        """Return the largest normal score, the lowest value and the highest, over the columns.

        Each is [replicate, statistic], and the scores include the added last statistic.
        """
        n_statistics = len(self.observed)
        return np.hsplit(np.concatenate(self._extremes), [n_statistics + 1, 2 * n_statistics + 1])

    def largest_values(self) -> Floats:
        """Return the largest value over the items or pairs, as [replicate, statistic]."""
        _, _, highest = self._extremes_by_replicate()
        return highest

    def history(self) -> pd.DataFrame:
        """Return each replicate's only value, or else its largest leading normal score."""
        largest_scores, _, highest = self._extremes_by_replicate()
        return history_of(highest[:, 0] if self.observed.size == 1 else largest_scores[:, -1])

    @property
    def observed_extreme(self) -> float:
        """The observed data's counterpart of a replicate's entry in `history`."""
        if self.observed.size == 1:
            return float(self.observed[0, 0])
        return float(np.fmax.reduce(self._observed_scores[-1]))

    def columns(self) -> dict[str, Floats]:
        """Return the table's new columns: p-values, and each two-sided statistic's 95% range."""
        names, leading = self._statistics.names, self._statistics.leading
        p = (1 + self._n_exceeding) / (1 + self._n_usable)
        p = np.where(np.isnan(self._observed_z), np.nan, p)
        # The scales differ a little, so a family-wise p could otherwise be below the column's own.
        familywise = np.maximum(self._step_down_p(), p)
        columns = {"p_bootstrap": p[-1], "p_familywise": familywise[-1]}
        for k, name in enumerate(names):
            if [name] != list(leading):  # the only leading statistic has its p-values above
                columns[f"p_bootstrap_{name}"] = p[k]
                columns[f"p_familywise_{name}"] = familywise[k]
            to_reported_scale = self._statistics.two_sided.get(name)
            if to_reported_scale:
                margin = self._critical_z[k] * self._sd[k]
                columns[f"{name}_lower"] = to_reported_scale(self._mean[k] - margin)
                columns[f"{name}_upper"] = to_reported_scale(self._mean[k] + margin)
        return columns

    def _step_down_p(self) -> Floats:
        """Return the step-down p-values as [statistic, column], in the columns' own order."""
        largest_scores, _, _ = self._extremes_by_replicate()
        n_usable = (~np.isnan(largest_scores)).sum(axis=0)[:, None]
        p = (1 + self._n_exceeding_step_down) / (1 + n_usable)
        # As in Holm's method, no column gets a smaller p than one that is more extreme.
        monotone = np.maximum.accumulate(p[:, ::-1], axis=1)[:, ::-1]
        return np.take_along_axis(monotone, self._least_extreme_first.argsort(axis=1), axis=1)

    def critical_ranges(self) -> pd.DataFrame:
        """Return each two-sided statistic's range that holds all columns in 95% of data sets."""
        _, lowest, highest = self._extremes_by_replicate()
        lower = -critical_value(-lowest, _ALPHA / 2)
        upper = critical_value(highest, _ALPHA / 2)
        limits = np.array([lower, upper])
        names, two_sided = list(self._statistics.names), self._statistics.two_sided
        rows = [
            to_reported_scale(limits[:, names.index(name)])
            for name, to_reported_scale in two_sided.items()
        ]
        return pd.DataFrame(rows, pd.Index(two_sided, name="statistic"), ["lower", "upper"])


def bootstrap_p(statistics: Floats, replicates: Floats) -> Floats:
    """Return (1 + replicates at least as large) / (1 + replicates), leaving out failed ones."""
    usable = np.sort(replicates[~np.isnan(replicates)])
    n_as_large = len(usable) - np.searchsorted(usable, statistics - TIE)
    has_p = ~np.isnan(statistics) & (len(usable) > 0)
    return np.where(has_p, (1 + n_as_large) / (1 + len(usable)), np.nan)


def history_of(statistics: Floats) -> pd.DataFrame:
    """Return a result's `history` table from a statistic per replicate, NaN where that failed."""
    index = pd.RangeIndex(1, len(statistics) + 1, name="replicate")
    return pd.DataFrame({"statistic": statistics, "converged": ~np.isnan(statistics)}, index)


def critical_value(values: Floats, alpha: float) -> Floats:
    """Return the value above which a bootstrap p is at most alpha, from values[replicate, ...].

    Of B replicates that are not NaN, it is the ⌊alpha (B + 1)⌋-th largest, or NaN if that is 0.
    """
    n_usable = (~np.isnan(values)).sum(axis=0)
    rank = np.floor(alpha * (n_usable + 1) + 1e-9).astype(np.int64)
    descending = -np.sort(-values, axis=0)  # with NaN last
    at_rank = np.take_along_axis(descending, np.maximum(rank - 1, 0)[None], axis=0)[0]
    return np.where(rank > 0, at_rank, np.nan)
