"""BLAS on one thread while irtkit computes.

Its own threads would compete with the pool's, keep spinning after each call, and make the last
digits depend on the machine.
"""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


# The limit holds for the whole process, and only the thread that set it can lift it.
_owner = threading.Lock()


def one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    """For the functions through which a computation begins."""

    @wraps(function)
    def limited(*args: P.args, **keywords: P.kwargs) -> T:
        if not _owner.acquire(blocking=False):
            return function(*args, **keywords)
        try:
            with _libraries().limit(limits=1):
                return function(*args, **keywords)
        except SystemError as error:
            # Numba reports a Ctrl-C that comes while it boxes a result as the cause of this.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise
        finally:
            _owner.release()

    return limited
