"""Writing a file so that nobody ever sees half of it."""

import os
import secrets
import stat
from contextlib import suppress
from pathlib import Path

from irtkit.support.errors import InputError

FilePath = str | os.PathLike[str]


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside `path` and then move into place; a failure leaves any old file whole."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        old = path.stat() if path.exists() else None
        with open(partial, "xb", opener=_privately if old else None) as file:
            if old:
                _copy_access(old, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _privately(name: str, flags: int) -> int:
    return os.open(name, flags, 0o600)


def _copy_access(old: os.stat_result, path: Path) -> None:
    """A file that replaces another is open to no more people than that one."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown") and old.st_gid != path.stat().st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    with suppress(OSError):  # some file systems have no modes
        path.chmod(mode)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def check_writable(path: Path) -> None:
    """For a file that will be written only after long work."""
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}: its folder is absent or read-only. Choose another.")


def write_for_user(path: FilePath, content: bytes) -> None:
    """As `write_atomically`, to a path that the user gave."""
    check_writable(target := as_path(path))
    try:
        write_atomically(target.resolve(), content)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Check the folder, and that no other program "
            "has the file open."
        ) from None
