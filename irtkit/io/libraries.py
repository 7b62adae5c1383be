"""Import the optional libraries for binary files, and turn their failures into clear errors."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from irtkit.support.errors import InputError


def import_optional_library(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional module, or raise an error that says which package to install.

    `purpose` begins the message. `package` is the name for pip, if it is not the module's.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = package or module.partition(".")[0]
        raise InputError(f"{purpose} needs {name}. Install it with: pip install {name}") from error


def damaged_file_error(path: Path, kind: str, reason: object) -> InputError:
    """Return the error for a file that cannot be read as `kind`, such as "Parquet"."""
    return InputError(
        f"{path} cannot be read as {kind}: {str(reason).strip():.200}. It may be damaged, cut "
        "short, locked by a password or of another format. Save it again, or give format=."
    )


@contextmanager
def report_as_damaged(path: Path, kind: str) -> Iterator[None]:
    """Turn any unexpected exception in the block into an error about the file.

    The libraries raise exceptions of many types on a damaged file.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
            yield
    except InputError:
        raise
    except Exception as error:
        raise damaged_file_error(path, kind, str(error) or type(error).__name__) from error
