"""From replicates' statistics to p-values and critical ranges, without keeping them all."""

import numpy as np
import pandas as pd

from irtkit.bootstrap.drift import Drift
from irtkit.bootstrap.statistics import Named, Statistics
from irtkit.bootstrap.tail_scale import TIE, TailScale
from irtkit.support.arrays import Floats

# The first replicates give each statistic's mean and SD and its range; later ones are only counted.
_MOST_KEPT, _FEWEST_KEPT, _VALUES_KEPT = 2000, 200, 10**7
_LEVEL = 0.05


class Null:
    """One test's replicates. `add` them all, and then `close`."""

    def __init__(
        self, statistics: Statistics | Named, observed: Floats, drift: Drift | None = None
    ) -> None:
        self._statistics, self.observed, self._drift = statistics, observed, drift
        names = list(statistics.names)
        self._both_ways = np.array([name in statistics.two_sided for name in names])[:, None]
        self._leading = [names.index(name) for name in statistics.leading]
        self._room = int(np.clip(_VALUES_KEPT // observed.size, _FEWEST_KEPT, _MOST_KEPT))
        self._kept: list[Floats] | None = []
        self._covariates: list[Floats] = []
        self._exceeding, self._usable, self._outdone = np.zeros(
            (3, len(names) + 1, observed.shape[1])
        )
        self._extremes: list[Floats] = []

    @property
    def width(self) -> int:
        return self.observed.size + (self._drift.observed.size if self._drift else 0)

    def add_each(self, replicates: Floats) -> None:
        """As `add`, for rows."""
        n = 0 if self._kept is None else min(len(replicates), self._room - len(self._kept) - 1)
        if self._kept is not None:
            self._kept += list(
                replicates[:n, : self.observed.size].reshape(n, *self.observed.shape)
            )
            self._covariates += list(replicates[:n, self.observed.size :])
        for row in replicates[n:]:
            self.add(row)

    def add(self, replicate: Floats) -> None:
        """Its statistics, then any covariates of the drift. One that failed is all NaN."""
        values, covariates = np.split(replicate.ravel(), [self.observed.size])
        values = values.reshape(self.observed.shape)
        if self._kept is None:
            values = (self._drift.remove(values, covariates) if self._drift else values)[None]
            self._count(values, self._tails.of_later(self._by_column(values)))
            return
        self._kept.append(values)
        self._covariates.append(covariates)
        if len(self._kept) == self._room:
            self.close()

    def close(self) -> None:
        if self._kept is None:
            return
        # With the observed values among them, no data set is standardised differently.
        values, self._kept = np.array([self.observed, *self._kept]), None
        if self._drift:
            values = self._drift.fit(values, self._covariates)
        self._covariates = []
        n = np.maximum((~np.isnan(values)).sum(axis=0), 1)
        self._mean = np.nansum(values, axis=0) / n
        sd = np.sqrt(np.nansum((values - self._mean) ** 2, axis=0) / n)
        self._sd = np.where(sd > TIE, sd, np.nan)
        self._z = self._standardised(self.observed[None])[0]
        self._critical = critical_value(self._standardised(values[1:]), _LEVEL)
        self._tails = TailScale(self._by_column(values))
        self._scores = self._with_leading(self._tails.of_first[:1])[0]
        # The least extreme first, with those that have no value before them.
        self._order = np.argsort(np.nan_to_num(self._scores, nan=-np.inf), axis=1, kind="stable")
        self._count(values[1:], self._tails.of_first[1:])

    def _by_column(self, values: Floats) -> Floats:
        """Standardised, as [data set, statistic and column]."""
        z = np.where(np.isnan(self.observed), np.nan, (values - self._mean) / self._sd)
        return np.where(self._both_ways, np.abs(z), z).reshape(len(z), self.observed.size)

    def _with_leading(self, by_column: Floats) -> Floats:
        """[data set, statistic, column], with a last row for the most extreme leading statistic."""
        z = by_column.reshape(len(by_column), *self.observed.shape)
        return np.concatenate([z, np.fmax.reduce(z[:, self._leading], axis=1)[:, None]], axis=1)

    def _standardised(self, values: Floats) -> Floats:
        return self._with_leading(self._by_column(values))

    def _count(self, values: Floats, scores: Floats) -> None:
        z, scores = self._standardised(values), self._with_leading(scores)
        self._exceeding += (z >= self._z - TIE).sum(axis=0)
        self._usable += (~np.isnan(z)).sum(axis=0)
        # Step-down (Westfall and Young 1993): each competes with those that are less extreme.
        largest = np.fmax.accumulate(np.take_along_axis(scores, self._order[None], 2), axis=2)
        self._outdone += (largest >= np.take_along_axis(self._scores, self._order, 1) - TIE).sum(
            axis=0
        )
        ends = [np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)]
        self._extremes.append(np.hstack([largest[:, :, -1], *ends]))

    def _by_replicate(self) -> list[Floats]:
        """Over the items or pairs: the largest standardised value, the lowest and the highest."""
        k = len(self.observed)
        return np.split(np.concatenate(self._extremes), [k + 1, 2 * k + 1], axis=1)

    def highest(self) -> Floats:
        """[replicate, statistic]: the largest value over the items or pairs."""
        return self._by_replicate()[2]

    def history(self) -> pd.DataFrame:
        """By replicate: a global test's statistic, or else the largest standardised one."""
        largest, _, highest = self._by_replicate()
        return history_of(highest[:, 0] if self.observed.size == 1 else largest[:, -1])

    @property
    def observed_extreme(self) -> float:
        """The observed counterpart of `history`."""
        alone = self.observed.size == 1
        return float(self.observed[0, 0] if alone else np.fmax.reduce(self._scores[-1]))

    def columns(self) -> dict[str, Floats]:
        """The p-values, and the range that holds 95% of a two-sided statistic's values."""
        names, leading = self._statistics.names, self._statistics.leading
        p = np.where(np.isnan(self._z), np.nan, (1 + self._exceeding) / (1 + self._usable))
        usable = (~np.isnan(self._by_replicate()[0])).sum(axis=0)[:, None]
        rising = np.maximum.accumulate(((1 + self._outdone) / (1 + usable))[:, ::-1], axis=1)
        familywise = np.maximum(
            np.take_along_axis(rising[:, ::-1], self._order.argsort(axis=1), 1), p
        )
        columns = {"p_bootstrap": p[-1], "p_familywise": familywise[-1]}
        for k, name in enumerate(names):
            if [name] != list(leading):
                columns |= {f"p_bootstrap_{name}": p[k], f"p_familywise_{name}": familywise[k]}
            if back := self._statistics.two_sided.get(name):
                margin = self._critical[k] * self._sd[k]
                columns[f"{name}_lower"] = back(self._mean[k] - margin)
                columns[f"{name}_upper"] = back(self._mean[k] + margin)
        return columns

    def critical_ranges(self) -> pd.DataFrame:
        """By two-sided statistic: the range that holds all its values in 95% of data sets."""
        _, lowest, highest = self._by_replicate()
        ends = np.array([-critical_value(-lowest, _LEVEL / 2), critical_value(highest, _LEVEL / 2)])
        names, two_sided = list(self._statistics.names), self._statistics.two_sided
        rows = [back(ends[:, names.index(name)]) for name, back in two_sided.items()]
        return pd.DataFrame(rows, pd.Index(two_sided, name="statistic"), ["lower", "upper"])


def bootstrap_p(statistics: Floats, replicates: Floats) -> Floats:
    """(1 + replicates at least as large) / (1 + replicates), over those that did not fail."""
    usable = np.sort(replicates[~np.isnan(replicates)])
    larger = len(usable) - np.searchsorted(usable, statistics - TIE)
    possible = ~np.isnan(statistics) & (len(usable) > 0)
    return np.where(possible, (1 + larger) / (1 + len(usable)), np.nan)


def history_of(statistics: Floats) -> pd.DataFrame:
    """A result's `history`."""
    index = pd.RangeIndex(1, len(statistics) + 1, name="replicate")
    return pd.DataFrame({"statistic": statistics, "converged": ~np.isnan(statistics)}, index)


def critical_value(values: Floats, level: float) -> Floats:
    """Along the first axis: the value beyond which p ≤ level; NaN with too few replicates."""
    rank = np.floor(level * ((~np.isnan(values)).sum(axis=0) + 1) + 1e-9).astype(np.int64)
    falling = -np.sort(-values, axis=0)
    chosen = np.take_along_axis(falling, np.maximum(rank - 1, 0)[None], axis=0)[0]
    return np.where(rank > 0, chosen, np.nan)
