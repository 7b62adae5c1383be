"""The one set of compiler options for all kernels."""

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


# Infinities and NaN carry meaning here, so their fastmath flags stay off.
FASTMATH = ("reassoc", "contract", "nsz")
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": set(FASTMATH),
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL."""
    try:
        compiled: Any = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return cast(F, numba.njit(nogil=True, **_OPTIONS)(function))
    if (cache := vars(compiled).get("_cache")) is not None:  # Numba has no public way in
        cache.load_overload = partial(_forgiving, cache, cache.load_overload)
        cache.save_overload = partial(_forgiving, cache, cache.save_overload)
    return cast(F, compiled)


def inner(function: F) -> F:
    """A kernel that only kernels may call. It compiles a third faster without an entry from Python,
    and is cached as a part of its callers."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(F, numba.njit(**options)(function))


def _forgiving(cache: Any, use: Callable[..., T], *args: Any) -> T | None:
    """A damaged or full cache only costs a compilation."""
    try:
        return use(*args)
    except (EOFError, UnpicklingError, OSError):
        with suppress(OSError):
            cache.flush()
        return None


def bound(function: Callable[..., T], *args: Any, **keywords: Any) -> Callable[..., T]:
    """A kernel's `partial` that pickles by name. A pickled kernel would be compiled again."""
    return partial(_call, function.__module__, function.__name__, *args, **keywords)


def _call(module: str, name: str, /, *args: Any, **keywords: Any) -> Any:
    return getattr(import_module(module), name)(*args, **keywords)
