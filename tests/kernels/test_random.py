"""The kernels' random numbers."""

import numpy as np

from irtkit.kernels.random import uniform


def test_generator_is_splitmix64():
    # The first outputs for the seed 1234567, as printed with the algorithm's reference code.
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    stream = np.array([1234567], np.uint64)
    with np.errstate(over="ignore"):
        assert [uniform(stream) for _ in known] == [(z >> 11) / 2**53 for z in known]
