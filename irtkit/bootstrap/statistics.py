"""What a test of fit hands to the bootstrap: how to compute its statistics, and how to read them.

A test's values are an array [statistic, column]. A column is an item, a pair of items, or, for a
test of the whole model, the only one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from irtkit.bootstrap.stack import Stack
from irtkit.fits.source import Source
from irtkit.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Statistics:
    """A test's statistics, on scales where they are roughly normal, so that items compare."""

    # From a data set with its model to the values [statistic, column]. It must be picklable.
    compute: Callable[[Source], Floats]
    # The statistics, in the order of the rows.
    names: Sequence[str]
    # The main statistics. The most extreme of them in each column gives its `p_bootstrap`.
    leading: Sequence[str]
    # The statistics that can be too small as well as too large. Each has a function back to the
    # scale on which it is reported, such as exp for a log mean square.
    two_sided: Mapping[str, Callable[[Floats], Floats]] = field(default_factory=dict)
    # The statistics that use estimated scores, and so are adjusted; see `control_variates.py`.
    use_estimated_scores: Sequence[str] = ()
    # The two items of each column, if the columns are pairs.
    pairs: Ints | None = None
    # The same as `compute` for a stack, as [data set, statistic, column], if the test can do that.
    of_stack: Callable[[Stack], Floats] | None = None
    # Whether `of_stack` also takes several groups, and populations that are not normal.
    stacks_any_population: bool = False


@dataclass(frozen=True, eq=False)
class StatisticNames:
    """The fields of `Statistics` that `NullDistribution` reads, for a test without one."""

    names: Sequence[str]
    leading: Sequence[str]
    two_sided: Mapping[str, Callable[[Floats], Floats]] = field(default_factory=dict)


def chi_square_scale(statistic: Floats, mean: Floats) -> Floats:
    """Transform a chi-square with this mean (its df) to about a standard normal.

    This is Wilson and Hilferty's z = ((X² / df)^(1/3) − 1 + v) / √v, with v = 2 / (9 df). It makes
    data sets comparable when their tables have different numbers of cells. It is NaN at df = 0.
    """
    variance = 2 / (9 * np.where(mean > 0, mean, np.nan))
    ratio = statistic * 4.5 * variance  # X² / df
    return (np.cbrt(ratio) - 1 + variance) / np.sqrt(variance)
