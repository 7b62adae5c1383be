"""irtkit's errors and warnings, checks of common arguments, and helpers that word messages."""

import inspect
import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_silent = ContextVar("silent", default=False)


class InputError(ValueError):
    """The data or an argument cannot be used. The message gives the remedy."""


class EstimationError(InputError):
    """The data do not determine finite estimates of the model's parameters."""


class DownloadError(OSError):
    """An example data set could not be fetched, or is not the expected file."""


class IrtkitWarning(UserWarning):
    """The base of every warning that irtkit gives."""


class DataWarning(IrtkitWarning):
    """Something in the data was collapsed, set aside or assumed."""


class ConvergenceWarning(IrtkitWarning):
    """An iteration stopped before it reached the maximum."""


def warn(message: str, category: type[IrtkitWarning] = DataWarning) -> None:
    """Warn at the user's line, however deep in the package the call is."""
    if _silent.get():
        return
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


@contextmanager
def silenced() -> Iterator[None]:
    """Suppress irtkit's warnings within a `with` block. Other threads still warn.

    It is meant for inner fits whose outcome the caller reports itself.
    """
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def listing(values: Iterable[object], most: int = 12) -> str:
    """Join values with commas for a message. Beyond `most` of them, the rest are only counted."""
    words = [str(value) for value in values]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def counted(n: float, singular: str, plural: str | None = None) -> str:
    """Return a count with its noun: '1 row', '2,000 rows'."""
    plural = plural or singular + "s"
    noun = singular if n == 1 else plural
    return f"{int(n):,} {noun}"


def choose(argument: str, value: object, choices: Collection[str]) -> str:
    """Return the one of `choices` that `value` names in any letter case, or refuse it."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise InputError(f"{argument}={value!r} is not one of {listing(map(repr, choices), 30)}.")


def whole_number(argument: str, value: object, minimum: int, maximum: int | None = None) -> int:
    """Return an argument as an int, or refuse it unless it is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{argument} must be a whole number, {minimum} or more, not {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise InputError(f"{argument} may be at most {maximum:,}, not {value!r}.")
    return int(value)


def non_negative(argument: str, value: object) -> float:
    """Return an argument as a float, or refuse it unless it is a finite number, 0 or more."""
    if not (isinstance(value, Real) and 0 <= float(value) < float("inf")):
        raise InputError(f"{argument} must be a number, 0 or more, not {value!r}.")
    return float(value)


def join_with_and(parts: Sequence[str], between: str = ", ") -> str:
    """Join phrases for running text: "a, b and c", or with between="; ", "a; b; and c"."""
    all_but_last = between.join(parts[:-1])
    if not all_but_last:
        return parts[-1]
    before_and = between.rstrip(", ")
    return f"{all_but_last}{before_and} and {parts[-1]}"
