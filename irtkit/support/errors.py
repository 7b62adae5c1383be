"""irtkit's errors and warnings, and the helpers that word them."""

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
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """For inner fits whose outcome the caller reports itself. Other threads still warn."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def listing(values: Iterable[object], most: int = 12) -> str:
    """Join values for a message, cutting a long list short."""
    words = [str(value) for value in values]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def counted(n: float, singular: str, plural: str | None = None) -> str:
    """A count with its noun: '1 row', '2,000 rows'."""
    return f"{int(n):,} {singular if n == 1 else plural or singular + 's'}"


def choose(argument: str, value: object, choices: Collection[str]) -> str:
    """The choice that an argument names, in any letter case."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise InputError(f"{argument}={value!r} is not one of {listing(map(repr, choices), 30)}.")


def whole_number(argument: str, value: object, minimum: int, maximum: int | None = None) -> int:
    """An argument that must be a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{argument} must be a whole number, {minimum} or more, not {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise InputError(f"{argument} may be at most {maximum:,}, not {value!r}.")
    return int(value)


def non_negative(argument: str, value: object) -> float:
    """An argument that must be a finite number, 0 or more."""
    if not (isinstance(value, Real) and 0 <= float(value) < float("inf")):
        raise InputError(f"{argument} must be a number, 0 or more, not {value!r}.")
    return float(value)


def all_of(parts: Sequence[str], between: str = ", ") -> str:
    """For running text: a, b and c."""
    first = between.join(parts[:-1])
    return f"{first}{between.rstrip(', ')} and {parts[-1]}" if first else parts[-1]
