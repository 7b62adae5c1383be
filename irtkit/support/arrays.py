"""Names for the array types that pass between the layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]
# Whole numbers, signed or not, of whichever width saves most memory.
Packed = NDArray[np.integer[Any]]
# Real numbers, or complex ones where a derivative is taken by a complex step.
Numbers = NDArray[np.inexact[Any]]
Texts = NDArray[np.object_ | np.str_]
# A sparse array of SciPy, which ships no types.
Sparse: TypeAlias = Any
# Unsigned 64-bit words: the seeds of replicates, and hashes.
Seeds = NDArray[np.uint64]
# Categories counted from 0, with -1 for a missing response.
Categories = NDArray[np.int8]
