"""BLAS on one thread while irtkit computes.

Its own threads would compete with the pool's, keep spinning after each call, and make the last
digits depend on the machine.
"""

import os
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


class _Limit:
    """Set by the first caller to enter, and lifted by the last to leave."""

    def __init__(self) -> None:
        self._callers: set[object] = set()
        self._before: Any = None
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def enter(self, caller: object) -> None:
        with self._lock:
            self._callers.add(caller)
            self._before = self._before or _libraries().limit(limits=1)

    def leave(self, caller: object) -> None:
        with self._lock:
            self._callers.discard(caller)
            if self._before and not self._callers:
                self._before.restore_original_limits()
                self._before = None


_limit = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.renew_lock)  # another thread may have held it


def one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    """For the functions through which a computation begins."""

    @wraps(function)
    def limited(*args: P.args, **keywords: P.kwargs) -> T:
        caller = object()
        try:
            _limit.enter(caller)
            return function(*args, **keywords)
        finally:
            _limit.leave(caller)

    return limited
