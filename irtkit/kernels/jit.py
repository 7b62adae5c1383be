"""The decorators that compile the kernels, all with the same Numba options.

Use `@kernel` for a function that Python calls, and `@inner` for one that only kernels call.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
import numpy as np

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Numba compiles a callee once more for each literal that it is given. This hides the literal.
plain_int = cast(Callable[[int], int], np.int64)
# An index of this type cannot be negative, which lets the compiler vectorise the loop.
unsigned = cast(Callable[[int], int], np.uint64)


# LLVM may reorder sums, fuse a multiplication with an addition, and ignore the sign of zero.
# Infinities and NaN carry meaning here, so their fastmath flags stay off.
FASTMATH = ("reassoc", "contract", "nsz")
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",  # dividing by zero gives inf or NaN, and raises no exception
    "fastmath": set(FASTMATH),
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL."""
    try:
        compiled: Any = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return cast(F, numba.njit(nogil=True, **_OPTIONS)(function))
    cache = vars(compiled).get("_cache")  # Numba has no public access to the cache
    if cache is not None:
        cache.load_overload = partial(_ignore_cache_errors, cache, cache.load_overload)
        cache.save_overload = partial(_ignore_cache_errors, cache, cache.save_overload)
    return cast(F, compiled)


def inner(function: F) -> F:
    """Compile a function that only kernels may call. Calling it from Python would crash.

    It compiles a third faster without an entry from Python, and is cached as a part of its callers.
    """
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(F, numba.njit(**options)(function))


def _ignore_cache_errors(cache: Any, operation: Callable[..., T], *args: Any) -> T | None:
    """Load from or save to Numba's cache. If that fails, empty the cache and return None.

    A damaged cache or a full disk then only costs a compilation.
    """
    try:
        return operation(*args)
    except (EOFError, UnpicklingError, OSError):
        with suppress(OSError):
            cache.flush()
        return None


def picklable_partial(function: Callable[..., T], *args: Any, **keywords: Any) -> Callable[..., T]:
    """Bind arguments to a kernel like `functools.partial`, but so that it is pickled by name.

    A kernel that was itself pickled would be compiled again in the process that receives it.
    """
    return partial(_call_by_name, function.__module__, function.__name__, *args, **keywords)


def _call_by_name(module: str, name: str, /, *args: Any, **keywords: Any) -> Any:
    return getattr(import_module(module), name)(*args, **keywords)
