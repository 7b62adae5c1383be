"""Calling the optional libraries that read binary files."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from irtkit.support.errors import InputError


def library(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """The module, or an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = package or module.partition(".")[0]
        raise InputError(f"{purpose} needs {name}. Install it with: pip install {name}") from error


def damaged(path: Path, kind: str, reason: object) -> InputError:
    return InputError(
        f"{path} cannot be read as {kind}: {str(reason).strip():.200}. It may be damaged, cut "
        "short, locked by a password or of another format. Save it again, or give format=."
    )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Blame the file for any failure: these libraries raise all sorts on a damaged one."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
            yield
    except InputError:
        raise
    except Exception as error:
        raise damaged(path, kind, str(error) or type(error).__name__) from error
