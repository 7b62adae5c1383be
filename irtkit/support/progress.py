"""Progress bars for the steps that can take more than a moment.

A step runs inside `progress_bar`, and calls `advance` as it goes. Only the outermost bar of a
thread is shown, so the refits within a test of DIF add none of their own. A bar appears after a
second, and only on a terminal or in a notebook.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from irtkit.support.arrays import Floats
from irtkit.support.parallel import is_worker

if TYPE_CHECKING:
    from tqdm import tqdm

P = ParamSpec("P")
T = TypeVar("T")

_SECONDS_BEFORE_PROGRESS = 1.0


class _State(threading.local):
    bar: "tqdm | None" = None  # the bar of the innermost step, or None if that step shows none
    hidden = False  # whether a step that starts now must show none


_state = _State()


@contextmanager
def progress_bar(label: str, unit: str, total: int | None = None) -> Iterator[None]:
    """Show the progress of a step of `total` units, or count the units if that is unknown."""
    bar = _new_bar(label, unit, total)
    outer = _state.bar, _state.hidden
    _state.bar, _state.hidden = bar, True
    try:
        yield
    finally:
        _state.bar, _state.hidden = outer
        if bar is not None:
            bar.close()


def with_progress(
    chunks: Iterator[Floats], label: str, unit: str, total: int, show: bool
) -> Iterator[Floats]:
    """Yield the chunks, and count their rows on a bar.

    Unlike `progress_bar`, this hides other bars only while it fetches a chunk. So a caller that
    stops early, as after Ctrl-C, does not leave them hidden.
    """
    bar = _new_bar(label, unit, total) if show else None
    try:
        while True:
            with progress_allowed(False):
                chunk = next(chunks, None)
            if chunk is None:
                return
            if bar is not None:
                bar.update(len(chunk))
            yield chunk
    finally:
        if bar is not None:
            bar.close()


def advance() -> None:
    """Add one unit to the bar of the step that is running."""
    if _state.bar is not None:
        _state.bar.update()


@contextmanager
def progress_allowed(allowed: bool) -> Iterator[None]:
    """Hide all the bars of the steps within, unless they are `allowed`."""
    outer = _state.hidden
    _state.hidden = outer or not allowed
    try:
        yield
    finally:
        _state.hidden = outer


def obeys_progress(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function's keyword `progress=False` also hide the bars of the fits that it runs."""

    @wraps(function)
    def run(*args: P.args, **keywords: P.kwargs) -> T:
        with progress_allowed(bool(keywords.get("progress", True))):
            return function(*args, **keywords)

    return run


def _new_bar(label: str, unit: str, total: int | None) -> "tqdm | None":
    if _state.hidden or is_worker() or not _can_show_progress():
        return None
    from tqdm import tqdm

    delay = _SECONDS_BEFORE_PROGRESS
    return tqdm(total=total, desc=label, unit=f" {unit}", delay=delay, leave=False)


def _can_show_progress() -> bool:
    """Return whether a bar can redraw itself: on a terminal or in a notebook, but not in a log."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        return True
    return bool(sys.stderr and sys.stderr.isatty())
