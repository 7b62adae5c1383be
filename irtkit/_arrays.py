"""Names for the array types that pass between the layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]
Seeds = NDArray[np.uint64]
# Categories counted from 0, with -1 for a missing response.
Categories = NDArray[np.int8]
