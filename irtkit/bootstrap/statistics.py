"""What a test hands to the bootstrap."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from irtkit.bootstrap.stack import Stack
from irtkit.fits.source import Source
from irtkit.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Statistics:
    """What a test computes from a data set: a row for each of `names`, a column per item or pair.

    The values are on a scale where they are roughly normal, so that items compare.
    """

    compute: Callable[[Source], Floats]
    names: Sequence[str]
    # The names whose most extreme one makes `p_bootstrap`.
    leading: Sequence[str]
    # Statistics that can be too small as well as too large, with the way back to their own scale.
    two_sided: Mapping[str, Callable[[Floats], Floats]] = field(default_factory=dict)
    # The names that rest on estimated scores; see `drift`.
    at_scores: Sequence[str] = ()
    # The two items of each column, where the columns are not the items.
    pairs: Ints | None = None
    # The same as `compute` with a first axis for the data sets, if the test can take a stack.
    of_stack: Callable[[Stack], Floats] | None = None


@dataclass(frozen=True, eq=False)
class Named:
    """What `Null` needs of `Statistics`, for a test that makes its own replicates."""

    names: Sequence[str]
    leading: Sequence[str]
    two_sided: Mapping[str, Callable[[Floats], Floats]] = field(default_factory=dict)


def chi_square_scale(statistic: Floats, mean: Floats) -> Floats:
    """Wilson and Hilferty's cube root, which allows for cells that differ between data sets."""
    variance = 2 / (9 * np.where(mean > 0, mean, np.nan))
    return (np.cbrt(statistic * 4.5 * variance) - 1 + variance) / np.sqrt(variance)
