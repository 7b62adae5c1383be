"""The one set of compiler options for all kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

# Numba compiles a callee once more for each literal that it is given. This hides the literal.
plain_int = cast(Callable[[int], int], np.int64)
# An index of this type cannot be negative, which lets the compiler vectorise the loop.
unsigned = cast(Callable[[int], int], np.uint64)


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL."""
    # Infinities and NaN carry meaning here, so their fastmath flags stay off.
    compiler = numba.njit(
        cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"}
    )
    return cast(F, compiler(function))
