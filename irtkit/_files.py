"""Writing a file so that nobody ever sees half of it."""

import os
import secrets
from pathlib import Path

from irtkit._errors import InputError

FilePath = str | os.PathLike[str]


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside `path` and then move into place; a failure leaves any old file whole."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_for_user(path: FilePath, content: bytes) -> None:
    """As `write_atomically`, to a path that the user gave."""
    try:
        write_atomically(Path(path), content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check the folder.") from None
