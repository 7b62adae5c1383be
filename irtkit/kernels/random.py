"""Uniform random numbers for the kernels, from a separate stream for each replicate.

Numba's own generator has one state per thread, which the user's code shares. SplitMix64 (Steele,
Lea and Flood 2014) needs only a counter, so a replicate's seed is its whole state. A stream is an
array of uint64 whose first element is that state. Thus streams[k:] is stream k.
"""

import numpy as np

from irtkit.kernels.jit import kernel
from irtkit.support.arrays import Seeds


@kernel
def uniform(stream: Seeds) -> float:
    """Return the next number in [0, 1) from the state stream[0], and advance that state."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    z = stream[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z = z ^ (z >> np.uint64(31))
    # The highest 53 bits fill the significand of a float.
    return float(np.int64(z >> np.uint64(11))) * 2.0**-53
