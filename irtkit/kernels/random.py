"""Uniform numbers from a stream that each replicate owns.

Numba's own generator has one state per thread, which the user's code shares. SplitMix64
(Steele, Lea and Flood 2014) needs only a counter, so a replicate's seed is its whole state.
"""

import numpy as np

from irtkit.kernels.jit import kernel
from irtkit.support.arrays import Seeds


@kernel
def uniform(stream: Seeds) -> float:
    """The next number in [0, 1) from the state stream[0], which it advances."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    z = stream[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z = z ^ (z >> np.uint64(31))
    return float(np.int64(z >> np.uint64(11))) * 2.0**-53
