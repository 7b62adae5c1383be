"""Keeping BLAS, the library behind NumPy's linear algebra, on one thread while irtkit computes.

Its own threads would compete with those of `parallel`, keep spinning after each call, and make the
last digits of a result depend on the machine.
"""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


@cache
def _blas_libraries() -> Any:
    """Return threadpoolctl's controller of the loaded BLAS libraries. They are sought only once."""
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


# The limit holds for the whole process, and only the thread that set it can lift it.
_limit_lock = threading.Lock()


def one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that BLAS uses one thread until it returns.

    It is meant for the functions through which a computation begins. A call that finds the limit
    already set, by an outer call or by another thread, simply runs.
    """

    @wraps(function)
    def limited(*args: P.args, **keywords: P.kwargs) -> T:
        if not _limit_lock.acquire(blocking=False):
            return function(*args, **keywords)
        try:
            with _blas_libraries().limit(limits=1):
                return function(*args, **keywords)
        except SystemError as error:
            # If Ctrl-C comes while Numba converts a result to a Python object, it raises a
            # SystemError with the KeyboardInterrupt as its cause. Raise that cause instead.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise
        finally:
            _limit_lock.release()

    return limited
